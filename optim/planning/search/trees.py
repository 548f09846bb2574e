"""Spanning trees of a network's graph."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from optim.planning.search import radial
from optim.planning.search.radial import SUPPLY, RouteGraph, Tree


def span(graph: RouteGraph, kept: np.ndarray, terminals: np.ndarray | None = None) -> np.ndarray:
    """The branches of a spanning tree with all that exists, and with the routes that are `kept`.

    Every other node hangs by its cheapest path on the nearest terminal, by default an end of what is kept, and the
    cheapest paths join the terminals. For the nodes that must be connected, that is Mehlhorn's Steiner tree. For no
    terminals, it is the tree of shortest paths from the source.
    """
    ends, nodes, cheapest = graph.ends, len(graph.first_link) - 1, graph.first_variant[:-1]
    weight = graph.variants["price"][cheapest] + 1e-6  # SciPy takes 0 for no branch
    distance, before, _ = csgraph.dijkstra(
        _halved(ends, nodes, weight),
        directed=False,
        indices=np.unique(np.r_[ends[kept].ravel() if terminals is None else np.flatnonzero(terminals), nodes - 1]),
        min_only=True,
        return_predecessors=True,
    )
    path_cost = distance[ends].sum(axis=1) + weight
    path_cost[before[:nodes][before[:nodes] >= 0] - nodes] = 0
    return spanning_forest(ends, nodes, np.select([~graph.variants["offered"][cheapest], kept], [-2, -1], path_cost))


def beyond(tree: Tree, values: np.ndarray) -> np.ndarray:
    """The sum of the real `values[nodes, n]` over each node's subtree."""
    return radial.add_up(tree, np.ascontiguousarray(values[:, :, None], complex))[:, :, 0].real


def from_the_source(tree: Tree, values: np.ndarray) -> np.ndarray:
    """The sum of `values[nodes, ...]` over the way to each node."""
    sums = values.copy()
    for node, parent in zip(tree.order[1:].tolist(), tree.parent[tree.order[1:]].tolist(), strict=True):
        sums[node] += sums[parent]
    return sums


def root_of(tree: Tree) -> np.ndarray:
    """The node of the supply that feeds each node. One that none reaches is its own."""
    return _last_among(tree, tree.parent == len(tree.parent) - 1)


def held_from(graph: RouteGraph, tree: Tree) -> np.ndarray:
    """For each node, the one from which its potential falls: that of a supply, or a regulator's outlet."""
    return _last_among(tree, np.append(graph.variants["law"][graph.first_variant[:-1]], 0)[tree.branch] <= SUPPLY)


def _last_among(tree: Tree, marked: np.ndarray) -> np.ndarray:
    root = np.where((tree.parent < 0) | marked, np.arange(len(marked)), tree.parent)
    while (root != root[root]).any():
        root = root[root]
    return root


def _halved(ends: np.ndarray, nodes: int, weight: np.ndarray) -> sparse.csr_array:
    """The graph with a further node in the middle of each branch, since SciPy would add up parallel ones."""
    middle, size = nodes + np.arange(len(ends)), nodes + len(ends)
    starts = np.r_[np.zeros(nodes, int), 2 * (middle - nodes), 2 * len(ends)]
    return sparse.csr_array((np.repeat(weight / 2, 2), np.int32(ends.ravel()), np.int32(starts)), shape=(size, size))


def spanning_forest(ends: np.ndarray, nodes: int, key: np.ndarray) -> np.ndarray:
    """The branches of the spanning forest that prefers low keys, and among equal ones the first."""
    rank = np.argsort(np.argsort(key, kind="stable")) + 1.0
    forest = csgraph.minimum_spanning_tree(_halved(ends, nodes, rank)).tocoo()
    return np.bincount(np.maximum(forest.row, forest.col) - nodes, minlength=len(ends)) == 2
