"""Made-up districts for property tests: seeded, coupled, radial or meshed, of any size."""

import numpy as np
import pandas as pd

import iesenv
from iesenv.case.kinds import KINDS
from iesenv.case.schema import NODES, PORTS

CARRIERS = ("power", "gas", "heat")
BRANCH_TABLES = {"power": "lines", "gas": "gas_pipes", "heat": "heat_pipes"}
DEVICE_DATA = {
    "chp": {"efficiency": 0.38, "heat_efficiency": 0.47},
    "p2g": {"efficiency": 0.6},
    "electric_boiler": {"efficiency": 0.99},
    "heat_pump": {"efficiency": "cop"},
    "gas_boiler": {"efficiency": 0.92},
    "pv": {"profile": "sun"},
    "wind": {"profile": "wind"},
    "generator": {"om_per_kwh": 0.2},
    "heat_plant": {"om_per_kwh": 0.05},
    "battery": {"efficiency": 0.95, "loss_per_hour": 0.001},
    "heat_storage": {"efficiency": 0.98, "loss_per_hour": 0.01},
}


def district(seed, **options):
    """A random `Case`. The options are those of `district_tables`."""
    settings, tables = district_tables(seed, **options)
    return iesenv.Case(settings, **tables)


def district_tables(
    seed,
    *,
    nodes=8,
    loops=0,
    supplies=1,
    steps=24,
    carriers=CARRIERS,
    kinds=tuple(DEVICE_DATA),
    load=1.0,
    limits=True,
    minutes=60,
    operated=False,
):
    """The settings and the DataFrames of a random district, to change before they become a case.

    Each carrier has `nodes` nodes, `loops` loops and `supplies` supplies. There is one device of each of
    `kinds` whose carriers exist, named after its kind. Branches are sized for the loads beyond them, so with
    `load` 1 and idle devices a radial district breaks no limit. `load` scales the loads and leaves the
    networks as they are. If it is `operated`, the CHP is a committed unit, and there is a charger with sessions.
    """
    rng = np.random.default_rng(seed)
    tables = {"supplies": [], "loads": [], "devices": []}
    for carrier in carriers:
        _add_network(rng, tables, carrier, nodes, loops, supplies, load, limits)
    if "power" in carriers:
        for supply in tables["supplies"]:
            supply["bus"] = f"P{rng.integers(nodes)}" if supply["carrier"] == "heat" else None
    for kind in kinds:
        if set(KINDS[kind].carriers) <= set(carriers):
            tables["devices"].append(_device(rng, kind, nodes))
    tables["profiles"] = _profiles(rng, steps, minutes)
    if operated:
        _add_operation(rng, tables, nodes, steps * minutes)
    settings = {"name": f"made-up district {seed}", "costs.co2_per_t": 50}
    return settings, {name: pd.DataFrame(rows) for name, rows in tables.items() if len(rows)}


def random_setpoints(case, seed, share=1.0):
    """A dict for `simulate`: each device anywhere within `share` of its capacity, in each step."""
    rng, steps = np.random.default_rng(seed), max(len(case.profiles), 1)
    return {
        row.id: share * row.capacity_kw * rng.uniform(-1 if row.kind in ("battery", "heat_storage") else 0, 1, steps)
        for row in case.devices.sort_values("id").itertuples()
    }


def _add_network(rng, tables, carrier, nodes, loops, supplies, load, limits):
    prefix = carrier[0].upper()
    # Mostly chains, with enough jumps back to keep a large tree from growing deep.
    parents = [int(rng.integers(max(k - 3, 0) if rng.random() < 0.7 else 0, k)) for k in range(1, nodes)]
    kw = rng.uniform(30, 200, nodes) * (rng.random(nodes) < 0.75) * min(1, 30 / nodes)
    kw[-1] = max(kw[-1], 30 * min(1, 30 / nodes))
    beyond = kw.copy()
    for child in range(nodes - 1, 0, -1):
        beyond[parents[child - 1]] += beyond[child]
    pairs = [(parent, child, beyond[child]) for child, parent in enumerate(parents, 1)]
    for _ in range(loops if nodes > 1 else 0):
        a = int(rng.integers(1, nodes))
        b = int(rng.integers(max(a - 10, 0), a))
        pairs.append((a, b, min(beyond[a], beyond[b])))
    tables[NODES[carrier]] = [_node(rng, carrier, f"{prefix}{k}", limits) for k in range(nodes)]
    tables[BRANCH_TABLES[carrier]] = [
        {"id": f"{prefix}{a}-{b}#{k}", "length_m": rng.uniform(30, 300)}
        | dict(zip(("from", "to"), rng.permutation([f"{prefix}{a}", f"{prefix}{b}"]).tolist(), strict=True))
        | _branch(rng, carrier, need + 250, limits)
        for k, (a, b, need) in enumerate(pairs)
    ]
    for k, node in enumerate([0, *rng.permutation(np.arange(1, nodes))[: supplies - 1]]):
        tables["supplies"].append(
            {"id": f"{carrier}-supply{k}", "carrier": carrier, "node": f"{prefix}{node}"} | _supply(carrier)
        )
    for k in np.flatnonzero(kw):
        row = {
            "id": f"{prefix}{k}-load",
            "carrier": carrier,
            "node": f"{prefix}{k}",
            "kw": load * kw[k],
            "profile": carrier,
        }
        tables["loads"].append(row | ({"kvar": 0.3 * row["kw"]} if carrier == "power" else {}))


