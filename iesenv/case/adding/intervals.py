"""The time that each value of an export holds for: day or month first, which zone, and from or up to its stamp."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from iesenv.case import stamps, traps, zones
from iesenv.case.adding.axis import Axis, Moments
from iesenv.case.adding.layout import Export
from iesenv.case.adding.request import Request
from iesenv.case.errors import quoted
from iesenv.case.traps import DAY

HOUR = 3600
_SLACK = 0.11  # A step may be this share longer than the others and have no gap: a day of 25 hours, or a month.
_RUN = 20  # So many equal distances in a row are steps of another length, and not gaps.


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


@dataclass(frozen=True)
class _Way:
    """One way to place the stamps. `early` are the seconds taken off the clock first, and `flaws` what stays uneven."""

    seconds: np.ndarray  # NaN for a time that the zone skips
    zone: datetime.tzinfo | None
    early: float
    flaws: int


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
    reading, which = _reading(export, axis.stamps, steps, request)
    length = None if axis.ends is None or is_register else _lengths(export, axis.ends, reading, which)
    reading, typical = _as_one_year(reading, request)
    reading, wraps = _unwrapped(reading)
    if length is None:
        reading = _snapped(reading, axis.is_sampled, is_register, request)
    clock = reading.clock.astype(np.int64)
    step = traps.usual_step(clock)
    at_ends = True if is_register else _marks_ends(axis, request, wraps or traps.ends_at_24(axis.stamps.text, clock))
    way = _best_way(export, axis, reading, numbers, at_ends, case_zone, request)
    if at_ends is None and not way.early and _is_regular(clock) and _may_be_ends(reading, step):
        message = f"{quoted(axis.stamps.text[clock.argmin()])} is one step after midnight, so each stamp may mark its"
        advice = "step's end. Give --stamps end, or --stamps start."
        raise export.refusal(f"{message} {advice}", int(clock.argmin()), axis.stamps.label)
    at_ends = bool(at_ends or way.early)
    rows = _ordered(export, axis, way, numbers, request)
    seconds = way.seconds[rows] + way.early
    if length is not None:
        intervals = _between(export, axis, seconds, length[rows], rows, way.zone)
    elif at_ends:
        spans, usual = _spans(-seconds[::-1])
        intervals = Intervals(seconds - spans[::-1], seconds, rows, way.zone, usual)
    else:
        spans, usual = _spans(seconds)
        intervals = Intervals(seconds, seconds + spans, rows, way.zone, usual)
    marks = "each step's start and end" if length is not None else f"each step's {'end' if at_ends else 'start'}"
    source = f"The stamps in {quoted(axis.stamps.label)}"
    request.understood.append(f"{source} mark {'the readings' if is_register else marks}.")
    return replace(intervals, typical_year=typical)


def _reading(
    export: Export, moments: Moments, steps: pd.DatetimeIndex | None, request: Request
) -> tuple[stamps.Reading, int]:
    """With the day first (0) or the month (1): as asked, or as gives the evener steps, or as alone meets the case."""
    ways = stamps.readings(moments.text)
    for index, fault in ways[0].faults.items():
        raise export.refusal(fault, index, moments.label)
    if len(ways) == 1 or request.dates:
        which = int(len(ways) > 1 and request.dates == "month-first")
        return ways[which], which
    clocks = [way.clock.astype(np.int64) for way in ways]
    spans = [np.ptp(clock) for clock in clocks]
    if spans[0] != spans[1] and traps.usual_step(clocks[0]) < DAY:
        which = int(spans[1] < spans[0])
    else:
        days = [] if steps is None else steps.tz_localize(None).to_numpy().astype("datetime64[D]")
        meets = [np.isin(way.clock.astype("datetime64[D]"), days).mean() > 0.5 if len(days) else False for way in ways]
        if meets[0] == meets[1]:
            index, message = stamps.ambiguity(moments.text, *ways, advice="Give --dates day-first or month-first.")
            raise export.refusal(message, index, moments.label)
        which = int(meets[1])
    request.understood.append(f"The dates have the {'month' if which else 'day'} first.")
    return ways[which], which


def _lengths(export: Export, ends: Moments, starts: stamps.Reading, which: int) -> np.ndarray:
    """From each start to its end, in seconds. Where the clocks change, it may be an hour off."""
    ways = stamps.readings(ends.text)
    way = ways[min(which, len(ways) - 1)]
    for index, fault in way.faults.items():
        raise export.refusal(fault, index, ends.label)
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
    clock = np.datetime64("2001-01-01", "s") + into_year + np.arange(8760) * HOUR
    return replace(reading, clock=clock), True


def _unwrapped(reading: stamps.Reading) -> tuple[stamps.Reading, bool]:
    """Some days end with 00:00 under their own date, which is the next day's."""
    clock = reading.clock.astype(np.int64)
    gaps = np.diff(clock, prepend=clock[0])
    wraps = (clock % DAY == 0) & (gaps < -DAY / 2) & (gaps > -DAY) & (np.median(gaps) > 0)
    if not wraps.any() or wraps.sum() < (clock % DAY == 0).sum():
        return reading, False
    return replace(reading, clock=reading.clock + wraps * DAY), True


