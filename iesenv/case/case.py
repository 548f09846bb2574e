"""The checked, immutable description of a district."""

import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import pandas as pd

from iesenv._errors import InputError
from iesenv.case.content import Content, assemble
from iesenv.case.errors import CaseError, Problem, hint, quoted
from iesenv.case.schema import TABLE_NAMES, TABLES
from iesenv.case.settings import Entries, flatten, with_defaults
from iesenv.case.sheet import Columns, Sheet, from_python


class _Table:
    """An attribute that gives a copy of the table of its name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, case: "Case | None", owner: type) -> pd.DataFrame:
        return self if case is None else case.table(self.name)


class Case:
    """A district: its networks, devices, loads, prices and options. Checked when made, it never changes.

    Each table is a DataFrame, a list of dicts or a dict of lists. `settings` is nested like `case.toml`,
    or has dotted keys such as "heat.supply_c". Anything wrong raises `CaseError`, with all faults at once.
    """

    _content: Content
    _settings: dict[str, Any]
    _cache: dict[Any, Any]

    buses, gas_nodes, heat_nodes = _Table(), _Table(), _Table()
    lines, transformers, gas_pipes, heat_pipes = _Table(), _Table(), _Table(), _Table()
    line_types, transformer_types, gas_pipe_types, heat_pipe_types = _Table(), _Table(), _Table(), _Table()
    gas_regulators, gas_regulator_types = _Table(), _Table()
    devices, device_types, supplies, loads, profiles = _Table(), _Table(), _Table(), _Table(), _Table()
    heating_types, sessions, changes = _Table(), _Table(), _Table()

    def __init__(self, settings: Mapping[str, Any] | None = None, **tables: Any) -> None:
        entries = Entries("settings", list(flatten({} if settings is None else settings)))
        self.__setstate__(assemble(entries, *_sheets(tables)))

    @classmethod
    def _of(cls, content: Content) -> "Case":
        """A case of content that is known to be sound."""
        case = cls.__new__(cls)
        case.__setstate__(content)
        return case

    def __getstate__(self) -> Content:
        return self._content

    def __setstate__(self, content: Content) -> None:
        vars(self).update(_content=content, _settings=with_defaults(content.given), _cache={})

    def __copy__(self) -> "Case":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Case":
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A case cannot be changed. Make a new one with case.replace({name}=...).")

    def __repr__(self) -> str:
        sizes = [f"{count} {name}" for name, rows in self._content.tables.items() if (count := len(rows["note"]))]
        return f"<Case {self.name!r}: {', '.join(sizes) or 'empty'}>"

    @property
    def settings(self) -> Mapping[str, Any]:
        """Every setting by its dotted key, with defaults filled in."""
        return MappingProxyType(self._settings)

    @property
    def name(self) -> str:
        """The setting `name`."""
        return self._settings["name"]

    @property
    def currency(self) -> str:
        """The setting `currency`, which only labels sums of money."""
        return self._settings["currency"]

    def table(self, name: str) -> pd.DataFrame:
        """A copy of a table, with every column of the format. Blank numbers are NaN and blank text is ""."""
        if name == "profiles":
            profiles = self._content.profiles
            times = pd.DatetimeIndex([]) if profiles.times is None else profiles.times
            return pd.DataFrame({"time": times, **profiles.values}, copy=True)
        if name not in TABLES:
            raise InputError(f"There is no table {quoted(name)}.{hint(str(name), TABLE_NAMES)}")
        return to_frame(name, self._content.tables[name])

    def replace(self, settings: Mapping[str, Any] | None = None, **tables: Any) -> "Case":
        """A new, checked case with these settings changed and these tables replaced. None removes either."""
        changes = dict(flatten({} if settings is None else settings))
        entries = Entries("settings", list((self._content.given | changes).items()))
        if "time_zone" in changes:
            tables.setdefault("profiles", self.profiles)
        return Case._of(assemble(entries, *_sheets(tables), base=self._content))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder, or a workbook if `path` ends in .xlsx. A case that is there is replaced."""
        from iesenv.case.writing import save_case

        save_case(self, path)


def to_frame(table: str, columns: Columns) -> pd.DataFrame:
    """Typed columns as a new DataFrame."""
    # Left alone, pandas 3 would make a column of profile names a string column, which takes no number.
    fields = TABLES[table].fields | (TABLES[TABLES[table].types].fields if TABLES[table].types else {})
    mixed = {name for name, field in fields.items() if field.kind == "series"}
    data = {name: pd.Series(cells, dtype=object) if name in mixed else cells for name, cells in columns.items()}
    return pd.DataFrame(data, copy=True)


def _sheets(tables: Mapping[str, Any]) -> tuple[dict[str, Sheet | None], list[Problem]]:
    sheets: dict[str, Sheet | None] = {}
    problems = []
    for name, data in tables.items():
        if name not in TABLE_NAMES:
            problems.append(Problem(name, None, "", f"there is no such table.{hint(name, TABLE_NAMES)}"))
            continue
        try:
            sheets[name] = from_python(name, [] if data is None else data)
        except CaseError as error:
            sheets[name] = None
            problems += error.problems
    return sheets, problems
