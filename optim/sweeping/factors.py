"""The factors of a sweep. Each scales a case's own numbers, and the values that its `changes` give them later."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pandas as pd

from iesenv import Case
from iesenv.case import cells
from iesenv.case.kinds import KINDS
from iesenv.case.schema import ASSETS, CARRIERS, TABLES

CAP, CO2_PRICE = "planning.co2_max_t", "costs.co2_per_t"
_PRICES = ("price_per_kwh", "export_price_per_kwh", "peak_price_per_kw")
_DEMAND = ("kw", "kvar")
_COSTS = ("cost", "cost_per_m", "cost_per_kw", "cost_per_kwh")


class Target(NamedTuple):
    """Some columns of a table: in all rows, or in those whose column `by` holds `scope`."""

    table: str
    columns: tuple[str, ...]
    by: str = ""
    scope: str = ""


def _of_carriers(name: str, table: str, columns: tuple[str, ...]) -> dict[str, list[Target]]:
    narrowed = {f"{name}.{carrier}": [Target(table, columns, "carrier", carrier)] for carrier in CARRIERS}
    return {name: [Target(table, columns)]} | narrowed


_VEHICLES = Target("sessions", ("kwh", "max_kw"))  # as though there were more of them
FACTORS = {
    **_of_carriers("factor.price", "supplies", _PRICES),
    **_of_carriers("factor.demand", "loads", _DEMAND),
    **_of_carriers("factor.growth", "loads", ("growth_per_stage",)),
    "factor.price": [Target("supplies", _PRICES), Target("heating_types", ("price_per_kwh",))],
    "factor.demand": [Target("loads", _DEMAND), _VEHICLES],
    "factor.demand.power": [Target("loads", _DEMAND, "carrier", "power"), _VEHICLES],
    "factor.demand.sessions": [_VEHICLES],
    "factor.price.fuel": [Target("heating_types", ("price_per_kwh",))],
    "factor.cost": [Target(TABLES[table].types, _COSTS) for table in (*ASSETS, "loads")],
    "factor.cost.heating": [Target("heating_types", _COSTS)],
    **{f"factor.cost.{table}": [Target(TABLES[table].types, _COSTS)] for table in ASSETS},
    **{f"factor.cost.{kind}": [Target("device_types", _COSTS, "kind", kind)] for kind in KINDS},
    "factor.co2_max": [Target("settings", (CAP,))],
    "factor.co2_price": [Target("settings", (CO2_PRICE,))],
}


def changes_of(changes: pd.DataFrame, table: str, columns: Iterable[str]) -> pd.Series:
    """Which of the changes are of these columns or settings."""
    return (changes["table"] == table) & changes["column"].map(cells.key).isin(columns)


def scaled(case: Case, key: str, factor: float) -> dict[str, Any]:
    """What `case.replace` needs to apply a factor. It is empty if the case has nothing to scale."""
    scale, changes, parts = _Scale(case, factor), case.changes, dict[str, Any]()
    if factor == math.inf:
        capped = changes_of(changes, "settings", [CAP])
        found = capped.any() or case.settings[CAP] < math.inf
        return {"settings": {CAP: math.inf}, "changes": changes[~capped]} if found else {}
    for target in FACTORS[key]:
        if target.table == "settings":
            parts["settings"] = {name: scale(case.settings[name]) for name in target.columns}
            changes = _scaled_changes(changes, target, [], scale)
            continue
        frame = parts[target.table] = case.table(target.table)
        rows = frame.index[frame[target.by] == target.scope] if target.by else frame.index
        for column in frame.columns.intersection(target.columns):
            frame.loc[rows, column] = _each(frame.loc[rows, column], scale)
        if len(rows):
            changes = _scaled_changes(changes, target, frame.loc[rows, "id"].tolist(), scale)
    parts |= {"changes": changes} | ({"profiles": scale.profiles} if scale.copies else {})
    return parts if scale.found else {}


class _Scale:
    """Scales a number or a profile. A profile is scaled in a copy, since other columns may name it too."""

    def __init__(self, case: Case, factor: float) -> None:
        self.profiles, self.factor = case.profiles, factor
        self.copies: dict[str, str] = {}
        self.found = False

    def __call__(self, value: float | str) -> float | str:
        if not isinstance(value, str) and not 0 < abs(value) < math.inf:
            return value
        self.found = True
        if not isinstance(value, str):
            return self.factor * value
        if value not in self.copies:
            self.copies[value] = _unused(f"{value}_scaled", self.profiles.columns)
            self.profiles[self.copies[value]] = self.factor * self.profiles[value]
        return self.copies[value]


def _unused(name: str, taken: Iterable[str]) -> str:
    return _unused(f"{name}_again", taken) if name.casefold() in map(str.casefold, taken) else name


def _each(column: pd.Series, scale: Callable[[Any], Any]) -> pd.Series:
    return pd.Series([scale(value) for value in column], column.index, column.dtype)


def _scaled_changes(changes: pd.DataFrame, target: Target, ids: list[str], scale: _Scale) -> pd.DataFrame:
    """A change of every row, where the factor is only for some, gets narrower changes beside it, which prevail."""
    rows = changes.to_dict("records")
    taken = {_place(row) for row in rows}
    narrower = [{"carrier": target.scope}] if target.by == "carrier" else [{"row": id_} for id_ in ids]
    given = changes_of(changes, target.table, target.columns) & changes["value"].notna()
    for row in [row for row, wanted in zip(rows, given, strict=True) if wanted]:
        if not target.by or row["row"] in ids or (not row["row"] and row["carrier"] == target.scope):
            row["value"] = scale(row["value"])
        elif not row["row"] and not row["carrier"]:
            rows += [
                row | part | {"value": scale(row["value"])} for part in narrower if _place(row | part) not in taken
            ]
    return pd.DataFrame(rows, columns=changes.columns)


def _place(change: dict[str, Any]) -> tuple[Any, ...]:
    return change["from_stage"], change["table"], cells.key(change["column"]), change["row"] or (change["carrier"],)
