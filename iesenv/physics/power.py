"""Balanced AC power flow, in per unit on 1,000 kVA.

    branch:  V_start * turns - V_end = z J
    bus:     the currents that arrive = conj(S / V) + y V

A radial network is solved by sweeps, which is DistFlow with its loss terms. Loops, held voltages, and loads so
heavy that the sweeps slow down, go to Newton's method.
"""

import math

import numpy as np

from iesenv.physics import power_newton
from iesenv.physics.formulas import BASE_KVA, squared
from iesenv.physics.jit import Record, inlined, kernel, shared
from iesenv.physics.records import Work

_SWEEPS = 40
_TOLERANCE_PU = 1e-10


@shared
def prepare(work: Work, net: Record) -> None:
    """Gather the shunts at the buses, and scale every ratio out of the tree."""
    nodes, buses, tree = work.nodes, work.buses, work.tree
    for index in work.order[net.first : net.last]:
        buses[index].shunt = buses[index].own_shunt
    for index in range(net.first_edge, net.last_edge):
        edge, line = work.edges[index], work.lines[index]
        if edge.network == net.number:
            buses[edge.start].shunt += line.half_shunt * squared(line.turns)
            buses[edge.end].shunt += line.half_shunt
    for place in range(net.first, net.last):
        node, point = nodes[work.order[place]], tree[place]
        if node.root:
            point.scale = work.supplies[node.supply].voltage
        else:
            edge, line = work.edges[node.edge], work.lines[node.edge]
            point.parent, point.line, point.outwards = nodes[node.parent].place, node.edge, edge.start == node.parent
            turns = line.turns if point.outwards else line.turns.conjugate() * (1 / squared(line.turns))
            point.scale = tree[point.parent].scale * turns
            point.impedance = line.impedance * (1 / squared(tree[nodes[edge.end].place].scale))
        point.shunt = buses[work.order[place]].shunt * squared(point.scale)


@inlined
def solve(work: Work, net: Record, out: np.ndarray) -> None:
    net.served, net.overload = 1.0, 0.0
    if net.meshed or net.holding or not _solve_radial(work, net):
        power_newton.solve(work, net)
    _report(work, net, out)


@kernel
def _solve_radial(work: Work, net: Record) -> bool:
    tree = work.tree
    for place in range(net.first, net.last):
        demand, point = work.demand[work.order[place]], tree[place]
        point.power = complex(demand.kw * (1 / BASE_KVA), -demand.kvar * (1 / BASE_KVA))
        point.voltage = 1.0
        point.current = point.power + point.shunt
    if not _sweep(tree, np.uint64(net.first), np.uint64(net.last), work.settings[0].rough):
        return False
    for place in range(net.first, net.last):
        point = tree[place]
        work.buses[work.order[place]].voltage = point.voltage * point.scale
        if place > net.first:
            sign, scale = (1.0, point.scale) if point.outwards else (-1.0, tree[point.parent].scale)
            work.lines[point.line].current = point.current * scale * (sign / squared(scale))
    return True


@kernel
def _sweep(tree: np.ndarray, root: np.uint64, last: np.uint64, rough: bool) -> bool:
    """Sum the currents towards the supply and the voltage drops away from it, until nothing moves.

    Unsigned indices spare Numba its test for negative ones, in the loop where a feeder spends most of its
    time. `rough` sweeps give up as soon as the changes grow.
    """
    one, change, before = np.uint64(1), math.inf, math.inf
    for _ in range(_SWEEPS):
        place = last - one
        while place > root:
            tree[tree[place].parent].current += tree[place].current
            place -= one
        if change < _TOLERANCE_PU**2:
            return True
        if rough and not change <= before:
            break
        before, change = change, 0.0
        for index in range(root + one, last):
            point = tree[index]
            voltage = tree[point.parent].voltage - point.impedance * point.current
            change += squared(voltage - point.voltage)
            inverse = 1 / squared(voltage)
            admittance = complex(point.power.real * inverse, point.power.imag * inverse) + point.shunt
            point.voltage, point.current = voltage, admittance * voltage
    return False


@kernel
def _report(work: Work, net: Record, out: np.ndarray) -> None:
    """Write the buses and branches, and leave in each supply's node the kW that it gives."""
    nodes, at = work.nodes, work.layout[0]
    demand_kw = 0.0
    for index in work.order[net.first : net.last]:
        node, bus, kw = nodes[index], work.buses[index], work.demand[index].kw
        size = math.sqrt(squared(bus.voltage))
        out[at.v_pu + node.row], beside = size, size + bus.voltage.real
        out[at.tan_half_angle + node.row] = bus.voltage.imag / beside if beside > 0 else math.inf
        node.through = net.served * kw + bus.own_shunt.real * size * size * BASE_KVA
        demand_kw += kw
    for index in range(net.first_edge, net.last_edge):
        edge, line = work.edges[index], work.lines[index]
        if edge.network != net.number:
            continue
        inner, end = work.buses[edge.start].voltage * line.turns, work.buses[edge.end].voltage
        current_in = line.current + line.half_shunt * inner
        current_out = line.current - line.half_shunt * end
        sent = inner * current_in.conjugate()
        loss = line.impedance.real * squared(line.current) + line.half_shunt.real * (squared(inner) + squared(end))
        nodes[edge.start].through += sent.real * BASE_KVA
        nodes[edge.end].through += (loss - sent.real) * BASE_KVA
        out[at.p_kw + edge.row] = sent.real * BASE_KVA
        out[at.q_kvar + edge.row] = sent.imag * BASE_KVA
        out[at.loss_kw + edge.row] = loss * BASE_KVA
        at_start = squared(current_in) * squared(line.turns) * line.per_max_start**2
        out[at.power_loading + edge.row] = math.sqrt(max(at_start, squared(current_out) * line.per_max_end**2))
    net.cut_kw = (1 - net.served) * demand_kw
    net.balance_kw = net.cut_kw
    for index in work.order[net.first : net.last_root]:
        net.balance_kw += nodes[index].through
