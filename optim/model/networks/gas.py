"""The gas network's numbers: the paper's (4) and (5), with G the squared absolute pressure.

A regulator is relaxed: its flow is not negative, and its outlet is no higher than its inlet or its set point. One that
is not the only way to its outlet may be shut. Of its law, just the highest set point in the outlet's zone is then left.
"""

import numpy as np

from iesenv.case import gas_graph
from iesenv.physics import formulas, laws
from iesenv.physics.states import States
from optim.model import ranges
from optim.model.district import District, Network
from optim.model.networks import pipes
from optim.model.terms import Nodes, Pipes


def _pressures(net: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Each node's least and greatest absolute pressure, the air's, and the span of the squares, which scales them."""
    air = laws.air_bar(net.nodes["height_m"].to_numpy(float))
    held = net.supplies["p_bar"].to_numpy(float) + air[net.supply_at]
    top = held.max(initial=air.max())
    low = np.maximum(net.nodes["p_min_bar"].to_numpy(float) + air, 0)
    high = np.maximum(np.minimum(net.nodes["p_max_bar"].to_numpy(float) + air, 3 * top), low)
    span = max(top**2 - low.min() ** 2, 1e-3 * top**2)
    low[net.supply_at] = high[net.supply_at] = held
    return low, high, air, span


def _most_behind_regulators(district: District, net: Network, air: np.ndarray, demand: ranges.Range) -> np.ndarray:
    """[steps, nodes]: the greatest absolute pressure at the regulators' outlets. Where gas is fed in, inf."""
    most, own = np.full(demand.low.shape, np.inf), np.flatnonzero(net.variants["p_bar"].notna())
    if not len(own):
        return most
    outlet, height = net.position(net.variants["to"].iloc[own]), net.nodes["height_m"].to_numpy(float)
    zones, set_bar = gas_graph.zones(district.case), net.variants["p_bar"].to_numpy(float)[own] + air[outlet]
    for node, bar, alone in zip(outlet, set_bar, net.graph.radial[net.link[own]], strict=True):
        beside = zones[outlet] == zones[node]
        gain = laws.gas_height_factor(district.case, height[node] - height[outlet[beside]], set_bar[beside])
        fed_in = (demand.low[:, zones == zones[node]] < 0).any(axis=1) | (zones[node] < 0)
        most[:, node] = bar if alone else np.where(fed_in, np.inf, (set_bar[beside] * np.sqrt(gain)).max())
    return most


def potentials(district: District, net: Network, demand: ranges.Range, replay: States | None) -> Nodes:
    low, high, air, span = _pressures(net)
    high = np.maximum(np.minimum(high, _most_behind_regulators(district, net, air, demand)), low)
    if replay:
        low, high = np.fmin(low, replay.p_bar + air), np.fmax(high, replay.p_bar + air)
    return Nodes(np.ones(high.shape) * low**2 / span, high**2 / span)


def terms(
    district: District, net: Network, nodes: Nodes, demand: ranges.Range, export: np.ndarray, replay: States | None
) -> tuple[Pipes, np.ndarray]:
    """The pipes' terms, and the most that each supply can give.

    Gas is as compressible as at the pressures of the replay, or else at any pressures within the limits.
    """
    case, frame, unit = district.case, net.variants, district.unit_kw
    flows, most = ranges.pipe_flows(net, demand, export)
    low, high, air, span = _pressures(net)
    height = net.nodes["height_m"].to_numpy(float)

    def law_at(p_bar: np.ndarray) -> tuple[np.ndarray, pipes.Drop]:
        mean_bar = formulas.mean_abs_bar(*(np.maximum(p_bar[..., at], 1e-6) for at in (net.tail, net.head)))
        gain = laws.gas_height_factor(case, height[net.head] - height[net.tail], mean_bar)
        return gain, lambda flow: np.sqrt(gain) * laws.gas_squared_drop(case, frame, flow * unit, mean_bar) / span

    if replay:
        replayed = net.of_variants(replay, replay.gas_flow_kw, signed=True) / unit
        gain, drop = law_at(replay.p_bar + air)
        law = pipes.through(drop, flows, np.fmax(net.rating / unit, np.abs(replayed)), replayed)
        return _with_regulators(law._replace(gain=gain), net, nodes, replayed), most
    (gain, drop), (other_gain, other_drop) = law_at(low), law_at(high)
    law = pipes.enclosing(
        lambda flow: np.minimum(drop(flow), other_drop(flow)),
        lambda flow: np.maximum(drop(flow), other_drop(flow)),
        flows,
        net.rating / unit,
        ranges.room(net, nodes, np.minimum(gain, other_gain), np.maximum(gain, other_gain)),
        net.reversible,
    )
    uncertain = np.abs(gain - other_gain) / 2 * nodes.ceiling[:, net.tail]
    return law._replace(gain=law.gain * (gain + other_gain) / 2, slack=law.slack + uncertain), most


def _with_regulators(law: Pipes, net: Network, nodes: Nodes, replayed: np.ndarray) -> Pipes:
    """Make the regulators' flows one-way. A plan does without this, since it bounds such a network apart."""
    own, flipped = net.variants["p_bar"].notna().to_numpy(), net.variants["flipped"].to_numpy(bool)
    return law._replace(
        low=np.where(own & ~flipped, np.maximum(law.low, np.minimum(replayed, 0)), law.low),
        high=np.where(own & flipped, np.minimum(law.high, np.maximum(replayed, 0)), law.high),
        slack=np.where(own & net.reversible, ranges.room(net, nodes, law.gain, law.gain), law.slack),
    )
