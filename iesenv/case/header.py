"""Finding the table in a file or a worksheet: below any title, without empty rows and columns."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any

from iesenv.case import cells, limits, units
from iesenv.case.errors import Problem, quoted
from iesenv.case.sheet import Sheet

Row = tuple[int, Sequence[Any]]  # The row's number, and its cells.
HEADER_WITHIN = 50
_NUMERIC = re.compile(r"\s*[+-]?[.,]?\d[\d.,:/ eET+-]*")


def score(row: Sequence[Any], known: Collection[str]) -> tuple[int, int]:
    """How much a row looks like the header: the known names in it, and then its width."""
    words = [cells.key(cell) for cell in row if not cells.is_blank(cell)]
    names = {word for word in words if word in known}
    return len(names), len(words) if names or not any(_shape(row[:1]) or [0]) else 0


def _shape(row: Sequence[Any]) -> tuple[bool, ...]:
    """For each filled cell, whether it is a number or a time."""
    filled = (cell for cell in row if not cells.is_blank(cell))
    return tuple(not isinstance(cell, str) or bool(_NUMERIC.fullmatch(cell)) for cell in filled)


def to_sheet(file: str, rows: list[Row], known: Collection[str], delimiter: str = "") -> Sheet:
    """`rows` holds no empty ones."""
    if not rows:
        return Sheet(file, [], [], [], delimiter=delimiter)
    at = _header_at(rows, known)
    number, labels = rows[at]
    body = [row for row in rows[at + 1 :] if row[1] != labels and not (delimiter and _is_comment(row[1], labels))]
    timed = "time" in known and "id" not in known
    unit_row = body.pop(0)[0] if body and not timed and _is_units(body[0][1]) else None
    width = max(len(row) for _, row in rows[at:])
    limits.check_shape(file, len(body), width)
    sheet = Sheet(file, [], [], [number for number, _ in body], number, delimiter)
    columns = list(itertools.zip_longest(*(row for _, row in body), fillvalue="" if delimiter else None))
    for place, (label, column) in enumerate(itertools.zip_longest(labels, columns)):
        _add_column(sheet, place, label, column or [None] * len(body), timed)
    if unit_row:
        sheet.problems.append(Problem(file, unit_row, "", "is a row of units. Remove it: units are in the names."))
    for above, row in rows[:at]:
        if _is_data(row, body[:200]):
            message = f"looks like data, but the header is in row {number}."
            sheet.problems.append(Problem(file, above, "", message))
    return sheet


def _is_units(row: Sequence[Any]) -> bool:
    """Whether a row has units, but neither an id in front nor any number."""
    if any(_shape(row)) or not (cells.is_blank(row[0]) or row[0] == "-"):
        return False
    return any(units.is_unit(cell) or units.SYMBOL.fullmatch(str(cell).strip(" []()").casefold()) for cell in row)


def _is_data(row: Sequence[Any], body: list[Row]) -> bool:
    """Whether a row has numbers and words where the table has them, as after sorting with the header."""
    numeric = {(place, _shape([cell])) for _, other in body for place, cell in enumerate(other)}
    filled = [(place, _shape([cell])) for place, cell in enumerate(row) if not cells.is_blank(cell)]
    alike = [pair for pair in filled if pair in numeric]
    return len(alike) > max(1, len(filled) / 2) and any(shape == (True,) for _, shape in alike)


def _header_at(rows: list[Row], known: Collection[str]) -> int:
    scores = [score(row, known) for _, row in rows[:HEADER_WITHIN]]
    return scores.index(max(scores))


def _is_comment(row: Sequence[Any], labels: Sequence[Any]) -> bool:
    """An id may begin with # too, but then its row is whole or holds numbers."""
    return row[0].startswith("#") and len(row) != len(labels) and not any(_shape(row[1:]))


def _add_column(sheet: Sheet, place: int, label: Any, column: Sequence[Any], timed: bool) -> None:
    name = "" if cells.is_blank(label) else cells.to_text(label) if isinstance(label, float) else str(label).strip()
    if re.fullmatch(r"Unnamed: \d+", name):
        name = ""
    filled = [] if name else [index for index, cell in enumerate(column) if not cells.is_blank(cell)]
    if filled and not sheet.header:  # Where pandas and R write their index.
        if all(str(cell).strip().isdecimal() for cell in column):
            return
        name = "time" if timed else ""
    if name:
        sheet.header.append(name)
        sheet.columns.append(column)
    elif filled:
        cause = " Is there a comma in a number or a name? Put such a cell in quotes." if sheet.delimiter == "," else ""
        message = f"{quoted(column[filled[0]])} stands in a column without a name.{cause}"
        sheet.problems.append(sheet.problem(filled[0], f"{place + 1}", message))
