"""From the cells of a sheet to typed columns, by the schema."""

import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from iesenv.case import cells, stamps
from iesenv.case.errors import Problem, hint, nearest, quoted
from iesenv.case.fields import LARGEST, SMALLEST, Field, Table
from iesenv.case.names import name_hint
from iesenv.case.sheet import Columns, Sheet

Faults = dict[int, str]


def blank_column(field: Field, length: int) -> np.ndarray:
    if field.kind in ("text", "time"):
        return np.full(length, "", dtype=object)
    if field.kind == "flag":
        return np.zeros(length, dtype=bool)
    return np.full(length, np.nan, dtype=object if field.kind == "series" else float)


def blanks(column: np.ndarray) -> np.ndarray:
    """Which entries of a typed column are blank."""
    if column.dtype == bool:
        return ~column
    return (column != column) | (column == "") if column.dtype == object else np.isnan(column)


def empty(table: Table) -> Columns:
    return {name: blank_column(field, 0) for name, field in table.fields.items()}


def number_columns(table: Table, sheet: Sheet) -> list[Sequence[Any]]:
    numeric = {name for name, field in table.fields.items() if field.kind not in ("text", "flag", "time")}
    return [column for name, column in zip(sheet.header, sheet.columns, strict=True) if cells.key(name) in numeric]


def typed(table: Table, sheet: Sheet, profiles: Collection[str] | None, problems: list[Problem]) -> Columns:
    """Every column of the schema. A bad cell is reported and left blank. `profiles` is None if unreadable."""
    found = _match_header(table, sheet, problems)
    columns = {}
    for name, field in table.fields.items():
        if name not in found:
            columns[name] = blank_column(field, len(sheet.rows))
            continue
        columns[name], faults = convert(field, found[name], sheet.decimal, profiles)
        sheet.bad[name] = list(faults)
        problems += [sheet.problem(index, name, message) for index, message in sorted(faults.items())]
    return columns


def _match_header(table: Table, sheet: Sheet, problems: list[Problem]) -> dict[str, Sequence[Any]]:
    """The sheet's columns by their proper names. A misspelt one stands in, so that one slip is one error."""
    found: dict[str, Sequence[Any]] = {}
    unknown = []
    for label, column in zip(sheet.header, sheet.columns, strict=True):
        name = cells.key(label)
        if label.startswith("#") and name.lstrip("#_") == "id":
            name = "id"
        elif label.startswith("#"):
            continue
        elif cells.is_remark(label) and "note" not in map(cells.key, sheet.header):
            name = "note"
        if name in found:
            problems.append(sheet.problem(None, label, "this column appears twice."))
        elif name in table.fields:
            found[name] = column
        else:
            unknown.append((label, column))
    for label, column in unknown:
        advice = name_hint(label, table.fields) + " To keep a column of your own, start its name with #."
        problems.append(sheet.problem(None, label, f"{table.name} has no column {quoted(label)}.{advice}"))
        if meant := nearest(cells.key(label), table.fields, cutoff=0.75):
            found.setdefault(meant, column)
    return found


def convert(
    field: Field, column: Sequence[Any], decimal: str, profiles: Collection[str] | None
) -> tuple[np.ndarray, Faults]:
    """One column's values, and what is wrong with which of them."""
    if field.kind in ("text", "flag"):
        return _words(field, column)
    if field.kind == "time":
        return stamps.as_text(column)
    values, bad = cells.to_numbers(column, decimal, 1.0 if field.name.endswith("_percent") else 0.01)
    faults = {index: str(fault) for index, fault in bad.items()} | out_of_range(field, values)
    values[list(faults)] = np.nan
    values += 0.0  # A workbook has no -0, and equal cases should have equal bytes.
    if field.kind != "series":
        return values, faults
    mixed = values.astype(object)
    # A meter may be called 1001, so in `profile` a name comes before a number.
    for index in range(len(column)) if field.name.endswith("profile") else bad:
        if not isinstance(column[index], str | int) or isinstance(column[index], bool):
            continue
        word = unicodedata.normalize("NFC", str(column[index])).strip()
        name = word if profiles is None else _profile_named(word, profiles)
        if isinstance(bad.get(index), cells.NotANumber) and name is None:
            faults[index] = f"{quoted(word)} is neither a number nor a profile.{hint(word, profiles or ())}"
        elif name and (profiles is not None or index in bad):
            mixed[index] = name
            faults.pop(index, None)
    return mixed, faults


def _profile_named(word: str, profiles: Collection[str]) -> str | None:
    if word in profiles:
        return word
    alike = [name for name in profiles if cells.key(name) == cells.key(word)] if word else []
    return alike[0] if len(alike) == 1 else None


def out_of_range(field: Field, values: np.ndarray) -> Faults:
    none = -np.inf if field.name.endswith("_min") else np.inf  # as a limit
    given = ~np.isnan(values) & ~(field.may_be_infinite & (values == none))
    rules = [
        (field.kind == "whole") & (values != np.floor(values)),
        (field.above == 0) & (values < SMALLEST),
        ~field.allows(values),
        np.abs(values) > LARGEST,
        np.isinf(values),
    ]
    needs = [
        "a whole number",
        f"at least {SMALLEST:g}",
        field.bounds,
        f"of a size below {LARGEST:g}",
        "a finite number",
    ]
    return {
        int(index): f"must be {need}, not {values[index]:g}."
        for broken, need in zip(rules, needs, strict=True)
        for index in np.flatnonzero(given & broken)
    }


def _words(field: Field, column: Sequence[Any]) -> tuple[np.ndarray, Faults]:
    values, faults = blank_column(field, len(column)), {}
    for index, cell in enumerate(column):
        try:
            values[index] = cells.to_flag(cell) if field.kind == "flag" else _word(field, cell)
        except cells.BadCell as fault:
            faults[index] = str(fault)
    return values, faults


def _word(field: Field, cell: Any) -> str:
    if field.name == "options":
        parts = cell if isinstance(cell, list | tuple) else cells.to_text(cell).split("|")
        return "|".join(dict.fromkeys(filter(None, map(cells.to_text, parts))))
    word = cells.to_text(cell)
    if not word or not field.choices or word in field.choices:
        return word
    if cells.key(word) not in field.choices:
        raise cells.BadCell(f"{quoted(word)} is not a known {field.name}.{hint(word, field.choices)}")
    return cells.key(word)
