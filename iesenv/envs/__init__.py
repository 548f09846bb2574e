"""The district as an environment for control: Gymnasium's single and batched forms, and adapters."""

from os import PathLike as _PathLike
from typing import Any as _Any

from iesenv._extras import require as _require
from iesenv._registry import TASKS
from iesenv.case import Case as _Case
from iesenv.envs._graph import GraphObservation
from iesenv.envs._single import DistrictEnv
from iesenv.envs._vector import DistrictVectorEnv

__all__ = ["TASKS", "DistrictEnv", "DistrictVectorEnv", "GraphObservation", "parallel_env", "sb3_vec_env"]


def sb3_vec_env(case: _Case | str | _PathLike[str] = "park", *, num_envs: int = 1, **options: _Any) -> _Any:
    """A Stable-Baselines3 `VecEnv` on `DistrictVectorEnv`, whose options it takes. Needs the `sb3` extra."""
    _require("stable_baselines3", "sb3")
    from iesenv.envs._sb3 import DistrictVecEnv

    return DistrictVecEnv(num_envs, case, **options)


def parallel_env(case: _Case | str | _PathLike[str] = "park", *, local: bool = False, **options: _Any) -> _Any:
    """A PettingZoo `ParallelEnv` with an agent for each device, and the options of `DistrictEnv`.

    The agents cooperate: all get the same reward. Each sees the whole observation, or if `local` only the time, the
    prices, its own device and the networks where that is. Needs the `pettingzoo` extra.
    """
    _require("pettingzoo", "pettingzoo")
    from iesenv.envs._pettingzoo import DistrictParallelEnv

    return DistrictParallelEnv(case, local, **options)
