"""A problem with cones, solved through CVXPY so that a failure is never taken for a result."""

import ctypes
import signal
import warnings
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from iesenv import InputError
from optim.solvers.errors import Infeasible, SolverError
from optim.solvers.interrupts import borrowing_ctrl_c
from optim.solvers.problem import Matrix, Problem, Solution

_TOLERANCE = 1e-5  # on the residuals and the duality gap of a solution that its solver calls inaccurate
_ECOS_SIGINT, _SCS_SIGINT = -4, -5  # their codes for a solve that Ctrl-C ended
_OPTIONS: dict[str, dict[str, Any]] = {
    cp.ECOS: {"abstol": 1e-7, "reltol": 1e-7, "feastol": 1e-7},
    cp.CLARABEL: {"max_threads": 1},
}
_ROUGH = {"tol_gap_rel": 1e-4, "tol_feas": 1e-5, "iterative_refinement_enable": False, "direct_solve_method": "qdldl"}


def solver_name(solver: str | None) -> str:
    if solver is None:
        return cp.ECOS if find_spec("ecos") else cp.CLARABEL
    if str(solver).upper() == cp.ECOS and not find_spec("ecos"):
        raise InputError(
            "The solver ECOS is not installed: it comes with iesenv only on x86-64, up to Python 3.12. "
            "Name no solver, and Clarabel takes its place. With a C compiler, `pip install ecos` adds it."
        )
    if str(solver).upper() not in cp.installed_solvers():
        raise InputError(f"The solver {solver!r} is not installed. These are: {', '.join(cp.installed_solvers())}.")
    return str(solver).upper()


@cache
def takes_integers(solver: str | None) -> bool:
    x = cp.Variable(2, integer=True)
    try:
        cp.Problem(cp.Minimize(cp.norm(x))).get_problem_data(solver_name(solver))
    except cp.SolverError:
        return False
    return True


def solve(problem: Problem, solver: str | None = None, *, rough: bool = False) -> Solution:
    """The optimum by `solver` or, failing that, by Clarabel or ECOS. It is infeasible only if the last says so too.

    A `rough` one has four digits, takes Clarabel two thirds of the time, and gets no second attempt.
    """
    form, verdicts = _ConicForm(problem), {}
    for name in [cp.CLARABEL] if rough else dict.fromkeys([solver_name(solver), cp.CLARABEL, solver_name(None)]):
        verdicts[name] = _attempt(form.programme, name, _OPTIONS.get(name, {}) | (_ROUGH if rough else {}))
        if verdicts[name] == cp.OPTIMAL:
            return form.solution()
    error = Infeasible if verdicts[name].startswith(cp.INFEASIBLE) else SolverError
    raise error("; ".join(f"{name}: {verdict}" for name, verdict in verdicts.items()))


