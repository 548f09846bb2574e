"""The textbook GBD, and the paper's Algorithm 1, which reweighs its multipliers by need against offer."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optim.planning.benders.bounding import Bounding
from optim.planning.benders.classical_master import ClassicalMaster
from optim.planning.benders.instance import Instance
from optim.planning.benders.subproblem import SERVED, Solved, Subproblem, solve_task
from optim.solvers import INF, OutOfTime, SolverError, grouped, largest
from optim.solvers.highs import Highs

_MILD_PENALTY, _HIGH_PENALTY = 3.0, 300.0  # for unserved power, in the district's unit of price
# What HiGHS's branch and bound spends on these is not repaid in a master that is solved hundreds of times.
_SWITCHED_OFF = "detect_symmetry find_analytic_centre allow_restart allow_cut_separation_at_nodes"
_HEURISTICS = "root_reduced_cost rens rins feasibility_jump"
_SEARCH = {"mip_abs_gap": 1e-8, "mip_pscost_minreliable": 1} | dict.fromkeys(
    [
        *(f"mip_{name}" for name in _SWITCHED_OFF.split()),
        *(f"mip_heuristic_run_{name}" for name in _HEURISTICS.split()),
    ],
    False,
)


class BendersCut(NamedTuple):
    """constant + multipliers @ on[stage] <= the stage's running cost, or else <= 0 in a feasibility cut."""

    stage: int
    optimality: bool
    constant: float
    multipliers: list[float]


def run(bounding: Bounding, *, paper: bool = False) -> None:
    """Algorithm 1, from the search's plan. With `paper`, the master's value is no bound, and only says when to stop.

    A plan on which the algorithm converges goes to the simulator. If it costs more there, the gap stays open by that
    much, unless the choices are so few that all such plans can be priced.
    """
    instance, master = bounding.instance, ClassicalMaster(bounding)
    handle, cuts = bounding.pool.share(instance), bounding.cuts
    for cut in cuts:
        _add(master, BendersCut(*cut))
    on = None if cuts else bounding.incumbent
    tried: set[bytes] = set()
    operable: list[tuple[float, int, np.ndarray]] = []  # a heap by the cost in the subproblem
    while not bounding.over:
        if on is not None and on.tobytes() not in tried:
            bounding.iterations += 1
            bounding.report("solving the subproblem")
            tried.add(on.tobytes())
            for cut in (new := _cuts(bounding, handle, on, master.least, paper)):
                cuts.append(cut)
                _add(master, cut)
            heapq.heappush(operable, (_cost(bounding, on, new), len(tried), on))
        elif on is not None and not master.judge(bounding, on, bounding.bound):
            return
        while operable and operable[0][0] < min(bounding.target, bounding.bound + bounding.slack) and not bounding.over:
            cost, _, plan = heapq.heappop(operable)
            master.judge(bounding, plan, cost)
            if cost < bounding.target < INF and not bounding.few_choices:
                return
        on = None if bounding.over else _next_plan(bounding, master, paper)
        if on is None:
            return


def _next_plan(bounding: Bounding, master: ClassicalMaster, paper: bool) -> np.ndarray | None:
    bounding.report("solving the master")
    options = _SEARCH | {"mip_rel_gap": bounding.gap / 5, "time_limit": max(bounding.clock.left, 1e-3)}
    found = Highs(master.problem).branch(options, lambda bound: bounding.clock.must_stop())
    if found.bound < INF or (paper and bounding.cost < INF):  # Reweighed cuts can rule out every plan.
        bounding.raise_bound(min(found.bound * bounding.instance.money, bounding.target if paper else INF))
    if not (found.finished or bounding.over):
        raise OutOfTime
    return master.investments.plan(found.solutions[0]) if found.solutions else None


def _cost(bounding: Bounding, on: np.ndarray, cuts: list[BendersCut]) -> float:
    """A plan's cost as its own cuts have it, or inf if one of them rules it out."""
    running = sum(cut.constant + on[cut.stage] @ np.array(cut.multipliers) if cut.optimality else INF for cut in cuts)
    invested = bounding.search.catalogue.investment_costs(bounding.instance.layout(on)).sum()
    return float(invested + running * bounding.instance.money) if cuts else INF


def _add(master: ClassicalMaster, cut: BendersCut) -> None:
    estimate = cut.constant + (master.investments.on[cut.stage] * cut.multipliers).sum()
    master.problem.add("benders_cut", estimate <= (master.running[cut.stage] if cut.optimality else 0))


