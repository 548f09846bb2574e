"""What an agent sees of committed units and of chargers, and what an episode owes to the vehicles that stay on.

It is compiled apart from `_kernel.py`, so that a case without such devices spends no time on them.
"""

import math
from typing import NamedTuple

import numpy as np

from iesenv.envs._kernel import Array, Episodes, bend
from iesenv.physics import charging
from iesenv.physics.jit import Record, entry, kernel
from iesenv.physics.model import Model
from iesenv.physics.records import Work

NEED_HOURS = 12.0  # A charger's energies are shown in so many hours of its capacity: about a night's or a shift's.
_ROUNDING = 1e-9  # kW


class Operation(NamedTuple):
    waits: Array  # by unit: whether it has a least time on or off beyond one step
    ramps: Array  # by unit
    charger: Array
    capacity_kw: Array  # by device
    value_per_kwh: Array  # by device
    series: Array
    leads: Array  # in steps
    devices_fail: bool


def find_operation(
    model: Model, leads: list[int], value_per_kwh: Array, devices_fail: bool
) -> tuple[list[str], Operation]:
    """With the names of its observations."""
    ids, units, chargers = model.ids["devices"], model.work.units, np.flatnonzero(model.work.devices["charger"])
    waits = np.maximum(units["min_up_hours"], units["min_down_hours"]) > model.step_hours
    ramps, names = units["ramp_kw"] < model.capacity_kw[model.units], []
    for k, waiting, ramping in zip(model.units, waits, ramps, strict=True):
        names += [f"{name}.{ids[k]}" for name in ["on"] + ["locked"] * int(waiting) + ["last_kw"] * int(ramping)]
    for k in chargers:
        names += [f"{name}.{ids[k]}" for name in ("least_kw", "most_kw", "needed", "behind")]
        names += [f"due.{ids[k]}+{lead * model.step_hours:g}h" for lead in leads]
    sizes, steps = np.maximum(model.capacity_kw, _ROUNDING), np.array(leads, np.int64)
    return names, Operation(waits, ramps, chargers, sizes, value_per_kwh, model.series.copy(), steps, devices_fail)


def workspace(model: Model) -> Work:
    """For `survey`, in which no session has a set point."""
    work = model.work.copy()
    work.controls["kw"] = np.nan
    return work


@entry
def survey(
    work: Work,
    operation: Operation,
    episodes: Episodes,
    state: Array,
    observations: Array,
    taken_by: Array,
    thread: int,
    ahead: int,
) -> None:
    """Fill in this thread's districts' own `observations`, `least_kw` and `owed`, for `ahead` of their step count."""
    for i in range(taken_by.shape[0]):
        if taken_by[i] != thread:
            continue
        step, seen = min(episodes.step[i] + ahead, episodes.out.shape[1] - 1), observations[i]
        row = episodes.start[i] + step
        values = operation.series[min(row, operation.series.shape[0] - 1)]
        for k in range(state.shape[1]):
            work.state[k] = state[i, k]
        at = _show_units(work, operation, seen)
        charging.plug_in(work, row)
        episodes.owed[i] = 0.0
        for k in operation.charger:
            charger, size_kw = work.devices[k], operation.capacity_kw[k]
            working = not (operation.devices_fail and episodes.out[i, step, k])
            charger.high = max(charger.available * values[charger.available_at], 0.0)
            efficiency = charger.efficiency * values[charger.efficiency_at]
            most_kw = working * charging.share_power(work, charger, efficiency, row, charger.high)
            episodes.least_kw[i, k] = min(least_kw(work, charger, efficiency, row), most_kw)
            episodes.owed[i] += owed(work, charger, efficiency, row, operation.value_per_kwh[k])
            per_step = work.settings[0].step_hours / (NEED_HOURS * size_kw)
            seen[at], seen[at + 1] = bend(episodes.least_kw[i, k] / size_kw), bend(most_kw / size_kw)
            seen[at + 2] = bend(_due(work, charger, efficiency, np.inf) * per_step)
            seen[at + 3] = bend(_behind_kwh(work, charger, row) / (efficiency * NEED_HOURS * size_kw))
            at += 4
            for lead in operation.leads:
                seen[at] = bend(_due(work, charger, efficiency, row + lead + 1.0) * per_step)
                at += 1


