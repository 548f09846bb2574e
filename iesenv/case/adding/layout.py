"""Finding the table in an export by its dates, whatever its header says and whatever stands around it."""

import csv
import datetime
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from iesenv.case import cells, limits, stamps, text, units
from iesenv.case.adding.request import Request
from iesenv.case.errors import CaseError, Problem, hint, quoted, refusal
from iesenv.case.header import Row
from iesenv.case.reading import WORKBOOKS
from iesenv.case.sheet import Sheet

RANGE = re.compile(r"\s+(?:[-–—]|to|bis)\s+|(?<=:\d\d)[-–/](?=\d\d?:\d\d$|\d{4}-)|(?<=Z)/|(?<=[+-]\d\d:\d\d)/")
UNIX = re.compile(r"(1[0-8]\d{8}|9\d{8})(\d{3}){0,3}(\.\d+)?")  # 1998 to 2030. From 19 on, ten digits are a date.
CLOCK = re.compile(r"\d\d?(?:[:h]\d\d(?::\d\d(?:\.\d+)?)?|(?= ?[AaPp]\.?[Mm]))[ A-Za-z.()]*(?:[+-]\d\d:?\d\d)?")
TIME_WORD = re.compile(r"time|dat[eu]|zeit|stamp|mtu|period|interval|start|hour|year|tijd|fecha|heure", re.IGNORECASE)
_YEAR_MONTH_DAY = re.compile(r"(19|20)\d\d (0?[1-9]|1[0-2]) [0-3]?\d")
COUNT_OF_DAYS = re.compile(r"[345]\d{4}[.,]\d+")
_NUMBER = re.compile(r"[+-]?[\d.,]*\d")
_DATE_WITHIN = 12  # columns
_SAMPLE = 100_000  # characters


@dataclass
class Export:
    """A table, and the lines above and below it. Its times are text, and a workbook's numbers are numbers."""

    sheet: Sheet
    prose: list[str]

    def refusal(self, message: str, index: int | None = None, column: str = "") -> CaseError:
        return refusal(self.sheet.file, message, None if index is None else self.sheet.rows[index], column)

    def place(self, label: str) -> int:
        """Of the column with this name, or with a name that alone contains it."""
        keys, wanted = [cells.key(other) for other in self.sheet.header], cells.key(label)
        exact = [at for at, other in enumerate(self.sheet.header) if other == label]
        alike = [at for at, key in enumerate(keys) if wanted in (key, re.sub(r"_?[(\[][^(\[]*$", "", key))]
        found = exact or alike or [at for at, key in enumerate(keys) if wanted and wanted in key]
        if len(found) > 1:
            raise self.refusal(f"has several columns like {quoted(label)}: {self.listed(found)}. Name one in full.")
        if not found:
            raise self.refusal(f"has no column {quoted(label)}.{hint(label, self.sheet.header)}")
        return found[0]

    def listed(self, places: Sequence[int]) -> str:
        return ", ".join(repr(self.sheet.header[at]) for at in places[:30]) + ", ..." * (len(places) > 30)


def read_export(path: Path, request: Request) -> Export:
    if path.suffix.casefold() in WORKBOOKS:
        export = _of_workbook(path, request)
    elif request.sheet is not None:
        raise refusal(path.name, "is no workbook, so leave out --sheet.")
    else:
        export = _of_text(path, request)
    for label, value in request.where.items():
        _narrow(export, export.place(str(label)), str(value))
    return export


def _narrow(export: Export, place: int, value: str) -> None:
    """Keep the rows that hold `value`, or else those that begin with it."""
    sheet, wanted = export.sheet, cells.key(value)
    keys = [cells.key(cell) for cell in sheet.columns[place]]
    keep = [key == wanted for key in keys] if wanted in keys else [key.startswith(wanted) for key in keys]
    if not any(keep):
        advice = hint(value, dict.fromkeys(map(str, sheet.columns[place][:1000])))
        raise export.refusal(f"no row holds {quoted(value)}.{advice}", column=sheet.header[place])
    sheet.rows = list(itertools.compress(sheet.rows, keep))
    sheet.columns = [list(itertools.compress(column, keep)) for column in sheet.columns]


def _of_text(path: Path, request: Request) -> Export:
    notes: list[Problem] = []
    content = text.read_text(path, path.name, notes)
    request.understood += [f"The file {note.message}" for note in notes]
    limits.check_shape(path.name, content.count("\n"), 1)
    if re.match(r"\s*<[?\w!]", content):
        raise refusal(path.name, "is XML or HTML. Download the data as CSV, JSON or a workbook.")
    try:
        if re.match(r'\s*(\{\s*"|\[\s*\{)', content):
            return _table(path.name, _json_rows(json.loads(content)), "", request)
        # The comma is last but for the blank, as it is also found within the cells of other files.
        delimiter = max(";\t|, ", key=lambda mark: _fit(text.loose_rows(content[:_SAMPLE], mark), mark))
        return _table(path.name, text.loose_rows(content, delimiter), delimiter, request)
    except (csv.Error, json.JSONDecodeError, RecursionError) as error:
        raise refusal(path.name, f"is damaged: {error.args[0]}.") from error


