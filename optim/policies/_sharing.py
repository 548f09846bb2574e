"""A dispatch that holds when only each charger's total is set.

A dispatch sets every session. An action sets the total, which the charger shares out by least time to spare, and so
may fill one vehicle early and leave another short. Where it does, the totals are searched for under that rule, and the
other devices are dispatched again around them. The cost has many jumps, so this finds no proven optimum.
"""

import numpy as np

from iesenv.envs._operation import workspace
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.run import probe, run
from iesenv.physics.states import States
from optim.dispatching.optimise import optimise
from optim.dispatching.window import Window, decisions
from optim.policies._annealing import Course, Moves, Tariff, anneal
from optim.policies._outlook import Outlook

POINTS = 33  # at which a step's cost is probed
MOVES, QUICK_MOVES = 1000, 100  # for each step in which a vehicle is plugged in
PASSES = 3
CLOSE = 2e-4  # the share of the cost above that of free sharing which is not worth another pass
HEAT = 0.01  # the first temperature, as a share of what a vehicle's step of charging costs


def by_totals(outlook: Outlook, *, quick: bool) -> States:
    model, rows, goal, *_ = outlook
    plan = optimise(model, rows, goal, quick=quick)
    if not model.sessions.bays or _holds(plan, _shared(outlook, plan, plan.device_kw)):
        return plan
    window, rng, found = Window(model, rows, goal), np.random.default_rng(0), []
    free = window.replay(window.controls(decisions(plan), plan.shed_kw))
    for _ in range(1 if quick else PASSES):
        for k in np.flatnonzero(model.work.devices["last_bay"]).tolist():
            kw = plan.device_kw.copy()
            kw[:, k] = _annealed(outlook, plan, k, QUICK_MOVES if quick else MOVES, rng)
            held_kw = np.hstack([np.nan * plan.shed_kw, _shared(outlook, plan, kw).session_kw])
            others = np.flatnonzero(model.work.bays["device"] > k)
            held_kw[:, len(model.load_node) + others] = np.nan
            plan = optimise(model, rows, goal._replace(held_kw=held_kw, on=plan.running_hours > 0), quick=quick)
        found.append((window.replay(window.controls(decisions(plan), plan.shed_kw)).merit, plan))
        if found[-1][0] - free.merit < CLOSE * window.turnover(free):
            break
    return min(found, key=lambda each: each[0])[1]


def _shared(outlook: Outlook, plan: States, kw: np.ndarray) -> States:
    model, rows, goal, *_ = outlook
    totals = np.hstack([kw, plan.regulators])
    return run(model, rows, totals, plan.shed_kw, state=goal.state(model), outages=goal.outages)


def _holds(plan: States, shared: States) -> bool:
    """Whether the totals are all taken, and each vehicle ends with what was planned."""
    pairs = zip(*((each.device_kw, each.missing_kwh, each.charged_kwh[-1]) for each in (plan, shared)), strict=True)
    return all(np.allclose(one, other, rtol=0, atol=TOLERANCE_KW / 100) for one, other in pairs)


def _annealed(outlook: Outlook, plan: States, k: int, effort: int, rng: np.random.Generator) -> np.ndarray:
    """The totals of charger k, with all else as planned."""
    (model, rows, goal, *_), stays, tariff = outlook, outlook.stays, _tariff(outlook, plan, k)
    visits = np.flatnonzero(stays.charger[stays.stay] == model.ids["devices"][k])
    if not len(visits):
        return plan.device_kw[:, k]
    # A move is within one vehicle's stay, and of about its power.
    count = effort * len(np.unique(stays.step[visits]))
    visit = rng.choice(visits, count)
    step, stay, vehicle_kw = stays.step[visit], stays.stay[visit], stays.most_kw[visits].mean()
    other = stays.last_step[stay] - (rng.random(count) * np.bincount(stays.stay)[stay]).astype(int)
    kw = vehicle_kw * rng.choice([-1, 1], count) * 10 ** rng.uniform(-1.5, 0.7, count)
    price = np.abs(model.prices(rows)[0]).mean() * model.step_hours
    allowance = HEAT * vehicle_kw * price * np.linspace(1, 0, count) ** 2 * rng.exponential(size=count)
    moves = Moves(step, np.where(rng.random(count) < 0.5, step, other), kw, allowance)

    held_kwh = np.tile(goal.state(model)["stored_kwh"][len(model.capacity_kw) :], (len(rows) + 1, 1))
    wanted_kw, best_kw = np.append(plan.device_kw[:, k], 0), np.zeros(len(rows))
    course, trial = (Course(wanted_kw.copy(), 0 * wanted_kw, 0 * wanted_kw, held_kwh.copy()) for _ in range(2))
    anneal(workspace(model), tariff, moves, course, trial, best_kw)
    return best_kw


def _tariff(outlook: Outlook, plan: States, k: int) -> Tariff:
    """Each step pays in full for going beyond the planned peak."""
    model, rows, goal, peaks, behind_price = outlook
    planned_kw, high_kw = plan.device_kw[:, k], model.device_range(rows)[1][:, k]
    peak_kw, peak_price = np.full(plan.supply_kw.shape, np.inf), np.zeros(plan.supply_kw.shape)
    charged = peaks.step, peaks.supply[peaks.charge]
    peak_kw[charged], peak_price[charged] = peaks.highest_kw(plan.supply_kw)[peaks.charge], peaks.price[peaks.charge]
    room_kw = np.minimum(peak_kw, model.supply_limits(rows)[0]) - plan.supply_kw
    kinks = np.clip(planned_kw[:, None] + np.c_[0 * rows, room_kw, -plan.supply_kw], 0, high_kw[:, None])
    kw = np.sort(np.hstack([np.outer(high_kw, np.linspace(0, 1, POINTS)), kinks]))

    step = np.repeat(np.arange(len(rows)), kw.shape[1])
    setpoints = np.hstack([plan.device_kw, plan.regulators])[step]
    setpoints[:, k] = kw.ravel()
    outages = None if goal.outages is None else goal.outages[step]
    tried = probe(model, rows[step], setpoints, plan.shed_kw[step], outages=outages)
    broken = (tried.violation > plan.violation[step] * (1 + 1e-6)) & (goal.leeway <= 1)
    cost = tried.cost + (peak_price[step] * np.maximum(tried.supply_kw - peak_kw[step], 0)).sum(axis=1)
    cost += broken * 10 * model.unserved_per_kwh * model.capacity_kw[k]
    overdrawn = (tried.excess_kw - plan.excess_kw[step] > TOLERANCE_KW).any(axis=1)
    most_kw = (tried.device_kw[:, k] * ~(broken | overdrawn)).reshape(kw.shape).max(axis=1)
    first_row, price = int(model.first_row + rows[0]), float(behind_price[k])
    return Tariff(int(k), first_row, model.series[rows], kw, cost.reshape(kw.shape), most_kw, price)
