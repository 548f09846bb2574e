"""Seeded random districts with room to grow, plain or with some of the rarer inputs. The numbers are made up."""

import numpy as np
import pandas as pd

import iesenv
from tests.districts import district_tables

TWISTS = []
CARRIERS = [("power", "gas", "heat"), ("heat",), ("gas",), ("power",), ("power", "heat")]
SIZES = {
    "lines": (["r_ohm_per_km", "x_ohm_per_km", "max_a"], lambda k: [0.6 / k**2, 0.1, 60 * k**2]),
    "gas_pipes": (["diameter_mm", "roughness_mm", "max_kw"], lambda k: [25 * k, 0.05, 500 * k**2]),
    "heat_pipes": (["diameter_mm", "roughness_mm", "u_w_per_m_k"], lambda k: [50 * k, 0.1, 0.15 + 0.05 * k]),
}


def growing_tables(seed, operated=False):
    """With loops, several supplies, heights and every kind of device."""
    rng = np.random.default_rng(seed)
    settings, tables = district_tables(
        seed,
        nodes=6,
        loops=int(seed % 3 == 1),
        supplies=1 + (seed % 7 == 2),
        steps=4,
        carriers=CARRIERS[seed % 5],
        minutes=[60, 15, 360, 60][seed % 4],
        operated=operated,
    )
    tables = {name: pd.DataFrame(rows) for name, rows in tables.items()}
    for table in sorted(SIZES.keys() & tables.keys()):
        (columns, size), frame = SIZES[table], tables[table]
        tables[table[:-1] + "_types"] = [
            {"id": f"size{k}", "cost_per_m": 60 + 30 * k} | dict(zip(columns, size(k), strict=True)) for k in (1, 2, 3)
        ]
        new = rng.random(len(frame)) < 0.25
        frame["status"], frame["options"] = np.where(new, "candidate", "existing"), "size1|size2|size3"
        frame.loc[new, frame.columns.difference(["id", "from", "to", "length_m", "status", "options"])] = np.nan
    tables["loads"]["growth_per_stage"] = rng.uniform(0, 0.9, len(tables["loads"]))
    if "devices" in tables:
        devices = tables["devices"]
        new, sited = rng.random(len(devices)) < 0.4, ["id", "bus", "gas_node", "heat_node", "profile"]
        types = devices.drop(columns=sited[1:], errors="ignore")
        tables["device_types"] = types.assign(
            cost=types["capacity_kw"] * rng.uniform(50, 900, len(types)), life_years=15
        )
        tables["devices"] = devices[devices.columns.intersection(sited)].assign(
            status=np.where(new, "candidate", "existing"),
            type=devices["id"].mask(new, ""),
            options=devices["id"].where(new, ""),
        )
    return settings | {"planning.stages": 2, "planning.years_per_stage": 5}, tables


def growing(seed, operated=False):
    settings, tables = growing_tables(seed, operated)
    return iesenv.Case(settings, **tables)


def twist(table):
    """It changes the settings or the tables, and needs this table."""
    return lambda change: TWISTS.append((table, change))


def some(rng, frame, column, values, among=True):
    """Set a column in about half of the rows that it fits."""
    chosen = (rng.random(len(frame)) < 0.5) & among
    frame[column] = pd.Series(values, frame.index).astype(object).where(chosen, frame.get(column))


def of(carrier, frame):
    return frame["carrier"] == carrier


@twist("gas_nodes")
def hills(rng, settings, tables):
    tables["gas_nodes"]["height_m"] = rng.uniform(0, 600, len(tables["gas_nodes"]))


@twist("gas_nodes")
def a_narrow_band_of_gas_pressure(rng, settings, tables):
    tables["gas_nodes"][["p_min_bar", "p_max_bar"]] = 1.9, 2.03


@twist("buses")
def a_narrow_band_of_voltage(rng, settings, tables):
    tables["buses"][["v_min_pu", "v_max_pu"]] = 1.012, 1.021


@twist("buses")
def shunts(rng, settings, tables):
    some(rng, tables["buses"], "shunt_kvar", rng.uniform(-150, 50))
    some(rng, tables["buses"], "shunt_kw", rng.uniform(0, 10))


@twist("buses")
def cables_with_much_charging(rng, settings, tables):
    for size in tables["line_types"]:
        size |= {"c_nf_per_km": 2e4, "g_us_per_km": 100}


@twist("buses")
def a_transformer_with_a_tap(rng, settings, tables):
    size = {"from_kv": 20, "vk_percent": 4, "vkr_percent": 1, "iron_loss_kw": 2, "no_load_current_percent": 1}
    tables["transformer_types"] = [
        size | {"id": f"{kva}kVA", "rating_kva": kva, "to_kv": rng.uniform(6, 6.1), "cost": 30 * kva}
        for kva in (1000, 2500)
    ]
    tables["transformers"] = [{"id": "main", "from": "HV", "to": "P0", "type": "1000kVA", "options": "2500kVA"}]
    tables["buses"] = pd.concat([tables["buses"], pd.DataFrame([{"id": "HV", "base_kv": 20}])], ignore_index=True)
    tables["supplies"].loc[tables["supplies"]["node"] == "P0", "node"] = "HV"


