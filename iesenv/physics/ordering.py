"""An order of elimination that keeps the sparse factors small, and the places that they fill."""

import heapq
from typing import NamedTuple

import numpy as np


class Ordering(NamedTuple):
    nodes: np.ndarray  # in order of elimination, region by region
    region: np.ndarray  # of each of these; a region is a connected part of the graph
    core: np.ndarray  # whether it is a supply's node, lies between two, or on the way to a loop
    places: np.ndarray  # [2, entries]: a node, and a neighbour that it has when its turn comes


def order_nodes(rank: np.ndarray, start: np.ndarray, end: np.ndarray, held: np.ndarray) -> Ordering:
    """Dead ends go first, which fills nothing. The rest go by minimum degree.

    The nodes `held` stay in the core. Ties go by `rank`, so the order does not depend on that of the rows.
    """
    tips, following = _dead_ends(rank, start.astype(np.intp), end.astype(np.intp), held)
    core = np.ones(len(rank), bool)
    core[tips] = False
    neighbours: dict[int, set[int]] = {node: set() for node in np.flatnonzero(core).tolist()}
    inside = core[start] & core[end]
    for a, b in zip(start[inside].tolist(), end[inside].tolist(), strict=True):
        neighbours[a].add(b)
        neighbours[b].add(a)
    order = np.array([*tips.tolist(), *_minimum_degree(neighbours, rank.tolist())], np.intp)
    pairs = np.array([(node, other) for node, later in neighbours.items() for other in later], np.intp).reshape(-1, 2)
    following[pairs[:, 0]] = pairs[:, 1]
    # Only the last node of a region has no later neighbour, and every chain of them ends there.
    regions = np.argsort(order)[_follow(following)[0]][order]
    by_region = np.argsort(regions, kind="stable")
    places = np.concatenate([[tips, following[tips]], pairs.T], axis=1)
    return Ordering(order[by_region], regions[by_region], core[order[by_region]], places)


def _dead_ends(rank: np.ndarray, start: np.ndarray, end: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of dead ends, and each node's parent, or itself if it is in the core.

    The deepest come first. Nodes that follow each other then seldom depend on each other, and a processor can
    overlap their work.
    """
    count, ends = len(rank), np.concatenate([start, end])
    branches = np.bincount(np.concatenate([ends, held, held]), minlength=count).tolist()
    # Once a node has one branch left, the sum of its neighbours is its parent.
    sums = np.bincount(ends, np.concatenate([end, start]), count).astype(np.intp).tolist()
    parents = list(range(count))
    for node in np.argsort(rank).tolist():
        while branches[node] == 1:
            parents[node] = parent = sums[node]
            branches[node] = 0
            branches[parent] -= 1
            sums[parent] -= node
            node = parent
    depth = _follow(np.array(parents, np.intp))[1]
    return np.lexsort((rank, -depth))[: np.count_nonzero(depth)], np.array(parents, np.intp)


def _follow(following: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each chain of links ends, and after how many, by doubling the stride."""
    steps = (following != np.arange(len(following))).astype(np.intp)
    while steps[following].any():
        steps, following = steps + steps[following], following[following]
    return following, steps


def _minimum_degree(neighbours: dict[int, set[int]], rank: list[int]) -> list[int]:
    """Leaves in `neighbours` those that each node has when its turn comes."""
    heap = [(len(others), rank[node], node) for node, others in neighbours.items()]
    heapq.heapify(heap)
    order, left = [], set(neighbours)
    while left:
        degree, _, node = heapq.heappop(heap)
        if node not in left or degree != len(neighbours[node]):
            continue
        left.remove(node)
        order.append(node)
        for other in neighbours[node]:
            neighbours[other] |= neighbours[node]
            neighbours[other] -= {node, other}
            heapq.heappush(heap, (len(neighbours[other]), rank[other], other))
    return order
