"""The batched environment as a `VecEnv` of Stable-Baselines3."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from iesenv.envs._opening import KEYS
from iesenv.envs._vector import DistrictVectorEnv


class DistrictVecEnv(VecEnv):
    """All districts share one `DistrictVectorEnv`, so attributes and methods are that object's."""

    def __init__(self, num_envs: int, case: Any, **options: Any) -> None:
        self._envs = envs = DistrictVectorEnv(num_envs, case, autoreset_mode=AutoresetMode.SAME_STEP, **options)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata["render_fps"] = envs.metadata["render_fps"]

    def reset(self) -> np.ndarray:
        options = {key: [each.get(key) for each in self._options] for key in KEYS}
        observations, infos = self._envs.reset(seed=self._seeds, options=options)
        self.reset_infos = _unbatch(infos)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, over, batched = self._envs.step(self._actions)
        infos = _unbatch(batched)
        if over.any():
            last = _unbatch(batched["final_info"])
            for k in np.flatnonzero(over):
                self.reset_infos[k] = infos[k]
                infos[k] = {**last[k], "terminal_observation": batched["final_obs"][k]}
        for info, truncated in zip(infos, over.tolist(), strict=True):
            info["TimeLimit.truncated"] = truncated
        return observations, rewards.astype(np.float32), over, infos

    def close(self) -> None:
        self._envs.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self._envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("action_space", "observation_space"):
            attr_name = f"single_{attr_name}"
        return [getattr(self._envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError("The districts of a batch share their attributes: set one for all of them.")
        setattr(self._envs, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name in ("reset", "step", "render"):
            raise ValueError(f"The districts of a batch {method_name} together: call the VecEnv's own method.")
        return [getattr(self._envs, method_name)(*args, **kwargs) for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _unbatch(infos: dict[str, Any]) -> list[dict[str, Any]]:
    keys = [key for key in infos if not key.startswith(("_", "final_"))]
    columns = [infos[key].tolist() if infos[key].ndim == 1 else infos[key] for key in keys]
    return [dict(zip(keys, values, strict=True)) for values in zip(*columns, strict=True)]
