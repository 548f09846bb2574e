"""The whole mixed-integer cone programme (22) in SCIP: a cross-check for small cases."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from iesenv._extras import require
from optim.planning.bare import BareMaster, with_options
from optim.planning.bounding import Bounding


def run(bounding: Bounding) -> None:
    master = BareMaster(bounding)
    while not bounding.over:
        bounding.iterations += 1
        bounding.report("building the programme")
        values, bound = _solve(bounding, master)
        bounding.raise_bound(bound * bounding.task.money)
        if values is None:
            bounding.clock.check()
            return
        with bounding.clock.paused():  # a better plan that came before the time limit must not be lost
            bounding.propose(master.choices.plan(values))
        bounding.polish()
        if not master.learn(bounding.offer(master.choices.plan(values)), bounding.rejected):
            return


def _programme(bounding: Bounding, master: BareMaster) -> tuple[cp.Problem, cp.Variable]:
    task, lp = bounding.task, master.lp
    x, (matrix, low, high) = cp.Variable(len(lp.cost)), lp.matrix()
    below, above = np.isfinite(low), np.isfinite(high)
    constraints = [matrix[below] @ x >= low[below], matrix[above] @ x <= high[above]] if len(low) else []
    for stage, now in enumerate(task.conditions):
        running = 0
        for steps in task.sample.periods:
            bounding.clock.check()
            operation, short = with_options(task.district, now.at(steps), x[master.choices.on[stage]])
            constraints += operation.constraints + ([] if task.shedding else [short <= 0])
            running += (
                task.worth[stage, steps] / task.money @ (operation.cost + task.unserved_price * operation.unserved)
            )
        constraints.append(x[master.running[stage]] >= running)
    return cp.Problem(cp.Minimize(lp.cost @ x), constraints), x


def _solve(bounding: Bounding, master: BareMaster) -> tuple[np.ndarray | None, float]:
    """The master's columns in the best solution, and the bound.

    CVXPY's own link to SCIP gives no bound without a solution, so the conic form goes to SCIP here.
    """
    scip, lp = require("pyscipopt", "scip"), master.lp
    problem, x = _programme(bounding, master)
    data = problem.get_problem_data(cp.CLARABEL)[0]
    model = scip.Model()
    model.hideOutput()
    first, count = data[cp.settings.PARAM_PROB].var_id_to_col[x.id], len(lp.cost)
    columns = [model.addVar(lb=None, obj=cost) for cost in data["c"]]
    ours = columns[first : first + count]
    for column, low, high in zip(ours, lp.low, lp.high, strict=True):
        model.chgVarLb(column, low)
        model.chgVarUb(column, high if np.isfinite(high) else None)
    for k in lp.integers:
        model.chgVarType(ours[k], "I")
    _add_cones(scip, model, columns, data)
    bounding.clock.check()
    bounding.report("solving the programme")
    model.setParam("limits/gap", bounding.gap * 0.9)
    model.setParam("limits/time", min(max(bounding.clock.deadline - bounding.clock.seconds, 0), 1e19))
    model.optimizeNogil()
    if model.getStatus() == "userinterrupt":
        raise KeyboardInterrupt
    if model.getStatus() in ("infeasible", "inforunbd"):  # the columns' bounds keep the cost finite
        return None, np.inf
    values = np.array([model.getBestSol()[column] for column in ours]) if model.getNSols() else None
    return values, model.getDualbound() if model.getDualbound() > -1e19 else -np.inf


def _add_cones(scip: Any, model: Any, columns: list[Any], data: dict[str, Any]) -> None:
    """b - A x is zero in the first rows, not negative in the next, and in second-order cones in the rest."""
    matrix, dims = sparse.csr_array(data["A"]), data["dims"]

    def slack(row: int) -> Any:
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = zip(matrix.data[entries], matrix.indices[entries], strict=True)
        return data["b"][row] - scip.quicksum(value * columns[k] for value, k in terms)

    for row in range(dims.zero + dims.nonneg):
        model.addCons(slack(row) == 0 if row < dims.zero else slack(row) >= 0)
    row = dims.zero + dims.nonneg
    for size in dims.soc:
        sides = [model.addVar(lb=None if k else 0) for k in range(size)]
        for k, side in enumerate(sides):
            model.addCons(slack(row + k) == side)
        model.addCons(scip.quicksum(side * side for side in sides[1:]) <= sides[0] * sides[0])
        row += size
