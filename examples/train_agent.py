"""Train PPO agents on `park`, and score them on its test weeks beside the baselines.

    pip install ".[sb3]" matplotlib
    python examples/train_agent.py --out agents

Each seed takes a few minutes of one core. The agents learn from rewards alone, on the training weeks. The
learning curve is measured on the validation weeks, and the agent that is scored is simply the last.
"""
# not run: it needs PyTorch; tests/policies/test_training.py runs it where that is installed

import argparse
import time
from pathlib import Path

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnvWrapper

import iesenv
import optim
from iesenv.envs import sb3_vec_env
from optim.policies import NAMES, Policy, SafeAction

OPTIONS = {"forecast_hours": (1, 2, 3, 4, 6, 9, 12, 18, 24)}
FORECASTS_USED = ("price.grid", "load.power", "load.heat", "available.")
DAYS, RIVALS, HOURS = 64, 4, 24  # One round of training plays 64 days, four times each.
PENALTY = 3.0  # EUR an hour for 100 kW of heat flowing back; a harsher one makes the agent timid
EUR_PER_REWARD = 50.0
IN_VAIN = 15.0  # EUR an hour for asking a store for its capacity when it can do nothing
NOISE = 0.4, 0.08  # of the actions, at the start and at the end


class Inputs(BaseFeaturesExtractor):
    """Standardise the observation, and leave out what would only help to learn the days by heart."""

    def __init__(self, space, used, mean, deviation):
        super().__init__(space, len(used))
        for name, values in (("used", used), ("mean", mean), ("deviation", deviation)):
            self.register_buffer(name, torch.tensor(values))

    def forward(self, observations):
        return (observations[:, self.used] - self.mean) / self.deviation


def describe_inputs(case):
    envs = gym.make_vec("iesenv/District-v0", num_envs=256, case=case, threads=1, **OPTIONS)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    seen = np.concatenate([envs.step(envs.action_space.sample())[0] for _ in range(HOURS)])
    used = [
        k
        for k, name in enumerate(envs.observation_names)
        if np.ptp(seen[:, k]) > 0
        and not name.startswith(("week", "year"))
        and ("+" not in name or name.startswith(FORECASTS_USED))
    ]
    seen = seen[:, used].astype(float)
    return {"used": used, "mean": seen.mean(axis=0).tolist(), "deviation": seen.std(axis=0).tolist()}


class Rivals(VecEnvWrapper):
    """Several districts play the same day, and each is rewarded for doing better than the others.

    Weather and prices move a day's cost far more than any action does, and this takes them out. Stored energy
    is credited as it moves, rather than at the end.
    """

    def __init__(self, venv, seed):
        super().__init__(venv)
        self.random = np.random.default_rng(seed)
        self.starts = venv.get_attr("episode_starts", 0)[0]
        values, names = (venv.get_attr(name, 0)[0] for name in ("storage_value", "action_names"))
        self.value, self.stores = np.array(list(values.values())), [names.index(store) for store in values]
        venv.reset()
        self.full = dict(zip(values, 2 * venv.reset_infos[0]["stored_kwh"], strict=True))
        self.per_kw = venv.env_method("action_for", dict.fromkeys(values, 1.0), indices=0)[0][self.stores]

    def opening(self):
        """A day, with the stores anywhere from empty to full, so that the agent meets all levels."""
        levels = {store: self.random.uniform(0, kwh) for store, kwh in self.full.items()}
        return {"start": self.starts[self.random.integers(len(self.starts))], "stored_kwh": levels}

    def reset(self):
        openings = [self.opening() for _ in range(DAYS)]
        self.venv.set_options([opening for opening in openings for _ in range(RIVALS)])
        observations = self.venv.reset()
        self.stored = np.array([info["stored_kwh"] for info in self.venv.reset_infos]) @ self.value
        return observations

    def step_async(self, actions):
        self.asked = actions[:, self.stores]
        self.venv.step_async(actions)

    def step_wait(self):
        observations, _, over, infos = self.venv.step_wait()
        before, self.stored = self.stored, np.array([info["stored_kwh"] for info in infos]) @ self.value
        costs = np.array([info["cost"] + PENALTY * info["violation"] for info in infos])
        # Pushing a full store changes nothing, so without this charge nothing would teach the agent to stop.
        done = np.array([info["setpoints_kw"] for info in infos])[:, self.stores] * self.per_kw
        costs += IN_VAIN * ((self.asked - done) ** 2).sum(axis=1)
        gains = ((self.stored - before - costs) / EUR_PER_REWARD).reshape(DAYS, RIVALS)
        if over.all():
            observations = self.reset()
        # The stores are paid for, so nothing lies beyond the last step: pass on no `terminal_observation`.
        return observations, (gains - gains.mean(axis=1, keepdims=True)).ravel(), over, [{}] * len(infos)