class _ConicForm:
    """The problem in CVXPY, with x = fixed + scaling @ y.

    An interior-point method needs room and numbers near 1. So fixed columns are left out, and a small column is a share
    of its own size. A row with only small coefficients is scaled up likewise.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, free = problem, np.flatnonzero(problem.low != problem.high)
        self._fixed = np.where(problem.low == problem.high, problem.low, 0.0)
        size = np.minimum(np.maximum(np.abs(problem.low), np.abs(problem.high))[free], 1)
        # CVXPY has no empty variables, so one more is there and does nothing.
        self._scaling = sparse.csr_array((size, (free, np.arange(len(free)))), (problem.width, len(free) + 1))
        integers = np.flatnonzero(np.isin(free, problem.integers))
        self._y = y = cp.Variable(len(free) + 1, integer=(integers,) if len(integers) else False)

        rows, low, high = problem.matrix()
        matrix, shift = self._in_y(rows)
        matrix = sparse.vstack([matrix, sparse.eye_array(y.size, format="csr")], format="csr")
        low, high = np.r_[low - shift, problem.low[free] / size, 0], np.r_[high - shift, problem.high[free] / size, 0]
        largest = abs(matrix).max(axis=1).toarray().ravel()
        if (np.maximum(low, -high)[largest == 0] > _TOLERANCE).any():
            raise Infeasible("A row cannot be met by any column.")
        self._gain = (largest > 0) / np.clip(largest, 1e-6, 1)
        equal, ranged = (largest > 0) & (low == high), (largest > 0) & (low != high)
        self._sides = equal, ranged & np.isfinite(high), ranged & np.isfinite(low)
        matrix = sparse.diags_array(self._gain) @ matrix
        fixed, most, least = (
            (matrix[side], bound[side] * self._gain[side])
            for side, bound in zip(self._sides, (low, high, low), strict=True)
        )
        self._rows = [fixed[0] @ y == fixed[1]]
        if len(most[1]) + len(least[1]):
            self._rows.append(sparse.vstack([most[0], -least[0]]) @ y <= np.r_[most[1], -least[1]])
        self.programme = cp.Problem(cp.Minimize(problem.cost @ self._scaling @ y), [*self._rows, *self._cones()])

    def _cones(self) -> list[Any]:
        """One constraint for all of a dimension: |(2 sides, a - b)| <= a + b."""
        constraints, cones = [], [each for each in self._problem.cones if each.a.constant.size]
        for count in sorted({len(each.sides) for each in cones}):
            alike = [each for each in cones if len(each.sides) == count]
            rest = [2 * each.sides[k] for k in range(count) for each in alike] + [each.a - each.b for each in alike]
            sides = cp.reshape(self._affine(rest), (count + 1, -1), order="C")
            constraints.append(cp.SOC(self._affine([each.a + each.b for each in alike]), sides, axis=0))
        return constraints

    def _affine(self, expressions: list[Any]) -> cp.Expression:
        rows, constant = self._problem.stacked(expressions)
        matrix, shift = self._in_y(rows)
        return matrix @ self._y + (constant + shift)

    def _in_y(self, rows: Matrix) -> tuple[sparse.csr_array, np.ndarray]:
        """With what the fixed columns add to each row."""
        matrix = sparse.csr_array(tuple(rows), (len(rows.starts) - 1, self._problem.width))
        return matrix @ self._scaling, matrix @ self._fixed

    def solution(self) -> Solution:
        problem, values = self._problem, self._fixed + self._scaling @ self._y.value
        return Solution(float(problem.cost @ values) + problem.offset, values, self._duals)

    def _duals(self) -> np.ndarray:
        if self._rows[0].dual_value is None:  # as with SCIP and cones
            return np.zeros(0)
        duals, (equal, most, least) = np.zeros(len(self._gain)), self._sides
        duals[equal] = -self._rows[0].dual_value
        if len(self._rows) > 1:
            duals[most] -= self._rows[1].dual_value[: most.sum()]
            duals[least] += self._rows[1].dual_value[most.sum() :]
        return (duals * self._gain)[: self._problem.height]


def _attempt(programme: cp.Problem, name: str, options: dict[str, Any]) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            data, chain, inverse = programme.get_problem_data(name, solver_opts={})
            answer = _answer(name, lambda: chain.solve_via_data(programme, data, solver_opts=dict(options)))
            programme.unpack_results(answer, chain, inverse)
        except cp.SolverError as error:
            return f"failed ({str(error).split('. ')[0]})"
    if programme.status == cp.OPTIMAL_INACCURATE and _close_enough(name, answer):
        return cp.OPTIMAL
    return programme.status


def _answer(name: str, solver: Callable[[], Any]) -> Any:
    """Call the solver. If it swallowed a Ctrl-C, raise that in the main thread and solve again."""
    if name == cp.CLARABEL:  # It leaves signals alone.
        return solver()
    with borrowing_ctrl_c():
        while _was_interrupted(name, answer := solver()):
            signal.raise_signal(signal.SIGINT)
    return answer


def _was_interrupted(name: str, answer: Any) -> bool:
    if name == cp.ECOS:  # Its answer tells of that only if it was still far from the optimum.
        return answer["info"]["exitFlag"] == _ECOS_SIGINT or bool(_ecos_ctrl_c_flag()())
    return name == cp.SCS and answer["info"]["status_val"] == _SCS_SIGINT


@cache
def _ecos_ctrl_c_flag() -> Any:
    import _ecos

    return getattr(ctypes.CDLL(_ecos.__file__), "check_ctrlc", bool)  # Windows builds do not export it.


def _close_enough(name: str, answer: Any) -> bool:
    """Whether an answer that its solver calls inaccurate is within our own tolerance."""
    if name == cp.ECOS:
        info = answer["info"]
        primal, dual, residuals = info["pcost"], info["dcost"], (info["pres"], info["dres"])
    elif name == cp.CLARABEL:
        primal, dual, residuals = answer.obj_val, answer.obj_val_dual, (answer.r_prim, answer.r_dual)
    else:
        return False
    return bool(np.max([*residuals, abs(primal - dual) / (1 + abs(primal))]) < _TOLERANCE)
