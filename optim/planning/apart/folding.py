"""A network's dead ends, whose flows are the same in every plan, and the loops that remain without them."""

from typing import NamedTuple

import numpy as np


class Folded(NamedTuple):
    """Node 0 is the source."""

    twigs: np.ndarray  # the branches of the dead ends that must be in service, from the leaves up,
    tips: np.ndarray  # the node that each feeds,
    stems: np.ndarray  # and the one that feeds it
    loops: np.ndarray  # the other branches that may be of use
    needed: np.ndarray  # whether each node must be fed

    def summed(self, by_node: np.ndarray, by_twig: np.ndarray | None = None) -> np.ndarray:
        """For each node, its own value and all those in the dead ends beyond it."""
        total = np.array(by_node, float)
        for k, (tip, stem) in enumerate(zip(self.tips.tolist(), self.stems.tolist(), strict=True)):
            total[stem] += total[tip] + (0 if by_twig is None else by_twig[k])
        return total


def fold(ends: np.ndarray, needed: np.ndarray) -> Folded:
    needed, left = needed.copy(), ends[:, 0] != ends[:, 1]
    degree = np.bincount(ends[left].ravel(), minlength=len(needed))
    only = np.bincount(ends[left].ravel(), np.flatnonzero(left).repeat(2), len(needed)).astype(int)  # a leaf's branch
    leaves, found = [node for node in np.flatnonzero(degree == 1).tolist() if node], []
    while leaves:
        branch = only[tip := leaves.pop()]
        stem, left[branch] = ends[branch].sum() - tip, False
        degree[stem], only[stem] = degree[stem] - 1, only[stem] - branch
        if needed[tip]:
            found.append((branch, tip, stem))
            needed[stem] = True
        if degree[stem] == 1 and stem:
            leaves.append(stem)
    twigs, tips, stems = np.array(found, int).reshape(-1, 3).T
    return Folded(twigs, tips, stems, np.flatnonzero(left), needed)
