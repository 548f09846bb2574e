"""An export's columns of time: stamps, dates with times of day, ranges, pairs of from and to, and their zone."""

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iesenv.case import cells, stamps, zones
from iesenv.case.adding.layout import CLOCK, COUNT_OF_DAYS, RANGE, TIME_WORD, UNIX, Export, is_date

_END = re.compile(r"\b(end|ending|ende|endzeit\w*|enddatum|bis|to|until|stop|fin|tot|eind\w*|slut\w*|til+|he)\b")
_START = re.compile(r"\b(start\w*|begin\w*|anfang|von|from|ab|d[eé]but|van|fra|från)\b")
_HOUR = re.compile(r"(hours?|hr|he|stunde|hora|heure|ora|uur)( (ending|beginning|of day))?")
_HOUR_RANGE = re.compile(r"(\d\d?)\s*[-–]\s*(\d\d?)")
_PVGIS = re.compile(r"\d{8}:\d{4}")
_DWD_SOLAR = re.compile(r"\d{10}:\d\d")  # The end of an hour of solar time.
_ZONE = re.compile(
    r"(?P<place>(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|Etc)/[\w/+-]+)"
    r"|(?<![A-Za-z])(?i:UTC|GMT) ?(?P<sign>[+-]) ?(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
    r"|(?<![A-Z])(?P<name>UTC|GMT|[CEW]ES?T|MES?Z|BST|[EMP][SD]T)(?P<both>[/_ ]+(?:[CEW]EST|MESZ|BST))?(?![A-Za-z])"
    r"|(?<![A-Za-z])(?P<lower>utc|cet)(?![a-z])"
)
_PLACES = {"cet": "Europe/Berlin", "cest": "Europe/Berlin", "mez": "Europe/Berlin", "mesz": "Europe/Berlin"}
_PLACES |= {"eet": "Europe/Athens", "eest": "Europe/Athens", "wet": "Europe/Lisbon", "bst": "Europe/London"}


@dataclass(frozen=True)
class Moments:
    """A stamp for each row. `is_end` is None where the header does not tell."""

    label: str
    text: list[str]
    is_end: bool | None = None


@dataclass(frozen=True)
class Axis:
    """`zones` are those that the file's words may mean, the likeliest first. `places` are the columns of time."""

    stamps: Moments
    ends: Moments | None
    zones: list[datetime.tzinfo]
    places: set[int]

    @property
    def is_sampled(self) -> bool:
        """Whether each stamp lies somewhere within its hour, as a satellite's image does."""
        return bool(_PVGIS.fullmatch(self.stamps.text[0]))


def find_axis(export: Export) -> Axis:
    found = list(_time_columns(export))
    places = {place for used, _ in found for place in used}
    dated = [moments for _, moments in found if is_date(_middle(moments.text))]
    clocks = [moments for _, moments in found if not is_date(_middle(moments.text))]
    if not dated:
        raise export.refusal("has no column of dates. Write them like 2025-03-04 18:00.")
    dated = [moments for moments in dated if len(set(moments.text)) > 1] or dated
    days = [moments for moments in dated if not any(map(_has_clock, _sample(moments.text)))]
    if clocks and days:
        dated = [_joined(days[min(at, len(days) - 1)], clock) for at, clock in enumerate(clocks)]
    elif len(days) < len(dated):
        dated = [moments for moments in dated if moments not in days]
    dated = [replace(it, is_end=True) if _DWD_SOLAR.fullmatch(it.text[0]) else it for it in dated]
    first = max(dated, key=lambda moments: (not moments.is_end, bool(zones_in(moments.label))))
    later = [moments for moments in dated[dated.index(first) :] if moments.is_end and not first.is_end]
    return Axis(first, next(iter(later), None), _zones(export, first, dated), places)


