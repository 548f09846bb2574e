"""The table of profiles: evenly spaced stamps, and a full column of numbers for each name."""

import datetime
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import cells, stamps, tables, zones
from iesenv.case.errors import Problem, hint, nearest, quoted
from iesenv.case.fields import number
from iesenv.case.settings import Entries
from iesenv.case.sheet import Columns, Sheet
from iesenv.case.tables import Faults

_CLOCKS = (
    "time",
    "timestamp",
    "time_stamp",
    "datetime",
    "date_time",
    "date/time",
    "zeitstempel",
    "zeit",
    "uhrzeit",
)
_DATES = ("date", "datum")
TIME_NAMES = _CLOCKS + _DATES
_VALUE = number("value", "")


@dataclass(frozen=True)
class Profiles:
    """Without `times` the case has one step. `rows` are the steps' rows in the file."""

    times: pd.DatetimeIndex | None = None
    values: Columns = field(default_factory=dict)
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))

    @cached_property
    def step_hours(self) -> float:
        times = self.times
        return 1.0 if times is None or len(times) == 1 else (times[1] - times[0]).total_seconds() / 3600


def read_profiles(sheet: Sheet, zone: datetime.tzinfo | None, problems: list[Problem]) -> Profiles:
    """The profiles in the order of time. A bad value is reported and left NaN."""
    if not len(sheet.rows):
        return Profiles()
    column, used = _time_column(sheet, problems)
    times = None if column is None else _times(sheet, column, zone, problems)
    order = np.arange(len(sheet.rows)) if times is None else times.argsort()
    values: Columns = {}
    for place, (label, raw) in enumerate(zip(sheet.header, sheet.columns, strict=True)):
        if place in used or label.startswith("#") or (cells.is_remark(label) and not _numeric(raw, sheet)):
            continue
        numbers, faults = tables.convert(_VALUE, raw, sheet.decimal, ())
        for index in np.flatnonzero(np.isnan(numbers)).tolist():
            faults.setdefault(index, "is blank, and a profile may have no gaps.")
        problems += [sheet.problem(index, label, message) for index, message in sorted(faults.items())]
        try:
            name = cells.to_text(label)
        except cells.BadCell as fault:
            problems.append(sheet.problem(None, "", f"a column's name {fault}"))
            continue
        if name in values or cells.key(name) in ("time", ""):
            problems.append(sheet.problem(None, name, "each column needs a name of its own."))
        values[name] = numbers[order]
        values[name].flags.writeable = False
    return Profiles(None if times is None else times[order].rename("time"), values, order)


def _numeric(column: Sequence[Any], sheet: Sheet) -> bool:
    return not np.isnan(cells.to_numbers(column, sheet.decimal)[0]).any()


def zone_of(entries: Entries, problems: list[Problem]) -> datetime.tzinfo | None:
    name = str(dict(entries.values).get("time_zone") or "").strip()
    zone = zones.named(name) if name else None
    if name and zone is None:
        advice = hint(name, sorted(zoneinfo.available_timezones()))
        problems.append(entries.problem("time_zone", f"{quoted(name)} is not a time zone.{advice}"))
    return zone


def _time_column(sheet: Sheet, problems: list[Problem]) -> tuple[Sequence[Any] | None, set[int]]:
    """The stamps, and the columns they came from: meters often give the date and the time of day apart."""
    keys = [cells.key(label) for label in sheet.header]
    clock, date = (next((keys.index(name) for name in names if name in keys), None) for names in (_CLOCKS, _DATES))
    if clock is not None and date is not None and len(str(sheet.columns[clock][0]).strip()) <= len("12:00:00 AM"):
        pairs = zip(sheet.columns[date], sheet.columns[clock], strict=True)
        return [f"{str(day).removesuffix(' 00:00:00')} {hour}" for day, hour in pairs], {clock, date}
    if (place := date if clock is None else clock) is not None:
        return sheet.columns[place], {place}
    meant = nearest("time", sheet.header) or next(iter(sheet.header), "")
    problems.append(sheet.problem(None, meant, "there is no column 'time'. Did you mean 'time' here?"))
    return None, {sheet.header.index(meant)} if meant else set()


def _times(
    sheet: Sheet, column: Sequence[Any], zone: datetime.tzinfo | None, problems: list[Problem]
) -> pd.DatetimeIndex | None:
    ways = stamps.readings(column)
    tries = [_place(way, zone) for way in ways]
    times, faults = min(tries, key=lambda result: len(result[1]))
    # Even steps settle day against month only within days: the firsts of the months look like 12 days.
    if len(ways) == 2 and not ways[0].faults:
        dates_only = len(set(ways[0].clock.astype("datetime64[D]").tolist())) == len(column)
        if dates_only or len(tries[0][1]) == len(tries[1][1]):
            faults = dict([stamps.ambiguity(column, *ways)])
    problems += [sheet.problem(index, "time", message) for index, message in sorted(faults.items())]
    if faults:
        return None
    if zone is None and times.tz is not None and np.isnan(ways[0].offset).all():
        message = f"follows daylight saving, and was read as {times.tz}. Set time_zone if it is another."
        sheet.notes.append(sheet.problem(None, "time", message))
    return times


def _place(reading: stamps.Reading, zone: datetime.tzinfo | None) -> tuple[pd.DatetimeIndex, Faults]:
    """The stamps on the line of time, and what keeps them from being even steps."""
    stated = ~np.isnan(reading.offset)
    if reading.faults:
        return pd.DatetimeIndex([]), reading.faults
    if stated.any() and not stated.all() and zone is None:
        odd = int(np.argmax(stated != stated[0]))
        return pd.DatetimeIndex([]), {odd: "some stamps have an offset from UTC, and some have none."}
    zone = zone or (zones.of_offsets(reading) if stated.all() else None)
    newest_first = reading.clock[0] > reading.clock[-1]
    again = pd.Index(reading.clock).duplicated(keep="last" if newest_first else "first")
    times = zones.instants(reading, zone, again)
    best = times, _unevenness(times)
    for rule in filter(None, map(zones.named, zones.RULES if best[1] and zone is None else ())):
        times = zones.instants(reading, rule, again)
        if len(faults := _unevenness(times)) < len(best[1]):
            best = times, faults
        if not faults:
            break
    return best


def _unevenness(times: pd.DatetimeIndex) -> Faults:
    if times.hasnans:
        message = f"{times.tz} skips this time. Leave out time_zone if the stamps ignore daylight saving."
        return dict.fromkeys(np.flatnonzero(times.isna()).tolist(), message)
    order = np.argsort(times.asi8, kind="stable")
    ordered = times[order]
    gaps = np.asarray((ordered[1:] - ordered[:-1]).total_seconds())
    lengths, counts = np.unique(gaps[gaps > 0], return_counts=True)
    step = lengths[np.argmax(counts)] if len(lengths) else np.nan
    wrong = np.flatnonzero(gaps != step)
    return {
        int(order[at + 1]): f"{after} appears twice."
        if gaps[at] == 0
        else f"{after} follows {before}, but the other steps are {step / 60:g} minutes long. "
        "A profile needs even steps, without a gap."
        for at, before, after in zip(wrong, ordered[wrong], ordered[wrong + 1], strict=True)
    }
