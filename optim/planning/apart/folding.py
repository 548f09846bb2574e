"""A network's dead ends, whose flows are the same in every plan, and the loops that remain without them."""

from typing import NamedTuple

import numpy as np


class Folded(NamedTuple):
    """Node 0 is the source."""

    branches: np.ndarray  # the branches of the dead ends that must be in service, from the leaves up,
    children: np.ndarray  # the node that each feeds,
    parents: np.ndarray  # and the one that feeds it
    loops: np.ndarray  # the other branches that may be of use
    needed: np.ndarray  # whether each node must be fed

    def summed(self, by_node: np.ndarray, by_branch: np.ndarray | None = None) -> np.ndarray:
        """For each node, its own value and all those in the dead ends beyond it."""
        total = np.array(by_node, float)
        for k, (child, parent) in enumerate(zip(self.children.tolist(), self.parents.tolist(), strict=True)):
            total[parent] += total[child] + (0 if by_branch is None else by_branch[k])
        return total


def fold(ends: np.ndarray, needed: np.ndarray) -> Folded:
    """Strip the leaves off a graph, one after another, until only its loops and their way from the source are left."""
    needed, left = needed.copy(), ends[:, 0] != ends[:, 1]
    degree = np.bincount(ends[left].ravel(), minlength=len(needed))
    only = np.bincount(ends[left].ravel(), np.flatnonzero(left).repeat(2), len(needed)).astype(int)  # a leaf's branch
    leaves, found = [node for node in np.flatnonzero(degree == 1).tolist() if node], []
    while leaves:
        branch = only[child := leaves.pop()]
        parent, left[branch] = ends[branch].sum() - child, False
        degree[parent], only[parent] = degree[parent] - 1, only[parent] - branch
        if needed[child]:
            found.append((branch, child, parent))
            needed[parent] = True
        if degree[parent] == 1 and parent:
            leaves.append(parent)
    branches, children, parents = np.array(found, int).reshape(-1, 3).T
    return Folded(branches, children, parents, np.flatnonzero(left), needed)
