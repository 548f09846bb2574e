"""The time that each value of an export holds for: day or month first, and from or up to its stamp."""

import datetime
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from iesenv.case import stamps, time_series
from iesenv.case.adding.axis import Axis, Moments
from iesenv.case.adding.layout import Export
from iesenv.case.adding.placing import SLACK, best_placing, is_regular, ordered_rows
from iesenv.case.adding.request import Request
from iesenv.case.errors import quoted
from iesenv.case.time_series import DAY, HOUR

_RUN = 20  # So many equal distances in a row are steps of another length, and not gaps.
_JITTER = 0.02  # The share of a step by which a logger's stamps may miss it.
_ON_THE_STEP = 0.95  # The share of the stamps that must be so near, for them to be moved there.
_LONG_HOLD = 10  # An irregular value that holds so many times as long as most, and over a day, may hide a gap.
TYPICAL_YEAR = 2001  # The year, not a leap year, into which a typical meteorological year is put.


@dataclass(frozen=True)
class Intervals:
    """In the order of time, in seconds since 1970: of UTC, or without a `zone` of the file's clock.

    `rows` are their positions in the export. `step` is the shortest that recurs, and None for irregular stamps.
    """

    start: np.ndarray
    end: np.ndarray
    rows: np.ndarray
    zone: datetime.tzinfo | None
    step: float | None
    typical_year: bool = False


def find_intervals(
    export: Export,
    axis: Axis,
    numbers: np.ndarray,
    is_register: bool,
    steps: pd.DatetimeIndex | None,
    case_zone: datetime.tzinfo | None,
    request: Request,
) -> Intervals:
    """Each of a register's readings gets the interval that ends with it. `steps` are the case's."""
    reading = _reading(export, axis.stamps, steps, request)
    length = None if axis.ends is None else _lengths(export, axis.ends, reading)
    reading, typical = _as_one_year(reading, request)
    reading, wraps = _unwrapped(reading)
    if length is None:
        reading = _snapped(reading, axis.is_sampled, is_register, request)
    clock = reading.clock.astype(np.int64)
    step = time_series.usual_step(clock)
    days_end_at_midnight = wraps or time_series.ends_at_24(axis.stamps.text, clock)
    at_ends = True if is_register else _marks_ends(axis, request, days_end_at_midnight)
    way = best_placing(export, axis, reading, numbers, at_ends, case_zone, request)
    if at_ends is None and not way.early and is_regular(clock) and _may_be_ends(reading, step):
        message = f"{quoted(axis.stamps.text[clock.argmin()])} is one step after midnight, so each stamp may mark its"
        advice = "step's end. Give --stamps end, or --stamps start."
        raise export.refusal(f"{message} {advice}", int(clock.argmin()), axis.stamps.label)
    at_ends = bool(at_ends or way.early)
    rows = ordered_rows(export, axis, way, numbers, request)
    seconds = way.seconds[rows] + way.early
    if length is not None:
        intervals = _between(export, axis, seconds, length[rows], rows, way.zone)
    elif at_ends:
        spans, usual = _spans(-seconds[::-1])
        intervals = Intervals(seconds - spans[::-1], seconds, rows, way.zone, usual)
    else:
        spans, usual = _spans(seconds)
        intervals = Intervals(seconds, seconds + spans, rows, way.zone, usual)
    if intervals.step is None and not is_register:
        _warn_of_long_hold(export, intervals, request)
    marks = "each step's start and end" if length is not None else f"each step's {'end' if at_ends else 'start'}"
    source = f"The stamps in {quoted(axis.stamps.label)}"
    request.understood.append(f"{source} mark {'the readings' if is_register else marks}.")
    return replace(intervals, typical_year=typical)


def _warn_of_long_hold(export: Export, intervals: Intervals, request: Request) -> None:
    """Among irregular stamps, a gap cannot be told from a value that stays the same."""
    spans = intervals.end - intervals.start
    if spans.max() > max(DAY, _LONG_HOLD * np.median(spans)):
        row = export.sheet.rows[intervals.rows[spans.argmax()]]
        advice = "If that is a gap, add a row without a value, and give --fill."
        request.warnings.append(f"The value in row {row} was held for {spans.max() / HOUR:,.0f} h. {advice}")


def _reading(export: Export, moments: Moments, steps: pd.DatetimeIndex | None, request: Request) -> stamps.Reading:
    """Choose between day first and month first: as asked, or by the shorter span, or by which overlaps the case."""
    ways = stamps.readings(moments.text)
    _refuse_faults(export, moments, ways[0])
    if len(ways) == 1 or request.dates:
        return ways[-1 if request.dates == "month-first" else 0]
    clocks = [way.clock.astype(np.int64) for way in ways]
    spans = [np.ptp(clock) for clock in clocks]
    if spans[0] != spans[1] and time_series.usual_step(clocks[0]) < DAY:
        which = int(spans[1] < spans[0])
    else:
        days = [] if steps is None else steps.tz_localize(None).to_numpy().astype("datetime64[D]")
        meets = [np.isin(way.clock.astype("datetime64[D]"), days).mean() > 0.5 if len(days) else False for way in ways]
        if meets[0] == meets[1]:
            index, message = stamps.ambiguity(moments.text, *ways, advice="Give --dates day-first or month-first.")
            raise export.refusal(message, index, moments.label)
        which = int(meets[1])
    request.understood.append(f"The dates have the {'month' if which else 'day'} first.")
    return ways[which]


def _refuse_faults(export: Export, moments: Moments, reading: stamps.Reading) -> None:
    if reading.faults:
        index = min(reading.faults)
        raise export.refusal(reading.faults[index], index, moments.label)


