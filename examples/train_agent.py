"""Train Stable-Baselines3's PPO on a task's training weeks, and score it on the test weeks.

    pip install ".[sb3]"
    python examples/train_agent.py iesenv/Battery-v1 --out agents

The agent sees the task's own observations and rewards, through `VecNormalize` alone. Each run's last agent is scored.
"""
# not run: it needs PyTorch; tests/policies/test_training.py runs it where that is installed

import argparse
import time
from pathlib import Path

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import optim
from iesenv.envs import TASKS, sb3_vec_env

# Chosen on the validation weeks of Battery-v1. All other settings are PPO's defaults.
DISTRICTS = 64
SETTINGS = {"n_steps": 168, "batch_size": 512, "n_epochs": 5, "gamma": 0.97, "policy_kwargs": {"log_std_init": -1}}
PARTS = 10  # of a run, after each of which it says how far it is


def train(task, seed, steps, out):
    """The agent, as a function from an observation to an action."""
    envs = VecNormalize(sb3_vec_env(task, num_envs=DISTRICTS, threads=1), gamma=SETTINGS["gamma"])
    model, began = PPO("MlpPolicy", envs, seed=seed, device="cpu", **SETTINGS), time.process_time()
    for part in range(1, PARTS + 1):
        if (left := steps * part // PARTS - model.num_timesteps) > 0:
            model.learn(left, reset_num_timesteps=False)
            print(f"Seed {seed}: {model.num_timesteps:,} steps in {time.process_time() - began:.0f} s", flush=True)
    model.save(out / f"ppo-{seed}.zip")
    envs.save(out / f"normalisation-{seed}.pkl")
    return lambda observation: model.predict(envs.normalize_obs(observation), deterministic=True)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", nargs="?", choices=TASKS, default=TASKS[0])
    parser.add_argument("--out", type=Path, default=Path("agents"), help="the folder for agents and scores")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--steps", type=int, default=2_000_000, help="of training, for each seed")
    parser.add_argument("--split", choices=["test", "validation"], default="test", help="the weeks to score on")
    parser.add_argument("--quick", action="store_true", help="a small part, to see that the script runs")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.seeds, arguments.steps = arguments.seeds[:1], 400_000
    torch.set_num_threads(1)
    arguments.out.mkdir(parents=True, exist_ok=True)

    agents = {f"ppo-{seed}": train(arguments.task, seed, arguments.steps, arguments.out) for seed in arguments.seeds}
    print("Scoring", flush=True)
    episodes = 2 if arguments.quick else None
    evaluation = optim.evaluate(arguments.task, agents | {"idle": "idle"}, split=arguments.split, episodes=episodes)
    evaluation.save(arguments.out / "scores")
    print(evaluation)


if __name__ == "__main__":
    main()
