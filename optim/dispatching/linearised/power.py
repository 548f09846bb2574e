"""A power network to first order. The laws are those of `iesenv.physics.power`.

A bus has the equations of its active and reactive power. Its unknowns are the relative change in its voltage's size,
and that in its angle. Where one of them is held, the power that holds it takes its slot.
"""

import numpy as np

from iesenv.physics.formulas import BASE_KVA, squared, tap_ratio
from iesenv.physics.records import POWER
from optim.dispatching.linearised.changes import Differential, Equations

_HOLDING_PU = 1e-8  # how near to a device's `v_pu` its bus is while the device holds it


def add_power(equations: Equations) -> None:
    model, states, buses = equations.model, equations.states, equations.nodes[POWER]
    active, reactive = equations.slot[buses], equations.slot[buses] + 1
    size, angle = np.nan_to_num(states.v_pu, nan=1.0), 2 * np.arctan(np.nan_to_num(states.tan_half_angle))
    fed = equations.held[buses]
    held = fed | _holding(equations, size)
    first, second = equations.unknown(active), equations.unknown(reactive)
    d_size = first * ~held
    equations.add(active, second * -1.0 * fed)
    equations.add(reactive, first * -1.0 * held)
    supplies, share = equations.supplies(POWER)
    equations.results.append((supplies, second[model.supply_node[supplies]] * share))
    equations.limit("v_pu", d_size * size)

    _draw(equations, buses, d_size * (2 * size**2 * model.work.buses["own_shunt"][model.position[buses]].conj()))
    _add_branches(equations, size * np.exp(1j * angle), d_size + second * (1j * ~fed))
    for nodes, d_kw in equations.draws(POWER):
        equations.add(equations.slot[nodes], d_kw)
    loads, own = np.flatnonzero(model.load_carrier == POWER), model.regulators
    kw = states.load_kw[:, loads]
    kvar_per_kw = model.load_kvar(states.rows)[:, loads] / np.where(kw > 0, kw, np.inf)
    equations.add(reactive[model.load_node[loads]], equations.input(equations.sheds[loads]) * -kvar_per_kw)
    equations.add(
        reactive[model.device_node[own.row[~own.whole], POWER]], -equations.input(equations.regulators[~own.whole])
    )


def _holding(equations: Equations, size: np.ndarray) -> np.ndarray:
    """[steps, buses]: where a device holds the voltage."""
    model, wanted = equations.model, np.zeros(size.shape[1])
    holders = model.holds_voltage & (model.work.devices["kvar_min"] < model.work.devices["kvar_max"])
    wanted[model.device_node[holders, POWER]] = model.work.devices["v_pu"][holders]
    return np.abs(size - wanted) < _HOLDING_PU


def _draw(equations: Equations, buses: np.ndarray, d_drawn_pu: Differential) -> None:
    equations.add(equations.slot[buses], d_drawn_pu.real * BASE_KVA)
    equations.add(equations.slot[buses] + 1, d_drawn_pu.imag * BASE_KVA)


def _add_branches(equations: Equations, voltage: np.ndarray, relative: Differential) -> None:
    """`relative` is dV / V at each bus. The `inner` voltage is that of the start, behind the ratio."""
    states, (edges, start, end) = equations.states, equations.branches(POWER)
    lines = equations.model.work.lines[edges]
    turns, relative_turns = _turns(equations, edges)
    inner, outer, shunt = voltage[:, start] * turns, voltage[:, end], lines["half_shunt"]
    entering = ((states.p_kw + 1j * states.q_kvar) / (BASE_KVA * inner)).conj()
    leaving = entering - shunt * (inner + outer)
    admittance, d_inner, d_outer = lines["admittance"], relative[start], relative[end]
    if relative_turns is not None:
        d_inner += relative_turns

    def d_current(by_inner: np.ndarray, by_outer: np.ndarray) -> Differential:
        return d_inner * (by_inner * inner) + d_outer * (by_outer * outer)

    d_entering, d_leaving = d_current(admittance + shunt, -admittance), d_current(admittance, -admittance - shunt)
    _draw(equations, start, d_inner * (inner * entering.conj()) + d_entering.conj() * inner)
    _draw(equations, end, d_outer * (-outer * leaving.conj()) + d_leaving.conj() * -outer)

    # The loading is that of the end where it is higher.
    at_start = squared(entering * turns) * lines["per_max_start"] ** 2 >= squared(leaving) * lines["per_max_end"] ** 2
    current = np.where(at_start, entering, leaving)
    d_own = Differential(d_entering.variables, np.where(at_start, d_entering.weights, d_leaving.weights))
    growth = (d_own * (current.conj() / np.maximum(squared(current), 1e-30))).real
    if relative_turns is not None:
        growth += relative_turns * at_start
    equations.limit("power_loading", growth * states.power_loading)


def _turns(equations: Equations, edges: np.ndarray) -> tuple[np.ndarray, Differential | None]:
    """Each branch's `turns`, and their relative change if there are taps."""
    model, taps = equations.model, np.flatnonzero(equations.model.regulators.whole)
    turns = np.tile(model.work.lines["turns"][edges], (equations.steps, 1))
    if not len(taps):
        return turns, None
    regulators, branch = model.work.regulators[taps], len(model.ids["lines"]) + model.regulators.row[taps]
    ratio = tap_ratio(regulators["step_percent"], equations.states.regulators[:, taps])
    turns[:, branch] = regulators["neutral_turns"] / ratio
    number, per_position = np.zeros(len(edges), int), np.zeros(turns.shape)
    number[branch], per_position[:, branch] = equations.regulators[taps], -regulators["step_percent"] / (100 * ratio)
    return turns, equations.input(number) * per_position
