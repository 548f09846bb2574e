"""Balanced AC power flow, in per unit on 1,000 kVA.

    branch:  V_start * turns - V_end = z J
    bus:     the currents that arrive = conj(S / V) + y V

A radial network is solved by sweeps, which is DistFlow with its loss terms. Loops, and loads so heavy that
the sweeps slow down, go to Newton's method.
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
    nodes, rungs = work.nodes, work.rungs
    for place in range(net.first, net.last):
        bus = nodes[work.order[place]]
        bus.shunt = bus.own_shunt
    for index in range(net.first_edge, net.last_edge):
        edge = work.edges[index]
        if edge.network == net.number:
            nodes[edge.start].shunt += edge.half_shunt * squared(edge.turns)
            nodes[edge.end].shunt += edge.half_shunt
    for place in range(net.first, net.last):
        bus, rung = nodes[work.order[place]], rungs[place]
        if bus.root:
            rung.scale = work.supplies[bus.supply].voltage
        else:
            edge = work.edges[bus.edge]
            rung.parent = nodes[bus.parent].place
            turns = edge.turns if edge.start == bus.parent else edge.turns.conjugate() * (1 / squared(edge.turns))
            rung.scale = rungs[rung.parent].scale * turns
            rung.impedance = edge.impedance * (1 / squared(rungs[nodes[edge.end].place].scale))
        rung.shunt = bus.shunt * squared(rung.scale)


@inlined
def solve(work: Work, net: Record, out: np.ndarray) -> None:
    net.served, net.overload = 1.0, 0.0
    if net.meshed or not _solve_radial(work, net):
        power_newton.solve(work, net)
    _report(work, net, out)


@kernel
def _solve_radial(work: Work, net: Record) -> bool:
    nodes, rungs = work.nodes, work.rungs
    for place in range(net.first, net.last):
        demand, rung = work.demand[work.order[place]], rungs[place]
        rung.power = complex(demand.kw * (1 / BASE_KVA), -demand.kvar * (1 / BASE_KVA))
        rung.voltage = 1.0
        rung.current = rung.power + rung.shunt
    if not _sweep(rungs, np.uint64(net.first), np.uint64(net.last)):
        return False
    for place in range(net.first, net.last):
        bus, rung = nodes[work.order[place]], rungs[place]
        bus.voltage = rung.voltage * rung.scale
        if not bus.root:
            edge = work.edges[bus.edge]
            sign, scale = (1.0, rung.scale) if edge.start == bus.parent else (-1.0, rungs[rung.parent].scale)
            edge.current = rung.current * scale * (sign / squared(scale))
    return True


@kernel
def _sweep(rungs: np.ndarray, root: np.uint64, last: np.uint64) -> bool:
    """Sum the currents towards the supply and the voltage drops away from it, until nothing moves.

    Unsigned indices spare Numba its test for negative ones, in the loop where a feeder spends most of its
    time.
    """
    one, change = np.uint64(1), math.inf
    for _ in range(_SWEEPS):
        place = last - one
        while place > root:
            rungs[rungs[place].parent].current += rungs[place].current
            place -= one
        if change < _TOLERANCE_PU**2:
            return True
        change = 0.0
        for index in range(root + one, last):
            rung = rungs[index]
            voltage = rungs[rung.parent].voltage - rung.impedance * rung.current
            change += squared(voltage - rung.voltage)
            inverse = 1 / squared(voltage)
            admittance = complex(rung.power.real * inverse, rung.power.imag * inverse) + rung.shunt
            rung.voltage, rung.current = voltage, admittance * voltage
    return False


@kernel
def _report(work: Work, net: Record, out: np.ndarray) -> None:
    """Write the buses and branches, and leave in each supply's node the kW that it gives."""
    nodes, at = work.nodes, work.layout[0]
    demand_kw = 0.0
    for place in range(net.first, net.last):
        bus, kw = nodes[work.order[place]], work.demand[work.order[place]].kw
        size = math.sqrt(squared(bus.voltage))
        out[at.v_pu + bus.row], beside = size, size + bus.voltage.real
        out[at.tan_half_angle + bus.row] = bus.voltage.imag / beside if beside > 0 else math.inf
        bus.through = net.served * kw + bus.own_shunt.real * size * size * BASE_KVA
        demand_kw += kw
    for index in range(net.first_edge, net.last_edge):
        edge = work.edges[index]
        if edge.network != net.number:
            continue
        start, end = nodes[edge.start], nodes[edge.end]
        inner = start.voltage * edge.turns
        current_in = edge.current + edge.half_shunt * inner
        current_out = edge.current - edge.half_shunt * end.voltage
        sent = inner * current_in.conjugate()
        shunted = edge.half_shunt.real * (squared(inner) + squared(end.voltage))
        loss = edge.impedance.real * squared(edge.current) + shunted
        start.through += sent.real * BASE_KVA
        end.through += (loss - sent.real) * BASE_KVA
        out[at.p_kw + edge.row] = sent.real * BASE_KVA
        out[at.q_kvar + edge.row] = sent.imag * BASE_KVA
        out[at.loss_kw + edge.row] = loss * BASE_KVA
        at_start = squared(current_in) * squared(edge.turns) * edge.per_max_start**2
        out[at.power_loading + edge.row] = math.sqrt(max(at_start, squared(current_out) * edge.per_max_end**2))
    net.cut_kw = (1 - net.served) * demand_kw
    net.balance_kw = net.cut_kw
    for place in range(net.first, net.last_root):
        net.balance_kw += nodes[work.order[place]].through
