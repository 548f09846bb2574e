"""What the tasks' cases are built from."""

from functools import cache
from typing import Any

import pandas as pd

from iesenv.case import Case, load_case

KVAR_PER_KW = 0.33  # a power factor of 0.95
GRID = {
    "id": "grid",
    "carrier": "power",
    "node": "grid",
    "price_per_kwh": "tariff",
    "export_max_kw": float("inf"),
    "export_price_per_kwh": "spot",
    "co2_kg_per_kwh": 0.3,
}


@cache
def park() -> Case:
    return load_case("park")


def made_up(name: str, **tables: Any) -> Case:
    """A case with the settings, the catalogues and the profiles of `park`."""
    kept = {
        key: value for key, value in park().settings.items() if key.startswith(("currency", "gas.", "heat.", "costs."))
    }
    shared = {table: park().table(table) for table in ("profiles", "line_types", "gas_pipe_types", "heat_pipe_types")}
    return Case(kept | {"name": f"{name} (made up)"}, **shared | tables)


def table(columns: str, *rows: tuple[Any, ...], **same: Any) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=columns.split()).assign(**same)


def branches(*rows: tuple[str, str, float, str]) -> pd.DataFrame:
    """From where to where, in metres, and of which type. Each has the id of its far end."""
    found = table("from to length_m type", *rows)
    return found.assign(id=found["to"])


def loads(carrier: str, *rows: tuple[str, float, str]) -> pd.DataFrame:
    """The node, the kW and the profile of each."""
    found = table("node kw profile", *rows, carrier=carrier)
    kvar = (KVAR_PER_KW * found["kw"]).round() if carrier == "power" else 0.0
    return found.assign(id=found["node"] + f"-{carrier}", kvar=kvar)
