"""Signs that a time series does not mean what a profile does: the mean, in kW or per kWh, from each stamp on."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from iesenv.case import cells

HOUR, DAY = 3600, 86400  # seconds
NO_VALUE = (-999, -9999, -99999, -999.9)  # What weather services write where they measured nothing.
_RISES_PER_RESET = 20  # A register rises at least so many times for each time that it falls.
_ENOUGH_RISES = 20  # With fewer, any series may happen to rise throughout.
# A register has been counting for many steps before the file begins. So many are needed to tell it from a ramp:
_STEPS_IF_KWH, _STEPS_IF_NO_UNIT, _STEPS_IF_SHORT = 20, 200, 1000
_UNEVEN_SHARE = 0.2  # of its rises, which differ from the median. Those of a made-up ramp do not.
_HOUR_24 = re.compile(r"[ T]24:00")


def is_register(values: np.ndarray, hours: float, in_kwh: bool = False) -> bool:
    """Whether values that span so many `hours` count up, but for rare resets. An even ramp from near 0 does not."""
    changes = np.diff(values[~np.isnan(values)])
    rises = changes[changes > 0]
    if len(rises) < 3 or len(rises) < _RISES_PER_RESET * (changes < 0).sum():
        return False
    steps_before = np.nanmin(values) / rises.mean()
    if len(rises) < _ENOUGH_RISES:
        return steps_before > (_STEPS_IF_KWH if in_kwh else _STEPS_IF_SHORT)
    uneven = np.mean(~np.isclose(rises, np.median(rises))) > _UNEVEN_SHARE
    return steps_before > (_STEPS_IF_KWH if in_kwh else _STEPS_IF_NO_UNIT) or (uneven and (in_kwh or hours > 24))


def may_be_thousands(column: Sequence[Any], mark: str) -> str | None:
    """An example, if every number with this mark has three digits after it, so that 1.400 may be 1400."""
    if isinstance(column, np.ndarray):  # numbers from Python, which have no marks
        return None
    marked = [cell.strip() for cell in column if isinstance(cell, str) and mark and mark in cell]
    return marked[0] if len(marked) > 1 and all(map(cells.is_either, marked)) else None


def thousands_warning(example: str) -> str:
    mark = "point" if "." in example else "comma"
    return f"every value has three digits after its {mark}, as in {example}. The {mark} was read as a decimal mark."


def ends_at_24(column: Sequence[Any], seconds: np.ndarray) -> bool:
    """Whether days end with 24:00, and the first has no 00:00. `seconds` are the stamps on the clock."""
    midnights = np.flatnonzero(seconds % DAY == 0)
    return bool(seconds.min() % DAY) and any(_HOUR_24.search(str(column[at])) for at in midnights[:3])


def starts_a_step_late(seconds: np.ndarray, step: float) -> bool:
    """Whether the stamps begin one step after midnight, as those of the steps' ends do."""
    first, last = seconds.min(), seconds.max()
    return step < DAY and first % DAY == step and (last % DAY == 0 or last - first >= DAY)


def usual_step(seconds: np.ndarray) -> float:
    """The most frequent distance between stamps. An hour if there is none."""
    lengths, counts = np.unique(np.diff(np.unique(seconds)), return_counts=True)
    step = float(lengths[counts.argmax()]) if len(lengths) else HOUR
    return DAY if abs(step - DAY) == HOUR else step  # A day on which the clocks change.
