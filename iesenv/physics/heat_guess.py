"""A first guess of the substations' flows, from the spanning tree alone. It depends on no earlier step.

The water records are scratch here. `through` is the flow from the parent, `growth` is 1 on the way to an
active substation, and `cold` sums U L / c from the supply.
"""

import math

from iesenv.physics.jit import Record, kernel
from iesenv.physics.records import Work
from iesenv.physics.thermal import LEAST_WARMING_K

_TINY = 1e-100


@kernel
def guess_flows(work: Work, net: Record, back: float) -> None:
    """Guess the pipes' flows from the heat and the losses beyond them, and the temperatures from those."""
    water = work.water
    span = max(work.nodes[work.order[net.first]].feed_hot - back, 1.0)
    per_span, lost = 1 / span, max(span + back, 0.0) / span  # lost: flow needed to make up for a U L / c of 1
    for index in work.order[net.first : net.last]:
        point = water[index]
        point.through = point.growth = point.inflow = point.hot = point.cold = 0.0
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active:
            point = water[substation.node]
            substation.flow = (
                substation.heat * per_span
                if substation.kw > 0
                else substation.heat / max(substation.floor - back, LEAST_WARMING_K)
            )
            point.through, point.growth = point.through + math.copysign(substation.flow, substation.kw), 1.0
            if substation.kw < 0:
                point.inflow, point.hot = point.inflow + substation.flow, point.hot + substation.flow * substation.floor
    _guess_temperatures(work, net, lost)
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active and substation.kw > 0:
            point = water[substation.node]
            # It needs no more than if it alone made up for all the losses on its way.
            flow = min(
                substation.heat / max(point.hot - substation.floor, 1e-9), 2 * substation.flow + lost * point.cold
            )
            if substation.floor > span + back:
                flow = 0.01 * substation.flow  # Only a hotter device can serve it, and more flow would dilute that.
            substation.flow = max(flow, substation.heat / substation.cooling_k)


@kernel
def _guess_temperatures(work: Work, net: Record, lost: float) -> None:
    nodes, water = work.nodes, work.water
    for index in work.order[net.last_root : net.last][::-1]:
        point, parent = water[index], water[nodes[index].parent]
        point.cold = cooling = work.edges[nodes[index].edge].cooling_kg_per_s
        point.through += point.growth * lost * cooling
        point.kept = 1 - cooling / (max(abs(point.through), lost * cooling) + cooling / 2 + _TINY)
        parent.through, parent.growth = parent.through + point.through, max(parent.growth, point.growth)
        if point.through < 0:
            point.hot /= point.inflow + _TINY
            parent.inflow = parent.inflow - point.through
            parent.hot = parent.hot - point.through * point.kept * point.hot
    for index in work.order[net.first : net.last_root]:
        point, feed = water[index], max(water[index].through, _TINY)
        point.hot = (point.hot + feed * nodes[index].feed_hot) / (point.inflow + feed)
    for index in work.order[net.last_root : net.last]:
        point, parent = water[index], water[nodes[index].parent]
        point.cold += parent.cold
        if point.through >= 0:
            inverse = 1 / (point.inflow + point.through + _TINY)
            point.hot = point.hot * inverse + point.through * point.kept * inverse * parent.hot
