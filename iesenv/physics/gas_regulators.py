"""The core of a gas network with pressure regulators. In squared absolute pressures P, a regulator is

    holding     P_to = P_set    if P_from >= P_set and its flow is not negative
    wide open   P_to = P_from   if P_from < P_set and its flow is not negative
    shut        no flow         if P_to is above the lower of P_set and P_from

The first two have a slight droop (`laws.gas_regulators`). What a holding regulator passes does not depend on its
inlet's pressure, so the potentials do not follow down a tree as in `hydraulics`. Here they are unknowns of Newton's
method, whose step

    dq = (residual + dP_start - dP_end) / slope,  without dP_start while a regulator holds

comes from a sparse system that is not symmetric. Within each step, the first regulator that is in the wrong mode is
switched, until none is (Murty's rule).

Where more gas is fed in behind regulators than is drawn there, no steady state exists. The last of them then stays
open, and the surplus shows as its backflow, which breaks a limit.
"""

import numpy as np

from iesenv.physics import hydraulics
from iesenv.physics.friction import pipe_drop
from iesenv.physics.hydraulics import DROP_ROUNDING, POTENTIAL_ROUNDING, STALLED
from iesenv.physics.jit import Record, kernel, shared
from iesenv.physics.records import Work
from iesenv.physics.sparse import block_at, solve_directed_laplacian
from iesenv.physics.topology import mark_cut_off

_ITERATIONS = 200
_SWITCHES = 4  # in one step, for each edge of the core
_MOST_DROOP = 1e-3  # of a set point's potential, which takes 100,000 times the rated flow
_ROUNDING, _ROUNDING_KW = 1e-13, 1e-9  # of a set point's potential, and of a flow: no reason to switch


@shared
def solve_core(work: Work, net: Record) -> bool:
    """As `hydraulics.solve_core`, from a cold start."""
    nodes, edges = work.nodes, work.edges
    for index in range(net.first_core_edge, net.last_edge):
        if edges[index].network == net.number:
            edges[index].flow = 0.0
            work.gas_regulators[index].shut = work.gas_regulators[index].wide_open = False
    for index in work.order[net.last_root : net.last_core]:
        node = nodes[index]
        set_point = work.gas_regulators[node.edge].set_point
        node.potential = set_point if set_point > 0 else nodes[node.parent].potential
    before = np.inf
    for iteration in range(_ITERATIONS):
        hydraulics.spread_flows(work, net)
        error = _residuals(work, net)
        if iteration > 0 and (error <= 1 or before / 2 < error <= STALLED):
            return not _short_circuit(work, net)
        before = error
        hydraulics.set_conductances(work, net, 1e-13, iteration == 0)
        for _ in range(_SWITCHES * (1 + net.last_edge - net.first_core_edge)):
            _newton_step(work, net)
            if not _switch(work, net):
                break
        for index in work.order[net.last_root : net.last_core]:
            nodes[index].potential += nodes[index].change
        for edge in edges[net.first_core_edge : net.last_edge]:
            if edge.network == net.number:
                edge.flow += edge.change
    hydraulics.spread_flows(work, net)
    return False


@kernel
def _residuals(work: Work, net: Record) -> float:
    """Returns the largest, in units of what rounding leaves."""
    error = 0.0
    for index in range(net.first_core_edge, net.last_edge):
        edge, regulator = work.edges[index], work.gas_regulators[index]
        if edge.network != net.number:
            continue
        start, end = work.nodes[edge.start].potential, work.nodes[edge.end].potential
        edge.drop, edge.slope = pipe_drop(edge, edge.flow)
        if regulator.set_point > 0:
            regulator.inlet = hydraulics.gas_arriving(work.settings[0], start, end, 0.0, edge.rise_m)
            missed = (min(regulator.inlet, regulator.set_point) - end) - edge.drop
            missed = max(missed - _ROUNDING * regulator.set_point, 0.0) if regulator.shut else missed
        else:
            missed = edge.residual = hydraulics.gas_arriving(work.settings[0], start, end, edge.drop, edge.rise_m) - end
        rounding = DROP_ROUNDING * abs(edge.drop) + POTENTIAL_ROUNDING * (abs(start) + abs(end)) + 1e-20
        error = max(error, abs(missed) / rounding)
    return error


