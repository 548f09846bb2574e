"""Steps a second of the environment on `campus`, beside CartPole, gym-anm and Grid2Op, resets included.

    python -m benchmarks.environment [TASK] [--peers PYTHON]

One thread is timed in CPU seconds. Several are timed by the wall clock, and so need an idle machine.

The peers run on data shipped in their packages. They may live in a virtual environment of their own
(`pip install gym-anm grid2op lightsim2grid`): name its interpreter with `--peers`.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from itertools import cycle
from pathlib import Path

import gymnasium as gym

from benchmarks.harness import shared, show

ROUNDS = 5
BATCH = 256


def rate(step: Callable[[], object], seconds: float, clock: Callable[[], float] = time.process_time) -> float:
    """Calls a second."""
    step()
    calls, start = 0, clock()
    while (elapsed := clock() - start) < seconds:
        for _ in range(10):
            step()
        calls += 10
    return calls / elapsed


def stepper(env: gym.Env | gym.vector.VectorEnv) -> Callable[[], None]:
    """One step with a random action, drawn beforehand, and the reset that may follow it."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = cycle([env.action_space.sample() for _ in range(101)])
    resets_itself = isinstance(env, gym.vector.VectorEnv)

    def step() -> None:
        _, _, terminated, truncated, _ = env.step(next(actions))
        if not resets_itself and (terminated or truncated):
            env.reset()

    return step


def gym_anm() -> Callable[[], None]:
    return stepper(gym.make("gym_anm:ANM6Easy-v0", disable_env_checker=True))


def grid2op(fast: bool) -> Callable[[], None]:
    """Doing nothing, which is Grid2Op's cheapest step, on its 14-bus sandbox."""
    import grid2op

    options = {}
    if fast:
        from lightsim2grid import LightSimBackend

        options["backend"] = LightSimBackend()
    env = grid2op.make("l2rpn_case14_sandbox", test=True, **options)
    env.reset(seed=0)
    nothing = env.action_space({})

    def step() -> None:
        if env.step(nothing)[2]:
            env.reset()

    return step


PEERS = {
    "gym-anm, ANM6Easy (6 buses)": gym_anm,
    "Grid2Op with pandapower (14 buses)": lambda: grid2op(fast=False),
    "Grid2Op with LightSim2Grid (14 buses)": lambda: grid2op(fast=True),
}


def measure_peers() -> dict[str, float | str]:
    warnings.simplefilter("ignore")
    rates: dict[str, float | str] = {}
    for name, make in PEERS.items():
        try:
            rates[name] = rate(make(), 3.0)
        except ImportError as error:
            rates[name] = f"skipped: {error}"
    return rates


def ask_peers(python: str) -> dict[str, float | str]:
    command = [python, "-m", "benchmarks.environment", "--only-peers"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", nargs="?", help="a task's id, in place of campus, for which the targets are set")
    parser.add_argument("--peers", default=sys.executable, help="the Python that has gym-anm and Grid2Op")
    parser.add_argument("--only-peers", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.only_peers:
        print(json.dumps(measure_peers()))
        return

    import iesenv

    label, name = arguments.task or "campus", arguments.task or "iesenv/District-v1"
    case = {} if arguments.task else {"case": iesenv.load_case(shared("cases", "campus"))}
    # Under the default autoreset mode one call in 25 only resets, and must not count as a step.
    batched = {"num_envs": BATCH, "autoreset_mode": gym.vector.AutoresetMode.SAME_STEP, **case}
    runs = {
        "CartPole-v1": (stepper(gym.make("CartPole-v1")), 1),
        f"{label}, one environment (target 0.3)": (stepper(gym.make(name, **case)), 1),
        (threaded := f"{label}, {BATCH} batched (target 1.5)"): (stepper(gym.make_vec(name, **batched)), BATCH),
        f"{label}, {BATCH} batched, one thread": (stepper(gym.make_vec(name, threads=1, **batched)), BATCH),
        f"{label}, {BATCH} batched, safe actions (target 10,000/s)": (
            stepper(gym.make_vec(name, threads=1, safe_actions=True, **batched)),
            BATCH,
        ),
    }
    clocks = dict.fromkeys(runs, time.process_time) | {threaded: time.perf_counter}
    # Taking turns spreads any other load on the machine over all of them.
    rounds = [
        {what: size * rate(step, 1.0, clocks[what]) for what, (step, size) in runs.items()} for _ in range(ROUNDS)
    ]
    rates = {what: statistics.median(each[what] for each in rounds) for what in runs}
    for what, figure in {**rates, **ask_peers(arguments.peers)}.items():
        if not isinstance(figure, str):
            figure = f"{figure:9,.0f} steps/s  {figure / rates['CartPole-v1']:7.4f} of CartPole"
        show(what, figure)


if __name__ == "__main__":
    main()
