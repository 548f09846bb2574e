"""The settings of a case: flat, with dotted keys."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from iesenv.case import cells, tables
from iesenv.case.errors import Problem, hint, quoted, refusal
from iesenv.case.fields import Field
from iesenv.case.names import name_hint
from iesenv.case.schema import FORMAT, FRICTION_LAWS, SETTINGS


@dataclass
class Entries:
    """Settings as they were found. `rows` gives the line or row of each key, where it is known."""

    file: str
    values: list[tuple[str, Any]]
    rows: dict[str, int] = field(default_factory=dict)

    def problem(self, name: str, message: str) -> Problem:
        return Problem(self.file, self.rows.get(name), "", f"{name}: {message}")


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(settings, Mapping):
        raise refusal("settings", "must be a dict, nested like case.toml or with dotted keys.")
    for name, value in settings.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{cells.key(name)}.")
        else:
            yield prefix + cells.key(name), value


def check_format(entries: Entries) -> None:
    """Refuse a later format before anything else, since its other differences are not the user's errors."""
    for name, value in entries.values:
        if name == "format" and isinstance(value, int | float) and value > FORMAT:
            message = f"this case has format {value:g}, and this iesenv reads format {FORMAT}. Upgrade iesenv."
            raise refusal(entries.file, message, entries.rows.get(name))


def typed(entries: Entries, profiles: Collection[str] | None, problems: list[Problem]) -> dict[str, Any]:
    """The settings that were given, without defaults."""
    given: dict[str, Any] = {}
    for name, cell in entries.values:
        if name not in SETTINGS:
            problems.append(entries.problem(name, f"there is no such setting.{key_hint(name, SETTINGS)}"))
        elif name in given:
            problems.append(entries.problem(name, "is given twice."))
        elif cell is not None and not (isinstance(cell, str) and cells.is_blank(cell)):
            try:
                given[name] = _value(SETTINGS[name], cell, profiles)
            except cells.BadCell as fault:
                problems.append(entries.problem(name, str(fault)))
    years = given.get("planning.years_per_stage")
    if isinstance(years, tuple) and (stages := given.get("planning.stages", len(years))) != len(years):
        message = f"lists {len(years)} stages, but planning.stages is {stages}."
        problems.append(entries.problem("planning.years_per_stage", message))
    return given


def key_hint(name: str, keys: Collection[str]) -> str:
    """A key in the wrong section is a likelier slip than a misspelt one."""
    elsewhere = [key for key in keys if key.rpartition(".")[2] == name.rpartition(".")[2]]
    return hint(name, elsewhere) or name_hint(name, keys)


def _wholes(setting: Field, cell: Any) -> int | tuple[int, ...]:
    """One whole number or a list, which a workbook holds as text: [2, 3, 10]."""
    one = replace(setting, kind="whole")
    if isinstance(cell, str) and re.search(r"[\[;|]|,(?!0+\s*$)", cell):
        cell = re.split(r"\s*[,;|]\s*", cell.strip(" []"))
    if not isinstance(cell, list | tuple | range | np.ndarray):
        return _value(one, cell, ())
    if not 1 <= len(cell) <= SETTINGS["planning.stages"].most:
        raise cells.BadCell(f"must list from 1 to {SETTINGS['planning.stages'].most:g} stages.")
    return tuple(_value(one, each, ()) for each in cell)


def _value(setting: Field, cell: Any, profiles: Collection[str] | None) -> Any:
    if setting.kind == "wholes":
        return _wholes(setting, cell)
    if cells.is_blank(cell):
        raise cells.BadCell("must not be NaN.")
    if setting.kind == "friction" and cells.key(cell) in FRICTION_LAWS:
        return cells.key(cell)
    values, faults = tables.convert(setting, [cell], ".", profiles)
    if faults and setting.kind == "friction" and isinstance(cell, str):
        raise cells.BadCell(f"{quoted(cell)} is no friction law or factor.{hint(cell, FRICTION_LAWS)}")
    if faults:
        raise cells.BadCell(faults[0])
    if setting.name == "format" and values[0] != FORMAT:
        raise cells.BadCell(f"this iesenv reads format {FORMAT} only.")
    return int(values[0]) if setting.kind == "whole" else values.tolist()[0]


def with_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    years = given.get("planning.years_per_stage")
    given = {"planning.stages": len(years), **given} if isinstance(years, tuple) else given
    return {name: given.get(name, setting.default) for name, setting in SETTINGS.items()}
