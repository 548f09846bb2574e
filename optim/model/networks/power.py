"""The power network: the branch-flow cone, the paper's (2) and (3) with the true voltage.

With P + jQ the flow at the middle of the series impedance z = r + jx, l the squared current, and u and w the squared
voltages at its ends, the exact laws are

    u - w = 2 (r P + x Q)        P^2 + Q^2 = l ((u + w) / 2 - |z|^2 l / 4)

and the model relaxes the second to <=. It has no angles, so a loop may share its flow in any way. A tap changer may
take any ratio between those of its last positions.
"""

import numpy as np

from iesenv.physics import laws
from iesenv.physics.accounts import TOLERANCE
from iesenv.physics.states import States
from optim.model import ranges
from optim.model.district import District, Network
from optim.model.forms import usable_loading
from optim.model.ledger import Injection, Ledger
from optim.model.networks.section import Branching, Section, carried
from optim.model.ranges import Range
from optim.model.terms import Lines, Nodes
from optim.solvers import Constraint, Expression, grouped

_NO_LIMITS_PU = (0.5, 1.5)  # stand in for the voltage limits of a bus that has none
_TINY = 1e-6
# The squared cosine of half the angle across a branch, 1 - |z|^2 l / (2 u + 2 w), is at least this up to 25 degrees.
LEAST_COSINE = 0.95
_SLACK = 0.002  # on a flow's upper bound, so that a leaf's own demand does not look like a limit that binds
_MOST_SCALE = 30  # units of power, about the whole demand. In a loop, the bound on a flow can be far above that.


def potentials(district: District, net: Network, steps: int, replay: States | None) -> Nodes:
    """The limits of the squared voltages, widened to take in those of a `replay`."""
    high = np.minimum(net.nodes["v_max_pu"].to_numpy(float), _NO_LIMITS_PU[1])
    low = np.minimum(np.maximum(net.nodes["v_min_pu"].to_numpy(float), _NO_LIMITS_PU[0]), high)
    low[net.supply_at] = high[net.supply_at] = net.supplies["v_pu"].to_numpy(float)
    if replay:
        low, high = np.fmin(low, np.maximum(replay.v_pu, 0.1)), np.fmax(high, replay.v_pu)
        # Without a limit to its reactive power, a device never lets its bus pass the voltage that it holds.
        devices, at = district.devices, district.device_at("power")
        holds = replay.model.holds_voltage & net.unsupplied[at]
        for side, unlimited in (low, devices["kvar_max"] == np.inf), (high, devices["kvar_min"] == -np.inf):
            side[:, at[holds & unlimited]] = devices["v_pu"][holds & unlimited].to_numpy(float)
        high = np.maximum(low, high)
    every = np.ones((steps, 1))
    return Nodes(every * low**2, every * high**2)


def shunts(district: District, net: Network) -> tuple[np.ndarray, np.ndarray]:
    """What each bus that is fed today draws at 1 pu."""
    active, reactive = _shunts(district, net) * net.graph.fed
    return active, reactive


def _shunts(district: District, net: Network) -> np.ndarray:
    return net.nodes[["shunt_kw", "shunt_kvar"]].to_numpy(float).T * net.live / district.unit_kw


def shunt_ranges(district: District, net: Network, nodes: Nodes) -> list[Range]:
    """The active and the reactive power that each bus can draw. One that is yet to be connected may draw none."""
    return [drawn_by(shunt, nodes.floor * net.graph.fed, nodes.ceiling) for shunt in _shunts(district, net)]


def add_new_shunts(ledger: Ledger, district: District, net: Network, nodes: Nodes) -> None:
    """The shunt of a bus that is yet to be connected draws anything in its range."""
    for injections, (low, high) in zip(
        (ledger.active, ledger.reactive), shunt_ranges(district, net, nodes), strict=True
    ):
        if len(at := np.flatnonzero((low < high).any(axis=0) & ~net.graph.fed)):
            injections.append(
                Injection(net.first + at, ledger.problem.variable("shunt", low[:, at], high[:, at]), -1.0)
            )


