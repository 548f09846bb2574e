"""A pandapower or pandapipes network as plain data.

Their own loaders import whichever module a file names, and build objects from it. So files are parsed here
as mere JSON, and nothing in them is ever looked up or called.
"""

import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import cells, text
from iesenv.case.errors import CaseError, quoted, refusal
from iesenv.case.fields import LARGEST
from iesenv.convert._draft import Draft

NOT_ELEMENTS = ("res_", "_")  # how the names of results and of internal tables begin


@dataclass
class Element:
    """One row of a network's table, without its blanks."""

    file: str
    table: str
    index: Any
    values: dict[str, Any]

    def __contains__(self, column: str) -> bool:
        return column in self.values

    def wrong(self, message: str) -> CaseError:
        return refusal(self.file, f"{self.table} {self.index}: {message}")

    def number(self, column: str, default: float | None = None) -> float:
        value = self.values.get(column, default)
        if not isinstance(value, Real) or (value is not default and LARGEST < abs(float(value)) < math.inf):
            raise self.wrong(f"{column} is {'missing' if value is None else quoted(value)}, not an ordinary number.")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if not (value := self.number(column, default)) > 0:
            raise self.wrong(f"{column} must be above 0, not {value:g}.")
        return value

    def node(self, column: str, nodes: Collection[Any]) -> int:
        """The index that a column refers to."""
        if (value := self.number(column)) not in nodes:
            raise self.wrong(f"its {column}, {value:g}, does not exist.")
        return int(value)

    def word(self, column: str) -> str:
        value = self.values.get(column, "")
        return value if isinstance(value, str) else ""

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.values.get(column, default)
        if isinstance(value, str) and value.strip().casefold() in ("true", "false"):
            return value.strip().casefold() == "true"
        if not isinstance(value, Real | np.bool_):
            raise self.wrong(f"{column} is {quoted(value)}, not true or false.")
        return bool(value)

    @property
    def on(self) -> bool:
        return self.flag("in_service", True)

    @property
    def label(self) -> str:
        name = self.values.get("name", "")
        return cells.printable(name) if isinstance(name, str) else str(name)


class Net:
    def __init__(self, file: str, entries: Mapping[str, Any]) -> None:
        self.file, self.entries = file, entries
        self._tables: dict[str, dict[Any, Element]] = {}

    def rows(self, table: str) -> list[Element]:
        return list(self.by_index(table).values())

    def by_index(self, table: str) -> dict[Any, Element]:
        if table not in self._tables:
            self._tables[table] = {row.index: row for row in self._read(table)}
        return self._tables[table]

    def _read(self, table: str) -> list[Element]:
        frame = self.entries.get(table)
        if not isinstance(frame, pd.DataFrame):
            return []
        if not (all(isinstance(index, Integral) for index in frame.index) and frame.index.is_unique):
            raise refusal(self.file, f"the index of {table} must be whole numbers, each used once.")
        frame = frame.set_axis([str(name) for name in frame.columns], axis="columns")
        records = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        names = frame.columns.tolist()
        given = (
            {name: cell for name, cell in zip(names, row, strict=True) if not cells.is_blank(cell)} for row in records
        )
        return [Element(self.file, table, *pair) for pair in zip(frame.index.tolist(), given, strict=True)]

    def options(self, name: str | None = "user_pf_options") -> Element:
        """The options that the owner stored for the solver or, for None, the network's own entries."""
        values = self.entries if name is None else self.entries.get(name)
        values = values if isinstance(values, Mapping) else {}
        return Element(self.file, name or "network", "", {k: v for k, v in values.items() if not cells.is_blank(v)})

    def places(self, table: str) -> dict[Any, dict[str, float]]:
        """The `x` and `y` of each node that has them, from a table of geodata or else from a `geo` column."""
        points = {row.index: _point(row.values.get("geo")) for row in self.rows(table)}
        points |= {row.index: [row.values.get("x"), row.values.get("y")] for row in self.rows(f"{table}_geodata")}
        return {
            index: {"x": point[0], "y": point[1]}
            for index, point in points.items()
            if len(point) >= 2 and all(isinstance(part, Real) and math.isfinite(part) for part in point[:2])
        }

    @property
    def crs(self) -> str:
        """The system that the network says its coordinates are in. Blank if it names none."""
        code = self.entries.get("gis_epsg_code")
        return f"EPSG:{code}" if isinstance(code, Integral | str) and str(code).isdecimal() else ""

    def refuse_others(self, draft: Draft, handled: Collection[str], advice: Mapping[str, str]) -> None:
        """Name every element of a kind that has no counterpart. Elements are what can be in service."""
        for table, frame in self.entries.items():
            if table in handled or table.startswith(NOT_ELEMENTS) or "in_service" not in getattr(frame, "columns", ()):
                continue
            rows = self.rows(table)
            for row in rows:
                if not row.on:
                    draft.note("is out of service, and was left out.", table, row.index)
                elif table == "controller":
                    draft.note("is not run: what it controls keeps the value in the file.", table, row.index)
            if table != "controller":
                reason = f"this kind of element cannot be modelled. {advice.get(table, 'Remove or replace it.')}"
                draft.refuse(table, [row.index for row in rows if row.on], reason)


