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


def potentials(district: District, net: Network, steps: int, replay: States | None) -> Nodes:
    low, high, air, span = _pressures(net)
    if replay:
        low, high = np.fmin(low, replay.p_bar + air), np.fmax(high, replay.p_bar + air)
    every = np.ones((steps, 1))
    return Nodes(every * low**2 / span, every * high**2 / span)


def terms(
    district: District, net: Network, demand: ranges.Range, export: np.ndarray, reference: States | None, widen: bool
) -> tuple[Pipes, np.ndarray]:
    """The pipes' terms, and the most that each supply can give. `widen` lets the reference's state in."""
    case, frame, unit = district.case, net.variants, district.unit_kw
    tail, head = frame["tail"].to_numpy(int), frame["head"].to_numpy(int)
    flows, most = ranges.pipe_flows(net, demand, export)
    low, high, air, span = _pressures(net)
    rating = np.broadcast_to(frame["max_kw"].to_numpy(float) / unit, flows.low.shape)
    height = net.nodes["height_m"].to_numpy(float)
    top_bar = low[net.supply_at].max(initial=1.0)
    mean_bar, replayed = np.full(flows.low.shape, top_bar), None
    if reference:
        replayed = net.of_variants(reference, reference.gas_flow_kw, signed=True) / unit
        rating = np.fmax(rating, widen * np.abs(replayed))
        p_bar = np.maximum(reference.p_bar + air, 1e-6)
        if not widen:  # The reference is another plan, which may leave a node unfed or break its limits.
            p_bar = np.clip(np.where(np.isnan(p_bar), top_bar, p_bar), low, high)
        mean_bar = formulas.mean_abs_bar(p_bar[:, tail], p_bar[:, head])
    gain = laws.gas_height_factor(case, height[head] - height[tail], mean_bar)

    def drop(flow: np.ndarray) -> np.ndarray:
        return np.sqrt(gain) * laws.gas_squared_drop(case, frame, flow * unit, mean_bar) / span

    linear, square, rated = pipes.fit(drop, flows, rating, replayed)
    return Pipes(gain, linear, square, np.zeros_like(gain), *rated), most
