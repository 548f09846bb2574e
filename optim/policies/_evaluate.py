"""Run policies through the same episodes, beside the optimum."""

import importlib
import time
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from iesenv import Case, InputError
from iesenv.case import timeline
from iesenv.envs import DistrictEnv
from iesenv.envs._options import check_count, unknown
from iesenv.envs._splits import without_overlap
from optim.policies._baselines import Idle, Policy, Random, Vector
from optim.policies._evaluation import Evaluation, score
from optim.policies._optimising import MPC, Optimum
from optim.policies._rules import RuleBased

_BUILT_IN = {"optimum": Optimum, "mpc": MPC, "rule-based": RuleBased, "idle": Idle, "random": Random}
NAMES = tuple(_BUILT_IN)


def evaluate(
    case: Case | str | PathLike[str],
    policies: Any = None,
    *,
    split: str = "test",
    episodes: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Evaluation:
    """Score policies against the optimum. All meet the same episodes, forecasts and outages.

    Args:
        case: a `Case`, a path or the name of a bundled case.
        policies: a policy, a list of them, or a dict from labels to them; by default all of `NAMES`.
            A policy is one of `NAMES`; a function of the observation; an object with
            `predict`, as in Stable-Baselines3; a subclass of `Policy`; or "module:attribute" for these.
        split: "test", "validation", "train" or "all".
        episodes: run at most so many, spread evenly over the split.
        seed: episode k is reset with `seed + k`.
        progress: called with the number of episodes done and to do, over all policies.
        options: those of `iesenv.envs.DistrictEnv`.
    """
    env = DistrictEnv(case, split=split, **options)
    seed = check_count("seed", seed, at_least=0)
    players = {name: _Player(name, policy, env) for name, policy in _by_name(policies).items()}
    task = env._task
    starts = np.array(without_overlap(task.starts, task.steps))
    if episodes is not None and check_count("episodes", episodes) < len(starts):
        starts = starts[((np.arange(episodes) + 0.5) * len(starts) / episodes).astype(int)]

    rows: list[dict[str, Any]] = []
    for episode, start in enumerate(starts.tolist()):
        played = {}
        for name, player in players.items():
            played[name] = player.play(start, seed + episode)
            if progress:
                progress(len(rows) + len(played), len(starts) * len(players))
        when = {"episode": episode, "time": timeline.times(env.case)[start]}
        for name, totals in played.items():
            rows.append({"policy": name, **when, **totals, "excess": totals["cost"] - played["optimum"]["cost"]})

    table = pd.DataFrame(rows)
    seconds = {name: player.seconds for name, player in players.items()}
    scores = score(table, _groups(starts, 7 * task.day), seconds)
    summary = {
        "case": env.case.name,
        "currency": env.case.currency,
        "split": split,
        "held_out": task.held_out and split != "train",
        "episodes": len(starts),
        "episode_hours": task.steps * task.model.step_hours,
        "seed": seed,
        "options": options,
        "policies": scores.set_index("policy").to_dict("index"),
    }
    return Evaluation(env.case, scores, table, summary)


class _Player:
    """A policy in any of its forms, with its own clock."""

    def __init__(self, name: str, policy: Any, env: DistrictEnv) -> None:
        self.name, self.env, self.seconds = name, env, 0.0
        if isinstance(policy, str):
            policy = _look_up(policy)
        if isinstance(policy, Policy):
            raise InputError(f"The policy {name!r} is tied to another environment. Pass its class instead.")
        if isinstance(policy, type) and issubclass(policy, Policy):
            policy = policy(env)
        if isinstance(policy, type) or not (callable(policy) or hasattr(policy, "predict")):
            raise InputError(
                f"The policy {name!r} must be a function of the observation, have a `predict` method, "
                "or be a subclass of optim.policies.Policy."
            )
        self.policy = policy
        self.memory: Any = None

    def play(self, start: int, seed: int) -> dict[str, float]:
        began = time.perf_counter()
        observation, info = self.env.reset(seed=seed, options={"start": start})
        self.memory = None
        if isinstance(self.policy, Policy):
            self.policy.reset(seed)
        totals: dict[str, Any] = dict.fromkeys(("cost", "storage_cost", "violations", "unserved_kwh", "reward"), 0)
        over = False
        while not over:
            action = self._act(observation)
            try:
                observation, reward, _, over, info = self.env.step(action)
            except InputError as error:
                raise InputError(f"The policy {self.name!r}, at row {info['row']}: {error}") from error
            step = info | {"violations": info["violation"] > 0, "reward": reward}
            totals = {name: total + step[name] for name, total in totals.items()}
        self.seconds += time.perf_counter() - began
        return {**totals, "cost": totals["cost"] + totals["storage_cost"]}

    def _act(self, observation: Vector) -> Any:
        if not hasattr(self.policy, "predict"):
            return self.policy(observation)
        action, self.memory = self.policy.predict(observation, state=self.memory, deterministic=True)
        return action


def _by_name(policies: Any) -> dict[str, Any]:
    if policies is None:
        policies = NAMES
    if not isinstance(policies, Mapping):
        listed = policies if isinstance(policies, Iterable) and not isinstance(policies, str) else [policies]
        policies = {}
        for policy in listed:
            name = policy if isinstance(policy, str) else getattr(policy, "__name__", type(policy).__name__)
            if policies.setdefault(name, policy) != policy:
                raise InputError(f"Two policies are called {name!r}. Label them in a dict.")
    if policies.get("optimum", Optimum) not in ("optimum", Optimum):
        raise InputError("The label 'optimum' is kept for the optimum. Choose another.")
    return {"optimum": Optimum} | {str(name): policy for name, policy in policies.items()}


def _look_up(name: str) -> Any:
    module, colon, attribute = name.partition(":")
    if not (module and colon) or module.startswith("."):
        if name not in _BUILT_IN:
            raise unknown("policy", name, NAMES)
        return _BUILT_IN[name]
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), attribute)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Could not load the policy {name!r}: {error}") from error


def _groups(starts: NDArray[np.int64], week: int) -> NDArray[np.int64]:
    """The days of a week share their weather, so a week is one draw, wherever there are three or more."""
    weeks = np.unique(starts // week, return_inverse=True)[1]
    return weeks if weeks.max() >= 2 else np.arange(len(starts))
