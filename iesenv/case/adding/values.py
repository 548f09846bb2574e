"""An export's column of values: which it is, its numbers and its unit."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import cells, time_series, units
from iesenv.case.adding.axis import Axis
from iesenv.case.adding.layout import Export
from iesenv.case.adding.request import Request
from iesenv.case.errors import quoted
from iesenv.case.fields import LARGEST
from iesenv.case.usual import USUAL

# Columns of numbers that only describe the values.
_METADATA = re.compile(
    r"(^|_)(id|nr|no|number|nummer|serial|ean|mpan|prm|status|quality|qualität|flag|qn|cost|kosten|duration|index"
    r"|version|sequence|year|month|day|hour|minute|weekday|unnamed:)($|_|\.)|^(#|int|zähler|zählpunkt)$"
)
_UNIT_LABEL = re.compile(r"\b(units?|uom|unit[eé]|\w*einheit|eenheid|enhe[dt]|currency)\b", re.IGNORECASE)
_SERIES_LABEL = re.compile(r"(entity|statistic|sensor)(_id)?|obis.*")
_PRICE = re.compile(r"price|preis|pris|prijs|prix|precio", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.*\d) ?([^\d\s.,].*)")


@dataclass(frozen=True)
class Values:
    """NaN where the file has none."""

    label: str
    numbers: np.ndarray
    unit: units.Unit | None


def read_values(export: Export, axis: Axis, request: Request) -> Values:
    sheet = export.sheet
    others = [place for place in range(len(sheet.header)) if place not in axis.places]
    place = _choose(export, others, request)
    label, (column, suffix) = sheet.header[place], _without_unit(sheet.columns[place])
    numbers = _numbers(export, label, column, [sheet.columns[at] for at in others], request)
    beside = [at for at in others if at != place]
    _refuse_several_series(export, axis, beside, ~np.isnan(numbers))
    unit = suffix or units.unit_in(label) or _unit_beside(export, beside, ~np.isnan(numbers))
    unit = unit or _unit_in_prose(export, label, request)
    bare_price = _PRICE.search(label) and not (unit and unit.kind == "price")
    if bare_price and np.nanmedian(numbers) * request.factor > USUAL["price_per_kwh"].high:
        advice = "A case's are per kWh. If these are per MWh, give --factor 0.001."
        request.warnings.append(f"{quoted(label)} does not say what its prices are for. {advice}")
    return Values(label, numbers, unit)


def _choose(export: Export, others: list[int], request: Request) -> int:
    header = export.sheet.header
    if request.column is not None:
        if (place := export.place(str(request.column))) not in others:
            raise export.refusal("holds times. Name the column of values with --column.", column=header[place])
        return place
    numeric = [place for place in others if _is_numeric(export.sheet.columns[place])]
    likely = [place for place in numeric if not _is_metadata(header[place], export.sheet.columns[place])] or numeric
    likely = [place for place in likely if cells.key(header[place]) == cells.key(request.name)] or likely
    if not likely:
        raise export.refusal(f"has no column of numbers beside its times. It has {export.listed(range(len(header)))}.")
    if len(likely) > 1:
        raise export.refusal(f"has several columns of numbers: {export.listed(likely)}. Choose one with --column.")
    return likely[0]


def _is_numeric(column: Sequence[Any]) -> bool:
    some = [cell for cell in list(dict.fromkeys(column))[:50] if re.search(r"\d", str(cell))]
    faults = cells.to_numbers(_without_unit(some)[0], "")[1].values()
    return sum(isinstance(fault, cells.NotANumber) for fault in faults) < len(some) / 2


def _is_metadata(label: str, column: Sequence[Any]) -> bool:
    """Whether it has such a name, or counts the rows, or is a long number that never changes."""
    counts = label.startswith("column ") and [str(cell) for cell in column[:3]] in (["0", "1", "2"], ["1", "2", "3"])
    constant = len(column) > 1 and len(set(column)) == 1 and re.fullmatch(r"\d{6,}", str(column[0]))
    return bool(counts or constant or (_METADATA.search(cells.key(label)) and not units.unit_in(label)))


def _without_unit(column: Sequence[Any]) -> tuple[Sequence[Any], units.Unit | None]:
    """Of cells such as 12.5 kWh. One in another unit keeps it, and so is no number."""
    parts = (_WITH_UNIT.fullmatch(cell) for cell in column[:200] if isinstance(cell, str))
    suffixes = Counter(found[2] for found in parts if found and found[2] != "%" and units.is_unit(found[2]))
    if not suffixes:
        return column, None
    suffix = suffixes.most_common(1)[0][0]
    return [str(cell).removesuffix(suffix).strip() for cell in column], units.unit_in(suffix)


def _numbers(
    export: Export, label: str, column: Sequence[Any], every: list[Sequence[Any]], request: Request
) -> np.ndarray:
    """A cell without a digit, such as n/e or unavailable, is a gap."""
    sheet = export.sheet
    proven = {request.decimal} if request.decimal else cells.decimal_marks([column]) or cells.decimal_marks(every)
    sheet.settle_decimal(proven, set())
    if proven and sheet.decimal:
        group = "," if sheet.decimal == "." else "."
        column = [it.replace(group, "") if isinstance(it, str) and cells.is_either(it) else it for it in column]
    elif example := time_series.may_be_thousands(column, sheet.decimal):
        flag = f"--decimal {',' if sheet.decimal == '.' else '.'}"
        request.warnings.append(
            f"In {sheet.file}, {time_series.thousands_warning(example)} If it separates thousands, give {flag}"
        )
    numbers, faults = cells.to_numbers(column, sheet.decimal)
    for index, fault in faults.items():
        if cells.is_either(str(column[index])):
            message = f"{quoted(column[index])} may have a decimal mark or a thousands separator."
            raise export.refusal(f"{message} Give the file's decimal mark with --decimal.", index, label)
        if re.match(r"(?!#).*\d", str(column[index])):
            raise export.refusal(f"{fault} Mend it, or empty the cell and give --fill.", index, label)
    numbers[np.isin(numbers, time_series.NO_VALUE) & _marks_gaps(numbers) | ~(np.abs(numbers) < LARGEST)] = np.nan
    if np.isnan(numbers).all():
        raise export.refusal("holds no numbers. Choose another column with --column.", column=label)
    return numbers


def _marks_gaps(numbers: np.ndarray) -> bool:
    """Whether -999 is far from all other values. A site may well feed in 999 W."""
    return not (numbers[~np.isin(numbers, time_series.NO_VALUE)] < -500).any()


def _refuse_several_series(export: Export, axis: Axis, beside: list[int], filled: np.ndarray) -> None:
    """Such as a row for intake and one for feed-in at each time."""
    sheet = export.sheet
    times = pd.Series(axis.stamps.text)[filled]
    twice = times.duplicated().sum()
    for place in beside:
        names = pd.Series(sheet.columns[place], dtype=object)[filled].astype(str)
        if not 1 < names.nunique() <= max(2, len(names) / 2):
            continue
        parts = twice > len(times) / 4 and (times + "\n" + names).duplicated().sum() < twice / 4
        if parts or _SERIES_LABEL.fullmatch(cells.key(sheet.header[place])):
            found, label = names.unique(), sheet.header[place]
            listed = ", ".join(map(quoted, found[:8])) + ", ..." * (len(found) > 8)
            message = f'tells several series apart: {listed}. Choose one, as with --where "{label}={found[0]}".'
            raise export.refusal(message, column=label)


def _unit_beside(export: Export, beside: list[int], filled: np.ndarray) -> units.Unit | None:
    """From a column of units that follows no other values. Without such a name, one of W alone is a status."""
    header, columns = export.sheet.header, export.sheet.columns
    rivals = [at for at in beside if _is_numeric(columns[at]) and not _is_metadata(header[at], columns[at])]
    for place in (at for at in beside if at - 1 not in rivals):
        label, words = header[place], set(np.array(columns[place], object)[filled]) - {""}
        named = _UNIT_LABEL.search(label.replace("_", " "))
        if words and (named or words != {"W"}) and all(map(units.is_unit, words)):
            if len(words) > 1:
                listed = " and ".join(sorted(words))
                raise export.refusal(
                    f'mixes {listed}. Choose one, as with --where "{label}={min(words)}".', column=label
                )
            return units.unit_in(words.pop().strip(" []()"))
    return None


def _unit_in_prose(export: Export, label: str, request: Request) -> units.Unit | None:
    """From a line that names the column, or else one about units, or else the only unit that belongs to no number."""
    said = [about[1] for line in export.prose if (about := _about([label]).search(line))]
    if described := [words for words in said if re.search(r"[^\W\d]", words) and not _has_amount(words)]:
        return units.unit_in(described[0].strip(' "{}'))
    others = _about([other for other in export.sheet.header[1:] if other != label] or [label])
    lines = [line for line in export.prose if units.unit_in(line) and not others.search(line) and not _has_amount(line)]
    named = filter(None, map(units.unit_in, [line for line in lines if _UNIT_LABEL.search(line)] or lines))
    found = {(unit.kind, unit.factor): unit for unit in named if unit.kind != "other"}
    if len(found) > 1 and request.unit is None:
        listed = " and ".join(unit.text for unit in found.values())
        raise export.refusal(f"names no unit, and the lines around the table name {listed}. Give --unit.", column=label)
    return next(iter(found.values())) if len(found) == 1 else None


def _about(labels: list[str]) -> re.Pattern[str]:
    """What is said of a column, as in `P: power (W)` or `electricity in kW`."""
    return re.compile(rf'(?<!\w)(?:{"|".join(map(re.escape, labels))})(?:"?:| in )([^,]*)')


def _has_amount(line: str) -> bool:
    """Such as a yearly total or a contract's power, which tell nothing of the values."""
    unit = units.unit_in(line)
    return unit is not None and bool(re.search(r"\d ?{0}|{0}\W*\d".format(re.escape(unit.text)), line))