def _sample(column: Sequence[Any]) -> list[str]:
    return [str(cell) for cell in [*column[:10], *column[:: max(1, len(column) // 30)]]]


def _middle(column: Sequence[str]) -> str:
    return next(filter(None, column[len(column) // 2 :]), column[0])


def _mostly(test: Callable[[str], Any], column: Sequence[Any]) -> bool:
    sample = _sample(column)
    return sum(bool(test(cell)) for cell in sample) > len(sample) / 2


def _has_clock(stamp: str) -> bool:
    return ":" in stamp.removesuffix(" 00:00:00") or (len(stamp) > 8 and stamp[:9].replace("T", "0").isdecimal())


def _words(label: str) -> str:
    return cells.key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)).replace("_", " ")


def _is_end(label: str) -> bool | None:
    words = _words(label)
    return False if _START.search(words) else True if _END.search(words) else None


def _time_columns(export: Export) -> Iterator[tuple[set[int], Moments]]:
    """Each column of dates or of times of day, with the places that it came from. A range gives two."""
    header, columns = export.sheet.header, export.sheet.columns
    words = [_words(label) for label in header]
    spelt = any(_mostly(lambda cell: is_date(cell) and not cell.replace(".", "", 1).isdecimal(), it) for it in columns)
    for place, (label, column) in enumerate(zip(header, columns, strict=True)):
        if _mostly(lambda cell: is_date(cell) or CLOCK.fullmatch(RANGE.split(cell)[0]), column):
            text = [str(cell) for cell in column]
            in_digits = _middle(text).replace(".", "", 1).isdecimal()
            named = TIME_WORD.search(label) or _is_end(label) is not None
            if in_digits and not named and (spelt or place > 1 or len(set(text)) == 1 < len(text)):
                continue  # A meter's number, or its reading.
            if _mostly(RANGE.search, text):
                yield from (({place}, part) for part in _parted(label, [RANGE.split(cell) for cell in text]))
            else:
                yield {place}, Moments(label, [_of_unix(cell) for cell in text] if in_digits else text, _is_end(label))
        elif _mostly(_HOUR_RANGE.fullmatch, column):
            hours = [[f"{hour}:00" for hour in re.findall(r"\d+", str(cell))] or [""] for cell in column]
            yield from (({place}, part) for part in _parted(label, hours))
        elif _HOUR.fullmatch(words[place]) and _mostly(str.isdecimal, column):
            minute = next((at for at, word in enumerate(words) if word in ("minute", "min")), place)
            minutes = [0] * len(column) if minute == place else columns[minute]
            text = [f"{hour}:{part:0>2}" for hour, part in zip(column, minutes, strict=True)]
            yield {place, minute}, Moments(label, text, _is_end(label))
        elif words[place] in ("year", "jahr", "yyyy", "vuosi") and place + 2 < len(columns):
            text = ["-".join(map(str, parts)) for parts in zip(*columns[place : place + 3], strict=True)]
            if not spelt:
                yield {place, place + 1, place + 2}, Moments(label, text)
        elif place == 0 and not spelt and _mostly(COUNT_OF_DAYS.fullmatch, column):
            raise export.refusal(stamps.why_no_date(column[0]), 0, label)


def _parted(label: str, ranges: list[list[str]]) -> tuple[Moments, Moments]:
    starts, ends = [parts[0] for parts in ranges], [parts[-1] for parts in ranges]
    if is_date(_middle(starts)) and not is_date(_middle(ends)):  # The date is given once.
        ends = [f"{re.sub(r'[ T]+[0-9]+:.*', '', start)} {end}" for start, end in zip(starts, ends, strict=True)]
    return Moments(label, starts, False), Moments(label, ends, True)


def _of_unix(cell: str) -> str:
    unix = UNIX.fullmatch(cell)
    return f"{np.datetime64(int(unix[1]), 's')}Z" if unix else cell


def _joined(days: Moments, clocks: Moments) -> Moments:
    text = [f"{day.removesuffix(' 00:00:00')} {clock}" for day, clock in zip(days.text, clocks.text, strict=True)]
    is_end = days.is_end if clocks.is_end is None else clocks.is_end
    return replace(clocks, label=f"{days.label} and {clocks.label}", text=text, is_end=is_end)


def zones_in(text: str) -> list[datetime.tzinfo]:
    """What a zone's name in a text may mean. CET is said both of winter time, and of clocks that change."""
    if not (found := _ZONE.search(text)):
        return []
    if found["place"]:
        return list(filter(None, [zones.named(found["place"])]))
    if found["sign"]:
        seconds = int(found["hours"]) * 3600 + int(found["minutes"] or 0) * 60
        return [zones.fixed(int(f"{found['sign']}1") * seconds)] if seconds <= stamps.MOST_OFFSET else []
    name = (found["name"] or found["lower"]).casefold()
    place = "Europe/London" if name == "gmt" and found["both"] else _PLACES.get(name)
    changing = list(filter(None, [zones.named(place) if place else None]))
    return changing if changing and found["both"] else [*changing, zones.fixed(stamps.ZONES[name] * 3600)]


def _zones(export: Export, first: Moments, dated: list[Moments]) -> list[datetime.tzinfo]:
    """By the header, or else by the lines around the table, or else by what its makers are known to use."""
    if named := zones_in(first.label):
        return named
    for line in export.prose:
        if offset := re.fullmatch(r"utc_offset_seconds: (-?\d{1,5})", line):
            return [zones.fixed(int(offset[1]) % 86400 - 86400 * (int(offset[1]) % 86400 > 50400))]
    for line in export.prose:
        said = re.search(r"(?i:(?<!local_)time|zeit)\D{0,30}?(?=[A-Z]{3}|[A-Z][a-z]+/)", line)
        if said and (named := zones_in(line[said.end() :][:40])):
            return named
    beside_local = "local" not in first.label.casefold() and any("local" in it.label.casefold() for it in dated)
    if beside_local or _PVGIS.fullmatch(first.text[0]) or first.label == "MESS_DATUM":  # The last is the DWD's.
        return [datetime.UTC]
    return []
