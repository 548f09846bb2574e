"""A lower bound on the cheapest tree whose links cost more the more they carry.

Each terminal's demand is a commodity of its own. With their balances priced, every node picks its one way in alone,
and the commodities that this link carries are a continuous knapsack. The volume algorithm finds the prices (Barahona
and Anbil, Math. Program. 87, 2000). Any prices give a true bound.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from iesenv.physics.jit import allocating_entry

_ROUND = 100  # steps between the bounds that are yielded
_MEMORY = 0.05  # the share of each new subgradient in the direction
_FIRST_STEP, _LAST_STEP, _PATIENCE = 0.1, 1e-4, 20  # Polyak's factor, and the fruitless steps after which it shrinks


class TreeProblem(NamedTuple):
    """The arcs that the tree may use, sorted by their heads, and the demands. Node 0 is the source."""

    tail: np.ndarray
    starts: np.ndarray  # of each node's arcs
    cost: np.ndarray  # [arcs, levels]
    capacity: np.ndarray  # of each level, rising
    needed: np.ndarray  # whether each node must be fed
    terminal: np.ndarray  # the node of each commodity
    demand: np.ndarray

    @property
    def dearest(self) -> float:
        """No tree costs more."""
        return float(np.nan_to_num(self.cost, posinf=0).max(axis=1, initial=0).sum())


def bounds(arcs: TreeProblem, ceiling: float) -> Iterator[float]:
    """Yield ever better lower bounds. The cheapest tree costs about `ceiling` or less."""
    prices, subgradient, move = np.zeros((3, len(arcs.needed), len(arcs.terminal)))
    best, step, fruitless = _lagrangian(arcs, prices, subgradient), _FIRST_STEP, 0
    yield best
    if not subgradient.any():
        return
    direction, spread = subgradient.copy(), _spreading(arcs)
    while step > _LAST_STEP and best < ceiling:
        for _ in range(_ROUND):
            move[1:] = spread(direction[1:])
            trial = prices + step * max(ceiling - best, 0) / max((move * direction).sum(), 1e-30) * move
            value, fruitless = _lagrangian(arcs, trial, subgradient), fruitless + 1
            direction += _MEMORY * (subgradient - direction)
            if value > best:
                prices, best, fruitless = trial, value, 0
                step = min(1.1 * step, 2) if (move * subgradient).sum() > 0 else step
            elif fruitless % _PATIENCE == 0:
                step *= 2 / 3
        yield best


def _spreading(arcs: TreeProblem) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse of the graph's Laplacian, by which a step moves prices all along a street and not at one node."""
    count, cost = len(arcs.needed), np.nan_to_num(arcs.cost[:, 0], posinf=0)
    head, cost = np.repeat(np.arange(count), np.diff(arcs.starts)), cost + 0.01 * cost.sum() / max(len(cost), 1) + 1e-9
    weights = sparse.coo_array((1 / cost, (arcs.tail, head)), (count, count)).tocsr()
    laplacian = csgraph.laplacian(weights + weights.T) + 1e-9 * sparse.eye_array(count) / cost.max(initial=1)
    return splu(laplacian.tocsc()[1:, 1:]).solve


@allocating_entry
def _lagrangian(arcs: TreeProblem, prices: np.ndarray, subgradient: np.ndarray) -> float:
    subgradient[:] = 0
    total, count = 0.0, len(arcs.terminal)
    own = np.full(len(arcs.needed), -1)
    for k in range(count):
        own[arcs.terminal[k]] = k
        total += prices[arcs.terminal[k], k]
        subgradient[arcs.terminal[k], k] = 1
    wanted, gain = np.empty(count, np.int64), np.empty(count)
    for head in range(1, len(arcs.needed)):
        best, best_tail, best_room, best_order = np.inf if arcs.needed[head] else 0.0, -1, 0.0, wanted[:0].copy()
        for arc in range(arcs.starts[head], arcs.starts[head + 1]):
            tail, many = arcs.tail[arc], 0
            for k in range(count):
                if prices[head, k] > prices[tail, k] and k != own[head] and k != own[tail]:
                    wanted[many], gain[many] = k, (prices[tail, k] - prices[head, k]) / arcs.demand[k]
                    many += 1
            order = wanted[np.argsort(gain[:many])]
            value, carried, taken = 0.0, 0.0, 0
            if own[head] >= 0:
                value, carried = prices[tail, own[head]] - prices[head, own[head]], arcs.demand[own[head]]
            first = carried
            for level in range(len(arcs.capacity)):
                room, part = arcs.capacity[level], 0.0
                while taken < many and room > carried:
                    k = order[taken]
                    if carried + arcs.demand[k] > room:
                        part = (prices[tail, k] - prices[head, k]) * (room - carried) / arcs.demand[k]
                        break
                    value, carried, taken = (
                        value + prices[tail, k] - prices[head, k],
                        carried + arcs.demand[k],
                        taken + 1,
                    )
                if room >= first and value + part + arcs.cost[arc, level] < best:
                    best, best_tail, best_room, best_order = (
                        value + part + arcs.cost[arc, level],
                        tail,
                        room - first,
                        order,
                    )
        total += best
        if best_tail >= 0 and own[head] >= 0:
            subgradient[head, own[head]] -= 1
            subgradient[best_tail, own[head]] += 1
        for k in best_order:
            share = min(max(best_room / arcs.demand[k], 0), 1)
            subgradient[head, k] -= share
            subgradient[best_tail, k] += share
            best_room -= arcs.demand[k]
    subgradient[0] = 0
    return total
