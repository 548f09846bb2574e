"""The optimal dispatch of a horizon: search, replay, bound."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from iesenv import Case, InputError, load_case
from iesenv._asked import Setpoints, read_asked
from iesenv._initial import initial, levels
from iesenv.case import timeline
from iesenv.physics.model import Model, build
from iesenv.physics.run import run
from optim._day import Part, record
from optim._workers import executor
from optim.dispatching.bound import relax_horizon
from optim.dispatching.fixed import held_kw, holding_devices
from optim.dispatching.goal import Goal, refill
from optim.dispatching.printed import printed_dispatch, refuse_unprinted
from optim.dispatching.result import Dispatch
from optim.dispatching.windows import Decisions, schedule
from optim.solvers.conic import solver_name

FORMULATIONS = "exact", "paper"
_SOLVER_ERROR = 1e-5  # of the cost: by so much a true bound may come out above it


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
    end_kwh: Mapping[str, float] | None = None,
    fixed: Setpoints | None = None,
    running_hours: Mapping[str, float] | None = None,
    running_kw: Mapping[str, float] | None = None,
    peak_kw: Mapping[str, float] | None = None,
) -> Dispatch:
    """The cheapest set points that hold in the exact physics, with a lower bound and marginal prices.

    Args:
        case: A case, its path, or the name of a bundled one.
        start: The first row, or its time.
        hours: How long to dispatch. By default 24 hours, or what remains.
        solver: A CVXPY solver, to bound every step with cones. By default ECOS gets only the steps that need them.
        formulation: "paper" takes the set points from the model as printed, and replays them unmended.
        stored_kwh: What the stores hold at the start, by id, if not half, and likewise each session under way.
        workers: Local processes for the windows of a long horizon. The result is the same with any number.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Called with the work done and its total.
        extra: Functions that state your own limits, costs and devices. Each is called with every `optim.Day`.
        end_kwh: The least that each store ends with. By default, what it starts with. Likewise for a session that
            stays on, whose default is its share for the time that it has stayed.
        fixed: Set points to keep, in any form that `simulate` takes. The others are chosen around them.
        running_hours: How long each committed unit has been on, or off if negative. By default it is free to start.
        running_kw: The last set point of each that is on, from which its ramp counts. By default the first is free.
        peak_kw: The peak that each supply has reached so far in the period of its charge.
    """
    if formulation not in FORMULATIONS:
        raise InputError(f"formulation must be one of {', '.join(FORMULATIONS)}, not {formulation!r}.")
    solver_name(solver)
    case = load_case(case)
    rows = timeline.window(case, start, hours)[: timeline.steps_per_day(case) if hours is None else None]
    case, (own,) = record(case, extra, rows)
    model = build(case)
    state, peaks = initial(model, rows, stored_kwh, running_hours, running_kw, peak_kw)
    asked, stored = read_asked(model, rows, fixed, "fixed"), state["stored_kwh"][: len(model.is_store)]
    own = own.joined(record(case, holding_devices(model, rows, asked), rows)[1][0])
    goal = refill(model, stored, extra=own)._replace(carried=state, peaks=peaks)
    goal = _ending_with(model, rows, goal, end_kwh)._replace(held_kw=held_kw(model, rows, state, asked))
    if formulation == "paper":
        refuse_unprinted(model, goal)
    tick = _counter(progress, (3 if formulation == "paper" else 2) * len(rows))
    notes: dict[str, Any] = {"formulation": formulation}
    with executor(workers, scheduler) as pool:
        handle = pool.share(case)

        def each(function: Callable[[Case, Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
            return pool.map(function, handle, jobs)

        found = schedule(case, rows, goal, each, tick)
        states = run(model, rows, found.setpoints, found.shed, state=state)
        lower_bound = relax_horizon(states, found, goal, solver, each, tick)
    if formulation == "paper":
        setpoints, shed, notes["paper_objective"] = printed_dispatch(states, stored, own, peaks, solver, tick)
        found, states = Decisions(setpoints, shed, found.marginals), run(model, rows, setpoints, shed, stored)
    result = Dispatch(states, peaks, None if fixed is None else asked, found, own.audit(states), lower_bound, notes)
    excess = -np.inf if lower_bound is None or formulation == "paper" else lower_bound - result.cost
    if result.sound and excess > _SOLVER_ERROR * (np.abs(states.cost).sum() + 1):
        warnings.warn(f"The lower bound is {excess:.3g} above the cost, so it is not to be trusted.", stacklevel=2)
    return result


def _ending_with(model: Model, rows: range, goal: Goal, end_kwh: Mapping[str, float] | None) -> Goal:
    """The goal with the user's `end_kwh`, for stores and sessions."""
    least = np.append(goal.final_low_kwh, np.full(model.sessions.bays, np.nan))
    for place, kwh in levels(model, rows.stop, "end_kwh", end_kwh).items():
        least[place] = kwh
    return goal._replace(final_low_kwh=least[: len(model.is_store)], charged_kwh=least[len(model.is_store) :])


def _counter(progress: Callable[[int, int], object] | None, total: int) -> Callable[[int], None]:
    """A function that adds up the steps that are done, and tells `progress`."""
    done = 0

    def tick(steps: int) -> None:
        nonlocal done
        done += steps
        if progress is not None:
            progress(done, total)

    tick(0)
    return tick
