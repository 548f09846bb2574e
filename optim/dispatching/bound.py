"""The lower bound of a horizon: the relaxation, some days at a time.

At each seam the piece before sells what is left in its stores, and the piece after buys what it starts with, at
one price. Along any real dispatch those payments cancel, so the pieces' optima add up to a bound whatever the
price is (Lagrangian relaxation). The dispatch's own marginal values make it tight. A charge on the peak is shared out
likewise: each piece pays a part of the price on its own peak, which is no higher than the period's.
"""

import warnings
from typing import NamedTuple

import numpy as np

from iesenv import Case
from iesenv.physics.model import build
from iesenv.physics.peaks import Peaks, peak_charges
from iesenv.physics.states import States
from optim.dispatching.relaxation import Relaxed, relax
from optim.dispatching.windows import Mapper, Schedule, Tick, cut, day_steps
from optim.model.extra import Extra
from optim.model.horizon import LinkingRows, final_levels
from optim.solvers import SolverError

PIECE_STEPS = 336  # at the most. Longer ones take longer for each step, and shorter ones for each piece.
PIECE_SIZE = 20_000  # steps times nodes, for the same reason. A piece has a day at least.


class Piece(NamedTuple):
    """All that a worker needs to relax some rows."""

    rows: range
    replay: np.ndarray  # the values of its states
    stored_kwh: np.ndarray
    linking: LinkingRows
    peaks: Peaks
    start_value: np.ndarray | None
    stored_value: np.ndarray
    solver: str | None


def relax_horizon(
    states: States, plan: Schedule, stored_kwh: np.ndarray, extra: Extra, solver: str | None, each: Mapper, tick: Tick
) -> Relaxed | None:
    """Calibrated at `states`, the replay of `plan`. None, with a warning, if some piece cannot be solved."""
    pieces, days = _pieces(states, plan, stored_kwh, extra, solver), []
    try:
        for day in each(_relax, pieces) if len(pieces) > 1 else [_relax(states.model.case, pieces[0])]:
            days.append(day)
            tick(len(day.price))
    except SolverError as error:
        warnings.warn(f"The dispatch has no lower bound, as the relaxation failed: {error}", stacklevel=3)
        return None
    if failure := next((day.failure for day in days if day.failure), ""):
        warnings.warn(f"The lower bound may be loose, as a cone programme failed: {failure}", stacklevel=3)
    return Relaxed(float(sum(day.cost for day in days)), np.concatenate([day.price for day in days]))


def _pieces(states: States, plan: Schedule, stored_kwh: np.ndarray, extra: Extra, solver: str | None) -> list[Piece]:
    rows = range(states.rows[0], states.rows[-1] + 1)
    model, levels = states.model, np.vstack([stored_kwh, states.stored_kwh])
    day = day_steps(model, extra)
    steps = day * max(min(PIECE_STEPS, PIECE_SIZE // max(len(model.node_network), 1)) // day, 1)
    peaks = peak_charges(model.case, rows)
    parts = cut(rows, steps, steps) if len(rows) > steps + day and (plan.outline or not len(peaks.price)) else [rows]
    marginal = plan.outline.stored_value if plan.outline else plan.marginals.stored
    value = np.clip(marginal, -10 * model.unserved_per_kwh, 10 * model.unserved_per_kwh)
    # A full or empty store's value jumps from one step to the next, and anything between will do.
    seams = np.vstack([(value[:-1] + model.storage(rows[:1])[0] * value[1:]) / 2, 0 * stored_kwh])
    found = []
    for part in parts:
        first, stop, free = part.start - rows.start, part.stop - rows.start, np.full(len(stored_kwh), np.inf)
        least = np.minimum(stored_kwh, levels[-1]) if part is parts[-1] else -free
        ends = final_levels(len(part), model.is_store, least, free, seams[stop - 1])
        linking = LinkingRows.join([ends, extra.rows_for(model, np.array(part))])
        own, within = peaks.during(first, stop), (first <= peaks.step) & (peaks.step < stop)
        if plan.outline:
            own = own._replace(price=own.price * np.bincount(own.charge, plan.outline.peak_shares[within]))
        start_value = seams[first - 1] if first else None
        found.append(
            Piece(part, states.values[first:stop], levels[first], linking, own, start_value, value[first:stop], solver)
        )
    return found


def _relax(case: Case, piece: Piece) -> Relaxed:
    replay = States(build(case), piece.rows, piece.replay)
    return relax(
        replay, piece.stored_kwh, piece.linking, piece.peaks, piece.solver, piece.start_value, piece.stored_value
    )
