"""A heat network in one step: its substations, its lift, its pumps and its results.

Temperatures are above the ground's. `back` is the setting `heat.return_c`, measured so.
"""

import math

import numpy as np

from iesenv.physics import roots
from iesenv.physics.formulas import pump_power_kw
from iesenv.physics.heat_guess import guess_flows
from iesenv.physics.heat_newton import solve_substations
from iesenv.physics.hydraulics import set_flow, spread_potentials
from iesenv.physics.jit import NO, Record, inlined, kernel, shared
from iesenv.physics.records import UNSOLVED, Work
from iesenv.physics.thermal import LEAST_WARMING_K, STILL_KG_PER_S, downstream, upstream

_IDLE_KW = 1e-9
_LEAST_COOLING_K = 1e-3
_ABOVE_FREEZING_C = 1.0
_MOST_LIFT_BAR = 1e6


@shared
def prepare(work: Work, net: Record) -> None:
    """Find who draws the devices' pumping, and the nodes whose pressure an automatic lift can raise."""
    nodes = work.nodes
    net.pump_supply = net.number
    for number in range(len(work.supplies) - 1, -1, -1):
        supply = work.supplies[number]
        if nodes[supply.node].network == net.number and supply.pump_bus >= 0:
            net.pump_supply = number
    for place in range(net.first, net.last):
        node = nodes[work.order[place]]
        node.lifted = node.root and work.supplies[node.supply].automatic
    spreading = True
    while spreading:
        spreading = False
        for place in range(net.last_root, net.last):
            node = nodes[work.order[place]]
            for link in range(node.first_link, node.last_link):
                edge = work.edges[work.links[link]]
                if not (edge.out or node.lifted) and (nodes[edge.start].lifted or nodes[edge.end].lifted):
                    node.lifted = spreading = True


@inlined
def solve(work: Work, net: Record, values: np.ndarray, out: np.ndarray) -> None:
    """Where only some supplies fix their lift, the flows depend on the automatic one: search for it."""
    settings = work.settings[0]
    ground = settings.ground_c * values[settings.ground_c_at]
    back = settings.return_c * values[settings.return_c_at] - ground
    coldest, highest_fixed, automatic = _set_feeds(work, net, values, ground)
    mixed, base = automatic and highest_fixed >= 0, max(highest_fixed, 0.0)
    # Over minus the lift, so that at a jump the search ends on the high side.
    search = roots.begin(-base, -1.0, -_MOST_LIFT_BAR, 0.0)
    strict, marginal, solved, lacking = NO, False, False, 0.0
    for _ in range(roots.ROUNDS):
        if not solved:
            marginal = _set_substations(work, net, values, ground, coldest, strict)
            guess_flows(work, net, back)
        _set_lifts(work, net, -search.guess, base)
        solved = solve_substations(work, net, back)
        if net.following and not solved:
            break
        _set_dead_ends(work, net)
        lacking = _lacking_bar(work, net, base, mixed)
        if marginal and not (solved or strict):
            strict = True
            continue
        if not (mixed and solved) or abs(lacking) < 1e-10:
            break
        search = roots.narrow(search, -lacking)
        if search.guess == search.last:
            break
    net.overload = 0.0 if solved else UNSOLVED
    _report_network(work, net, out, ground, max(lacking, 0.0) if highest_fixed < 0 else base)
    _report_sources(work, net, values, out, back)


@kernel
def _set_feeds(work: Work, net: Record, values: np.ndarray, ground: float) -> tuple[float, float, bool]:
    """Returns the coldest feed, the highest fixed lift or -1, and whether any lift is automatic."""
    for place in range(net.first, net.last_root):
        work.nodes[work.order[place]].feed_hot = 0.0
    for supply in work.supplies:
        node = work.nodes[supply.node]
        if node.network == net.number:
            node.feed_hot += supply.share * (supply.supply_c * values[supply.supply_c_at] - ground)
    coldest, highest_fixed, automatic = math.inf, -1.0, False
    for place in range(net.first, net.last_root):
        node = work.nodes[work.order[place]]
        supply = work.supplies[node.supply]
        coldest = min(coldest, node.feed_hot)
        automatic |= supply.automatic
        highest_fixed = max(highest_fixed, -1.0 if supply.automatic else 2 * supply.potential)
    return coldest, highest_fixed, automatic


@kernel
def _set_lifts(work: Work, net: Record, automatic_bar: float, base_bar: float) -> None:
    """Potentials are measured from a lift of `base_bar`, so that small drops lose no digits."""
    for index in work.order[net.first : net.last_root]:
        supply = work.supplies[work.nodes[index].supply]
        lift_bar = automatic_bar if supply.automatic else 2 * supply.potential
        work.nodes[index].potential = (lift_bar - base_bar) / 2


