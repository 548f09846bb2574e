"""Putting a column into a workbook by editing its XML.

Loading and saving it with openpyxl would drop its charts and the values of its formulas.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Mapping
from typing import Any
from xml.sax.saxutils import escape

import pandas as pd
from openpyxl.utils import column_index_from_string, get_column_letter

from iesenv.case import cells, limits
from iesenv.case.errors import quoted, refusal
from iesenv.case.sheet import Sheet
from iesenv.case.workbook import FORMULA, Book
from iesenv.case.workbook_writing import EXCEL_ROWS

_EMPTY = (
    '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
    '<cols><col min="1" max="1" width="26" customWidth="1"/></cols><sheetData/></worksheet>'
)
_RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_SHEET_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.worksheet+xml"
_ROW, _CELL = (re.compile(rf"<((?:\w+:)?){tag}\b([^>]*?)(?:/>|>(.*?)</\1{tag}>)", re.DOTALL) for tag in ("row", "c"))
_REFERENCE = re.compile(r"""\sr=["']([A-Z]*)(\d+)""")


def has_formulas(book: Book) -> bool:
    return any(FORMULA.search(book.archive.read(book.part(title))) for title in book.titles)


def with_column(book: Book, title: str, sheet: Sheet, name: str, values: Mapping[int, float]) -> bytes:
    """`values` are by the number of their row. A column of that name is replaced."""
    rows = dict(book.rows(title)[0])
    header = rows[sheet.header_row or 1]
    labels = [cells.to_text(str(label)) for label in header]
    width = max(len(row) for number, row in rows.items() if number >= (sheet.header_row or 1))
    place = 1 + (labels.index(name) if name in labels else width)
    limits.check_shape(sheet.file, 1, place)
    new: dict[int, Any] = {number: name for number, row in rows.items() if row == header and name not in labels}
    new |= values
    number = 0

    def edit(row: re.Match[str]) -> str:
        nonlocal number
        number = int(stated[2]) if (stated := _REFERENCE.search(row[2])) else number + 1
        if number not in new:
            return row[0]
        prefix, (before, old, after) = row[1], _around(row[3] or "", place)
        if FORMULA.search(old.encode()):
            raise refusal(
                sheet.file, f"{quoted(name)} holds formulas, which would be lost. Choose another name.", number
            )
        attributes = re.sub(r"""\sspans=["'][^"']*.""", "", row[2])
        return f"<{prefix}row{attributes}>{before}{_cell(prefix, place, number, new[number])}{after}</{prefix}row>"

    xml = _ROW.sub(edit, book.archive.read(book.part(title)).decode())
    return _changed(book, {book.part(title): _sized(xml, max(place, *map(len, rows.values())), max(rows))})


def with_table(book: Book, title: str | None, profile: pd.Series) -> bytes:
    """With the table in the sheet `title`, which has no steps, or else in a new one."""
    if len(profile) >= EXCEL_ROWS:
        raise refusal(book.file, "cannot hold so many steps in a sheet. Save the case as a folder.")
    part = book.part(title) if title else _unused("xl/worksheets/profiles{}.xml", book.archive.namelist())
    xml = book.archive.read(part).decode() if title else _EMPTY

    def data(old: re.Match[str]) -> str:
        prefix, pairs = old[1], [("time", profile.name), *zip(profile.index.astype(str), profile, strict=True)]
        rows = (
            f'<{prefix}row r="{at}">{_cell(prefix, 1, at, time)}{_cell(prefix, 2, at, value)}</{prefix}row>'
            for at, (time, value) in enumerate(pairs, 1)
        )
        return f"<{prefix}sheetData>{''.join(rows)}</{prefix}sheetData>"

    xml = re.sub(r"(?s)<((?:\w+:)?)sheetData\s*(?:/>|>.*</\1sheetData>)", data, xml)
    return _changed(book, {part: _sized(xml, 2, len(profile) + 1)} | ({} if title else _registered(book, part)))


def _registered(book: Book, part: str) -> dict[str, str]:
    """The three lists that must name a new sheet, with it."""
    main = next(name for name in book.archive.namelist() if name.endswith("/workbook.xml"))
    links = posixpath.join(posixpath.dirname(main), "_rels/workbook.xml.rels")
    xml = {name: book.archive.read(name).decode() for name in (main, links, "[Content_Types].xml")}
    link = _unused("rId{}", re.findall(r"""Id=["']([^"']*)""", xml[links]))
    number = 1 + max(map(int, re.findall(r"""sheetId=["'](\d+)""", xml[main])))
    target = posixpath.relpath(part, posixpath.dirname(main))
    entries = (
        ("sheets", f'sheet xmlns:r="{_RELATIONS}" name="profiles" sheetId="{number}" r:id="{link}"'),
        ("Relationships", f'Relationship Id="{link}" Type="{_RELATIONS}/worksheet" Target="{target}"'),
        ("Types", f'Override PartName="/{part}" ContentType="{_SHEET_TYPE}"'),
    )
    return {
        name: re.sub(rf"</((?:\w+:)?){parent}>", rf"<\g<1>{entry}/>\g<0>", content)
        for (name, content), (parent, entry) in zip(xml.items(), entries, strict=True)
    }


def _unused(pattern: str, taken: list[str]) -> str:
    return next(name for number in range(1, len(taken) + 2) if (name := pattern.format(number)) not in taken)


def _around(row: str, place: int) -> tuple[str, str, str]:
    """A row's cells before a column, in it and after it."""
    column, end = 0, 0
    for cell in _CELL.finditer(row):
        column = column_index_from_string(stated[1]) if (stated := _REFERENCE.search(cell[2])) else column + 1
        if column == place:
            return row[: cell.start()], cell[0], row[cell.end() :]
        if column > place:
            break
        end = cell.end()
    return row[:end], "", row[end:]


def _cell(prefix: str, column: int, row: int, value: Any) -> str:
    """Text is never a formula."""
    opening = f'<{prefix}c r="{get_column_letter(column)}{row}"'
    if not isinstance(value, str):
        return f"{opening}><{prefix}v>{value!r}</{prefix}v></{prefix}c>"
    return f'{opening} t="inlineStr"><{prefix}is><{prefix}t>{escape(value)}</{prefix}t></{prefix}is></{prefix}c>'


def _sized(xml: str, columns: int, rows: int) -> str:
    """Some readers stop at the size that a sheet states."""
    return re.sub(r"""(dimension ref=["'])[^"']*""", rf"\g<1>A1:{get_column_letter(columns)}{rows}", xml, count=1)


def _changed(book: Book, parts: Mapping[str, str]) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in dict.fromkeys([*book.archive.namelist(), *parts]):
            archive.writestr(name, parts[name] if name in parts else book.archive.read(name))
    return content.getvalue()
