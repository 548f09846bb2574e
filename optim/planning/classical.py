"""The textbook GBD, with duals as they come, and the paper's Algorithm 1, which reweighs them by need against offer."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from iesenv.case import timeline
from iesenv.physics import laws
from optim.omef import bounds
from optim.omef.district import District
from optim.omef.operation import Operation
from optim.omef.solve import SolverError, solve
from optim.planning.bare import BareMaster, with_options
from optim.planning.bounding import Bounding, Priced
from optim.planning.clock import Stop
from optim.planning.subproblem import SERVED
from optim.planning.task import Task

INF = np.inf


class BendersCut(NamedTuple):
    """constant + multipliers @ on[stage] <= the stage's running cost, or else <= 0 in a feasibility cut."""

    stage: int
    optimality: bool
    constant: float
    multipliers: list[float]


class _Duals(NamedTuple):
    value: float
    multipliers: np.ndarray
    needs: dict[str, np.ndarray]  # by carrier and link: the largest flow, in the unit of its ratings


def run(bounding: Bounding, *, paper: bool = False) -> None:
    """Algorithm 1. With `paper`, the master's value is no bound, and only says when to stop."""
    task, master = bounding.task, BareMaster(bounding)
    handle = bounding.pool.share(_Days(task))
    model = [[weight for weight in task.sample.days.weights if weight], not task.replays]  # that the cuts are for
    if bounding.memory.get("model") != model or "cuts" not in bounding.memory:
        bounding.memory = {"model": model, "cuts": []}
    for cut in bounding.memory["cuts"]:
        _add(master, BendersCut(*cut))
    while not bounding.over:
        bounding.iterations += 1
        bounding.report("solving the master")
        found = master.lp.search(
            bounding.gap / 4, lambda bound: bounding.clock.must_stop(), seconds=bounding.clock.left
        )
        if found.bound == INF and paper and bounding.memory["cuts"] and bounding.cost == INF:
            # The reweighed cuts have ruled out every plan, which proves nothing.
            bounding.memory["cuts"], master, paper = [], BareMaster(bounding), False
            continue
        bounding.raise_bound(min(found.bound * task.money, bounding.target) if paper else found.bound * task.money)
        if bounding.over:
            return
        if not found.finished:
            raise Stop
        priced = bounding.offer(master.choices.plan(found.solutions[0]))
        if not master.learn(priced, bounding.rejected):
            return
        for stage in range(task.stages):
            bounding.report("solving the subproblem")
            if cut := _cut(bounding, handle, priced, stage, master.lp.low[master.running[stage]], paper):
                bounding.memory["cuts"].append(cut)
                _add(master, cut)


def _add(master: BareMaster, cut: BendersCut) -> None:
    running = master.running[cut.stage] if cut.optimality else -1
    master.lp.rows(-INF, -cut.constant, (0, master.choices.on[cut.stage], cut.multipliers), (0, running, -1))


def _cut(
    bounding: Bounding, handle: object, priced: Priced, stage: int, floor: float, paper: bool
) -> BendersCut | None:
    """From (30) where the plan can be operated, and else from the virtual sources of (31). None if the solvers fail."""
    task, on = bounding.task, priced.on[stage]
    optimality = bool(task.shedding or priced.stages[stage].short.max() <= SERVED)
    weights = [task.worth[stage, steps.start] / task.money if optimality else 1.0 for steps in task.sample.periods]
    days = [day for day, weight in enumerate(weights) if weight > 0]
    items = [(on, stage, day, optimality) for day in days]
    value, multipliers, needs = 0.0, np.zeros(len(on)), []
    try:
        for day, duals in zip(days, bounding.pool.map(_solve_day, handle, items), strict=True):
            value += weights[day] * duals.value
            multipliers += weights[day] * duals.multipliers
            needs.append(duals.needs)
            bounding.clock.check()
    except SolverError:
        return None
    if paper:
        for name in needs[0]:
            need = np.max([day[name] for day in needs], axis=0)
            part = task.district.parts[name]
            multipliers[part] = _need_against_offer(task.district, name, on[part], multipliers[part], need, bounding.mu)
    # What turning each variant over does to the cut. None need do more than empty it, which tames the largest duals.
    effect = np.where(on, -multipliers, multipliers)
    room = max(value - (floor if optimality else 0.0), 0)
    effect = np.minimum(effect, 10 * room)
    effect = np.maximum(effect, -(room + np.maximum(effect, 0).sum()))
    multipliers = np.where(on, -effect, effect)
    margin = 1e-6 * (1 + abs(value)) if optimality else SERVED * len(task.sample.rows)
    return BendersCut(stage, optimality, float(value - margin - multipliers @ on), multipliers.tolist())


