"""From an export's values to their means over a case's steps, so that the energy stays the same."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from iesenv.case import time_series
from iesenv.case.adding.intervals import Intervals
from iesenv.case.adding.layout import Export
from iesenv.case.adding.request import Request
from iesenv.case.adding.values import Values
from iesenv.case.errors import quoted
from iesenv.case.time_series import DAY, HOUR

_SHORT_GAP_HOURS = 3  # Over more, a straight line would miss the day's shape.
HOW_FILLED = (
    f"A gap of up to {_SHORT_GAP_HOURS} h is a straight line, and a longer one repeats the nearest week or day."
)
_ENERGY = re.compile(r"energ|consum|usage|verbrauch|verbruik|forbru|bezug", re.IGNORECASE)
_REGISTER = re.compile(r"z(ä|ae)hlerstand|meterstand|register|cumulative|kumul|1\.8\.\d|^(state|sum)$", re.IGNORECASE)


@dataclass(frozen=True)
class Series:
    """The mean in each interval, or NaN. For the `spread` ones only the total is known, from a register."""

    intervals: Intervals
    means: np.ndarray
    spread: np.ndarray


def kind_of(export: Export, axis_hours: float, values: Values, ordered: np.ndarray, request: Request) -> str:
    """Whether the values are means (kw), energy for each step (kwh) or readings (register)."""
    kind = values.unit.kind if values.unit else None
    if kind == "price" and request.unit in ("kwh", "register"):
        raise export.refusal("holds prices, which become prices per kWh. Leave out --unit.", column=values.label)
    if request.unit:
        return request.unit
    if kind in (None, "energy") and time_series.is_register(ordered, axis_hours, kind == "energy"):
        if _REGISTER.search(values.label) and kind:
            return "register"
        message = "counts up, like the readings of a meter's register. If it is one, give --unit register."
        raise export.refusal(f"{message} If not, give --unit kw or kwh.", column=values.label)
    return "kwh" if kind == "energy" else "kw"


def as_means(export: Export, intervals: Intervals, values: Values, kind: str, request: Request) -> Series:
    """In kW if the unit is one of power or energy, and per kWh if it is a price."""
    unit = values.unit
    numbers = values.numbers[intervals.rows] * (unit.factor if unit else 1) * request.factor
    request.understood.append(f"{quoted(values.label)} {_meaning(values, kind)}")
    if request.factor != 1:
        request.understood.append(f"The values were multiplied by {request.factor:g}.")
    if kind == "register":
        return _of_register(export, intervals, numbers, values.label, request)
    hours = (intervals.end - intervals.start) / HOUR
    if not (unit or request.unit) and intervals.step != HOUR and _ENERGY.search(values.label):
        request.warnings.append(
            f"{quoted(values.label)} sounds like energy. If it is kWh in each step, give --unit kwh."
        )
    return Series(intervals, numbers / hours if kind == "kwh" else numbers, np.zeros(len(numbers), bool))


def _meaning(values: Values, kind: str) -> str:
    unit = values.unit
    if kind != "kw":
        what = "the energy of each step" if kind == "kwh" else "a register's readings"
        scale = {1e-3: "Wh", 1: "kWh", 1e3: "MWh", 1e6: "GWh"}[unit.factor if unit else 1]
        return f"was read as {what} in {scale}, and turned into kW."
    if unit is None:
        return "has no unit, and was taken as it is. --unit kwh reads energy, and --factor 0.001 W or prices per MWh."
    if unit.kind == "other":
        return f"is in {unit.text}, and was taken as it is. To scale it, give --factor."
    target = "a price per kWh" if unit.kind == "price" else "kW"
    named = f"says {unit.text}, but was read as power" if unit.kind == "energy" else f"is in {unit.text}"
    return f"{named}." if unit.factor == 1 else f"{named}, and was multiplied by {unit.factor:g} to give {target}."


def _of_register(export: Export, intervals: Intervals, readings: np.ndarray, label: str, request: Request) -> Series:
    known = ~np.isnan(readings)
    times, rows, kwh = intervals.end[known], intervals.rows[known], np.diff(readings[known])
    if not len(kwh):
        raise export.refusal("has one reading, and a register needs two.", column=label)
    falls = kwh * np.sign(request.factor) < 0
    if falls.any() and not request.fill:
        message = "is below the reading before it. If the meter was reset or changed, --fill estimates such steps."
        raise export.refusal(message, int(rows[1:][falls][0]), label)
    falls[1:] |= falls[:-1] & (np.abs(kwh[1:]) >= np.abs(kwh[:-1]))  # The way back up from a false reading of 0.
    spread = (intervals.start[known][1:] > times[:-1]) & (intervals.step is not None)
    between = replace(intervals, start=times[:-1], end=times[1:], rows=rows[1:])
    return Series(between, np.where(falls, np.nan, kwh / np.diff(times) * HOUR), spread)


def extended_to_edges(series: Series, edges: np.ndarray, request: Request) -> Series:
    """A register has one interval fewer than readings, so its first or last rate may go on for one more."""
    start, end, step = series.intervals.start.copy(), series.intervals.end.copy(), series.intervals.step or 0
    if 0 < start[0] - edges[0] <= step:
        start[0] = edges[0]
        request.understood.append("No reading starts the first step, which has the power of the next.")
    if 0 < edges[-1] - end[-1] <= step:
        end[-1] = edges[-1]
        request.understood.append("No reading ends the last step, which has the power of the one before.")
    return replace(series, intervals=replace(series.intervals, start=start, end=end))


def over_steps(intervals: Intervals, means: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each step between `edges`, the mean of the values that it has, and the share of it that has none."""
    cuts = np.unique(np.clip(np.r_[edges, intervals.start, intervals.end], edges[0], edges[-1]))
    source = np.searchsorted(intervals.start, cuts[:-1], "right") - 1
    covered = (source >= 0) & (cuts[:-1] < intervals.end[source]) & ~np.isnan(means[source])
    step, seconds = np.searchsorted(edges, cuts[:-1], "right") - 1, np.diff(cuts) * covered
    known = np.bincount(step, seconds)
    total = np.bincount(step, np.where(covered, means[source], 0) * seconds)
    return np.divide(total, known, out=np.full(len(known), np.nan), where=known > 0), 1 - known / np.diff(edges)


def filled(means: np.ndarray, step_seconds: float) -> np.ndarray:
    """A short gap by a straight line. A longer one as in the nearest week, or else the nearest day, that has values."""
    known = pd.Series(means)
    gap = known.isna()
    long = gap & (gap.groupby((~gap).cumsum()).transform("sum") * step_seconds > _SHORT_GAP_HOURS * HOUR)
    for days in (7, 1):
        if (period := round(days * DAY / step_seconds)) > 1:
            known = known.fillna(_nearest(known, period)[long])
    return known.interpolate(limit_direction="both").to_numpy()


def _nearest(values: pd.Series, period: int) -> pd.Series:
    """For each step, the nearest value that is a whole number of periods away."""
    steps = pd.Series(np.arange(len(values)))
    groups = steps.where(values.notna()).groupby(steps % period)
    before, after = groups.ffill(), groups.bfill()
    source = before.where((steps - before <= after - steps) | after.isna(), after)
    return source.map(values)
