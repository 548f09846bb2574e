"""The instants that an export's stamps mean. Their time zone is the one named, or the one that their gaps show."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from iesenv.case import stamps, time_series, zones
from iesenv.case.adding.axis import Axis
from iesenv.case.adding.layout import Export
from iesenv.case.adding.request import Request
from iesenv.case.errors import quoted
from iesenv.case.time_series import DAY, HOUR

SLACK = 0.11  # A step may be this share longer than the others and have no gap: a day of 25 hours, or a month.


@dataclass(frozen=True)
class Placing:
    """The stamps as instants, for one choice of zone.

    `early` is the seconds taken off the clock before the zone is applied. `flaws` counts the steps that stay uneven.
    """

    seconds: np.ndarray  # NaN for a time that the zone skips
    zone: datetime.tzinfo | None
    early: float
    flaws: int


def is_regular(seconds: np.ndarray) -> bool:
    """Whether the stamps lie on steps, with or without gaps. A sensor's changes of state do not."""
    step = time_series.usual_step(seconds)
    gaps = np.diff(np.unique(seconds)) / step
    whole = (gaps > 0.5) & (np.abs(gaps - np.round(gaps)) <= SLACK * (step >= DAY))
    return not len(gaps) or (whole.mean() > 0.9 and (step % 300 == 0 or np.mean(gaps == 1) >= 0.5))


def best_placing(
    export: Export,
    axis: Axis,
    reading: stamps.Reading,
    numbers: np.ndarray,
    at_ends: bool | None,
    case_zone: datetime.tzinfo | None,
    request: Request,
) -> Placing:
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
    regular = is_regular(reading.clock.astype(np.int64))
    guesses = zones.RULES + zones.OFFSETS if regular and (axis.zones or not asked) else ()
    # Meters that stamp the ends often do so by the clock that held during the step: 02:00 is followed by 03:15.
    step = time_series.usual_step(reading.clock.astype(np.int64))
    early = [0.0] if at_ends is False or step > HOUR or not regular else [0.0, step]

    def ways() -> Iterator[Placing]:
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


def _first_best(ways: Iterator[Placing]) -> Placing:
    best = next(ways)
    while best.flaws and (way := next(ways, None)):
        best = way if way.flaws < best.flaws else best
    return best


def _offsets(zone: datetime.tzinfo | None) -> set[float]:
    """In winter and in summer."""
    days = pd.DatetimeIndex(["2025-01-15", "2025-07-15"])
    return set((days - days.tz_localize(zone).tz_convert(None)).total_seconds())


def _placed(reading: stamps.Reading, zone: datetime.tzinfo | None, early: float, numbers: np.ndarray) -> Placing:
    """An hour that the clocks skip may have rows, if they are blank or hold 0."""
    reading = reading.earlier(early)
    times = zones.instants(reading, zone, zones.repeated(reading.clock))
    seconds = np.where(times.isna(), np.nan, times.as_unit("s").asi8)
    filled = np.sort(seconds[~np.isnan(seconds) & ~np.isnan(numbers)])
    gaps = np.diff(filled) / time_series.usual_step(filled)
    uneven = np.abs(gaps - 1) > SLACK if is_regular(filled) else gaps == 0
    return Placing(seconds, zone, early, int(uneven.sum() + (np.isnan(seconds) & (np.abs(numbers) > 0)).sum()))


def ordered_rows(export: Export, axis: Axis, way: Placing, numbers: np.ndarray, request: Request) -> np.ndarray:
    """The rows in the order of time, without those that only repeat another."""
    skipped, label = np.isnan(way.seconds), axis.stamps.label
    for index in np.flatnonzero(skipped & ((np.abs(numbers) > 0) | skipped.all())).tolist():
        advice = "Give the file's --time-zone, such as Etc/GMT-1 for UTC+1."
        raise export.refusal(f"{way.zone} skips {quoted(axis.stamps.text[index])}. {advice}", index, label)
    rows = np.lexsort((np.isnan(numbers), way.seconds))[: (~skipped).sum()]
    again = np.r_[False, np.diff(way.seconds[rows]) == 0]
    differs = again & ~np.isnan(numbers[rows]) & (numbers[rows] != np.roll(numbers[rows], 1))
    if not is_regular(way.seconds[rows]):  # A sensor may change twice in a second.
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