def _snapped(reading: stamps.Reading, is_sampled: bool, is_register: bool, request: Request) -> stamps.Reading:
    """Stamps that are a few seconds off their step, or that lie some minutes into each hour, on the step."""
    clock = reading.clock.astype(np.int64)
    step = 60 * round(np.median(np.abs(np.diff(clock))) / 60) if len(clock) > 1 else HOUR
    if not 0 < step <= HOUR or not (clock % step).any():
        return reading
    nearest = np.round(clock / step).astype(np.int64) * step
    if np.mean(np.abs(clock - nearest) <= 0.02 * step) > 0.95:
        clock = np.where(np.abs(clock - nearest) <= 0.02 * step, nearest, clock)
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
    return traps.starts_a_step_late(clock, step) or (step < HOUR and clock.min() % DAY == step)


def _is_regular(seconds: np.ndarray) -> bool:
    """Whether the stamps lie on steps, with or without gaps. A sensor's changes of state do not."""
    step = traps.usual_step(seconds)
    gaps = np.diff(np.unique(seconds)) / step
    whole = (gaps > 0.5) & (np.abs(gaps - np.round(gaps)) <= _SLACK * (step >= DAY))
    return not len(gaps) or (whole.mean() > 0.9 and (step % 300 == 0 or np.mean(gaps == 1) >= 0.5))


def _best_way(
    export: Export,
    axis: Axis,
    reading: stamps.Reading,
    numbers: np.ndarray,
    at_ends: bool | None,
    case_zone: datetime.tzinfo | None,
    request: Request,
) -> _Way:
    """In the zone that was named, unless the stamps' own clock changes tell of another."""
    stated = ~np.isnan(reading.offset)
    asked = request.zone
    if stated.all():
        if asked and case_zone:
            request.understood.append("--time-zone has no effect, as both the stamps and the case have a zone.")
        return _placed(reading, zones.of_offsets(reading), 0, numbers)
    named = axis.zones or [zone for zone in [asked or case_zone] if zone]
    if asked and axis.zones and case_zone:  # The flag has no other clock to be about.
        named = [asked]
    expected: list[datetime.tzinfo | None] = [*named] or [None]
    if named and not axis.zones:
        expected.append(zones.fixed(min(_offsets(named[0]))))
    regular = _is_regular(reading.clock.astype(np.int64))
    guesses = zones.RULES + zones.OFFSETS if regular and (axis.zones or not asked) else ()
    # Meters that stamp the ends often do so by the clock that held during the step: 02:00 is followed by 03:15.
    step = traps.usual_step(reading.clock.astype(np.int64))
    early = [0.0] if at_ends is False or step > HOUR or not regular else [0.0, step]

    def ways() -> Iterator[_Way]:
        yield from (_placed(reading, zone, shift, numbers) for zone in expected for shift in early)
        pairs = [(name, shift) for name in guesses for shift in early]
        for name, shift in pairs if at_ends else sorted(pairs, key=lambda pair: pair[1]):
            yield _placed(reading, zones.named(name), shift, numbers)

    best = _first_best(ways())
    if best.zone not in expected and named and not _offsets(named[0]) <= _offsets(best.zone):
        message = f"the clocks change as in {best.zone}, and not as in {named[0]}. Give the file's --time-zone."
        raise export.refusal(message, column=axis.stamps.label)
    if best.zone is None and stated.any():
        message = "some stamps have an offset from UTC, and some have none. Give the file's --time-zone."
        raise export.refusal(message, int(np.argmax(stated != stated[0])), axis.stamps.label)
    if best.zone not in expected:
        request.understood.append(f"The clocks change as in {best.zone}. If the zone is another, give --time-zone.")
    elif named and best.zone != named[0]:
        request.understood.append("The stamps ignore daylight saving, and were read as winter time.")
    elif case_zone and not axis.zones and not asked:
        request.understood.append(f"The file names no zone, and was read in the case's, {case_zone}.")
    return best


