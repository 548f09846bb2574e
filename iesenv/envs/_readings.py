"""Where the simulator keeps each quantity, and how the state of the networks is scaled for an agent."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iesenv.case import assets
from iesenv.physics.model import Model


class Reading(NamedTuple):
    """An agent sees (value - centre) / scale."""

    name: str
    column: int
    centre: float
    scale: float


def columns(model: Model, *fields: str) -> NDArray[np.int64]:
    """The columns of `States.values` that hold these fields."""
    parts = [model.columns[field] for field in fields]
    return np.concatenate([np.arange(part.start, part.stop, dtype=np.int64) for part in parts])


def network_readings(model: Model, size_kw: float) -> list[Reading]:
    supply_bar = assets.arrays(model.case, "supplies")["p_bar"]
    highest_bar = float(np.nanmax(supply_bar, initial=0.0)) or 1.0
    fields = [
        ("v_pu", "v_pu", ["buses"], 1.0, 0.1),
        ("p_bar", "extended_p_bar", ["gas_nodes"], 0.0, highest_bar),
        ("supply_c", "supply_c", ["heat_nodes"], 0.0, 100.0),
        ("return_c", "return_c", ["heat_nodes"], 0.0, 100.0),
        ("dp_bar", "dp_bar", ["heat_nodes"], 0.0, 10.0),
        ("loading", "power_loading", ["lines", "transformers"], 0.0, 1.0),
        ("loading", "gas_loading", ["gas_pipes", "gas_regulators"], 0.0, 1.0),
        ("loading", "heat_loading", ["heat_pipes"], 0.0, 1.0),
        ("kw", "supply_kw", ["supplies"], 0.0, size_kw),
    ]
    readings = []
    for quantity, field, tables, centre, scale in fields:
        names = [f"{quantity}.{table}.{name}" for table in tables for name in model.ids[table]]
        places = zip(names, columns(model, field), strict=True)
        readings += [Reading(name, column, centre, scale) for name, column in places]
    return readings
