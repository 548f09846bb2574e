"""The choices among the laterals of one network: a column for each arc and history of sizes.

the splits that meet a need = the splits that leave it, or 1 for a whole area
share[root, node] = the arcs from that root into that node
"""

from functools import cache

import numpy as np

from optim.model.district import Network
from optim.planning.benders.instance import Instance
from optim.planning.laterals.areas import Areas
from optim.planning.laterals.histories import Histories, histories
from optim.solvers import Expression, Problem, Solution, Variable, grouped

_UNMERGED = 1000  # columns, up to which every history has its own


def variants_by_arc(net: Network, areas: Areas) -> np.ndarray:
    """[arcs, sizes]. An arc with fewer sizes than others repeats its last."""
    count, link = np.bincount(net.link), areas.trees.link[:, None]
    return (np.cumsum(count) - count)[link] + np.minimum(np.arange(count[link].max()), count[link] - 1)


class Columns:
    """`fits` [arcs, stages, sizes] says which sizes can carry their arc's flow."""

    def __init__(self, problem: Problem, instance: Instance, net: Network, areas: Areas, fits: np.ndarray) -> None:
        self._problem, self._instance, self._net, self._trees = problem, instance, net, areas.trees
        self.variant = variants_by_arc(net, areas)
        self.arc, self._histories = self._possible(areas.first_stage, fits)
        self.chosen = problem.variable("lateral", 0, 1, self.arc.shape, integer=True)
        problem.minimise(self._histories.cost / instance.money * self.chosen)
        self._meet_needs()

        ends = np.c_[areas.trees.root, net.graph.head[areas.trees.link]]
        self.pairs, self.pair = np.unique(ends, axis=0, return_inverse=True)  # of a root and a node; each arc's
        self.roots, root = np.unique(areas.trees.root, return_inverse=True)
        self.root = root[self.arc]  # each column's position among them
        self.route = np.unique(areas.trees.link, return_inverse=True)[1]
        self.share, self._built = self._total("share", self.pair), self._total("built", self.route)

    def _possible(self, first_stage: np.ndarray, fits: np.ndarray) -> tuple[np.ndarray, Histories]:
        """Each column's arc, and its sizes without those that are too small."""
        instance, stages = self._instance, self._instance.stages
        offset = instance.district.parts[self._net.carrier]
        first, counts = np.where(self._trees.beyond, first_stage, stages).min(axis=1), np.ptp(self.variant, axis=1) + 1
        merge = (counts ** (stages - first)).sum() > _UNMERGED

        @cache
        def of_route(cheapest: int, count: int, first: int) -> Histories:
            def price(sizes: np.ndarray) -> np.ndarray:
                return instance.costs(np.where(sizes < 0, -1, offset.start + cheapest + sizes))

            found = histories(count, first, stages, price, merge)
            return found._replace(sizes=np.pad(found.sizes, ((0, 0), (0, 0), (0, counts.max() - count))))

        parts = list(map(of_route, self.variant[:, 0].tolist(), counts.tolist(), first.tolist()))
        arc = np.repeat(np.arange(len(parts)), [len(part.cost) for part in parts])
        rows = Histories(*map(np.concatenate, zip(*parts, strict=True)))
        sizes = rows.sizes & fits[arc]
        possible = (sizes.any(axis=2) | (rows.cheapest < 0)).all(axis=1)
        return arc[possible], Histories(*(values[possible] for values in rows._replace(sizes=sizes)))

    def _meet_needs(self) -> None:
        trees, problem = self._trees, self._problem
        arcs, needs = len(trees.link), np.r_[trees.meets, trees.left].max() + 1
        used, shared = grouped(self.chosen, self.arc, arcs), np.bincount(trees.arc) > 1
        own = np.flatnonzero(shared[trees.arc])  # An arc that one split alone uses stands for it.
        splits = grouped(problem.variable("split", 0, 1, own.shape), own, len(trees.arc)) + (used * ~shared)[trees.arc]
        problem.add("arc_used", (grouped(splits, trees.arc, arcs) - used)[shared] == 0)
        met = grouped(splits, trees.meets, needs) - grouped(splits[trees.left_by], trees.left, needs)
        problem.add("need_met", met == (np.bincount(trees.left, minlength=needs) == 0))

    def _total(self, name: str, group: np.ndarray) -> Variable:
        """Of each `group` of arcs: something to branch on."""
        total = self._problem.variable(name, 0, 1, (group.max() + 1,), integer=True)
        self._problem.add("lateral_total", total == grouped(self.chosen, group[self.arc], len(total)))
        return total

    def least(self, stage: int, values: np.ndarray, *, early: bool = False) -> np.ndarray:
        """For each column, from values [..., arcs, sizes].

        It is 0 before a load needs the route, unless that may have come `early`, in any size.
        """
        sizes = self._histories.sizes[:, stage]
        if early:
            sizes = sizes | ~sizes.any(axis=1, keepdims=True)
        return np.where(sizes.any(axis=1), np.where(sizes, values[..., self.arc, :], np.inf).min(axis=-1), 0)

    def pseudo_costs(self) -> tuple[np.ndarray, np.ndarray]:
        """Columns, with roughly the money that hangs on each. A single arc or size is the last resort."""
        route, count = self.route[self.arc], len(self._built)
        by_route = grouped(self._histories.cost, route, count) / np.maximum(np.bincount(route, minlength=count), 1)
        by_share = np.full(len(self.share), np.median(by_route) / 2)
        return np.r_[self.share.columns, self._built.columns], np.r_[by_share, by_route]

    @property
    def unlikely(self) -> np.ndarray:
        """The columns that the solver may leave out at first: all but each arc's cheapest."""
        order = np.lexsort((self._histories.cost, self.arc))
        return self.chosen.columns[order[np.diff(self.arc[order], prepend=-1) == 0]]

    def on(self, stage: int) -> Expression:
        """Whether each of the network's variants is in service.

        A column that stands for several histories counts for none.
        """
        size = self._histories.cheapest[:, stage]
        variant = np.where(self._histories.single & (size >= 0), self.variant[self.arc, size], -1)
        return grouped(self.chosen, variant, len(self._net.variants))

    def plan(self, solution: Solution, devices: np.ndarray) -> np.ndarray:
        """[stages, the network's variants]. A route comes in time for the `devices` beyond it that are in service."""
        chosen = solution[self.chosen] > 0.5
        sizes, arcs = self._histories.cheapest[chosen], self.arc[chosen]
        running = self._net.by_node(devices, self._instance.district.device_at(self._net.carrier))
        early = (self._trees.beyond[arcs] @ running.T > 0) & (sizes < 0)
        sizes = np.where(early, np.take_along_axis(sizes, (sizes >= 0).argmax(axis=1)[:, None], axis=1), sizes)
        on, (column, stage) = np.zeros((len(devices), len(self._net.variants)), bool), np.nonzero(sizes >= 0)
        on[stage, self.variant[arcs[column], sizes[column, stage]]] = True
        return on

    def admitted(self, on: np.ndarray) -> np.ndarray:
        """Whether each column agrees with a plan [stages, the network's variants], from the stage that needs it on."""
        had = on[:, self.variant].transpose(1, 0, 2)[self.arc]
        return ((self._histories.cheapest < 0) | (had & self._histories.sizes).any(axis=2)).all(axis=1)
