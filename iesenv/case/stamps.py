"""Dates and times in the spellings that people use."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import cells
from iesenv.case.errors import quoted

_EPOCH = datetime.datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:size]: at + 1 for at, name in enumerate(_MONTHS.split()) for size in (3, 4, 9)}
_MONTH |= {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_MONTH |= {"januar": 1, "februar": 2, "märz": 3, "juni": 6, "juli": 7, "oktober": 10, "dezember": 12}
# Hours ahead of UTC. CST, IST and others name several zones, and are left out.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
MOST_OFFSET = 15 * 3600  # seconds. No zone is further from UTC.
FIRST_YEAR, LAST_YEAR = 1700, 2250  # within what pandas can hold in nanoseconds
_ISO = re.compile(r"(?:(?:19|20|21)\d\d-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?\n)+")
_TWO_WAYS = re.compile(r"\D*\d\d?[-/\s]")
_STAMP = re.compile(
    r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,? )?"
    r"(?:(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?"
    r"(?P<b>\d{1,2}|[a-zä]{3,9})(?:st|nd|rd|th)?[-/., ] ?(?P<c>\d{1,4})"
    r"|(?P<packed>\d{8}))"
    r"(?:(?:t|,? +|_|(?<=^\d{8})(?::|(?=\d\d)))"
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap]\.?m\.?)|uhr)?"
    rf" ?\(?(?P<zone>{'|'.join(ZONES)})?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?)?",
    re.ASCII,
)


@dataclass
class Reading:
    """One way to read a column: clock times (NaT where bad) and seconds ahead of UTC (NaN where unsaid)."""

    clock: np.ndarray
    offset: np.ndarray
    faults: dict[int, str]

    def earlier(self, seconds: float) -> "Reading":
        return Reading(self.clock - np.timedelta64(int(seconds), "s"), self.offset, self.faults)


def readings(column: Sequence[Any]) -> list[Reading]:
    """The best reading, or two if the dates are as good with the month first as with the day first."""
    if isinstance(column, pd.DatetimeIndex):
        return [_of_index(column)]
    if set(map(type, column)) == {str} and _ISO.fullmatch("\n".join(column) + "\n"):
        try:
            return [Reading(np.array(column, dtype="datetime64[s]"), np.full(len(column), np.nan), {})]
        except ValueError:
            pass  # Such as 24:00 or 30 February, which the slow way reads or names.
    if not any(isinstance(cell, str) and _TWO_WAYS.match(cell) for cell in column):
        return [_read(column, day_first=True)]
    both = [_read(column, day_first) for day_first in (True, False)]
    if np.array_equal(both[0].clock, both[1].clock, equal_nan=True):
        return both[:1]
    fewest = min(len(reading.faults) for reading in both)
    return [reading for reading in both if len(reading.faults) == fewest]


def is_stamp(cell: str) -> bool:
    """Whether a cell is spelt as a date, valid or not."""
    parts = _STAMP.fullmatch(_tidy(cell)) if len(cell) > 5 else None
    return parts is not None and all(word in _MONTH for word in parts.group("a", "b") if word and word.isalpha())


def _tidy(cell: str) -> str:
    return " ".join(cell.casefold().replace("−", "-").split())


def ambiguity(
    column: Sequence[Any], first: Reading, second: Reading, *, advice: str = "Write dates as year-month-day."
) -> tuple[int, str]:
    """The first row on which two readings differ, and what to say of it."""
    index = int(np.argmax((first.clock != second.clock) & ~(np.isnat(first.clock) & np.isnat(second.clock))))
    one, other = (str(reading.clock[index])[:10] for reading in (first, second))
    return index, (
        f"{quoted(column[index])} is ambiguous: with the day first it is {one}, with the month first {other}. {advice}"
    )


def as_text(column: Sequence[Any]) -> tuple[np.ndarray, dict[int, str]]:
    """Each stamp in the one spelling that a case keeps, and what is wrong with which. A blank stays blank."""
    way, *others = readings(column)
    faults = {index: fault for index, fault in way.faults.items() if not cells.is_blank(column[index])}
    if others and not faults:
        faults = dict([ambiguity(column, way, *others)])
    text = np.full(len(column), "", object)
    for index in np.flatnonzero(~np.isnat(way.clock)):
        ahead = way.offset[index]
        zone = None if np.isnan(ahead) else datetime.timezone(datetime.timedelta(seconds=float(ahead)))
        text[index] = str(way.clock[index].item().replace(tzinfo=zone))
    return text, faults


def _of_index(index: pd.DatetimeIndex) -> Reading:
    clock = index.tz_localize(None)
    offset = np.full(len(index), np.nan) if index.tz is None else (clock - index.tz_convert(None)).total_seconds()
    faults = dict.fromkeys(np.flatnonzero(index.isna()).tolist(), "is blank.")
    return Reading(clock.round("s").to_numpy().astype("datetime64[s]"), np.array(offset), faults)


def _read(column: Sequence[Any], day_first: bool) -> Reading:
    seconds, offset, faults = np.full(len(column), np.nan), np.full(len(column), np.nan), {}
    seen: dict[str, tuple[float, float]] = {}
    for index, cell in enumerate(column):
        try:
            if not isinstance(cell, str):
                seconds[index], offset[index] = _of_object(cell)
                continue
            if cell not in seen:
                seen[cell] = _of_text(cell, day_first)
            seconds[index], offset[index] = seen[cell]
        except (ValueError, KeyError, OverflowError):
            faults[index] = why_no_date(cell)
    # A spreadsheet's times are fractions of a day, which drift by microseconds as they are summed.
    return Reading(np.round(seconds).astype("datetime64[s]"), offset, faults)


def why_no_date(cell: Any) -> str:
    if cells.is_blank(cell):
        return "is blank."
    if re.fullmatch(r"[34567]\d{4}([.,]\d*)?", str(cell)):
        return f"{quoted(cell)} looks like a spreadsheet's count of days. Format the column as dates."
    return f"{quoted(cell)} is not a date. Write it like 2025-03-04 18:00."


def _seconds(moment: datetime.datetime) -> float:
    if not FIRST_YEAR <= moment.year <= LAST_YEAR:
        raise ValueError(moment)
    return (moment - _EPOCH).total_seconds()


def _of_object(cell: Any) -> tuple[float, float]:
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, datetime.datetime):
        ahead = cell.utcoffset()
        return _seconds(cell.replace(tzinfo=None)), np.nan if ahead is None else ahead.total_seconds()
    if isinstance(cell, datetime.date):
        return _seconds(datetime.datetime(cell.year, cell.month, cell.day)), np.nan
    raise ValueError(cell)


def _of_text(cell: str, day_first: bool) -> tuple[float, float]:
    parts = _STAMP.fullmatch(_tidy(cell))
    if not parts:
        raise ValueError(cell)
    hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
    second = float((parts["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or hour + minute / 60 > 24 or (parts["half"] and not 1 <= hour <= 12):
        raise ValueError(cell)
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"].startswith("p") else 0)
    ahead = ZONES[parts["zone"]] * 3600.0 if parts["zone"] else np.nan
    if parts["sign"]:
        ahead = float(f"{parts['sign']}1") * (int(parts["hours"]) * 3600 + int(parts["minutes"] or 0) * 60)
    if abs(ahead) > MOST_OFFSET:
        raise ValueError(cell)
    return _seconds(_date(parts, day_first)) + hour * 3600 + minute * 60 + second, ahead


def _date(parts: re.Match[str], day_first: bool) -> datetime.datetime:
    packed = parts["packed"]
    a, b, c = (packed[:4], packed[4:6], packed[6:]) if packed else parts.group("a", "b", "c")
    if a.isdigit() and len(a) == 4:
        year, month, day = a, b, c
    elif a.isalpha() or not (b.isalpha() or day_first or parts["mark"] == "."):
        month, day, year = a, b, c
    else:
        day, month, year = a, b, c
    if len(year) not in (2, 4):
        raise ValueError(year)
    century = 0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000
    return datetime.datetime(century + int(year), _MONTH[month] if month.isalpha() else int(month), int(day))
