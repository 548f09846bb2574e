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

Updates = Iterator[tuple[Row, dict[str, float]]]  # rows, with new values for them
_AIR_BAR = 1.01325
_ROUNDS = 50
_TOLERANCE = 1e-7  # kW, K or bar
_MISSED_BAR = 1e-4  # A controlled junction that stays further from its pressure cannot be controlled.
COOLING_K = 35.0  # from the default supply temperature to the default return
_COOLING_SHARE = 0.75  # of the warmth above the ground that reaches a sink. A load cannot cool its water below that.


def complete(draft: Draft, make_case: Callable[[], Case]) -> None:
    """A fixed-point iteration: solve the draft's network and update its pending rows, until they no longer change."""
    if not (draft.pending.flows or draft.pending.pressures):
        return
    from iesenv.physics import model, run  # Most imports need none of the compiled physics.

    for _ in range(_ROUNDS):
        states = run.run(model.build(make_case()), [0])
        updates = list((_flows if draft.carrier == "heat" else _pressures)(draft, states))
        moved = max((abs(new[name] - row[name]) for row, new in updates for name in new), default=0.0)
        for row, new in updates:
            row.update(new)
        if moved < _TOLERANCE:
            break
    else:
        draft.note("no state was found with all its fixed flows and controlled pressures, so these are only estimates.")
    if draft.pending.pressures:
        bar = dict(zip(states.model.ids["gas_nodes"], states.p_bar[0], strict=True))
        missed = [each for each in draft.pending.pressures if abs(bar[each.node] - each.p_bar) > _MISSED_BAR]
        reason = "no pressure at its outlet gives its controlled_junction the controlled_p_bar."
        draft.refuse("press_control", [each.regulator["id"] for each in missed], reason)


def _pressures(draft: Draft, states: "States") -> Updates:
    """Move each set point by the miss in squared pressure, since the drop on the way hardly depends on it."""
    bar = dict(zip(states.model.ids["gas_nodes"], (states.extended_p_bar[0] + _AIR_BAR).tolist(), strict=True))
    for each in draft.pending.pressures:
        squared = bar[each.regulator["to"]] ** 2 + (each.p_bar + _AIR_BAR) ** 2 - max(bar[each.node], 0.0) ** 2
        if not math.isnan(squared):
            yield each.regulator, {"p_bar": math.sqrt(max(squared, _AIR_BAR**2)) - _AIR_BAR}


def _flows(draft: Draft, states: "States") -> Updates:
    water = dict(zip(states.model.ids["heat_nodes"], np.c_[states.supply_c[0], states.return_c[0]], strict=True))
    for each in draft.pending.flows:
        hot_c, cold_c = water[each.row.get("node") or each.row["heat_node"]].tolist()
        if not math.isnan(hot_c):
            yield each.row, _at_its_flow(each, hot_c, cold_c, draft.settings)


def _at_its_flow(fixed: FixedFlow, hot_c: float, cold_c: float, settings: dict[str, Any]) -> dict[str, float]:
    """The values that give a load or a plant its mass flow, at these temperatures of its node."""
    row, kw_per_k = fixed.row, fixed.kg_per_s * settings["heat.heat_capacity_j_per_kg_k"] / 1000
    if fixed.unknown == "supply_c":
        return {"supply_c": cold_c + row["setpoint_kw"] / kw_per_k}
    if fixed.unknown == "setpoint_kw":
        return dict.fromkeys(("setpoint_kw", "capacity_kw"), kw_per_k * max(row["supply_c"] - cold_c, 0.0))
    if fixed.unknown == "kw":
        return {"kw": (row["kw"] + kw_per_k * max(hot_c - row["return_c"], 0.0)) / 2}  # In full, it would overshoot.
    cooling_k = float(np.clip(_COOLING_SHARE * (hot_c - max(settings["heat.ground_c"], 1.0)), 1e-3, COOLING_K))
    return {"cooling_k": cooling_k, "kw": kw_per_k * cooling_k}
