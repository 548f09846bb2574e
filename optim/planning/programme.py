"""A linear programme in HiGHS that grows by whole arrays of columns and rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from optim.omef.solve import SolverError

_Status = highspy.HighsModelStatus
_NO_SOLUTION = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)  # the columns' bounds keep the cost finite
Term = tuple[ArrayLike, ArrayLike, ArrayLike]  # rows, columns and coefficients, which broadcast together
WHOLE = 1e-6  # a value this near to a whole number counts as one, as it does in HiGHS
_SEARCH: dict[str, Any] = {
    "mip_abs_gap": 1e-8,
    # On a large master these take most of the time, and cannot be interrupted. A HiGHS that lacks one ignores it.
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 1,
    # Cutting takes far longer than the simplex does, and only its first pass at the root repays that.
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
}
EAGER = ("rens", "rins", "feasibility_jump")  # HiGHS's slow heuristics


class Found(NamedTuple):
    solutions: list[np.ndarray]  # the best first
    bound: float  # inf where there is no solution
    finished: bool


class Programme:
    def __init__(self) -> None:
        self.highs = highspy.Highs()
        self.highs.silent()
        # Devex pricing: the default computes its weights anew whenever rows are added, which takes most of the time.
        self.highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
        self.low, self.high, self.cost = np.zeros(0), np.zeros(0), np.zeros(0)
        self.integers = np.zeros(0, np.int32)
        self.values = np.zeros(0)

    def columns(self, low: ArrayLike, high: ArrayLike, cost: ArrayLike = 0.0, *, integer: bool = False) -> np.ndarray:
        """New columns, in the shape to which the arguments broadcast."""
        shaped = np.broadcast_arrays(low, high, cost)
        lows, highs, costs = (np.array(array, float).ravel() for array in shaped)
        index = np.arange(len(self.low), len(self.low) + len(lows), dtype=np.int32)
        none = np.zeros(0, np.int32)
        self._check(self.highs.addCols(len(lows), costs, lows, highs, 0, none, none, np.zeros(0)))
        self.low, self.high, self.cost = (np.r_[self.low, lows], np.r_[self.high, highs], np.r_[self.cost, costs])
        if integer:
            self.integers = np.r_[self.integers, index]
        return index.reshape(shaped[0].shape)

    def rows(self, low: ArrayLike, high: ArrayLike, *terms: Term) -> None:
        """low <= the sum of the terms <= high. Terms number the new rows from 0; a row or column -1 is left out."""
        lows, highs = (np.array(array, float).ravel() for array in np.broadcast_arrays(low, high))
        if not len(lows):
            return
        parts = [[array.ravel() for array in np.broadcast_arrays(*term)] for term in terms]
        row, column, value = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        kept = (row >= 0) & (column >= 0) & (value != 0)
        matrix = sparse.csr_array(
            (value[kept].astype(float), (row[kept].astype(int), column[kept].astype(int))),
            shape=(len(lows), len(self.low)),
        )
        starts, index = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._check(self.highs.addRows(len(lows), lows, highs, matrix.nnz, starts, index, matrix.data))

    def each(self, low: ArrayLike, high: ArrayLike, *terms: tuple[ArrayLike, ArrayLike]) -> None:
        """One row for each entry of the (columns, coefficients) given, which broadcast together."""
        shape = np.broadcast_shapes(*(np.shape(array) for term in terms for array in term))
        row = np.arange(int(np.prod(shape))).reshape(shape)
        self.rows(np.broadcast_to(low, shape), high, *((row, *term) for term in terms))

    @contextmanager
    def passing_rows(self) -> Iterator[None]:
        """Rows that are added within are deleted afterwards."""
        first = self.highs.getNumRow()
        try:
            yield
        finally:
            added = np.arange(first, self.highs.getNumRow(), dtype=np.int32)
            self.highs.deleteRows(len(added), added)

    def narrow(self, columns: np.ndarray, low: ArrayLike, high: ArrayLike) -> None:
        """Tighten bounds for good."""
        self.low[columns] = np.maximum(self.low[columns], low)
        self.high[columns] = np.minimum(self.high[columns], high)
        columns = np.unique(columns)  # HiGHS refuses the whole change if a column comes twice
        self.bound(columns, self.low[columns], self.high[columns])

    def bound(self, columns: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Set bounds until they are set again; `low` and `high` keep the lasting ones."""
        self._check(self.highs.changeColsBounds(len(columns), columns.astype(np.int32), low, high))

    def relax(self, seconds: float = np.inf) -> float | None:
        """The optimum without integrality: inf where there is no solution, None when time runs out."""
        for fresh in (False, True):
            if fresh:
                self.highs.clearSolver()
            # HiGHS compares the limit with the time of all its runs so far.
            self.highs.setOptionValue("time_limit", self.highs.getRunTime() + max(seconds, 1e-3))
            self.highs.run()
            status = self.highs.getModelStatus()
            if status in (_Status.kOptimal, _Status.kModelEmpty):
                self.values = np.array(self.highs.getSolution().col_value)
                return self.highs.getObjectiveValue()
            if status in _NO_SOLUTION:
                return np.inf
            if status == _Status.kTimeLimit:
                return None
        raise SolverError(f"HiGHS could not solve the master problem: {self.highs.modelStatusToString(status)}")

    def whole_values(self) -> np.ndarray:
        """The integer columns of the last relaxed solution, rounded."""
        return self.values[self.integers].round()

    def search(
        self,
        gap: float,
        enough: Callable[[float], bool],
        *,
        start: np.ndarray | None = None,
        seconds: float = np.inf,
        heuristics: tuple[str, ...] = (),
    ) -> Found:
        """Solve with integrality, to the relative `gap` or until `enough(bound)`, leaving this programme as it is.

        `start` is for the integer columns.
        """
        if not len(self.integers):
            value = self.relax()
            assert value is not None
            return Found([self.values] if value < np.inf else [], value, True)
        mip, count = highspy.Highs(), len(self.integers)
        mip.silent()
        limits = {"mip_rel_gap": gap, "time_limit": max(seconds, 1e-3)}
        for name, setting in (_SEARCH | {f"mip_heuristic_run_{name}": True for name in heuristics} | limits).items():
            mip.setOptionValue(name, setting)
        mip.passModel(self.highs.getLp())
        mip.changeColsIntegrality(count, self.integers, np.ones(count, np.uint8))
        mip.changeColsBounds(count, self.integers, self.low[self.integers], self.high[self.integers])
        if start is not None:
            mip.setSolution(count, self.integers, start)
        solutions: list[np.ndarray] = []
        raised: list[BaseException] = []

        def ask(event: Any) -> None:
            try:
                stop = bool(raised) or enough(event.data_out.mip_dual_bound)
            except BaseException as error:  # it must not travel through the solver
                raised.append(error)
                stop = True
            event.interrupt(stop)

        # HiGHS asks neither in presolve nor in the searches within its heuristics, and Ctrl-C must wait until it does.
        mip.cbMipInterrupt.subscribe(ask)
        mip.cbMipImprovingSolution.subscribe(lambda event: solutions.insert(0, np.array(event.data_out.mip_solution)))
        mip.run()
        if raised:
            raise raised[0]
        status = mip.getModelStatus()
        if status in _NO_SOLUTION:
            return Found([], np.inf, True)
        if status not in (_Status.kOptimal, _Status.kInterrupt, _Status.kTimeLimit):
            raise SolverError(f"HiGHS could not solve the master problem: {mip.modelStatusToString(status)}")
        if mip.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible:
            solutions[:1] = [np.array(mip.getSolution().col_value)]
        return Found(solutions, mip.getInfo().mip_dual_bound, status == _Status.kOptimal)

    def matrix(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """The rows, with their lower and upper bounds."""
        lp = self.highs.getLp()
        entries = lp.a_matrix_
        by_columns = entries.format_ == highspy.MatrixFormat.kColwise
        matrix = (sparse.csc_array if by_columns else sparse.csr_array)(
            (entries.value_, entries.index_, entries.start_), (lp.num_row_, lp.num_col_)
        )
        return matrix.tocsr(), np.array(lp.row_lower_), np.array(lp.row_upper_)

    @staticmethod
    def _check(status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused the master problem: the case holds numbers too large for it.")
