"""The gas network's numbers: the paper's (4) and (5), with G the squared absolute pressure."""

import numpy as np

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


def potentials(net: Network, steps: int, replay: States | None) -> Nodes:
    low, high, air, span = _pressures(net)
    if replay:
        low, high = np.fmin(low, replay.p_bar + air), np.fmax(high, replay.p_bar + air)
    every = np.ones((steps, 1))
    return Nodes(every * low**2 / span, every * high**2 / span)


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
        replayed, (gain, drop) = (
            net.of_variants(replay, replay.gas_flow_kw, signed=True) / unit,
            law_at(replay.p_bar + air),
        )
        return pipes.through(drop, flows, np.fmax(net.rating / unit, np.abs(replayed)), replayed)._replace(
            gain=gain
        ), most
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