def _fit(rows: list[Row], delimiter: str) -> tuple[bool, int]:
    """How well a delimiter brings out dates with something beside them."""
    dated = sum(len(row) > 1 and _date_place(row) is not None for _, row in rows[:200])
    return dated > 0 and delimiter != " ", dated


def _json_rows(document: Any) -> list[Row]:
    """The longest list of records, or of columns side by side. The plain entries on top become its preamble."""
    header, *records = max(_json_tables(document), key=len, default=[[]])
    top = document if isinstance(document, dict) else {}
    entries = top | {
        name: unit for key, it in top.items() if "unit" in key and isinstance(it, dict) for name, unit in it.items()
    }
    preamble = [[f"{key}: {it}"] for key, it in entries.items() if not isinstance(it, dict | list)]
    rows = [*preamble, header, *([_plain(cell) for cell in record] for record in records)]
    return list(enumerate(rows, -len(preamble)))


def _json_tables(node: Any) -> Iterator[list[list[Any]]]:
    if isinstance(node, list) and node and all(isinstance(record, dict) for record in node):
        header = list(dict.fromkeys(key for record in node for key in record))
        yield [header, *([record.get(key) for key in header] for record in node)]
    elif isinstance(node, dict):
        lists = {key: it for key, it in node.items() if isinstance(it, list)}
        if len(lists) > 1:
            yield [list(lists), *map(list, itertools.zip_longest(*lists.values()))]
        for child in node.values():
            yield from _json_tables(child)


def _of_workbook(path: Path, request: Request) -> Export:
    from iesenv.case.workbook import Book  # openpyxl is slow to import.

    book = Book(path)
    if request.sheet is not None and request.sheet not in book.titles:
        raise refusal(path.name, f"has no sheet {quoted(request.sheet)}.{hint(str(request.sheet), book.titles)}")
    read = {title: book.rows(title) for title in book.titles if request.sheet in (None, title)}
    sheets: dict[str, list[Row]] = {
        title: [(at, [_plain(cell) for cell in row]) for at, row in rows] for title, (rows, _) in read.items()
    }
    dated = [title for title, rows in sheets.items() if sum(_date_place(row) is not None for _, row in rows[:200]) > 1]
    title = max(dated or sheets, key=lambda title: len(sheets[title]), default="")
    if others := [other for other in dated if len(sheets[other]) > len(sheets[title]) / 2 and other != title]:
        raise refusal(path.name, f"has series in the sheets {', '.join([title, *others])}. Choose one with --sheet.")
    if uncalculated := [problem for problem in read.get(title, ([], []))[1] if "formula" in problem.message]:
        raise CaseError(uncalculated[:1])
    return _table(book.place(title), sheets.get(title, []), "", request)


