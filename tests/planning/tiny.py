"""Seeded districts small enough to try every plan, and the trying. Nothing here uses the planner's own code."""

import itertools
from functools import cache

import numpy as np
import pandas as pd

import iesenv
from iesenv.case.growth import grow
from iesenv.case.kinds import KINDS
from iesenv.physics.model import build
from optim._day import record
from optim.dispatching.goal import refill
from optim.dispatching.search import search
from optim.dispatching.slp import THOROUGH
from optim.dispatching.window import Window

NETWORKS = {
    "power": ("P", "buses", "lines", ("thin", "thick")),
    "gas": ("G", "gas_nodes", "gas_pipes", ("pe40", "pe90")),
    "heat": ("H", "heat_nodes", "heat_pipes", ("dn50", "dn100")),
}
DEVICE_TYPES = [
    {"id": "chp", "kind": "chp", "capacity_kw": 300, "efficiency": 0.38, "heat_efficiency": 0.48},
    {"id": "heat_pump", "kind": "heat_pump", "capacity_kw": 120, "efficiency": 3.2},
    {"id": "p2g", "kind": "p2g", "capacity_kw": 200, "efficiency": 0.6},
    {"id": "gas_boiler", "kind": "gas_boiler", "capacity_kw": 400, "efficiency": 0.95},
    {"id": "pv", "kind": "pv", "capacity_kw": 500},
    {"id": "battery", "kind": "battery", "capacity_kw": 200, "efficiency": 0.95, "capacity_kwh": 1500},
    {
        "id": "heat_storage",
        "kind": "heat_storage",
        "capacity_kw": 300,
        "efficiency": 0.98,
        "capacity_kwh": 2400,
    },
]
ASSET_TABLES = ("lines", "gas_pipes", "gas_regulators", "heat_pipes", "devices")
PORTS = {"power": "bus", "gas": "gas_node", "heat": "heat_node"}


