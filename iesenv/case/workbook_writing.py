"""Writing Excel workbooks. A case's has a sheet for each table, and one for the settings."""

import io
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.cell import Cell, WriteOnlyCell
from openpyxl.styles import Font, NamedStyle
from openpyxl.utils import get_column_letter

from iesenv._errors import InputError
from iesenv.case import cells
from iesenv.case.schema import TABLES

EXCEL_ROWS = 1_048_576


def workbook(settings: Mapping[str, Any], frames: Mapping[str, pd.DataFrame], notice: str) -> bytes:
    if too_long := [name for name, frame in frames.items() if len(frame) >= EXCEL_ROWS]:
        raise InputError(f"{too_long[0]} has more rows than a worksheet holds. Save the case as a folder.")
    values = [str(list(value)) if isinstance(value, tuple) else value for value in settings.values()]
    pairs = pd.DataFrame({"key": list(settings), "value": pd.Series(values, dtype=object)})

    def fill(book: Any) -> None:
        book.add_named_style(NamedStyle("Header", font=Font(bold=True), number_format="@"))
        for title, frame in {"settings": pairs, **frames}.items():
            _write_sheet(book.create_sheet(title), frame)
        if notice:
            sheet = book.create_sheet("notice")
            for line in notice.splitlines():
                sheet.append([_cell(sheet, line.replace("\f", ""))])

    return written(fill)


def written(fill: Callable[[Any], None]) -> bytes:
    """The file of a new workbook, to which `fill` adds its sheets row by row."""
    content = io.BytesIO()
    with _new_book() as book:
        fill(book)
        for sheet in book.worksheets:
            sheet.close()  # A full disk shows here, and not with the archive half made.
        book.save(content)
    return content.getvalue()


@contextmanager
def _new_book() -> Iterator[Any]:
    """openpyxl streams each sheet to a temporary file. A stream left open prints a traceback when collected."""
    book = openpyxl.Workbook(write_only=True)
    try:
        yield book
    except BaseException as error:
        for sheet in book.worksheets:
            for stream in ("_rows", "_writer"):
                with suppress(Exception):
                    getattr(sheet, stream).close()
        if type(error).__name__ == "SerialisationError":  # A failed write, where openpyxl has found lxml.
            raise OSError(str(error)) from error
        raise


def _write_sheet(sheet: Any, frame: pd.DataFrame) -> None:
    fields = TABLES[sheet.title].fields if sheet.title in TABLES else {}
    sheet.freeze_panes = "B2"
    header = []
    for place, name in enumerate(frame.columns, 1):
        column = sheet.column_dimensions[get_column_letter(place)]
        column.width = min(40, 3 + max(len(str(cell)) for cell in [name, *frame[name].head(100)]))
        if name in fields and fields[name].kind == "text":
            column.number_format = "@"  # So that an id typed in later stays as typed.
        header.append(_cell(sheet, name))
        header[-1].style = "Header"
    sheet.append(header)
    for name in {"profile", "kvar_profile"} & set(fields) & set(frame):  # The number 1 is not the profile named 1.
        frame = frame.assign(**{name: [cell if cell != cell else str(cell) for cell in frame[name]]})
    for row in zip(*(frame[name].tolist() for name in frame.columns), strict=True):
        sheet.append([_cell(sheet, value) for value in row])


def styled_cell(sheet: Any, value: Any, **style: Any) -> Any:
    """A cell with these attributes, such as `font`. Text stays text."""
    if (cell := _cell(sheet, value)) is None:
        return None
    cell = cell if isinstance(cell, Cell) else WriteOnlyCell(sheet, cell)
    for name, setting in style.items():
        setattr(cell, name, setting)
    return cell


def _cell(sheet: Any, value: Any) -> Any:
    if cells.is_blank(value):
        return None
    if isinstance(value, pd.Timestamp):
        value = value.to_pydatetime() if value.tz is None and value.year > 1900 else str(value)
    if isinstance(value, float) and math.isinf(value):
        value = str(value)
    # openpyxl writes 16 digits, and some numbers need 17.
    exact = isinstance(value, float) and float(f"{value:.16g}") != value
    if not exact and not isinstance(value, str):
        return value
    cell = WriteOnlyCell(sheet, repr(float(value)) if exact else value)
    cell.data_type = "n" if exact else "s"  # Text is never a formula.
    if not exact:
        cell.number_format = "@"
    return cell
