"""Buses whose voltage devices hold (PV buses), and what they change in Newton's method.

Such a bus has its reactive infeed q as a third unknown, and one of three equations:

    |V| = v_pu, with low <= q <= high        q = high, with |V| <= v_pu        q = low, with |V| >= v_pu

Networks that hold voltages carry power across wide angles. So here Newton's method takes equations and unknowns that
stay the same when all angles turn together: each bus's balance times conj(V), each branch's residual over V_end,
voltages by size and angle, and conj(V_end) J in place of J. Its first step from a flat start is then much like a DC
power flow.
"""

import math

import numpy as np

from iesenv.physics.formulas import BASE_KVA, squared
from iesenv.physics.jit import Record, kernel, shared
from iesenv.physics.records import Work
from iesenv.physics.sparse import add_complex, add_conjugate, block_at

AT_LOW, HOLDING, AT_HIGH = -1, 0, 1
_SLACK_PU = 1e-10  # Rounding must not switch a bus back and forth.
_RELEASES = 4  # A bus that has left a limit so often stays at the next, which ends any cycle.


@shared
def gather(work: Work) -> None:
    """Add up the reactive ranges at each bus. On a supply's bus there is nothing to hold."""
    for net in work.networks:
        net.holding = False
    for hold in work.holds:
        hold.v_pu = hold.low = hold.high = hold.idle = hold.q = 0.0
        hold.unlimited_low = hold.unlimited_high = 0
    for device in work.devices:
        index = work.ports[device.first_port].node
        if device.v_pu > 0 and device.working and not work.nodes[index].root:
            hold = work.holds[index]
            hold.v_pu, hold.idle = device.v_pu, hold.idle + device.kvar / BASE_KVA
            hold.low, hold.high = hold.low + device.kvar_min / BASE_KVA, hold.high + device.kvar_max / BASE_KVA
            hold.unlimited_low += device.kvar_min == -np.inf
            hold.unlimited_high += device.kvar_max == np.inf
            work.networks[work.nodes[index].network].holding = True


@shared
def share_out(work: Work, out: np.ndarray) -> None:
    """The devices of a bus start from their `kvar`, and each uses the same share of its room from there.

    Those without a limit do it all, in equal parts.
    """
    for k in range(len(work.devices)):
        device = work.devices[k]
        hold = work.holds[work.ports[device.first_port].node]
        if device.v_pu > 0 and device.working and hold.v_pu > 0 and hold.q != hold.idle:
            up = hold.q > hold.idle
            room = (device.kvar_max if up else device.kvar_min) - device.kvar
            unlimited = hold.unlimited_high if up else hold.unlimited_low
            whole_room = ((hold.high if up else hold.low) - hold.idle) * BASE_KVA
            share = math.isinf(room) / unlimited if unlimited else room / whole_room if whole_room else 0.0
            out[work.layout[0].device_kvar + k] += share * (hold.q - hold.idle) * BASE_KVA


@shared
def start(work: Work, net: Record, at_limits: bool) -> None:
    """Save a flat start, with the angles of the tree's phase shifts."""
    for place in range(net.first, net.last):
        index, scale = work.order[place], work.rungs[place].scale
        hold = work.holds[index]
        if place >= net.last_root:
            work.buses[index].saved_voltage = scale * (1 / math.sqrt(squared(scale)))
        hold.saved_q, hold.saved_side = hold.idle, HOLDING
        if at_limits and hold.v_pu > 0 and min(hold.high, -hold.low) < np.inf:
            hold.saved_side = AT_HIGH if hold.high < np.inf else AT_LOW


@shared
def keep(work: Work, net: Record, converged: bool) -> None:
    for place in range(net.first, net.last):
        hold = work.holds[work.order[place]]
        hold.q = hold.saved_q = hold.q if converged else hold.saved_q
        hold.side = hold.saved_side = hold.side if converged else hold.saved_side
        hold.releases = 0


@kernel
def residual(line: Record, start: Record, end: Record) -> complex:
    return start.voltage * line.turns - end.voltage - line.impedance * line.current


@kernel
def _over(value: complex, voltage: complex) -> complex:
    return value * voltage.conjugate() * (1 / squared(voltage))


