"""One branch-and-cut tree over the master, so that a cut or a block found anywhere serves everywhere.

HiGHS solves the linear programmes. Its own tree takes no cuts while it runs, and would start again for each round.
"""

import heapq
import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from optim.planning.benders.master import FINE, ROUGH, Master
from optim.solvers import INF, Solution, Unproven, Variable
from optim.solvers.highs import WHOLE, Basis

_TRIALS = 4  # variables that are tried both ways at a node, while their effect is unknown
_LEAST_RISE = 0.01  # that counts for a child, as a share of the way to the cutoff
_HARMLESS_RISE = 0.05  # the same share, up to which a dive takes a child without trying the other
_ROUND_UP_FROM = 0.4  # A fraction of an asset has a size's low price per kW, so the whole is more often right.
_RELIABLE = 2  # trials of a variable each way, after which its pseudo-costs are trusted
_FIRST_GUESS = 0.2  # the share of a variable's cost by which branching on it is at first expected to raise the bound

Fixings = dict[int, tuple[float, float]]  # bounds by position among the integer columns


class _OpenNode(NamedTuple):
    bound: float
    order: int
    fixings: Fixings
    basis: Basis | None  # to start from


class BranchAndCut:
    """`judge(plan)` hears of each plan that the master finds cheaper than `cutoff()`.

    It must raise the plan's price in the master or lower the cutoff, and says False if it can do neither.
    """

    def __init__(self, master: Master, judge: Callable[[np.ndarray], bool], cutoff: Callable[[], float]) -> None:
        self._master, self._problem, self._judge, self._cutoff = master, master.problem, judge, cutoff
        self._columns = master.problem.integers
        self._order = itertools.count(1)
        self._open = [_OpenNode(-INF, 0, {}, None)]
        self._closed = INF  # the least bound of the nodes that were cut off
        # What a unit of change in each variable, down and up, has added to the cost, and how often that was seen.
        self._gain, self._seen = np.zeros((2, len(self._columns))), np.zeros((2, len(self._columns)))
        self.solves = 0  # a measure of work that is the same on every machine

    @property
    def bound(self) -> float:
        return min(self._open[0].bound if self._open else INF, self._closed)

    @property
    def exhausted(self) -> bool:
        return not self._open

    @property
    def _beyond(self) -> float:
        """A cost that is above the cutoff, whatever the rounding."""
        return self._cutoff() + WHOLE * self._master.instance.money

    def grow(self) -> None:
        """Split the node with the least bound or, until there is a plan to beat, the newest."""
        node = self._open[0] if self._cutoff() < INF else min(self._open, key=lambda node: node.order)
        value, children = node.bound, []
        try:
            if node.basis:
                self._master.highs.start_from(node.basis)
            solution = self._solve(node.fixings)
            value = max(self._master.cost(solution), value)
            if value < self._cutoff() and len(self._fractional(solution)):
                children = self._split(node.fixings, solution, value)
            else:
                self._closed = min(self._closed, value)
        except Unproven:  # It is not ruled out, and keeps the bound that it has.
            self._closed = min(self._closed, value)
        finally:
            self._fix({})
        self._open = [other for other in self._open if other is not node] + children
        heapq.heapify(self._open)

    def dive(self, cutoff: float) -> np.ndarray | None:
        """Seek a plan below `cutoff` by rounding, from the node with the least bound. That changes no node.

        The bound cannot pass a plan that the search has missed, and splitting such nodes alone reaches none.
        """
        master, (_, _, fixings, basis) = self._master, self._open[0]
        try:
            solution = self._trial(fixings, basis, cutoff)
            while master.cost(solution) < cutoff and len(candidates := self._fractional(solution)):
                master.separate(solution.values, ROUGH)
                fixings, solution = self._rounded(fixings, solution, candidates, cutoff)
        except Unproven:
            return None
        finally:
            self._fix({})
        return master.plan(solution) if master.cost(solution) < cutoff else None

    def _rounded(
        self, fixings: Fixings, solution: Solution, candidates: np.ndarray, cutoff: float
    ) -> tuple[Fixings, Solution]:
        """The cheaper child, for the variable on whose fraction most money hangs."""
        master, columns = self._master, self._columns[candidates]
        values, pseudo_costs, parent = solution.values[columns], master.pseudo_costs[columns], master.highs.basis()
        k = int((pseudo_costs * np.abs(values - values.round()) + WHOLE * (values % 1)).argmax())
        up = int(values[k] % 1 > _ROUND_UP_FROM or not pseudo_costs[k])
        likely, other = (self._child(fixings, candidates[k], values[k], way) for way in (up, 1 - up))
        first, value = self._trial(likely, parent, cutoff), master.cost(solution)
        if master.cost(first) - value > _HARMLESS_RISE * (cutoff - value):
            basis, cutoff = master.highs.basis(), min(cutoff, master.cost(first))
            if master.cost(second := self._trial(other, parent, cutoff)) < cutoff:
                return other, second
            master.highs.start_from(basis)
        return likely, first

    def _trial(self, fixings: Fixings, basis: Basis | None, cutoff: float) -> Solution:
        """Without new cuts. Whatever the rounding, a solution that is cut short costs more than `cutoff`."""
        self._fix(fixings)
        if basis:
            self._master.highs.start_from(basis)
        self.solves += 1
        return self._master.relax(ROUGH, 0, cutoff + WHOLE * self._master.instance.money)

    def _fix(self, fixings: Fixings) -> None:
        low, high = self._problem.low[self._columns], self._problem.high[self._columns]
        if fixings:
            low[list(fixings)], high[list(fixings)] = np.array(list(fixings.values())).T
        self._master.highs.bound(Variable(self._columns), low, high)

    def _solve(self, fixings: Fixings) -> Solution:
        """The node's solution, once it is fractional, too dear, or a plan whose price is known."""
        while True:
            self._fix(fixings)
            self.solves += 1
            solution = self._master.relax(ROUGH, 1, self._beyond)
            if self._is_cheap_plan(solution):
                solution = self._master.relax(FINE, cutoff=self._beyond)
            if not self._is_cheap_plan(solution):
                return solution
            self._fix({})
            if not self._judge(self._master.plan(solution)):
                return solution

    def _is_cheap_plan(self, solution: Solution) -> bool:
        return self._master.cost(solution) < self._cutoff() and not len(self._fractional(solution))

    def _fractional(self, solution: Solution) -> np.ndarray:
        values = solution.values[self._columns]
        return np.flatnonzero(np.abs(values - np.round(values)) > WHOLE)

    def _child(self, fixings: Fixings, variable: int, value: float, up: int) -> Fixings:
        column = self._columns[variable]
        low, high = fixings.get(variable, (self._problem.low[column], self._problem.high[column]))
        return fixings | {variable: (np.ceil(value), high) if up else (low, np.floor(value))}

    def _split(self, fixings: Fixings, solution: Solution, value: float) -> list[_OpenNode]:
        """Branch on the variable that raises both children most, by trial at first and then by experience."""
        candidates, money = self._fractional(solution), self._master.instance.money
        if (decisive := self._master.pseudo_costs[self._columns[candidates]] > 0).any():
            candidates = candidates[decisive]
        values = solution.values[self._columns[candidates]]
        moves = np.array([values - np.floor(values), np.ceil(values) - values])
        seen = self._seen[:, candidates]
        guess = _FIRST_GUESS * self._master.pseudo_costs[self._columns[candidates]]
        rises = moves * np.where(seen > 0, self._gain[:, candidates] / np.maximum(seen, 1), guess)
        room = min(self._cutoff() - value, 10 * money)
        bounds, parent, bases = np.full(rises.shape, value), self._master.highs.basis(), {}

        def scores() -> np.ndarray:
            return np.maximum(rises, _LEAST_RISE * room).prod(axis=0)

        for k in np.argsort(-scores(), kind="stable")[:_TRIALS]:
            if seen[:, k].min() >= _RELIABLE and (bounds > value).any():
                continue
            for up in (0, 1):
                with suppress(Unproven):
                    child = self._trial(self._child(fixings, candidates[k], values[k], up), parent, self._cutoff())
                    bounds[up, k] = max(self._master.cost(child), value)
                bases[up, k] = self._master.highs.basis()
                rises[up, k] = min(bounds[up, k] - value, room)
                self._gain[up, candidates[k]] += rises[up, k] / max(moves[up, k], 1e-2)
                self._seen[up, candidates[k]] += 1
            if bounds[:, k].min() >= self._cutoff():
                break
        else:
            k = (scores() * (self._seen[:, candidates].min(axis=0) > 0)).argmax()
        return [
            _OpenNode(
                bounds[up, k],
                -next(self._order),
                self._child(fixings, candidates[k], values[k], up),
                bases.get((up, k), parent),
            )
            for up in (0, 1)
            if bounds[up, k] < INF
        ]
