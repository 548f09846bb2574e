"""Which nodes of a network are fed, as a tree from its supplies. An *arc* is a branch with a direction.

    a node is fed by one arc, which starts at a fed node
    the arcs into a set of nodes feed as much as any node in the set is fed

The second kind of row rules out rings that feed themselves. It is added where a maximum flow shows it broken.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from optim.planning.search.network import TreeNetwork
from optim.solvers import Problem, Solution, grouped

_RESOLUTION = 10_000  # of the capacities in a maximum flow, which takes whole numbers
_LEAST_BREACH = 0.01  # by which a row must be broken, to be added
_CUTS_AT_ONCE = 200  # in a stage


class Arcs:
    """`on` is [stages, arcs], `fed` [stages, nodes], and `used` [stages, branches]."""

    def __init__(self, problem: Problem, network: TreeNetwork, *, integer: bool) -> None:
        self._problem, self._network, stages = problem, network, network.catalogue.stages
        ends, count = network.joins[: network.branches], network.source + 1
        both = np.c_[np.r_[ends, ends[:, ::-1]], np.tile(np.arange(len(ends)), 2)]
        tail, head, branch = both.T
        outwards = ~network.bridges[branch] | (network.spanning_tree.branch[head] == branch)
        self.tail, self.head, self.branch = both[outwards & ~network.is_root[head] & network.reached[tail]].T
        self.on = problem.variable("arc", 0, 1, (stages, len(self.head)), integer=integer)
        self.fed = problem.variable("fed", network.is_root, 1, (stages, count))
        self.used = grouped(self.on, self.branch, len(ends))
        problem.add("one_way_in", (grouped(self.on, self.head, count) - self.fed)[:, ~network.is_root] == 0)
        problem.add("route_from_fed", self.used[:, self.branch] <= self.fed[:, self.tail])

    def cut(self, solution: Solution) -> int:
        """Add rows that the solution breaks, and count them."""
        before = self._problem.height
        for stage, (on, fed) in enumerate(zip(solution[self.on], solution[self.fed], strict=True)):
            for node, inside in islice(self._cut_off(on, fed), _CUTS_AT_ONCE):
                entering = self.on[stage, inside[self.head] & ~inside[self.tail]]
                self._problem.add("fed_from_outside", entering.sum() >= self.fed[stage, node])
        return self._problem.height - before

    def _cut_off(self, on: np.ndarray, fed: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Nodes that are fed by more than can flow to them, each with the least set around it that shows this."""
        network, on_loop = self._network, ~self._network.bridges[self.branch]
        nodes, roots = np.arange(network.source + 1), network.roots
        ends = np.array([np.r_[self.tail, np.full(len(roots), network.source)], np.r_[self.head, roots]], np.int32)
        capacity = (np.r_[np.where(on_loop, on, 1), np.ones(len(roots))] * _RESOLUTION).round().astype(np.int32)
        graph = sparse.csr_array((capacity, ends), (len(nodes),) * 2)
        waiting = np.isin(nodes, self.head[on_loop]) & (fed > _LEAST_BREACH)
        for node in (node for node in np.argsort(-fed, kind="stable").tolist() if waiting[node]):
            found = csgraph.maximum_flow(graph, network.source, node)
            if found.flow_value >= (fed[node] - _LEAST_BREACH) * _RESOLUTION:
                waiting[found.flow.indices[found.flow.data >= fed[node] * _RESOLUTION]] = False  # those on its way
                continue
            inside = np.isin(nodes, csgraph.breadth_first_order(((graph - found.flow) > 0).T, node)[0])
            waiting[inside] = False
            yield node, inside
