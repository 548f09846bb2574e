"""The relaxation that bounds a dispatch from below."""

from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from iesenv.case import Case, assets, timeline
from iesenv.physics.states import States
from optim.omef.conditions import Assumptions, conditions
from optim.omef.district import standing
from optim.omef.frame import Frame
from optim.omef.operation import Operation
from optim.omef.reference import Reference
from optim.omef.solve import SolverError, solve
from optim.omef.terms import Conditions
from optim.omef.tighten import cuts

_ACCURACY = 5e-7  # of the solvers' optima, by which a bound is rounded down


class Relaxed(NamedTuple):
    cost: float
    setpoints: np.ndarray  # [steps, devices], in kW
    shed: np.ndarray  # [steps, loads]


class Relaxation:
    """The cone programme of `steps` steps of a case. It is compiled once, and each solve changes its parameters.

    With `free_gas` the gas network has no limits. That relaxes it further, and is quicker to solve.
    """

    def __init__(self, case: Case, steps: int, solver: str | None = None, *, free_gas: bool = False) -> None:
        self._district, self._solver = standing(case), solver
        self._money = self._district.unit_kw * self._district.unit_price * timeline.step_hours(case)
        self._frame = Frame(self._district, conditions(self._district, np.arange(steps), Assumptions()), reusable=True)
        self._operation = operation = Operation(self._frame, free_gas=free_gas)
        penalty = case.settings["costs.unserved_per_kwh"] / self._district.unit_price
        objective, constraints = cp.sum(operation.cost + penalty * operation.unserved), operation.constraints
        stores = self._district.devices.iloc[self._district.stores]
        self._stores, self._sizes_kwh = stores["row"].to_numpy(int), stores["capacity_kwh"].to_numpy(float)
        if operation.fleet and len(stores):
            self._ends = [cp.Parameter(len(stores)) for _ in range(5)]
            least_first, most_first, least_last, first_value, last_value = self._ends
            first, last = operation.fleet.first, operation.fleet.last
            constraints = [*constraints, first >= least_first, first <= most_first, last >= least_last]
            objective += first_value @ first - last_value @ last
        self._problem = cp.Problem(cp.Minimize(objective), constraints)

    def solve(
        self,
        rows: range | np.ndarray,
        reference: States,
        stored_kwh: np.ndarray,
        final_kwh: np.ndarray,
        *,
        start_value: np.ndarray | None = None,
        end_value: np.ndarray | None = None,
        stored_value: np.ndarray | None = None,
    ) -> Relaxed:
        """The least cost of `rows`, with heat temperatures and friction factors as in `reference`, a replay of them.

        Stores go from `stored_kwh` to at least `final_kwh`. With `start_value` they start at any level and pay that
        much per kWh of it. With `end_value` they earn that much per kWh left. All four are arrays over the devices.
        With `stored_value` [steps, devices], the worth of a stored kWh in `reference`, loose steps are tightened.
        """
        given = Assumptions(reference=Reference(reference), contains_reference=True)
        numbers = conditions(self._district, np.asarray(rows), given)
        self._frame.update(numbers)
        if len(self._stores):
            first, last = (kwh[self._stores] / np.maximum(self._sizes_kwh, 1e-9) for kwh in (stored_kwh, final_kwh))
            span = (first, first) if start_value is None else (0 * first, 0 * first + 1)
            values = (
                0 * first if value is None else value[self._stores] * self._sizes_kwh / self._money
                for value in (start_value, end_value)
            )
            for parameter, value in zip(self._ends, (*span, last, *values), strict=True):
                parameter.value = value
        optimum = _optimum(self._problem, self._solver)
        chosen = decisions(self._operation, numbers)
        if stored_value is not None:
            worth = stored_value[:, self._stores] * self._sizes_kwh / self._money
            if more := cuts(self._operation, numbers, reference, worth, self._solver):
                tighter = cp.Problem(self._problem.objective, self._problem.constraints + more)
                with suppress(SolverError):  # the bound without them stands
                    optimum = _optimum(tighter, self._solver)
        return Relaxed(optimum * self._money, *chosen)


def _optimum(problem: cp.Problem, solver: str | None) -> float:
    """CVXPY's own value is that of variables clipped to their signs, which can lift it above the optimum."""
    optimum = min(solve(problem, solver), problem.solution.opt_val)
    return float(optimum - _ACCURACY * (1 + abs(optimum)))


def decisions(operation: Operation, numbers: Conditions) -> tuple[np.ndarray, np.ndarray]:
    """The set points and the shed load of a solved operation, in kW."""
    district = operation.frame.district
    setpoints, shed = (
        np.zeros((numbers.steps, len(assets.resolved(district.case, table)))) for table in ("devices", "loads")
    )
    if operation.fleet:
        setpoints[:, district.devices["row"]] = operation.fleet.share.value * numbers.devices.available
    for name, share in operation.shed.items():
        net = district.networks[name]
        shares = np.asarray(share.value)
        shares = np.where((shares > 1e-5) & net.live[net.load_at], shares, 0)
        shed[:, net.loads.index] = shares * np.maximum(numbers.carriers[name].loads.active, 0)
    return setpoints * district.unit_kw, shed * district.unit_kw