class Coach(BaseCallback):
    """Turn the noise down, and note the cost of the validation weeks now and then."""

    def __init__(self, case, steps):
        super().__init__()
        self.steps, self.curve, self.began = steps, [], time.process_time()
        self.days = gym.make("iesenv/District-v0", case=case, split="validation").unwrapped.episode_starts
        self.envs = gym.make_vec("iesenv/District-v0", len(self.days), case=case, **OPTIONS)

    def _on_step(self):
        return True

    def _on_rollout_start(self):
        done = self.num_timesteps / self.steps
        self.model.policy.log_std.data[:] = np.interp(done, (0, 1), np.log(NOISE))
        if done >= len(self.curve) / 20:
            self.validate()

    def _on_training_end(self):
        self.validate()

    def validate(self):
        observations, _ = self.envs.reset(seed=0, options={"start": self.days})
        cost = 0.0
        for _ in range(HOURS):
            actions, _ = self.model.predict(observations, deterministic=True)
            observations, _, _, _, info = self.envs.step(actions)
            cost += (info["cost"] + info["storage_cost"]).mean()
        seconds, steps = time.process_time() - self.began, self.num_timesteps
        self.curve.append({"steps": steps, "cpu_seconds": seconds, "cost": cost})
        print(f"{steps:>10,} steps, {seconds:3.0f} s: {cost:,.0f} EUR a validation day", flush=True)


def train(case, seed, steps):
    model = PPO(
        "MlpPolicy",
        Rivals(sb3_vec_env(case, num_envs=DAYS * RIVALS, threads=1, **OPTIONS), seed),
        learning_rate=lambda left: 1e-3 * left,
        n_steps=HOURS,
        batch_size=512,
        n_epochs=2,
        gamma=1.0,
        gae_lambda=0.98,
        policy_kwargs={
            "features_extractor_class": Inputs,
            "features_extractor_kwargs": describe_inputs(case),
            # Rivals make a better baseline than a learnt value would, so the critic is only linear.
            "net_arch": {"pi": [128, 128], "vf": []},
            "activation_fn": torch.nn.ReLU,
        },
        seed=seed,
        device="cpu",
    )
    model.policy.log_std.requires_grad_(False)
    coach = Coach(case, steps)
    return model.learn(steps, coach), pd.DataFrame(coach.curve).assign(seed=seed)


def guarded(model):
    """The agent behind the same safety layer that the rule-based policy has."""

    class Guarded(Policy):
        def __call__(self, observation):
            return SafeAction(self.env).action(model.predict(observation, deterministic=True)[0])

    return Guarded


def plot(curve, baselines, path):
    cost = baselines.scores.set_index("policy")["cost"]
    figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
    for seed, own in curve.groupby("seed"):
        axes.plot(own["steps"] / 1e6, 100 * (own["cost"] / cost["optimum"] - 1), label=f"PPO, seed {seed}")
    for name, style in (("idle", ":"), ("rule-based", "--")):
        axes.axhline(100 * (cost[name] / cost["optimum"] - 1), color="0.3", linestyle=style, label=name)
    axes.set(xlabel="Million steps of training", ylabel="% above the optimum", yscale="log")
    axes.set_yticks([0.5, 1, 2, 5, 10, 20, 50], labels=["0.5", "1", "2", "5", "10", "20", "50"])
    axes.set_title("Cost of the validation weeks of park")
    axes.legend(ncols=2, frameon=False, loc="center right")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("agents"), help="the folder for agents and scores")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--steps", type=int, default=8_000_000, help="of training, for each seed")
    parser.add_argument("--quick", action="store_true", help="a small part, to see that the script runs")
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.seeds, arguments.steps = arguments.seeds[:1], 100_000
    torch.set_num_threads(1)
    arguments.out.mkdir(parents=True, exist_ok=True)

    case, policies, curves = iesenv.load_case("park"), {name: name for name in NAMES}, []
    for seed in arguments.seeds:
        print(f"Training with seed {seed}")
        model, curve = train(case, seed, arguments.steps)
        model.save(arguments.out / f"ppo-{seed}.zip")
        policies |= {f"ppo-{seed}": guarded(model), f"ppo-{seed} unguarded": model}
        curves.append(curve)
    curve = pd.concat(curves)
    curve.to_csv(arguments.out / "learning-curve.csv", index=False)

    print("Scoring", flush=True)
    options = OPTIONS | {"version": 0, "episodes": 1 if arguments.quick else None}
    baselines = optim.evaluate(case, ["idle", "rule-based"], split="validation", **options)
    plot(curve, baselines, arguments.out / "learning-curve.png")
    evaluation = optim.evaluate(case, policies, **options)
    evaluation.save(arguments.out / "scores")
    print(evaluation)


if __name__ == "__main__":
    main()
