"""The steps ahead of an environment, as the optimiser takes them, with the episode's end priced as it is scored."""

import math
from typing import NamedTuple

import numpy as np

from iesenv.envs import DistrictEnv
from iesenv.physics.model import Model
from iesenv.physics.peaks import Peaks
from optim.dispatching.window import Goal
from optim.model.components.charging import Stays, find_stays
from optim.model.horizon import SETPOINT, LinkingRows, Periods

_LEEWAY = 0.95  # The reward ignores an excess within the simulator's tolerance, so the optimum uses most of that.


class Outlook(NamedTuple):
    model: Model
    rows: np.ndarray
    goal: Goal
    peaks: Peaks
    behind_price: np.ndarray  # by device: per kWh that a charger ends behind its sessions' even shares

    @property
    def stays(self) -> Stays:
        """Of the sessions. One that stays on needs its even share by the end."""
        model, held_kwh = self.model, self.goal.state(self.model)["stored_kwh"][len(self.model.capacity_kw) :]
        periods = Periods((len(self.rows),))
        return find_stays(model.sessions, model.first_row + self.rows, periods, model.step_hours, held_kwh)


def known(env: DistrictEnv, steps: int) -> Outlook:
    """With the true profiles and outages."""
    task, episodes = env._task, env._batch.episodes
    step = episodes.step[0]
    return _outlook(env, task.model, task.rows(episodes.start[0] + step, steps), env._batch.outages(0)[step:][:steps])


def believed(env: DistrictEnv, steps: int) -> Outlook:
    """With the forecasts as far as they reach, and what is out of service back after `repair_hours`."""
    task, batch, step = env._task, env._batch, env._batch.episodes.step[0]
    model = task.model._replace(series=batch.forecast(0)[:steps], first_row=int(batch.episodes.start[0] + step))
    rows, repaired = np.arange(model.steps), math.ceil(task.options.repair_hours / model.step_hours)
    return _outlook(env, model, rows, (rows < repaired)[:, None] & batch.outages(0)[step])


def _outlook(env: DistrictEnv, model: Model, rows: np.ndarray, outages: np.ndarray) -> Outlook:
    task, batch = env._task, env._batch
    stored_kwh, peaks = batch.episodes.stored_kwh[0].copy(), batch.peaks_ahead(0, len(rows))
    goal = Goal(
        stored_kwh,
        0 * stored_kwh,
        model.capacity_kwh,
        task.value_per_kwh * model.is_store,
        serve_all=not task.options.shedding,
        outages=outages if outages.any() else None,
        peaks=peaks,
        carried=batch.stepper.state[0].copy(),
    )
    if task.strict:
        prices = tuple(task.value_per_kwh[model.is_store])
        first_kwh = batch.episodes.first_kwh[0].copy()
        goal = goal._replace(final_low_kwh=first_kwh, end_value=0 * first_kwh, shortfall_price=prices, leeway=_LEEWAY)
    outlook = Outlook(model, rows, goal, peaks, task.value_per_kwh)
    return _owing_vehicles(outlook) if model.sessions.bays else outlook


def _owing_vehicles(outlook: Outlook) -> Outlook:
    """Each session that stays on can still be filled, and a charger pays for what it is behind their even shares."""
    (model, rows, goal, _, price), stays = outlook, outlook.stays
    end, gain = model.first_row + rows[-1] + 1, model.storage(rows)[1]
    staying = model.sessions.only(model.sessions.under_way(end))
    charger = model.work.bays["device"][staying.bay]
    later_kwh = np.append(gain[-1], 0)[charger] * staying.max_kw * (staying.departure - end)
    least_kwh = np.zeros(model.sessions.bays)
    least_kwh[staying.bay] = np.maximum(staying.kwh - later_kwh, 0)

    owing, seen = np.unique(charger[charger >= 0]), model.sessions.only(stays.session)
    wanted_kwh = np.where(seen.departure > end, stays.room_kwh - seen.kwh + seen.due_kwh(end), stays.room_kwh)
    parts = [_at_least(k, gain[:, k], wanted_kwh[stays.charger == model.ids["devices"][k]].sum()) for k in owing]
    prices = goal.shortfall_price or (0.0,) * int(model.is_store.sum())
    prices += tuple(price[owing])
    goal = goal._replace(charged_kwh=least_kwh, linking=LinkingRows.join(parts), shortfall_price=prices)
    return outlook._replace(goal=goal)


def _at_least(device: int, weights: np.ndarray, least: float) -> LinkingRows:
    """A bound on the sum of a device's set points, each times its step's weight."""
    step, one = np.flatnonzero(weights), np.ones(1)
    terms = 0 * step, step, 0 * step + SETPOINT, 0 * step + device, weights[step]
    name, booked = np.array(["charging"], object), np.array([len(weights) - 1])
    return LinkingRows(*terms, name, booked, 0 * one, least * one, np.inf * one, 0 * one, one)
