"""The subproblem (30): the cheapest operation of the network that a plan has built, day by day.

Options that are not built are left out, because their cones have no interior and their duals mean nothing. Demand may
go unserved at a high price, which makes this the virtual-source problem (31) as well.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optim._executor import Executor
from optim.model.district import District
from optim.model.extra import Extra
from optim.model.networks.nodal import Nodal
from optim.model.terms import Conditions
from optim.planning.benders.instance import Instance, add_operation, unreachable
from optim.solvers import Infeasible, Problem
from optim.solvers.conic import solve

SERVED = 1e-5  # unserved power below this share of the district's unit counts as none


class Operated(NamedTuple):
    """By step, in the model's units."""

    cost: np.ndarray  # with the unserved power at its true price
    short: np.ndarray  # unserved power, but for loads that no plan can reach; inf where even shedding cannot help
    power_price: np.ndarray  # the mean marginal price of power
    power_loss: np.ndarray
    pumped: np.ndarray
    limit_duals: dict[str, np.ndarray]  # by carrier: the sum of the multipliers of its limits
    flows: np.ndarray  # [steps, variants] of power, weighed by the root of their resistance


def _operate_day(district: District, item: tuple[np.ndarray, Conditions, Extra, float]) -> Operated:
    on, conditions, extra, penalty = item
    problem, built, now = Problem(), district.only(on), conditions.only(on, district.parts)
    ledger = add_operation(problem, built, now, extra).ledger
    networks = Nodal(ledger, built, now)
    ledger.minimise(penalty)

    nothing = np.zeros(len(now.rows))
    lines = built.networks["power"].variants["r"].to_numpy(float) if "power" in built.networks else np.zeros(0)
    power_price, power_loss, flows = nothing, nothing, np.zeros((len(nothing), len(lines)))
    try:
        solution = solve(problem)
    except Infeasible:
        no_duals = dict.fromkeys(built.networks, nothing)
        return Operated(nothing, nothing + np.inf, nothing, nothing, nothing, no_duals, flows)
    unserved = np.maximum(solution[ledger.unserved()], 0)
    cost = solution[ledger.cost()] + district.unserved_price * np.where(unserved > SERVED, unserved, 0)
    limit_duals = {
        name: sum((np.abs(solution.duals[rows]).sum(axis=1) for rows in limits), nothing)
        for name, limits in networks.limits.items()
    }
    if "power" in networks.balance and networks.balance["power"].size:
        power_price = solution.duals[networks.balance["power"]].mean(axis=1)
    if len(lines):
        power_loss = solution[networks.branches["power"].loss].sum(axis=1)
        flows = solution[networks.branches["power"].flow] * np.sqrt(np.abs(lines))
    short, pumped = unserved - unreachable(district, conditions), solution[networks.pumped].sum(axis=1)
    return Operated(cost, short, power_price, power_loss, pumped, limit_duals, flows)


class Subproblem:
    """Solves the days of a instance on an executor's workers, and remembers them."""

    def __init__(self, pool: Executor, instance: Instance) -> None:
        self._pool, self._instance, self._district = pool, instance, pool.share(instance.district)
        self._known: dict[tuple[int, bytes, int], Operated] = {}

    def operate(self, stage: int, on: np.ndarray, check: Callable[[], None]) -> Operated:
        """All the instance's steps in one stage. `check` is called between days, and may raise to stop."""
        instance = self._instance
        keys = [(stage, on.tobytes(), day) for day in instance.sample.days.chosen]
        missing = {
            key: steps for key, steps in zip(keys, instance.sample.day_steps, strict=True) if key not in self._known
        }
        now, extra = instance.conditions[stage], instance.extras[stage]
        items = [(on, now.at(steps), extra, instance.penalty) for steps in missing.values()]
        for key, operated in zip(missing, self._pool.map(_operate_day, self._district, items), strict=True):
            self._known[key] = operated
            check()
        return _joined([self._known[key] for key in keys])


def _joined(days: Any) -> Any:
    if isinstance(days[0], dict):
        return {name: _joined([day[name] for day in days]) for name in days[0]}
    return Operated(*map(_joined, zip(*days, strict=True))) if isinstance(days[0], Operated) else np.concatenate(days)
