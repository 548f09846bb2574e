"""The laterals of one network in the master: a column for each arc and history of sizes.

An arc's flow is known, so its rating, its drop and its loss are numbers. That leaves none of the slack with which
half-built routes share a flow, and the laterals need no flows, potentials or cuts of their own.

    the splits that meet a need = the splits that leave it, or 1 for a whole area
    share[root, node] = the arcs from that root into that node
    a root supplies: share * the node's load + the losses of its arcs
    a root's potential >= a node's floor + the drops of the arcs that feed it
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from optim.model import ranges
from optim.model.district import Network
from optim.model.ledger import Injection, Ledger
from optim.model.networks.heat_balance import anchors
from optim.model.terms import LoadTerms
from optim.planning.benders.instance import Instance
from optim.planning.laterals.areas import Areas
from optim.planning.laterals.histories import Histories, histories
from optim.planning.laterals.physics import behaviour
from optim.solvers import Affine, Constraint, Expression, Problem, Solution, Variable, grouped, largest

_UNMERGED = 1000  # columns, up to which every history has its own
_LOSS_ENTRIES, _MOST_LOSS_SHAPES = 3000, 8  # in a stage


class _Pairs(NamedTuple):
    root: np.ndarray  # as a position among the roots
    node: np.ndarray
    of_arc: np.ndarray  # the arc's root and head


class Laterals:
    def __init__(self, problem: Problem, instance: Instance, net: Network, areas: Areas) -> None:
        self._problem, self._instance, self.net, self.areas = problem, instance, net, areas
        trees, count = areas.trees, np.bincount(net.link)
        self._sizes = count[trees.link]
        self._variant = (np.cumsum(count) - count)[trees.link, None] + np.minimum(
            np.arange(self._sizes.max()), self._sizes[:, None] - 1
        )
        self._stages = [behaviour(instance.district, net, now, trees, self._variant) for now in instance.conditions]
        self._arc, self._rows = self._histories()
        self.chosen = problem.variable("lateral", 0, 1, self._arc.shape, integer=True)
        problem.minimise(self._rows.cost / instance.money * self.chosen)

        self._roots, self._root = np.unique(trees.root, return_inverse=True)
        pairs, of_arc = np.unique(np.c_[self._root, net.graph.head[trees.link]], axis=0, return_inverse=True)
        self._pairs = _Pairs(pairs[:, 0], pairs[:, 1], of_arc)
        self._meet_needs()
        self.share = self._total("share", of_arc)
        self._route = np.unique(trees.link, return_inverse=True)[1]
        self.built = self._total("built", self._route)

    def _histories(self) -> tuple[np.ndarray, Histories]:
        """Each column's arc, and its sizes without those that are too small."""
        instance, trees, stages, widest = self._instance, self.areas.trees, len(self._stages), self._variant.shape[1]
        first = np.where(trees.beyond, self.areas.first_stage, stages).min(axis=1)
        merge, offset = (
            (self._sizes ** (stages - first)).sum() > _UNMERGED,
            instance.district.parts[self.net.carrier].start,
        )

        @cache
        def of_route(variant: int, sizes: int, first: int) -> Histories:
            found = histories(
                sizes, first, stages, lambda own: instance.costs(np.where(own < 0, -1, offset + variant + own)), merge
            )
            return found._replace(sizes=np.pad(found.sizes, ((0, 0), (0, 0), (0, widest - sizes))))

        parts = list(map(of_route, self._variant[:, 0].tolist(), self._sizes.tolist(), first.tolist()))
        arc = np.repeat(np.arange(len(parts)), [len(part.cost) for part in parts])
        rows = Histories(*map(np.concatenate, zip(*parts, strict=True)))
        sizes = rows.sizes & np.stack([stage.fits.all(axis=0) for stage in self._stages], axis=1)[arc]
        possible = (sizes.any(axis=2) | (rows.cheapest < 0)).all(axis=1)
        return arc[possible], Histories(*(values[possible] for values in rows._replace(sizes=sizes)))

    def _meet_needs(self) -> None:
        trees, problem = self.areas.trees, self._problem
        arcs, needs = len(trees.link), trees.meets.max() + 1
        used, shared = grouped(self.chosen, self._arc, arcs), np.bincount(trees.arc) > 1
        own = np.flatnonzero(shared[trees.arc])  # An arc that one split alone uses stands for it.
        splits = grouped(problem.variable("split", 0, 1, own.shape), own, len(trees.arc)) + (used * ~shared)[trees.arc]
        problem.add("arc_used", (grouped(splits, trees.arc, arcs) - used)[shared] == 0)
        needs = max(needs, trees.left.max(initial=0) + 1)
        met = grouped(splits, trees.meets, needs) - grouped(splits[trees.left_by], trees.left, needs)
        problem.add("need_met", met == (np.bincount(trees.left, minlength=needs) == 0))

    def _total(self, name: str, group: np.ndarray) -> Variable:
        """Of each `group` of arcs: something to branch on."""
        total = self._problem.variable(name, 0, 1, (group.max() + 1,), integer=True)
        self._problem.add("lateral_total", total == grouped(self.chosen, group[self._arc], len(total)))
        return total

    def pseudo_costs(self) -> tuple[np.ndarray, np.ndarray]:
        """Columns, with roughly the money that hangs on each. A single arc or size is the last resort."""
        columns = np.r_[self.share.columns, self.built.columns]
        cost, route = self._rows.cost, self._route[self._arc]
        by_route = grouped(cost, route, len(self.built)) / np.maximum(np.bincount(route, minlength=len(self.built)), 1)
        return columns, np.r_[np.full(len(self.share), np.median(cost) / 2), by_route]

    @property
    def unlikely(self) -> np.ndarray:
        """The columns but for each arc's cheapest."""
        order = np.lexsort((self._rows.cost, self._arc))
        return self.chosen.columns[order[np.diff(self._arc[order], prepend=-1) == 0]]

    def on(self, stage: int) -> Expression:
        """By the network's variants. A column that stands for several histories counts for none."""
        size = self._rows.cheapest[:, stage]
        variant = np.where(self._rows.single & (size >= 0), self._variant[self._arc, size], -1)
        return grouped(self.chosen, variant, len(self.net.variants))

    def plan(self, solution: Solution, devices: np.ndarray) -> np.ndarray:
        """[stages, the network's variants]. A route comes in time for the `devices` beyond it that are in service."""
        on, columns = (
            np.zeros((len(self._stages), len(self.net.variants)), bool),
            np.flatnonzero(solution[self.chosen] > 0.5),
        )
        sizes, arcs = self._rows.cheapest[columns], self._arc[columns]
        running = self.net.by_node(devices, self._instance.district.device_at(self.net.carrier))
        early = (self.areas.trees.beyond[arcs] @ running.T > 0) & (sizes < 0)
        sizes = np.where(early, np.take_along_axis(sizes, (sizes >= 0).argmax(axis=1)[:, None], axis=1), sizes)
        column, stage = np.nonzero(sizes >= 0)
        on[stage, self._variant[arcs[column], sizes[column, stage]]] = True
        return on

    def admitted(self, on: np.ndarray) -> np.ndarray:
        """Whether each column agrees with a plan [stages, the network's variants], from the stage that needs it on."""
        had = on[:, self._variant].transpose(1, 0, 2)[self._arc]
        return ((self._rows.cheapest < 0) | (had & self._rows.sizes).any(axis=2)).all(axis=1)

    def book(self, stage: int, ledger: Ledger) -> tuple[Affine, Affine] | None:
        """Draw at the roots. For heat, returns the least and the most that is lost beyond each node."""
        net, pairs, acting, roots = self.net, self._pairs, self._stages[stage], self.net.first + self._roots
        for injections, loads in zip(
            (ledger.active, ledger.reactive), self._instance.conditions[stage].equipment.loads, strict=True
        ):
            drawn = net.by_node(loads[:, net.loads.index], net.load_at)[:, pairs.node]
            injections.append(Injection(roots, grouped(drawn * self.share, pairs.root, len(roots)), -1.0))
        if self.areas.hosts.any():
            self._pass_on_devices(stage, ledger)
        if net.carrier == "heat":
            lost = self._at_least(stage, acting.least_loss), -self._at_least(stage, -acting.most_loss, shapes=1)
            return net.by_node(lost[0], self._roots), net.by_node(lost[1], self._roots)
        if net.carrier == "power":
            for injections, least, more, shapes in (
                (ledger.active, acting.least_loss, acting.most_loss, None),
                (ledger.reactive, acting.least_reactive, acting.more_reactive, 1),
            ):
                most = grouped(largest(np.max(more, axis=2), pairs.of_arc), pairs.root, len(roots))
                drawn = self._at_least(stage, least, shapes) + self._problem.variable("further_loss", 0, most)
                injections.append(Injection(roots, drawn, -1.0))
        return None

    def _pass_on_devices(self, stage: int, ledger: Ledger) -> None:
        """What the devices at a node give or take reaches the root that feeds it, even before its load does."""
        net, (devices, loads, _) = self.net, self._instance.conditions[stage].equipment
        pairs = np.flatnonzero(self.areas.hosts[self._pairs.node])
        node, root = self._pairs.node[pairs], self._roots[self._pairs.root[pairs]]
        idle = LoadTerms(*(0 * part[:, net.loads.index] for part in loads))
        for injections, demand in (ledger.active, ranges.demand), (ledger.reactive, ranges.reactive_demand):
            low, high = (side[:, node] for side in demand(self._instance.district, net, idle, devices, False))
            drawn = self._problem.variable("passed_on", low, high)
            self._problem.add("passed_on", (drawn >= low * self.share[pairs]).where(low < 0))
            self._problem.add("passed_on", (drawn <= high * self.share[pairs]).where(high > 0))
            injections += [Injection(net.first + node, drawn), Injection(net.first + root, drawn, -1.0)]

    def _least(self, stage: int, values: np.ndarray) -> np.ndarray:
        """For each column, from values [..., arcs, sizes]."""
        sizes = self._rows.sizes[:, stage]
        return np.where(sizes.any(axis=1), np.where(sizes, values[..., self._arc, :], np.inf).min(axis=-1), 0)

    def _at_least(self, stage: int, values: np.ndarray, shapes: int | None = None) -> Affine:
        """[steps, roots]: a lower bound on the sum of values [steps, arcs, sizes].

        To keep the matrix sparse, like steps share one sum, which each takes times the size of its own values.
        """
        by_column = self._least(stage, values)
        size = np.abs(by_column).sum(axis=1) / max(np.abs(by_column).sum(axis=1).max(), 1e-30)
        steps = np.flatnonzero(size > 0)
        if not len(steps):
            return np.zeros((len(size), len(self._roots)))
        shapes = min(shapes or int(np.clip(_LOSS_ENTRIES / len(self._arc), 1, _MOST_LOSS_SHAPES)), len(steps))
        shape, weights = np.zeros(len(size), int), []
        for number, alike in enumerate(np.array_split(steps[np.argsort(size[steps], kind="stable")], shapes)):
            shape[alike] = number
            weights.append((by_column[alike] / size[alike, None]).min(axis=0))
        reach = largest(np.abs(weights), self._route[self._arc]).sum(axis=1, keepdims=True)
        total = self._problem.variable("lateral_loss", -reach, reach, (shapes, len(self._roots)))
        self._problem.add(
            "lateral_loss", total == grouped(np.array(weights) * self.chosen, self._root[self._arc], len(self._roots))
        )
        return total[shape] * size[:, None]

    def paths(self, stage: int, steps: np.ndarray, weights: np.ndarray, potential: Variable) -> list[Constraint]:
        """The potentials that the roots need in a weighted mean of steps."""
        trees, nodes = self.areas.trees, self._instance.conditions[stage].networks[self.net.carrier].nodes
        floor, ceiling = (weights @ limit[steps] for limit in nodes)
        pairs = np.flatnonzero(self.areas.first_stage[self._pairs.node] <= stage)
        root, node, share = self._roots[self._pairs.root[pairs]], self._pairs.node[pairs], self.share[pairs]
        drop = self._least(stage, np.tensordot(weights, self._stages[stage].drop[steps], 1))
        pair, column = np.nonzero((trees.beyond[:, node].T & (trees.root == root[:, None]))[:, self._arc])
        needed = grouped(self.chosen[column] * drop[column], pair, len(pairs)) + floor[node] * share
        return [needed + floor[root] * (1 - share) - potential[root] <= 0, needed - ceiling[root] * share <= 0]

    def lifted(
        self, stage: int, steps: np.ndarray, weights: np.ndarray, per_bar: np.ndarray, potential: Variable
    ) -> Expression:
        """The least sum over the areas' nodes of `per_bar` times the pressure difference that their water was given."""
        anchor, inside, nodes = (
            anchors(self.net),
            self.areas.nodes,
            self._instance.conditions[stage].networks["heat"].nodes,
        )
        sure, unsure = per_bar * (inside & ~inside[anchor]), per_bar * (inside & inside[anchor])
        drop = self._least(stage, np.tensordot(weights, self._stages[stage].drop[steps], 1))
        on_the_way = (self.areas.trees.beyond @ unsure)[self._arc] * drop * self.chosen
        return (sure * potential[anchor]).sum() + on_the_way.sum() + unsure @ (weights @ nodes.floor[steps])