def _first_best(ways: Iterator[_Way]) -> _Way:
    best = next(ways)
    while best.flaws and (way := next(ways, None)):
        best = way if way.flaws < best.flaws else best
    return best


def _offsets(zone: datetime.tzinfo | None) -> set[float]:
    """In winter and in summer."""
    days = pd.DatetimeIndex(["2025-01-15", "2025-07-15"])
    return set((days - days.tz_localize(zone).tz_convert(None)).total_seconds())


def _placed(reading: stamps.Reading, zone: datetime.tzinfo | None, early: float, numbers: np.ndarray) -> _Way:
    """An hour that the clocks skip may have rows, if they are blank or hold 0."""
    reading = reading.earlier(early)
    times = zones.instants(reading, zone, zones.repeated(reading.clock))
    seconds = np.where(times.isna(), np.nan, times.as_unit("s").asi8)
    filled = np.sort(seconds[~np.isnan(seconds) & ~np.isnan(numbers)])
    gaps = np.diff(filled) / traps.usual_step(filled)
    uneven = np.abs(gaps - 1) > _SLACK if _is_regular(filled) else gaps == 0
    return _Way(seconds, zone, early, int(uneven.sum() + (np.isnan(seconds) & (np.abs(numbers) > 0)).sum()))


def _ordered(export: Export, axis: Axis, way: _Way, numbers: np.ndarray, request: Request) -> np.ndarray:
    """The rows in the order of time, without those that only repeat another."""
    skipped, label = np.isnan(way.seconds), axis.stamps.label
    for index in np.flatnonzero(skipped & ((np.abs(numbers) > 0) | skipped.all())).tolist():
        advice = "Give the file's --time-zone, such as Etc/GMT-1 for UTC+1."
        raise export.refusal(f"{way.zone} skips {quoted(axis.stamps.text[index])}. {advice}", index, label)
    rows = np.lexsort((np.isnan(numbers), way.seconds))[: (~skipped).sum()]
    again = np.r_[False, np.diff(way.seconds[rows]) == 0]
    differs = again & ~np.isnan(numbers[rows]) & (numbers[rows] != np.roll(numbers[rows], 1))
    if not _is_regular(way.seconds[rows]):  # A sensor may change twice in a second.
        return rows[~np.roll(again, -1)]
    for at in np.flatnonzero(differs).tolist():
        message = (
            f"{quoted(axis.stamps.text[rows[at]])} is in row {export.sheet.rows[rows[at - 1]]} too, with another value."
        )
        advice = "Remove one, or choose a series with --where, or give the --time-zone whose clocks go back there."
        raise export.refusal(f"{message} {advice}", int(rows[at]), label)
    if repeats := (again & ~np.isnan(numbers[rows])).sum():
        request.understood.append(f"{repeats:,} of the rows only repeat another, and count once.")
    return rows[~again]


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
    elif _is_regular(seconds):
        steps = np.full(len(seconds), traps.usual_step(seconds))
    else:
        return np.r_[gaps, np.median(gaps)], None
    gaps = np.r_[gaps, np.inf]
    return np.where(gaps <= steps * (1 + _SLACK), gaps, steps), float(steps.min())
