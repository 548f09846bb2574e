"""The subproblem (30): the cheapest operation of the network that a plan has built, day by day.

Options that are not built are left out, because their cones have no interior and their duals mean nothing. Demand may
go unserved at a high price, which makes this the virtual-source problem (31) as well.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from optim._executor import Executor
from optim.omef.district import District
from optim.omef.frame import Frame
from optim.omef.operation import Operation
from optim.omef.solve import Infeasible, solve
from optim.omef.terms import Conditions
from optim.planning.task import Task

SERVED = 1e-5  # unserved power below this share of the district's unit counts as none


class Operated(NamedTuple):
    """By step, in the model's units."""

    cost: np.ndarray  # with the unserved power at its true price
    short: np.ndarray  # unserved power, but for loads that no plan can reach; inf where even shedding cannot help
    power_price: np.ndarray  # the mean marginal price of power
    power_loss: np.ndarray
    pumped: np.ndarray
    rents: dict[str, np.ndarray]  # by carrier: the sum of the multipliers of its limits
    flows: np.ndarray  # [steps, variants] of power, weighed by the root of their resistance


def _operate_day(district: District, item: tuple[np.ndarray, Conditions, float, float]) -> Operated:
    on, conditions, price, penalty = item
    # With parameters CVXPY could keep the programme for the next day, but compiling them takes gigabytes for a grid.
    operation = Operation(Frame(district.only(on), conditions.only(on, district.parts)))
    operation.cycle_stores()
    problem = cp.Problem(cp.Minimize(cp.sum(operation.cost + penalty * operation.unserved)), operation.constraints)
    built = operation.frame.district
    nothing = np.zeros(conditions.steps)
    lines = built.networks["power"].variants["r"].to_numpy(float) if "power" in built.networks else np.zeros(0)
    flows = np.zeros((conditions.steps, len(lines)))
    try:
        solve(problem)
    except Infeasible:
        return Operated(
            nothing, nothing + np.inf, nothing, nothing, nothing, dict.fromkeys(built.networks, nothing), flows
        )
    unserved = np.maximum(operation.unserved.value, 0)
    short = unserved - unreachable(district, conditions)
    cost = operation.cost.value + price * np.where(unserved > SERVED, unserved, 0)
    rents = {
        name: sum((_by_step(limit.dual_value) for limit in limits), nothing)
        for name, limits in operation.limits.items()
    }
    power_price, power_loss = nothing, nothing
    if "power" in operation.balance:
        power_price = -np.reshape(operation.balance["power"].dual_value, (conditions.steps, -1)).mean(axis=1)
    if len(lines):
        power_loss = np.asarray(operation.branches["power"].loss.value).sum(axis=1)
        flows = operation.branches["power"].flow.value * np.sqrt(np.abs(lines))
    return Operated(cost, short, power_price, power_loss, operation.pumped.value, rents, flows)


def _by_step(multipliers: Any) -> np.ndarray:
    return np.abs(multipliers).sum(axis=1)


def unreachable(district: District, conditions: Conditions) -> np.ndarray:
    """The demand in each step that no plan can connect."""
    return sum(
        (
            np.maximum(conditions.carriers[name].loads.active, 0) @ ~net.live[net.load_at]
            for name, net in district.networks.items()
        ),
        np.zeros(conditions.steps),
    )


class Subproblem:
    """Solves the days of a task on an executor's workers, and remembers them."""

    def __init__(self, pool: Executor, task: Task) -> None:
        self._pool, self._task, self._district = pool, task, pool.share(task.district)
        self._known: dict[tuple[int, bytes, int], Operated] = {}

    def operate(self, stage: int, on: np.ndarray, check: Callable[[], None]) -> Operated:
        """All the task's steps in one stage. `check` is called between days, and may raise to stop."""
        task = self._task
        keys = [(stage, on.tobytes(), day) for day in task.sample.days.chosen]
        missing = {key: steps for key, steps in zip(keys, task.sample.periods, strict=True) if key not in self._known}
        items = [
            (on, task.conditions[stage].at(steps), task.unserved_price, task.penalty) for steps in missing.values()
        ]
        for key, operated in zip(missing, self._pool.map(_operate_day, self._district, items), strict=True):
            self._known[key] = operated
            check()
        days = [self._known[key] for key in keys]
        joined = {
            name: np.concatenate([getattr(day, name) for day in days]) for name in Operated._fields if name != "rents"
        }
        return Operated(
            **joined, rents={name: np.concatenate([day.rents[name] for day in days]) for name in days[0].rents}
        )
