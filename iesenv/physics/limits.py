"""The finite limits of a case, each as a bound on one column of the results."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, timeline
from iesenv.case.schema import BRANCHES, RATINGS
from iesenv.physics import laws, records
from iesenv.physics.accounts import TOLERANCE, TOLERANCE_KW
from iesenv.physics.equipment import set_series
from iesenv.physics.gas import VACUUM_BAR

_UPPER, _LOWER = 1.0, -1.0


class _Kind(NamedTuple):
    table: str
    quantity: str
    first_column: int
    side: float
    limit: np.ndarray  # for each row of the table; not finite where there is none
    least_scale: float = 0.0
    tolerance: Any = TOLERANCE


def make_limits(
    case: Case, columns: dict[str, slice], profiles: dict[str, int], fixed_lift: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table and the records. margin = (value - limit) / scale, signed so that above 0 is broken.

    `fixed_lift` marks the heat nodes in a region where some supply fixes its lift. Of a limit that is a profile, the
    table has the highest value.
    """
    parts = [_rows(case, kind) for kind in _kinds(case, columns, fixed_lift)]
    data = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    limits = np.zeros(len(data["id"]), records.LIMIT)
    limits["column"], limits["per_unit"] = data.pop("column"), data.pop("side") / data["scale"]
    limits["limit"], limits["tolerance"] = data["limit"], data["tolerance"]
    exports = assets.arrays(case, "supplies")["export_max_kw"]
    limited = exports[exports != np.inf]
    at = np.flatnonzero(data["quantity"] == "export_max_kw")
    set_series(of_exports := limits[at], "limit", limited, profiles)
    limits[at] = of_exports
    return pd.DataFrame(data), limits


def _rows(case: Case, kind: _Kind) -> dict[str, np.ndarray]:
    rows = np.flatnonzero(np.isfinite(kind.limit))
    scale = np.maximum(np.abs(kind.limit[rows]), kind.least_scale)
    return {
        "table": np.full(len(rows), kind.table, dtype=object),
        "id": assets.arrays(case, kind.table)["id"][rows],
        "quantity": np.full(len(rows), kind.quantity, dtype=object),
        "limit": kind.limit[rows],
        "scale": np.where(scale > 0, scale, 1.0),
        "tolerance": np.broadcast_to(kind.tolerance, kind.limit.shape)[rows],
        "column": kind.first_column + rows,
        "side": np.full(len(rows), kind.side),
    }


def _kinds(case: Case, columns: dict[str, slice], fixed_lift: np.ndarray) -> Iterator[_Kind]:
    first = {name: part.start for name, part in columns.items()}
    buses, gas, heat, supplies = (assets.arrays(case, t) for t in ("buses", "gas_nodes", "heat_nodes", "supplies"))
    yield _Kind("buses", "v_min_pu", first["v_pu"], _LOWER, np.where(buses["v_min_pu"] > 0, buses["v_min_pu"], np.nan))
    yield _Kind("buses", "v_max_pu", first["v_pu"], _UPPER, buses["v_max_pu"])
    lowest = np.maximum(gas["p_min_bar"], VACUUM_BAR - laws.air_bar(gas["height_m"]))
    yield _Kind("gas_nodes", "p_min_bar", first["extended_p_bar"], _LOWER, lowest)
    yield _Kind("gas_nodes", "p_max_bar", first["extended_p_bar"], _UPPER, gas["p_max_bar"])
    yield _Kind("heat_nodes", "dp_min_bar", first["dp_bar"], _LOWER, np.where(fixed_lift, heat["dp_min_bar"], np.nan))
    yield _Kind("heat_nodes", "dp_max_bar", first["dp_bar"], _UPPER, heat["dp_max_bar"])
    for table, rated_by in RATINGS.items():
        share, loading = assets.arrays(case, table)["max_loading"], f"{BRANCHES[table]}_loading"
        column, first[loading] = first[loading], first[loading] + len(share)
        rating = assets.arrays(case, table)[rated_by] * share
        tolerance = np.maximum(TOLERANCE, TOLERANCE_KW / rating) if rated_by in ("max_kw", "rating_kva") else TOLERANCE
        yield _Kind(table, "loading", column, _UPPER, np.where(np.isfinite(rating), share, np.nan), tolerance=tolerance)
    none = np.zeros(len(assets.arrays(case, "gas_regulators")["id"]))
    yield _Kind("gas_regulators", "backflow_kw", first["gas_backflow_kw"], _UPPER, none, TOLERANCE_KW / TOLERANCE)
    yield _Kind(
        "supplies",
        "export_max_kw",
        first["backflow_kw"],
        _UPPER,
        timeline.table(case, supplies["export_max_kw"]).max(axis=0),
        TOLERANCE_KW / TOLERANCE,
    )
    yield _Kind("supplies", "collapse", first["overload"], _UPPER, np.ones(len(supplies["id"])), tolerance=0.0)
