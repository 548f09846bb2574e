"""The errors and warnings of reactive controls, held voltages, tap changers and limits on operation."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from iesenv.case import merging
from iesenv.case.errors import quoted
from iesenv.case.findings import Finding, Tables, is_one_of, may_be
from iesenv.case.kinds import KINDS, STORES
from iesenv.case.schema import RATINGS
from iesenv.case.tables import blanks

_HAS_BUS = is_one_of(*(name for name, kind in KINDS.items() if kind.power))
_TAP = ("tap_step_percent", "tap_min", "tap_max")


def errors(tables: Tables) -> Iterator[Finding]:
    devices = tables["devices"]
    ordered = ~(devices["kvar_min"] > devices["kvar_max"])
    yield Finding("devices", "kvar", ordered & (devices["kvar"] < devices["kvar_min"]), "is below kvar_min.")
    yield Finding("devices", "kvar", ordered & (devices["kvar"] > devices["kvar_max"]), "is above kvar_max.")
    for name in ("kvar_min", "kvar_max"):
        message = "must be finite, as it bounds a control. Only a device with v_pu may have no limit."
        yield Finding("devices", name, np.isinf(devices[name]) & blanks(devices["v_pu"]), message)
    must_run = _given(devices["must_run"])
    message = "{id} is a store, or may become one, and a store cannot always give."
    yield Finding("devices", "must_run", must_run & may_be(tables, is_one_of(*STORES)), message)
    message = "{id} is balancing, so its network's demand sets its output. Give it one of the two."
    yield Finding("devices", "must_run", must_run & devices["balancing"], message)
    yield from _conflicting_voltages(tables)
    for table, stated, step, low, high in _taps(tables):
        for name, position in ("tap_min", low), ("tap_max", high):
            message = "takes the from_kv of {id} to 0 or below, at its tap_step_percent."
            yield Finding(table, name, stated & (step * position <= -100), message)


def warnings(tables: Tables) -> Iterator[Finding]:
    devices, loads, has_bus = tables["devices"], tables["loads"], may_be(tables, _HAS_BUS)
    for name in ("kvar", "kvar_min", "kvar_max", "v_pu"):
        message = "has no effect on {id}, whose kind has no bus."
        yield Finding("devices", name, _given(devices[name]) & ~has_bus, message)
    holds = has_bus & _given(devices["v_pu"])
    message = "{id} cannot hold it, as its kvar_min equals its kvar_max."
    yield Finding("devices", "v_pu", holds & (devices["kvar_min"] == devices["kvar_max"]), message)
    supplies = merging.take(tables["supplies"], tables["supplies"]["carrier"] == "power")
    held = np.append(np.nan_to_num(supplies["v_pu"], nan=1.0), np.nan)[
        merging.positions(supplies["node"], devices["bus"])
    ]
    message = "has no effect on {id}: a supply holds its bus at another voltage."
    yield Finding("devices", "v_pu", holds & ~np.isnan(held) & (held != devices["v_pu"]), message)
    idle = ~blanks(loads["kvar_profile"]) & (loads["carrier"] == "power") & ~_given(loads["kvar"])
    if "kvar" not in map(str.casefold, tables["changes"]["column"]):
        yield Finding("loads", "kvar_profile", idle, "multiplies kvar, and {id} has none.")
    for table, stated, step, low, high in _taps(tables):
        if table == "transformer_types":  # Otherwise, its transformers may give the rest.
            stated = stated & np.isin(tables[table]["id"], merging.options(tables, "transformers")[1]["type"])
        message = "has no effect on {id}: its tap_min and tap_max are both 0."
        yield Finding(table, "tap_step_percent", stated & (step != 0) & (low == high), message)
        message = "is blank or 0, so the tap positions of {id} have no effect."
        yield Finding(table, "tap_step_percent", stated & (step == 0) & (low < high), message)
    for table, rating in RATINGS.items():
        own, rated = tables[table], np.isfinite(merging.with_types(tables, table, tables[table])[rating])
        rows, offers = merging.options(tables, table)
        rated[rows[np.isfinite(offers[rating])]] = True
        limited = ~blanks(own["max_loading"]) & (own["max_loading"] != 1)
        yield Finding(table, "max_loading", limited & ~rated, f"has no effect on {{id}}, which has no {rating}.")


def _given(column: np.ndarray) -> np.ndarray:
    return ~blanks(column) & (column != 0)


def _conflicting_voltages(tables: Tables) -> Iterator[Finding]:
    """Devices that can be in service together must hold their bus at one voltage."""
    devices, by_bus = tables["devices"], dict[str, list[int]]()
    holds = _given(devices["v_pu"]) & (devices["status"] != "open") & may_be(tables, _HAS_BUS)
    for row in np.flatnonzero(holds).tolist():
        by_bus.setdefault(devices["bus"][row], []).append(row)
    first, last, v_pu = devices["from_stage"], devices["to_stage"], devices["v_pu"]
    for bus, rows in by_bus.items():
        pairs = combinations(rows, 2) if bus and np.ptp(v_pu[rows]) else ()
        conflicts = {b: a for a, b in pairs if v_pu[a] != v_pu[b] and not (last[a] < first[b] or last[b] < first[a])}
        for row, other in conflicts.items():
            message = (
                f"{quoted(devices['id'][other])} holds {quoted(bus)} at {v_pu[other]:.9g}, and a bus has one voltage."
            )
            yield Finding("devices", "v_pu", np.arange(len(v_pu)) == row, message)


def _taps(tables: Tables) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Of types and of transformers: the table, the rows that answer for their taps, the step, and the range."""
    types, own = tables["transformer_types"], tables["transformers"]
    for table, columns in (
        ("transformer_types", types),
        ("transformers", merging.with_types(tables, "transformers", own)),
    ):
        step, low, high = (np.nan_to_num(columns[name]) for name in _TAP)
        yield table, np.ones(len(step), bool) if columns is types else own["status"] != "candidate", step, low, high
