"""The optimal dispatch of a horizon: search, replay, bound."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from iesenv import Case, InputError, load_case
from iesenv._simulate import initial_kwh
from iesenv.case import timeline
from iesenv.physics.model import build
from iesenv.physics.run import run
from iesenv.physics.states import States
from optim._executor import executor
from optim.dispatching import bound
from optim.dispatching.horizon import Mapper, Schedule, schedule
from optim.dispatching.optimise import descend, finish_at_stops, is_sound
from optim.dispatching.result import Dispatch
from optim.dispatching.search import THOROUGH
from optim.dispatching.window import Window, refill
from optim.omef.problem import Relaxed
from optim.omef.solve import SolverError, solver_name

FORMULATIONS = "exact", "paper"
SECOND_START_GAP = 2e-4  # beyond this, the relaxation's own set points are tried too
SECOND_START_GAIN = 2e-5  # less than this is not worth a second relaxation


def dispatch(
    case: Case | str | os.PathLike[str],
    start: Any = 0,
    hours: float | None = None,
    *,
    solver: str | None = None,
    formulation: str = "exact",
    stored_kwh: Mapping[str, float] | None = None,
    workers: int = 1,
    scheduler: Any = None,
    progress: Callable[[int, int], object] | None = None,
) -> Dispatch:
    """The cheapest set points that hold in the exact physics, with a lower bound and marginal prices.

    Args:
        case: A case, its path, or the name of a bundled one.
        start: The first row, or its time.
        hours: How long to dispatch. By default 24 hours, or what remains.
        solver: The CVXPY solver of the cone programme. ECOS by default; Clarabel steps in if it fails.
        formulation: "paper" takes the set points from the model as printed, and replays them unmended.
        stored_kwh: What the stores hold at the start, by id, if not half. Each ends at least as full.
        workers: Local processes for the windows of a long horizon. The result is the same with any number.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Called with the work done and its total.
    """
    if formulation not in FORMULATIONS:
        raise InputError(f"formulation must be one of {', '.join(FORMULATIONS)}, not {formulation!r}.")
    solver_name(solver)
    case = load_case(case)
    model, rows = build(case), timeline.window(case, start, hours)
    if hours is None:
        rows = rows[: max(round(24 / model.step_hours), 1)]
    stored = initial_kwh(model, stored_kwh)
    tick = _counter(progress, (3 if formulation == "paper" else 2) * len(rows))
    notes: dict[str, Any] = {"formulation": formulation}
    with executor(workers, scheduler) as pool:
        handle = pool.share(case)

        def each(function: Callable[[Case, Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
            return pool.map(function, handle, jobs)

        plan = schedule(case, rows, stored, each, tick)
        states, relaxed = _replay_and_relax(case, rows, plan, stored, solver, each, tick)
        if better := _second_start(states, stored, relaxed):
            plan = better
            states, relaxed = _replay_and_relax(case, rows, plan, stored, solver, each, lambda steps: None)
    lower_bound = _lower_bound(states, relaxed)
    if formulation == "paper":
        from optim.omef.printed import printed_dispatch

        setpoints, shed, notes["paper_objective"] = printed_dispatch(states, stored, solver, tick)
        plan, states = Schedule(setpoints, shed, plan.marginals), run(model, rows, setpoints, shed, stored)
    return Dispatch(states, plan, lower_bound, notes)


def _counter(progress: Callable[[int, int], object] | None, total: int) -> Callable[[int], None]:
    done = 0

    def tick(steps: int) -> None:
        nonlocal done
        done += steps
        if progress is not None:
            progress(done, total)

    tick(0)
    return tick


def _replay_and_relax(
    case: Case,
    rows: range,
    plan: Schedule,
    stored_kwh: np.ndarray,
    solver: str | None,
    each: Mapper,
    tick: Callable[[int], None],
) -> tuple[States, list[Relaxed | SolverError]]:
    model = build(case)
    states = run(model, rows, plan.setpoints, plan.shed, stored_kwh)
    pieces, relaxed = bound.pieces(model, rows, plan, states, stored_kwh, solver), []
    solved = each(bound.relax, pieces) if len(pieces) > 1 else [bound.relax(case, pieces[0])]
    for piece, found in zip(pieces, solved, strict=True):
        relaxed.append(found)
        tick(len(piece.rows))
    return states, relaxed


def _second_start(states: States, stored_kwh: np.ndarray, relaxed: list[Relaxed | SolverError]) -> Schedule | None:
    """The search is local and the relaxation is not, so its set points may lead somewhere better."""
    if len(relaxed) > 1 or isinstance(guess := relaxed[0], SolverError):
        return None
    cost, turnover = states.cost.sum(), np.abs(states.cost).sum()
    if cost - guess.cost <= SECOND_START_GAP * turnover and not states.violations.any():
        return None
    window = Window(states.model, states.rows, refill(states.model, stored_kwh))
    found = descend(window, THOROUGH, window.levers(guess.setpoints, guess.shed))
    other = found.point.states
    least = np.minimum(window.goal.final_low_kwh, states.stored_kwh[-1])
    if (other.stored_kwh[-1] < least - 1e-3).any():
        return None
    if (other.violations.sum(), other.cost.sum() + SECOND_START_GAIN * turnover) >= (states.violations.sum(), cost):
        return None
    finish_at_stops(found)
    return Schedule.of(found)


def _lower_bound(states: States, relaxed: list[Relaxed | SolverError]) -> float | None:
    total = 0.0
    for piece in relaxed:
        if isinstance(piece, SolverError):
            warnings.warn(f"The dispatch has no lower bound, as the relaxation failed: {piece}", stacklevel=3)
            return None
        total += piece.cost
    if total > states.cost.sum() + 1e-5 * (np.abs(states.cost).sum() + 1) and is_sound(states):
        excess = total - states.cost.sum()
        warnings.warn(f"The lower bound is {excess:.3g} above the cost, so it is not to be trusted.", stacklevel=3)
    return float(total)
