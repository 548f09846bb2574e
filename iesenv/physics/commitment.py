"""Committed units: off, or on within a least load and a ramp, for least times, at a cost for each start.

`running_hours` is how long a unit has been on, or off if it is not above 0. What is available comes before every rule:
a unit that cannot give its least load stops. `must_run` comes before the least time off, and before the ramp.
"""

import math

import numpy as np

from iesenv.case import Case, assets, timeline
from iesenv.case.operating import is_committed
from iesenv.physics import laws
from iesenv.physics.jit import Record, kernel
from iesenv.physics.records import UNIT

ROUNDING = 1e-9  # of hours and of kW


def make_units(case: Case) -> np.ndarray:
    table = assets.arrays(case, "devices")
    which = np.flatnonzero(is_committed(table))
    units = np.zeros(len(which), UNIT)
    units["device"] = which
    for name, values in laws.unit_rules(table, timeline.step_hours(case))._asdict().items():
        units[name] = values[which]
    return units


@kernel
def nearest_kw(unit: Record, state: Record, wanted_kw: float, low_kw: float, high_kw: float) -> float:
    """The set point nearest to the wanted one that the rules allow, from `must_run` to what is available."""
    running, must_run = state.running_hours > 0, low_kw > 0
    if high_kw < unit.least_kw - ROUNDING:
        return 0.0
    if not (running or must_run) and -state.running_hours < unit.min_down_hours - ROUNDING:
        return 0.0
    low_kw = min(max(low_kw, unit.least_kw), high_kw)
    if running and not math.isnan(state.last_kw):
        down_kw, up_kw = state.last_kw - unit.ramp_kw, state.last_kw + unit.ramp_kw
        low_kw, high_kw = min(max(down_kw, low_kw), high_kw), min(max(up_kw, low_kw), high_kw)
    may_stop = not (must_run or (running and state.running_hours < unit.min_up_hours - ROUNDING))
    return 0.0 if may_stop and wanted_kw < low_kw / 2 else min(max(wanted_kw, low_kw), high_kw)


@kernel
def move_on(unit: Record, state: Record, kw: float, step_hours: float) -> float:
    """Count a step at `kw`, and return what it costs to start in it."""
    starts = kw > 0 and state.running_hours <= 0
    if kw > 0:
        state.running_hours = max(state.running_hours, 0.0) + step_hours
    else:
        state.running_hours = min(state.running_hours, 0.0) - step_hours
    state.last_kw = kw
    return unit.start_cost if starts else 0.0
