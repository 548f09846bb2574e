"""A result's tables as CSV or Parquet files, which grow chunk by chunk."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import orjson
import pandas as pd

from iesenv._errors import InputError
from iesenv._extras import require
from iesenv._output import protect, write_csv
from iesenv._tables import Wide
from iesenv.case.errors import quoted

_TEXT = ("id", "table", "quantity")
_ROWS_AT_ONCE = 20_000  # so that their text stays in the processor's cache


class Choice(NamedTuple):
    format: str
    tables: tuple[str, ...]


def choose(format: str, tables: str | Iterable[str] | None, known: Sequence[str]) -> Choice:
    """What to write, checked before the work."""
    if (name := str(format).casefold()) not in FORMATS:
        raise InputError(f"The format must be csv or parquet, not {quoted(format)}.")
    if name == "parquet":
        require("pyarrow.parquet", "parquet")
    tables = known if tables is None else tables
    chosen = list(tables) if isinstance(tables, Iterable) and not isinstance(tables, str) else [tables]
    for table in chosen:
        if table not in known:
            raise InputError(f"This result has no table {quoted(table)}. It has: {', '.join(known)}.")
    return Choice(name, tuple(table for table in known if table in chosen))


class _Rows(NamedTuple):
    """Columns that repeat are places in a list: of the run's times, or of words."""

    step: np.ndarray
    text: Mapping[str, tuple[np.ndarray, Sequence[str]]]
    numbers: dict[str, np.ndarray]


def _rows(part: Wide | pd.DataFrame, times: pd.Index) -> _Rows:
    if isinstance(part, Wide):
        place = np.tile(np.arange(len(part.ids)), len(part.times))
        text = {name: (place, words) for name, words in part.words.items()}
        numbers = {name: values.ravel() for name, values in part.columns.items()}
        return _Rows(times.get_indexer(part.times).repeat(len(part.ids)), text, numbers)
    text = {name: pd.factorize(part[name].to_numpy(object)) for name in part.columns if name in _TEXT}
    numbers = {name: part[name].to_numpy(float) for name in part.columns.drop(["time", *text])}
    return _Rows(times.get_indexer(part["time"]), text, numbers)


class CsvFiles(ExitStack):
    """The tables in a folder, which are whole once this is closed.

    `append` takes the next rows of a table that has `time`, then text and then numbers. `write` takes any table whole.
    """

    def __init__(self, folder: Path, times: pd.Index) -> None:
        super().__init__()
        self._folder, self._times, self._files = folder, times, dict[str, BinaryIO]()
        # All at once, since pandas leaves out the time of day from stamps that are all at midnight.
        self._stamps = np.array([f"\n{time},".encode() for time in times.astype(str)], object)
        self._cell = cache(_cell)

    def write(self, name: str, frame: pd.DataFrame) -> None:
        write_csv(frame, self._folder / f"{name}.csv")

    def append(self, name: str, part: Wide | pd.DataFrame) -> None:
        """orjson prints numbers with every digit, about ten times as fast as pandas."""
        rows = _rows(part, self._times)
        if name not in self._files:
            self._files[name] = self.enter_context((self._folder / f"{name}.csv").open("wb"))
            self._files[name].write(",".join(["time", *rows.text, *rows.numbers]).encode())
            self.callback(self._files[name].write, b"\n")
        cells = [(at, np.array(list(map(self._cell, words)), object)) for at, words in rows.text.values()]
        for first in range(0, len(rows.step), _ROWS_AT_ONCE):
            some = slice(first, first + _ROWS_AT_ONCE)
            words = np.stack([words[at[some]] for at, words in [(rows.step, self._stamps), *cells]], axis=1)
            numbers = np.stack([values[some] for values in rows.numbers.values()], axis=1)
            blanks = b"%b" * words.shape[1]
            template = blanks + _printed(numbers).replace(b"],[", blanks)
            self._files[name].write(template % tuple(words.ravel().tolist()))


def _cell(text: str) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow([protect(text), ""])
    return line.getvalue().removesuffix("\r\n").encode()


def _printed(numbers: np.ndarray) -> bytes:
    """Rows with `],[` between them, and nothing for NaN."""
    if np.isinf(numbers).any():  # which JSON lacks
        return repr(numbers.tolist())[2:-2].replace(" ", "").replace("nan", "").encode()
    text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2]
    return text.replace(b"null", b"") if np.isnan(numbers).any() else text


class ParquetFiles(ExitStack):
    """Like `CsvFiles`. Each chunk is a row group, and NaN is null."""

    def __init__(self, folder: Path, times: pd.Index) -> None:
        super().__init__()
        self._arrow, self._parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
        self._folder, self._times, self._writers = folder, times, dict[str, Any]()
        self._stamps = self._arrow.array(times)

    def write(self, name: str, frame: pd.DataFrame) -> None:
        columns = {label: self._arrow.array(frame[label]) for label in frame.columns}
        untyped = [label for label, column in columns.items() if column.type == self._arrow.null()]
        self._add(name, columns | {label: columns[label].cast("string") for label in untyped}, [])

    def append(self, name: str, part: Wide | pd.DataFrame) -> None:
        rows, array = _rows(part, self._times), self._arrow.array
        text = {label: array(words, "string").take(at) for label, (at, words) in rows.text.items()}
        numbers = {label: array(values, from_pandas=True) for label, values in rows.numbers.items()}
        self._add(name, {"time": self._stamps.take(rows.step)} | text | numbers, ["time", *text])

    def _add(self, name: str, columns: dict[str, Any], repeating: list[str]) -> None:
        table = self._arrow.table(columns)
        if name not in self._writers:
            file = self.enter_context((self._folder / f"{name}.parquet").open("wb"))
            writer = self._parquet.ParquetWriter(file, table.schema, use_dictionary=repeating)
            self._writers[name] = self.enter_context(writer)
        if len(table):
            self._writers[name].write_table(table)


FORMATS: dict[str, type[CsvFiles | ParquetFiles]] = {"csv": CsvFiles, "parquet": ParquetFiles}
