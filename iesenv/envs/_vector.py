"""Many districts behind Gymnasium's vector interface."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from iesenv._errors import InputError
from iesenv.case import Case
from iesenv.envs import _kernel
from iesenv.envs._batch import Batch, read_actions
from iesenv.envs._drawn import DrawnBatch
from iesenv.envs._named import make_task
from iesenv.envs._opening import KEYS, Opening, read_opening
from iesenv.envs._options import check_count, unknown
from iesenv.envs._single import METADATA, Described, Vector, check_render_mode
from iesenv.envs._task import Floats
from iesenv.envs._threads import cores

Mask = NDArray[np.bool_]

# With fewer districts than this, waking a thread takes about as long as their step.
_LEAST_PER_THREAD = 16


class DistrictVectorEnv(Described, VectorEnv):
    """`num_envs` copies of `DistrictEnv`, which it equals step for step: copy i has the seed `seed + i`.

    The threads share out the districts within one compiled call, without the GIL.

    Args:
        num_envs: the number of districts.
        case, render_mode, options: as for `DistrictEnv`.
        autoreset_mode: any of Gymnasium's; by default a district resets on the step after its last.
        threads: by default one for each core, while each gets at least 16 districts.
        max_episode_steps: truncate episodes as a `TimeLimit` does.
    """

    def __init__(
        self,
        num_envs: int = 1,
        case: Case | str | PathLike[str] = "park",
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **options: Any,
    ) -> None:
        self.num_envs = check_count("num_envs", num_envs)
        self.metadata = {**METADATA, "autoreset_mode": _read_mode(autoreset_mode)}
        self.render_mode = check_render_mode(render_mode)
        self._task = task = make_task(case, options)
        limit = task.steps if max_episode_steps is None else check_count("max_episode_steps", max_episode_steps)
        self._last_step = min(task.steps, limit)
        self.single_action_space, self.single_observation_space = (
            task.action_space(),
            task.observation_space(),
        )
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

        if threads is None:
            threads = max(min(cores(), self.num_envs // _LEAST_PER_THREAD), 1)
        threads = min(check_count("threads", threads), self.num_envs)
        self._batch = DrawnBatch(task, self.num_envs) if task.draw else Batch(task, self.num_envs, threads)
        self._randoms: dict[int, np.random.Generator] = {}

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Options are `reset_mask` and those of `DistrictEnv`, each for all districts or as a list."""
        options = options or {}
        mask = np.asarray(options.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be an array of {self.num_envs} booleans.")
        if not mask.all():
            self._check_started()
        if isinstance(seed, int):
            super().reset(seed=seed)
            seed = range(seed, seed + self.num_envs)
        seeds = self._for_each("seed", seed)
        given = {key: self._for_each(key, options.get(key)) for key in KEYS}
        openings = {
            k: read_opening(self._task, {key: given[key][k] for key in KEYS}) for k in np.flatnonzero(mask).tolist()
        }
        self._randoms |= {k: np_random(seeds[k])[0] for k in openings if seeds[k] is not None or k not in self._randoms}
        self._begin(openings)
        return self._batch.observations.copy(), self._infos(mask)

    def step(self, actions: ArrayLike) -> tuple[Vector, Floats, Mask, Mask, dict[str, Any]]:
        self._check_started()
        mode, over = self.metadata["autoreset_mode"], self._over()
        ended = np.count_nonzero(over)
        if mode is AutoresetMode.DISABLED and ended:
            raise gym.error.ResetNeeded(f"District {over.argmax()} has ended. Reset it with a reset_mask.")
        checked = read_actions(self._task, actions, (self.num_envs, len(self.action_names)))
        # Districts that are over are stepped with the rest, to no effect, since their reset follows.
        if ended < self.num_envs:
            self._batch.step(checked)
        if ended:
            self._autoreset(over)
        rewards, truncated = self._batch.figures[:, _kernel.REWARD].copy(), self._over()
        final: dict[str, Any] = {}
        if mode is AutoresetMode.SAME_STEP and np.count_nonzero(truncated):
            final = self._final(truncated)
            self._autoreset(truncated)
        infos = self._infos(np.ones(self.num_envs, dtype=bool)) | final
        return self._batch.observations.copy(), rewards, np.zeros(self.num_envs, dtype=bool), truncated, infos

    def render(self) -> Any:
        """A picture of each district."""
        if self.render_mode is None:
            gym.logger.warn('To render, make the environment with render_mode="rgb_array".')
            return None
        from iesenv.envs._picture import draw

        self._check_started()
        return tuple(draw(*self._batch.district(i)) for i in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_batch"):  # Some Gymnasium versions also close an environment that failed to be made.
            self._batch.pool.close()

    def _autoreset(self, mask: Mask) -> None:
        self._begin(dict.fromkeys(np.flatnonzero(mask).tolist(), read_opening(self._task, None)))

    def _begin(self, openings: dict[int, Opening]) -> None:
        self._batch.reset([(k, self._randoms[k], opening) for k, opening in openings.items()])

    def _check_started(self) -> None:
        if not self._randoms:
            raise gym.error.ResetNeeded("Call reset() first.")

    def _for_each(self, name: str, value: Any) -> Sequence[Any]:
        if not isinstance(value, list | tuple | range | np.ndarray):
            return [value] * self.num_envs
        if len(value) != self.num_envs:
            raise InputError(f"{name} has {len(value)} entries, but there are {self.num_envs} districts.")
        return value.tolist() if isinstance(value, np.ndarray) else value

    def _over(self) -> Mask:
        return self._batch.episodes.step == self._last_step

    def _infos(self, mask: Mask) -> dict[str, Any]:
        """In Gymnasium's form: an array for each key, and under `_key` the districts that it holds for."""
        batch, episodes = self._batch, self._batch.episodes
        infos = dict(zip(_kernel.FIGURES, batch.figures.T.copy(), strict=False))
        infos |= {key: batch.reports[:, part].copy() for key, part in self._task.reported.items()}
        if self._task.options.safe_actions:
            infos["intervened"] = batch.intervened.copy()
        infos["row"] = episodes.start + episodes.step
        if not mask.all():
            for values in infos.values():
                values[~mask] = 0
        return infos | {f"_{key}": mask.copy() for key in infos}

    def _final(self, over: Mask) -> dict[str, Any]:
        observations, last = self._batch.observations.copy(), np.full(self.num_envs, None, dtype=object)
        for k in np.flatnonzero(over):
            last[k] = observations[k]
        infos = self._infos(over)
        return {"final_obs": last, "_final_obs": over.copy(), "final_info": infos, "_final_info": over.copy()}


def _read_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        raise unknown("autoreset_mode", mode, [known.value for known in AutoresetMode]) from None