class _Days:
    """What a worker holds for one task: each day's programme, compiled once, with the plan as its parameter."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.programmes: dict[tuple[int, int, bool], tuple[Operation, cp.Problem, cp.Constraint]] = {}

    def programme(self, stage: int, day: int, optimality: bool) -> tuple[Operation, cp.Problem, cp.Constraint]:
        if (stage, day, optimality) not in self.programmes:
            task, count = self.task, len(self.task.district.variants)
            chosen = cp.Variable(count)
            operation, cost = with_options(task.district, task.conditions[stage].at(task.sample.periods[day]), chosen)
            if optimality:
                cost = operation.cost + task.penalty * cost + task.unserved_price * (operation.unserved - cost)
            held = chosen == cp.Parameter(count)
            problem = cp.Problem(cp.Minimize(cp.sum(cost)), [*operation.constraints, held])
            self.programmes[stage, day, optimality] = operation, problem, held
        return self.programmes[stage, day, optimality]


def _solve_day(days: _Days, item: tuple[np.ndarray, int, int, bool]) -> _Duals:
    on, district = item[0], days.task.district
    operation, problem, held = days.programme(*item[1:])
    problem.parameters()[0].value = on.astype(float)
    value = solve(problem)
    needs = {}
    for name, branching in operation.branches.items():
        net = district.networks[name]
        need = np.abs(np.asarray(branching.flow.value)) * _rating_per_unit(district, name)
        needs[name] = bounds.largest(need, net.link).max(axis=0)
    return _Duals(value, -np.ravel(held.dual_value), needs)


def _rating_per_unit(district: District, carrier: str) -> float:
    """A flow of one of the model's units, in the unit of the carrier's ratings, at nominal voltage or temperatures."""
    case = district.case
    if carrier == "heat":
        supply, back = (
            timeline.series(case, case.settings[f"heat.{name}"]).mean() for name in ("supply_c", "return_c")
        )
        return district.unit_kw * 1000 / (case.settings["heat.heat_capacity_j_per_kg_k"] * (supply - back))
    return district.unit_kw / (laws.BASE_KVA if carrier == "power" else 1)


def _need_against_offer(
    district: District, carrier: str, on: np.ndarray, duals: np.ndarray, need: np.ndarray, mu: float
) -> np.ndarray:
    """(35) to (38): each size gets the running sum of the weights exp(-|mu need - size|), times its branch's dual.

    Need and size are measured in the catalogue's mean step. A branch with a size that has no rating keeps its duals.
    """
    net, multipliers = district.networks[carrier], duals.copy()
    offers = net.rating
    for link in np.unique(net.link):
        sizes = np.flatnonzero(net.link == link)
        sizes = sizes[np.argsort(offers[sizes], kind="stable")]
        if len(sizes) < 2 or not np.isfinite(offers[sizes]).all() or not np.ptp(offers[sizes]):
            continue
        distance = np.abs(mu * need[link] - offers[sizes]) / np.diff(offers[sizes]).mean()
        weights = np.exp(distance.min() - distance)
        gain = duals[sizes][~on[sizes]].min() - duals[sizes] @ on[sizes]
        multipliers[sizes] = min(gain, 0) * np.cumsum(weights) / weights.sum()
    return multipliers
