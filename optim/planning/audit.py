"""Learning from a plan's replay: truer days, a new reference, plans to rule out, and limits that none can keep."""

from contextlib import suppress

import numpy as np

from iesenv.physics.states import States
from optim.planning import faults, repair
from optim.planning.days import Days, calendar, closer_days
from optim.planning.result import AGREEMENT
from optim.planning.search import Changed, NoPlan, Rejection, Search

_PATIENCE = 6  # plans that may fail the replay, with none passing, before a limit is given up as one that all break


def audit(search: Search, on: np.ndarray | None = None, *, recover: bool = True) -> None:
    """Replay a plan, by default the candidate, and learn from it. Raises `Changed` if the master must hear."""
    if on is None:
        if search.candidate is None:
            return
        on = search.candidate.on
    replays = search.replay(on, whole=False)
    task, rejections = search.task, len(search.rejected)
    days, mended, unsound = task.days, on, [search.unsound_days(states) for states in replays]
    search.fallback = on
    if any(unsound):
        search.candidate = None
    else:
        days = truer_days(search, replays)
    for stage, bad in enumerate(unsound):
        days = days.guarding(bad[:1])
        if set(bad) & set(task.days.chosen):
            day = replays[stage][np.isin(replays[stage].rows, calendar(task.district.case)[bad[0]])]
            involved = faults.involved(task.district, day, search.faults(day) > 0)
            search.rejected.append(Rejection(stage, on[stage], involved))
            mended = _mend(search, mended, stage, bad)
    rejected = len(search.rejected) > rejections
    # A plan that fails by a hair shows where the model is off, and taking it as the reference mends that.
    calibrate = task.wants_reference and (task.reference is None or (rejected and len(search.rejected) <= _PATIENCE))
    if calibrate or days != task.days:
        search.change(days=days, reference=on if calibrate else task.reference)
    if not any(unsound):
        search.accept(on, replays)
    elif rejected:
        search.broken.append(faults.ever_broken(replays, search.waived))
        if recover:
            _recover(search, None if mended is on else mended)
    if rejected or search.task is not task:
        raise Changed


def waive(search: Search) -> bool:
    """Stop counting the limits that every plan so far has broken. Says whether there are any."""
    common = set.intersection(*search.broken) if search.broken else set()
    if common:
        search.waived |= common
        search.broken, search.rejected, search.bound = [], [], -np.inf
    return bool(common)


def _mend(search: Search, on: np.ndarray, stage: int, unsound: list[int]) -> np.ndarray:
    search.report("mending a plan")
    periods = calendar(search.task.district.case)
    mended = repair.mend(search.task, on, stage, [periods[day] for day in unsound[:3]], search.faults, search.mu)
    return on if mended is None else mended


def _recover(search: Search, mended: np.ndarray | None) -> None:
    """Try a failed plan's mended form. If no plan passes, give up on what none seems able to do."""
    if mended is not None:
        search.price(mended)
        with suppress(Changed):
            audit(search, recover=False)
    if search.best is None and len(search.broken) >= _PATIENCE:
        with suppress(Changed):
            audit(search, repair.sturdy_plan(search.task, devices=True), recover=False)
        if search.best is None and not waive(search) and len(search.broken) >= 5 * _PATIENCE:
            raise NoPlan


def truer_days(search: Search, replays: list[States]) -> Days:
    """The days, or more days with other weights if they miss the cost of the whole profile."""
    task, case = search.task, search.task.district.case
    daily = np.array([np.add.reduceat(states.cost, [day.start for day in calendar(case)]) for states in replays]).T
    whole = daily.sum(axis=0) * task.profiles
    sampled = np.array(task.days.weights) @ daily[list(task.days.chosen)] * task.profiles
    # Before the first plan no work rests on the weights, so they may as well be good.
    allowed = AGREEMENT * (0.75 if search.best else 0.1) * (np.abs(whole).sum() + task.money)
    if abs((whole - sampled).sum()) <= allowed:
        return task.days
    days = closer_days(case, task.days, daily)
    return days if len(days.chosen) > len(task.days.chosen) else task.days
