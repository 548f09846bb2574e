"""The optimal multi-energy flow as the paper prints it, to compare with the exact one.

Its objective (1) pays for the losses of power and heat a second time, on top of the purchase that contains
them. Its branch laws are in `printed_laws`. Supplies, loads and devices are those of the cone model.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.defines import MI_SOCP_SOLVERS

from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.omef.conditions import Assumptions, conditions
from optim.omef.district import District, standing
from optim.omef.frame import Frame
from optim.omef.operation import Operation
from optim.omef.printed_laws import PrintedLaws
from optim.omef.problem import decisions
from optim.omef.reference import Reference
from optim.omef.solve import solve, solver_name

WINDOW_STEPS = 24


class Printed(NamedTuple):
    setpoints: np.ndarray
    shed: np.ndarray
    objective: float  # (1), in the model's own flows


def printed_dispatch(exact: States, stored_kwh: np.ndarray, solver: str | None, tick: Callable[[int], None]) -> Printed:
    """The printed model's optimum over the rows of an exact dispatch, a window at a time.

    The paper has no stores. Here each charges or discharges only when the exact dispatch has it do so, and
    ends each window at least as full.
    """
    district, parts = standing(exact.model.case), []
    for first in range(0, len(exact), WINDOW_STEPS):
        reference = exact[first : first + WINDOW_STEPS]
        parts.append(part := _window(district, reference, stored_kwh, solver))
        stored_kwh = run(exact.model, reference.rows, part.setpoints, part.shed, stored_kwh).stored_kwh[-1]
        tick(len(reference))
    setpoints, shed, objectives = zip(*parts, strict=True)
    return Printed(np.concatenate(setpoints), np.concatenate(shed), sum(objectives))


def _window(district: District, exact: States, stored_kwh: np.ndarray, solver: str | None) -> Printed:
    """A solver without integers solves twice: with the directions relaxed, then fixed as the flows ran."""
    reference, integer = Reference(exact), solver_name(solver) in MI_SOCP_SOLVERS
    numbers = conditions(district, exact.rows, Assumptions(reference=reference, contains_reference=True))
    laws = PrintedLaws(numbers, exact.rows, reference, integer=integer)
    operation = Operation(Frame(district, numbers), {"power": laws.power, "gas": laws.gas, "heat": laws.heat})
    cost = cp.sum(operation.cost + exact.model.unserved_per_kwh / district.unit_price * operation.unserved)
    for carrier in (name for name in operation.branches if name != "gas"):
        price = np.maximum(numbers.carriers[carrier].supplies.price.mean(axis=1), 0)
        cost += price @ cp.sum(operation.branches[carrier].loss, axis=1)
    constraints = operation.constraints + _stores(operation, exact, stored_kwh)
    objective = solve(cp.Problem(cp.Minimize(cost), constraints), solver)
    if laws.directions and not integer:
        constraints += [direction.rounded() for direction in laws.directions]
        objective = solve(cp.Problem(cp.Minimize(cost), constraints), solver)
    money = district.unit_kw * district.unit_price * exact.model.step_hours
    return Printed(*decisions(operation, numbers), objective * money)


def _stores(operation: Operation, exact: States, stored_kwh: np.ndarray) -> list[cp.Constraint]:
    district, fleet = operation.frame.district, operation.fleet
    if fleet is None or not len(district.stores):
        return []
    rows = district.devices["row"].to_numpy(int)[district.stores]
    size = np.maximum(exact.model.capacity_kwh[rows], 1e-9)
    sign = np.where(exact.device_kw[:, rows] < 0, -1.0, 1.0)
    return [
        fleet.first == stored_kwh[rows] / size,
        fleet.last >= exact.stored_kwh[-1, rows] / size - 1e-6,
        fleet.used[:, district.stores] == cp.multiply(sign, fleet.share[:, district.stores]),
    ]
