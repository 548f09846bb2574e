"""A linear problem kept in HiGHS, to be solved again after small changes, with or without its integers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from optim.solvers.errors import OutOfTime, SolverError
from optim.solvers.expressions import Expression, Variable, filled
from optim.solvers.problem import INF, NO_SOLUTION, Branched, Matrix, Problem, Solution

WHOLE = 1e-6  # a value this near to a whole number counts as one, as it does in HiGHS
# Devex pricing: the default computes its weights anew whenever rows are added, which takes most of the time.
DEVEX: dict[str, Any] = {"simplex_dual_edge_weight_strategy": 1}
_Status, _Variable = highspy.HighsModelStatus, highspy.HighsBasisStatus
_NO_SOLUTION = _Status.kInfeasible, _Status.kUnboundedOrInfeasible  # no problem of ours is unbounded


class Basis(NamedTuple):
    statuses: Any
    rows: int
    columns: int


class Highs:
    """A `Problem` in HiGHS, with HiGHS's `options`.

    Columns and rows that the problem gains are passed on before the next solve, with the costs and bounds that they
    have by then. After that, only `bound` and `bound_rows` change them. Without presolve, a verdict of infeasible is
    checked by a fresh solve, unless this is `trusting`.
    """

    def __init__(self, problem: Problem, *, trusting: bool = False, **options: Any) -> None:
        self._highs, self._presolve = _quiet(options), options.get("presolve", "choose")
        self._trusting = trusting or self._presolve != "off"
        self._solved_shape: tuple[int, int] | None = None
        self.load(problem)

    def load(self, problem: Problem) -> None:
        """Go on with another problem, from the last one's basis."""
        self.start_like(self)
        self.problem, self._blocks = problem, -1  # of rows, passed on so far
        self.low, self.high = np.zeros((2, 0))  # the columns' present bounds

    def start_like(self, other: "Highs") -> None:
        """Start the next solve from the other's last basis, if the shapes agree."""
        self._basis, self._solved_shape = other._solved_shape and other._highs.getBasis(), other._solved_shape

    def _update(self) -> None:
        problem, highs, known = self.problem, self._highs, len(self.low)
        if known >= problem.width and self._blocks == len(problem.rows):
            return
        matrix, *sides = problem.matrix(max(self._blocks, 0))
        columns = problem.cost[known:], problem.low[known:], problem.high[known:]
        if self._blocks < 0:
            self._check(_pass(highs, problem.offset, (*columns, *sides), matrix))
        else:
            none = np.zeros(0, np.int32)
            self._check(highs.addCols(problem.width - known, *columns, 0, none, none, np.zeros(0)))
            entries = matrix.starts[:-1], matrix.columns, matrix.values
            self._check(highs.addRows(len(sides[0]), *sides, len(matrix.values), *entries))
        self.low, self.high = np.concatenate((self.low, columns[1])), np.concatenate((self.high, columns[2]))
        self._blocks = len(problem.rows)

    def _check(self, status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            sizes = {rows.name: np.abs(rows.constraint.body.weight).max(initial=0) for rows in self.problem.rows}
            largest = max(sizes, key=sizes.__getitem__, default="a row")
            raise SolverError(f"HiGHS refused {largest}: the case holds numbers too large for it.")

    def bound(self, variable: Variable, low: Any, high: Any) -> None:
        self._update()
        self.low[variable.columns], self.high[variable.columns] = low, high
        columns = np.unique(variable.column).astype(np.int32)  # HiGHS refuses the change if a column comes twice
        self._check(self._highs.changeColsBounds(len(columns), columns, self.low[columns], self.high[columns]))

    def release(self, variable: Variable) -> None:
        """Go back to the problem's own bounds."""
        self.bound(variable, self.problem.low[variable.columns], self.problem.high[variable.columns])

    def bound_rows(self, rows: np.ndarray, low: Any, high: Any) -> None:
        """Set the bounds of rows, which must have no constant term."""
        self._update()
        sides = (filled(side, rows.shape, float).ravel() for side in (low, high))
        self._highs.changeRowsBounds(rows.size, rows.ravel().astype(np.int32), *sides)

    @contextmanager
    def temporarily(self) -> Iterator[None]:
        """What the problem gains within is taken away afterwards."""
        self._update()
        before = self.problem.copy()
        try:
            yield
        finally:
            rows = np.arange(before.height, self._highs.getNumRow(), dtype=np.int32)
            columns = np.arange(before.width, len(self.low), dtype=np.int32)
            self._highs.deleteRows(len(rows), rows)
            self._highs.deleteCols(len(columns), columns)
            vars(self.problem).update(vars(before))
            self.low, self.high, self._blocks = self.low[: before.width], self.high[: before.width], len(before.rows)

    def add_columns(self, matrix: sparse.csc_array, cost: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Add columns to HiGHS alone. The problem does not learn of them."""
        self._update()
        self._check(self._highs.addCols(len(cost), cost, low, high, *_entries(matrix)))
        self.low, self.high = np.r_[self.low, low], np.r_[self.high, high]

    def add_rows(self, matrix: sparse.csr_array, low: np.ndarray, high: np.ndarray) -> None:
        """Add rows to HiGHS alone. The problem does not learn of them."""
        self._update()
        self._check(self._highs.addRows(len(low), low, high, *_entries(matrix)))

    def basis(self) -> Basis:
        return Basis(self._highs.getBasis(), self._highs.getNumRow(), self._highs.getNumCol())

    def start_from(self, basis: Basis) -> None:
        """Start from an earlier basis. Rows that were added since are slack in it, and such columns at a bound."""
        highs, (statuses, rows, columns) = self._highs, basis
        if (rows, columns) != (highs.getNumRow(), highs.getNumCol()):
            statuses, known = highspy.HighsBasis(), statuses
            statuses.row_status = known.row_status + [_Variable.kBasic] * (highs.getNumRow() - rows)
            statuses.col_status = known.col_status + [_Variable.kNonbasic] * (highs.getNumCol() - columns)
            statuses.valid, statuses.alien = known.valid, False
        if statuses.valid:
            highs.setBasis(statuses)

    def start_by_parts(self, part: np.ndarray) -> None:
        """Start from the optimal bases of some parts, each solved with the columns of earlier ones at 0.

        A row belongs to the last `part` of its columns. The simplex method's time grows faster than a problem's size,
        so for a year of steps this and the solve that mends the seams take half as long.
        """
        self._update()
        problem, (entries, *sides) = self.problem, self.problem.matrix()
        matrix = sparse.csr_array(tuple(entries), (problem.height, problem.width))
        of_row = np.zeros(problem.height, int)
        np.maximum.at(of_row, np.repeat(np.arange(problem.height), np.diff(entries.starts)), part[entries.columns])
        columns, rows = np.empty(problem.width, object), np.empty(problem.height, object)
        for number in np.unique(part):
            mine, own, highs = part == number, of_row == number, _quiet({"presolve": "off"} | DEVEX)
            block = matrix[own][:, mine]
            bounds = problem.cost[mine], problem.low[mine], problem.high[mine], sides[0][own], sides[1][own]
            _pass(highs, 0.0, bounds, Matrix(block.data, block.indices, block.indptr))
            highs.run()
            if highs.getModelStatus() != _Status.kOptimal:
                return
            columns[mine], rows[own] = (basis := highs.getBasis()).col_status, basis.row_status
        basis.col_status, basis.row_status = columns.tolist(), rows.tolist()
        self._highs.setBasis(basis)

    def rooms(self) -> tuple[np.ndarray, np.ndarray]:
        """How far the last solution is above each lower bound and below each upper one, of columns and then rows."""
        found, lp = self._highs.getSolution(), self._highs.getLp()
        values = np.array(found.col_value + found.row_value)
        return values - np.append(self.low, lp.row_lower_), np.append(self.high, lp.row_upper_) - values

    def basic_move(self, rows: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """How far the columns and the rows move from their bounds, in the last basis, if those of some rows shift."""
        (basic, sign), sides = self._basic(), np.zeros(self._highs.getNumRow())
        sides[rows], move = shift, np.zeros(len(self.low) + len(sides))
        move[basic] = sign * self._highs.getBasisSolve(sides)[1]
        return move

    def basic_rates(self, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """[which, rows]: that move of some basic columns and rows, for a unit at each of `rows`."""
        basic, sign = self._basic()
        order = np.argsort(basic)
        places = order[np.searchsorted(basic, which, sorter=order)].tolist()
        rates = [sign[place] * self._highs.getBasisInverseRow(place)[1][rows] for place in places]
        return np.reshape(rates, (len(which), len(rows)))

    def _basic(self) -> tuple[np.ndarray, np.ndarray]:
        """The basic columns and rows. HiGHS's own variable for a row is minus its value."""
        status, basic = self._highs.getBasicVariables()
        self._check(status)
        return np.where(basic < 0, len(self.low) - 1 - basic, basic), np.where(basic < 0, -1.0, 1.0)

    def add_costs(self, cost: Expression) -> None:
        """Add to the objective, for columns that HiGHS has already."""
        self._update()
        self.problem.minimise(cost)
        columns = np.unique(cost.column).astype(np.int32)
        self._highs.changeColsCost(len(columns), columns, self.problem.cost[columns])
        self._highs.changeObjectiveOffset(self.problem.offset)

    def forget_basis(self) -> None:
        self._highs.clearSolver()

    def ray(self) -> np.ndarray:
        """After an infeasible solve: the dual ray, which is a certificate of that."""
        ray = np.array(self._highs.getDualRay()[2], float)
        return ray / np.abs(ray).max() if ray.any() else np.zeros(self._highs.getNumRow())

    def solve(self, seconds: float = INF, cutoff: float = INF) -> Solution:
        """The optimum without integrality. Once the duals show that it is above `cutoff`, only they are returned."""
        self._update()
        highs, shape = self._highs, (self.problem.height, self.problem.width)
        if self._basis is not None and shape == self._solved_shape:
            highs.setBasis(self._basis)
        self._basis, self._solved_shape = None, shape
        # HiGHS compares the limit with the time of all its runs so far.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 1e-3))
        highs.setOptionValue("objective_bound", cutoff)
        highs.run()
        if highs.getModelStatus() == _Status.kObjectiveBound:
            return Solution(cutoff, np.zeros(0), lambda: highs.getSolution().row_dual)
        highs.setOptionValue("objective_bound", INF)
        # Coefficients change under the basis of a problem that is loaded anew, and can make it nearly singular.
        believed = _NO_SOLUTION if self._trusting else ()
        if highs.getModelStatus() not in (_Status.kOptimal, _Status.kTimeLimit, *believed):
            self._solve_afresh()
        status = highs.getModelStatus()
        if status in _NO_SOLUTION:
            return NO_SOLUTION
        if status == _Status.kTimeLimit:
            raise OutOfTime
        if status == _Status.kModelEmpty:
            return Solution(self.problem.offset, np.zeros(0), lambda: np.zeros(shape[0]))
        if status != _Status.kOptimal:
            raise SolverError(f"HiGHS could not solve a problem: {highs.modelStatusToString(status)}.")
        found = highs.getSolution()
        values = np.minimum(np.maximum(found.col_value, self.low), self.high)
        return Solution(highs.getObjectiveValue(), values, lambda: found.row_dual, lambda: found.col_dual)

    def _solve_afresh(self) -> None:
        self._highs.clearSolver()
        self._highs.setOptionValue("presolve", "on")
        self._highs.run()
        self._highs.setOptionValue("presolve", self._presolve)

    def branch(
        self, options: dict[str, Any], enough: Callable[[float], bool] | None = None, start: Solution | None = None
    ) -> Branched:
        """Solve with integrality, until HiGHS's `options` or `enough(bound)` say so. The relaxation keeps its basis."""
        integers = self.problem.integers
        if not len(integers):
            only = self.solve()
            return Branched([only] if only.feasible else [], only.cost, True)
        self._update()
        mip = _quiet(options)
        mip.passModel(self._highs.getLp())
        mip.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
        if start is not None:
            mip.setSolution(len(integers), integers, start.values[integers].round())
        found: list[Any] = []
        mip.cbMipImprovingSolution.subscribe(lambda event: found.insert(0, np.array(event.data_out.mip_solution)))
        _run(mip, enough)
        status, info = mip.getModelStatus(), mip.getInfo()
        if status in _NO_SOLUTION:
            return Branched([], INF, True)
        if status not in (_Status.kOptimal, _Status.kInterrupt, _Status.kTimeLimit, _Status.kSolutionLimit):
            raise SolverError(f"HiGHS could not solve a problem: {mip.modelStatusToString(status)}.")
        if info.primal_solution_status == highspy.kSolutionStatusFeasible:
            found[:1] = [np.array(mip.getSolution().col_value)]
        solutions = [Solution(float(self.problem.cost @ values) + self.problem.offset, values) for values in found]
        return Branched(solutions, info.mip_dual_bound, status == _Status.kOptimal)


def _pass(highs: Any, offset: float, bounds: tuple[np.ndarray, ...], matrix: Matrix) -> Any:
    """`bounds` are the columns' costs and bounds, and then the rows' bounds."""
    sizes = len(bounds[0]), len(bounds[-1]), len(matrix.values)
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), offset
    integrality = np.zeros(sizes[0], np.int32)
    return highs.passModel(*sizes, *form, *bounds, matrix.starts, matrix.columns, matrix.values, integrality)


def _entries(matrix: Any) -> tuple[Any, ...]:
    return matrix.nnz, matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def _quiet(options: dict[str, Any]) -> Any:
    highs = highspy.Highs()
    highs.silent()
    for name, value in options.items():
        highs.setOptionValue(name, value)  # A release that lacks an option ignores it.
    return highs


def _run(mip: Any, enough: Callable[[float], bool] | None) -> None:
    """Run branch and bound until it ends, `enough(bound)` is true, or Ctrl-C comes.

    Both are noticed only in HiGHS's callback, which it does not call in presolve or within its heuristics.
    """
    raised: list[BaseException] = []

    def ask(event: Any) -> None:
        try:
            stop = bool(raised) or (enough is not None and enough(event.data_out.mip_dual_bound))
        except BaseException as error:  # it must not travel through the solver
            raised.append(error)
            stop = True
        event.interrupt(stop)

    mip.cbMipInterrupt.subscribe(ask)
    mip.run()
    if raised:
        raise raised[0]