def tiny_tables(seed, *, stages=2, growth=0.35, everywhere=False):
    """Each network is a chain 0-1-2 and a new node 3. One, or with `everywhere` each, has routes and sizes on offer."""
    rng = np.random.default_rng(seed)
    life = rng.choice([np.nan, 4, 20])
    tables = {
        "line_types": [
            {
                "id": "thin",
                "r_ohm_per_km": 0.9,
                "x_ohm_per_km": 0.13,
                "max_a": 75,
                "cost_per_m": 50,
                "life_years": life,
            },
            {
                "id": "thick",
                "r_ohm_per_km": 0.2,
                "x_ohm_per_km": 0.11,
                "c_nf_per_km": 300,
                "max_a": 250,
                "cost_per_m": 80,
            },
        ],
        "gas_pipe_types": [
            {"id": "pe40", "diameter_mm": 36, "roughness_mm": 0.05, "max_kw": 1500, "cost_per_m": 40},
            {
                "id": "pe90",
                "diameter_mm": 74,
                "roughness_mm": 0.05,
                "max_kw": 6000,
                "cost_per_m": 60,
                "life_years": life,
            },
        ],
        "heat_pipe_types": [
            {
                "id": "dn50",
                "diameter_mm": 54,
                "roughness_mm": 0.1,
                "u_w_per_m_k": 0.17,
                "max_kg_per_s": 6,
                "cost_per_m": 300,
            },
            {
                "id": "dn100",
                "diameter_mm": 107,
                "roughness_mm": 0.1,
                "u_w_per_m_k": 0.22,
                "cost_per_m": 420,
                "life_years": life,
            },
        ],
        "supplies": [
            {"id": "grid", "carrier": "power", "node": "P0", "price_per_kwh": "tariff", "v_pu": 1.02},
            {"id": "gate", "carrier": "gas", "node": "G0", "price_per_kwh": 0.035, "p_bar": 2},
            {"id": "plant", "carrier": "heat", "node": "H0", "price_per_kwh": "heat_price", "bus": "P0"},
        ],
        "profiles": pd.DataFrame(
            {
                "time": pd.date_range("2030-01-01", periods=3, freq="8h"),
                "demand": rng.permutation([1.0, *rng.uniform(0.4, 0.9, 2)]),
                "tariff": rng.uniform(0.04, 0.2, 3),
                "heat_price": rng.uniform(0.03, 0.1, 3),
                "sun": [0, 0.8, 0.1],
            }
        ),
        "loads": [],
        "devices": [],
    }
    limits = {
        "power": {"base_kv": 10, "v_min_pu": 0.97, "v_max_pu": 1.05},
        "gas": {"p_min_bar": 1.2, "p_max_bar": 2.4},
        "heat": {"dp_min_bar": 0.5, "dp_max_bar": 9},
    }
    for number, (carrier, (letter, nodes, table, (small, large))) in enumerate(NETWORKS.items()):
        grows, metres = everywhere or number == seed % 3, 300 if carrier == "heat" else 900
        tables[nodes] = [{"id": f"{letter}{k}", **limits[carrier]} for k in range(4 if grows else 3)]
        branches = [
            (0, 1, "existing", small if grows else large, large if grows else ""),
            (1, 2, "existing", large, ""),
        ]
        if grows:
            branches += [(2, 3, "candidate", "", f"{small}|{large}"), (0, 3, "candidate", "", small)]
        tables[table] = [
            dict(zip(("from", "to"), rng.permutation([f"{letter}{a}", f"{letter}{b}"]).tolist(), strict=True))
            | {
                "id": f"{a}-{b}",
                "length_m": metres * rng.uniform(0.5, 1.5) * (1 + (b - a) // 2),
                "status": status,
            }
            | {"type": kind, "options": options}
            for a, b, status, kind, options in branches
        ]
        tables["loads"] += [
            {"id": f"{letter}{k}-load", "carrier": carrier, "node": f"{letter}{k}", "profile": "demand"}
            | {"kw": (kw := rng.uniform(200, 400)), "kvar": 0.3 * kw * (carrier == "power")}
            | {"growth_per_stage": growth, "from_stage": stages if k == 3 else 1}
            for k in range(1, 4 if grows else 3)
        ]
    tables["device_types"] = [
        kind | {"cost": kind["capacity_kw"] * rng.uniform(100, 900), "om_per_kwh": 0.003, "life_years": life}
        for kind in DEVICE_TYPES
    ]
    chosen = [DEVICE_TYPES[seed % 5]["id"], DEVICE_TYPES[5 + seed % 2]["id"]]
    for kind, offered in zip(chosen, (seed % 4 != 3, seed % 4 == 3 or everywhere), strict=True):
        tables["devices"].append(
            {"id": kind, "profile": "sun" if kind == "pv" else ""}
            | ({"status": "candidate", "options": kind} if offered else {"type": kind})
            | {PORTS[carrier]: f"{NETWORKS[carrier][0]}{rng.integers(1, 3)}" for carrier in KINDS[kind].carriers}
        )
    settings = {"planning": {"stages": stages, "years_per_stage": 3, "discount_rate": 0.06}}
    return settings, tables


def with_transformer(tables):
    """Feed the power network from 30 kV through a transformer with a tap, which a larger one may replace."""
    size = {
        "from_kv": 30,
        "vk_percent": 6,
        "vkr_percent": 1,
        "iron_loss_kw": 2,
        "no_load_current_percent": 0.3,
    }
    tables["transformer_types"] = [
        size | {"id": "2MVA", "rating_kva": 2000, "to_kv": 10.1},
        size | {"id": "3MVA", "rating_kva": 3000, "to_kv": 10.25, "cost": 60_000},
    ]
    tables["transformers"] = [{"id": "main", "from": "HV", "to": "P0", "type": "2MVA", "options": "3MVA"}]
    tables["buses"].append({"id": "HV", "base_kv": 30})
    tables["supplies"][0]["node"] = "HV"


def tiny(seed, **options):
    settings, tables = tiny_tables(seed, **options)
    return iesenv.Case(settings, **tables)


def stage_of_year(case):
    years, stages = case.settings["planning.years_per_stage"], case.settings["planning.stages"]
    return [stage + 1 for stage, count in enumerate(np.broadcast_to(years, stages)) for _ in range(count)]


@cache
def _rows(case, table, stage):
    return grow(case, [], stage).table(table).set_index("id").to_dict("index")


def _own_or_type(case, table, name, option, stage, column):
    """Of an option, or with None of what is there today, for its whole length. A blank is 0."""
    asset = _rows(case, table, stage)[name]
    value = asset.get(column, np.nan) if option is None else np.nan
    if np.isnan(value):
        value = _rows(case, table[:-1] + "_types", stage).get(option or asset["type"], {}).get(column, np.nan)
    return np.nan_to_num(value) * (asset["length_m"] if "_per_m" in column and "length_m" in asset else 1)


def cash_flow(case, investments):
    """The present cost of (stage, table, id, type) investments, year by year. One without a type retires the asset."""
    stages, rate, total = stage_of_year(case), case.settings["planning.discount_rate"], 0.0
    for stage, table, name, option, *_ in investments:
        if not option:
            total += _rows(case, table, stage)[name]["retire_cost"] / (1 + rate) ** stages.index(stage)
            continue
        price = sum(_own_or_type(case, table, name, option, stage, column) for column in ("cost", "cost_per_m"))
        life = _rows(case, table[:-1] + "_types", stage)[option]["life_years"]
        later = [s for s, t, n, *_ in investments if (t, n) == (table, name) and s > stage]
        left = 0
        for year in range(stages.index(stage), stages.index(min(later)) if later else len(stages)):
            if left == 0:
                total, left = total + price / (1 + rate) ** year, life
            left -= 1
        if not later and left > 0:
            total -= price * left / life / (1 + rate) ** len(stages)
    return total


def upkeep(case, investments):
    """The present cost of the fixed upkeep, year by year."""
    total = 0.0
    for year, stage in enumerate(stage_of_year(case)):
        standing = {(table, name): kind for when, table, name, kind, *_ in sorted(investments) if when <= stage}
        for table in ASSET_TABLES:
            for name, asset in _rows(case, table, 1).items():
                there = asset["status"] != "candidate" and not (
                    asset["from_stage"] > stage or asset["to_stage"] < stage
                )
                if standing.get((table, name), there):
                    given = case, table, name, standing.get((table, name)), stage
                    yearly = _own_or_type(*given, "om_per_year") + _own_or_type(*given, "om_per_m_year")
                    total += yearly / (1 + case.settings["planning.discount_rate"]) ** year
    return total


def _histories(asset, table, stages):
    """Every way in which one asset can be built, replaced or retired."""
    first = asset["type"] if asset["status"] != "candidate" else None
    for types in itertools.product([None, *filter(None, asset["options"].split("|"))], repeat=stages):
        built = [(stage, table, asset["id"], kind) for stage, kind in enumerate(types, 1) if kind]
        kinds = [first if np.isnan(asset["to_stage"]) else None] + [item[3] for item in built]
        early = built and built[0][0] < asset["from_stage"]
        if (table != "devices" or len(built) <= 1) and all(a != b for a, b in itertools.pairwise(kinds)) and not early:
            yield built
    for stage in range(1, stages + 1) if asset["retire_cost"] >= 0 else ():
        if not (stage < asset["from_stage"] or stage > asset["to_stage"]):
            yield [(stage, table, asset["id"], "")]


def every_plan(case):
    """Each plan that feeds a new node along one route at most."""
    stages, choices = case.settings["planning.stages"], []
    for table in ASSET_TABLES:
        offered = [
            asset for asset in case.table(table).to_dict("records") if asset["options"] or asset["retire_cost"] >= 0
        ]
        routes = [asset for asset in offered if asset["status"] == "candidate" and table != "devices"]
        choices += [list(_histories(asset, table, stages)) for asset in offered if asset not in routes]
        choices.append([[], *(built for asset in routes for built in _histories(asset, table, stages) if built)])
    return [sum(parts, []) for parts in itertools.product(*choices)]


def stage_cost(case, shedding=False, extra=None):
    """(stage, what stands) -> the cost of a day that is dispatched in the simulator alone; inf where it is unsound."""
    _, extras = record(case, extra, range(len(case.profiles)), case.settings["planning.stages"])

    @cache
    def day(stage, standing):
        model = build(grow(case, [(1, *key, kind) for key, kind in standing], stage))
        if (
            not shedding
            and (model.load_kw(range(model.steps))[:, (model.load_network < 0) & ~model.burns_fuel] > 0).any()
        ):
            return np.inf
        days = model.steps * model.step_hours / 24
        most_kg = model.case.settings["planning.co2_max_t"] * 1000 * days / case.settings["planning.days_per_year"]
        goal = refill(model, serve_all=not shedding, extra=extras[stage - 1])._replace(co2_max_kg=most_kg * (1 - 4e-5))
        states = search(Window(model, range(model.steps), goal), THOROUGH).point.states
        own = extras[stage - 1].audit(states)
        sound = not (states.violations.any() or own.excess.any()) and (shedding or not states.unserved_kwh.any())
        sound &= states.co2_kg.sum() <= most_kg + 0.01
        return (iesenv.Result(states).cost + own.cost.sum()) / days if sound else np.inf

    return day


def true_costs(case, shedding=False, extra=None):
    """plan -> its cost with every stage dispatched like that."""
    stages, rate, day = stage_of_year(case), case.settings["planning.discount_rate"], stage_cost(case, shedding, extra)

    def cost(plan):
        total = 0.0
        for stage in sorted(set(stages)):
            standing = {(table, name): kind for when, table, name, kind, *_ in sorted(plan) if when <= stage}
            factor = sum((1 + rate) ** -year for year, own in enumerate(stages) if own == stage)
            total += 365 * factor * day(stage, frozenset(standing.items()))
        return total + (cash_flow(case, plan) + upkeep(case, plan) if total < np.inf else 0)

    return cost


def listed(plan):
    return list(plan.investments[["stage", "table", "id", "type"]].itertuples(index=False, name=None))
