"""The upper voltage limit at the hosts of devices in the laterals, as cuts.

    the rise by the devices - the most that the loads can drop <= the ceiling - the root's potential

A device that gives g of its capacity G raises a host by 2 r g over each arc that has both beyond it. Of the arcs into
one node a plan has one at most. So for any level rho, their part of the rise is at least

    2 G * the sum of chosen * min(r, rho) - 2 rho (G - g)

The same holds for x and the reactive power. The levels are those at which a solution breaks the limit most.
At a plan, only the losses are then overrated, and a route that no load needs yet is taken at its best size.
"""

from typing import NamedTuple

import numpy as np

from optim.planning.laterals.columns import Columns
from optim.solvers import Constraint, Expression, Variable


class Infeed(NamedTuple):
    """Of active or of reactive power."""

    series: np.ndarray  # by column: its least resistance or reactance
    capacity: np.ndarray  # by host
    withheld: Expression  # [roots, hosts]: G - g where that root feeds that host, and else 0


class Rises(NamedTuple):
    """The numbers for these cuts in one block."""

    columns: Columns
    head: np.ndarray  # by column
    beyond: np.ndarray  # [columns, hosts]
    drop: np.ndarray  # by column: the most
    infeeds: list[Infeed]
    share: Expression  # [roots, hosts]
    potential: Variable  # by root
    floor: np.ndarray
    ceiling: float

    def broken(self, values: np.ndarray, tolerance: float, most: int) -> list[Constraint]:
        """The `most` deepest cuts."""
        chosen, share, found = values[self.columns.chosen.columns], self.share.at(values), []
        withheld = [each.withheld.at(values) for each in self.infeeds]
        for root, host in zip(*np.nonzero(share > 1e-6), strict=True):
            path = np.flatnonzero((self.columns.root == root) & self.beyond[:, host])
            (on_p, less_p), (on_q, less_q) = (
                self._rise(infeed, path, chosen[path], less[root])
                for infeed, less in zip(self.infeeds, withheld, strict=True)
            )
            weights = on_p + on_q - self.drop[path]
            rise = weights @ chosen[path] - less_p @ withheld[0][root] - less_q @ withheld[1][root]
            # Where the root feeds the host in part, it has no more room for it than that part of the most.
            left, widest = self.ceiling - values[self.potential.columns[root]], self.ceiling - self.floor[root]
            if (excess := rise - min(left, in_part := widest * share[root, host])) > tolerance:
                room = self.ceiling - self.potential[root] if left <= in_part else widest * self.share[root, host]
                spared = self.infeeds[0].withheld[root] * less_p + self.infeeds[1].withheld[root] * less_q
                found.append((excess, (self.columns.chosen[path] * weights).sum() - spared.sum() <= room))
        return [cut for _, cut in sorted(found, key=lambda pair: -pair[0])[:most]]

    def _rise(
        self, infeed: Infeed, path: np.ndarray, chosen: np.ndarray, withheld: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What each column of a `path` adds to it, and each unit that a host withholds takes from it.

        A level pays as long as the columns that reach it carry more capacity than is withheld.
        """
        used, weight = path[chosen > 1e-9], chosen[chosen > 1e-9]
        series, head = infeed.series[used, None], self.head[used]
        reaching = (head[:, None] == head) & (series <= series.T)
        level = np.zeros((self.head.max() + 1, len(withheld)))
        np.maximum.at(
            level, head, series * ((reaching * weight) @ self.beyond[used] * infeed.capacity > withheld + 1e-9)
        )
        counted = np.minimum(infeed.series[path, None], level[self.head[path]]) * self.beyond[path]
        return 2 * counted @ infeed.capacity, 2 * level.sum(axis=0)
