"""Pipe flows and temperatures in a heat network whose substations' flows are known.

Temperatures are above the ground's.

    pipe:  T_out = T_in exp(-U L / (c |m|))
    node:  what arrives mixes

The return side carries the same flows the other way. A node's `hot` and `cold` first gather flow times
temperature, and are divided by its inflow once all has arrived. Dead ends need no search for that order:
their nodes are numbered from the tips inwards, so water that runs inwards is followed up the numbers, and
water that runs outwards down them.
"""

import math

from iesenv.physics.hydraulics import solve_core
from iesenv.physics.jit import Record, inlined, kernel, shared
from iesenv.physics.records import Work

STILL_KG_PER_S = 1e-13
# A source whose return water is already as hot as its set temperature still has to get rid of its heat.
LEAST_WARMING_K = 1.0


@kernel
def cooled(cooling_kg_per_s: float, flow: float) -> tuple[float, float]:
    """T_out / T_in of a pipe whose U L / c is given, and the derivative of |m| T_out / T_in by |m|."""
    if abs(flow) <= STILL_KG_PER_S:
        return 0.0, 0.0
    x = cooling_kg_per_s / abs(flow)
    if x < 1 / 32:  # Most pipes. The series is exact to rounding, and several times quicker than the call.
        tail = 1 / 24 - x * (1 / 120) + x * x * (1 / 720 - x * (1 / 5040))
        kept = 1 - x + x * x * (1 / 2 - x * (1 / 6) + x * x * tail)
    else:
        kept = math.exp(-x)
    return kept, kept * (1 + x)


@inlined
def spread(work: Work, net: Record, back: float, warm: bool) -> bool:
    """Fill `work.water` and each consumer's `outlet`. Returns whether the loops closed.

    A supply that takes water in is a consumer, and cools it to `back`.
    """
    _gather_inwards(work, net)
    closed = solve_core(work, net, warm)
    if _note_headings(work, net) or not warm:
        while not _sort_by_flow(work, net):
            _cancel_circle(work, net)
            _note_headings(work, net)
    _supply_side(work, net)
    _return_side(work, net, back)
    return closed


@kernel
def _gather_inwards(work: Work, net: Record) -> None:
    """Sum the draws along the dead ends, and carry the hot water of their sources to the core."""
    water = work.water
    for point in water[net.first_node : net.last_node]:
        point.through = point.inflow = point.hot = point.cold = 0.0
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active and substation.kw > 0:
            water[substation.node].through += substation.flow
        elif substation.active:
            point = water[substation.node]
            point.through -= substation.flow
            point.inflow += substation.flow
            point.hot += substation.flow * substation.outlet
    for point in work.water[net.first_node : net.first_core]:
        parent, flow = water[point.parent], point.through
        parent.through += flow
        point.kept, point.growth = cooled(point.cooling_kg_per_s, flow)
        point.inflow += max(flow, 0.0)
        point.per_inflow = _inverse(point.inflow)
        if flow < 0:
            point.hot *= point.per_inflow
            parent.hot -= flow * point.kept * point.hot
            parent.inflow -= flow
    for index in work.order[net.first : net.last_core]:
        work.nodes[index].draw = water[index].through


@kernel
def source_outlet(substation: Record, cold: float) -> float:
    return max(substation.floor, cold + LEAST_WARMING_K)


@kernel
def _inverse(inflow: float) -> float:
    """Still water is at the ground's temperature."""
    return 1 / inflow if inflow > STILL_KG_PER_S else 0.0


@kernel
def downstream(edge: Record) -> int:
    return edge.end if edge.flow > 0 else edge.start


@kernel
def upstream(edge: Record) -> int:
    return edge.start if edge.flow > 0 else edge.end


@kernel
def _flows_in_core(edge: Record) -> bool:
    return edge.network >= 0 and edge.heading != 0


@kernel
def _note_headings(work: Work, net: Record) -> bool:
    """Returns whether any flow in the core has started, stopped or turned round."""
    changed = False
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.network == net.number:
            heading = int(edge.flow > STILL_KG_PER_S) - int(edge.flow < -STILL_KG_PER_S)
            changed, edge.heading = changed | (heading != edge.heading), heading
    return changed


