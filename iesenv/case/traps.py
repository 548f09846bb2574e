"""Signs that a time series does not mean what a profile does: the mean, in kW or per kWh, from each stamp on."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from iesenv.case import cells

HOUR, DAY = 3600, 86400  # seconds
NO_VALUE = (-999, -9999, -99999, -999.9)  # What weather services write where they measured nothing.
_HOUR_24 = re.compile(r"[ T]24:00")


def is_register(values: np.ndarray, hours: float, in_kwh: bool = False) -> bool:
    """Whether values that span so many `hours` count up, but for rare resets. An even ramp from near 0 does not."""
    changes = np.diff(values[~np.isnan(values)])
    rises = changes[changes > 0]
    if len(rises) < 3 or len(rises) < 20 * (changes < 0).sum():
        return False
    level = np.nanmin(values) / rises.mean()  # How many steps the meter had been counting before.
    if len(rises) < 20:
        return level > (20 if in_kwh else 1000)
    uneven = np.mean(~np.isclose(rises, np.median(rises))) > 0.2
    return level > (20 if in_kwh else 200) or (uneven and (in_kwh or hours > 24))


def may_be_thousands(column: Sequence[Any], mark: str) -> str | None:
    """An example, if every number with this mark has three digits after it, so that 1.400 may be 1400."""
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
