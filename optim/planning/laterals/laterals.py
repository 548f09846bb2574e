"""The laterals of one network, as the rest of the master sees them.

An arc's flow is known, so its rating, its drop and its loss are numbers. That leaves none of the slack with which
half-built routes share a flow, and the laterals need no flows, potentials or cuts of their own.

    a root supplies: share * each node's load + the losses of its arcs
    a root's potential >= a node's floor + the drops of the arcs that feed it
"""

import numpy as np

from optim.model.district import Network
from optim.model.ledger import Injection, Ledger
from optim.model.networks.heat_balance import anchors
from optim.planning.benders.blocks import Block
from optim.planning.benders.instance import Instance
from optim.planning.laterals.areas import Areas
from optim.planning.laterals.columns import Columns, variants_by_arc
from optim.planning.laterals.hosts import Hosts
from optim.planning.laterals.physics import behaviour
from optim.planning.laterals.rises import Rises
from optim.solvers import Affine, Constraint, Expression, Problem, Variable, grouped, largest

# A stage's steps share at most 8 sums of losses, and fewer where those would have over 3,000 entries in the matrix.
_LOSS_ENTRIES, _MOST_LOSS_SHAPES = 3000, 8


class Laterals:
    def __init__(self, problem: Problem, instance: Instance, net: Network, areas: Areas) -> None:
        self._problem, self._instance, self._net, self._areas = problem, instance, net, areas
        variant = variants_by_arc(net, areas)
        self._stages = [behaviour(instance.district, net, now, areas, variant) for now in instance.conditions]
        fits = np.stack([stage.fits.all(axis=0) for stage in self._stages], axis=1)
        self.columns = Columns(problem, instance, net, areas, fits)
        self._roots = self.columns.roots
        self._root = np.searchsorted(self._roots, self.columns.pairs[:, 0])  # of each pair
        self._hosts = Hosts(instance, net, areas, self.columns) if areas.hosts.any() else None

    def book(self, stage: int, ledger: Ledger) -> tuple[Affine, Affine] | None:
        """Draw the areas' loads and losses at the roots.

        For heat, returns the least and the most that is lost beyond each node.
        """
        net, acting, roots = self._net, self._stages[stage], self._net.first + self._roots
        loads = self._instance.conditions[stage].equipment.loads
        for injections, kw in (ledger.active, loads.active), (ledger.reactive, loads.reactive):
            drawn = net.by_node(kw[:, net.loads.index], net.load_at)[:, self.columns.pairs[:, 1]]
            injections.append(Injection(roots, grouped(drawn * self.columns.share, self._root, len(roots)), -1.0))
        if self._hosts:
            self._hosts.book(stage, ledger)
        if net.carrier == "heat":
            lost = self._at_least(stage, acting.least_loss), -self._at_least(stage, -acting.most_loss, shapes=1)
            return net.by_node(lost[0], self._roots), net.by_node(lost[1], self._roots)
        if net.carrier == "power":
            losses = []
            for injections, least, more, shapes in (
                (ledger.active, acting.least_loss, acting.most_loss, None),
                (ledger.reactive, acting.least_reactive, acting.more_reactive, 1),
            ):
                most = grouped(largest(np.max(more, axis=2), self.columns.pair), self._root, len(roots))
                drawn = self._at_least(stage, least, shapes) + self._problem.variable("further_loss", 0, most)
                injections.append(Injection(roots, drawn, -1.0))
                losses.append(drawn)
            if self._hosts:
                self._hosts.tie_losses(stage, ledger, *losses)
        return None

    def _at_least(self, stage: int, values: np.ndarray, shapes: int | None = None) -> Affine:
        """[steps, roots]: a lower bound on the sum of values [steps, arcs, sizes].

        To keep the matrix sparse, like steps share one sum, which each takes times the size of its own values.
        """
        columns, by_column = self.columns, self.columns.least(stage, values)
        size = np.abs(by_column).sum(axis=1)
        if not len(steps := np.flatnonzero(size)):
            return np.zeros((len(size), len(self._roots)))
        shapes = min(shapes or int(np.clip(_LOSS_ENTRIES / len(columns.arc), 1, _MOST_LOSS_SHAPES)), len(steps))
        size, shape, weights = size / size.max(), np.zeros(len(size), int), np.zeros((shapes, len(columns.arc)))
        for number, alike in enumerate(np.array_split(steps[np.argsort(size[steps], kind="stable")], shapes)):
            shape[alike], weights[number] = number, (by_column[alike] / size[alike, None]).min(axis=0)
        reach = largest(np.abs(weights), columns.route[columns.arc]).sum(axis=1, keepdims=True)
        total = self._problem.variable("lateral_loss", -reach, reach, (shapes, len(self._roots)))
        self._problem.add("lateral_loss", total == grouped(weights * columns.chosen, columns.root, len(self._roots)))
        return total[shape] * size[:, None]

    def _in(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each column's drop, and each node's floor and ceiling."""
        nodes = self._instance.conditions[block.stage].networks[block.carrier].nodes
        by_step = self._stages[block.stage].drop, *nodes
        drop, floor, ceiling = (block.mean(values[list(block.steps)]) for values in by_step)
        return self.columns.least(block.stage, drop), floor, ceiling

    def paths(self, block: Block, potential: Variable) -> list[Constraint]:
        """The rows that give each root the potential that its nodes need. The master adds those that it breaks."""
        columns, trees, (drop, floor, ceiling) = self.columns, self._areas.trees, self._in(block)
        fed = self._areas.first_stage[columns.pairs[:, 1]] <= block.stage
        (root, node), share = columns.pairs[fed].T, columns.share[fed]
        pair, column = np.nonzero((trees.beyond[:, node].T & (trees.root == root[:, None]))[:, columns.arc])
        needed = grouped(columns.chosen[column] * drop[column], pair, len(share)) + floor[node] * share
        return [needed + floor[root] * (1 - share) - potential[root] <= 0, needed - ceiling[root] * share <= 0]

    def rises(self, block: Block, potential: Variable) -> list[Rises]:
        return [self._hosts.rises(block, self._stages[block.stage].most_drop, potential)] if self._hosts else []

    def lifted(self, block: Block, per_bar: np.ndarray, potential: Variable) -> Expression:
        """The least sum over the areas' nodes of `per_bar` times the pressure difference that their water was given."""
        anchor, inside, (drop, floor, _) = anchors(self._net), self._areas.nodes, self._in(block)
        sure, unsure = per_bar * (inside & ~inside[anchor]), per_bar * (inside & inside[anchor])
        on_the_way = (self._areas.trees.beyond @ unsure)[self.columns.arc] * drop * self.columns.chosen
        return (sure * potential[anchor]).sum() + on_the_way.sum() + unsure @ floor
