"""Tables as the models need them: merged with their types, and with every default filled in.

No upper limit is inf. What has no default stays NaN: `x`, `y`, `life_years`, `lift_bar` and `cooling_k`.
A `pv` or `wind` device without a set point has inf, which is all that is available. The frames are cached,
so they must not be changed.
"""

import numpy as np
import pandas as pd

from iesenv.case import merging
from iesenv.case.case import Case, to_frame
from iesenv.case.kinds import RENEWABLES
from iesenv.case.schema import TABLES
from iesenv.case.sheet import Columns
from iesenv.case.tables import blanks


def resolved(case: Case, table: str) -> pd.DataFrame:
    """Any table. Of branches and devices, those in service."""
    if ("resolved", table) not in case._cache:
        frame = case.profiles if table == "profiles" else to_frame(table, arrays(case, table))
        case._cache["resolved", table] = frame
    return case._cache["resolved", table]


def arrays(case: Case, table: str, statuses: tuple[str, ...] = ("existing",)) -> Columns:
    """The columns of `resolved` as NumPy arrays, which are quicker to make and to index."""
    if ("arrays", table, statuses) not in case._cache:
        columns = case._content.tables[table]
        if TABLES[table].types:
            wanted = np.array([(status or "existing") in statuses for status in columns["status"]], dtype=bool)
            columns = merging.with_types(case._content.tables, table, merging.take(columns, wanted))
        case._cache["arrays", table, statuses] = _with_defaults(case, table, columns)
    return case._cache["arrays", table, statuses]


def offered(case: Case, table: str) -> pd.DataFrame:
    """A row for each option of each branch or device. `type` is the option, and `price` its whole cost."""
    if ("offered", table) not in case._cache:
        columns = _with_defaults(case, table, merging.options(case._content.tables, table)[1])
        columns["price"] = columns["cost"] if "cost" in columns else columns["cost_per_m"] * columns["length_m"]
        case._cache["offered", table] = to_frame(table, columns)
    return case._cache["offered", table]


def _with_defaults(case: Case, table: str, columns: Columns) -> Columns:
    defaults = {name: field.default for name, field in TABLES[table].fields.items()}
    defaults |= {name: case.settings[f"heat.{name}"] for name in ("supply_c", "return_c") if name in columns}
    if table == "devices":
        defaults["setpoint_kw"] = np.array([np.inf if kind in RENEWABLES else 0.0 for kind in columns["kind"]])
    if table == "transformers":
        buses = case._content.tables["buses"]
        for end in ("from", "to"):
            defaults[f"{end}_kv"] = buses["base_kv"][merging.positions(buses["id"], columns[end])]
    return {
        name: np.where(blanks(column), np.asarray(defaults[name], dtype=column.dtype), column)
        for name, column in columns.items()
    }
