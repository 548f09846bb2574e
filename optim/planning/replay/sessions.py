"""Charging sessions as a plan sees them, so that no period that it operates cuts one.

A session that the profile's ends cut needs the even share of the part within it. A day that stands for others is
*folded*: a session that stays past midnight goes on in the morning of the day on which it came. Its two *pieces* have
one id, and share its energy as suits the day.
"""

import numpy as np

from iesenv.case import Case, timeline
from iesenv.physics.model import Model, Spares, build
from iesenv.physics.sessions import Sessions, assign_bays, find_sessions
from optim.model.components.charging import find_stays, pooled
from optim.model.operation import Operation


def within_profile(case: Case) -> Sessions:
    if (within_profile,) not in case._cache:
        found, steps = find_sessions(case), timeline.steps(case)
        found = found.only((found.departure > 0) & (found.arrival < steps))
        kwh = found.due_kwh(steps) - found.due_kwh(0)
        cut = found._replace(arrival=found.arrival.clip(0), departure=found.departure.clip(max=steps), kwh=kwh)
        case._cache[within_profile,] = _in_bays(cut)
    return case._cache[within_profile,]


def folded(case: Case) -> Sessions:
    """A stay of several days is first cut into sessions of 24 hours. Each piece has its even share of the energy."""
    if (folded,) not in case._cache:
        found, day = within_profile(case), timeline.steps_per_day(case)
        case._cache[folded,] = _in_bays(_fold(found, day)) if pass_midnight(found, day) else found
    return case._cache[folded,]


def pass_midnight(sessions: Sessions, day_steps: int) -> bool:
    return bool((sessions.departure > (sessions.arrival // day_steps + 1) * day_steps).any())


def _fold(sessions: Sessions, day: int) -> Sessions:
    counts = np.ceil((sessions.departure - sessions.arrival) / day - 1e-9).astype(int).clip(1)
    whole = sessions.only(np.repeat(np.arange(len(counts)), counts))
    arrival = whole.arrival + day * (np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts))
    departure, midnight = np.minimum(arrival + day, whole.departure), (arrival // day + 1) * day
    own = np.tile(np.arange(len(arrival)), 2)
    comes, goes = np.r_[arrival, midnight - day], np.r_[np.minimum(departure, midnight), departure - day]
    kwh = (whole.kwh / (whole.departure - whole.arrival))[own] * (goes - comes)
    pieces = whole.only(own)._replace(id=own.astype(str).astype(object), arrival=comes, departure=goes, kwh=kwh)
    return pieces.only(goes > comes)


def _in_bays(sessions: Sessions) -> Sessions:
    return sessions._replace(bay=assign_bays(sessions.id, sessions.charger, sessions.arrival, sessions.departure))


def build_with(case: Case, sessions: Sessions) -> Model:
    """The model of a case that has just been made, with these in the place of its own sessions."""
    case._cache[find_sessions,] = sessions
    return build(case)


def plug_in(operation: Operation, case: Case, rows: np.ndarray, sessions: Sessions, is_charger: np.ndarray) -> None:
    """Give an operation the sessions in its `rows`. `is_charger` is by variant."""
    if len(sessions.id) or is_charger.any():
        stays = find_stays(sessions, rows, operation.ledger.periods, timeline.step_hours(case))
        operation.plug_in(pooled(stays, sessions), is_charger)


def has_pieces(sessions: Sessions, rows: range) -> bool:
    ids = sessions.id[(rows.start <= sessions.arrival) & (sessions.arrival < rows.stop)]
    return len(set(ids)) < len(ids)


def shared_out(model: Model, rows: range, charged_kwh: np.ndarray) -> Model:
    """With the energy of a day's sessions shared among their pieces as a schedule has `charged_kwh` [steps, bays]."""
    sessions, records = model.sessions, model.work.sessions.copy()
    own = np.flatnonzero((rows.start <= sessions.arrival) & (sessions.arrival < rows.stop))
    pool = np.unique(sessions.id[own], return_inverse=True)[1]
    got = charged_kwh[np.ceil(sessions.departure[own]).astype(int) - 1 - rows.start, sessions.bay[own]]
    got, kwh = np.where(np.bincount(pool, got)[pool] > 0, got, sessions.kwh[own]), sessions.kwh.copy()
    kwh[own] = got * (np.bincount(pool, kwh[own]) / np.maximum(np.bincount(pool, got), 1e-300))[pool]
    records["kwh"] = kwh[np.lexsort((sessions.arrival, sessions.bay))]
    work = model.work._replace(sessions=records)
    return model._replace(sessions=sessions._replace(kwh=kwh), work=work, spares=Spares())
