"""The lower bound of a horizon: the sum of the relaxation's bounds on its pieces."""

import warnings
from typing import NamedTuple

import numpy as np

from iesenv import Case
from iesenv.physics.model import build
from iesenv.physics.states import States
from optim.dispatching.goal import Goal
from optim.dispatching.relaxation import Relaxed, Stretch, relax
from optim.dispatching.seams import Seams
from optim.dispatching.windows import Decisions, Mapper, Tick
from optim.solvers import SolverError


class Piece(NamedTuple):
    """All that a worker needs to relax some rows."""

    rows: np.ndarray
    replay: np.ndarray  # the values of its states
    stretch: Stretch
    solver: str | None


def relax_horizon(
    states: States, schedule: Decisions, goal: Goal, solver: str | None, each: Mapper, tick: Tick
) -> float | None:
    """The bound, with temperatures and friction as in `states`, the replay of the `schedule`.

    It is None, with a warning, if some piece cannot be solved.
    """
    seams, parts = Seams(states, schedule, goal), []
    try:
        pieces = [Piece(states.rows[own], states.values[own], stretch, solver) for own, stretch in seams.pieces()]
        solved = each(_relax, pieces) if len(pieces) > 1 else [_relax(states.model.case, pieces[0])]
        for part, piece in zip(solved, pieces, strict=True):
            parts.append(part)
            tick(len(piece.rows))
    except SolverError as error:
        warnings.warn(f"The dispatch has no lower bound, as the relaxation failed: {error}", stacklevel=3)
        return None
    costs, failures = zip(*parts, strict=True)
    if any(failures):
        warnings.warn(f"The lower bound may be loose, as a solver failed: {max(failures)}", stacklevel=3)
    paid = 0.0 if goal.peaks is None else goal.peaks.price @ goal.peaks.reached_kw
    return float(sum(costs) + paid)


def _relax(case: Case, piece: Piece) -> Relaxed:
    return relax(States(build(case), piece.rows, piece.replay), piece.stretch, piece.solver)
