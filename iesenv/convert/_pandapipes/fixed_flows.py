"""Loads and plants of which a file gives the mass flow. A case gives their heat, which takes a solution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from iesenv.case import Case
from iesenv.convert._draft import Draft, FixedFlow

_ROUNDS = 50
_SETTLED = 1e-7  # kW or K
_COOLING_K = 35.0  # from the default supply temperature to the default return
_COOLING_SHARE = 0.75  # of the warmth above the ground that reaches a sink. A load cannot cool its water below that.


def settle(draft: Draft, make_case: Callable[[], Case]) -> None:
    """Solve the draft's network again and again, until each of these rows has the file's flow."""
    waiting = draft.unsettled.flows
    for _ in range(_ROUNDS if waiting else 0):
        from iesenv.physics import model, run  # Most imports need none of the compiled physics.

        states = run.run(model.build(make_case()), [0])
        water = dict(zip(states.model.ids["heat_nodes"], np.c_[states.supply_c[0], states.return_c[0]], strict=True))
        change = 0.0
        for each in waiting:
            hot_c, cold_c = water[each.row.get("node") or each.row["heat_node"]].tolist()
            values = {} if np.isnan(hot_c) else _at_its_flow(each, hot_c, cold_c, draft.settings)
            change = max([change, *(abs(value - each.row[name]) for name, value in values.items())])
            each.row.update(values)
        if change < _SETTLED:
            return
    if waiting:
        draft.note("no state was found in which all fixed flows hold, so their heat is only an estimate.")


def _at_its_flow(fixed: FixedFlow, hot_c: float, cold_c: float, settings: dict[str, Any]) -> dict[str, float]:
    row, kw_per_k = fixed.row, fixed.kg_per_s * settings["heat.heat_capacity_j_per_kg_k"] / 1000
    if fixed.unknown == "supply_c":
        return {"supply_c": cold_c + row["setpoint_kw"] / kw_per_k}
    if fixed.unknown == "setpoint_kw":
        return dict.fromkeys(("setpoint_kw", "capacity_kw"), kw_per_k * max(row["supply_c"] - cold_c, 0.0))
    if fixed.unknown == "kw":
        return {"kw": (row["kw"] + kw_per_k * max(hot_c - row["return_c"], 0.0)) / 2}  # In full, it would overshoot.
    cooling_k = float(np.clip(_COOLING_SHARE * (hot_c - max(settings["heat.ground_c"], 1.0)), 1e-3, _COOLING_K))
    return {"cooling_k": cooling_k, "kw": kw_per_k * cooling_k}
