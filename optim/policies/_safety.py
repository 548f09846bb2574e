"""Moving an unsafe action to the nearest safe one."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from iesenv import InputError
from iesenv.envs import DistrictEnv, DistrictVectorEnv
from iesenv.envs._batch import read_actions
from optim.policies._wrapping import changes_actions, district, layers


class SafeAction(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Replace an action that would break a limit or overdraw a supply with the nearest one that does not.

    Distance is the sum of the devices' changes, each as a share of its capacity, and those of kvar and taps, each as a
    share of its range. A charger is first raised to what its vehicles cannot do without. A safe action passes
    unchanged, and where none is found the least unsafe is taken. Only the coming step counts, and no load is shed for
    it. `info["intervened"]` says whether the action was replaced.

    It also takes a batched environment. Put it inside any wrapper that rescales actions.
    """

    _keeps_meaning = True

    def __new__(cls, env: Any = None) -> Any:
        return _SafeActions(env) if isinstance(env, gym.vector.VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        district(env)
        _check_innermost(env)

    def action(self, action: ArrayLike) -> Any:
        return _made_safe(district(self.env), action)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"intervened": False}

    def step(self, action: ArrayLike) -> Any:
        *outcome, info = self.env.step(safe := self.action(action))
        return *outcome, info | {"intervened": safe is not action}


class _SafeActions(gym.vector.VectorWrapper):
    """`SafeAction` around a batched environment."""

    _keeps_meaning = True

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, DistrictVectorEnv):
            raise InputError(f'This needs the environment of gym.make_vec("iesenv/District-v1"), not {env!r}.')
        _check_innermost(env)

    def reset(self, **given: Any) -> Any:
        observations, infos = self.env.reset(**given)
        return observations, infos | {"intervened": np.zeros(self.num_envs, bool), "_intervened": infos["_row"].copy()}

    def step(self, actions: Any) -> Any:
        envs: Any = self.unwrapped
        envs._check_started()
        wanted = read_actions(envs._task, actions, (self.num_envs, len(envs.action_names)))
        safe, moved = envs._batch.made_safe(wanted)
        moved &= ~envs._over()
        *outcome, infos = self.env.step(np.where(moved[:, None], safe, wanted))
        return *outcome, infos | {"intervened": moved, "_intervened": np.ones(self.num_envs, bool)}


def _made_safe(env: DistrictEnv, action: Any) -> Any:
    """The action itself if it is safe."""
    env._check_started()
    safe, moved = env._batch.made_safe(read_actions(env._task, action, (len(env.action_names),))[None])
    return safe[0] if moved[0] else action


def _check_innermost(env: Any) -> None:
    if changing := next(filter(changes_actions, layers(env)), None):
        raise InputError(f"Put SafeAction inside {type(changing).__name__}, which changes the actions.")
