"""The table of profiles: evenly spaced stamps, and a full column of numbers for each name."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import cells, stamps, tables, time_series, units, zones
from iesenv.case.errors import CaseError, Problem, nearest, quoted
from iesenv.case.fields import number
from iesenv.case.settings import Entries
from iesenv.case.sheet import Columns, Sheet
from iesenv.case.tables import Faults

_CLOCKS = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date/time", "zeitstempel", "zeit", "uhrzeit")
_DATES = ("date", "datum")
TIME_NAMES = _CLOCKS + _DATES
_VALUE = number("value", "")
_AS_SAVED = "To read an export as it was saved, use iesenv add-profile."
_CONVERTS = "iesenv add-profile converts it."
_FILL = "iesenv add-profile --fill can fill them."
_AT_ENDS = "a profile's stamps mark the starts. Shift them, or use iesenv add-profile --stamps end."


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
    """The profiles in the order of time. A bad value is reported and left NaN.

    Raises `CaseError` with the one cause if the sheet is not laid out as a table of profiles.
    """
    if not len(sheet.rows):
        return Profiles()
    column, used = _time_column(sheet)
    ways = stamps.readings(column)
    read = {
        place: tables.convert(_VALUE, raw, sheet.decimal, ())
        for place, (label, raw) in enumerate(zip(sheet.header, sheet.columns, strict=True))
        if not (place in used or label.startswith("#") or (cells.is_remark(label) and not _numeric(raw, sheet)))
    }
    if cause := next(_layout_problems(sheet, ways[0], read), None):
        raise CaseError([cause])
    times = _times(sheet, column, ways, zone, problems)
    order = np.arange(len(sheet.rows)) if times is None else times.argsort()
    values: Columns = {}
    for place, (numbers, faults) in read.items():
        label = sheet.header[place]
        for index in np.flatnonzero(np.isnan(numbers)).tolist():
            faults.setdefault(index, f"is blank, and a profile may have no gaps. {_FILL}")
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
        if times is not None and not faults:
            found = _warnings(sheet, place, values[name], Profiles(times[order[:2]]).step_hours)
            sheet.notes += [sheet.problem(None, name, message) for message in found]
    return Profiles(None if times is None else times[order].rename("time"), values, order)


def _layout_problems(
    sheet: Sheet, way: stamps.Reading, read: dict[int, tuple[np.ndarray, Faults]]
) -> Iterator[Problem]:
    """Faults of the table's layout, each of which would otherwise be reported for every cell of a row or a column."""
    count = len(sheet.rows)
    if count > 1 and len(way.faults) == count:
        yield sheet.problem(0, "time", f"{way.faults[0]} Nor can any other stamp be read. {_AS_SAVED}")
    for index in sorted(way.faults):
        if any(units.is_unit(sheet.columns[place][index]) for place in read):
            yield sheet.problem(index, "", f"is a row of units. Remove it. {_AS_SAVED}")
        if read and all(np.isnan(numbers[index]) for numbers, _ in read.values()):
            yield sheet.problem(index, "", f"has neither a time nor numbers. Remove such rows. {_AS_SAVED}")
    for place, (numbers, faults) in read.items():
        if count > 1 and np.isnan(numbers).all() and _is_text(sheet.columns[place]):
            example = f", only text such as {quoted(sheet.columns[place][min(faults)])}" if faults else ""
            message = f"holds no numbers{example}. To keep a column of your own, start its name with #. {_AS_SAVED}"
            yield sheet.problem(None, sheet.header[place], message)


def _is_text(column: Sequence[Any]) -> bool:
    """Whether no cell is even meant as a number."""
    numbers, faults = cells.to_numbers(column, "")
    return np.isnan(numbers).all() and not any(cells.is_either(str(column[index]).strip()) for index in faults)


