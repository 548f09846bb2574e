"""Sifting: a linear problem with far more columns than it will use, of which HiGHS gets those that the duals ask for.

That the problem has no solution is believed only with a certificate, which is checked here.
"""

import time
from typing import Any

import numpy as np
from scipy import sparse

from optim.solvers.errors import SolverError, Unproven
from optim.solvers.expressions import Variable
from optim.solvers.highs import Basis, Highs
from optim.solvers.problem import INF, NO_SOLUTION, Problem, Solution

_TOLERANCE = 1e-7  # HiGHS's own, on a reduced cost
_AT_ONCE = 200  # columns


class Sifted:
    """Like `Highs`. The `dormant` columns, which start at 0, are held back."""

    def __init__(self, problem: Problem, dormant: np.ndarray, **options: Any) -> None:
        self.problem, self._dormant, self._blocks = problem, dormant, 0
        self._highs = Highs(Problem(), trusting=True, presolve="off", **options)
        self._active, self._place = np.zeros((2, 0), int)  # HiGHS's columns as ours, and ours as its or -1
        self._matrix, self._sides = sparse.csr_array((0, 0)), np.zeros((2, 0))
        self.low, self.high = np.zeros((2, 0))

    def _update(self) -> None:
        problem, known = self.problem, len(self.low)
        if known < problem.width:
            self.low, self.high = np.r_[self.low, problem.low[known:]], np.r_[self.high, problem.high[known:]]
            self._place = np.r_[self._place, np.full(problem.width - known, -1)]
            self._matrix.resize((self._matrix.shape[0], problem.width))
            self._activate(np.setdiff1d(np.arange(known, problem.width), self._dormant))
        if self._blocks < len(problem.rows):
            matrix, *sides = problem.matrix(self._blocks)
            rows = sparse.csr_array(tuple(matrix), (len(sides[0]), problem.width))
            self._highs.add_rows(rows[:, self._active], *sides)
            self._matrix, self._sides = sparse.vstack([self._matrix, rows], "csr"), np.c_[self._sides, sides]
            self._blocks = len(problem.rows)

    def _activate(self, columns: np.ndarray) -> None:
        self._highs.add_columns(
            self._matrix[:, columns].tocsc(), self.problem.cost[columns], self.low[columns], self.high[columns]
        )
        self._place[columns] = len(self._active) + np.arange(len(columns))
        self._active = np.r_[self._active, columns]

    def bound(self, variable: Variable, low: Any, high: Any) -> None:
        self._update()
        before = self.low.copy(), self.high.copy()
        self.low[variable.columns], self.high[variable.columns] = low, high
        changed = np.flatnonzero(((self.low != before[0]) | (self.high != before[1])) & (self._place >= 0))
        self._highs.bound(Variable(self._place[changed]), self.low[changed], self.high[changed])
        if len(forced := np.flatnonzero((self.low > 0) & (self._place < 0))):
            self._activate(forced)

    def release(self, variable: Variable) -> None:
        self.bound(variable, self.problem.low[variable.columns], self.problem.high[variable.columns])

    def basis(self) -> Basis:
        return self._highs.basis()

    def start_from(self, basis: Basis) -> None:
        self._update()
        self._highs.start_from(basis)

    def solve(self, seconds: float = INF, cutoff: float = INF) -> Solution:
        """A solution whose cost is `cutoff` or more may have no values. Raises `Unproven` if HiGHS fails twice."""
        self._update()
        deadline = time.perf_counter() + seconds
        try:
            return self._sift(deadline, cutoff)
        except SolverError:
            self._highs.forget_basis()
        try:
            return self._sift(deadline, INF)
        except SolverError as error:
            raise Unproven(str(error)) from error

    def _sift(self, deadline: float, cutoff: float) -> Solution:
        cost, offset = self.problem.cost, self.problem.offset
        while True:
            solution = self._highs.solve(
                deadline - time.perf_counter(),
                cutoff - offset + _TOLERANCE * (1 + abs(cutoff)) if cutoff < INF else INF,
            )
            stopped = not len(solution.values) and len(self._active) > 0
            duals = solution.duals if solution.feasible else self._highs.ray()
            least, reduced = self._lagrangian(duals, cost * solution.feasible)
            wanted = np.flatnonzero((reduced < -_TOLERANCE) & (self._place < 0) & (self.high > 0))
            if not solution.feasible and least > _TOLERANCE:
                return NO_SOLUTION
            if solution.feasible and stopped and least + offset >= cutoff:
                return Solution(least + offset, np.zeros(0))
            if len(wanted):
                self._activate(wanted[np.argsort(reduced[wanted], kind="stable")[:_AT_ONCE]])
            elif not solution.feasible:
                raise SolverError("HiGHS found no solution to a problem, but could not show that there is none.")
            elif stopped:
                cutoff = INF
            else:
                values = np.zeros(len(self.low))
                values[self._active] = solution.values
                return Solution(solution.cost + offset, values, lambda: duals, lambda: reduced)  # noqa: B023

    def _lagrangian(self, duals: np.ndarray, cost: np.ndarray) -> tuple[float, np.ndarray]:
        """The lower bound that any multipliers of the rows give, with all columns, and the reduced costs.

        Without costs, a bound above 0 shows that there is no solution.
        """
        side = np.where(duals > 0, *self._sides)
        used = np.flatnonzero(np.isfinite(side) & (duals != 0))
        reduced = cost - duals[used] @ self._matrix[used]
        best = np.where(reduced > 0, self.low, self.high)
        counted = np.isfinite(best) | (np.abs(reduced) > _TOLERANCE)
        # No dot product: BLAS would keep another core spinning after each.
        return float((duals[used] * side[used]).sum() + (reduced[counted] * best[counted]).sum()), reduced
