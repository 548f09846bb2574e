"""A problem of named variables, rows and cones, added an array at a time, and its solution."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from optim.solvers.expressions import Affine, Constraint, Expression, Variable, filled

INF = np.inf
Lazy = Callable[[], Any]


class Rows(NamedTuple):
    name: str
    constraint: Constraint


class Cones(NamedTuple):
    """The sum of the squares of `sides` <= a * b, with a, b >= 0, entry by entry."""

    name: str
    a: Expression
    b: Expression
    sides: tuple[Expression, ...]


class Matrix(NamedTuple):
    """Compressed by rows."""

    values: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


class Problem:
    """Minimise cost @ x + offset, with low <= x <= high. docs/formulation.md lists every name that is used."""

    def __init__(self) -> None:
        self.low, self.high, self.cost = np.zeros((3, 0))
        self.offset, self.height = 0.0, 0
        self.integers = np.zeros(0, np.int32)
        self.variables: list[tuple[str, int]] = []  # each name, with its first column
        self.rows: list[Rows] = []
        self.cones: list[Cones] = []

    @property
    def width(self) -> int:
        return len(self.cost)

    def copy(self) -> "Problem":
        other = copy(self)
        for name in ("low", "high", "cost", "variables", "rows", "cones"):
            setattr(other, name, getattr(self, name).copy())
        return other

    def variable(
        self,
        name: str,
        low: Any = -INF,
        high: Any = INF,
        shape: tuple[int, ...] | None = None,
        *,
        integer: bool = False,
    ) -> Variable:
        """New columns, by default in the shape of their bounds."""
        shape, first = np.broadcast(low, high).shape if shape is None else shape, self.width
        self.low = np.concatenate((self.low, filled(low, shape, float).ravel()))
        self.high = np.concatenate((self.high, filled(high, shape, float).ravel()))
        self.cost = np.concatenate((self.cost, np.zeros(len(self.low) - first)))
        self.variables.append((name, first))
        if integer:
            self.integers = np.concatenate((self.integers, np.arange(first, self.width, dtype=np.int32)))
        return Variable(np.arange(first, self.width).reshape(shape))

    def narrow(self, variable: Variable, low: Any = -INF, high: Any = INF) -> None:
        np.maximum.at(self.low, variable.columns, low)
        np.minimum.at(self.high, variable.columns, high)

    def add(self, name: str, constraint: Constraint) -> np.ndarray:
        """New rows. Returns their numbers, in the constraint's shape."""
        first, self.height = self.height, self.height + constraint.low.size
        self.rows.append(Rows(name, constraint))
        return np.arange(first, self.height).reshape(constraint.low.shape)

    def add_soft(self, name: str, constraint: Constraint, penalty: Any, *, two_sided: bool = False) -> np.ndarray:
        """Rows whose upper bound may be exceeded at a `penalty` per unit. If `two_sided`, so may the lower."""
        body = constraint.body
        for sign in (-1, 1) if two_sided else (-1,):
            slack = self.variable("slack", 0, INF, body.shape)
            self.cost[slack.columns] = penalty
            body = body + sign * slack
        return self.add(name, Constraint(constraint.low, body, constraint.high))

    def add_cone(self, name: str, a: Affine, b: Affine, *sides: Expression) -> None:
        self.cones.append(Cones(name, Expression.of(a), Expression.of(b), sides))

    def minimise(self, cost: Expression) -> None:
        """Add the sum of these entries to the objective."""
        np.add.at(self.cost, cost.column, cost.weight)
        self.offset += float(cost.constant.sum())

    def least(self, expression: Affine) -> np.ndarray:
        """A lower bound on each entry, from the bounds of its columns alone."""
        if not isinstance(expression, Expression):
            return expression
        used = expression.weight != 0
        entry, column, weight = expression.entry[used], expression.column[used], expression.weight[used]
        terms = weight * np.where(weight > 0, self.low[column], self.high[column])
        return expression.constant + np.bincount(entry, terms, expression.constant.size).reshape(expression.shape)

    def matrix(self, since: int = 0) -> tuple[Matrix, np.ndarray, np.ndarray]:
        """The matrix of `rows[since:]`, with its lower and upper bounds."""
        constraints = [rows.constraint for rows in self.rows[since:]]
        matrix, constant = self.stacked([each.body for each in constraints])
        low = np.concatenate([constant[:0], *(each.low.ravel() for each in constraints)])
        high = np.concatenate([constant[:0], *(each.high.ravel() for each in constraints)])
        return matrix, low - constant, high - constant

    def stacked(self, expressions: list[Expression]) -> tuple[Matrix, np.ndarray]:
        """A row for each entry of each expression, and its constant."""
        expressions = [Expression.of(np.zeros(0)), *expressions]
        stops = np.cumsum([each.constant.size for each in expressions]).tolist()
        row = np.concatenate([each.entry + start for each, start in zip(expressions, [0, *stops], strict=False)])
        column = np.concatenate([each.column for each in expressions])
        weight = np.concatenate([each.weight for each in expressions])
        used = np.flatnonzero(weight)
        places, place = np.unique(row[used] * self.width + column[used], return_inverse=True)
        starts = np.searchsorted(places, np.arange(stops[-1] + 1) * self.width)
        columns = (places % max(self.width, 1)).astype(np.int32)
        matrix = Matrix(np.bincount(place, weight[used]), columns, starts.astype(np.int32))
        return matrix, np.concatenate([each.constant.ravel() for each in expressions])


class Sparse(Problem):
    """Variables whose bounds are both 0 share one column, which must stay at 0. Solvers take time for each column."""

    def __init__(self) -> None:
        super().__init__()
        super().variable("zero", 0, 0, (1,))

    def variable(
        self,
        name: str,
        low: Any = -INF,
        high: Any = INF,
        shape: tuple[int, ...] | None = None,
        *,
        integer: bool = False,
    ) -> Variable:
        shape = np.broadcast(low, high).shape if shape is None else shape
        low, high, columns = filled(low, shape, float), filled(high, shape, float), np.zeros(shape, int)
        used = (low != 0) | (high != 0)
        columns[used] = super().variable(name, low[used], high[used], integer=integer).columns
        return Variable(columns)


class Solution:
    """`solution[expression]` is its value. Where the problem has no solution, `cost` is inf."""

    def __init__(self, cost: float, values: np.ndarray, duals: Lazy = tuple, reduced_costs: Lazy = tuple) -> None:
        self.cost, self.values, self._duals, self._reduced_costs = cost, values, duals, reduced_costs

    @property
    def feasible(self) -> bool:
        return self.cost < INF

    def __getitem__(self, expression: Affine) -> np.ndarray:
        if isinstance(expression, Variable):
            return self.values[expression.columns]
        return expression.at(self.values) if isinstance(expression, Expression) else expression

    @cached_property
    def duals(self) -> np.ndarray:
        """What a unit more of each row's bound adds to the cost."""
        return np.array(self._duals(), float)

    @cached_property
    def reduced_costs(self) -> np.ndarray:
        """The same for each column's bound."""
        return np.array(self._reduced_costs(), float)


NO_SOLUTION = Solution(INF, np.zeros(0))


class Branched(NamedTuple):
    """What branch and bound has found."""

    solutions: list[Solution]  # the best first
    bound: float  # inf where there is no solution
    finished: bool
