"""The tasks on a power network alone."""

import pandas as pd

from iesenv._fleets import draw_sessions
from iesenv.case import Case
from iesenv.envs._named.parts import GRID, branches, loads, made_up, table

BATTERY = {"kind": "battery", "efficiency": 0.95, "om_per_kwh": 0.002}


def _transformer(start: str, end: str, rating_kva: float, **more: float) -> list[dict[str, object]]:
    return [
        {"id": "main", "from": start, "to": end, "rating_kva": rating_kva, "vk_percent": 6, "vkr_percent": 1} | more
    ]


def battery() -> Case:
    """A workshop with PV and a battery, behind a transformer that is large enough for both."""
    return made_up(
        "Battery",
        buses=table("id base_kv", ("grid", 10), ("workshop", 0.4), v_min_pu=0.9, v_max_pu=1.1),
        transformers=_transformer("grid", "workshop", 630),
        supplies=[GRID],
        loads=loads("power", ("workshop", 200, "mixed")),
        devices=[
            {"id": "pv", "kind": "pv", "bus": "workshop", "capacity_kw": 200, "profile": "pv"},
            {"id": "battery", "bus": "workshop", "capacity_kw": 250, "capacity_kwh": 1000, **BATTERY},
        ],
    )


def feeder() -> Case:
    """Two rural feeders on one tap changer. One has the solar parks and the other the load, so no tap suits both."""
    lines = branches(
        ("substation", "village", 3000, "al185"),
        ("village", "farms", 4000, "al95"),
        ("farms", "ridge", 4000, "al95"),
        ("substation", "town", 3500, "al185"),
        ("town", "mill", 3500, "al95"),
    )
    parks = table("id capacity_kw setpoint_kw", ("village", 2000, 1000), ("farms", 2000, 600), ("ridge", 2500, 500))
    kvar = (0.33 * parks["capacity_kw"]).round()
    parks = parks.assign(
        id="pv-" + parks["id"], bus=parks["id"], kind="pv", profile="pv", kvar_min=-kvar, kvar_max=kvar
    )
    stores = table(
        "id bus capacity_kw capacity_kwh",
        ("battery-ridge", "ridge", 1500, 4500),
        ("battery-mill", "mill", 1000, 3000),
        **BATTERY,
    )
    buses = table("id", *zip(["grid", "substation", *lines["to"]]), base_kv=10, v_min_pu=0.96, v_max_pu=1.04)
    return made_up(
        "Feeder",
        buses=buses.assign(base_kv=buses["base_kv"].mask(buses["id"] == "grid", 50)),
        transformers=_transformer("grid", "substation", 10000, tap_step_percent=1, tap_min=-4, tap_max=4),
        lines=lines,
        supplies=[GRID | {"v_pu": 1.01}],
        loads=loads(
            "power",
            ("village", 500, "early"),
            ("farms", 250, "steady"),
            ("town", 1500, "mixed"),
            ("mill", 600, "daytime"),
        ),
        devices=pd.concat([parks, stores]),
    )


def depot() -> Case:
    """Twelve delivery trucks charge behind a small transformer. With a cold store, they pay for each month's peak."""
    charger = {"id": "charger", "kind": "charger", "bus": "yard", "capacity_kw": 600, "efficiency": 0.93}
    case = made_up(
        "Depot",
        buses=table("id base_kv", ("grid", 10), ("coldstore", 10), ("yard", 0.4), v_min_pu=0.9, v_max_pu=1.1),
        lines=branches(("grid", "coldstore", 2500, "al70")),
        transformers=_transformer("coldstore", "yard", 400),
        supplies=[GRID | {"peak_price_per_kw": 8, "peak_period": "month"}],
        loads=loads("power", ("coldstore", 400, "steady"), ("yard", 100, "daytime")),
        devices=[
            charger | {"setpoint_kw": 280},  # a fixed cap, which spares the transformer all year
            {"id": "pv", "kind": "pv", "bus": "coldstore", "capacity_kw": 500, "profile": "pv"},
            {"id": "battery", "bus": "yard", "capacity_kw": 300, "capacity_kwh": 600, **BATTERY},
        ],
    )
    return case.replace(sessions=draw_sessions(case, "charger", "depot", 12))
