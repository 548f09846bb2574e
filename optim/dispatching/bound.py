"""The lower bound of a horizon: the cone relaxation, a day at a time.

At each seam the day before sells what is left in its stores, and the day after buys what it starts with, at
one price. Along any real dispatch those payments cancel, so the days' optima add up to a bound whatever the
price is (Lagrangian relaxation). The dispatch's own marginal values make it tight.
"""

import threading
from typing import NamedTuple

import numpy as np

from iesenv import Case
from iesenv.physics.model import Model, build
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim.dispatching.horizon import Schedule, cut
from optim.omef.district import standing
from optim.omef.problem import Relaxation, Relaxed
from optim.omef.solve import SolverError

PIECE_STEPS = 24
ROOM = 0.01  # a margin


class Piece(NamedTuple):
    """All that a worker needs to replay some rows and to relax them."""

    rows: range
    setpoints: np.ndarray
    shed: np.ndarray
    stored_kwh: np.ndarray
    final_kwh: np.ndarray
    start_value: np.ndarray | None
    end_value: np.ndarray | None
    stored_value: np.ndarray
    solver: str | None


def pieces(
    model: Model, rows: range, plan: Schedule, states: States, stored_kwh: np.ndarray, solver: str | None
) -> list[Piece]:
    levels = np.vstack([stored_kwh, states.stored_kwh])
    parts = cut(rows, PIECE_STEPS, PIECE_STEPS) if len(rows) > 2 * PIECE_STEPS else [rows]
    worth = np.clip(plan.marginals.stored, -10 * model.unserved_per_kwh, 10 * model.unserved_per_kwh)
    # A full or empty store's worth jumps from one step to the next, and any value between will do.
    seams = (worth[:-1] + model.storage(rows[:1])[0] * worth[1:]) / 2
    found = []
    for part in parts:
        first, stop, last = part.start - rows.start, part.stop - rows.start, part is parts[-1]
        decisions = plan.setpoints[first:stop], plan.shed[first:stop]
        final = last * np.minimum(stored_kwh, levels[-1])
        values = seams[first - 1] if first else None, None if last else seams[stop - 1]
        found.append(Piece(part, *decisions, levels[first], final, *values, worth[first:stop], solver))
    return found


def relax(case: Case, piece: Piece) -> Relaxed | SolverError:
    """The relaxation, calibrated at the piece's replay, or the reason why no solver could solve it."""
    reference = run(build(case), piece.rows, piece.setpoints, piece.shed, piece.stored_kwh)
    free_gas = _gas_has_room(reference)
    key = Relaxation, len(piece.rows), piece.solver, free_gas, threading.get_ident()
    if key not in case._cache:
        case._cache[key] = Relaxation(case, len(piece.rows), piece.solver, free_gas=free_gas)
    values = {
        "start_value": piece.start_value,
        "end_value": piece.end_value,
        "stored_value": piece.stored_value,
    }
    try:
        return case._cache[key].solve(piece.rows, reference, piece.stored_kwh, piece.final_kwh, **values)
    except SolverError as error:
        return error


def _gas_has_room(replay: States) -> bool:
    """Whether gas runs in trees, one from each supply, and comes near no limit. Those then add nothing to the bound."""
    model = replay.model
    gas = standing(model.case).networks.get("gas")
    limits = model.limits["table"].isin(["gas_nodes", "gas_pipes"]).to_numpy()
    return gas is not None and bool(gas.graph.radial.all() and (replay.margin[:, limits] < -ROOM).all())