@kernel
def _short_circuit(work: Work, net: Record) -> bool:
    """Whether nothing but a regulator's droop limits the flow from one supply to another."""
    for index in range(net.first_core_edge, net.last_edge):
        edge, set_point = work.edges[index], work.gas_regulators[index].set_point
        if edge.network == net.number and 0 < _MOST_DROOP * set_point < edge.drop:
            return True
    return False


@kernel
def _linear_law(edge: Record, regulator: Record, end: float) -> tuple[float, float, float]:
    """The change of its flow is the first + the second * dP_start - the third * dP_end."""
    if regulator.set_point == 0:
        return edge.conductance * edge.residual, edge.conductance, edge.conductance
    if regulator.shut:
        return -edge.flow, 0.0, 0.0
    residual = ((regulator.inlet if regulator.wide_open else regulator.set_point) - end) - edge.drop
    return edge.conductance * residual, edge.conductance if regulator.wide_open else 0.0, edge.conductance


@kernel
def _newton_step(work: Work, net: Record) -> None:
    """Leave the step for the present modes in each node's and each edge's `change`."""
    nodes, blocks, count = work.nodes, work.blocks, len(work.nodes)
    for node in nodes[net.first_core : net.last_node]:
        node.ground = node.change = 0.0
        for place in range(2 * node.first_entry, 2 * node.last_entry):
            blocks[count + place].xx = 0.0
    for index in range(net.first_core_edge, net.last_edge):
        edge = work.edges[index]
        if edge.network != net.number:
            continue
        start, end = nodes[edge.start], nodes[edge.end]
        change, by_start, by_end = _linear_law(edge, work.gas_regulators[index], end.potential)
        start.change -= change
        end.change += change
        if not start.root and not end.root:
            blocks[block_at(count, edge, edge.end, edge.start)].xx += by_start
            blocks[block_at(count, edge, edge.start, edge.end)].xx += by_end
        elif not start.root:
            start.ground += by_start
        elif not end.root:
            end.ground += by_end
    solve_directed_laplacian(nodes, work.entries, blocks[count:], net.first_core, net.last_node)
    for index in range(net.first_core_edge, net.last_edge):
        edge = work.edges[index]
        if edge.network == net.number:
            start, end = nodes[edge.start], nodes[edge.end]
            change, by_start, by_end = _linear_law(edge, work.gas_regulators[index], end.potential)
            edge.change = change + by_end * ((start.change if by_start > 0 else 0.0) - end.change)


@kernel
def _switch(work: Work, net: Record) -> bool:
    """Put right the first regulator that the step would leave in the wrong mode. Returns whether there was one."""
    for index in range(net.first_core_edge, net.last_edge):
        edge, regulator = work.edges[index], work.gas_regulators[index]
        if edge.network != net.number or regulator.set_point == 0:
            continue
        inlet, outlet = regulator.inlet + work.nodes[edge.start].change, work.nodes[edge.end]
        rounding, starved = _ROUNDING * regulator.set_point, inlet < regulator.set_point
        if regulator.shut:
            if min(inlet, regulator.set_point) - outlet.potential - outlet.change > rounding:
                regulator.shut, regulator.wide_open = False, starved
                return True
            continue
        if edge.flow + edge.change < -_ROUNDING_KW:
            regulator.shut = True
            mark_cut_off(work, net.first_core, net.last_node)
            regulator.shut = not outlet.cut_off
            if regulator.shut:
                return True
        if regulator.wide_open != starved and abs(inlet - regulator.set_point) > rounding:
            regulator.wide_open = starved
            return True
    return False


@shared
def report(work: Work, net: Record, out: np.ndarray) -> None:
    """A regulator's backflow is its own if it has any, and else minus what all regulators give to its zone."""
    at, regulators = work.layout[0], work.gas_regulators
    for index in range(net.first_core_edge, net.last_edge):
        regulators[index].zone_kw = 0.0
    for index in range(net.first_core_edge, net.last_edge):
        edge, regulator = work.edges[index], regulators[index]
        if edge.network == net.number and regulator.set_point > 0:
            edge.flow = 0.0 if regulator.shut else edge.flow
            if regulator.zone >= 0:
                regulators[regulator.zone].zone_kw += max(edge.flow, 0.0)
    for index in range(net.first_core_edge, net.last_edge):
        edge, regulator = work.edges[index], regulators[index]
        if edge.network == net.number and regulator.set_point > 0:
            given = regulators[regulator.zone].zone_kw if regulator.zone >= 0 else np.nan
            out[at.gas_backflow_kw + regulator.row] = -edge.flow if edge.flow < -_ROUNDING_KW else -given
