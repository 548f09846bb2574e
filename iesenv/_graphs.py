"""Graphs given as `ends[branches, 2]`, for the checks, the maps and the optimisers."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def arcs(nodes: int, ends: np.ndarray) -> sparse.csr_array:
    """The adjacency matrix, from each branch's first end to its second."""
    tail, head = np.reshape(ends, (-1, 2)).astype(np.int32).T
    return sparse.csr_array((np.ones(len(tail)), (tail, head)), shape=(nodes, nodes))


def components(nodes: int, ends: np.ndarray) -> np.ndarray:
    """A number for each node, the same for those that are joined."""
    return csgraph.connected_components(arcs(nodes, ends), directed=False)[1]


def reachable(nodes: int, ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The nodes that can be reached from `starts` along the arcs, nearest first."""
    joined = np.r_[ends, np.c_[np.full(len(starts), nodes), starts]]
    return csgraph.breadth_first_order(arcs(nodes + 1, joined), nodes, return_predecessors=False)[1:]


def tree_from(nodes: int, ends: np.ndarray, root: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that are joined to `root`, nearest first, and each node's neighbour towards it."""
    return csgraph.breadth_first_order(arcs(nodes, ends), root, directed=False)


def incidence(at: np.ndarray, nodes: int) -> sparse.csr_array:
    """[items, nodes], with a 1 where an item sits. An item at node -1 sits nowhere."""
    items = np.flatnonzero(at >= 0)
    return sparse.csr_array((np.ones(len(items)), (items, at[items])), shape=(len(at), nodes))
