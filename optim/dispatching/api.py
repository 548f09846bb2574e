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
from optim._day import Part, record
from optim._workers import executor
from optim.dispatching.bound import relax_horizon
from optim.dispatching.marginal import with_relaxed_prices
from optim.dispatching.printed import printed_dispatch, refuse_regulators
from optim.dispatching.result import Dispatch
from optim.dispatching.windows import Schedule, schedule
from optim.solvers.conic import solver_name

FORMULATIONS = "exact", "paper"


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
    if formulation == "paper":
        refuse_regulators(model)
    stored = initial_kwh(model, stored_kwh)
    tick = _counter(progress, (3 if formulation == "paper" else 2) * len(rows))
    notes: dict[str, Any] = {"formulation": formulation}
    with executor(workers, scheduler) as pool:
        handle = pool.share(case)

        def each(function: Callable[[Case, Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
            return pool.map(function, handle, jobs)

        plan = schedule(case, rows, stored, own, each, tick)
        states = run(model, rows, plan.setpoints, plan.shed, stored)
        lower_bound = None
        if relaxed := relax_horizon(states, plan, stored, own, solver, each, tick):
            lower_bound = relaxed.cost
            plan = plan._replace(marginals=with_relaxed_prices(plan.marginals, states, relaxed.price))
    if formulation == "paper":
        setpoints, shed, notes["paper_objective"] = printed_dispatch(states, stored, own, solver, tick)
        plan, states = Schedule(setpoints, shed, plan.marginals), run(model, rows, setpoints, shed, stored)
    result = Dispatch(states, plan, own.audit(states), lower_bound, notes)
    excess = -np.inf if lower_bound is None or formulation == "paper" else lower_bound - result.cost
    if result.sound and excess > 1e-5 * (np.abs(states.cost).sum() + 1):
        warnings.warn(f"The lower bound is {excess:.3g} above the cost, so it is not to be trusted.", stacklevel=2)
    return result


def _counter(progress: Callable[[int, int], object] | None, total: int) -> Callable[[int], None]:
    done = 0

    def tick(steps: int) -> None:
        nonlocal done
        done += steps
        if progress is not None:
            progress(done, total)

    tick(0)
    return tick