def _cuts(bounding: Bounding, handle: object, on: np.ndarray, floors: np.ndarray, paper: bool) -> list[BendersCut]:
    """For each stage one from (30) and, where the plan cannot be operated, some from (31)."""
    instance, cuts = bounding.instance, []

    def solved(tasks: list[Subproblem]) -> list[Solved]:
        bounding.clock.check()
        return list(bounding.pool.map(solve_task, handle, tasks))

    for stage, variants in enumerate(on):
        try:
            days, virtual = _operate(instance, stage, variants, solved)
        except SolverError:  # If the plan comes back, the simulator judges it.
            return []
        weights = instance.weights[stage, [steps.start for steps in instance.subproblems]] / instance.money
        needs = np.max([day.needs for day in days], axis=0)
        for optimality, parts, shares in [(True, days, weights)] + [(False, [part], np.ones(1)) for part in virtual]:
            value = float(shares @ [part.value for part in parts])
            multipliers = shares[shares > 0] @ np.array([part.multipliers for part in parts])[shares > 0]
            multipliers = _tightened(instance, variants, multipliers, value - floors[stage] * optimality)
            if paper:
                multipliers = _reweighted(instance, variants, multipliers, needs, bounding.mu)
            value -= 1e-6 * (1 + abs(value)) if optimality else SERVED / 2  # for the solver's error
            cuts.append(BendersCut(stage, optimality, float(value - multipliers @ variants), multipliers.tolist()))
    return cuts


def _operate(
    instance: Instance, stage: int, on: np.ndarray, solved: Callable[[list[Subproblem]], list[Solved]]
) -> tuple[list[Solved], list[Solved]]:
    """(30) for each day, and those problems (31) that fall short.

    Any penalty gives a true cut. A mild one lets even a plan that falls short tell of the costs of others. The virtual
    sources are tried for each carrier alone, in its worst step. In a sum, one large branch makes up for all that lack.
    """
    steps, carriers = instance.subproblems, tuple(instance.district.networks)
    penalty = instance.districts[stage].unserved_price if instance.shedding else _MILD_PENALTY
    days = solved([Subproblem(on, stage, day, penalty) for day in steps])
    short = {name: np.concatenate([day.short[name] for day in days]) for name in carriers}
    worst = {name: int(power.argmax()) for name, power in short.items() if power.max() > SERVED}
    if instance.shedding or not worst:
        return days, []
    linked = instance.sample.linked or instance.extras[stage] or instance.catalogue.has_sessions

    def around(step: int) -> slice:
        return next(day for day in steps if step < day.stop) if linked else slice(step, step + 1)

    for tasks in (
        [Subproblem(on, stage, around(step), carriers=(name,)) for name, step in worst.items()],
        [Subproblem(on, stage, around(step), carriers=carriers) for step in set(worst.values())],
    ):
        if virtual := [part for part in solved(tasks) if part.value > SERVED]:
            return days, virtual
    return solved([Subproblem(on, stage, day, _HIGH_PENALTY) for day in steps]), []


def _tightened(instance: Instance, on: np.ndarray, multipliers: np.ndarray, room: float) -> np.ndarray:
    """A cut that is as true at whole plans, with finite multipliers and less to gain from fractions of variants.

    No change of one asset need lower it by more than its `room` above its floor, and all that the others can add.
    """
    slot, finite = instance.slot, np.isfinite(multipliers)
    present = grouped(np.where(on, multipliers, 0), slot, slot.max() + 1)
    change = np.where(finite, multipliers - present[slot], 0)
    rise = np.maximum(largest(change[None], slot)[0], -present).sum()
    change = np.maximum(change, -(max(room, 0) + rise))
    # A variant that no sound plan has may get any multiplier. This one outweighs all else.
    fall = largest(-change[None], slot).sum() + np.maximum(present, 0).sum()
    return present[slot] + np.where(finite, change, fall + abs(room))


def _reweighted(instance: Instance, on: np.ndarray, duals: np.ndarray, needs: np.ndarray, mu: float) -> np.ndarray:
    """(35) to (38): each size gets the running sum of the weights exp(-|mu need - size|), times its branch's dual.

    Need and size are measured in the catalogue's mean step. A branch with a size that has no rating keeps its duals.
    """
    multipliers, district = duals.copy(), instance.district
    for name, net in district.networks.items():
        offers, first = net.rating * district.per_rating(name), district.parts[name].start
        for link in np.unique(net.link[on[district.parts[name]]]):
            sizes = np.flatnonzero(net.link == link)
            sizes = sizes[np.argsort(offers[sizes], kind="stable")]
            offer, sizes = offers[sizes], first + sizes
            if len(sizes) < 2 or not np.isfinite(offer).all() or not np.ptp(offer):
                continue
            distance = np.abs(mu * needs[sizes] - offer) / np.diff(offer).mean()
            weights, present = np.exp(distance.min() - distance), duals[sizes] @ on[sizes]
            share = np.cumsum(weights) / weights.sum()
            multipliers[sizes] = present + min(duals[sizes].min() - present, 0) * (share - share @ on[sizes])
    return multipliers
