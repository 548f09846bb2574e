"""Reading the sheets of an Excel workbook as they show on the screen."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import get_column_letter, range_boundaries

from iesenv.case import cells, limits
from iesenv.case.errors import CaseError, Problem, refusal
from iesenv.case.header import Row

FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
# Text in a number format: quoted, escaped, in brackets, or a character whose width pads (_) or which fills (*).
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*]')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')


class Book:
    """A workbook that is open for reading."""

    def __init__(self, path: Path) -> None:
        self.file = path.name
        self._data = limits.read_bytes(path, self.file)
        if self._data.startswith(b"\xd0\xcf\x11\xe0"):
            raise refusal(self.file, "has a password, or is in the old .xls format. Save it as a plain .xlsx.")
        self.archive = self._guarded(lambda: zipfile.ZipFile(io.BytesIO(self._data)))
        if (size := sum(item.file_size for item in self.archive.infolist())) > limits.UNPACKED_BYTES:
            sizes = f"{size / limits.MB:,.1f} MB, and the limit is {limits.UNPACKED_BYTES / limits.MB:,g} MB"
            raise refusal(self.file, f"unpacks to {sizes}.")
        self._values = self._guarded(lambda: self._open(data_only=True))
        self.titles = [sheet.title for sheet in self._values.worksheets]

    def _open(self, data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=data_only, keep_links=False)

    def _guarded(self, read: Callable[[], Any]) -> Any:
        # A damaged workbook can raise nearly anything, from zipfile, zlib, the XML parser or openpyxl.
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                return read()
        except CaseError:
            raise
        except Exception as error:
            raise refusal(self.file, f"is damaged, or is not an .xlsx workbook ({error}).") from error

    def place(self, title: str) -> str:
        return f"{self.file}, sheet {title}"

    def part(self, title: str) -> str:
        """A sheet's file in the archive."""
        return self._values[title]._worksheet_path

    def rows(self, title: str) -> tuple[list[Row], list[Problem]]:
        """The rows that are not empty, as they show on the screen, and the cells that have no value."""
        return self._guarded(lambda: self._rows(title))

    def _rows(self, title: str) -> tuple[list[Row], list[Problem]]:
        xml = self.archive.read(self.part(title))
        formulas = set()
        # Programs that cannot calculate store nothing, or store 0 and ask for a calculation on opening.
        unset = (None, 0) if self._asks_for_calculation() else (None,)
        if FORMULA.search(xml):
            every = (cell for _, row in self._cells(self._open(data_only=False), title) for cell in row)
            formulas = {(cell.row, cell.column) for cell in every if cell.data_type == "f"}
        rows: dict[int, list[Any]] = {}
        problems = []
        for number, row in self._cells(self._values, title):
            for place, cell in enumerate(row, 1):
                if cell.data_type == "e":
                    message = f"holds the error {cell.value}."
                elif cell.value in unset and cell.data_type != "str" and (number, place) in formulas:
                    message = "holds a formula that was never calculated. Open and save it in a spreadsheet."
                else:
                    continue
                problems.append(Problem(self.place(title), number, get_column_letter(place), message))
            values = [_shown(cell) for cell in row]
            while values and cells.is_blank(values[-1]):
                values.pop()
            if values:
                rows[number] = values
        _fill_merged(rows, [area.decode() for area in _MERGED.findall(xml)])
        return list(rows.items()), problems

    def _asks_for_calculation(self) -> bool:
        names = [name for name in self.archive.namelist() if name.endswith("/workbook.xml")]
        return any(b'fullCalcOnLoad="1"' in self.archive.read(name) for name in names)

    def _cells(self, book: Any, title: str) -> Iterator[tuple[int, Any]]:
        sheet, widest, filled = book[title], 0, 0
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
        for number, row in enumerate(sheet.iter_rows(), 1):
            widest, filled = max(widest, len(row)), filled + bool(row)
            limits.check_shape(self.place(title), number - 1, 1)
            limits.check_shape(self.place(title), filled - 1, widest)
            yield number, row


def _shown(cell: Any) -> Any:
    """A cell's value, or its text where the format carries meaning: 6 % for 0.06, and 007 for 7."""
    value = cell.value
    if type(value) in (int, float) and cell.has_style:
        form = cell.number_format
        sections = _LITERAL.sub("", form).split(";")  # For numbers above 0, and for those below.
        if "%" in sections[value < 0 and len(sections) > 1]:
            return f"{value * 100:.14e}%"
        if re.fullmatch("00+", form) and value == int(value):
            return str(int(value)).zfill(len(form))
    return value


def _fill_merged(rows: dict[int, list[Any]], areas: list[str]) -> None:
    """A cell that is merged downwards holds for every row that it covers."""
    for left, top, _, bottom in map(range_boundaries, areas):
        if len(rows.get(top, ())) >= left:
            for number in (number for number in range(top + 1, min(bottom, max(rows)) + 1) if number in rows):
                rows[number] += [None] * (left - len(rows[number]))
                rows[number][left - 1] = rows[top][left - 1]
