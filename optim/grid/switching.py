"""Better switchings by branch exchange: close a tie, and open another branch on the loop that it makes.

A lossless estimate ranks all exchanges, and the simulator judges the best few.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optim.grid import trees
from optim.grid.flows import Grid, Switching
from optim.grid.trees import Corridors, SupplyTree

_JUDGED = 4  # exchanges in a round
_FEW = 16  # up to which all are judged, whatever their estimate
_DETOURS = 3  # that are tried where a descent ends unsound
_TOGGLED = 8  # branches of loops whose opening is tried
_UNJUDGED = 3  # exchanges in a row while the network collapses
_MEASURED_FROM = 0.3  # the loading from which a corridor's capacity is taken from the simulator


class Exchanges(NamedTuple):
    """Pairs of a tie to close and a corridor to open, the most promising first."""

    tie: np.ndarray
    opened: np.ndarray
    overload: np.ndarray  # estimates of the changes
    cost: np.ndarray


@dataclass
class Operator:
    """Switches the `standing` branches of a grid. Loops of `original` corridors are allowed."""

    grid: Grid
    standing: np.ndarray
    original: np.ndarray

    @cached_property
    def _stands(self) -> np.ndarray:
        return self.grid.wiring.corridors(self.standing)

    @cached_property
    def may_open(self) -> np.ndarray:
        return ~self.grid.wiring.corridors(self.standing & ~self.grid.wiring.switchable)

    def improved(self, now: Switching, *, cheapest: bool) -> Switching:
        """Descend until it is sound and, if `cheapest`, until no exchange makes it cheaper."""
        now = self._off_collapse(now)
        while cheapest or not now.sound:
            trials = self._neighbours(now)
            if not (trials and (best := self.grid.solve(trials, now.states.regulators).best).beats(now)):
                break
            now = best
        return now

    def escaped(self, now: Switching) -> Switching:
        """For a descent that has ended unsound: the best that it reaches from the least bad neighbours."""
        if trials := self._neighbours(now, hopeful=True):
            flows = self.grid.solve(trials, now.states.regulators)
            for k in flows.order[:_DETOURS]:
                if not now.sound and (found := self.improved(flows.pick(k), cheapest=False)).beats(now):
                    now = found
        return now

    def _off_collapse(self, now: Switching) -> Switching:
        """Where there is no power flow to judge by, the estimate alone leads for a while."""
        trial = now
        for _ in range(_UNJUDGED):
            if trial.states.solved.all() or not len((found := self.exchanges(trial)).tie):
                break
            trial = self.grid.solve([self.exchanged(trial.closed, found.tie[0], found.opened[0])]).best
        return trial if trial.states.solved.all() else now

    def shaken(self, now: Switching, rng: np.random.Generator, count: int) -> Switching:
        """The switching after `count` exchanges at random, each from the less harmful half."""
        for _ in range(count):
            found = self.exchanges(now)
            if len(found.tie):
                k = rng.integers((len(found.tie) + 1) // 2)
                now = self.grid.solve([self.exchanged(now.closed, found.tie[k], found.opened[k])]).best
        return now

    def exchanged(self, closed: np.ndarray, tie: int, opened: int) -> np.ndarray:
        corridor = self.grid.wiring.corridor
        return (closed | (self.standing & (corridor == tie))) & (corridor != opened)

    def _neighbours(self, now: Switching, *, hopeful: bool = False) -> list[np.ndarray]:
        wiring = self.grid.wiring
        corridors = wiring.corridors(now.closed)
        tree = wiring.tree(corridors)
        if now.cut_kw and now.states.solved.all():
            return self._reconnections(now, tree, corridors)
        branches, buses = self.grid.broken(now)
        found = self.exchanges(now, tree, bearing=None if now.sound else self.bearing(tree, branches, buses))
        if len(found.tie) <= _FEW:
            chosen = np.arange(len(found.tie))
        else:
            helps = (found.overload < 0) | ((found.overload == 0) & (found.cost < 0) & (now.sound or buses.any()))
            chosen = np.flatnonzero(helps | hopeful)
            least_cost = chosen[np.argsort(found.cost[chosen], kind="stable")[: _JUDGED // 2 * now.sound]]
            chosen = np.union1d(chosen[:_JUDGED], least_cost)
        trials = [self.exchanged(now.closed, found.tie[k], found.opened[k]) for k in chosen]
        return trials + self._toggled(now, tree, branches)

    def _reconnections(self, now: Switching, tree: SupplyTree, corridors: np.ndarray) -> list[np.ndarray]:
        """Each tie into the dead part, with whatever else must be closed to reach its load."""
        wiring, wanted = self.grid.wiring, self.grid.wanted & self.grid.demand.loaded
        ties = np.flatnonzero(self._stands & ~corridors & ((tree.depth[wiring.ends] < 0).sum(axis=1) == 1)).tolist()
        closing = (self.exchanged(now.closed, tie, -1) for tie in ties)
        return [wiring.repaired(closed, self.standing, self.original, wanted) for closed in closing]

    def bearing(self, tree: SupplyTree, branches: np.ndarray, buses: np.ndarray) -> np.ndarray:
        """The corridors whose flow bears on the limits of these branches and buses."""
        wiring = self.grid.wiring
        found = wiring.corridors(branches) | trees.leading_to(tree, wiring.nodes(buses))
        if buses[wiring.supply_bus].any():
            found[tree.via[tree.order[1:]]] = True
        return found | (tree.on_loop & (found & tree.on_loop).any())

    def exchanges(
        self,
        now: Switching,
        tree: SupplyTree | None = None,
        *,
        bearing: np.ndarray | None = None,
        may_open: np.ndarray | None = None,
    ) -> Exchanges:
        wiring, corridors = self.grid.wiring, self.grid.wiring.corridors(now.closed)
        tree = wiring.tree(corridors) if tree is None else tree
        flow = trees.beyond(tree, self._draw)
        may_open = (self.may_open if may_open is None else may_open) & ~tree.on_loop
        ties = np.flatnonzero(self._stands & ~corridors)
        bearing = np.ones(len(corridors), bool) if bearing is None else bearing
        known = self._corridors._replace(capacity=self._capacities(now, tree, flow))
        found = trees.exchanges(tree, known, flow, self._money.mean(axis=1), ties, may_open, bearing)
        found[:, 2] = found[:, 2].round(9)
        tie, opened, overload, cost = found[np.lexsort((found[:, 3], found[:, 2]))].T
        return Exchanges(tie.astype(int), opened.astype(int), overload, cost)

    def _capacities(self, now: Switching, tree: SupplyTree, flow: np.ndarray) -> np.ndarray:
        """The corridors' kVA, fitted to the simulator's loadings, which know of voltages, losses and loops."""
        capacity, loading, nodes = self._corridors.capacity.copy(), np.zeros(len(tree.on_loop)), tree.order[1:]
        np.fmax.at(loading, self.grid.wiring.corridor, now.states.power_loading.max(axis=0) / self.grid.loading)
        carried, loading = np.abs(flow[nodes]).max(axis=1), loading[tree.via[nodes]]
        measured = (loading > _MEASURED_FROM) & (carried > 0) & now.states.solved.all()
        capacity[tree.via[nodes[measured]]] = carried[measured] / loading[measured]
        return capacity

    @cached_property
    def _draw(self) -> np.ndarray:
        return np.pad(self.grid.demand.kva[self.grid.steps].T, ((0, 1), (0, 0)))

    @cached_property
    def _money(self) -> np.ndarray:
        """[steps, supplies]: for a kW. Where energy is free, losses still tell which switching is the less strained."""
        return np.maximum(self.grid.model.prices(self.grid.steps)[0] * self.grid.hours[:, None], 1e-9)

    @cached_property
    def _corridors(self) -> Corridors:
        grid, wiring, own = self.grid, self.grid.wiring, self.grid.wiring.corridor[self.standing]
        capacity = np.bincount(own, (grid.rating_kva * grid.loading)[self.standing], len(wiring.ends))
        resistance = wiring.in_parallel(grid.resistance, self.standing)
        price = np.zeros((wiring.source, len(grid.steps)))
        price[wiring.supply_bus] = (self._money - self._money.mean(axis=1, keepdims=True)).T
        return Corridors(wiring.ends, capacity, resistance, price[wiring.corridor_buses].sum(axis=1))

    def _toggled(self, now: Switching, tree: SupplyTree, broken: np.ndarray) -> list[np.ndarray]:
        """With one branch opened that has another beside it or is on a loop, or with such a one closed."""
        wiring, count = self.grid.wiring, self.grid.wiring.count(now.closed)
        free = self.standing & wiring.switchable
        opening = np.flatnonzero(free & now.closed & (tree.on_loop | (count > 1))[wiring.corridor])
        if len(opening) > _TOGGLED:
            loading = now.states.power_loading[:, opening].max(axis=0)
            opening = opening[np.lexsort((loading, ~broken[opening]))[:_TOGGLED]]
        meshed = self.original & self._loops
        closing = np.flatnonzero(free & ~now.closed & ((count > 0) | meshed)[wiring.corridor])
        trials = [now.closed ^ (np.arange(len(free)) == branch) for branch in (*opening, *closing)]
        return trials[: len(opening)] + [each for each in trials[len(opening) :] if wiring.allows(each, self.original)]

    @cached_property
    def _loops(self) -> np.ndarray:
        return self.grid.wiring.tree(self.original & self._stands).on_loop