@kernel
def _supply_side(work: Work, net: Record) -> None:
    water = work.water
    for link in work.flowing[: net.flowing]:
        edge = work.edges[link]
        edge.kept, edge.growth = cooled(edge.cooling_kg_per_s, edge.flow)
        water[downstream(edge)].inflow += abs(edge.flow)
    for index in work.order[net.first : net.last_root]:
        node, point = work.nodes[index], water[index]
        if node.through > 0:
            point.hot += node.through * node.feed_hot
            point.inflow += node.through
    for index in work.order[net.first : net.last_core]:
        point = water[index]
        point.per_inflow = _inverse(point.inflow)
        point.hot *= point.per_inflow
    for link in work.flowing[: net.flowing]:
        edge = work.edges[link]
        up, down = water[upstream(edge)], water[downstream(edge)]
        down.hot += abs(edge.flow) * edge.kept * down.per_inflow * up.hot
    for point in work.water[net.first_node : net.first_core][::-1]:
        if point.through >= 0:
            carried = point.through * point.kept * point.per_inflow
            point.hot = point.hot * point.per_inflow + carried * water[point.parent].hot


@kernel
def _return_side(work: Work, net: Record, back: float) -> None:
    water = work.water
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active and substation.kw > 0:
            substation.outlet = max(substation.floor, water[substation.node].hot - substation.cooling_k)
            water[substation.node].cold += substation.flow * substation.outlet
    inwards = False
    for point in work.water[net.first_node : net.first_core]:
        if point.through >= 0:
            # In this order, a node waits for the one before it for a single multiply-add.
            water[point.parent].cold += (point.through * point.kept * point.per_inflow) * point.cold
            point.cold *= point.per_inflow
        else:
            inwards = True
    for index in work.order[net.first : net.last_root]:
        water[index].cold -= min(work.nodes[index].through, 0.0) * min(back, water[index].hot)
    for index in work.order[net.first : net.last_core]:
        water[index].cold *= water[index].per_inflow
    for link in work.flowing[: net.flowing][::-1]:
        edge = work.edges[link]
        up, down = water[upstream(edge)], water[downstream(edge)]
        up.cold += abs(edge.flow) * edge.kept * up.per_inflow * down.cold
    for point in work.water[net.first_node : net.first_core if inwards else 0][::-1]:
        if point.through < 0:
            point.cold = (point.cold - point.through * point.kept * water[point.parent].cold) * point.per_inflow


@kernel
def _sort_by_flow(work: Work, net: Record) -> bool:
    """Fill `queue` and `flowing`. Returns False if water runs in a circle."""
    nodes, edges, queue = work.nodes, work.edges, work.queue
    for index in work.order[net.first : net.last_core]:
        nodes[index].waiting = 0
    for edge in edges[net.first_core_edge : net.last_edge]:
        if edge.network == net.number:
            nodes[downstream(edge)].waiting += edge.heading != 0
    filled = net.flowing = 0
    for index in work.order[net.first : net.last_core]:
        queue[filled] = index
        filled += nodes[index].waiting == 0
    for place in range(net.last_core - net.first):
        if place == filled:
            return False
        node = nodes[queue[place]]
        for link in work.links[node.first_link : node.last_link]:
            other = downstream(edges[link])
            if _flows_in_core(edges[link]) and other != queue[place]:
                work.flowing[net.flowing] = link
                net.flowing += 1
                nodes[other].waiting -= 1
                if nodes[other].waiting == 0:
                    queue[filled] = other
                    filled += 1
    return True


@shared
def _cancel_circle(work: Work, net: Record) -> None:
    """Nothing drives water round a circle, but in pipes without resistance nothing stops it either."""
    nodes, edges, start = work.nodes, work.edges, 0
    for index in work.order[net.first : net.last_core]:
        for link in work.links[nodes[index].first_link : nodes[index].last_link]:
            edge = edges[link]
            if _flows_in_core(edge) and downstream(edge) == index and nodes[upstream(edge)].waiting:
                nodes[index].upstream, nodes[index].inlet, start = upstream(edge), link, index
    for _ in range(net.first, net.last_core):  # So many steps upstream end on the circle.
        start = nodes[start].upstream
    least, here = abs(edges[nodes[start].inlet].flow), nodes[start].upstream
    while here != start:
        least, here = min(least, abs(edges[nodes[here].inlet].flow)), nodes[here].upstream
    while True:
        edge, here = edges[nodes[here].inlet], nodes[here].upstream
        edge.flow -= math.copysign(least, edge.flow)
        if here == start:
            return
