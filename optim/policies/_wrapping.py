"""What the wrappers around an environment mean for a policy that knows the environment itself."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import ClipAction, RescaleAction, TimeLimit
from numpy.typing import NDArray

from iesenv import InputError
from iesenv.envs import DistrictEnv

Vector = NDArray[np.float32]


def district(env: gym.Env) -> DistrictEnv:
    inner = getattr(env, "unwrapped", None)
    if not isinstance(inner, DistrictEnv):
        raise InputError(f"This needs one environment, such as iesenv/District-v0 or -v1 from gym.make, not {env!r}.")
    return inner


def layers(env: Any) -> Iterator[Any]:
    """From the outermost wrapper inwards."""
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield env
        env = env.env


def episode_steps(env: gym.Env) -> int:
    """After which an episode ends, by itself or by a `TimeLimit`."""
    limits = [layer._max_episode_steps for layer in layers(env) if isinstance(layer, TimeLimit)]
    return min([district(env)._task.steps, *limits])


class Rescaling:
    """Turns an action of the environment itself into the one that its wrappers turn back into that."""

    def __init__(self, env: gym.Env, who: str) -> None:
        self._spaces: list[tuple[Any, Any]] = []
        for layer in layers(env):
            if isinstance(layer, RescaleAction):
                self._spaces.append((layer.env.action_space, layer.action_space))
            elif changes_actions(layer):
                raise InputError(
                    f"{who} cannot act through the wrapper {type(layer).__name__}, which changes actions in a way "
                    "that it cannot undo. Put it on the environment inside that wrapper."
                )

    def __call__(self, action: Any) -> Vector:
        for inner, outer in reversed(self._spaces):
            share = (np.asarray(action, float) - inner.low) / (inner.high - inner.low)
            action = (outer.low + np.clip(share, 0, 1) * (outer.high - outer.low)).astype(np.float32)
        return action


def changes_actions(layer: Any) -> bool:
    """Clipping and the safety layer leave an action's meaning as it is."""
    if isinstance(layer, ClipAction | gym.wrappers.vector.ClipAction) or getattr(type(layer), "_keeps_meaning", False):
        return False
    acts = isinstance(layer, gym.ActionWrapper | gym.vector.VectorActionWrapper)
    return acts or layer.action_space != layer.env.action_space
