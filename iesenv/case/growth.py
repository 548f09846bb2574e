"""A case in a later stage: its changes applied, its loads grown, and a plan's investments built."""

import dataclasses
from collections.abc import Iterable
from math import isclose, nan
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from iesenv._errors import InputError
from iesenv.case import assets, merging, timeline
from iesenv.case.case import Case
from iesenv.case.changes import Cell, Changes
from iesenv.case.errors import hint, quoted
from iesenv.case.kinds import RENEWABLES
from iesenv.case.schema import ASSETS, TABLES
from iesenv.case.sheet import Columns
from iesenv.case.tables import blank_column

CAPACITIES = ("capacity_kw", "capacity_kwh")
OPEN, CLOSE = "|open", "|close"  # in the place of a type, whose id cannot hold that mark
SWITCHINGS = {OPEN: "open", CLOSE: "close"}  # with their actions in a plan's table
Loads: TypeAlias = Columns | pd.DataFrame  # resolved ones. By default they are the case's own.


class Investment(NamedTuple):
    """Without a `type` it retires the asset, and with `OPEN` or `CLOSE` it switches it.

    The capacities are those of a scalable device.
    """

    stage: int
    table: str
    id: str
    type: str
    capacity_kw: float | None = None
    capacity_kwh: float | None = None

    @property
    def switches(self) -> bool:
        return self.type in SWITCHINGS


def read_investments(investments: pd.DataFrame | Iterable[tuple[Any, ...]] | None) -> list[Investment]:
    """From a plan's table, or from tuples. The earliest come first."""
    if isinstance(investments, pd.DataFrame):
        frame = investments.reindex(columns=list(Investment._fields)).astype(object)
        for kind, action in SWITCHINGS.items() if "action" in investments else ():
            frame.loc[(investments["action"] == action).to_numpy(bool), "type"] = kind
        investments = frame.where(frame.notna(), None).itertuples(index=False, name=None)
    items = (Investment(*row) for row in (() if investments is None else investments))
    named = (item._replace(id=str(item.id), type="" if item.type is None else str(item.type)) for item in items)
    return sorted(named, key=lambda item: item.stage)


def is_switching(investments: pd.DataFrame) -> pd.Series:
    """The rows of a plan's table that open or close a branch."""
    return investments["action"].isin(SWITCHINGS.values())


def stage_years(case: Case) -> np.ndarray:
    """The length of each stage."""
    return np.broadcast_to(case.settings["planning.years_per_stage"], case.settings["planning.stages"])


def load_factors(case: Case, stage: int, loads: Loads | None = None) -> np.ndarray:
    """(1 + growth_per_stage)^(stage − 1) for each load, and 0 for one that is absent in this stage."""
    loads = assets.arrays(case, "loads") if loads is None else loads
    return np.where(assets.is_there(loads, stage), (1 + loads["growth_per_stage"]) ** (stage - 1), 0.0)


def draw_shapes(case: Case, loads: Loads, rows: Any = None) -> np.ndarray:
    """[rows, loads]: what each draws for one of its `kw`."""
    return timeline.table(case, loads["profile"], rows) / timeline.table(case, loads["efficiency"], rows)


def total_kw(case: Case, kw: np.ndarray, loads: Loads | None = None) -> np.ndarray:
    """What the loads draw together in each step, were these their `kw`."""
    loads = assets.arrays(case, "loads") if loads is None else loads
    weights: dict[tuple[float | str, float | str], float] = {}
    for shape, weight in zip(zip(loads["profile"], loads["efficiency"], strict=True), kw, strict=True):
        weights[shape] = weights.get(shape, 0.0) + weight
    parts = (weight * timeline.series(case, a) / timeline.series(case, b) for (a, b), weight in weights.items())
    return sum(parts, np.zeros(timeline.steps(case)))


