"""Newton's step for the substations of a heat network, from a sparse system with three unknowns at each node.

They are the changes in potential (x), supply temperature (y) and return temperature (z). The three rows are
the node's mass balance and the mixing on each side. Dead ends fold into their parents, and need no x.
"""

import math

from iesenv.physics.hydraulics import set_conductances
from iesenv.physics.jit import NO, Record, inlined, kernel
from iesenv.physics.records import Work
from iesenv.physics.sparse import block_at, clear_blocks, solve_blocks
from iesenv.physics.thermal import STILL_KG_PER_S, downstream, source_outlet, upstream


@inlined
def find_steps(work: Work, net: Record, back: float, damping_k: float) -> bool:
    """Set each substation's `step` in flow.

    Returns whether the determinant is positive, as it is at a stable state.
    """
    _linearise_substations(work, net, damping_k)
    stable = _fold_dead_ends(work, net) == _solve_core(work, net, back)
    _unfold(work, net)
    return stable


@kernel
def _linearise_substations(work: Work, net: Record, damping_k: float) -> None:
    """dm = gain * (pull - error - the change in the temperature difference). `pull` is a change in heat.

    The gain is that of m * difference = heat while the water is warm enough, and that of difference = heat /
    m while it is not. Both have the same root, and so no step takes more than the flow that there is.
    """
    for point in work.water[net.first_node : net.last_node]:
        point.xy = point.xz = point.yz = point.zy = point.x = point.y = point.z = 0.0
    for substation in work.substations[net.first_substation : net.last_substation]:
        if not substation.active:
            continue
        point = work.water[substation.node]
        substation.gain = substation.flow / (substation.needed_k + max(substation.error, 0.0) + damping_k)
        step = substation.gain * (substation.pull - substation.error)
        if substation.kw > 0:
            by_hot, passed_on = (
                (0.0, substation.flow) if substation.outlet > substation.floor else (-substation.gain, 0.0)
            )
            point.xy += by_hot
            point.x -= step
            point.zy -= (substation.outlet - point.cold) * by_hot + passed_on
            point.z += (substation.outlet - point.cold) * step
        else:
            outlet = source_outlet(substation, point.cold)
            by_cold, passed_on = (0.0, substation.flow) if outlet > substation.floor else (substation.gain, 0.0)
            point.xz -= by_cold
            point.x += step
            point.yz -= (substation.outlet - point.hot) * by_cold + passed_on
            point.y += (substation.outlet - point.hot) * step + substation.flow * (outlet - substation.outlet)


@kernel
def _diagonal(point: Record) -> float:
    return point.inflow if point.inflow > STILL_KG_PER_S else 1.0


@kernel
def _fold_dead_ends(work: Work, net: Record) -> bool:
    """Express each node by the one temperature t that it takes from its parent, and fold it into that.

    Its flow from the parent changes by xy y + xz z - x. Afterwards its temperatures change by y + yz t and z
    + zy t. Returns whether the determinant is positive.
    """
    positive = True
    for point in work.water[net.first_node : net.first_core]:
        parent, outwards = work.water[point.parent], point.through >= 0
        carried, diagonal = abs(point.through) * point.kept, _diagonal(point)
        # What more flow from the parent does to the mixing here, on the side that the parent feeds.
        hot = point.growth * parent.hot - point.hot if outwards else 0.0
        cold = 0.0 if outwards else point.cold - point.growth * parent.cold
        yy, yz, y = diagonal - hot * point.xy, point.yz - hot * point.xz, point.y - hot * point.x
        zy, zz, z = point.zy - cold * point.xy, diagonal - cold * point.xz, point.z - cold * point.x
        inverse = 1 / (yy * zz - yz * zy)
        positive ^= inverse < 0
        point.y, point.z = (zz * y - yz * z) * inverse, (yy * z - zy * y) * inverse
        point.yz = (zz if outwards else -yz) * carried * inverse
        point.zy = (-zy if outwards else yy) * carried * inverse
        flow = point.xy * point.y + point.xz * point.z - point.x
        flow_by_t = point.xy * point.yz + point.xz * point.zy
        parent.x -= flow
        if outwards:
            mixing = point.growth * point.cold - parent.cold
            parent.xy += flow_by_t
            parent.zy -= carried * point.zy + mixing * flow_by_t
            parent.z += carried * point.z + mixing * flow
        else:
            mixing = parent.hot - point.growth * point.hot
            parent.xz += flow_by_t
            parent.yz -= carried * point.yz + mixing * flow_by_t
            parent.y += carried * point.y + mixing * flow
    return positive


