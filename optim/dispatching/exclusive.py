"""Pairs of columns of which only one may be in use, such as a store's charging and discharging."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

from optim.solvers import NO_SOLUTION, Solution, Variable
from optim.solvers.highs import WHOLE, Highs

ZERO = 1e-7  # a column below this counts as unused
BRANCH_NODES = 200  # a count rather than a time, so that results do not depend on the machine
LAZY_ROUNDS = 3
# Of HiGHS's heuristics only RENS pays in a commitment. Without the others and restarts it is two to six times as fast.
_UNPAID = "allow_restart", "heuristic_run_rins", "heuristic_run_root_reduced_cost", "heuristic_run_feasibility_jump"
_COMMITTING = {f"mip_{name}": False for name in _UNPAID} | {"mip_max_nodes": 5 * BRANCH_NODES}
Guess = tuple[Variable, np.ndarray]


class Exclusive:
    def __init__(self) -> None:
        self._pairs, self._leaning = np.zeros((0, 2), int), np.zeros(0)

    def add(self, first: Variable, second: Variable, leaning: np.ndarray) -> None:
        """`leaning` is above 0 where the present point uses the first."""
        self._pairs = np.concatenate((self._pairs, np.column_stack([first.column, second.column])))
        self._leaning = np.concatenate((self._leaning, leaning.ravel()))

    def solve(self, highs: Highs, branch_gap: float) -> Solution:
        """Where the programme uses both of a pair, it must keep to the point's choice, in later solves too.

        If that costs more than `branch_gap`, branch and bound makes the choices instead.
        """
        free, pairs = highs.solve(), self._pairs
        if not (free.feasible and self._clashes(free).any()):
            return free
        low, high = highs.low[pairs], highs.high[pairs]
        found = self._dive(highs, free, self._leaning)
        if not found.feasible or found.cost - free.cost <= branch_gap:
            return found
        highs.bound(Variable(pairs), low, high)
        used = min(
            [found, *self._branch(highs, branch_gap, {"mip_max_nodes": BRANCH_NODES})],
            key=lambda solution: solution.cost,
        ).values[pairs]
        unused = np.where(used[:, 0] > used[:, 1], pairs[:, 1], pairs[:, 0])
        highs.bound(Variable(unused[used.max(axis=1) > ZERO]), 0, 0)
        return self._dive(highs, highs.solve(), np.zeros(len(pairs)))

    def _clashes(self, solution: Solution) -> np.ndarray:
        return solution.values[self._pairs].min(axis=1) > 10 * ZERO

    def _dive(self, highs: Highs, solution: Solution, leaning: np.ndarray) -> Solution:
        while solution.feasible and (clashes := self._clashes(solution)).any():
            first, second = self._pairs[clashes].T
            larger = solution.values[first] - solution.values[second]
            side = np.where(np.abs(leaning[clashes]) > 1e-3, leaning[clashes], larger)
            highs.bound(Variable(np.where(side > 0, second, first)), 0, 0)
            solution = highs.solve()
        return solution

    def rounded(self, highs: Highs, gap: float) -> Solution | None:
        """With one integer after another fixed at its cheaper side, if that ends within `gap` of the relaxation.

        On most days it does, in a fifth of the time of branch and bound.
        """
        integers, solution = highs.problem.integers, highs.solve()
        most = solution.cost + gap
        with self._bounds_kept(highs):
            while solution.feasible and solution.cost <= most:
                solution = self._dive(highs, solution, np.zeros(len(self._pairs)))
                values = solution.values[integers] if solution.feasible else np.zeros(0)
                if not len(open_ := np.flatnonzero(np.abs(values - values.round()) > WHOLE)):
                    break
                chosen, sides = Variable(integers[open_[[values[open_].argmax()]]]), []
                for value in 0, 1:
                    highs.bound(chosen, value, value)
                    sides.append((highs.solve(), value))
                solution, value = min(sides, key=lambda side: side[0].cost)
                highs.bound(chosen, value, value)
        return solution if solution.feasible and solution.cost <= most else None

    def solve_with_integers(self, highs: Highs, gap: float, guess: Guess | None) -> Solution:
        """Within `gap` of the optimum with the problem's own integers, of which `guess` has some values.

        Only pairs that clash, and gain by it, get a binary. After `LAZY_ROUNDS` all do.
        """
        chosen = np.zeros(len(self._pairs), bool)
        for rounds in count(1):
            solution = next(iter(self._branch(highs, gap, _COMMITTING, chosen, guess)), NO_SOLUTION)
            if not solution.feasible or not (clashes := self._clashes(solution) & ~chosen).any():
                break
            if (parted := self._parted(highs, solution)).feasible and parted.cost - solution.cost <= gap / 2:
                return parted
            chosen |= clashes | (rounds >= LAZY_ROUNDS)
        return solution

    def _parted(self, highs: Highs, solution: Solution) -> Solution:
        """With the same integers, and one column of each pair. A store without losses does both for nothing."""
        integers = highs.problem.integers
        with self._bounds_kept(highs):
            highs.bound(Variable(integers), *[solution.values[integers].round()] * 2)
            return self._dive(highs, highs.solve(), np.zeros(len(self._pairs)))

    @contextmanager
    def _bounds_kept(self, highs: Highs) -> Iterator[None]:
        columns = np.r_[highs.problem.integers, self._pairs.ravel()]
        low, high = highs.low[columns], highs.high[columns]
        yield
        highs.bound(Variable(columns), low, high)

    def _branch(
        self,
        highs: Highs,
        gap: float,
        options: dict[str, Any],
        which: np.ndarray | slice = slice(None),
        guess: Guess | None = None,
    ) -> list[Solution]:
        with highs.temporarily():
            problem, (first, second) = highs.problem, self._pairs[which].T
            choice = problem.variable("first_in_use", 0, 1, first.shape, integer=True)
            problem.add("exclusive", Variable(first) <= highs.high[first] * choice)
            problem.add("exclusive", Variable(second) <= highs.high[second] * (1 - choice))
            start = None
            if guess is not None and not len(first):
                start = Solution(0.0, np.zeros(problem.width))
                start.values[guess[0].columns] = guess[1]
            return highs.branch(options | {"mip_abs_gap": gap, "mip_rel_gap": 0.0}, start=start).solutions[:1]
