"""The sizes that one route has from the stage that builds it on, with the unlikely ones merged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Histories(NamedTuple):
    """Each row stands for one history or for several. Sizes count from 0, the cheapest."""

    cost: np.ndarray  # the least of them
    cheapest: np.ndarray  # [rows, stages]: the size in service in that one, or -1
    sizes: np.ndarray  # [rows, stages, sizes]: whether any of them has it
    single: np.ndarray  # whether the row is one history


def histories(sizes: int, first: int, stages: int, price: Callable[[np.ndarray], np.ndarray], merge: bool) -> Histories:
    """`price` gives the present costs of histories [stages, n].

    With `merge`, those that cost more than their dearest size would from the start make one row for each such size.
    Taken at its best in every respect, that row is still a relaxation.
    """
    served = np.indices((sizes,) * (stages - first)).reshape(stages - first, -1)
    every = np.r_[np.full((first, served.shape[1]), -1), served]
    cost, dearest, kept = price(every), served.max(axis=0), np.ptp(served, axis=0) == 0
    single = kept | (cost < cost[kept][dearest]) | (not merge)
    order = np.argsort(cost, kind="stable")
    key = np.where(single, sizes + np.arange(len(cost)), dearest)[order]
    _, cheapest, row = np.unique(key, return_index=True, return_inverse=True)
    had = np.zeros((len(cheapest), stages, sizes), bool)
    had[row[:, None], np.arange(first, stages), served.T[order]] = True
    return Histories(cost[order[cheapest]], every.T[order[cheapest]], had, single[order[cheapest]])
