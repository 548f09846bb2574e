"""A problem with cones and integers in SCIP. CVXPY's own link gives no bound without a solution."""

from itertools import pairwise
from typing import Any

import numpy as np

from iesenv._extras import require
from optim.solvers.interrupts import borrowing_ctrl_c
from optim.solvers.problem import INF, Branched, Matrix, Problem, Solution

_INFINITY = 1e19  # and beyond, for SCIP


class Scip:
    def __init__(self, problem: Problem) -> None:
        self._scip = require("pyscipopt", "scip")
        self._model = model = self._scip.Model()
        model.hideOutput()
        model.addObjoffset(problem.offset)
        whole = np.isin(np.arange(problem.width), problem.integers)
        self._columns = [
            model.addVar(lb=_finite(low), ub=_finite(high), obj=cost, vtype="I" if integer else "C")
            for low, high, cost, integer in zip(problem.low, problem.high, problem.cost, whole, strict=True)
        ]
        matrix, *sides = problem.matrix()
        for row, low, high in zip(self._sums(matrix), *sides, strict=True):
            if low > -INF or high < INF:
                model.addCons(self._scip.ExprCons(row, lhs=_finite(low), rhs=_finite(high)))
        for cones in problem.cones:
            norms = self._copies(problem, cones.a + cones.b, 0)
            others = (self._copies(problem, side, None) for side in (cones.a - cones.b, *(2 * s for s in cones.sides)))
            for norm, *rest in zip(norms, *others, strict=True):
                model.addCons(self._scip.quicksum(side * side for side in rest) <= norm * norm)

    def _sums(self, matrix: Matrix) -> list[Any]:
        terms = [value * self._columns[k] for value, k in zip(matrix.values, matrix.columns, strict=True)]
        return [self._scip.quicksum(terms[start:stop]) for start, stop in pairwise(matrix.starts)]

    def _copies(self, problem: Problem, expression: Any, low: float | None) -> list[Any]:
        """A new column equal to each entry. SCIP recognises a cone only if it is written in plain columns."""
        matrix, constant = problem.stacked([expression])
        copies = [self._model.addVar(lb=low) for _ in constant]
        for copy, row, shift in zip(copies, self._sums(matrix), constant, strict=True):
            self._model.addCons(row + shift == copy)
        return copies

    def branch(self, gap: float, seconds: float) -> Branched:
        model = self._model
        model.setParam("limits/gap", gap)
        model.setParam("limits/time", min(max(seconds, 0), _INFINITY))
        with borrowing_ctrl_c(wait=False) as granted:  # Waiting would use up its time.
            model.setParam("misc/catchctrlc", granted)
            model.optimizeNogil()
        status, bound = model.getStatus(), model.getDualbound()
        if status == "userinterrupt":
            raise KeyboardInterrupt
        if status in ("infeasible", "inforunbd"):  # no problem of ours is unbounded
            return Branched([], INF, True)
        solutions = [
            Solution(model.getSolObjVal(best), np.array([best[column] for column in self._columns]))
            for best in model.getSols()[:1]
        ]
        return Branched(solutions, bound if bound > -_INFINITY else -INF, status in ("optimal", "gaplimit"))


def _finite(bound: float) -> float | None:
    return bound if np.isfinite(bound) else None
