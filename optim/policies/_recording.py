"""Record a policy's episodes as a Minari data set."""

import re
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from iesenv import InputError
from iesenv._extras import require
from iesenv.case import fingerprint
from iesenv.envs._options import check_count
from optim._version import version
from optim.policies._evaluate import look_up, make_env, spread_starts
from optim.policies._player import Player
from optim.policies._wrapping import district


class _Recorder(gym.Wrapper):
    """Keeps the last episode. Minari's own `DataCollector` would need JAX."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._opening = {"seed": seed, "options": options}
        self._first, self._steps = self.env.reset(seed=seed, options=options), list[tuple[Any, ...]]()
        return self._first

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self._steps.append((np.asarray(action, np.float32), *outcome))
        return outcome

    def episode(self) -> dict[str, Any]:
        """The fields of Minari's `EpisodeBuffer`."""
        actions, observations, rewards, terminations, truncations, infos = map(list, zip(*self._steps, strict=True))
        observation, info = self._first
        return self._opening | {
            "observations": [observation, *observations],
            "actions": actions,
            "rewards": rewards,
            "terminations": terminations,
            "truncations": truncations,
            "infos": {key: np.array([each[key] for each in (info, *infos)]) for key in info},
        }


def record(
    case: str,
    dataset_id: str,
    policy: str,
    split: str,
    episodes: int | None,
    seed: int,
    progress: Callable[[int, int], object],
    options: dict[str, Any],
) -> tuple[Any, Path]:
    """The data set and its folder. With more `episodes` than the split has, each is played with several seeds."""
    minari, _ = require("minari", "minari"), require("h5py", "minari")
    folder, env = _free_folder(minari, dataset_id), make_env(case, split, options)
    task, recorder, seed = district(env)._given, _Recorder(env), check_count("seed", seed, at_least=0)
    player, distinct = Player(policy, look_up(policy), recorder, ()), spread_starts(task, episodes)
    starts, buffers = np.resize(distinct, episodes or len(distinct)).tolist(), []
    for k, start in enumerate(starts):
        player.play(start, seed + k)
        buffers.append(minari.data_collector.EpisodeBuffer(id=k, **recorder.episode()))
        progress(k + 1, len(starts))
    about = f"{task.case.name}, {split} split, fingerprint {fingerprint(task.case)}, iesenv {version()}"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is set to None")  # Minari asks for an author and the like.
            data = minari.create_dataset_from_buffers(dataset_id, buffers, env, None, policy, description=about)
    except BaseException as error:
        if "already exists" not in str(error):  # Half a data set would keep its id from being used again.
            shutil.rmtree(folder, ignore_errors=True)
        raise
    return data, folder


def _free_folder(minari: Any, dataset_id: str) -> Path:
    if not re.fullmatch(r"([-\w]{2,}/)*[-\w]+-v\d+", dataset_id, re.ASCII):
        raise InputError(f"A data set's id looks like battery/rules-v0, and not like {dataset_id!r}.")
    folder = Path(minari.storage.get_dataset_path(dataset_id))
    if folder.exists():
        raise InputError(f"{folder} exists. Choose another id, or remove it with: minari delete {dataset_id}")
    return folder
