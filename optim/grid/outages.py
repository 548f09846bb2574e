"""The loss of each branch in turn, and the switching that restores supply."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iesenv.physics.accounts import TOLERANCE_KW
from optim.grid import trees
from optim.grid.flows import Grid, Switching
from optim.grid.switching import Operator

_VALUES_AT_ONCE = 3e5  # of the results of one call, so that they stay in the cache
_OTHER_TIES = 2  # from which a search that has failed starts again
_NEAR_MISS = 0.5  # the violation below which it also tries detours
_REFINEMENTS, _SHED_PRECISION = 10, 0.02  # rounds of narrowing down the load to shed, and the relative error sought


class Outage(NamedTuple):
    branch: int
    stub: bool  # whether nothing could feed what lies beyond it
    after: Switching

    @property
    def severity(self) -> float:
        """0 if it is survived. Load that stays cut off is worse than any broken limit."""
        cut_kw, violation = (0 if self.stub else self.after.cut_kw), self.after.violation
        return 1 + cut_kw / (cut_kw + 1000) if cut_kw else violation / (1 + violation)


class Restorer:
    """Restores supply after each outage from one `normal` switching.

    The grid has the limits of an emergency. The load to restore is what the normal switching serves.
    """

    def __init__(self, grid: Grid, standing: np.ndarray, normal: Switching, stubs: np.ndarray) -> None:
        self.wiring, self._standing, self._normal, self._stubs = grid.wiring, standing, normal, stubs
        self.grid = grid.serving(self.wiring.live(normal.closed))
        self._original = self.wiring.corridors(normal.closed)
        self._operator = Operator(self.grid, standing, self._original)
        # To lose a branch and close a tie is an exchange, so one estimate ranks the ties for all outages.
        self._ties = self._operator.exchanges(normal, may_open=self.wiring.count(normal.closed) == 1)
        tree = self.wiring.tree(self._original)
        self._feeding = trees.leading_to(tree, self.wiring.nodes(grid.demand.loaded))

    def operator(self, branch: int) -> Operator:
        """An operator of the branches that remain when this one is lost."""
        grid = self.grid.serving(np.zeros_like(self.grid.wanted)) if self._stubs[branch] else self.grid
        return Operator(grid, self._standing & (np.arange(len(self._standing)) != branch), self._original)

    def outages(self, branches: np.ndarray) -> Iterator[Outage]:
        """The outage of each branch.

        Many are solved at once, each with its likeliest tie closed. Only where that fails is there a search.
        """
        size = max(int(_VALUES_AT_ONCE / self._normal.states.values.size), 1)
        for first in range(0, len(branches), size):
            some = branches[first : first + size]
            flows = self.grid.solve(self._first_switchings(some), self._normal.states.regulators)
            for k, branch in enumerate(some.tolist()):
                outage = Outage(branch, bool(self._stubs[branch]), flows.pick(k))
                yield self._searched(outage) if outage.severity else outage

    def _first_switchings(self, branches: np.ndarray) -> np.ndarray:
        corridor, likeliest = self.wiring.corridor, np.full(len(self._original), -1)
        likeliest[self._ties.opened[::-1]] = self._ties.tie[::-1]
        tie = np.where(self._feeding, likeliest, -1)[corridor[branches]]
        closed = self._normal.closed | (self._standing & (corridor == tie[:, None]))
        closed[np.arange(len(branches)), branches] = False
        return closed

    def _searched(self, outage: Outage) -> Outage:
        operator, regulators = self.operator(outage.branch), self._normal.states.regulators
        if outage.stub:
            found = operator.improved(operator.grid.solve([outage.after.closed], regulators).best, cheapest=False)
            return outage._replace(after=self.grid.solve([found.closed], regulators).best)
        best = operator.improved(outage.after, cheapest=False)
        for tie in self._ties.tie[self._ties.opened == self.wiring.corridor[outage.branch]][1 : 1 + _OTHER_TIES]:
            if not best.sound:
                start = operator.grid.solve(
                    [operator.exchanged(self._normal.closed & operator.standing, tie, -1)], regulators
                )
                found = operator.improved(start.best, cheapest=False)
                best = found if found.beats(best) else best
        return outage._replace(after=operator.escaped(best) if 0 < best.violation < _NEAR_MISS else best)

    def unserved_kw(self, outage: Outage) -> np.ndarray:
        """By step: what is cut off, and what must be shed for the limits.

        That is one share of the loads behind the broken limits, of those that the lost branch fed, or of all: whichever
        is least. Where none of this helps, nothing is shed.
        """
        after, load_kw = outage.after, self.grid.demand.load.real
        if not after.violation:
            return after.states.unserved_kw[:, : self.wiring.source] @ self.grid.wanted
        live = self.wiring.live(after.closed)
        unserved = load_kw @ (self.grid.wanted & ~live)
        fed = ~self.wiring.live(self._normal.closed & (np.arange(len(after.closed)) != outage.branch))
        areas = np.unique([self._behind_limits(after), live & fed, live], axis=0)
        for step in np.flatnonzero(
            (after.states.violation > 0) | (after.states.excess_kw > TOLERANCE_KW).any(axis=1)
        ).tolist():
            shed_kw = (self._least_shedding(after, step, load_kw[step] * buses) for buses in areas)
            unserved[step] += min(filter(None, shed_kw), default=0.0)
        return unserved

    def _behind_limits(self, after: Switching) -> np.ndarray:
        tree, (branches, buses) = self.wiring.tree(self.wiring.corridors(after.closed)), self.grid.broken(after)
        corridors = self._operator.bearing(tree, branches, np.zeros_like(buses))
        first = np.append(corridors, False)[tree.via]
        first[self.wiring.node[buses]] = True
        return trees.fed_through(tree, first)[self.wiring.node]

    def _least_shedding(self, after: Switching, step: int, load_kw: np.ndarray) -> float:
        """The least kW to shed, as one share of each `load_kw`, for the limits to hold. 0 if all is not enough."""
        grid, regulators = self.grid.during(np.array([step]), np.ones(1)), after.states.regulators[[step]]
        low, high, shares = 0.0, np.inf, np.array([0.0, 0.02, 1.0])
        for _ in range(_REFINEMENTS):
            violation = grid.solve([after.closed] * len(shares), regulators, np.outer(shares, load_kw)).violation
            high = min(high, shares[violation == 0].min(initial=np.inf))
            if high == np.inf:
                return 0.0
            low = max(low, shares[(violation > 0) & (shares < high)].max(initial=0))
            if high - low < _SHED_PRECISION * high:
                break
            shares = np.linspace(low, high, 5)[1:-1]
        return high * float(load_kw.sum())