def _lengths(export: Export, ends: Moments, starts: stamps.Reading) -> np.ndarray:
    """From each start to its end, in seconds. Where the clocks change, it may be an hour off."""
    way = min(stamps.readings(ends.text), key=lambda way: np.abs(way.clock - starts.clock).astype(float).sum())
    _refuse_faults(export, ends, way)
    length = (way.clock - starts.clock).astype(float) - np.nan_to_num(way.offset - starts.offset)
    dates_only = not (starts.clock.astype(np.int64) % DAY).any() and not (length % DAY).any()
    if dates_only and not np.isin(way.clock, starts.clock[length > 0]).any():  # The last day counts too.
        return length + DAY * (len(length) > 1 or length[0] == 0)
    length += np.where(length <= -HOUR, DAY, np.where(length <= 0, HOUR, 0))  # Past midnight, or the clocks go back.
    length += np.where(length % 60 == 59, 1, np.where(length % 300 == 240, 60, 0))  # Up to 00:59:59, or to 00:59.
    return length


def _as_one_year(reading: stamps.Reading, request: Request) -> tuple[stamps.Reading, bool]:
    """A typical meteorological year takes each month from another year."""
    gaps = np.diff(reading.clock).astype(float)
    jumps = np.abs(gaps) > 300 * DAY
    if not 1 < jumps.sum() < 12 or set(gaps[~jumps]) - {HOUR, HOUR + DAY} or len(reading.clock) != 8760:
        return reading, False
    into_year = reading.clock[0] - reading.clock[0].astype("datetime64[Y]")
    request.understood.append("The months are from different years, and were joined into a typical one.")
    clock = np.datetime64(f"{TYPICAL_YEAR}-01-01", "s") + into_year + np.arange(8760) * HOUR
    return replace(reading, clock=clock), True


def _unwrapped(reading: stamps.Reading) -> tuple[stamps.Reading, bool]:
    """Some days end with 00:00 under their own date, which is the next day's."""
    clock = reading.clock.astype(np.int64)
    gaps = np.diff(clock, prepend=clock[0])
    wraps = (clock % DAY == 0) & (gaps < -DAY / 2) & (gaps > -DAY) & (np.sign(gaps).sum() >= 0)
    if not wraps.any() or wraps.sum() < (clock % DAY == 0).sum():
        return reading, False
    return replace(reading, clock=reading.clock + wraps * DAY), True


def _snapped(reading: stamps.Reading, is_sampled: bool, is_register: bool, request: Request) -> stamps.Reading:
    """Move stamps onto their step, where they are a few seconds off it or all lie some minutes into their hour."""
    clock = reading.clock.astype(np.int64)
    step = 60 * round(np.median(np.abs(np.diff(clock))) / 60) if len(clock) > 1 else HOUR
    if not 0 < step <= HOUR or not (clock % step).any():
        return reading
    nearest = np.round(clock / step).astype(np.int64) * step
    near = np.abs(clock - nearest) <= _JITTER * step
    if near.mean() > _ON_THE_STEP:
        clock = np.where(near, nearest, clock)
    elif step == HOUR and not is_register and (is_sampled or (np.ptp(clock % HOUR) == 0 and clock[0] % 900)):
        request.understood.append(f"Each stamp is {clock[0] % HOUR // 60} minutes past an hour, and stands for it.")
        clock = nearest if request.stamps == "end" else clock - clock % HOUR
    return replace(reading, clock=clock.astype("datetime64[s]"))


def _marks_ends(axis: Axis, request: Request, days_end_at_midnight: bool) -> bool | None:
    """None where nothing tells yet."""
    if axis.ends is not None:
        if request.stamps:
            request.understood.append("--stamps has no effect, as the file has both ends of each step.")
        return False
    if request.stamps:
        return request.stamps == "end"
    if axis.stamps.is_end is not None:
        return axis.stamps.is_end
    return False if axis.is_sampled else days_end_at_midnight or None


def _may_be_ends(reading: stamps.Reading, step: float) -> bool:
    clock = reading.clock.astype(np.int64)
    return time_series.starts_a_step_late(clock, step) or (step < HOUR and clock.min() % DAY == step)


def _between(
    export: Export, axis: Axis, start: np.ndarray, length: np.ndarray, rows: np.ndarray, zone: datetime.tzinfo | None
) -> Intervals:
    """Where the clocks change, an interval ends with the next one's start."""
    gaps = np.r_[np.diff(start), length[-1]]
    length = np.where((length - gaps == HOUR) | ((gaps - length == HOUR) & (length >= DAY)), gaps, length)
    for at in np.flatnonzero((length > gaps) | (length <= 0)).tolist():
        raise export.refusal(
            "ends after the next row starts, or before it starts itself.", int(rows[at]), axis.stamps.label
        )
    lengths, counts = np.unique(length, return_counts=True)
    return Intervals(start, start + length, rows, zone, float(lengths[counts >= min(_RUN, counts.max())][0]))


def _spans(seconds: np.ndarray) -> tuple[np.ndarray, float | None]:
    """How long each value holds from its stamp on, and the shortest step. Irregular ones hold until the next."""
    gaps = np.diff(seconds)
    runs = pd.Series(gaps).groupby(np.cumsum(np.diff(gaps, prepend=0) != 0)).transform("size").to_numpy()
    if np.sum(runs >= _RUN) > len(gaps) / 2:
        steps = pd.Series(np.r_[np.where(runs >= _RUN, gaps, np.nan), np.nan]).ffill().bfill().to_numpy()
    elif is_regular(seconds):
        steps = np.full(len(seconds), time_series.usual_step(seconds))
    else:
        return np.r_[gaps, np.median(gaps)], None
    gaps = np.r_[gaps, np.inf]
    return np.where(gaps <= steps * (1 + SLACK), gaps, steps), float(steps.min())
