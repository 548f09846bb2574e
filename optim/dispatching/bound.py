"""The lower bound of a horizon: the cone relaxation, a day at a time.

At each seam the day before sells what is left in its stores, and the day after buys what it starts with, at
one price. Along any real dispatch those payments cancel, so the days' optima add up to a bound whatever the
price is (Lagrangian relaxation). The dispatch's own marginal values make it tight. A charge on the peak is shared out
likewise: each day pays a part of the price on its own peak, which is no higher than the period's.
"""

import warnings
from typing import NamedTuple

import numpy as np

from iesenv import Case
from iesenv.physics.model import build
from iesenv.physics.peaks import Peaks, peak_charges
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.dispatching.relaxation import Relaxed, relax
from optim.dispatching.window import Goal
from optim.dispatching.windows import Mapper, Schedule, Tick, cut
from optim.model.horizon import LinkingRows, final_levels
from optim.solvers import SolverError

PIECE_STEPS = 24


class Piece(NamedTuple):
    """All that a worker needs to replay some rows and to relax them."""

    rows: range
    setpoints: np.ndarray
    shed: np.ndarray
    state: np.ndarray
    charged_kwh: np.ndarray  # by bay: the least that sessions end with
    linking: LinkingRows
    peaks: Peaks
    start_value: np.ndarray | None
    stored_value: np.ndarray
    solver: str | None


def relax_horizon(
    states: States, plan: Schedule, goal: Goal, solver: str | None, each: Mapper, tick: Tick
) -> Relaxed | None:
    """Calibrated at `states`, the replay of `plan`. None, with a warning, if no solver can solve some day."""
    pieces, days = _pieces(states, plan, goal, solver), []
    try:
        for day in each(_relax, pieces) if len(pieces) > 1 else [_relax(states.model.case, pieces[0])]:
            days.append(day)
            tick(len(day.price))
    except SolverError as error:
        warnings.warn(f"The dispatch has no lower bound, as the relaxation failed: {error}", stacklevel=3)
        return None
    paid = 0.0 if goal.peaks is None else goal.peaks.price @ goal.peaks.reached_kw
    return Relaxed(float(sum(day.cost for day in days) + paid), np.concatenate([day.price for day in days]))


def _pieces(states: States, plan: Schedule, goal: Goal, solver: str | None) -> list[Piece]:
    stored_kwh, extra = goal.stored_kwh, goal.extra
    rows = range(states.rows[0], states.rows[-1] + 1)
    model, levels, steps = states.model, np.vstack([stored_kwh, states.stored_kwh]), extra.whole_days(PIECE_STEPS)
    peaks = peak_charges(model.case, rows) if goal.peaks is None else goal.peaks
    parts = cut(rows, steps, steps) if len(rows) > 2 * steps and (plan.outline or not len(peaks.price)) else [rows]
    marginal = plan.outline.stored_value if plan.outline else plan.marginals.stored
    value = np.clip(marginal, -10 * model.unserved_per_kwh, 10 * model.unserved_per_kwh)
    # A full or empty store's value jumps from one step to the next, and anything between will do.
    seams = np.vstack([(value[:-1] + model.storage(rows[:1])[0] * value[1:]) / 2, 0 * stored_kwh])
    found = []
    for part in parts:
        first, stop, free = part.start - rows.start, part.stop - rows.start, np.full(len(stored_kwh), np.inf)
        least = (
            np.minimum(np.where(model.balancing, stored_kwh, goal.final_low_kwh), levels[-1])
            if part is parts[-1]
            else -free
        )
        ends = final_levels(len(part), model.is_store, least, free, seams[stop - 1])
        linking = LinkingRows.join([ends, extra.rows_for(model, np.array(part))])
        own, within = peaks.during(first, stop), (first <= peaks.step) & (peaks.step < stop)
        if plan.outline:
            own = own._replace(price=own.price * np.bincount(own.charge, plan.outline.peak_shares[within]))
        decisions = plan.setpoints[first:stop], plan.shed[first:stop]
        start_value = seams[first - 1] if first else None
        state = states.state_after(first - 1) if first else goal.state(model)
        charged = np.zeros(model.sessions.bays)
        if part is parts[-1]:
            staying = model.sessions.under_way(rows.stop)
            charged[model.sessions.bay[staying]] = model.sessions.due_kwh(rows.stop)[staying]
            charged = (
                charged if goal.charged_kwh is None else np.where(np.isnan(goal.charged_kwh), charged, goal.charged_kwh)
            )
            charged = np.minimum(charged, states.charged_kwh[-1])
        found.append(Piece(part, *decisions, state, charged, linking, own, start_value, value[first:stop], solver))
    return found


def _relax(case: Case, piece: Piece) -> Relaxed:
    replay = run(build(case), piece.rows, piece.setpoints, piece.shed, state=piece.state)
    stored_kwh, given = (
        piece.state["stored_kwh"][: len(replay.model.is_store)],
        (piece.linking, piece.peaks, piece.solver),
    )
    return relax(replay, stored_kwh, *given, piece.start_value, piece.stored_value, piece.state, piece.charged_kwh)