@shared
def amend(work: Work, net: Record, share: float) -> None:
    """Add to the linear system the terms of the scaled equations, and each held bus's q and equation."""
    nodes, buses, blocks, holds = work.nodes, work.buses, work.blocks, work.holds
    for place in range(net.first, net.last):
        index = work.order[place]
        holds[index].leaving = buses[index].shunt * buses[index].voltage
    for index in range(net.first_edge, net.last_edge):
        edge, line = work.edges[index], work.lines[index]
        if edge.network != net.number:
            continue
        holds[edge.start].leaving += line.current * line.turns.conjugate()
        holds[edge.end].leaving -= line.current
        slope = line.admittance * _over(residual(line, buses[edge.start], buses[edge.end]), buses[edge.end].voltage)
        if not nodes[edge.end].root:
            add_complex(blocks[edge.end], slope)
        if not nodes[edge.start].root:
            add_complex(blocks[block_at(len(nodes), edge, edge.start, edge.end)], -slope * line.turns.conjugate())
    for place in range(net.last_root, net.last):
        index = work.order[place]
        hold, block, vector, voltage = holds[index], blocks[index], work.vector[index], buses[index].voltage
        inverse = voltage * (1 / squared(voltage))  # 1 / conj(V)
        drawn = complex(work.demand[index].kw, -work.demand[index].kvar) * (share / BASE_KVA) * inverse
        add_conjugate(block, (hold.leaving + drawn) * inverse)
        if hold.v_pu > 0:
            block.xz, block.yz = -inverse.imag, inverse.real
            vector.x, vector.y = vector.x - block.xz * hold.q, vector.y - block.yz * hold.q
            if hold.side == HOLDING:
                size = math.sqrt(squared(voltage))
                block.zx, block.zy, block.zz = voltage.real / size, voltage.imag / size, 0.0
                vector.z = hold.v_pu - size
            else:
                vector.z = (hold.high if hold.side == AT_HIGH else hold.low) - hold.q


@shared
def switch(work: Work, net: Record) -> bool:
    """Change the equation of each bus that the step would take beyond its conditions. Returns whether any changed."""
    changed = False
    for place in range(net.last_root, net.last):
        index = work.order[place]
        hold, step, voltage = work.holds[index], work.vector[index], work.buses[index].voltage
        if hold.v_pu == 0:
            continue
        before = hold.side
        if hold.side == HOLDING:
            q = hold.q + step.z
            hold.side = AT_HIGH if q > hold.high + _SLACK_PU else AT_LOW if q < hold.low - _SLACK_PU else HOLDING
        elif hold.releases < _RELEASES and hold.low < hold.high:
            size = math.sqrt(squared(voltage)) * (1 + _over(complex(step.x, step.y), voltage).real)
            if (size - hold.v_pu) * hold.side > _SLACK_PU:
                hold.side, hold.releases = HOLDING, hold.releases + 1
        changed |= hold.side != before
    return changed


@kernel
def _turned(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@shared
def update(work: Work, net: Record) -> float:
    """Take the step. Returns the root mean square of its relative size and of the residuals before it."""
    buses, vector, holds, total = work.buses, work.vector, work.holds, 0.0
    for place in range(net.first, net.last):
        index = work.order[place]
        relative = _over(complex(vector[index].x, vector[index].y), buses[index].voltage)
        holds[index].factor = (1 + relative.real) * _turned(relative.imag)
        holds[index].q += vector[index].z
        total += squared(relative) if relative.real > -1 else np.inf
    for index in range(net.first_edge, net.last_edge):
        edge, line = work.edges[index], work.lines[index]
        if edge.network == net.number:
            start, end = (
                complex(vector[edge.start].x, vector[edge.start].y),
                complex(vector[edge.end].x, vector[edge.end].y),
            )
            left, relative = residual(line, buses[edge.start], buses[edge.end]), _over(end, buses[edge.end].voltage)
            change = line.admittance * (left * (1 - relative) + start * line.turns - end)
            line.current = _over(line.current * (1 + relative.conjugate()) + change, holds[edge.end].factor.conjugate())
            total += squared(left)
    for place in range(net.first, net.last):
        buses[work.order[place]].voltage *= holds[work.order[place]].factor
    return math.sqrt(total / (net.last - net.first))