def _node(rng, carrier, name, limits):
    data, bounds = {
        "power": ({"base_kv": 6.0}, {"v_min_pu": 0.95, "v_max_pu": 1.05}),
        "gas": ({"height_m": rng.uniform(0, 40)}, {"p_min_bar": 1.0, "p_max_bar": 2.5}),
        "heat": ({"dp_min_bar": 0.5}, {"dp_max_bar": 10.0}),
    }[carrier]
    return {"id": name, "x": rng.uniform(0, 1000), "y": rng.uniform(0, 1000)} | data | (bounds if limits else {})


def _branch(rng, carrier, kw, limits):
    spare = rng.uniform(1.3, 2.0)
    if carrier == "power":
        amperes = spare * kw / (np.sqrt(3) * 6.0)
        data = {
            "r_ohm_per_km": min(60 / amperes, 1.2),
            "x_ohm_per_km": rng.uniform(0.08, 0.15),
            "c_nf_per_km": 300.0,
        }
        rating = {"max_a": amperes}
    elif carrier == "gas":
        data = {
            "diameter_mm": 1.1 * np.sqrt(spare * kw),
            "roughness_mm": 0.05,
            "loss_coefficient": rng.uniform(0, 3),
        }
        rating = {"max_kw": spare * kw}
    else:
        flow = spare * kw / (4.186 * 35)
        data = {"diameter_mm": 34 * np.sqrt(flow), "roughness_mm": 0.1, "u_w_per_m_k": rng.uniform(0.15, 0.4)}
        rating = {"max_kg_per_s": 1.5 * flow}
    return data | (rating if limits else {})


def _supply(carrier):
    return {
        "power": {
            "v_pu": 1.02,
            "price_per_kwh": "price",
            "export_max_kw": 500.0,
            "export_price_per_kwh": 0.02,
            "co2_kg_per_kwh": 0.4,
        },
        "gas": {"p_bar": 2.0, "price_per_kwh": 0.04, "co2_kg_per_kwh": 0.2},
        "heat": {"price_per_kwh": 0.07, "co2_kg_per_kwh": 0.2},
    }[carrier]


def _device(rng, kind, nodes):
    capacity = rng.uniform(40, 160)
    row = {"id": kind, "kind": kind, "capacity_kw": capacity, "om_per_kwh": 0.003} | DEVICE_DATA[kind]
    row |= {PORTS[carrier]: f"{carrier[0].upper()}{rng.integers(nodes)}" for carrier in KINDS[kind].carriers}
    return row | ({"capacity_kwh": 4 * capacity} if kind in ("battery", "heat_storage") else {})


def _add_operation(rng, tables, nodes, minutes):
    rules = {"min_load": rng.uniform(0.2, 0.8), "start_cost": rng.uniform(0, 5), "ramp_per_hour": rng.uniform(0.1, 1)}
    rules |= {"min_up_hours": rng.uniform(0, 4), "min_down_hours": rng.uniform(0, 4)}
    tables["devices"] = [row | rules if row["kind"] == "chp" else row for row in tables["devices"]]
    charger = {"id": "charger", "kind": "charger", "capacity_kw": 100, "efficiency": 0.93}
    tables["devices"].append(charger | {"bus": f"P{rng.integers(nodes)}"})
    for k, (comes, goes) in enumerate(np.sort([rng.choice(minutes, 2, replace=False) for _ in range(4)])):
        arrival, departure = tables["profiles"]["time"][0] + pd.to_timedelta([comes, goes], "min")
        stay = {"arrival": arrival, "departure": departure, "kwh": rng.uniform(0.1, 0.8) * 22 * (goes - comes) / 60}
        tables.setdefault("sessions", []).append({"id": f"van{k}", "device": "charger", "max_kw": 22} | stay)


def _profiles(rng, steps, minutes):
    hour = np.arange(steps) * minutes / 60

    def daily(mean, swing, peak_hour):
        return mean + swing * np.cos((hour - peak_hour) * np.pi / 12) + rng.uniform(-0.3, 0.3, steps) * swing

    return pd.DataFrame(
        {
            "time": pd.date_range("2030-01-07", periods=steps, freq=f"{minutes}min"),
            "power": daily(0.65, 0.25, 14),
            "gas": daily(0.6, 0.2, 9),
            "heat": daily(0.6, 0.3, 7),
            "price": daily(0.12, 0.06, 18),
            "cop": daily(3.0, 0.4, 14),
            "sun": np.clip(daily(0.1, 0.6, 12), 0, 1),
            "wind": rng.uniform(0, 1, steps),
        }
    )