@kernel
def _set_substations(work: Work, net: Record, values: np.ndarray, ground: float, coldest: float, strict: bool) -> bool:
    """Activate the substations that have heat to move. A substation's `floor` is its return or its feed temperature.

    A consumer is refused if no source is hotter than its return. If only some are, it is marginal, and there may be
    no solution. Returns whether any is marginal. If `strict`, those are refused too.
    """
    hottest = coldest
    for place in range(net.first, net.last):
        node = work.nodes[work.order[place]]
        node.loaded = False
        hottest = max(hottest, node.feed_hot) if node.root else hottest
    for index in range(net.first_substation, net.last_substation):
        substation = work.substations[index]
        substation.active = abs(substation.kw) > _IDLE_KW and work.nodes[substation.node].network == net.number
        substation.heat = abs(substation.kw) / work.settings[0].heat_capacity
        if substation.active and substation.kw < 0:
            substation.floor = substation.outlet = substation.supply_c * values[substation.supply_c_at] - ground
            hottest = max(hottest, substation.floor)
    marginal = False
    for index in range(net.first_substation, net.last_substation):
        substation = work.substations[index]
        if substation.active and substation.kw > 0:
            substation.floor = substation.return_c * values[substation.return_c_at] - ground
            if substation.cooling_k < math.inf:  # A fixed cooling ends at the ground's warmth, and short of ice.
                substation.floor = max(_ABOVE_FREEZING_C - ground, 0.0)
            substation.refused = substation.floor > (coldest if strict else hottest) - _LEAST_COOLING_K
            substation.active = not substation.refused
            work.nodes[substation.node].loaded |= substation.active
            marginal |= substation.active and substation.floor > coldest - _LEAST_COOLING_K
    return marginal


@kernel
def _set_dead_ends(work: Work, net: Record) -> None:
    """Their pressures change no flow, so they are found once, at the end."""
    for index in work.order[net.last_core : net.last]:
        node = work.nodes[index]
        set_flow(work.edges[node.edge], node, work.water[index].through)
        work.edges[node.edge].kept = work.water[index].kept
    spread_potentials(work, net, net.last_core, net.last)


@kernel
def _lacking_bar(work: Work, net: Record, base_bar: float, mixed: bool) -> float:
    """The greatest shortfall of a loaded node from its `dp_min_bar`.

    Beside fixed lifts, the automatic supplies must also not be pushed backwards: a backflow of 1 kg/s counts
    as 1 bar.
    """
    lacking, feed = -math.inf, 0.0
    for place in range(net.first, net.last):
        node = work.nodes[work.order[place]]
        if node.lifted and node.loaded:
            lacking = max(lacking, node.dp_min_bar - base_bar - 2 * node.potential)
        if node.lifted and node.root:
            feed += node.through
    return max(lacking, -feed) if mixed else lacking


@kernel
def _report_network(work: Work, net: Record, out: np.ndarray, ground: float, base_bar: float) -> None:
    water, at, capacity = work.water, work.layout[0], work.settings[0].heat_capacity
    for index in work.order[net.first : net.last]:
        node = work.nodes[index]
        node.potential += base_bar / 2
        out[at.supply_c + node.row] = ground + water[index].hot
        out[at.return_c + node.row] = ground + water[index].cold
        out[at.dp_bar + node.row] = 2 * node.potential
    for edge in work.edges[net.first_edge : net.last_edge]:
        if edge.network == net.number:
            flow = edge.flow if abs(edge.flow) > STILL_KG_PER_S else 0.0
            entering = water[upstream(edge)].hot + water[downstream(edge)].cold
            out[at.heat_flow_kg_per_s + edge.row] = flow
            out[at.heat_loss_kw + edge.row] = capacity * abs(flow) * (1 - edge.kept) * entering
            out[at.heat_loading + edge.row] = abs(flow) * edge.per_max_flow


@kernel
def _report_sources(work: Work, net: Record, values: np.ndarray, out: np.ndarray, back: float) -> None:
    nodes, at, settings = work.nodes, work.layout[0], work.settings[0]
    net.served, net.cut_kw, net.balance_kw = 1.0, 0.0, 0.0
    for supply in work.supplies:
        node, point = nodes[supply.node], work.water[supply.node]
        if node.network == net.number:
            flow = supply.share * node.through
            warming = node.feed_hot - point.cold if flow > 0 else max(point.hot - back, 0.0)
            supply.kw = settings.heat_capacity * flow * warming + 0.0
            supply.pump_kw = _pump_kw(settings, flow, node)
            # A trickle of backflow arrives too cold to be worth any kW. By its flow, it still shows.
            by_flow = settings.heat_capacity * flow * max(node.feed_hot - back, LEAST_WARMING_K)
            may_export = supply.export_max_kw * values[supply.export_max_kw_at] > 0
            out[at.backflow_kw + supply.row] = -(supply.kw if may_export else by_flow)
            net.balance_kw += by_flow
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active and substation.kw < 0:
            work.supplies[net.pump_supply].pump_kw += _pump_kw(settings, substation.flow, nodes[substation.node])
        elif substation.refused and nodes[substation.node].network == net.number:
            net.cut_kw += substation.kw


@kernel
def followed_kw(work: Work, net: Record) -> float:
    """What the balancing devices give, as found while the network was `following`."""
    heat = 0.0
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active and substation.balancing:
            heat -= math.copysign(substation.heat, substation.kw)
    return heat * work.settings[0].heat_capacity


@kernel
def _pump_kw(settings: Record, flow: float, node: Record) -> float:
    return pump_power_kw(settings.density, settings.pump_efficiency, max(flow, 0.0), max(2 * node.potential, 0.0))
