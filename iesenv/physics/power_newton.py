"""Newton's method for a power network, and what is served when it cannot carry its load.

The unknowns are the voltages and the branch currents. With r = V_start * turns - V_end - z J, the step in a
current is

    dJ = (r + dV_start * turns - dV_end) / z

which leaves a sparse system in the voltages. Only this step puts a floor under z. The residuals use the true
impedance, so a branch with none is solved exactly.
"""

import math

from iesenv.physics.formulas import BASE_KVA, squared
from iesenv.physics.jit import NO, Record, inlined, kernel, shared
from iesenv.physics.records import Work
from iesenv.physics.sparse import block_at, clear_blocks, solve_blocks

_ITERATIONS = 30
_TOLERANCE_PU = 1e-11
_MOST_OVERLOAD = 1e12
# At the very nose, voltages move with the root of the load. Just short of it they are smooth.
_SHORT_OF_NOSE = 0.999


@inlined
def solve(work: Work, net: Record) -> None:
    """Beyond the nose of the voltage curve there is no solution.

    Then every bus gets the same share of its demand.
    """
    target = 1.0
    for _ in range(2):
        net.served = _approach(work, net, target)
        if net.served == target:
            break
        net.overload = max(net.overload, 1 / max(net.served, 1 / _MOST_OVERLOAD))
        target = net.served * _SHORT_OF_NOSE


@inlined
def _approach(work: Work, net: Record, target: float) -> float:
    """Raise the load from nothing to `target` times the demand, in steps that halve on failure.

    Returns how far it got.
    """
    for place in range(net.first, net.last):
        work.buses[work.order[place]].saved_voltage = work.rungs[place].scale
    for index in range(net.first_edge, net.last_edge):
        work.lines[index].saved_current = 0.0
    _keep(work, net, NO)
    reached, stride = 0.0, target
    for _ in range(250):
        trial = min(reached + stride, target)
        converged = _newton(work, net, trial)
        _keep(work, net, converged)
        if converged:
            reached = trial
        else:
            stride /= 2
        if reached == target or stride < 1e-11 * max(reached, 1 / _MOST_OVERLOAD):
            break
    return reached


@shared
def _keep(work: Work, net: Record, converged: bool) -> None:
    """Save a converged state, or go back to the last one."""
    for place in range(net.first, net.last):
        bus = work.buses[work.order[place]]
        bus.voltage = bus.saved_voltage = bus.voltage if converged else bus.saved_voltage
    for index in range(net.first_edge, net.last_edge):
        line = work.lines[index]
        line.current = line.saved_current = line.current if converged else line.saved_current


@inlined
def _newton(work: Work, net: Record, share: float) -> bool:
    """Steps that stop shrinking mean no solution nearby, and could end on the lower branch of the curve."""
    before = math.inf
    for _ in range(_ITERATIONS):
        clear_blocks(work, net, net.first_node)
        _linearise(work, net, share)
        solve_blocks(work.nodes, work.entries, work.blocks, work.vector, net.first_node, net.last_node)
        change = _update(work, net)
        if change < _TOLERANCE_PU:
            return True
        if not change < before:
            return change < 1e3 * _TOLERANCE_PU  # rounding has the last word
        before = change
    return False


@kernel
def _add(block: Record, factor: complex) -> None:
    """Multiplication by a complex number, as a matrix on the real and imaginary parts."""
    block.xx += factor.real
    block.xy -= factor.imag
    block.yx += factor.imag
    block.yy += factor.real


@kernel
def _residual(line: Record, start: Record, end: Record) -> complex:
    return start.voltage * line.turns - end.voltage - line.impedance * line.current


@shared
def _linearise(work: Work, net: Record, share: float) -> None:
    nodes, buses, blocks, vector = work.nodes, work.buses, work.blocks, work.vector
    for place in range(net.first, net.last):
        index = work.order[place]
        bus, block = buses[index], blocks[index]
        block.zz = 1.0
        if nodes[index].root:
            block.xx = block.yy = 1.0
            continue
        inverse = bus.voltage * (1 / squared(bus.voltage))  # 1 / conj(V)
        drawn = complex(work.demand[index].kw, -work.demand[index].kvar) * (share / BASE_KVA) * inverse
        slope = -drawn * inverse  # by conj(V)
        block.xx, block.xy, block.yx, block.yy = slope.real, slope.imag, slope.imag, -slope.real
        _add(block, bus.shunt)
        drawn += bus.shunt * bus.voltage
        vector[index].x, vector[index].y = -drawn.real, -drawn.imag
    for index in range(net.first_edge, net.last_edge):
        edge, line = work.edges[index], work.lines[index]
        if edge.network != net.number:
            continue
        current = line.current + line.admittance * _residual(line, buses[edge.start], buses[edge.end])
        for here, there, own, other in (
            (edge.start, edge.end, line.turns, -1 + 0j),
            (edge.end, edge.start, -1 + 0j, line.turns),
        ):
            if not nodes[here].root:
                _add(blocks[here], line.admittance * squared(own))
                _add(blocks[block_at(len(nodes), edge, here, there)], line.admittance * own.conjugate() * other)
                leaving = current * own.conjugate()
                vector[here].x -= leaving.real
                vector[here].y -= leaving.imag


@shared
def _update(work: Work, net: Record) -> float:
    """Take the step. Returns the root mean square of its relative size and of the residuals before it."""
    buses, vector, total = work.buses, work.vector, 0.0
    for index in range(net.first_edge, net.last_edge):
        edge, line = work.edges[index], work.lines[index]
        if edge.network == net.number:
            start, end = vector[edge.start], vector[edge.end]
            across = complex(start.x, start.y) * line.turns - complex(end.x, end.y)
            residual = _residual(line, buses[edge.start], buses[edge.end])
            line.current += line.admittance * (residual + across)
            total += squared(residual)
    for place in range(net.first, net.last):
        index = work.order[place]
        change = complex(vector[index].x, vector[index].y)
        total += squared(change) / squared(buses[index].voltage)  # Near 0 volts every step is small.
        buses[index].voltage += change
    return math.sqrt(total / (net.last - net.first))