def terms(
    district: District,
    net: Network,
    nodes: Nodes,
    active: Range,
    reactive: Range,
    export: np.ndarray,
    rating_share: float,
    replay: States | None,
) -> tuple[Lines, np.ndarray]:
    """The lines' terms, and the most that each supply can give."""
    frame, graph = net.variants, net.graph
    base, every = district.unit_kw / laws.BASE_KVA, np.ones((len(export), 1))
    r, x, g, b, ratio, at_from, at_to = (
        every * laws.numbers(frame, name)
        for name in ("r", "x", "g", "b", "ratio", "max_current_from", "max_current_to")
    )
    r, x, g, b = r * base, x * base, g / base, b / base
    least_tap, most_tap = (every * laws.numbers(frame, name) for name in ("least_tap", "most_tap"))
    if replay:
        share = np.fmax(net.of_variants(replay, usable_loading(replay, "power")), 1)
    else:
        share = _share(district, net, rating_share)
    at_from, at_to = at_from * ratio * most_tap * share / base, at_to * share / base
    flipped = frame["flipped"].to_numpy(bool)
    tail_gain, head_gain = np.where(flipped, 1, ratio**-2), np.where(flipped, ratio**-2, 1)
    boosts = most_tap**-2, least_tap**-2
    floor, ceiling = mean_potentials(net, _boosted(net, tail_gain, head_gain, *boosts), nodes)

    drawn = []
    for nodal, at_bus, own in zip((active, reactive), shunt_ranges(district, net, nodes), (g, -b), strict=True):
        on_branch = drawn_by(own, floor, ceiling)
        drawn.append(ranges.with_branches(net, Range(nodal.low + at_bus.low, nodal.high + at_bus.high), on_branch))
    # Currents add up, so a flow with all the losses beyond it is at most v_max / v_min times the apparent demand.
    taps = np.maximum(ratio * most_tap, 1 / (ratio * least_tap)).max(initial=1) ** 2
    rise = taps * np.sqrt(nodes.ceiling.max() / nodes.floor.min())
    apparent = rise * np.hypot(drawn[0].size, drawn[1].size)
    looped = ranges.circulation(net, Range(apparent, apparent), graph.tail)
    size = np.where(graph.radial, apparent @ graph.maybe_beyond.T, looped)[:, net.link]
    current = np.maximum(at_from, at_to) + np.hypot(g, b) * np.sqrt(ceiling)
    reach = np.minimum(size, current * np.sqrt(ceiling))
    radial = graph.radial[net.link] & bool((np.minimum(r, x) >= 0).all())
    most_squared = np.minimum(size**2 / (floor * LEAST_COSINE), current**2)
    for _ in range(2):  # The flows bound the current, whose losses bound the flows.
        flows = []
        for nodal, series in zip(drawn, (r, x), strict=True):
            low, high = ranges.beyond(net, ranges.with_branches(net, nodal, Range(0 * series, series * most_squared)))
            low, high = (
                np.where(radial, side[:, net.link], unknown) for side, unknown in ((low, -reach), (high, reach))
            )
            flows.append(Range(np.maximum(low, -reach), np.minimum(high + _SLACK * np.abs(high), reach)))
        most_squared = np.minimum(most_squared, (flows[0].size ** 2 + flows[1].size ** 2) / (floor * LEAST_COSINE))
    ratings = np.where(flipped, at_to, at_from), np.where(flipped, at_from, at_to)
    lines = Lines(r, x, g, b, tail_gain, head_gain, *ratings, *flows[0], *flows[1], most_squared, *boosts)
    return lines, ranges.by_region(net, apparent + rise * net.by_node(export, net.supply_at), net.supply_at)


def _share(district: District, net: Network, rating_share: float) -> np.ndarray:
    """The share of its rating that each line may carry. Where a device can load it, a plan's replay may use all."""
    steered = ~net.graph.radial | (
        net.graph.maybe_beyond @ net.by_node(np.ones(len(district.devices)), district.device_at("power")) > 0
    )
    return np.where(steered[net.link], 1, min(rating_share, 1)) + TOLERANCE


def _boosted(net: Network, tail: np.ndarray, head: np.ndarray, *boosts: np.ndarray) -> tuple[Range, Range]:
    flipped = net.variants["flipped"].to_numpy(bool)
    at_tail, at_head = (Range(*(np.where(tapped, boost, 1) for boost in boosts)) for tapped in (~flipped, flipped))
    return Range(*(tail * at_tail)), Range(*(head * at_head))


def gains(net: Network, lines: Lines) -> tuple[Range, Range]:
    """The ranges of the gains at the tail and at the head, over all positions of the taps."""
    return _boosted(net, lines.tail_gain, lines.head_gain, lines.least_boost, lines.most_boost)


def mean_potentials(net: Network, gain: tuple[Range, Range], nodes: Nodes) -> Range:
    """The range of (u + w) / 2, from those of the `gains`."""
    sides = zip(*gain, nodes, strict=True)
    return Range(*((tail * v[..., net.tail] + head * v[..., net.head]) / 2 for tail, head, v in sides))


