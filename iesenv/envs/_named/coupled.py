"""The tasks on coupled networks."""

import numpy as np
import pandas as pd

from iesenv.case import Case
from iesenv.envs._named.parts import GRID, branches, loads, made_up, park, table


def cogeneration() -> Case:
    """Two engines and a tank at the edge of a town, whose heat must all pass through one narrow main."""
    pipes = branches(
        ("plant", "market", 1200, "dn80"),
        ("market", "school", 400, "dn80"),
        ("market", "boilers", 300, "dn125"),
        ("boilers", "flats", 400, "dn100"),
    )
    engine = {
        "kind": "chp",
        "bus": "grid",
        "gas_node": "gate",
        "heat_node": "plant",
        "efficiency": 0.41,
        "heat_efficiency": 0.43,
        "om_per_kwh": 0.008,
    }
    rules = {"min_load": 0.5, "min_up_hours": 4, "min_down_hours": 2}
    return made_up(
        "Cogeneration",
        buses=[{"id": "grid", "base_kv": 10}],
        gas_nodes=[{"id": "gate"}],
        heat_nodes=table("id", *zip(["plant", *pipes["to"]]), dp_min_bar=0.5, dp_max_bar=6),
        heat_pipes=pipes,
        supplies=[
            GRID,
            {
                "id": "gate",
                "carrier": "gas",
                "node": "gate",
                "price_per_kwh": "gas_price",
                "co2_kg_per_kwh": 0.198,
                "p_bar": 1,
            },
            {
                "id": "boilers",
                "carrier": "heat",
                "node": "boilers",
                "price_per_kwh": 0.045,
                "co2_kg_per_kwh": 0.21,
                "bus": "grid",
            },
        ],
        loads=pd.concat(
            [
                loads("power", ("grid", 3000, "mixed")),
                loads(
                    "heat",
                    ("market", 1000, "process_heat"),
                    ("school", 900, "space_heat"),
                    ("flats", 1700, "space_heat"),
                ),
            ]
        ),
        devices=[
            {"id": "large", "capacity_kw": 1400, "start_cost": 40, **engine, **rules},
            {
                "id": "small",
                "capacity_kw": 800,
                "start_cost": 25,
                **engine,
                "efficiency": 0.39,
                "heat_efficiency": 0.45,
                **rules,
            },
            {
                "id": "tank",
                "kind": "heat_storage",
                "heat_node": "plant",
                "capacity_kw": 1500,
                "capacity_kwh": 8000,
                "efficiency": 1,
                "loss_per_hour": 0.001,
            },
        ],
    )


def congested() -> Case:
    """The park, with larger devices at the far ends of its networks."""
    tables = {name: park().table(name) for name in ("lines", "transformers", "gas_pipes", "heat_pipes")}
    tables = {name: rows[rows["status"] == "existing"].assign(options="") for name, rows in tables.items()}
    for name, *among in ("buses", "lines", "transformers"), ("gas_nodes", "gas_pipes"), ("heat_nodes", "heat_pipes"):
        ends = pd.concat(tables[each][end] for each in among for end in ("from", "to"))
        tables[name] = park().table(name).loc[lambda nodes, ends=ends: nodes["id"].isin(ends)]
    tables["heat_pipes"].loc[tables["heat_pipes"]["id"] == "laundry-warehouse", "type"] = "dn65"
    devices = table(
        "id type bus gas_node heat_node profile capacity_kw capacity_kwh",
        ("chp", "chp-1400", "warehouse", "warehouse", "warehouse", "", 2000, None),
        ("boiler", "electric-boiler-600", "centre", "", "centre", "", None, None),
        ("tank", "tank-1000", "", "", "warehouse", "", None, None),
        ("heat-pump", "heat-pump-400", "coldstore", "", "coldstore", "", 700, None),
        ("p2g", "p2g-400", "coldstore", "coldstore", "", "", None, None),
        ("battery", "battery-1000", "coldstore", "", "", "", 3000, 9000),
        ("pv", "pv-1500", "warehouse", "", "", "pv", None, None),
        ("wind", "wind-2000", "turbine", "", "", "wind", None, None),
    )
    kept = {name: park().table(name) for name in ("supplies", "device_types", "transformer_types")}
    return made_up("Congested", devices=devices, loads=park().loads.query("from_stage == 1"), **kept | tables)


def unseen(case: Case, random: np.random.Generator) -> Case:
    """Each load, each device, and the levels of the prices, each by a factor of its own."""

    def scaled(rows: pd.DataFrame, columns: list[str], low: float, high: float) -> pd.DataFrame:
        factor = low + (high - low) * random.random(len(rows))
        return rows.assign(**rows[columns].mul(factor, axis=0).round())

    sizes, devices = ["capacity_kw", "capacity_kwh"], case.devices
    of_type = case.device_types.set_index("id").loc[devices["type"], sizes].set_axis(devices.index)
    spot, gas, fees = (0.6, 0.7, 0.5) + (0.9, 0.6, 1.0) * random.random(3)
    old = case.profiles
    prices = {"spot": spot * old["spot"], "gas_price": gas * old["gas_price"]}
    prices["tariff"] = prices["spot"] + fees * (old["tariff"] - old["spot"])
    return case.replace(
        loads=scaled(case.loads, ["kw", "kvar"], 0.6, 1.1),
        devices=scaled(devices.fillna(of_type), sizes, 0.6, 1.3),
        profiles=old.assign(**{name: price.round(4) for name, price in prices.items()}),
    )