def _plain(cell: Any) -> str | float:
    """A number, or else text."""
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:  # How a workbook holds 24:00.
        return "24:00"
    if isinstance(cell, datetime.timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() else cell
    return cell if type(cell) is int and abs(cell) < 1e300 else "" if cell is None else str(cell).strip()


def is_date(cell: Any) -> bool:
    word = str(cell)
    if word.isdecimal() and not word.startswith(("19", "20")):
        return bool(UNIX.fullmatch(word))
    if stamps.is_stamp(word) or UNIX.fullmatch(word):
        return True
    start, *ends = RANGE.split(word)
    return len(ends) == 1 and stamps.is_stamp(start) and (stamps.is_stamp(ends[0]) or bool(CLOCK.fullmatch(ends[0])))


def _date_place(row: Sequence[Any]) -> int | None:
    """The first cell that holds a date, or its year. Digits alone may be a meter's number, so they come last."""
    words = [str(cell) for cell in row[:_DATE_WITHIN]]
    if dates := [at for at, word in enumerate(words) if is_date(word)]:
        return min(dates, key=lambda at: words[at].isdecimal())
    years = (at for at in range(len(words) - 2) if _YEAR_MONTH_DAY.fullmatch(" ".join(words[at : at + 3])))
    return next(years, 0 if words and COUNT_OF_DAYS.fullmatch(words[0]) else None)


def _table(file: str, rows: list[Row], delimiter: str, request: Request) -> Export:
    rows = _transposed(rows)
    places = Counter(_date_place(row) for _, row in rows[:: max(1, len(rows) // 200)] if len(row) > 1)
    if not places.keys() - {None}:
        raise refusal(file, "has no rows of a date and a value. Write dates like 2025-03-04 18:00, not as counts.")
    place = max((at for at in places if at is not None), key=places.__getitem__)
    kinds = "".join(_kind(row, place) for _, row in rows)
    first, last = _extent(rows, kinds)
    top = _header_top(rows, first, place)
    body = [row for row, kind in zip(rows[first:last], kinds[first:last], strict=True) if kind == "d"]
    width = max(len(row) for _, row in body + rows[top:first])
    limits.check_shape(file, len(body), width)
    columns: list[Sequence[Any]] = list(zip(*([*row, *[""] * (width - len(row))] for _, row in body), strict=True))
    labels = itertools.zip_longest(*(row for _, row in rows[top:first]), range(width), fillvalue="")
    header = [" ".join(str(part) for part in parts[:-1] if part != "") for parts in labels]
    export = Export(
        Sheet(file, header, columns, [at for at, _ in body], None, delimiter), _prose(rows[:top] + rows[last:])
    )
    _name_all(export, len(rows[top][1]) if top < first else width)
    if "ddd" in kinds[:first] + kinds[last:]:
        request.warnings.append(f"{file} holds more than one table. Rows {body[0][0]} to {body[-1][0]} were read.")
    return _unfolded(export)


def _transposed(rows: list[Row]) -> list[Row]:
    """A table with a column for each time, as one with a row for each. Its rows count the file's columns."""
    dated = [at for at, cell in enumerate(rows[0][1]) if stamps.is_stamp(str(cell))] if rows else []
    if len(dated) < 6 or len(dated) < len(rows[0][1]) - dated[0] or len(rows) == 1:
        return rows
    header = ["time", *(" ".join(map(str, row[: dated[0]])) for _, row in rows[1:])]
    columns = itertools.zip_longest(*(row[dated[0] :] for _, row in rows), fillvalue="")
    return [(dated[0], header), *enumerate(columns, dated[0] + 1)]


def _kind(row: Sequence[Any], place: int) -> str:
    """d: data, for its date begins with a digit or is one. h: all words, as in a header. o: other."""
    word = str(row[place]) if place < len(row) else ""
    filled = [str(cell) for cell in row if cell != ""]
    if len(row) > 1 and (re.match(r"\d[\d./ :-]{3}", word) or is_date(word)):
        return "d"
    return "h" if len(filled) > 1 and not any(map(_NUMBER.fullmatch, filled)) else "o"


def _extent(rows: list[Row], kinds: str) -> tuple[int, int]:
    """The first row and the row after the last, of the longest run of data that no new header interrupts."""
    seen, parted = set(), ""
    for (_, row), kind in zip(rows, kinds, strict=True):
        parted += "o" if kind == "h" and tuple(row) in seen else kind
        if kind == "h":
            seen.add(tuple(row))
    first, last = max(
        (run.span() for run in re.finditer("d(?:[do]*d)?", parted)), key=lambda it: it[1] - it[0], default=(0, 0)
    )
    # A dated line of the preamble, above a header that holds a number.
    lone = re.match("d{1,2}o+(?=d)", parted[first:last])
    return first + lone.end() if lone and "h" not in kinds[:first][-1:] else first, last


def _header_top(rows: list[Row], first: int, place: int) -> int:
    """The header's first row. Rows of units or of subtitles may follow it. It is `first` if there is no header."""
    for top in range(first - 1, max(first - 4, -1), -1):
        row = rows[top][1]
        if len(row) < 2 or str(row[0]).startswith("# ") and not TIME_WORD.match(str(row[0])[2:]):
            return top + 1
        label = str(row[place]) if place < len(row) else ""
        named = TIME_WORD.search(label) and label[0] not in "[("
        if named or (label and not any(map(units.is_unit, row))) or top == 0:
            return top
    return max(first - 1, 0)


def _name_all(export: Export, named: int) -> None:
    """Give each column a name of its own. `named` is the width of the header."""
    sheet = export.sheet
    for at, column in enumerate(sheet.columns):
        if at >= named and sheet.delimiter == "," and (stray := [k for k, cell in enumerate(column) if cell != ""]):
            message = "stands in a column without a name. Is there a comma in a number? Put such a cell in quotes."
            raise export.refusal(f"{quoted(column[stray[0]])} {message}", stray[0])
        if not sheet.header[at] or sheet.header[at] in sheet.header[:at]:
            sheet.header[at] = f"{sheet.header[at]} column {at + 1}".strip()


def _prose(rows: list[Row]) -> list[str]:
    """Lines of text. A row of keys above a row of values gives a line for each."""
    lines = [" ".join(str(cell) for cell in row if cell != "") for _, row in rows[:200]]
    for (_, keys), (_, values) in itertools.pairwise(rows[:200]):
        if len(keys) == len(values) > 2:
            lines += [f"{key}: {value}" for key, value in zip(keys, values, strict=True) if key != ""]
    return lines


def _unfolded(export: Export) -> Export:
    """A table with a row for each day and a column for each time of day, as one with a row for each step."""
    sheet = export.sheet
    timed = [at for at, label in enumerate(sheet.header) if CLOCK.fullmatch(RANGE.split(label)[0])]
    if len(timed) < 23:
        return export
    others = [at for at in range(timed[0]) if at not in timed]
    columns: list[Sequence[Any]] = [[cell for cell in sheet.columns[at] for _ in timed] for at in others]
    columns.append([re.sub(r" column \d+$", "", sheet.header[at]) for at in timed] * len(sheet.rows))
    columns.append([cell for row in zip(*(sheet.columns[at] for at in timed), strict=True) for cell in row])
    header, rows = [*(sheet.header[at] for at in others), "time", "value"], [at for at in sheet.rows for _ in timed]
    return Export(Sheet(sheet.file, header, columns, rows, None, sheet.delimiter), export.prose)
