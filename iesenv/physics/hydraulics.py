"""Flows and pressures in pipes, given what each node draws and the potential that each supply holds.

The potential is the squared absolute pressure for gas, and half of supply less return pressure for heat.
Flows in the tree follow from the draws and the chords' flows, so mass always balances exactly. Potentials
follow down the tree. What is then left over across each chord is driven to zero by Newton's method, whose
step

    dq = (residual + dP_start - dP_end) / slope

comes from a sparse system over the core. Dead ends, and so all of a radial network, need one pass.
"""

import math

import numpy as np

from iesenv.physics.formulas import compressibility, height_factor, mean_abs_bar
from iesenv.physics.friction import pipe_drop
from iesenv.physics.jit import Record, kernel, shared
from iesenv.physics.records import GAS, Work
from iesenv.physics.sparse import solve_laplacian

_ITERATIONS = 200
_TYPICAL_REYNOLDS = 2e4
# What rounding leaves of a residual: these shares of a branch's drop, and of the potential at its ends.
DROP_ROUNDING, POTENTIAL_ROUNDING = 1e-13, 2e-15
STALLED = 1e3  # A residual within so many times that, which no longer halves, is rounding too.


@kernel
def solve_core(work: Work, net: Record, warm: bool) -> bool:
    """From its nodes' `draw`, dead ends included, find the core's flows and each supply's `through`.

    Returns whether the loops closed. With `warm`, the chords start from the flows that they have.
    """
    if net.last_core - net.first == 1:
        root = work.nodes[work.order[net.first]]
        root.through = root.draw
        return True
    return _close_loops(work, net, warm)


@shared
def _close_loops(work: Work, net: Record, warm: bool) -> bool:
    before, descent = math.inf, 0.0
    for iteration in range(_ITERATIONS + 1):
        # Loops that will not close, as in a short circuit between two supplies, are left open.
        if (iteration == 0 and not warm) or iteration == _ITERATIONS:
            _open_chords(work, net)
        spread_flows(work, net)
        scale = spread_potentials(work, net, net.last_root, net.last_core)
        error, remaining = _chord_residuals(work, net)
        if error <= scale or (before / 2 < error <= STALLED * scale):
            return True
        before = error
        # The residuals are the gradient of a convex function. A step far past its lowest point is cut back.
        if descent > 0 and remaining < -0.5 * descent:
            share = max(descent / (descent - remaining), 0.1)
            _cut_back(work, net, share if iteration < _ITERATIONS else 1.0)
            descent *= share
        elif iteration < _ITERATIONS:
            descent = _newton_step(work, net, iteration == 0 and not warm)
    return False


@kernel
def _open_chords(work: Work, net: Record) -> None:
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.network == net.number:
            edge.flow = edge.change = 0.0


@kernel
def spread_flows(work: Work, net: Record) -> None:
    nodes = work.nodes
    for index in work.order[net.first : net.last_core]:
        nodes[index].through = nodes[index].draw
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.chord and edge.network == net.number:
            nodes[edge.start].through += edge.flow
            nodes[edge.end].through -= edge.flow
    for index in work.order[net.last_root : net.last_core][::-1]:
        node = nodes[index]
        set_flow(work.edges[node.edge], node, node.through)
        nodes[node.parent].through += node.through


@kernel
def set_flow(edge: Record, node: Record, outwards: float) -> None:
    edge.flow = outwards if edge.start == node.parent else 0.0 - outwards


@kernel
def spread_potentials(work: Work, net: Record, first: int, last: int) -> float:
    """Follow the tree down to the nodes `order[first:last]`.

    Returns the residual that rounding leaves at their potentials.
    """
    return _spread_potentials(work.nodes, work.edges, work.order[first:last], work.settings[0], net)


@shared
def _spread_potentials(nodes: np.ndarray, edges: np.ndarray, order: np.ndarray, settings: Record, net: Record) -> float:
    for index in order:  # Apart from the next loop, so that no pipe's friction waits for another's.
        edge = edges[nodes[index].edge]
        edge.drop, edge.slope = pipe_drop(edge, edge.flow)
    scale = 1e-20
    for index in order:
        node = nodes[index]
        edge = edges[node.edge]
        sign = 1.0 if edge.start == node.parent else -1.0
        node.potential = _beyond(settings, net, nodes[node.parent].potential, sign * edge.drop, sign * edge.rise_m)
        scale = max(scale, DROP_ROUNDING * abs(edge.drop) + POTENTIAL_ROUNDING * abs(node.potential))
    return scale


