"""Tables as the models need them: merged with their types, and with every default filled in.

No upper limit is inf. What has no default stays NaN: `x`, `y`, `life_years`, `retire_cost`, `lift_bar`,
`cooling_k` and a device's `v_pu`. A `pv`, `wind` or `charger` without a set point has inf, which is all that it can.
A COP from temperatures is in `efficiency`. The frames are cached, so they must not be changed.
"""

import numpy as np
import pandas as pd

from iesenv.case import cop, heating, merging
from iesenv.case.case import Case, to_frame
from iesenv.case.kinds import CHARGERS, RENEWABLES, STORES
from iesenv.case.schema import TABLES
from iesenv.case.sheet import Columns
from iesenv.case.tables import blanks

EXISTING, ANY_STATUS = ("existing",), ("existing", "open", "candidate")


def resolved(case: Case, table: str) -> pd.DataFrame:
    """Any table. Of branches and devices, those in service in stage 1. Loads are as `heating.resolved` gives them."""
    if ("resolved", table) not in case._cache:
        frame = case.profiles if table == "profiles" else to_frame(table, arrays(case, table))
        case._cache["resolved", table] = frame
    return case._cache["resolved", table]


def arrays(case: Case, table: str, statuses: tuple[str, ...] | None = None) -> Columns:
    """The columns of `resolved` as NumPy arrays, which are quicker to make and to index.

    With `statuses`, the assets are those that have one of them, in whichever stage.
    """
    if ("arrays", table, statuses) not in case._cache:
        columns = case._content.tables[table]
        if TABLES[table].inherited:
            wanted = np.array([(status or "existing") in (statuses or EXISTING) for status in columns["status"]], bool)
            wanted &= bool(statuses) | ~(columns["from_stage"] > 1)
            columns = merging.with_types(case._content.tables, table, merging.take(columns, wanted))
        case._cache["arrays", table, statuses] = _with_defaults(case, table, columns)
    return case._cache["arrays", table, statuses]


def label(case: Case, table: str, id: str) -> str:
    """A row's `name`, or else its id."""
    columns = case._content.tables[table]
    return next(iter(columns["name"][columns["id"] == id]), "") or id


def is_there(columns: Columns | pd.DataFrame, stage: int) -> np.ndarray:
    """Whether each load or existing asset is there in a stage."""
    return np.asarray((columns["from_stage"] <= stage) & (stage <= columns["to_stage"]), bool)


def stands(columns: Columns | pd.DataFrame) -> np.ndarray:
    """Whether each asset is in service, or is open and can be switched in."""
    return np.asarray(
        (columns["status"] == "existing") | ((columns["status"] == "open") & columns.get("switchable", False))
    )


def standing(case: Case, table: str) -> Columns:
    """The assets that are in service in stage 1, or can be switched in then."""
    rows = arrays(case, table, ANY_STATUS)
    return merging.take(rows, stands(rows) & (rows["from_stage"] <= 1))


def price(columns: Columns | pd.DataFrame) -> np.ndarray:
    """What it costs to build each asset."""
    if "cost_per_m" in columns:
        return np.asarray(columns["cost_per_m"] * columns["length_m"], float)
    if "heated" in columns:
        return np.asarray(columns["cost"] + columns["cost_per_kw"] * columns["kw"], float)
    if "cost_per_kw" not in columns:
        return np.asarray(columns["cost"], float)
    stored = columns["cost_per_kwh"] * columns["capacity_kwh"] * np.isin(columns["kind"], STORES)
    return np.asarray(columns["cost"] + columns["cost_per_kw"] * columns["capacity_kw"] + stored, float)


def upkeep(columns: Columns | pd.DataFrame) -> np.ndarray:
    """What each asset costs in a year of service."""
    by_length = "om_per_m_year" in columns
    return np.asarray(columns["om_per_m_year"] * columns["length_m"] if by_length else columns["om_per_year"], float)


def offered(case: Case, table: str) -> pd.DataFrame:
    """A row for each option of each branch, device or load. `type` is the option, and `price` its whole cost."""
    if ("offered", table) not in case._cache:
        columns = _with_defaults(case, table, merging.options(case._content.tables, table)[1])
        columns["price"] = price(columns)
        case._cache["offered", table] = to_frame(table, columns)
    return case._cache["offered", table]


def profiles(case: Case) -> dict[str, np.ndarray]:
    """The case's own, and then the COPs that follow from them."""
    if ("profiles",) not in case._cache:
        tables, found = case._content.tables, dict(case._content.profiles.values)
        if any((tables[table]["carnot_share"] > 0).any() for table in ("devices", "device_types")):
            offers = _with_defaults(case, "devices", merging.options(tables, "devices")[1])
            found |= cop.profiles(arrays(case, "devices", EXISTING + ("open",)), found) | cop.profiles(offers, found)
        case._cache["profiles",] = found
    return case._cache["profiles",]


def _with_defaults(case: Case, table: str, columns: Columns) -> Columns:
    defaults = {name: field.default for name, field in TABLES[table].fields.items()}
    defaults |= {name: case.settings[f"heat.{name}"] for name in ("supply_c", "return_c") if name in columns}
    if table == "devices":
        defaults["setpoint_kw"] = np.where(np.isin(columns["kind"], RENEWABLES + CHARGERS), np.inf, 0.0)
    if table == "transformers":
        buses = case._content.tables["buses"]
        for end in ("from", "to"):
            defaults[f"{end}_kv"] = buses["base_kv"][merging.positions(buses["id"], columns[end])]
    filled = {
        name: np.where(blanks(column), np.asarray(defaults[name], dtype=column.dtype), column)
        for name, column in columns.items()
    }
    if table == "loads":
        filled["kvar_profile"] = np.where(blanks(columns["kvar_profile"]), filled["profile"], columns["kvar_profile"])
        return heating.resolved(case._content.tables, filled)
    if table == "devices":
        return filled | _reactive_range(filled) | {"efficiency": cop.efficiencies(filled)}
    return filled


def _reactive_range(devices: Columns) -> Columns:
    """A blank `kvar` is the nearest to 0 within the limits. A blank limit is `kvar`, or with `v_pu` there is none."""
    kvar = np.fmin(np.fmax(devices["kvar"], devices["kvar_min"]), devices["kvar_max"])
    holds = ~np.isnan(devices["v_pu"])
    return {"kvar": kvar} | {
        name: np.where(np.isnan(devices[name]), np.where(holds, none, kvar), devices[name])
        for name, none in (("kvar_min", -np.inf), ("kvar_max", np.inf))
    }
