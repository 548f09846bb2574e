"""A small case that fills the tables and columns for stages, heating, controls and devices in operation."""

import iesenv

TIMES = [f"2025-01-13 {hour:02}:00" for hour in range(0, 24, 6)]
CONTROLS = """\
time,table,id,quantity,value
2025-01-13 00:00,transformers,station,tap,-1
2025-01-13 06:00,devices,roof,kvar,2.5
2025-01-13 12:00,devices,roof,kvar,-12.25
2025-01-13 18:00,transformers,station,tap,2
"""


def full_case():
    planning = {"years_per_stage": [2, 8], "first_year": 2025, "co2_max_t": 900, "emergency_loading": 1.2}
    cable = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.08, "max_a": 270, "length_m": 80.5}
    station = {"rating_kva": 400, "from_kv": 20, "to_kv": 0.4, "vk_percent": 4, "vkr_percent": 1.2}
    taps = {"tap_step_percent": 2.5, "tap_min": -2, "tap_max": 2}
    unit = {"min_load": 0.4, "start_cost": 12.5, "min_up_hours": 6, "min_down_hours": 6, "ramp_per_hour": 0.1}
    pump = {"kind": "heat_pump", "capacity_kw": 30, "carnot_share": 0.45, "source_c": "air", "cost_per_kw": 900}
    grid = {"price_per_kwh": 0.25, "max_kw": "limit", "peak_price_per_kw": 9.5, "peak_period": "month"}
    house = {"carrier": "heat", "node": "plant", "bus": "yard", "type": "oil", "options": "pump|network"}
    return iesenv.Case(
        {"name": "Full", "crs": "EPSG:25832", "planning": planning},
        profiles={"time": TIMES, "air": [-2.5, 1, 6.5, 2], "limit": [300, 250, 300, 280], "cop": [2.5, 3, 3.5, 3]},
        buses={"id": ["mv", "lv", "yard"], "base_kv": [20, 0.4, 0.4]},
        heat_nodes=[{"id": "plant"}],
        transformers=[{"id": "station", "from": "mv", "to": "lv", **station, **taps}],
        lines=[{"id": "cable", "from": "lv", "to": "yard", **cable, "max_loading": 0.8, "switchable": True}],
        supplies=[
            {"id": "grid", "carrier": "power", "node": "mv", **grid},
            {"id": "works", "carrier": "heat", "node": "plant", "price_per_kwh": 0.08},
        ],
        device_types=[
            {"id": "engine", "kind": "generator", "capacity_kw": 50, **unit, "co2_kg_per_kwh": 0.7, "om_per_year": 80},
            {"id": "air-source", **pump, "scalable": True},
        ],
        devices=[
            {"id": "roof", "kind": "pv", "bus": "yard", "capacity_kw": 20, "kvar_min": -15, "kvar_max": 15},
            {"id": "diesel", "type": "engine", "bus": "lv", "setpoint_kw": 30, "retire_cost": 500, "to_stage": 2},
            {"id": "booster", "type": "air-source", "bus": "lv", "heat_node": "plant", "setpoint_kw": 2},
            {"id": "wallbox", "kind": "charger", "bus": "yard", "capacity_kw": 22, "efficiency": 0.9},
        ],
        loads=[
            {"id": "Mühle", "kw": 25, **house},
            {"id": "school", "carrier": "heat", "node": "plant", "kw": 40},
            {"id": "shop", "carrier": "power", "node": "yard", "kw": 60, "kvar": 5, "kvar_profile": "cop"},
        ],
        heating_types={
            "id": ["oil", "pump", "network"],
            "source": ["fuel", "power", "heat"],
            "efficiency": [0.85, "cop", None],
            "price_per_kwh": [0.11, None, None],
            "co2_kg_per_kwh": [0.27, None, None],
            "cost": [9000, 12500.5, 4000],
            "cost_per_kw": [50, 800, 120],
            "life_years": [20, 18, 30],
        },
        sessions={
            "id": ["van", "Käfer", "007"],
            "device": "wallbox",
            "arrival": ["2025-01-13 00:00", "2025-01-13 07:30", "2025-01-13 14:15"],
            "departure": ["2025-01-13 06:45", "2025-01-13 17:00", "2025-01-14 00:00"],
            "kwh": [30.5, 18, 42.25],
            "max_kw": [11, 7.4, None],
        },
        changes=[
            {"from_stage": 2, "table": "supplies", "column": "price_per_kwh", "carrier": "power", "factor": 1.25},
            {"from_stage": 2, "table": "loads", "column": "kw", "row": "Mühle", "value": 17.5},
            {"from_stage": 1, "table": "settings", "column": "costs.co2_per_t", "value": 1200},
            {"from_stage": 2, "table": "heating_types", "column": "efficiency", "row": "oil", "value": "cop"},
        ],
    )
