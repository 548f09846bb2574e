"""The textbook GBD, with duals as they come, and the paper's Algorithm 1, which reweighs them by need against offer."""

from typing import NamedTuple

import numpy as np

from iesenv.physics import laws
from optim.model.district import Network
from optim.model.networks.heat import nominal
from optim.model.networks.nodal import Nodal
from optim.planning.benders.bounding import Bounding, Priced
from optim.planning.benders.classical_master import ClassicalMaster
from optim.planning.benders.instance import Instance, add_operation, unreachable
from optim.planning.benders.master import search_options
from optim.planning.benders.subproblem import SERVED
from optim.solvers import INF, OutOfTime, Problem, SolverError, largest
from optim.solvers.conic import solve
from optim.solvers.highs import Highs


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
    instance, master = bounding.instance, ClassicalMaster(bounding)
    handle = bounding.pool.share(instance)
    model = [list(filter(None, instance.sample.days.weights)), not instance.replays]  # that the cuts are for
    if bounding.kept.get("model") != model or "cuts" not in bounding.kept:
        bounding.kept = {"model": model, "cuts": []}
    for cut in bounding.kept["cuts"]:
        _add(master, BendersCut(*cut))
    while not bounding.over:
        bounding.iterations += 1
        bounding.report("solving the master")
        options = search_options(bounding.gap / 4, bounding.clock.left)
        found = Highs(master.problem).branch(options, lambda bound: bounding.clock.must_stop())
        if found.bound == INF and paper and bounding.kept["cuts"] and bounding.cost == INF:
            # The reweighed cuts have ruled out every plan, which proves nothing.
            bounding.kept["cuts"], master, paper = [], ClassicalMaster(bounding), False
            continue
        bounding.raise_bound(min(found.bound * instance.money, bounding.target if paper else INF))
        if bounding.over:
            return
        if not found.finished:
            raise OutOfTime
        priced = bounding.offer(master.investments.plan(found.solutions[0]))
        if not master.learn(priced, bounding.rejected):
            return
        for stage in range(instance.stages):
            bounding.report("solving the subproblem")
            if cut := _cut(bounding, handle, priced, stage, master.least[stage], paper):
                bounding.kept["cuts"].append(cut)
                _add(master, cut)


def _add(master: ClassicalMaster, cut: BendersCut) -> None:
    estimate = cut.constant + (master.investments.on[cut.stage] * cut.multipliers).sum()
    master.problem.add("benders_cut", estimate <= (master.running[cut.stage] if cut.optimality else 0))


def _cut(
    bounding: Bounding, handle: object, priced: Priced, stage: int, floor: float, paper: bool
) -> BendersCut | None:
    """From (30) where the plan can be operated, and else from the virtual sources of (31). None if the solvers fail."""
    instance, on = bounding.instance, priced.on[stage]
    optimality = bool(instance.shedding or priced.stages[stage].short.max() <= SERVED)
    by_step = instance.weights[stage] / instance.money
    weights = [by_step[steps.start] if optimality else 1.0 for steps in instance.sample.day_steps]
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
            net, part = instance.district.networks[name], instance.district.parts[name]
            multipliers[part] = _need_against_offer(net, on[part], multipliers[part], need, bounding.mu)
    # What turning each variant over does to the cut. None need do more than empty it, which tames the largest duals.
    effect = np.where(on, -multipliers, multipliers)
    room = max(value - (floor if optimality else 0.0), 0)
    effect = np.minimum(effect, 10 * room)
    effect = np.maximum(effect, -(room + np.maximum(effect, 0).sum()))
    multipliers = np.where(on, -effect, effect)
    margin = 1e-6 * (1 + abs(value)) if optimality else SERVED * len(instance.sample.rows)
    return BendersCut(stage, optimality, float(value - margin - multipliers @ on), multipliers.tolist())


def _solve_day(instance: Instance, item: tuple[np.ndarray, int, int, bool]) -> _Duals:
    """The subproblem with every option in it, and the plan held by rows, whose duals make the cut."""
    plan, stage, day, optimality = item
    problem, district, now = Problem(), instance.district, instance.conditions[stage].at(instance.sample.day_steps[day])
    on = problem.variable("on", shape=plan.shape)
    held = problem.add("plan_held", on == plan)
    ledger = add_operation(problem, district, now, instance.extras[stage], on=on).ledger
    networks, short = Nodal(ledger, district, now, on=on), ledger.unserved() - unreachable(district, now)
    surcharge = (instance.penalty - district.unserved_price) * short
    problem.minimise(ledger.cost(district.unserved_price) + surcharge if optimality else short)
    solution, needs = solve(problem), {}
    kw_per_rating = {"power": laws.BASE_KVA, "gas": 1, "heat": nominal(district.case, now.rows).kw_per_kg_per_s}
    for name, branching in networks.branches.items():
        need = np.abs(solution[branching.flow]) * district.unit_kw / kw_per_rating[name]
        needs[name] = largest(need, district.networks[name].link).max(axis=0)
    return _Duals(solution.cost, solution.duals[held], needs)


def _need_against_offer(net: Network, on: np.ndarray, duals: np.ndarray, need: np.ndarray, mu: float) -> np.ndarray:
    """(35) to (38): each size gets the running sum of the weights exp(-|mu need - size|), times its branch's dual.

    Need and size are measured in the catalogue's mean step. A branch with a size that has no rating keeps its duals.
    """
    multipliers, offers = duals.copy(), net.rating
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