def reachable_floors(net: Network, nodes: Nodes, lines: Lines) -> np.ndarray:
    """The nodes' floors, raised to what the greatest flows can bring about along the radial branches that exist."""
    graph, floor = net.graph, nodes.floor.copy()
    drop = 2 * (
        np.maximum(lines.r * lines.low, lines.r * lines.high)
        + np.maximum(lines.x * lines.reactive_low, lines.x * lines.reactive_high)
    )
    tail_gain, head_gain = gains(net, lines)
    links = np.flatnonzero(graph.radial & ~graph.route & graph.fed[graph.tail])
    for link in links[np.argsort(-graph.surely_beyond.sum(axis=1)[links])]:  # from the supplies outwards
        at_head = (tail_gain.low * floor[:, [graph.tail[link]]] - drop) / head_gain.high
        floor[:, graph.head[link]] = np.maximum(floor[:, graph.head[link]], at_head[:, net.link == link].min(axis=1))
    return floor


def drawn_by(admittance: np.ndarray, floor: np.ndarray, ceiling: np.ndarray) -> Range:
    """The range of what an admittance draws."""
    ends = admittance * floor, admittance * ceiling
    return Range(np.minimum(*ends), np.maximum(*ends))


def _behind_tap(section: Section, potential: Expression, gain: Range) -> Expression:
    """The potential that the series impedance sees at one end."""
    seen = gain.low * potential
    if len(tapped := np.flatnonzero((gain.low < gain.high).any(axis=0))):
        more = section.problem.variable("tap_boost", 0, shape=(len(potential), len(tapped)))
        section.problem.add("tap_range", more <= (gain.high - gain.low)[:, tapped] * potential[:, tapped])
        seen += grouped(more, tapped, potential.shape[1])
    return seen


def branches(section: Section, lines: Lines) -> Branching:
    """The laws above, with each flow in the scale of its greatest current."""
    problem, on, reach = section.problem, section.on, np.maximum(np.sqrt(lines.most_squared_current), _TINY)
    most_scale = _MOST_SCALE if section.chosen is None and not section.copies else np.inf
    scale, bounded = np.minimum(reach, most_scale), reach < 10 * most_scale

    def near(bound: Constraint) -> Constraint:
        """A bound that no flow comes near would only cost the solver its accuracy."""
        return bound if bounded.all() else bound.where(bounded)

    p, q, current = (problem.variable(name, shape=section.shape) for name in ("p", "q", "squared_current"))
    flow, reactive, squared = scale * p, scale * q, scale**2 * current
    u, w = (_behind_tap(section, *end) for end in zip(section.ends(), gains(section.net, lines), strict=True))

    problem.add("voltage_drop", u - w == 2 * lines.r * flow + 2 * lines.x * reactive)
    problem.add_cone("branch_flow_cone", current, (u + w) / 2 - (lines.r**2 + lines.x**2) / 4 * squared, p, q)
    problem.add("line_rating", near(current <= np.maximum(lines.most_squared_current / scale**2, _TINY) * on))
    for share, low, high in (p, lines.low, lines.high), (q, lines.reactive_low, lines.reactive_high):
        problem.add("flow_range", near(share >= np.minimum(low / scale, -_TINY) * on))
        problem.add("flow_range", near(share <= np.maximum(high / scale, _TINY) * on))

    loss = lines.r * squared
    given, reactive_given = carried(flow, loss), carried(reactive, lines.x * squared)
    if lines.g.any() or lines.b.any():
        given = given[0] - lines.g / 2 * u, given[1] - lines.g / 2 * w
        reactive_given = reactive_given[0] + lines.b / 2 * u, reactive_given[1] + lines.b / 2 * w
        loss += lines.g / 2 * (u + w)
        # |I + y V|^2 at each end, where y is half the shunt, is linear in these variables.
        series, admittance = (1 + (lines.g * lines.r - lines.b * lines.x) / 2) * squared, np.hypot(lines.g, lines.b)
        for sign, potential, rating in (1, u, lines.tail_current), (-1, w, lines.head_current):
            at_end = series + admittance**2 / 4 * potential + sign * (lines.g * flow - lines.b * reactive)
            problem.add("end_rating", at_end / np.minimum(rating, 10 * reach + admittance) ** 2 <= on)
    return Branching(given, flow, loss, reactive_given, reactive, squared)
