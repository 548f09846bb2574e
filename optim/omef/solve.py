"""Solving a CVXPY problem so that a failure is never taken for a result."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from iesenv import InputError
from optim.omef.formatting import compiled

_TOLERANCE = 1e-5  # on the residuals and the duality gap of a solution that its solver calls inaccurate
_ECOS_INTERRUPTED = -4
_OPTIONS: dict[str, dict[str, Any]] = {
    cp.ECOS: {"abstol": 1e-7, "reltol": 1e-7, "feastol": 1e-7},
    cp.CLARABEL: {"max_threads": 1},
}


class SolverError(RuntimeError):
    """No solver gave a solution that can be trusted."""


class Infeasible(SolverError):
    """The problem has no solution."""


def solver_name(solver: str | None) -> str:
    name = cp.ECOS if solver is None else str(solver).upper()
    if solver is not None and name not in cp.installed_solvers():
        raise InputError(f"The solver {solver!r} is not installed. These are: {', '.join(cp.installed_solvers())}.")
    return name


def solve(problem: cp.Problem, solver: str | None = None) -> float:
    """The optimum by `solver` (ECOS by default) or, failing that, by Clarabel."""
    verdicts = {}
    for name in dict.fromkeys([solver_name(solver), cp.CLARABEL]):
        verdicts[name] = _attempt(problem, name)
        if verdicts[name] == cp.OPTIMAL:
            return float(problem.value)
        if verdicts[name] == cp.INFEASIBLE:
            break
    error = Infeasible if verdicts[name].startswith(cp.INFEASIBLE) else SolverError
    raise error("; ".join(f"{name}: {verdict}" for name, verdict in verdicts.items()))


def _attempt(problem: cp.Problem, name: str) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate|.*too many parameters")
        try:
            data, chain, inverse = compiled(problem, name)
            answer = chain.solve_via_data(problem, data, solver_opts=dict(_OPTIONS.get(name, {})))
            # ECOS takes Ctrl-C for itself, and reports it as a failure.
            if name == cp.ECOS and answer["info"]["exitFlag"] == _ECOS_INTERRUPTED:
                raise KeyboardInterrupt
            problem.unpack_results(answer, chain, inverse)
        except (cp.SolverError, ValueError) as error:  # the second from ECOS, where all equalities are 0 = 0
            return f"failed ({str(error).split('. ')[0]})"
    if problem.status == cp.OPTIMAL_INACCURATE and _close_enough(name, answer):
        return cp.OPTIMAL
    return problem.status


def _close_enough(name: str, answer: Any) -> bool:
    if name == cp.ECOS:
        info = answer["info"]
        primal, dual, residuals = info["pcost"], info["dcost"], (info["pres"], info["dres"])
    elif name == cp.CLARABEL:
        primal, dual, residuals = answer.obj_val, answer.obj_val_dual, (answer.r_prim, answer.r_dual)
    else:
        return False
    return bool(np.max([*residuals, abs(primal - dual) / (1 + abs(primal))]) < _TOLERANCE)
