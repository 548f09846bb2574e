"""Run policies through the same episodes, beside the optimum."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from gymnasium.wrappers import TimeLimit
from numpy.typing import NDArray

from iesenv import Case, InputError
from iesenv.case import fingerprint, timeline
from iesenv.envs._named import is_task
from iesenv.envs._options import check_count, unknown
from iesenv.envs._splits import without_overlap
from iesenv.envs._task import Task
from optim._version import version
from optim.policies._baselines import Idle, Random
from optim.policies._evaluation import Evaluation, score
from optim.policies._optimising import MPC, Optimum, Unconstrained
from optim.policies._player import Player, Wrapper, imported, label, wrapped
from optim.policies._rules import RuleBased
from optim.policies._wrapping import district, episode_steps

_OF_ANY_CASE = {"optimum": Optimum, "mpc": MPC, "rule-based": RuleBased, "idle": Idle, "random": Random}
_BUILT_IN = _OF_ANY_CASE | {"unconstrained": Unconstrained}
NAMES = tuple(_OF_ANY_CASE)
_NEWEST = "iesenv/District-v1"


def evaluate(
    case: Case | str | PathLike[str],
    policies: Any = None,
    *,
    split: str = "test",
    episodes: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], object] | None = None,
    wrappers: Sequence[Wrapper | str] = (),
    **options: Any,
) -> Evaluation:
    """Score policies against the optimum. All meet the same episodes, forecasts and outages.

    Args:
        case: a `Case`, a path or the name of a bundled case, which is scored as `iesenv/District-v1`; or the id of a
            task, or of another registered environment.
        policies: a policy, a list of them, or a dict from labels to them; by default all of `NAMES`, and for a task
            "unconstrained" too. A policy is one of those names; a function of the observation; an object with
            `predict`, as in Stable-Baselines3; a subclass of `Policy`; or "module:attribute" for these.
        split: "test", "validation", "train" or "all".
        episodes: run at most so many, spread evenly over the split.
        seed: episode k is reset with `seed + k`.
        progress: called with the number of episodes done and to do, over all policies.
        wrappers: functions of an environment, or "module:attribute" for them, innermost first. Every policy but the
            optimum plays through them. The scores are those of the environment inside.
        options: those of `iesenv.envs.DistrictEnv`, and `max_episode_steps`.
    """
    made = make_env(case, split, options)
    task = district(made)._given
    seed = check_count("seed", seed, at_least=0)
    named = [wrappers] if isinstance(wrappers, str) or callable(wrappers) else wrappers
    around = [imported("wrapper", each) if isinstance(each, str) else each for each in named]
    steps = episode_steps(wrapped(made, around))
    players = {
        name: Player(
            name, look_up(policy), made, [partial(TimeLimit, max_episode_steps=steps)] if name == "optimum" else around
        )
        for name, policy in _by_name(_defaults(case) if policies is None else policies).items()
    }
    starts = spread_starts(task, episodes)

    rows: list[dict[str, Any]] = []
    for episode, start in enumerate(starts.tolist()):
        played = {}
        for name, player in players.items():
            played[name] = player.play(start, seed + episode)
            if (taken := played[name].pop("steps")) != steps:
                raise InputError(f"The wrappers ended an episode of {name!r} after {taken} steps, and not {steps}.")
            if progress:
                progress(len(rows) + len(played), len(starts) * len(players))
        when = {"episode": episode, "time": timeline.times(task.case)[start]}
        for name, totals in played.items():
            rows.append({"policy": name, **when, **totals, "excess": totals["cost"] - played["optimum"]["cost"]})

    table = pd.DataFrame(rows)
    seconds = {name: player.seconds for name, player in players.items()}
    scores = score(table, _groups(starts, 7 * task.day), seconds)
    summary = {
        "case": task.case.name,
        "fingerprint": fingerprint(task.case),
        "environment": case if is_environment(case) else f"iesenv/District-v{int(task.strict)}",
        "version": version(),
        "currency": task.case.currency,
        "split": split,
        "held_out": task.held_out and split != "train",
        "episodes": len(starts),
        "episode_hours": steps * task.model.step_hours,
        "seed": seed,
        "options": options,
        "wrappers": list(map(label, named)),
        "policies": scores.set_index("policy").to_dict("index"),
    }
    return Evaluation(task.case, scores, table, summary)


def is_environment(name: object) -> bool:
    """Whether it is the id under which Gymnasium knows one of ours."""
    return (isinstance(name, str) and name.startswith("iesenv/") and name in gym.registry) or is_task(name)


def spread_starts(task: Task, most: int | None) -> NDArray[np.int64]:
    """Of episodes that do not overlap, evenly over the split."""
    starts = np.array(without_overlap(task.starts, task.steps))
    if most is None or check_count("episodes", most) >= len(starts):
        return starts
    return starts[((np.arange(most) + 0.5) * len(starts) / most).astype(int)]


def make_env(case: Any, split: str, options: dict[str, Any]) -> gym.Env:
    name, given = (case, {}) if is_environment(case) else (_NEWEST, {"case": case})
    limit = options.get("max_episode_steps")
    steps = {} if limit is None else {"max_episode_steps": check_count("max_episode_steps", limit)}
    keywords: dict[str, Any] = given | options | steps
    return gym.make(gym.spec(name), disable_env_checker=True, split=split, **keywords)


def _defaults(case: Any) -> Iterable[str]:
    return _BUILT_IN.keys() if is_task(case) else NAMES


def _by_name(policies: Any) -> dict[str, Any]:
    if not isinstance(policies, Mapping):
        listed = policies if isinstance(policies, Iterable) and not isinstance(policies, str) else [policies]
        policies = {}
        for policy in listed:
            name = label(policy)
            if policies.setdefault(name, policy) != policy:
                raise InputError(f"Two policies are called {name!r}. Label them in a dict.")
    if policies.get("optimum", Optimum) not in ("optimum", Optimum):
        raise InputError("The label 'optimum' is kept for the optimum. Choose another.")
    return {"optimum": Optimum} | {str(name): policy for name, policy in policies.items()}


def look_up(policy: Any) -> Any:
    if not isinstance(policy, str):
        return policy
    if ":" not in policy and policy not in _BUILT_IN:
        raise unknown("policy", policy, list(_BUILT_IN))
    return _BUILT_IN.get(policy) or imported("policy", policy)


def _groups(starts: NDArray[np.int64], week: int) -> NDArray[np.int64]:
    """The days of a week share their weather, so a week is one draw, wherever there are three or more."""
    weeks = np.unique(starts // week, return_inverse=True)[1]
    return weeks if weeks.max() >= 2 else np.arange(len(starts))
