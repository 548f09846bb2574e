"""`optim.plan`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any

from iesenv import InputError
from iesenv._extras import require
from iesenv._folders import user_path
from iesenv.case import Case, load_case, schema
from optim._executor import executor
from optim.planning.checkpoint import Checkpoint
from optim.planning.clock import Clock
from optim.planning.result import Plan
from optim.planning.run import METHODS, Progress, Run
from optim.planning.tables import assemble


def plan(
    case: Case | str | PathLike[str],
    *,
    gap: float = 0.01,
    time_limit: float | None = None,
    method: str = "improved",
    myopic: bool = False,
    uncoordinated: bool = False,
    mu: float = 1.3,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    workers: int = 1,
    scheduler: Any = None,
    progress: Callable[[Progress], None] | None = None,
) -> Plan:
    """Decide what to build when, prove how near the optimum that is, and replay it in the exact simulator.

    gap: stop when no plan can be cheaper by more than this share of the total cost.
    time_limit: or after so many seconds. Ctrl-C also returns the best plan so far.
    method: "improved", "classical", "paper" (which proves no bound) or "direct" (which needs SCIP).
    myopic: plan one stage after another, each without foresight.
    uncoordinated: build no device that couples two networks.
    mu: the margin of size over need, in the paper's cuts and in mending a plan that fails its replay.
    checkpoint, resume: a file that keeps the search, and whether to go on from it.
    workers, scheduler: local processes, or a Dask cluster, for the subproblems and replays.
    progress: is called with `seconds`, `iteration`, `stage`, `lower_bound`, `best_cost`, `gap` and `activity`.

    The cost and the gap are the planning model's. A warning says so if the replay's cost is more than 2 % away.
    """
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    if not (isinstance(gap, Real) and 0 <= gap < 1):
        raise InputError(f"gap must be a share from 0 to below 1, such as 0.01 for 1 %, not {gap!r}.")
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise InputError(f"time_limit must be a number of seconds above 0, not {time_limit!r}.")
    if not (isinstance(mu, Real) and 0 < mu < math.inf):
        raise InputError(f"mu must be a number above 0, not {mu!r}.")
    if method == "direct":
        require("pyscipopt", "scip")
    clock, case = Clock(time_limit), load_case(case)
    options: dict[str, Any] = {
        "method": method,
        "mu": float(mu),
        "myopic": bool(myopic),
        "uncoordinated": bool(uncoordinated),
    }
    saved = Checkpoint(None if checkpoint is None else user_path(checkpoint), case, options, resume)
    with executor(workers, scheduler) as pool, clock.listening():
        run = Run(_in_order(case), pool, clock, saved, gap=float(gap), progress=progress, **options)
        result = replace(assemble(run, *run.outcomes()), case=case)
    if result._caveat:
        warnings.warn(result._caveat, stacklevel=2)
    return result


def _in_order(case: Case) -> Case:
    """The case with its rows sorted, so that their order changes neither the plan nor a checkpoint's meaning."""
    return case.replace(
        **{table: case.table(table).sort_values("id") for table in schema.TABLES if table != "profiles"}
    )
