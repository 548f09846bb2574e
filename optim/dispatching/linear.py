"""A linear programme that is assembled from arrays, kept in HiGHS and solved again after small changes."""

from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike

ZERO = 1e-7  # a column below this counts as unused
BRANCH_NODES = 200  # a count rather than a time, so that results do not depend on the machine


class Draft:
    """Columns, rows and coefficients, added a block at a time. A block's numbers come back in its shape."""

    def __init__(self) -> None:
        self._columns: list[np.ndarray] = []
        self._rows: list[np.ndarray] = []
        self._terms: list[np.ndarray] = []
        self.width = self.height = 0

    def columns(self, cost: ArrayLike, low: ArrayLike, high: np.ndarray) -> np.ndarray:
        self._columns.append(_stack(high.shape, cost, low, high))
        self.width += high.size
        return np.arange(self.width - high.size, self.width).reshape(high.shape)

    def rows(self, low: ArrayLike, high: np.ndarray) -> np.ndarray:
        self._rows.append(_stack(high.shape, low, high))
        self.height += high.size
        return np.arange(self.height - high.size, self.height).reshape(high.shape)

    def terms(self, rows: np.ndarray, columns: np.ndarray, values: ArrayLike) -> None:
        self._terms.append(_stack(np.broadcast(rows, columns).shape, rows, columns, values))

    def arrays(self) -> tuple[np.ndarray, ...]:
        """Cost, column bounds, row bounds, and the matrix by columns (start, row, value)."""
        terms = np.concatenate(self._terms, axis=1)
        row, column, value = terms[:, terms[2] != 0]
        order = np.argsort(column, kind="stable")
        start = np.searchsorted(column[order], np.arange(self.width + 1)).astype(np.int32)
        bounds = *np.concatenate(self._columns, axis=1), *np.concatenate(self._rows, axis=1)
        return *bounds, start, row[order].astype(np.int32), value[order]


def _stack(shape: tuple[int, ...], *parts: ArrayLike) -> np.ndarray:
    block = np.empty((len(parts), *shape))
    for position, part in enumerate(parts):
        block[position] = part
    return block.reshape(len(parts), -1)


class Linear:
    """The live programme. Loading a draft of the same shape as the last one keeps the basis."""

    def __init__(self) -> None:
        self._highs = _quiet_highs()
        self._highs.setOptionValue("presolve", "off")
        self._basis: Any = None
        self._solved_shape = (0, 0)
        self.cost = self.low = self.high = np.empty(0)

    def load(self, draft: Draft) -> None:
        self._basis = self._highs.getBasis() if self._solved_shape != (0, 0) else None
        arrays = draft.arrays()
        self.cost, self.low, self.high = arrays[:3]
        sizes = draft.width, draft.height, len(arrays[-1])
        by_columns, minimise = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)
        self._highs.passModel(*sizes, by_columns, minimise, 0.0, *arrays, np.zeros(draft.width, np.int32))

    def add_soft_rows(
        self, columns: np.ndarray, values: np.ndarray, high: np.ndarray, penalty: np.ndarray
    ) -> np.ndarray:
        """Add `sum(values * x[columns]) <= high`, a row each, which may be exceeded at a `penalty`."""
        count, first = len(high), self._highs.getNumRow()
        slack = len(self.cost) + np.arange(count)
        zero, unlimited, none = np.zeros(count), np.full(count, np.inf), np.zeros(count, np.int32)
        self._highs.addCols(count, penalty, zero, unlimited, 0, none, none[:0], zero[:0])
        self.cost, self.low = np.append(self.cost, penalty), np.append(self.low, zero)
        self.high = np.append(self.high, unlimited)
        columns, values = np.column_stack([columns, slack]), np.column_stack([values, zero - 1])
        _add_rows(self._highs, columns, values, high)
        return first + np.arange(count)

    def bound_columns(self, columns: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        columns, low, high = columns.ravel(), low.ravel(), high.ravel()
        self.low[columns], self.high[columns] = low, high
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), low, high)

    def bound_rows(self, rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._highs.changeRowsBounds(rows.size, rows.ravel().astype(np.int32), low.ravel(), high.ravel())

    def solve(self) -> np.ndarray | None:
        """The best columns, or None if the bounds contradict each other."""
        highs, shape = self._highs, (self._highs.getNumRow(), len(self.cost))
        if not len(self.cost):
            return np.empty(0)
        if self._basis is not None and shape == self._solved_shape:
            highs.setBasis(self._basis)
        self._basis, self._solved_shape = None, shape
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._solve_afresh()
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kInfeasible:
            return None
        if status != highspy.HighsModelStatus.kOptimal:
            from optim.omef.solve import SolverError  # imports CVXPY, which nothing else here needs

            raise SolverError(f"HiGHS failed on a step of the dispatch: {highs.modelStatusToString(status)}.")
        return np.clip(highs.getSolution().col_value, self.low, self.high)

    def _solve_afresh(self) -> None:
        """An old basis can be nearly singular under new coefficients."""
        self._highs.clearSolver()
        self._highs.setOptionValue("presolve", "on")
        self._highs.run()
        self._highs.setOptionValue("presolve", "off")

    def row_duals(self) -> np.ndarray:
        """What a unit more of each row's bound adds to the least cost."""
        return np.array(self._highs.getSolution().row_dual) if len(self.cost) else np.empty(0)

    def reduced_costs(self) -> np.ndarray:
        """What a unit more of each column's bound adds to the least cost."""
        return np.array(self._highs.getSolution().col_dual) if len(self.cost) else np.empty(0)

    def branch(self, pairs: np.ndarray, gap: float) -> np.ndarray | None:
        """The best columns with at most one of each pair in use, to within `gap`, if they are found.

        A binary z for each pair: first <= high * z and second <= high * (1 - z).
        """
        highs, count = _quiet_highs(), len(pairs)
        highs.passModel(self._highs.getLp())
        for option, value in ("mip_abs_gap", gap), ("mip_rel_gap", 0.0), ("mip_max_nodes", BRANCH_NODES):
            highs.setOptionValue(option, value)
        switch = len(self.cost) + np.arange(count, dtype=np.int32)
        highs.addVars(count, np.zeros(count), np.ones(count))
        highs.changeColsIntegrality(count, switch, np.full(count, highspy.HighsVarType.kInteger))
        for side, sign in enumerate((-1, 1)):
            reach = self.high[pairs[:, side]]
            values = np.column_stack([np.ones(count), sign * reach])
            _add_rows(highs, np.column_stack([pairs[:, side], switch]), values, side * reach)
        highs.run()
        solution = highs.getSolution()
        return np.array(solution.col_value[: len(self.cost)]) if solution.value_valid else None


def _quiet_highs() -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _add_rows(highs: Any, columns: np.ndarray, values: np.ndarray, high: np.ndarray) -> None:
    used = values != 0
    start = np.append(0, np.cumsum(used.sum(axis=1))[:-1]).astype(np.int32)
    low = np.full(len(high), -np.inf)
    highs.addRows(len(high), low, high, used.sum(), start, columns[used].astype(np.int32), values[used])
