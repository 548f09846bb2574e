"""The table `changes`: which cells each of its rows hits, and what they hold in a stage.

Of the changes that hit a cell, the latest holds, and then the narrowest. A factor is on the case's own value.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from iesenv.case import cells, merging
from iesenv.case.errors import hint, quoted
from iesenv.case.fields import Field
from iesenv.case.names import name_hint
from iesenv.case.profiles import Profiles
from iesenv.case.schema import CHANGEABLE, SETTINGS, TABLES
from iesenv.case.settings import key_hint, with_defaults
from iesenv.case.sheet import Columns
from iesenv.case.tables import blanks, out_of_range

Value = float | str  # a number, or the name of a profile


class Cell(NamedTuple):
    table: str
    column: str
    row: int  # 0 for a setting


class BadChange(ValueError):
    """What is wrong with a row of `changes`, and in which `column`."""

    def __init__(self, column: str, message: str) -> None:
        super().__init__(message)
        self.column = column


@dataclass(frozen=True)
class Changes:
    """Of a case with the settings `given`. Changes are known by their position in the table."""

    given: Mapping[str, Any]
    tables: Mapping[str, Columns]
    profiles: Profiles

    @cached_property
    def _rows(self) -> list[dict[str, Any]]:
        columns = self.tables["changes"]
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return [row | {"column": cells.key(row["column"])} for row in rows]

    @cached_property
    def _settings(self) -> dict[str, Any]:
        return with_defaults(self.given)

    def faults(self) -> Iterator[tuple[int, BadChange]]:
        taken: dict[tuple[Cell, tuple[float, int]], int] = {}
        for change in range(len(self._rows)):
            try:
                hit = self._checked_cells(change)
                if any(taken.setdefault((cell, self._rank(change)), change) != change for cell in hit):
                    raise BadChange("from_stage", "a row above changes the same cell from the same stage.")
            except BadChange as fault:
                yield change, fault

    def in_force(self, stage: int) -> dict[Cell, int]:
        """The change that holds for each cell that has one."""
        begun = [change for change, row in enumerate(self._rows) if row["from_stage"] <= stage]
        return {cell: change for change in sorted(begun, key=self._rank) for cell in self._cells(change)}

    def values(self, stage: int) -> tuple[dict[Cell, Value], Columns]:
        """The changed cells' values, and the profiles that they name beyond the case's own."""
        values, scaled = {}, {}
        for cell, change in self.in_force(stage).items():
            value, factor = self._outcome(cell, change)
            values[cell] = value if factor == 1 else f"{value} × {factor:.12g}"
            if factor != 1:
                scaled[str(values[cell])] = factor * self.profiles.values[str(value)]
        return values, scaled

    def applied(self, stage: int) -> tuple[dict[str, Any], dict[str, Columns], Profiles]:
        """The settings, tables and profiles of a stage, which have no changes left."""
        given, tables, (values, scaled) = dict(self.given), dict(self.tables), self.values(stage)
        for table, column in {cell[:2] for cell in values if cell.table != "settings"}:
            tables[table] = tables[table] | {column: tables[table][column].copy()}
        for (table, column, row), value in values.items():
            if table == "settings":
                given[column] = value
            else:
                tables[table][column][row] = value
        tables["changes"] = merging.take(tables["changes"], np.zeros(0, int))
        return given, tables, dataclasses.replace(self.profiles, values=self.profiles.values | scaled)

    def _rank(self, change: int) -> tuple[float, int]:
        """Its stage, and then how narrow it is. Of the changes to a cell, the highest holds."""
        row = self._rows[change]
        return row["from_stage"], 2 if row["row"] else 1 if row["carrier"] else 0

    def _outcome(self, cell: Cell, change: int) -> tuple[Value, float]:
        """A number and 1, or a profile and the factor on it."""
        value, factor = self._rows[change]["value"], float(self._rows[change]["factor"])
        if value == value:
            return value, 1.0
        own = self._own(cell)
        return (own, factor) if isinstance(own, str) else (float(own * factor), 1.0)

    def _own(self, cell: Cell) -> Value:
        """What the case itself has there, or what a blank stands for."""
        table, column, row = cell
        if table == "settings":
            return self._settings[column]
        own, spec = self.tables[table][column][row], TABLES[table].fields[column]
        if own != own and spec in TABLES[table].inherited:
            types = self.tables[TABLES[table].types]
            own = next(iter(types[column][types["id"] == self.tables[table]["type"][row]]), own)
        return own if own == own else self._settings.get(f"heat.{column}", spec.default)

    def _cells(self, change: int) -> list[Cell]:
        """A factor passes over the cells that have no number, such as a limit that is blank."""
        row = self._rows[change]
        hit = [Cell(row["table"], row["column"], at) for at in self._narrowed(row).tolist()]
        if row["value"] == row["value"]:
            return hit
        return [cell for cell in hit if isinstance(own := self._own(cell), str) or np.isfinite(own)]

    def _narrowed(self, row: dict[str, Any]) -> np.ndarray:
        """The rows of an asset table describe what exists, so a change there hits no candidate."""
        if row["table"] == "settings":
            return np.zeros(1, int)
        columns, table = self.tables[row["table"]], TABLES[row["table"]]
        hit = columns["id"] == row["row"] if row["row"] else np.ones(len(columns["id"]), bool)
        if row["carrier"]:
            hit &= columns["carrier"] == row["carrier"]
        if row["column"] == "retire_cost":
            hit &= ~blanks(columns["retire_cost"])
        if table.fields[row["column"]] in table.inherited:
            hit &= columns["status"] != "candidate"
        return np.flatnonzero(hit)

    def _checked_cells(self, change: int) -> list[Cell]:
        row, stages = self._rows[change], self._settings["planning.stages"]
        if row["from_stage"] > stages:
            raise BadChange("from_stage", f"is beyond the horizon, whose last stage is {stages}.")
        has_value, has_factor = row["value"] == row["value"], row["factor"] == row["factor"]
        if has_value == has_factor:
            raise BadChange("value", "give either a value or a factor" + (", not both." if has_value else "."))
        spec = _target(row["table"], row["column"])
        self._check_narrowing(row)
        if not (hit := self._cells(change)):
            raise self._miss(row)
        for value, factor in {self._outcome(cell, change) for cell in hit}:
            if isinstance(value, str) and spec.kind != "series":
                raise BadChange("value", f"{spec.name} takes a number, not a profile.")
            numbers = factor * self.profiles.values[value] if isinstance(value, str) else np.array([value], float)
            for fault in out_of_range(spec, numbers).values():
                raise BadChange("value" if has_value else "factor", f"{spec.name} {fault}")
        return hit

    def _check_narrowing(self, row: dict[str, Any]) -> None:
        table = row["table"]
        if row["carrier"] and table not in ("loads", "supplies"):
            raise BadChange("carrier", f"narrows only loads and supplies, not {table}.")
        if row["row"] and table == "settings":
            raise BadChange("row", "a setting has no rows. Leave this blank.")
        if row["row"] and row["row"] not in (ids := self.tables[table]["id"].tolist()):
            raise BadChange("row", f"{quoted(row['row'])} is not in {table}.{hint(row['row'], ids)}")

    def _miss(self, row: dict[str, Any]) -> BadChange:
        """Why a change applies to no cell."""
        table, column = row["table"], row["column"]
        if len(self._narrowed(row)):
            return BadChange("factor", f"hits nothing: {column} has no number to multiply there. Give a value.")
        if row["carrier"]:
            which = f"{quoted(row['row'])} is not one of the" if row["row"] else "there are no"
            return BadChange("carrier", f"hits nothing: {which} {row['carrier']} {table}.")
        if not len(self.tables[table]["id"]):
            return BadChange("table", f"hits nothing: {table} has no rows.")
        if column == "retire_cost":
            return BadChange("row", "hits nothing: only an asset that has a retire_cost can get another.")
        return BadChange("row", f"hits nothing: a candidate takes its {column} from {TABLES[table].types}.")


def _target(table: str, column: str) -> Field:
    """The column or setting that a change names, if it may change by stage."""
    allowed = CHANGEABLE[table]
    fields = SETTINGS if table == "settings" else TABLES[table].fields
    if column in allowed:
        return fields[column]
    if column not in fields:
        advice = key_hint(column, allowed) if table == "settings" else name_hint(column, allowed)
        raise BadChange("column", f"{table} has no {quoted(column)}.{advice}")
    if table != "settings" and column in CHANGEABLE.get(TABLES[table].types, ()):
        raise BadChange("table", f"an option's {column} is its type's, so change it in {TABLES[table].types}.")
    raise BadChange("column", f"{column} cannot change by stage. These can: {', '.join(allowed)}.")
