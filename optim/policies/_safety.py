"""Moving an unsafe action to the nearest safe one."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from iesenv import InputError
from iesenv.envs import DistrictEnv
from optim.dispatching.optimise import nearest_safe
from optim.policies._wrapping import Vector, changes_actions, district, layers


class SafeAction(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Replace an action that would break a limit or overdraw a supply with the nearest one that does not.

    Distance is the sum of the devices' changes, each as a share of its capacity, and those of kvar and taps, each as a
    share of its range. A safe action passes unchanged, and where none is safe the least unsafe is taken. Only the
    coming step counts, and no load is shed for it. Put this wrapper inside any that rescales actions.
    """

    _keeps_meaning = True

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        district(env)
        if changing := next(filter(changes_actions, layers(env)), None):
            raise InputError(f"Put SafeAction inside {type(changing).__name__}, which changes the actions.")

    def action(self, action: ArrayLike) -> Any:
        return made_safe(district(self.env), action)


def made_safe(env: DistrictEnv, action: Any) -> Vector:
    harm = _harm(env, action)
    if not any(harm):
        return action
    task, batch = env._task, env._batch
    model, step, devices = task.model, batch.episodes.step[0], len(task.model.capacity_kw)
    # The action's entries but those of loads, and their places among the devices and regulators.
    count = len(task.regulator_names)
    entries = np.r_[: len(task.controls.device), len(task.action_names) - count : len(task.action_names)]
    places = np.r_[task.controls.device, devices : devices + count]
    wanted = np.zeros(devices + count)
    wanted[places] = env.try_action(action)[4]["setpoints_kw"][entries]
    outages = batch.outages(0)[step : step + 1]
    found = nearest_safe(
        model,
        int(task.rows(batch.episodes.start[0] + step, 1)[0]),
        wanted,
        batch.episodes.stored_kwh[0].copy(),
        outages=outages if outages.any() else None,
        carried=batch.stepper.state[0].copy(),
    )
    # An entry beyond what its device can do now stays as it is, unless that device has to move.
    sizes = np.r_[model.capacity_kw, model.regulators.high - model.regulators.low]
    moved = entries[(np.abs(found - wanted) > 1e-7 * sizes)[places]]
    safe = np.clip(action, -1, 1).astype(np.float32)
    safe[moved] = task.action(found[:devices], regulators=found[devices:])[moved]
    return safe if _harm(env, safe) < harm else action


def _harm(env: DistrictEnv, action: Any) -> tuple[float, float]:
    info = env.try_action(action)[4]
    return info["violation"], info["unserved_kwh"]