@kernel
def _beyond(settings: Record, net: Record, potential: float, drop: float, rise_m: float) -> float:
    """The potential at the far end of a pipe.

    For gas it changes the pipe's own mean pressure, so it is iterated.
    """
    if net.carrier != GAS:
        return potential - drop
    near, far = math.sqrt(max(potential, 1e-12)), potential
    mean = near
    for _ in range(50):
        before, far = far, _gas_law(settings, potential, mean, drop, rise_m)
        # The next round would move it by about this change, times the slope of Z, times p1 - p2.
        if abs(settings.compressibility_per_bar * (far - before) * (far - potential)) <= 1e-16 * near**3:
            break
        mean = mean_abs_bar(near, math.sqrt(max(far, 1e-12)))
    return far


@kernel
def _gas_law(settings: Record, potential: float, mean_bar: float, drop: float, rise_m: float) -> float:
    """p2^2 = h^2 p1^2 - h Z drop, with Z and the height factor h at the mean pressure."""
    z = compressibility(settings.compressibility_per_bar, mean_bar)
    height = height_factor(settings.lapse_per_m, rise_m, z) if rise_m != 0 else 1.0
    return height * (height * potential - z * drop)


@kernel
def gas_arriving(settings: Record, start: float, end: float, drop: float, rise_m: float) -> float:
    """The potential that the law gives at a branch's end, at the mean pressure between these two."""
    mean_bar = mean_abs_bar(math.sqrt(max(start, 1e-12)), math.sqrt(max(end, 1e-12)))
    return _gas_law(settings, start, mean_bar, drop, rise_m)


@kernel
def _chord_residuals(work: Work, net: Record) -> tuple[float, float]:
    """Returns the largest residual, and the residuals' product with the last step."""
    error = remaining = 0.0
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        edge.residual = 0.0
        if edge.chord and edge.network == net.number:
            edge.drop, edge.slope = pipe_drop(edge, edge.flow)
            start, end = work.nodes[edge.start].potential, work.nodes[edge.end].potential
            edge.residual = start - edge.drop - end
            if net.carrier == GAS:
                edge.residual = gas_arriving(work.settings[0], start, end, edge.drop, edge.rise_m) - end
            error = max(error, abs(edge.residual) - POTENTIAL_ROUNDING * abs(start) - DROP_ROUNDING * abs(edge.drop))
            remaining += edge.residual * edge.change
    return error, remaining


@kernel
def set_conductances(work: Work, net: Record, least: float, typical: bool) -> None:
    """1 / slope, with a floor of `least` times the steepest slope under pipes that have none.

    Slopes at rest say little about the flows to come, so a first step can ask for those at a typical flow.
    """
    steepest = 1e-12
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.network == net.number:
            edge.conductance = edge.slope
            if typical:
                at_typical = (
                    (0.05 * edge.per_friction + 2 * edge.per_fittings) * _TYPICAL_REYNOLDS / edge.reynolds_per_flow
                )
                edge.conductance = max(edge.slope, at_typical)
            steepest = max(steepest, edge.conductance)
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.network == net.number:
            edge.conductance = 1 / max(edge.conductance, least * steepest)


@kernel
def _newton_step(work: Work, net: Record, first: bool) -> float:
    """Move the chords' flows. Returns the residuals' product with the step."""
    nodes, entries = work.nodes, work.entries
    set_conductances(work, net, 1e-13, first)
    for index in range(net.first_core, net.last_node):
        node = nodes[index]
        node.ground = node.change = 0.0
        for place in range(node.first_entry, node.last_entry):
            entries[place].weight = 0.0
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.network != net.number:
            continue
        start, end = nodes[edge.start], nodes[edge.end]
        start.change -= edge.conductance * edge.residual
        end.change += edge.conductance * edge.residual
        if not start.root and not end.root:
            entries[edge.entry].weight += edge.conductance
        elif not start.root:
            start.ground += edge.conductance
        elif not end.root:
            end.ground += edge.conductance
    solve_laplacian(nodes, entries, net.first_core, net.last_node)
    descent = 0.0
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.chord and edge.network == net.number:
            edge.change = edge.conductance * (edge.residual + (nodes[edge.start].change - nodes[edge.end].change))
            edge.flow += edge.change
            descent += edge.residual * edge.change
    return descent


@kernel
def _cut_back(work: Work, net: Record, share: float) -> None:
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.chord and edge.network == net.number:
            edge.flow -= (1 - share) * edge.change
            edge.change *= share
