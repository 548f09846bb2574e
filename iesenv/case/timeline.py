"""The steps of a case, and its values over them."""

import math
import re
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from iesenv._errors import InputError
from iesenv.case import assets, stamps, zones
from iesenv.case.case import Case
from iesenv.case.errors import quoted

_ROW = re.compile(r"\s*[0-9]{1,7}(\.0*)?\s*")


def times(case: Case) -> pd.Index:
    """The `time` of each step: stamps, which may have a time zone, or 0 for a case without profiles."""
    index = case._content.profiles.times
    return pd.Index([0]) if index is None else index


def steps(case: Case) -> int:
    index = case._content.profiles.times
    return 1 if index is None else len(index)


def step_hours(case: Case) -> float:
    return case._content.profiles.step_hours


def steps_per_day(case: Case) -> int:
    return max(1, round(24 / step_hours(case)))


def series(case: Case, value: float | str) -> np.ndarray:
    """A number or the name of a profile, as an array over all steps. It must not be changed."""
    if isinstance(value, str):
        return assets.profiles(case)[value]
    return np.full(steps(case), float(value))


def table(case: Case, values: Any, rows: Any = None) -> np.ndarray:
    """Numbers or names of profiles as [rows, values]. By default, all rows."""
    values, rows = list(values), np.arange(steps(case)) if rows is None else np.asarray(rows, int)
    known = {value: series(case, value)[rows] for value in set(values)}
    return np.array([known[value] for value in values], float).reshape(len(values), len(rows)).T


def window(case: Case, start: Any = 0, hours: float | None = None) -> range:
    """The rows that cover `hours` from `start`, a row or a time. Without `hours`, all that remain."""
    first, total, length = _row(case, start), steps(case), step_hours(case)
    if hours is None:
        return range(first, total)
    if isinstance(hours, bool) or not isinstance(hours, Real) or not 0 < float(hours) < math.inf:
        raise InputError(f"hours must be a number above 0, not {hours!r}.")
    count = round(hours / length)
    if not math.isclose(count * length, hours, rel_tol=1e-6):
        raise InputError(f"{hours:g} hours is not a whole number of this case's steps of {length:g} h.")
    if first + count > total:
        left = (total - first) * length
        raise InputError(f"{hours:g} hours from row {first} run past the end of the profiles: {left:g} remain.")
    return range(first, first + count)


def _row(case: Case, start: Any) -> int:
    if isinstance(start, str) and start.strip().removeprefix("-").isdecimal():
        start = int(start)
    if isinstance(start, Integral) or (isinstance(start, float) and start.is_integer()):
        if not 0 <= int(start) < steps(case):
            raise InputError(f"start must be a row from 0 to {steps(case) - 1}, not {start}.")
        return int(start)
    rows, faults = find_rows(case, [start])
    if faults:
        raise InputError(f"start: {faults[0]}")
    return int(rows[0])


def find_rows(case: Case, values: Any, again: np.ndarray | None = None) -> tuple[np.ndarray, dict[int, str]]:
    """The row of each time, or -1 where the case has no such step, and the reason for each -1.

    Whole numbers are rows. For `again`, see `zones.instants`.
    """
    stamped = hasattr(values, "dtype") and values.dtype.kind == "M"
    column = pd.DatetimeIndex(values) if stamped else list(values)
    index = case._content.profiles.times
    if index is None or all(_ROW.fullmatch(str(value)) for value in column):
        rows = np.array([int(float(str(value))) if _ROW.fullmatch(str(value)) else -1 for value in column], np.intp)
        rows[rows >= steps(case)] = -1
        reason = f"is not a step of this case, whose rows run from 0 to {steps(case) - 1}."
        return rows, {int(at): f"{quoted(column[at])} {reason}" for at in np.flatnonzero(rows < 0)}
    ways = stamps.readings(column)
    found = [index.get_indexer(zones.instants(way, index.tz, again)) for way in ways]
    missed = [int((rows < 0).sum()) for rows in found]
    if missed == [0, 0]:
        return np.full(len(column), -1), dict([stamps.ambiguity(column, *ways)])
    best = missed.index(min(missed))
    span = f"runs from {index[0]} to {index[-1]} in steps of {step_hours(case):g} h"
    if index.tz is None and not np.isnan(ways[best].offset).all():
        span = "has no time zone"
    reason = f"is not a time of this case, which {span}."
    faults = {int(at): f"{quoted(column[at])} {reason}" for at in np.flatnonzero(found[best] < 0)}
    return found[best], faults | ways[best].faults