@kernel
def _solve_core(work: Work, net: Record, back: float) -> bool:
    """Returns whether the determinant is positive."""
    clear_blocks(work, net, net.first_core)
    for index in work.order[net.first : net.last_core]:
        point, block, vector = work.water[index], work.blocks[index], work.vector[index]
        block.xy, block.xz, block.yz, block.zy = point.xy, point.xz, point.yz, point.zy
        block.yy = block.zz = _diagonal(point)
        vector.x, vector.y, vector.z = point.x, point.y, point.z
    if net.last_core - net.first > 1:
        _linearise_pipes(work, net)
    for index in work.order[net.first : net.last_root]:
        _linearise_supply(work, index, back)
    return solve_blocks(work.nodes, work.entries, work.blocks, work.vector, net.first_core, net.last_node)


@kernel
def _linearise_pipes(work: Work, net: Record) -> None:
    """dm = conductance * (x_up - x_down)."""
    water, blocks = work.water, work.blocks
    set_conductances(work, net, 1e-11, NO)
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.network != net.number:
            continue
        up, down = upstream(edge), downstream(edge)
        at_up, up_down = blocks[up], blocks[block_at(len(water), edge, up, down)]
        at_down, down_up = blocks[down], blocks[block_at(len(water), edge, down, up)]
        g, flow = edge.conductance, abs(edge.flow)
        at_up.xx, up_down.xx = at_up.xx + g, up_down.xx - g
        at_down.xx, down_up.xx = at_down.xx + g, down_up.xx - g
        if flow > STILL_KG_PER_S:
            hot = g * (edge.growth * water[up].hot - water[down].hot)
            cold = g * (edge.growth * water[down].cold - water[up].cold)
            at_down.yx, down_up.yx = at_down.yx + hot, down_up.yx - hot
            at_up.zx, up_down.zx = at_up.zx - cold, up_down.zx + cold
            down_up.yy -= flow * edge.kept
            up_down.zz -= flow * edge.kept


@kernel
def _linearise_supply(work: Work, index: int, back: float) -> None:
    """The mass row at a supply's node is the change in its feed.

    It goes into the mixing, and x = 0 takes its place.
    """
    node, point, block, vector = work.nodes[index], work.water[index], work.blocks[index], work.vector[index]
    hot = point.hot - node.feed_hot if node.through > 0 else 0.0
    cold = min(back, point.hot) - point.cold if node.through < 0 else 0.0
    if node.through < 0 and point.hot < back:
        block.zy += node.through
    _fold_mass_row(block, hot, cold)
    for link in work.links[node.first_link : node.last_link]:
        edge = work.edges[link]
        if edge.core:
            _fold_mass_row(
                work.blocks[block_at(len(work.nodes), edge, index, edge.start + edge.end - index)], hot, cold
            )
    block.xx = 1.0
    vector.x, vector.y, vector.z = 0.0, vector.y + hot * vector.x, vector.z + cold * vector.x


@kernel
def _fold_mass_row(m: Record, into_y: float, into_z: float) -> None:
    m.yx, m.yy, m.yz = m.yx + into_y * m.xx, m.yy + into_y * m.xy, m.yz + into_y * m.xz
    m.zx, m.zy, m.zz = m.zx + into_z * m.xx, m.zy + into_z * m.xy, m.zz + into_z * m.xz
    m.xx = m.xy = m.xz = 0.0


@kernel
def _unfold(work: Work, net: Record) -> None:
    """Carry the core's changes out to the substations."""
    water = work.water
    for index in work.order[net.first : net.last_core]:
        water[index].y, water[index].z = work.vector[index].y, work.vector[index].z
    for point in water[net.first_node : net.first_core][::-1]:
        taken = water[point.parent].y if point.through >= 0 else water[point.parent].z
        point.y, point.z = point.y + point.yz * taken, point.z + point.zy * taken
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active:
            point = water[substation.node]
            if substation.kw > 0:
                substation.widening = 0.0 if substation.outlet > substation.floor else point.y
            else:
                substation.widening = 0.0 if source_outlet(substation, point.cold) > substation.floor else -point.z
            step = substation.gain * (substation.pull - substation.error - substation.widening)
            substation.step = step if math.isfinite(step) else 0.0