@twist("buses")
def negative_prices(rng, settings, tables):
    tables["profiles"]["price"] -= 0.13


@twist("buses")
def reactive_loads_and_devices(rng, settings, tables):
    some(rng, tables["loads"], "kvar", rng.uniform(-100, 100), of("power", tables["loads"]))
    if "devices" in tables:
        some(rng, tables["devices"], "kvar", rng.uniform(-50, 50), tables["devices"]["bus"].notna())


@twist("heat_nodes")
def fixed_cooling(rng, settings, tables):
    some(rng, tables["loads"], "cooling_k", rng.uniform(15, 40), of("heat", tables["loads"]))


@twist("heat_nodes")
def own_temperatures(rng, settings, tables):
    loads, supplies, devices = tables["loads"], tables["supplies"], tables["devices"]
    free = of("heat", loads) & pd.isna(loads.get("cooling_k", np.nan))
    some(rng, loads, "return_c", rng.uniform(25, 55), free)
    some(rng, supplies, "supply_c", rng.uniform(70, 100), of("heat", supplies))
    some(rng, devices, "supply_c", rng.uniform(65, 95), devices["heat_node"].notna())


@twist("heat_nodes")
def temperatures_that_vary(rng, settings, tables):
    for name, (low, high) in {"supply": (70, 100), "return": (30, 50), "ground": (-10, 35)}.items():
        tables["profiles"][name], settings[f"heat.{name}_c"] = rng.uniform(low, high, 4), name


@twist("heat_nodes")
def a_fixed_lift(rng, settings, tables):
    some(rng, tables["supplies"], "lift_bar", rng.uniform(2, 6), of("heat", tables["supplies"]))


@twist("heat_nodes")
def little_heat_or_none(rng, settings, tables):
    tables["profiles"]["heat"] *= [1, 0.1, 0.01, 0]


@twist("devices")
def balancing_devices(rng, settings, tables):
    some(
        rng,
        tables["devices"],
        "balancing",
        True,
        tables["devices"]["id"].isin(["gas_boiler", "generator", "heat_plant"]),
    )


@twist("loads")
def other_friction(rng, settings, tables):
    settings["gas.friction"] = settings["heat.friction"] = ["nikuradse", 0.03][rng.integers(2)]


@twist("loads")
def exports_and_short_supplies(rng, settings, tables):
    some(rng, tables["supplies"], "export_max_kw", rng.choice([100, np.inf]))
    some(rng, tables["supplies"], "export_price_per_kwh", 0.03)
    some(rng, tables["supplies"], "max_kw", rng.uniform(700, 1500))


@twist("loads")
def loads_that_give_come_or_end(rng, settings, tables):
    loads = tables["loads"]
    loads.loc[~of("heat", loads) & (rng.random(len(loads)) < 0.2), "kw"] = -20
    loads["from_stage"] = rng.integers(1, 3, len(loads))
    some(rng, loads, "to_stage", 1, loads["from_stage"] == 1)


@twist("loads")
def no_limits_at_nodes(rng, settings, tables):
    for table in {"buses", "gas_nodes", "heat_nodes"} & tables.keys():
        tables[table] = tables[table].drop(columns=tables[table].filter(regex="_m(in|ax)_").columns)


@twist("loads")
def a_choice_of_routes(rng, settings, tables):
    for table, letter in ("lines", "P"), ("gas_pipes", "G"), ("heat_pipes", "H"):
        if table in tables:
            ends = [rng.choice(6, 2, replace=False) for _ in range(3)]
            routes = [{"id": f"new{k}", "from": f"{letter}{a}", "to": f"{letter}{b}"} for k, (a, b) in enumerate(ends)]
            routes = pd.DataFrame(routes).assign(length_m=200, status="candidate", options="size2|size3")
            tables[table] = pd.concat([tables[table], routes], ignore_index=True)


@twist("devices")
def few_devices(rng, settings, tables):
    tables["devices"] = tables["devices"].sample(min(2, len(tables["devices"])), random_state=rng)


def twisted(seed):
    rng, (settings, tables) = np.random.default_rng([seed, 1]), growing_tables(seed)
    chosen = [change for table, change in TWISTS if table in tables and rng.random() < 0.3]
    for change in chosen:
        change(rng, settings, tables)
    return iesenv.Case(settings | {"name": " ".join([str(seed), *(change.__name__ for change in chosen)])}, **tables)