def _point(geo: Any) -> list[Any]:
    try:
        return list((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"])
    except (ValueError, TypeError, KeyError):
        return []


def read_json(path: Path) -> Net:
    source = text.read_text(path, path.name, [])
    try:
        return Net(path.name, _entries(json.loads(source)))
    except json.JSONDecodeError as error:
        raise refusal(path.name, f"is not valid JSON: {error.msg}.", error.lineno) from error
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise refusal(path.name, f"is not a network as pandapower or pandapipes save it ({error}).") from error


def unwrap(value: Any) -> Any:
    """The data inside the wrapper that these libraries put around an object."""
    if not (isinstance(value, dict) and "_object" in value):
        return value
    inner = value["_object"]
    if isinstance(inner, str) and value.get("_class") in ("bool", "bool_"):
        return inner.casefold() == "true"
    return json.loads(inner) if isinstance(inner, str) and inner.lstrip()[:1] in ("{", "[") else inner


def _entries(network: Any) -> dict[str, Any]:
    data = unwrap(network)
    return {name: _entry(name, value) for name, value in data.items()} if isinstance(data, dict) else {}


def _entry(name: str, value: Any) -> Any:
    if name == "nets" and isinstance(value, dict):
        return {key: _entries(network) for key, network in value.items()}
    if name.startswith(NOT_ELEMENTS) or name == "std_types":
        return None
    if isinstance(value, dict) and value.get("_class") == "DataFrame":
        return _frame(value)
    if name == "profiles" and isinstance(value, dict):
        return {key: _profiles(item) for key, item in value.items() if isinstance(item, dict) and "_object" in item}
    if (
        isinstance(value, dict)
        and value.get("_class") == "GeoDataFrame"
        and name in ("bus_geodata", "junction_geodata")
    ):
        points = {int(feature["id"]): _point(feature["geometry"])[:2] for feature in unwrap(value)["features"]}
        return pd.DataFrame([dict(zip("xy", point, strict=False)) for point in points.values()], list(points))
    return _plain(value) if name in ("fluid", "user_pf_options") else unwrap(value)


def _frame(value: dict[str, Any]) -> pd.DataFrame:
    table = unwrap(value)
    if "columns" not in table:
        return pd.DataFrame(table, dtype=object).rename(index=int)
    return pd.DataFrame(table["data"], table["index"], [str(name) for name in table["columns"]], dtype=object)


def _profiles(value: dict[str, Any]) -> pd.DataFrame:
    frame = _frame(value)
    if "'time': 'datetime64" in str(value.get("dtype")):  # saved as milliseconds, in UTC if it had a zone
        zoned = "," in value["dtype"]["time"]
        frame["time"] = pd.to_datetime(frame["time"].astype(float), unit="ms", utc=zoned)
    return frame


def attributes(value: Any) -> Mapping[str, Any]:
    """Those of an object in a table's cell, such as a controller, whether it is in memory or in a file."""
    try:
        found = _plain(value if isinstance(value, dict) else getattr(value, "__dict__", None))
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def _plain(value: Any) -> Any:
    value = unwrap(value)
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | pd.Index):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
