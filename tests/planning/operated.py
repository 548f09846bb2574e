"""Made-up districts with committed units and chargers on offer, and the cost of each of their plans."""

import itertools

import numpy as np
import pandas as pd

import iesenv
from iesenv.case.schema import COMMITMENT
from tests.operation import hubs
from tests.planning.tiny import every_plan, tiny_tables, true_costs

_SITE = ["id", "bus", "gas_node", "heat_node"]


def hub(seed, days):
    """One year of `tests.operation.hubs`, whose CHP, tank and charger are yet to be chosen. Two days are used whole."""
    rng, case = np.random.default_rng([seed, 1]), hubs.hub(seed, hours=24 * days, sessions=4 * days)
    devices = case.devices.set_index("id", drop=False)
    data = devices[["kind", "capacity_kw", "capacity_kwh", "efficiency", "heat_efficiency", *COMMITMENT]]
    chp, tank, yard = (data.loc[name].dropna().to_dict() for name in ("chp", "tank", "yard"))
    free = {name: value for name, value in chp.items() if name not in COMMITMENT}
    price = rng.uniform(40_000, 160_000)
    types = [
        chp | {"id": "chp-rigid", "min_load": rng.uniform(0.5, 0.95), "cost": price},
        free | {"id": "chp-free", "capacity_kw": rng.uniform(200, 400), "cost": price * rng.uniform(0.9, 1.4)},
        tank | {"id": "tank-1", "cost": rng.uniform(5_000, 50_000)},
        yard | {"id": "yard-small", "capacity_kw": rng.uniform(20, 70), "cost": 1000},
        yard | {"id": "yard-large", "capacity_kw": 200, "efficiency": 0.96, "cost": rng.uniform(2000, 12_000)},
    ]
    options = {"chp": "chp-rigid|chp-free", "tank": "tank-1", "yard": "yard-small|yard-large"}
    sites = devices.loc[list(options), _SITE].assign(status="candidate", options=list(options.values()))
    return case.replace(
        {"planning": {"years_per_stage": 1, "representative_days": 2}},
        device_types=types,
        devices=[*devices.drop(list(options)).to_dict("records"), *sites.to_dict("records")],
        sessions=case.sessions.assign(kwh=0.8 * case.sessions["kwh"]),
    )


def hub_costs(case):
    """By the types that are built, the cost in the independent programme. It is inf where a vehicle leaves short."""
    devices, types, costs = case.devices, case.device_types.set_index("id"), {}
    sites, per_year = devices[devices["status"] == "candidate"], 8760 / len(case.profiles)
    choices = [[(site.id, name) for name in site.options.split("|")] for site in sites.itertuples()]
    for chosen in itertools.product([None, *choices[0]], [None, *choices[1]], choices[2]):
        built = dict(filter(None, chosen))
        rows = [sites.set_index("id", drop=False).loc[site, _SITE].to_dict() for site in built]
        rows = [row | types.loc[built[row["id"]], ["kind", "capacity_kw", "capacity_kwh", "efficiency"]].to_dict()
                | types.loc[built[row["id"]], ["heat_efficiency", *COMMITMENT]].to_dict() for row in rows]  # fmt: skip
        if _serves(case, rows[-1]):
            standing = case.replace(devices=[*devices.drop(sites.index).to_dict("records"), *rows])
            costs[frozenset(built.values())] = per_year * hubs.optimum(standing) + types["cost"][built.values()].sum()
    return costs


def _serves(case, charger):
    rows = hubs.Rows()
    kw = rows.columns(len(case.profiles), charger["capacity_kw"])
    hubs._sessions(rows, case.sessions, kw, charger["efficiency"], 1.0)
    return rows.optimum() < 1e-6


def depot(seed, days):
    """A tiny district with a depot whose fleet grows, at the end of a weak line or of a new route, and a CHP on offer.

    The vans come in the evening and leave in the morning. The first ones are there as the profile begins.
    """
    rng, (settings, tables) = np.random.default_rng([seed, 2]), tiny_tables(3 * seed, growth=0.15)
    times = pd.date_range("2030-01-01", periods=8 * days, freq="3h")
    evening, weather = np.exp(-(((times.hour - 18) / 5) ** 2)), rng.uniform(0.8, 1, days).repeat(8)
    tables["profiles"] = {"time": times, "demand": weather * (0.35 + 0.65 * evening)}
    tables["profiles"] |= {"tariff": 0.05 + 0.12 * evening + rng.uniform(0, 0.06, len(times))}
    tables["profiles"] |= {"heat_price": rng.uniform(0.04, 0.08, len(times))}
    tables["loads"] = [load for load in tables["loads"] if load["node"] != "P3"]
    bus = rng.choice(["P2", "P3"])
    tables["lines"] = tables["lines"][: 2 + (bus == "P3")]
    chp = {"kind": "chp", "efficiency": 0.38, "heat_efficiency": 0.48, "capacity_kw": 300}
    rules = {"min_load": rng.uniform(0.5, 0.9), "start_cost": rng.uniform(0, 60), "min_up_hours": rng.choice([0, 9])}
    price, charger = rng.uniform(1e5, 5e5), {"kind": "charger", "efficiency": 0.93}
    tables["device_types"] = [
        chp | rules | {"id": "rigid", "min_down_hours": rng.choice([0, 6]), "cost": price},
        chp | {"id": "free", "capacity_kw": rng.uniform(150, 300), "cost": price * rng.uniform(0.8, 1.3)},
        charger | {"id": "slow", "capacity_kw": rng.uniform(300, 700), "cost": 20_000},
        charger | {"id": "fast", "capacity_kw": 1500, "cost": rng.uniform(25_000, 70_000)},
    ]
    ports = {"bus": "P1", "gas_node": "G1", "heat_node": "H1"}
    tables["devices"] = [
        {"id": "chp", "status": "candidate", "options": "rigid|free"} | ports,
        {"id": "depot", "status": "candidate", "options": "slow|fast", "bus": bus},
    ]
    night = np.repeat(np.arange(-1, days), 3)
    arrival = 24 * night + rng.uniform(16, 21, len(night))
    departure = np.minimum(24 * night + rng.uniform(29, 32, len(night)), 24 * days)
    tables["sessions"] = {
        "id": [f"vans{k}" for k in range(len(night))],
        "device": ["depot"] * len(night),
        "arrival": times[0] + pd.to_timedelta((60 * arrival).round(), "min"),
        "departure": times[0] + pd.to_timedelta((60 * departure).round(), "min"),
        "kwh": rng.uniform(30, 150) * rng.uniform(0.5, 1, len(night)) * (departure - arrival),
        "max_kw": [400] * len(night),
    }
    tables["changes"] = [{"from_stage": 2, "table": "sessions", "column": "kwh", "factor": rng.uniform(1, 2)}]
    settings["planning"]["representative_days"] = 2
    return iesenv.Case(settings, **tables)


def depot_costs(case):
    """Of the plans that charge the vans from the first stage on, each stage dispatched in one window."""
    cost, needed = true_costs(case), {"depot", *case.lines["id"][2:]}
    return {frozenset(plan): cost(plan) for plan in every_plan(case) if needed <= {i[2] for i in plan if i[0] == 1}}
