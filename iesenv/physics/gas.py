"""Isothermal gas flow, with flows in kW. The pipe law is in `laws.gas_pipes` and `hydraulics`."""

import math

import numpy as np

from iesenv.physics import gas_regulators
from iesenv.physics.hydraulics import set_flow, solve_core, spread_potentials
from iesenv.physics.jit import NO, Record, kernel
from iesenv.physics.records import UNSOLVED, Work

# A pipe asked for more than it can carry gives p^2 < 0. Below this absolute pressure a node has broken its
# limit, and the root of p^2 is continued along its tangent, so that the margin keeps a slope.
VACUUM_BAR = 0.1


@kernel
def solve(work: Work, net: Record, out: np.ndarray) -> None:
    nodes = work.nodes
    net.balance_kw = 0.0
    for index in work.order[net.first : net.last]:
        nodes[index].draw = work.demand[index].kw
        net.balance_kw += work.demand[index].kw
    for index in work.order[net.last_core : net.last][::-1]:
        node = nodes[index]
        set_flow(work.edges[node.edge], node, node.draw)
        nodes[node.parent].draw += node.draw
    for index in work.order[net.first : net.last_root]:
        nodes[index].potential = work.supplies[nodes[index].supply].potential
    if len(work.gas_regulators):
        solved = gas_regulators.solve_core(work, net)
        gas_regulators.report(work, net, out)
    else:
        solved = solve_core(work, net, NO)
    net.overload = 0.0 if solved else UNSOLVED
    spread_potentials(work, net, net.last_core, net.last)
    _report(work, net, out)


@kernel
def _report(work: Work, net: Record, out: np.ndarray) -> None:
    at = work.layout[0]
    net.served, net.cut_kw = 1.0, 0.0
    for place in range(net.first, net.last):
        node = work.nodes[work.order[place]]
        pressure = math.sqrt(max(node.potential, VACUUM_BAR**2))
        pressure += min(node.potential - VACUUM_BAR**2, 0.0) * (0.5 / VACUUM_BAR)
        out[at.extended_p_bar + node.row] = pressure - node.air_bar
    for index in range(net.first_edge, net.last_edge):
        edge = work.edges[index]
        if edge.network == net.number:
            out[at.gas_flow_kw + edge.row] = edge.flow
            out[at.gas_loading + edge.row] = abs(edge.flow) * edge.per_max_flow
