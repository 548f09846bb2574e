"""A district's power network as a case of its own, in which all else is load."""

import dataclasses

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, merging, tables
from iesenv.case.profiles import Profiles
from iesenv.case.schema import TABLES
from iesenv.case.sheet import Columns
from iesenv.physics.records import POWER
from optim.grid.demand import Demand, regulating
from optim.grid.wiring import Wiring


def power_case(wiring: Wiring, demand: Demand, loading: np.ndarray) -> Case:
    """Each bus has one load, and perhaps a second for its devices and pumps. A branch's id is its number.

    A supply that is the only one gives what it must, whatever the branches, so it has no limits here.
    """
    model, buses, profiles = demand.model, assets.arrays(demand.model.case, "buses")["id"], dict[str, np.ndarray]()

    def named(values: np.ndarray) -> np.ndarray:
        """For each column its value, or a new profile if it varies."""
        cells = values[0].astype(object)
        for k in np.flatnonzero((values != values[0]).any(axis=0)).tolist():
            cells[k] = name = str(len(profiles))
            profiles[name] = values[:, k]
        return cells

    at = np.r_[np.arange(len(buses)), np.flatnonzero(demand.other.any(axis=0))]
    kva = np.c_[demand.load, demand.other[:, at[len(buses) :]]]
    loads = {"carrier": "power", "node": buses[at], "kw": 1.0, "kvar": 1.0}
    loads |= {"id": np.arange(len(at)).astype(str), "profile": named(kva.real), "kvar_profile": named(kva.imag)}

    power, own = model.supply_carrier == POWER, assets.arrays(model.case, "supplies")
    supplies = {name: own[name][power] for name in ("id", "carrier", "node", "v_pu", "angle_degree")}
    given = dict(zip(("price_per_kwh", "export_price_per_kwh"), model.prices(demand.rows), strict=True))
    given |= dict(zip(("max_kw", "export_max_kw"), model.supply_limits(demand.rows), strict=True))
    supplies |= {name: named(values[:, power]) for name, values in given.items()}
    if len(set(wiring.supply_bus)) == 1:
        supplies |= {name: np.full(power.sum(), np.inf, object) for name in ("max_kw", "export_max_kw")}

    own = merging.take(assets.arrays(model.case, "devices"), regulating(model))
    devices = {name: own[name] for name in ("id", "bus", "kvar", "kvar_min", "kvar_max", "v_pu")}
    filled = {name: tables.empty(table) for name, table in TABLES.items()}
    filled |= {"buses": model.case._content.tables["buses"], "loads": _table("loads", loads)}
    filled["supplies"] = _table("supplies", supplies)
    filled["devices"] = _table("devices", devices | {"kind": "generator", "capacity_kw": 0.0})
    for name, rows in wiring.tables.items():
        numbers = np.flatnonzero(wiring.table == name)
        kept = {key: rows[key] for key in rows.keys() - {"status", "type", "from_stage", "to_stage"}}
        filled[name] = _table(name, kept | {"id": numbers.astype(str), "max_loading": loading[numbers]})
    times = pd.date_range("2001-01-01", periods=len(demand.rows), freq="h") if len(demand.rows) > 1 else None
    settings = {"power.frequency_hz": model.case.settings["power.frequency_hz"], "costs.unserved_per_kwh": 0.0}
    content = dataclasses.replace(model.case._content, given=settings, tables=filled)
    return Case._of(dataclasses.replace(content, profiles=Profiles(times, profiles)))


def _table(name: str, given: dict) -> Columns:
    columns = {key: tables.blank_column(field, len(given["id"])) for key, field in TABLES[name].fields.items()}
    for key in columns.keys() & given.keys():
        columns[key][:] = given[key]
    return columns
