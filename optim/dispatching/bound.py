"""The lower bound of a horizon: the cone relaxation, a day at a time.

At each seam the day before sells what is left in its stores, and the day after buys what it starts with, at
one price. Along any real dispatch those payments cancel, so the days' optima add up to a bound whatever the
price is (Lagrangian relaxation). The dispatch's own marginal values make it tight.
"""

from typing import NamedTuple

import numpy as np

from iesenv import Case
from iesenv.physics.model import build
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.dispatching.relaxation import Relaxed, relax
from optim.dispatching.windows import Schedule, cut
from optim.model.extra import Extra
from optim.model.horizon import LinkingRows
from optim.solvers.errors import SolverError

PIECE_STEPS = 24


class Piece(NamedTuple):
    """All that a worker needs to replay some rows and to relax them."""

    rows: range
    setpoints: np.ndarray
    shed: np.ndarray
    stored_kwh: np.ndarray
    linking: LinkingRows
    start_value: np.ndarray | None
    stored_value: np.ndarray
    solver: str | None


def pieces(
    rows: range, plan: Schedule, states: States, stored_kwh: np.ndarray, extra: Extra, solver: str | None
) -> list[Piece]:
    model, levels, steps = states.model, np.vstack([stored_kwh, states.stored_kwh]), extra.whole_days(PIECE_STEPS)
    parts = cut(rows, steps, steps) if len(rows) > 2 * steps else [rows]
    value = np.clip(plan.marginals.stored, -10 * model.unserved_per_kwh, 10 * model.unserved_per_kwh)
    # A full or empty store's value jumps from one step to the next, and anything between will do.
    seams = np.vstack([(value[:-1] + model.storage(rows[:1])[0] * value[1:]) / 2, 0 * stored_kwh])
    found = []
    for part in parts:
        first, stop, free = part.start - rows.start, part.stop - rows.start, np.full(len(stored_kwh), np.inf)
        least = np.minimum(stored_kwh, levels[-1]) if part is parts[-1] else -free
        ends = LinkingRows.final_levels(len(part), model.is_store, least, free, seams[stop - 1])
        linking = LinkingRows.join([ends, extra.rows_for(model, np.array(part))])
        decisions, start_value = (
            (plan.setpoints[first:stop], plan.shed[first:stop]),
            seams[first - 1] if first else None,
        )
        found.append(Piece(part, *decisions, levels[first], linking, start_value, value[first:stop], solver))
    return found


def relax_piece(case: Case, piece: Piece) -> Relaxed | SolverError:
    """The relaxation, calibrated at the piece's replay, or the reason why no solver could solve it."""
    replay = run(build(case), piece.rows, piece.setpoints, piece.shed, piece.stored_kwh)
    try:
        values = {"start_value": piece.start_value, "stored_value": piece.stored_value}
        return relax(replay, piece.stored_kwh, piece.linking, piece.solver, **values)
    except SolverError as error:
        return error
