"""One branch-and-cut tree over the master, so that a cut or a block found anywhere serves everywhere.

HiGHS solves the linear programmes. Its own tree takes no cuts while it runs, and would start again for each round.
"""

import heapq
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optim.planning.master import FINE, ROUGH, Master
from optim.planning.programme import WHOLE

INF = np.inf
_TRIALS = 4  # variables that are tried both ways at a node, while their effect is unknown

Fixings = dict[int, tuple[float, float]]  # bounds by position among the integer columns


class Node(NamedTuple):
    bound: float
    order: int
    fixings: Fixings


class Tree:
    """`judge(plan)` hears of each plan that the master finds cheaper than `cutoff()`.

    It must raise the plan's price in the master or lower the cutoff, and says False if it can do neither.
    """

    def __init__(self, master: Master, judge: Callable[[np.ndarray], bool], cutoff: Callable[[], float]) -> None:
        self._master, self._lp, self._judge, self._cutoff = master, master.lp, judge, cutoff
        self._columns = master.lp.integers
        self._order = itertools.count(1)
        self._open = [Node(-INF, 0, {})]
        self._closed = INF  # the least bound of the nodes that were cut off
        # What a unit of change in each variable, down and up, has added to the cost, and how often that was seen.
        self._gain, self._seen = np.zeros((2, len(self._columns))), np.zeros((2, len(self._columns)))
        self.nodes = 0

    @property
    def bound(self) -> float:
        return min(self._open[0].bound if self._open else INF, self._closed)

    @property
    def exhausted(self) -> bool:
        return not self._open

    def grow(self) -> None:
        """Split the node with the least bound."""
        node = self._open[0]
        try:
            value, children = max(self._solve(node.fixings), node.bound), []
            if value < self._cutoff() and len(self._fractional()):
                children = self._split(node.fixings, value)
            else:
                self._closed = min(self._closed, value)
        finally:
            self._fix({})
        heapq.heappop(self._open)
        for child in children:
            heapq.heappush(self._open, child)
        self.nodes += 1

    def _fix(self, fixings: Fixings) -> None:
        low, high = self._lp.low[self._columns], self._lp.high[self._columns]
        if fixings:
            low[list(fixings)], high[list(fixings)] = np.array(list(fixings.values())).T
        self._lp.bound(self._columns, low, high)

    def _solve(self, fixings: Fixings) -> float:
        """The node's value, once its solution is fractional, too dear, or a plan whose price is known."""
        while True:
            self._fix(fixings)
            value = self._master.relax(ROUGH, 1)
            if value < self._cutoff() and not len(self._fractional()):
                value = self._master.relax(FINE)
            if value >= self._cutoff() or len(self._fractional()):
                return value
            values = self._lp.values
            self._fix({})
            if not self._judge(self._master.choices.plan(values)):
                self._lp.values = values
                return value

    def _fractional(self) -> np.ndarray:
        values = self._lp.values[self._columns]
        return np.flatnonzero(np.abs(values - np.round(values)) > WHOLE)

    def _child(self, fixings: Fixings, variable: int, value: float, up: int) -> Fixings:
        column = self._columns[variable]
        low, high = fixings.get(variable, (self._lp.low[column], self._lp.high[column]))
        return fixings | {variable: (np.ceil(value), high) if up else (low, np.floor(value))}

    def _split(self, fixings: Fixings, value: float) -> list[Node]:
        """Branch on the variable that raises both children most, by trial at first and then by experience."""
        candidates, money = self._fractional(), self._master.choices.money
        values = self._lp.values[self._columns[candidates]]
        moves = np.array([values - np.floor(values), np.ceil(values) - values])
        seen = self._seen[:, candidates]
        guess = 0.2 * self._master.choices.stakes[self._columns[candidates]]
        rises = moves * np.where(seen > 0, self._gain[:, candidates] / np.maximum(seen, 1), guess)
        bounds = np.full(rises.shape, value)

        def scores() -> np.ndarray:
            return np.maximum(rises, 1e-7 * money).prod(axis=0)

        for k in np.argsort(-scores(), kind="stable")[:_TRIALS]:
            if seen[:, k].min() >= 2 and (bounds > value).any():
                continue
            for up in (0, 1):
                self._fix(self._child(fixings, candidates[k], values[k], up))
                bounds[up, k] = max(self._master.relax(ROUGH, 0), value)
                rises[up, k] = min(bounds[up, k], self._cutoff(), value + 10 * money) - value
                self._gain[up, candidates[k]] += rises[up, k] / max(moves[up, k], 1e-2)
                self._seen[up, candidates[k]] += 1
            if bounds[:, k].min() >= self._cutoff():
                break
        else:
            k = scores().argmax()
        return [
            Node(bounds[up, k], -next(self._order), self._child(fixings, candidates[k], values[k], up))
            for up in (0, 1)
            if bounds[up, k] < INF
        ]
