"""What an import can fill in only when it knows the file's own power flow."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from iesenv.case import Case, assets
from iesenv.convert._draft import Draft, VoltageDependence, add_shunt

if TYPE_CHECKING:
    from iesenv.physics.states import States

_LIMITS = ("kvar_min", "kvar_max")
_ROUNDING_KW = 1e-3


def complete(draft: Draft, make_case: Callable[[], Case]) -> None:
    """Solve the draft's first step, if anything waits for that, and finish its rows."""
    pending = draft.pending
    limits = [[each.device.pop(name) for name in _LIMITS] for each in pending.reactive]
    if draft.profiles:
        for each in pending.reactive:
            draft.note("its reactive limits were left out, as in the file's own power flow.", each.element, each.number)
        pending.reactive = []
    if not (pending.reactive or pending.currents or pending.rated_in_kva or pending.slacks):
        return
    for each_load in pending.currents:
        _constant_current(each_load, 1.0)
    states = _solve(make_case())
    if not states.solved[0]:
        draft.note("its own power flow has no solution, so its limits were taken as they stand, at 1 pu.")
        for each, pair in zip(pending.reactive, limits, strict=False):
            each.device.update(zip(_LIMITS, pair, strict=True))
        return
    v_pu = dict(zip(states.model.ids["buses"], np.nan_to_num(states.v_pu[0], nan=1.0).tolist(), strict=True))
    for each_load in pending.currents:
        _constant_current(each_load, 1.0, undo=True)
        _constant_current(each_load, v_pu[each_load.bus["id"]])
    _reactive_limits(draft, states, limits)
    _apparent_ratings(draft, states, v_pu)
    _slack_limits(draft, states)


def _solve(case: Case) -> "States":
    from iesenv.physics import model, run  # Most imports need none of the compiled physics.

    return run.run(model.build(case), [0])


def _constant_current(load: VoltageDependence, v_pu: float, undo: bool = False) -> None:
    """Add S (v - 1) as a shunt and a constant. Near v0, v = (v0 + v^2 / v0) / 2."""
    kva = -load.kva if undo else load.kva
    add_shunt(load.bus, kva / (2 * v_pu))
    load.load["kw"] += kva.real * (v_pu / 2 - 1)
    load.load["kvar"] += kva.imag * (v_pu / 2 - 1)


def _reactive_limits(draft: Draft, states: "States", limits: list[list[float]]) -> None:
    """A bus keeps its generators' limit on a side if the power flow keeps their sum."""
    kvar = dict(zip(states.model.ids["devices"], states.device_kvar[0].tolist(), strict=True))
    room: dict[str, np.ndarray] = {}
    for each, (least, most) in zip(draft.pending.reactive, limits, strict=False):
        given, bus = kvar[each.device["id"]], each.device["bus"]
        room[bus] = room.get(bus, 0.0) + np.array([given - least, most - given])
    for each, pair in zip(draft.pending.reactive, limits, strict=False):
        for name, value, left in zip(_LIMITS, pair, room[each.device["bus"]], strict=True):
            if left < -_ROUNDING_KW and not math.isnan(value):
                message = f"its {name} was left out, for the file's own power flow breaks it."
                draft.note(message, each.element, each.number)
            else:
                each.device[name] = value


def _apparent_ratings(draft: Draft, states: "States", v_pu: dict[str, float]) -> None:
    """A rating is a current here. Choose the one that gives this power flow its loading in apparent power."""
    from iesenv.physics import formulas, laws

    case = states.model.case
    lines, buses = assets.arrays(case, "lines"), assets.arrays(case, "buses")
    base_kv = dict(zip(buses["id"], buses["base_kv"].tolist(), strict=True))
    phasor = dict(zip(buses["id"], states.v_pu[0] * np.exp(1j * np.radians(states.angle_degree[0])), strict=True))
    start, end = (np.array([phasor[bus] for bus in lines[side]], complex) for side in ("from", "to"))
    pi = laws.power_branches(case, "lines", lines)
    with np.errstate(invalid="ignore", divide="ignore"):
        entering = ((states.p_kw + 1j * states.q_kvar)[0, : len(start)] / formulas.BASE_KVA / start).conj()
        currents = np.abs([entering, entering - (pi.g + 1j * pi.b) / 2 * (start + end)])
        per_pu = currents.max(axis=0) / (currents * np.abs([start, end])).max(axis=0)
    factors = dict(zip(lines["id"], per_pu.tolist(), strict=True))
    for table, row, unrated in draft.pending.rated_in_kva:
        if table == "transformers":
            row |= {f"rated_{side}_kv": v_pu[row[side]] * base_kv[row[side]] for side in ("from", "to")}
            if unrated:
                other = "to" if unrated == "from" else "from"
                row[f"rated_{unrated}_kv"] = row[f"rated_{other}_kv"] * row[f"{unrated}_kv"] / row[f"{other}_kv"]
        elif math.isfinite(factor := factors.get(row["id"], math.nan)):
            row["max_a"] *= factor
        else:
            row["max_a"] /= max(v_pu[row["from"]], v_pu[row["to"]])
    if draft.pending.rated_in_kva:
        draft.note("a rating in MVA became the current that carries it at the voltages of the file's own power flow.")


def _slack_limits(draft: Draft, states: "States") -> None:
    """Drop a limit that the other generators could not restore."""
    model = states.model
    low, high = (kw[0] - states.device_kw[0] for kw in model.device_range([0]))
    gives = model.yields([0])[0, :, 0]
    more, less = np.maximum(gives * low, gives * high), -np.minimum(gives * low, gives * high)
    for row in draft.pending.slacks:
        at = model.ids["supplies"].index(row["id"])
        others, kw = model.device_network[:, 0] == model.supply_network[at], states.supply_kw[0, at]
        for column, theirs, beyond, room in (
            ("max_kw", "PMAX", kw - row["max_kw"], more),
            ("export_max_kw", "PMIN", -kw - row["export_max_kw"], less),
        ):
            if beyond > _ROUNDING_KW:
                dropped = beyond > room[others].sum()
                outcome = "so that limit was left out" if dropped else "and breaks that limit until a dispatch"
                message = f"gives {kw / 1000:.4g} MW in the file's own power flow, beyond its {theirs}, {outcome}."
                draft.note(message, "gen", _number(row))
                row[column] = math.inf if dropped else row[column]


def _number(row: dict[str, Any]) -> str:
    return row["id"].rpartition("-")[2]
