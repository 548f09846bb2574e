"""What each branch costs at least, with its loss of heat, at each flow.

As in `heat_bounds`, k is a pipe's own cooling U L / c, B is that of all pipes beyond it, and m is its flow.
"""

from typing import NamedTuple

import numpy as np

from optim.planning.apart.folding import Folded
from optim.planning.apart.tree_bound import TreeProblem

_MOST_ARC_COMMODITIES = 1.5e6  # beyond this, only the largest demands are followed
_LEVELS = 16  # of flow that are set by the ratings, and as many more for the loss
_OWN_RATIO, _REST_RATIO = 0.05, 0.05  # what a node's way in, and all longer ways together, may add to B / m
_TINY = 1e-12


class BranchSizes(NamedTuple):
    """By variant, in the order of the branches."""

    branch: np.ndarray
    cost: np.ndarray
    capacity: np.ndarray
    cooling: np.ndarray  # U L / c

    def least(self, values: np.ndarray, flow: np.ndarray | float) -> np.ndarray:
        """For each branch, among its variants that can carry its `flow`."""
        fitting = self.capacity >= (flow[self.branch] if isinstance(flow, np.ndarray) else flow)
        return np.minimum.reduceat(np.where(fitting, values, np.inf), np.unique(self.branch, return_index=True)[1])


class HeatLossCosts(NamedTuple):
    """Arrays are [stages, steps]."""

    per_cooling: np.ndarray  # the money that a unit of cooling loses
    share: np.ndarray  # the least that any flow has of its peak
    peak_stage: int

    def lost(self, cooling: np.ndarray, otherwise: np.ndarray, ratio: np.ndarray) -> np.ndarray:
        """The money, where (B + k / 2) / m is `ratio` at the peak. Other stages may have the cooling `otherwise`."""
        value = (np.maximum(1 - ratio[..., None, None] / np.maximum(self.share, _TINY), 0) * self.per_cooling).sum(
            axis=-1
        )
        return (
            np.minimum(cooling, otherwise) * value.sum(axis=-1)
            + np.maximum(cooling - otherwise, 0) * value[..., self.peak_stage]
        )


def tree_problem(
    folded: Folded, ends: np.ndarray, demand: np.ndarray, sizes: BranchSizes, steps: HeatLossCosts
) -> tuple[float, TreeProblem]:
    """The cost of the dead ends, and the problem of the loops.

    A pipe is booked with the least cooling of the sizes that carry its flow, so that a large one adds nothing to B.
    """
    thinnest = sizes.least(sizes.cooling, 0.0)
    carried, flow = folded.summed(demand), np.zeros(len(ends))
    flow[folded.branches] = carried[folded.children]
    own = sizes.least(sizes.cooling, flow)[folded.branches]
    if not np.isfinite(own).all():
        return np.inf, TreeProblem(*[np.zeros(0)] * len(TreeProblem._fields))
    beyond = folded.summed(0 * demand, own)
    lost = steps.lost(
        own, thinnest[folded.branches], (beyond[folded.children] + own / 2) / np.maximum(flow[folded.branches], _TINY)
    )
    dead_ends = float((sizes.least(sizes.cost, flow)[folded.branches] + lost).sum())

    nodes, loops = np.unique(np.r_[0, ends[folded.loops].ravel()], return_inverse=True)
    loops, carried, beyond = loops[1:].reshape(-1, 2), carried[nodes] * (nodes > 0), beyond[nodes]
    capacity = _levels(sizes.capacity, carried)
    arcs = np.c_[np.r_[loops, loops[:, ::-1]], np.tile(folded.loops, 2)]
    tail, head, branch = arcs[np.flatnonzero(arcs[:, 1])[np.argsort(arcs[arcs[:, 1] > 0, 1], kind="stable")]].T
    cost, most = np.empty((len(head), len(capacity))), np.zeros(len(nodes))
    for level, above in enumerate(np.r_[_TINY, capacity[:-1] * (1 + _TINY)]):
        booked = _booked(np.nan_to_num(sizes.least(sizes.cooling, above)[branch], posinf=0), head, carried, above)
        np.maximum.at(most, head, booked)  # No pipe beyond an arc carries more than it does.
        cost[:, level] = sizes.least(sizes.cost, above)[branch] + steps.lost(
            booked, thinnest[branch], _most_ratio(most + beyond, carried, above)
        )

    needed = folded.needed[nodes] & (nodes > 0)
    terminal = np.flatnonzero(needed)[np.argsort(-carried[needed], kind="stable")][
        : int(_MOST_ARC_COMMODITIES / max(len(head), 1))
    ]
    starts = np.searchsorted(head, np.arange(len(nodes) + 1))
    return dead_ends, TreeProblem(tail, starts, cost, capacity, needed, terminal, np.maximum(carried[terminal], _TINY))


def _levels(ratings: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Flows at which the cost may step up, to just above all demand."""
    total = demand.sum() + len(demand) * _TINY
    ratings = np.unique(ratings[(ratings > 0) & (ratings < total)])
    steps = np.geomspace(demand[demand > 0].min(initial=total), total, _LEVELS)
    return np.unique(np.r_[ratings[:: len(ratings) // _LEVELS + 1], steps] * (1 + _TINY / 2))


def _booked(cooling: np.ndarray, head: np.ndarray, demand: np.ndarray, flow: float) -> np.ndarray:
    """A long pipe to a node that draws little would spoil B / m for all. It counts in full only at large flows."""
    own, rest = np.minimum(cooling, _OWN_RATIO * demand[head]), np.zeros(len(demand))
    np.maximum.at(rest, head, cooling - own)
    return own + (cooling - own) * min(_REST_RATIO * flow / max(rest.sum(), _TINY), 1)


def _most_ratio(cooling: np.ndarray, demand: np.ndarray, flow: float) -> np.ndarray:
    """The most B / m of any set of nodes that draws `flow` or more. The source is in none."""
    order = np.flatnonzero(demand > 0)[np.argsort(-cooling[demand > 0] / demand[demand > 0], kind="stable")]
    total_b, total_m = (np.r_[0, values[order].cumsum()] for values in (cooling, demand))
    return np.array((np.interp(flow, total_m, total_b) + cooling[1:][demand[1:] <= 0].sum()) / flow)
