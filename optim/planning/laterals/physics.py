"""What each size of each arc does in each step of a stage.

An arc carries at least the loads beyond it, less all that devices there can give.
"""

from typing import NamedTuple

import numpy as np

from optim.model import ranges
from optim.model.district import District, Network
from optim.model.networks.heat_bounds import least_loss
from optim.model.networks.power import LEAST_COSINE
from optim.model.terms import Conditions, HeatBounds, Lines, LoadTerms, Nodes, Pipes
from optim.planning.laterals.areas import Areas
from optim.planning.laterals.subtrees import Subtrees
from optim.solvers import largest

_NONE = np.zeros((1, 1, 1))
_TIGHTENINGS = 3  # rounds of tightening the bounds on currents and flows by one another


class Behaviour(NamedTuple):
    """Arrays are [steps, arcs, sizes], or what broadcasts to that."""

    fits: np.ndarray
    drop: np.ndarray  # the least
    least_loss: np.ndarray = _NONE
    most_loss: np.ndarray = _NONE
    least_reactive: np.ndarray = _NONE  # that the branch draws itself
    more_reactive: np.ndarray = _NONE  # that it may draw on top
    most_drop: np.ndarray = _NONE  # where the devices beyond it take all that they can; only with hosts


def behaviour(district: District, net: Network, now: Conditions, areas: Areas, variant: np.ndarray) -> Behaviour:
    """`variant` is [arcs, sizes]."""
    (nodes, branches), beyond = now.networks[net.carrier], _Beyond(net, areas.trees)
    loads = LoadTerms(*(part[:, net.loads.index] for part in now.equipment.loads))
    drawing = district, net, loads, now.equipment.devices, False
    active = ranges.demand(*drawing)
    own = type(branches)(*(values[:, variant] for values in branches))
    if isinstance(own, Lines):
        assert isinstance(branches, Lines)
        return _line(own, branches, nodes, beyond, active, ranges.reactive_demand(*drawing), bool(areas.hosts.any()))
    if net.carrier == "gas":
        return _pipe(own, beyond.nodes(active.low))
    assert isinstance(heat := now.heat, HeatBounds)
    water, cooling = beyond.nodes(heat.taking * active.low), heat.losses.cooling
    ratio = beyond.branches(cooling) / np.maximum(water, 1e-12)
    lost = least_loss(heat.warmth[..., None], cooling[:, variant], water, ratio) - heat.losses.gained[:, variant]
    return _pipe(own, water)._replace(least_loss=lost, most_loss=heat.losses.most[:, variant])


class _Beyond(NamedTuple):
    """Sums over what lies beyond each arc, as [steps, arcs, 1]."""

    net: Network
    trees: Subtrees

    def nodes(self, values: np.ndarray) -> np.ndarray:
        return (values @ self.trees.beyond.T)[..., None]

    def losses(self, own: np.ndarray, extreme: np.ufunc) -> np.ndarray:
        """[steps, arcs, sizes]: from a bound on each arc's `own` loss, one on all that is lost beyond its middle."""
        return self.trees.sum_beyond(extreme.reduce(own, axis=2), extreme)[..., None] + own / 2

    def branches(self, values: np.ndarray) -> np.ndarray:
        """Of values by variant: the most for those that feed the nodes after its head."""
        net = self.net
        into = largest(np.c_[values, np.zeros(len(values))], np.r_[net.head, len(net.nodes) - 1])
        return self.nodes(into) - into[:, net.graph.head[self.trees.link], None]


def _pipe(own: Pipes, flow: np.ndarray) -> Behaviour:
    return Behaviour(flow <= own.high * (1 + 1e-9), np.maximum((own.linear + own.square * flow) * flow - own.slack, 0))


def _line(
    own: Lines, lines: Lines, nodes: Nodes, beyond: _Beyond, active: ranges.Range, reactive: ranges.Range, hosts: bool
) -> Behaviour:
    floor, ceiling = nodes.floor.min(), nodes.ceiling.max()
    charging = (beyond.branches(np.maximum(lines.b, 0)) + np.maximum(own.b, 0) / 2) * ceiling
    p, q = beyond.nodes(active.low), beyond.nodes(reactive.low) - charging
    least = (np.maximum(p, 0) ** 2 + np.maximum(q, 0) ** 2) / ceiling  # of the squared current
    p, q = p + beyond.losses(own.r * least, np.minimum), q + beyond.losses(own.x * least, np.minimum)
    least = (np.maximum(p, 0) ** 2 + np.maximum(q, 0) ** 2) / ceiling
    shunts = beyond.branches(np.hypot(lines.g, lines.b)) + np.hypot(own.g, own.b)
    most = (beyond.nodes(np.hypot(active.size, reactive.size)) / np.sqrt(floor) + shunts * np.sqrt(ceiling)) ** 2
    most, most_drop = np.minimum(most, own.most_squared_current), _NONE
    drawn = [
        beyond.nodes(demand.high) + (beyond.branches(np.maximum(others, 0)) + np.maximum(shunt, 0)) * ceiling
        for demand, others, shunt in ((active, lines.g, own.g), (reactive, -lines.b, -own.b))
    ]
    for _ in range(_TIGHTENINGS if hosts else 0):  # The currents bound the losses, and those the flows and currents.
        most_p, most_q = (
            at_nodes + beyond.losses(series * most, np.maximum)
            for at_nodes, series in zip(drawn, (own.r, own.x), strict=True)
        )
        apparent = np.maximum(most_p, -p) ** 2 + np.maximum(most_q, -q) ** 2
        most, most_drop = np.minimum(most, apparent / (floor * LEAST_COSINE)), 2 * (own.r * most_p + own.x * most_q)
    return Behaviour(
        least <= own.most_squared_current * (1 + 1e-9),
        2 * (own.r * p + own.x * q),
        own.r * least,
        own.r * most + own.g * ceiling,
        np.minimum(-own.b * floor, -own.b * ceiling),
        own.x * most + np.abs(own.b) * (ceiling - floor),
        most_drop,
    )