@kernel
def _show_units(work: Work, operation: Operation, seen: Array) -> int:
    """Returns how many entries that takes."""
    at = 0
    for number in range(len(work.units)):
        unit = work.units[number]
        state = work.state[unit.device]
        seen[at] = on = state.running_hours > 0
        at += 1
        if operation.waits[number]:
            left = (unit.min_up_hours if on else unit.min_down_hours) - abs(state.running_hours)
            seen[at] = max(left, 0.0) / max(unit.min_up_hours, unit.min_down_hours)
            at += 1
        if operation.ramps[number]:
            seen[at] = 0.0 if math.isnan(state.last_kw) else bend(state.last_kw / operation.capacity_kw[unit.device])
            at += 1
    return at


@kernel
def _due_of(work: Work, number: int, efficiency: float, by: float) -> float:
    """The kW times steps that the session in a bay must take before the row `by`, to be full as it leaves."""
    if work.bays[number].session < 0:
        return 0.0
    session, held_kwh = work.sessions[work.bays[number].session], work.state[len(work.devices) + number].stored_kwh
    lacking = (session.kwh - held_kwh) / (efficiency * work.settings[0].step_hours)
    return max(lacking - session.max_kw * max(session.departure - by, 0.0), 0.0)


@kernel
def _due(work: Work, charger: Record, efficiency: float, by: float) -> float:
    total = 0.0
    for number in range(charger.first_bay, charger.last_bay):
        total += _due_of(work, number, efficiency, by)
    return total


@kernel
def least_kw(work: Work, charger: Record, efficiency: float, row: int) -> float:
    """Below this, a session that is plugged in can no longer be filled. `share_power` has ranked the bays.

    A session that cannot wait gets power only after all that are more urgent have their fill. And what is due by any
    departure must fit into the charger's later steps.
    """
    least_kw, bays = 0.0, work.bays[charger.first_bay : charger.last_bay]
    for number in range(charger.first_bay, charger.last_bay):
        bay = work.bays[number]
        if bay.wanted_kw == 0:
            continue
        session = work.sessions[bay.session]
        gone = np.ceil(session.departure)
        least_kw = max(least_kw, _due(work, charger, efficiency, gone) - charger.high * (gone - row - 1))
        kw = min(_due_of(work, number, efficiency, row + 1.0), bay.wanted_kw)
        if kw > _ROUNDING:
            for other in bays:
                if other.wanted_kw > 0 and (other.spare, work.sessions[other.session].rank) < (bay.spare, session.rank):
                    kw += other.wanted_kw
            least_kw = max(least_kw, kw)
    return least_kw


@kernel
def owed(work: Work, charger: Record, efficiency: float, row: int, price: float) -> float:
    """The `price` of each kWh that a charger is behind, and that of unserved energy for each that is too late."""
    settings, late = work.settings[0], 0.0
    for number in range(charger.first_bay, charger.last_bay):
        if _is_under_way(work, number, row):
            late += _due_of(work, number, efficiency, float(row))
    late_kwh = late * efficiency * settings.step_hours
    return price * max(_behind_kwh(work, charger, row), 0.0) + settings.unserved_per_kwh * late_kwh


@kernel
def _behind_kwh(work: Work, charger: Record, row: int) -> float:
    """How far the sessions under way, taken together, are behind charging evenly throughout their stays."""
    kwh = 0.0
    for number in range(charger.first_bay, charger.last_bay):
        if _is_under_way(work, number, row):
            session = work.sessions[work.bays[number].session]
            kwh += session.kwh * (row - session.arrival) / (session.departure - session.arrival)
            kwh -= work.state[len(work.devices) + number].stored_kwh
    return kwh


@kernel
def _is_under_way(work: Work, number: int, row: int) -> bool:
    return work.bays[number].session >= 0 and work.sessions[work.bays[number].session].arrival < row
