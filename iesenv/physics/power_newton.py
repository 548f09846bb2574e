"""Newton's method for a power network, and what is served when it cannot carry its load.

The unknowns are the voltages and the branch currents. With r = V_start * turns - V_end - z J, the step in a
current is

    dJ = (r + dV_start * turns - dV_end) / z

which leaves a sparse system in the voltages. Only this step puts a floor under z. The residuals use the true
impedance, so a branch with none is solved exactly. Where voltages are held, the step is that of `power_holding`.
"""

import math

from iesenv.physics import power_holding as holding
from iesenv.physics.formulas import BASE_KVA, squared
from iesenv.physics.jit import NO, Record, inlined, shared
from iesenv.physics.records import UNSOLVED, Work
from iesenv.physics.sparse import add_complex, block_at, clear_blocks, solve_blocks

_ITERATIONS = 30
_SWITCHINGS, _PATIENCE = 50, 3  # within one step; and how many in a row may fail to leave fewer buses wrong
_FREE_STEPS = 4  # These may grow: a flat start has no losses, and sends what is to cover them to the supply.
_TOLERANCE_PU = 1e-11
_NEAR_PU = 1e-3  # After a step this small, the next tells well enough which reactive limits bind.
_MOST_OVERLOAD = 1e12
_LEAST_HELD_SHARE = 1e-3  # If held voltages have no solution at so small a load, the load is not the cause.
_FLAT, _EAGER, _AT_LIMITS = range(3)
# At the very nose, voltages move with the root of the load. Just short of it they are smooth.
_SHORT_OF_NOSE = 0.999


@inlined
def solve(work: Work, net: Record) -> None:
    """Beyond the nose of the voltage curve there is no solution.

    Then every bus gets the same share of its demand. A rough step does not look for that share, and serves nothing.
    """
    target, holds = 1.0, net.holding
    for _ in range(2):
        net.served = _approach(work, net, target)
        if net.served == target:
            break
        if work.settings[0].rough:
            net.overload = UNSOLVED
            break
        net.overload = max(net.overload, 1 / max(net.served, 1 / _MOST_OVERLOAD))
        target = net.served * _SHORT_OF_NOSE
        net.holding &= target > 0  # A voltage that is out of reach even without load is given up.
    net.holding = holds


@inlined
def _approach(work: Work, net: Record, target: float) -> float:
    """Raise the load from nothing to `target` times the demand, in steps that halve on failure.

    Returns how far it got. Where voltages are held, there are three ways to a first solution. `_FLAT` holds them all
    before it looks at reactive limits, which suits a transmission grid. A feeder may have no such state, so `_EAGER`
    heeds the limits at once. `_AT_LIMITS` starts there, as lines without reactance need.
    """
    reached, stride, way = 0.0, target, _FLAT
    for _ in range(250):
        trial, beginning = min(reached + stride, target), net.holding and reached == 0
        if reached == 0:
            _start(work, net, way == _AT_LIMITS)
        converged = _newton(work, net, trial, beginning and way == _FLAT)
        _keep(work, net, converged)
        if converged:
            reached = trial
        elif beginning and way != _AT_LIMITS:
            way += 1
        elif work.settings[0].rough or (beginning and stride < _LEAST_HELD_SHARE):
            break
        else:
            stride, way = stride / 2, _FLAT
        if reached == target or stride < 1e-11 * max(reached, 1 / _MOST_OVERLOAD):
            break
    return reached


@shared
def _start(work: Work, net: Record, at_limits: bool) -> None:
    for place in range(net.first, net.last):
        work.buses[work.order[place]].saved_voltage = work.tree[place].scale
    for index in range(net.first_edge, net.last_edge):
        work.lines[index].saved_current = 0.0
    if net.holding:
        holding.start(work, net, at_limits)
    _keep(work, net, NO)


@shared
def _keep(work: Work, net: Record, converged: bool) -> None:
    """Save a converged state, or go back to the last one."""
    for place in range(net.first, net.last):
        bus = work.buses[work.order[place]]
        bus.voltage = bus.saved_voltage = bus.voltage if converged else bus.saved_voltage
    for index in range(net.first_edge, net.last_edge):
        line = work.lines[index]
        line.current = line.saved_current = line.current if converged else line.saved_current
    if net.holding:
        holding.keep(work, net, converged)


@inlined
def _newton(work: Work, net: Record, share: float, flat: bool) -> bool:
    """Steps that stop shrinking mean no solution nearby, and could end on the lower branch of the curve.

    If `flat`, the first steps may grow, and held buses heed their limits only once the steps are small.
    """
    before, switching = math.inf, not flat
    for steps in range(_ITERATIONS):
        switches = _find_step(work, net, share, net.holding and switching)
        if switches == _SWITCHINGS:
            break
        change = holding.update(work, net) if net.holding else _update(work, net)
        if change < _TOLERANCE_PU and switching:
            return True
        if not change < (math.inf if switches or (flat and steps < _FREE_STEPS) else before):
            return change < 1e3 * _TOLERANCE_PU and switching  # Rounding keeps it from shrinking further.
        before, switching = max(change, _TOLERANCE_PU), switching or change < _NEAR_PU
    return False


@inlined
def _find_step(work: Work, net: Record, share: float, switching: bool) -> int:
    """Solve the linear system, with held buses switched to and from their limits until the step suits them all.

    Switching all at once can cycle. Where that stops helping, only the first is switched, which is Murty's rule.
    """
    fewest, patience = len(work.nodes), _PATIENCE
    for switches in range(_SWITCHINGS):
        clear_blocks(work, net, net.first_node)
        if net.holding:
            holding.linearise(work, net, share)
        else:
            _linearise(work, net, share)
        solve_blocks(work.nodes, work.entries, work.blocks, work.vector, net.first_node, net.last_node)
        wrong = holding.switch(work, net, len(work.nodes) if patience > 0 else 1) if switching else 0
        if wrong == 0:
            return switches
        fewest, patience = min(wrong, fewest), _PATIENCE if wrong < fewest else patience - 1
    return _SWITCHINGS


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
        add_complex(block, bus.shunt)
        drawn += bus.shunt * bus.voltage
        vector[index].x, vector[index].y = -drawn.real, -drawn.imag
    for index in range(net.first_edge, net.last_edge):
        edge, line = work.edges[index], work.lines[index]
        if edge.network != net.number:
            continue
        current = line.current + line.admittance * holding.residual(line, buses[edge.start], buses[edge.end])
        for here, there, own, other in (
            (edge.start, edge.end, line.turns, -1 + 0j),
            (edge.end, edge.start, -1 + 0j, line.turns),
        ):
            if not nodes[here].root:
                add_complex(blocks[here], line.admittance * squared(own))
                add_complex(blocks[block_at(len(nodes), edge, here, there)], line.admittance * own.conjugate() * other)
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
            residual = holding.residual(line, buses[edge.start], buses[edge.end])
            line.current += line.admittance * (residual + across)
            total += squared(residual)
    for place in range(net.first, net.last):
        index = work.order[place]
        change = complex(vector[index].x, vector[index].y)
        total += squared(change) / squared(buses[index].voltage)  # Near 0 volts every step is small.
        buses[index].voltage += change
    return math.sqrt(total / (net.last - net.first))
