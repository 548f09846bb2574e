"""`optim.plan`."""

import math
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from numbers import Real
from os import PathLike
from typing import Any

from iesenv import InputError
from iesenv._extras import require
from iesenv._folders import user_path
from iesenv.case import Case, assets, gas_graph, load_case, schema, timeline
from iesenv.case.errors import quoted
from optim._day import Part, record
from optim._workers import executor
from optim.planning.planner import METHODS, PlanOptions
from optim.planning.replay.simulator import load_simulator
from optim.planning.results.plan import Plan
from optim.planning.results.tables import assemble
from optim.planning.running.checkpoint import Checkpoint
from optim.planning.running.clock import Clock
from optim.planning.running.progress import Progress
from optim.planning.running.run import Run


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
    extra: Iterable[Part] | None = None,
) -> Plan:
    """Decide what to build when, replay that in the exact simulator, and bound how near the optimum it is.

    gap: stop when no plan can be cheaper by more than this share of the total cost.
    time_limit: or after so many seconds. Ctrl-C also returns the best plan so far.
    method: "improved", "classical", "paper" (which proves no bound) or "direct" (which needs SCIP).
    myopic: plan one stage after another, each without foresight.
    uncoordinated: build no device that couples two networks.
    mu: the margin of size over need, in the paper's cuts and in reinforcing a branch that is at its rating.
    checkpoint, resume: a file that keeps the search, and whether to go on from it.
    workers, scheduler: local processes, or a Dask cluster, for the search, the subproblems and the replays.
    progress: is called with `seconds`, `iteration`, `stage`, `lower_bound`, `best_cost`, `gap` and `activity`.
    extra: functions that state your own limits, costs and devices. Each is called with every `optim.Day`.

    The cost is the replay's. A run that ends by itself leaves no investment that could be dropped, made smaller or put
    off at a gain, whatever the gap.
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
    _refuse_backward_routes(case)
    case, extras = record(case, extra, range(timeline.steps(case)), case.settings["planning.stages"])
    options = PlanOptions(method, float(mu), bool(myopic), bool(uncoordinated))
    saved = Checkpoint(None if checkpoint is None else user_path(checkpoint), case, asdict(options), extras, resume)
    with executor(workers, scheduler) as pool, clock.listening():
        pool.warm_up(load_simulator)
        run = Run(_in_order(case), extras, options, float(gap), pool, clock, saved, progress)
        result = assemble(run, *run.outcomes())
    # Only now can no further signal be taken for the clock's.
    return replace(result, case=case, summary=result.summary | {"interrupted": clock.interrupted})


def _refuse_backward_routes(case: Case) -> None:
    """The search takes a branch either way, so it must have no reason to take a regulator backwards."""
    possible = ("existing", "candidate")
    if not len(names := assets.arrays(case, "gas_regulators", possible)["id"]):
        return
    today = gas_graph.fed(case)
    for name, (inlet, outlet) in zip(names, gas_graph.ends(case, "gas_regulators", possible), strict=True):
        if not today[inlet] and gas_graph.fed(case, possible, avoiding=inlet)[outlet]:
            raise InputError(
                f"A plan cannot take {quoted(name)} in gas_regulators: its inlet has no gas today, and another way "
                "leads to its outlet. Make the pipes to its inlet existing, or set its status to open."
            )


def _in_order(case: Case) -> Case:
    """The case with its rows sorted, so that their order changes neither the plan nor a checkpoint's meaning."""
    return case.replace(**{table: case.table(table).sort_values("id") for table in schema.TABLES if table != "changes"})