def load_and_infeed_kw(case: Case, stage: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Of power, in each step. Infeed is that of negative loads, and of devices that give power unless told not to."""
    loads, devices = assets.arrays(case, "loads"), assets.arrays(case, "devices", assets.EXISTING)
    kw = loads["kw"] * load_factors(case, stage) * (loads["carrier"] == "power")
    runs = (devices["setpoint_kw"] > 0) | (devices["must_run"] != 0)
    runs &= np.isin(devices["kind"], (*RENEWABLES, "generator", "chp")) & assets.is_there(devices, stage)
    shapes = {"profile": devices["profile"], "efficiency": np.ones(len(runs))}
    load = total_kw(case, kw.clip(0))
    infeed = total_kw(case, (-kw).clip(0)) + total_kw(case, devices["capacity_kw"] * runs, shapes)
    return load.clip(0), infeed - load.clip(max=0)


def changed(case: Case, stage: int = 1) -> Case:
    """The case with the values of a stage in every stage. Nothing is grown or built."""
    if not len(case._content.tables["changes"]["table"]):
        return case
    if (changed, stage) not in case._cache:
        given, tables, profiles = _changes(case).applied(stage)
        content = dataclasses.replace(case._content, given=given, tables=tables, profiles=profiles)
        case._cache[changed, stage] = Case._of(content)
    return case._cache[changed, stage]


def grow(case: Case, investments: Any, stage: int) -> Case:
    """The case whose stage 1 is this one's `stage`, with the investments up to then made, and its later changes.

    Every table but `changes` keeps its rows and their order. An asset that has ended or is retired is a candidate.
    """
    stages = case.settings["planning.stages"]
    if not isinstance(stage, Integral) or not 1 <= stage <= stages:
        raise InputError(f"stage must be a whole number from 1 to {stages}, not {stage!r}.")
    made = [item for item in read_investments(investments) if item.stage <= stage]
    return _with_later_changes(case, in_stage(case, made, int(stage)), made, int(stage))


def in_stage(case: Case, made: Iterable[Investment], stage: int) -> Case:
    """As `grow`, but without the later changes, and with all of `made` built whatever its stage."""
    now, built, switched = changed(case, stage), dict[str, list[Investment]](), dict[str, list[Investment]]()
    for item in made:
        (switched if item.switches else built).setdefault(item.table, []).append(item)
    tables = now._content.tables | {table: _build(now, table, items) for table, items in built.items()}
    tables |= {table: _switch(tables.get(table, {}), items) for table, items in switched.items()}
    tables |= {table: _shift_assets(table, tables[table], stage) for table in ASSETS}
    tables["loads"] = _shift_loads(tables["loads"], stage)
    given, years = dict(now._content.given), stage_years(case)
    given["planning.stages"] = len(years) - stage + 1
    if isinstance(given.get("planning.years_per_stage"), tuple):
        given["planning.years_per_stage"] = given["planning.years_per_stage"][stage - 1 :]
    if "planning.first_year" in given:
        given["planning.first_year"] += int(years[: stage - 1].sum())
    return Case._of(dataclasses.replace(now._content, given=given, tables=tables))


def _changes(case: Case) -> Changes:
    return Changes(case._content.given, case._content.tables, case._content.profiles)


def _build(case: Case, table: str, items: list[Investment]) -> Columns:
    if table not in (tables := (*ASSETS, "loads")):
        raise InputError(f"Nothing can be built in the table {quoted(table)}.{hint(str(table), tables)}")
    before = case._content.tables[table]
    columns, rows = {name: column.copy() for name, column in before.items()}, dict[str, int]()
    rows.update(zip(before["id"], range(len(before["id"])), strict=True))
    for item in {item.id: item for item in items}.values():
        row = rows.get(item.id, -1)
        retirable = row >= 0 and table in ASSETS and before["status"][row] != "candidate"
        if not (row >= 0 and item.type in before["options"][row].split("|") if item.type else retirable):
            what = f"builds {quoted(item.type)} at" if item.type else "retires"
            raise InputError(
                f"The plan {what} {quoted(item.id)} in {table}, "
                "which this case does not offer. Was it made for another case?"
            )
    at = np.array([rows[item.id] for item in items], int)
    if table == "loads":
        columns["type"][at] = [item.type for item in items]
        return columns
    _clear(table, columns, at)
    for item, row in zip(items, at.tolist(), strict=True):
        stays_open = before["status"][row] == "open" and "switchable" in before and before["switchable"][row] == 1
        columns["status"][row] = "candidate" if not item.type else "open" if stays_open else "existing"
        columns["type"][row] = item.type
        if table == "devices" or not item.type:
            columns["options"][row] = ""
        if table == "devices" and item.type:
            columns["capacity_kw"][row], columns["capacity_kwh"][row] = _capacities(case, item)
    return columns


def _switch(columns: Columns, items: list[Investment]) -> Columns:
    """What has been retired, or is not built, stays a candidate."""
    rows = {name: row for row, name in enumerate(columns.get("id", ()))}
    for item in items:
        if not (item.id in rows and "switchable" in columns and columns["switchable"][rows[item.id]] == 1):
            raise InputError(
                f"The plan {SWITCHINGS[item.type]}s {quoted(item.id)} in {item.table}, "
                "which is not switchable in this case. Was it made for another case?"
            )
    status = columns["status"].copy()
    for item in items:
        if status[rows[item.id]] != "candidate":
            status[rows[item.id]] = "open" if item.type == OPEN else "existing"
    return columns | {"status": status}


def _clear(table: str, columns: Columns, rows: np.ndarray) -> None:
    """Blank the type, the data and the stages of these rows, in place."""
    own = (TABLES[table].fields[name] for name in ("type", "from_stage", "to_stage", "retire_cost"))
    for field in (*TABLES[table].inherited, *own):
        columns[field.name][rows] = blank_column(field, 1)[0]


def _capacities(case: Case, item: Investment) -> list[float]:
    """Blank where they are the type's."""
    types = assets.arrays(case, "device_types")
    row, chosen = merging.positions(types["id"], np.array([item.type]))[0], []
    for name, size in zip(CAPACITIES, (item.capacity_kw, item.capacity_kwh), strict=True):
        most = types[name][row]
        if size is None or isclose(size, most):
            chosen.append(nan)
        elif types["scalable"][row] and 0 <= size < most:
            chosen.append(size)
        else:
            has = f"offers from 0 to {most:g}" if types["scalable"][row] else f"has {most:g}, and is not scalable"
            raise InputError(f"The plan gives {quoted(item.id)} a {name} of {size:g}, but {quoted(item.type)} {has}.")
    return chosen


def _shift_assets(table: str, columns: Columns, stage: int) -> Columns:
    if len(ended := np.flatnonzero(columns["to_stage"] < stage)):
        columns = {name: column.copy() for name, column in columns.items()}
        _clear(table, columns, ended)
        columns["status"][ended] = "candidate"
        if table == "devices":
            columns["options"][ended] = ""
    return _shift_stages(columns, stage)


def _shift_loads(loads: Columns, stage: int) -> Columns:
    scale = np.where(loads["to_stage"] < stage, 0.0, _grown(loads, stage))
    return _shift_stages(loads, stage) | {"kw": loads["kw"] * scale, "kvar": loads["kvar"] * scale}


def _grown(loads: Columns, stage: int) -> np.ndarray:
    return (1 + np.nan_to_num(loads["growth_per_stage"])) ** (stage - 1)


def _shift_stages(columns: Columns, stage: int) -> Columns:
    return columns | {name: np.maximum(columns[name] - (stage - 1), 1) for name in ("from_stage", "to_stage")}


def _with_later_changes(case: Case, grown: Case, made: list[Investment], stage: int) -> Case:
    """A later factor is on a value that `grown` no longer has, so each cell gets later values of its own."""
    changes, tables, rows = _changes(case), case._content.tables, []
    profiles, before = dict(grown._content.profiles.values), changes.values(stage)[0]
    rebuilt = {(item.table, item.id) for item in made if not item.switches}
    for later in np.unique(tables["changes"]["from_stage"][tables["changes"]["from_stage"] > stage]).astype(int):
        values, scaled = changes.values(later)
        for (table, column, row), value in values.items():
            name = "" if table == "settings" else tables[table]["id"][row]
            gone = table in ASSETS and ((table, name) in rebuilt or tables[table]["to_stage"][row] < stage)
            if value != before.get(Cell(table, column, row)) and (column in ("profile", "supply_c") or not gone):
                new = value * _grown(tables["loads"], stage)[row] if column in ("kw", "kvar") else value
                rows.append(
                    {"from_stage": later - stage + 1, "table": table, "column": column, "row": name, "value": new}
                )
        before, profiles = values, profiles | scaled
    if not rows:
        return grown
    content = dataclasses.replace(grown._content, profiles=dataclasses.replace(case._content.profiles, values=profiles))
    return Case._of(content).replace(changes=rows)
