"""What a map says of each node, branch, device, supply and load: its data, the plan's part in it, and its flow."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from iesenv import _geography as geography
from iesenv._tables import wide
from iesenv.case import Case, assets, merging
from iesenv.case.cells import is_blank
from iesenv.case.growth import Investment
from iesenv.case.schema import ASSETS, BRANCHES, NODES, PORTS, RATINGS
from iesenv.convert._snapshot import Snapshot

TABLES = (*NODES.values(), *BRANCHES, "devices", "supplies", "loads")
_CARRIERS = BRANCHES | {table: carrier for carrier, table in NODES.items()}
# The columns of a result that a map shows, by the names that they have there.
_SOLVED = {
    "buses": {"v_pu": "v_pu"},
    "gas_nodes": {"p_bar": "p_bar"},
    "heat_nodes": {"supply_c": "supply_c", "return_c": "return_c", "dp_bar": "dp_bar"},
    "lines": {"p_kw": "flow_kw", "loading": "loading"},
    "transformers": {"p_kw": "flow_kw", "loading": "loading"},
    "gas_pipes": {"flow_kw": "flow_kw", "loading": "loading"},
    "gas_regulators": {"flow_kw": "flow_kw", "loading": "loading"},
    "heat_pipes": {"flow_kg_per_s": "flow_kg_per_s", "loading": "loading"},
    "devices": {"kw": "flow_kw"},
    "supplies": {"kw": "flow_kw"},
    "loads": {"kw": "flow_kw"},
}

Row = dict[str, Any]


def properties(
    case: Case, today: Case, made: Iterable[Investment], steps: Mapping[str, Snapshot]
) -> dict[str, list[Row]]:
    """By table, a row for each of its own, without blanks. `case` is `today` with the investments `made`."""
    tables = {table: {row["id"]: row for row in _rows(case, table)} for table in TABLES}
    _add_heating(case, tables["loads"])
    _add_plan(today, made, tables)
    for carrier, step in steps.items():
        _add_flows(carrier, step, tables)
    return {table: list(rows.values()) for table, rows in tables.items()}


def geometries(case: Case, table: str, xy: Mapping[str, np.ndarray]) -> np.ndarray:
    """The two ends of each branch, or else a point for each row. NaN where there are no coordinates."""
    return (geography.ends if table in BRANCHES else geography.places)(case, table, xy)


def _rows(case: Case, table: str) -> list[Row]:
    tables = case._content.tables
    columns = merging.with_types(tables, table, tables[table]) if table in ASSETS else tables[table]
    rows = []
    for cells in zip(*(column.tolist() for column in columns.values()), strict=True):
        row = {name: cell for name, cell in zip(columns, cells, strict=True) if not is_blank(cell)}
        if table in _CARRIERS:
            row["carrier"] = _CARRIERS[table]
        if table in ASSETS:
            row["in_service"] = row.setdefault("status", "existing") == "existing" and row.get("from_stage", 1) <= 1
        rows.append(row)
    return rows


def _add_heating(case: Case, rows: dict[str, Row]) -> None:
    for row, source in zip(rows.values(), assets.arrays(case, "loads")["carrier"].tolist(), strict=True):
        if row["carrier"] == "heat":
            row["heating"] = source or "none"


def _add_plan(today: Case, made: Iterable[Investment], tables: dict[str, dict[str, Row]]) -> None:
    """The latest investment in each asset, and the type that it had before the plan."""
    there = set()
    for table in (*ASSETS, "loads"):
        columns = today._content.tables[table]
        stands = columns["type"] != "" if table == "loads" else columns["status"] != "candidate"
        there |= {(table, id_) for id_ in columns["id"][stands]}
        for id_, type_ in zip(columns["id"][stands], columns["type"][stands], strict=True):
            if type_ and type_ != tables[table][id_].get("type"):
                tables[table][id_]["type_today"] = type_
    for item in (each for each in made if not each.switches):
        action = "retire" if not item.type else "replace" if item[1:3] in there else "build"
        tables[item.table][item.id] |= {"stage": int(item.stage), "action": action}
        (there.add if item.type else there.discard)(item[1:3])


def _add_flows(carrier: str, step: Snapshot, tables: dict[str, dict[str, Row]]) -> None:
    """Of what belongs to this carrier. A device belongs to the last of power, gas and heat that it has a node in."""
    for table, names in _SOLVED.items():
        solved = wide(step.states, table)
        for column, name in names.items():
            for id_, value in zip(solved.ids, solved.columns[column][0].tolist(), strict=True):
                row = tables[table][id_]
                mine = PORTS[carrier] in row if table == "devices" else row["carrier"] == carrier
                rated = name != "loading" or math.isfinite(row.get(RATINGS[table], math.inf))
                if mine and rated and math.isfinite(value):
                    row[name] = float(f"{value:.7g}")
