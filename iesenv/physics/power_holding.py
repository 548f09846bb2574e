"""Buses whose voltage devices hold (PV buses), and Newton's step for a network that has some.

Such a bus has its reactive infeed q as a third unknown, and one of three equations:

    |V| = v_pu, with low <= q <= high        q = high, with |V| <= v_pu        q = low, with |V| >= v_pu

Such networks carry power across wide angles, so Newton's method is in polar form here. Its unknowns are a step
u = d|V| / |V| + j d(angle) at each bus, and each branch's c = conj(V_end) J. With w = V_start * turns / V_end:

    branch:  w - 1 = z c / |V_end|^2
    bus:     conj(S) + y |V|^2 + j q + the sum of conj(w) c that starts here - the sum of c that ends here = 0

The step in c is eliminated, as that in J is in `power_newton`. The first step is much like a DC power flow.
"""

import math

import numpy as np

from iesenv.physics.formulas import BASE_KVA, squared
from iesenv.physics.jit import Record, kernel, shared
from iesenv.physics.records import Work
from iesenv.physics.sparse import add_complex, block_at

AT_LOW, HOLDING, AT_HIGH = -1, 0, 1
_SLACK_PU = 1e-10  # Rounding must not switch a bus back and forth.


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
        index, scale = work.order[place], work.tree[place].scale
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


@kernel
def residual(line: Record, start: Record, end: Record) -> complex:
    return start.voltage * line.turns - end.voltage - line.impedance * line.current


@kernel
def _branch(line: Record, start: Record, end: Record) -> tuple[complex, complex, complex, complex]:
    """w, c, and the step in c: at steady voltages, and for each unit of u_start - u_end."""
    per_volt, inner = end.voltage.conjugate(), start.voltage * line.turns
    w = inner * per_volt * (1 / squared(end.voltage))
    admittance = line.admittance * per_volt
    return w, per_volt * line.current, admittance * residual(line, start, end), admittance * inner


@kernel
def _add(block: Record, factor: complex, of_conjugate: complex) -> None:
    """The term factor u + of_conjugate conj(u)."""
    add_complex(block, factor)
    block.xx, block.xy = block.xx + of_conjugate.real, block.xy + of_conjugate.imag
    block.yx, block.yy = block.yx + of_conjugate.imag, block.yy - of_conjugate.real


@shared
def linearise(work: Work, net: Record, share: float) -> None:
    nodes, buses, blocks, vector = work.nodes, work.buses, work.blocks, work.vector
    for place in range(net.first, net.last):
        index = work.order[place]
        hold, block, size = work.holds[index], blocks[index], squared(buses[index].voltage)
        block.zz = 1.0
        if nodes[index].root:
            block.xx = block.yy = 1.0
            continue
        shunt = buses[index].shunt * size
        drawn = complex(work.demand[index].kw, -work.demand[index].kvar) * (share / BASE_KVA) + shunt
        _add(block, shunt, shunt)
        vector[index].x, vector[index].y = -drawn.real, -drawn.imag - hold.q
        if hold.v_pu > 0:
            block.yz = 1.0
            if hold.side == HOLDING:
                block.zx, block.zz, vector[index].z = 1.0, 0.0, hold.v_pu / math.sqrt(size) - 1
            else:
                vector[index].z = (hold.high if hold.side == AT_HIGH else hold.low) - hold.q
    for index in range(net.first_edge, net.last_edge):
        edge = work.edges[index]
        if edge.network != net.number:
            continue
        w, c, step, slope = _branch(work.lines[index], buses[edge.start], buses[edge.end])
        if not nodes[edge.end].root:
            _add(blocks[block_at(len(nodes), edge, edge.end, edge.start)], -slope, 0j)
            _add(blocks[edge.end], slope - c, -c)
            vector[edge.end].x += (c + step).real
            vector[edge.end].y += (c + step).imag
        if not nodes[edge.start].root:
            c, step, slope = c * w.conjugate(), step * w.conjugate(), slope * w.conjugate()
            _add(blocks[edge.start], slope, c)
            _add(blocks[block_at(len(nodes), edge, edge.start, edge.end)], c - slope, 0j)
            vector[edge.start].x -= (c + step).real
            vector[edge.start].y -= (c + step).imag


@shared
def switch(work: Work, net: Record, most: int) -> int:
    """Count the buses that the step would take beyond their conditions, and switch the first `most` of them."""
    count = 0
    for place in range(net.last_root, net.last):
        index = work.order[place]
        hold, step = work.holds[index], work.vector[index]
        if hold.v_pu == 0:
            continue
        side = hold.side
        if side == HOLDING:
            q = hold.q + step.z
            side = AT_HIGH if q > hold.high + _SLACK_PU else AT_LOW if q < hold.low - _SLACK_PU else HOLDING
        else:
            size = math.sqrt(squared(work.buses[index].voltage)) * (1 + step.x)
            side = HOLDING if (size - hold.v_pu) * side > _SLACK_PU else side
        count += side != hold.side
        if count <= most:
            hold.side = side
    return count


@shared
def update(work: Work, net: Record) -> float:
    """Take the step. Returns the root mean square of its relative size and of the residuals before it."""
    buses, vector, holds, total = work.buses, work.vector, work.holds, 0.0
    for place in range(net.first, net.last):
        index = work.order[place]
        hold, u = holds[index], vector[index]
        hold.next_voltage = buses[index].voltage * (1 + u.x) * complex(math.cos(u.y), math.sin(u.y))
        hold.q += u.z
        total += u.x * u.x + u.y * u.y if u.x > -1 else np.inf
    for index in range(net.first_edge, net.last_edge):
        edge, line = work.edges[index], work.lines[index]
        if edge.network == net.number:
            start, end, voltage = vector[edge.start], vector[edge.end], holds[edge.end].next_voltage
            _, c, step, slope = _branch(line, buses[edge.start], buses[edge.end])
            total += squared(residual(line, buses[edge.start], buses[edge.end]))
            c = c * (1 + 2 * end.x) + (step + slope * complex(start.x - end.x, start.y - end.y))
            line.current = c * voltage * (1 / squared(voltage))
    for place in range(net.first, net.last):
        buses[work.order[place]].voltage = holds[work.order[place]].next_voltage
    return math.sqrt(total / (net.last - net.first))
