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
from optim._day import Part, record
from optim._executor import executor
from optim.dispatching import bound
from optim.dispatching.marginal import with_relaxed_prices
from optim.dispatching.optimise import search
from optim.dispatching.printed import printed_dispatch
from optim.dispatching.relaxation import Relaxed
from optim.dispatching.result import Dispatch
from optim.dispatching.slp import THOROUGH
from optim.dispatching.window import Window, refill
from optim.dispatching.windows import Mapper, Schedule, schedule
from optim.model.extra import Extra
from optim.solvers.conic import solver_name
from optim.solvers.errors import SolverError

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
    extra: Iterable[Part] | None = None,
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
        extra: Functions that state your own limits, costs and devices. Each is called with every `optim.Day`.
    """
    if formulation not in FORMULATIONS:
        raise InputError(f"formulation must be one of {', '.join(FORMULATIONS)}, not {formulation!r}.")
    solver_name(solver)
    case = load_case(case)
    rows = timeline.window(case, start, hours)[: timeline.steps_per_day(case) if hours is None else None]
    case, (own,) = record(case, extra, rows)
    model = build(case)
    stored = initial_kwh(model, stored_kwh)
    tick = _counter(progress, (3 if formulation == "paper" else 2) * len(rows))
    notes: dict[str, Any] = {"formulation": formulation}
    with executor(workers, scheduler) as pool:
        handle = pool.share(case)

        def each(function: Callable[[Case, Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
            return pool.map(function, handle, jobs)

        plan = schedule(case, rows, stored, own, each, tick)
        states, relaxed = _replay_and_relax(case, rows, plan, stored, own, solver, each, tick)
        if better := _second_start(states, stored, own, relaxed):
            plan = better
            states, relaxed = _replay_and_relax(case, rows, plan, stored, own, solver, each, lambda steps: None)
    lower_bound = _lower_bound(states, own, relaxed)
    if lower_bound is not None:
        prices = np.concatenate([piece.price for piece in relaxed if isinstance(piece, Relaxed)])
        plan = plan._replace(marginals=with_relaxed_prices(plan.marginals, states, prices))
    if formulation == "paper":
        setpoints, shed, notes["paper_objective"] = printed_dispatch(states, stored, own, solver, tick)
        plan, states = Schedule(setpoints, shed, plan.marginals), run(model, rows, setpoints, shed, stored)
    return Dispatch(states, plan, own.audit(states), lower_bound, notes)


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
    extra: Extra,
    solver: str | None,
    each: Mapper,
    tick: Callable[[int], None],
) -> tuple[States, list[Relaxed | SolverError]]:
    states = run(build(case), rows, plan.setpoints, plan.shed, stored_kwh)
    pieces, relaxed = bound.pieces(rows, plan, states, stored_kwh, extra, solver), []
    solved = each(bound.relax_piece, pieces) if len(pieces) > 1 else [bound.relax_piece(case, pieces[0])]
    for piece, found in zip(pieces, solved, strict=True):
        relaxed.append(found)
        tick(len(piece.rows))
    return states, relaxed


def _standing(states: States, extra: Extra) -> tuple[int, float]:
    """How many limits a replay breaks, and what it costs."""
    audit = extra.audit(states)
    return int(states.violations.sum() + np.count_nonzero(audit.excess)), float(states.cost.sum() + audit.cost.sum())


def _second_start(
    states: States, stored_kwh: np.ndarray, extra: Extra, relaxed: list[Relaxed | SolverError]
) -> Schedule | None:
    """The search is local and the relaxation is not, so its set points may lead somewhere better."""
    if len(relaxed) > 1 or isinstance(guess := relaxed[0], SolverError):
        return None
    (broken, cost), turnover = _standing(states, extra), np.abs(states.cost).sum()
    if cost - guess.cost <= SECOND_START_GAP * turnover and not broken:
        return None
    window = Window(states.model, states.rows, refill(states.model, stored_kwh, extra=extra))
    found = search(window, THOROUGH._replace(restarts=False), window.controls(guess.setpoints, guess.shed))
    other, least = found.point.states, np.minimum(window.goal.final_low_kwh, states.stored_kwh[-1])
    better = _standing(other, extra) < (broken, cost - SECOND_START_GAIN * turnover)
    return Schedule.of(found) if better and (other.stored_kwh[-1] >= least - 1e-3).all() else None


def _lower_bound(states: States, extra: Extra, relaxed: list[Relaxed | SolverError]) -> float | None:
    total, (broken, cost) = 0.0, _standing(states, extra)
    for piece in relaxed:
        if isinstance(piece, SolverError):
            warnings.warn(f"The dispatch has no lower bound, as the relaxation failed: {piece}", stacklevel=3)
            return None
        total += piece.cost
    if total > cost + 1e-5 * (np.abs(states.cost).sum() + 1) and not (broken or states.unserved_kwh.any()):
        warnings.warn(
            f"The lower bound is {total - cost:.3g} above the cost, so it is not to be trusted.", stacklevel=3
        )
    return float(total)
