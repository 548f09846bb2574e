"""A table as it was found, before its cells have a meaning."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import limits
from iesenv.case.errors import Problem, refusal

Columns = dict[str, np.ndarray]


@dataclass
class Sheet:
    """Cells by column. `rows` are the row numbers that the user sees, and `delimiter` is a CSV file's."""

    file: str
    header: list[str]
    columns: list[Sequence[Any]]
    rows: Sequence[int]
    header_row: int | None = None
    delimiter: str = ""
    decimal: str = "."  # Empty where both marks are used.
    decimal_proven: bool = False  # By the file's own numbers.
    problems: list[Problem] = field(default_factory=list)
    notes: list[Problem] = field(default_factory=list)
    bad: dict[str, list[int]] = field(default_factory=dict)  # For each column found, the cells that are wrong.

    def has(self, column: str) -> bool:
        return column in self.bad

    def faulty(self, column: str) -> np.ndarray:
        return np.isin(np.arange(len(self.rows)), self.bad.get(column, []))

    def problem(self, index: int | None, column: str, message: str) -> Problem:
        """A problem at a row counted from 0, or in the header."""
        return Problem(self.file, self.header_row if index is None else self.rows[index], column, message)

    def settle_decimal(self, proven: set[str], elsewhere: set[str]) -> None:
        """Find the decimal mark: by this file's own numbers, by like files' or else by its delimiter."""
        self.decimal_proven = bool(proven)
        marks = proven or (elsewhere if self.delimiter in (";", "\t") else set())
        self.decimal = min(marks) if len(marks) == 1 else "" if proven else "," if self.delimiter == ";" else "."


def from_python(name: str, data: Any) -> Sheet:
    """A DataFrame, a list of dicts or a dict of lists. An index of ids or times counts as a column."""
    try:
        records = isinstance(data, list | tuple)
        frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(data, dtype=object if records else None)
    except (TypeError, ValueError) as error:
        raise refusal(name, "must be a DataFrame, a list of dicts or a dict of lists.") from error
    limits.check_shape(name, *frame.shape)
    key = "time" if name == "profiles" else "id"
    header = [str(label).strip() for label in frame.columns]
    columns: list[Sequence[Any]] = [_cells(frame.iloc[:, at]) for at in range(len(header))]
    keyed = frame.index.name == key or (key == "time" and isinstance(frame.index, pd.DatetimeIndex))
    if keyed and key not in header:
        header, columns = [key, *header], [_cells(frame.index.to_series()), *columns]
    return Sheet(name, header, columns, range(1, len(frame) + 1))


def _cells(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.DatetimeTZDtype) or column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    if column.dtype == np.float64:
        return column.to_numpy(copy=True)
    return column.astype(object).where(column.notna(), None).tolist()
