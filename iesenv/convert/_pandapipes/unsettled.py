"""What an import can fill in only when it knows the file's own pipe flow.

A file may fix a load's or a plant's mass flow, where a case gives its heat. It may have a regulator control a distant
junction, where a case gives the pressure at its outlet.
"""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from iesenv.case import Case
from iesenv.convert._draft import Draft, FixedFlow, Row

if TYPE_CHECKING:
    from iesenv.physics.states import States

Changes = Iterator[tuple[Row, dict[str, float]]]  # rows, with new values for them
_AIR_BAR = 1.01325
_ROUNDS = 50
_SETTLED = 1e-7  # kW, K or bar
_MISSED_BAR = 1e-4
_COOLING_K = 35.0  # from the default supply temperature to the default return
_COOLING_SHARE = 0.75  # of the warmth above the ground that reaches a sink. A load cannot cool its water below that.


def settle(draft: Draft, make_case: Callable[[], Case]) -> None:
    """Solve the draft's network again and again, until the rows that wait for it no longer change."""
    if not (draft.unsettled.flows or draft.unsettled.pressures):
        return
    from iesenv.physics import model, run  # Most imports need none of the compiled physics.

    for _ in range(_ROUNDS):
        states = run.run(model.build(make_case()), [0])
        changes = list((_flows if draft.carrier == "heat" else _pressures)(draft, states))
        moved = max((abs(new[name] - row[name]) for row, new in changes for name in new), default=0.0)
        for row, new in changes:
            row.update(new)
        if moved < _SETTLED:
            break
    else:
        draft.note("no state was found with all its fixed flows and controlled pressures, so these are only estimates.")
    if draft.unsettled.pressures:
        bar = dict(zip(states.model.ids["gas_nodes"], states.p_bar[0], strict=True))
        missed = [each for each in draft.unsettled.pressures if abs(bar[each.node] - each.p_bar) > _MISSED_BAR]
        reason = "no pressure at its outlet gives its controlled_junction the controlled_p_bar."
        draft.refuse("press_control", [each.regulator["id"] for each in missed], reason)


def _pressures(draft: Draft, states: "States") -> Changes:
    """The drop in squared pressure on the way hardly depends on the set point."""
    bar = dict(zip(states.model.ids["gas_nodes"], (states.extended_p_bar[0] + _AIR_BAR).tolist(), strict=True))
    for each in draft.unsettled.pressures:
        squared = bar[each.regulator["to"]] ** 2 + (each.p_bar + _AIR_BAR) ** 2 - max(bar[each.node], 0.0) ** 2
        if not math.isnan(squared):
            yield each.regulator, {"p_bar": math.sqrt(max(squared, _AIR_BAR**2)) - _AIR_BAR}


def _flows(draft: Draft, states: "States") -> Changes:
    water = dict(zip(states.model.ids["heat_nodes"], np.c_[states.supply_c[0], states.return_c[0]], strict=True))
    for each in draft.unsettled.flows:
        hot_c, cold_c = water[each.row.get("node") or each.row["heat_node"]].tolist()
        if not math.isnan(hot_c):
            yield each.row, _at_its_flow(each, hot_c, cold_c, draft.settings)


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