def _warnings(sheet: Sheet, place: int, values: np.ndarray, step_hours: float) -> Iterator[str]:
    """Why a column may not hold what a profile does."""
    unit = units.unit_in(sheet.header[place]) or units.Unit("", "power")
    hours = len(values) * step_hours
    if unit.kind in ("power", "energy") and time_series.is_register(values, hours, unit.kind == "energy"):
        yield "counts up, like a meter's register. iesenv add-profile --unit register turns its readings into kW."
    elif unit.kind == "energy" and unit.factor != step_hours:
        factor = f"{unit.factor / step_hours:g}"
        yield f"seems to hold {unit.text} for each step, and the kW are {factor} times that. {_CONVERTS}"
    elif unit.kind != "energy" and unit.factor != 1:
        wanted = "kW" if unit.kind == "power" else "prices per kWh"
        yield f"seems to be in {unit.text}, and is used as it is, but a case has {wanted}. {_CONVERTS}"
    if not sheet.decimal_proven and (example := time_series.may_be_thousands(sheet.columns[place], sheet.decimal)):
        yield time_series.thousands_warning(example) + " If it separates thousands, remove it."
    if (marks := values[np.isin(values, time_series.NO_VALUE)]).size and values[values < 0].size == marks.size:
        yield f"holds {marks[0]:g}, which often stands for a missing value. {_FILL}"


def _numeric(column: Sequence[Any], sheet: Sheet) -> bool:
    return not np.isnan(cells.to_numbers(column, sheet.decimal)[0]).any()


def zone_of(entries: Entries, problems: list[Problem]) -> datetime.tzinfo | None:
    name = str(dict(entries.values).get("time_zone") or "").strip()
    zone = zones.named(name) if name else None
    if name and zone is None:
        problems.append(entries.problem("time_zone", zones.unknown(name)))
    return zone


def _time_column(sheet: Sheet) -> tuple[Sequence[Any], set[int]]:
    """The stamps, and the columns they came from: meters often give the date and the time of day apart."""
    keys = [cells.key(label) for label in sheet.header]
    clock, date = (next((keys.index(name) for name in names if name in keys), None) for names in (_CLOCKS, _DATES))
    if clock is not None and date is not None and len(str(sheet.columns[clock][0]).strip()) <= len("12:00:00 AM"):
        pairs = zip(sheet.columns[date], sheet.columns[clock], strict=True)
        return [f"{str(day).removesuffix(' 00:00:00')} {hour}" for day, hour in pairs], {clock, date}
    if (place := date if clock is None else clock) is not None:
        return sheet.columns[place], {place}
    meant = nearest("time", sheet.header) or next(iter(sheet.header), "")
    raise CaseError([sheet.problem(None, meant, f"there is no column 'time'. Did you mean 'time' here? {_AS_SAVED}")])


def _times(
    sheet: Sheet,
    column: Sequence[Any],
    ways: list[stamps.Reading],
    zone: datetime.tzinfo | None,
    problems: list[Problem],
) -> pd.DatetimeIndex | None:
    tries = [_place(way, zone) for way in ways]
    times, faults = min(tries, key=lambda result: len(result[1]))
    # Even steps settle day against month only within days: the firsts of the months look like 12 days.
    if len(ways) == 2 and not ways[0].faults:
        dates_only = len(set(ways[0].clock.astype("datetime64[D]").tolist())) == len(column)
        if dates_only or len(tries[0][1]) == len(tries[1][1]):
            faults = dict([stamps.ambiguity(column, *ways)])
    seconds = ways[0].clock.astype(np.int64)
    step = time_series.usual_step(seconds)
    if faults and len(column) > len(ways) == 1 and not ways[0].faults and not _place(ways[0].earlier(step), zone)[1]:
        faults = {min(faults): f"the clock changes here as in stamps that mark each step's end, but {_AT_ENDS}"}
    problems += [sheet.problem(index, "time", message) for index, message in sorted(faults.items())]
    if faults:
        return None
    if time_series.starts_a_step_late(seconds, step):
        message = f"begins one step after midnight, so it may mark each step's end, but {_AT_ENDS}"
        sheet.notes.append(sheet.problem(None, "time", message))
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
    again = zones.repeated(reading.clock)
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
        f"A profile needs even steps, without gaps. {_FILL}"
        for at, before, after in zip(wrong, ordered[wrong], ordered[wrong + 1], strict=True)
    }
