"""A sweep: plan each variant, then replay each plan under the other variants."""

import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from typing import Any

import pandas as pd

from iesenv import Case, load_case
from iesenv.case.growth import CAPACITIES
from optim._executor import Executor
from optim._workers import executor
from optim.sweeping.journal import Journal, Record
from optim.sweeping.records import DECISION, plan_key, plan_record, replay_record
from optim.sweeping.result import Sweep
from optim.sweeping.variants import Values, grid, varied

Progress = Callable[[int, int], None]


def sweep(
    case: Case | str | PathLike[str],
    vary: Mapping[str, Any],
    *,
    gap: float = 0.01,
    time_limit: float | None = None,
    method: str = "improved",
    myopic: bool = False,
    uncoordinated: bool = False,
    regrets: bool = True,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    workers: int = 1,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Sweep:
    """Plan the case for every combination of the values in `vary`.

    A key of `vary` is a setting of `case.toml`, such as "costs.co2_per_t", or one of the factors
    "factor.price", "factor.demand", "factor.growth" and "factor.cost". A factor can be narrowed:
    "factor.price.gas", "factor.cost.heat_pump". "factor.co2_max" and "factor.co2_price" scale the cap on CO2 and
    its price in every stage. The options of `plan` apply to each variant. With `regrets`,
    each plan is also replayed under the other variants.

    A variant that fails is marked as such, and the others go on; only if all fail is the error raised.
    `resume` keeps the finished work in the file `checkpoint`. `progress(done, total)` counts plans and
    replays; its total grows once the number of different plans is known.
    """
    started = time.monotonic()
    case, points = load_case(case), grid(vary)
    for values in points.values():
        varied(case, values)  # A mistake in the last variant should not wait for hours to show.
    options = {"gap": gap, "method": method, "myopic": myopic, "uncoordinated": uncoordinated}
    journal = Journal(checkpoint, case, options)
    if resume:
        journal.resume()
    with executor(workers, scheduler) as pool:
        study = _Study(pool, case, points, journal, progress or (lambda done, total: None))
        study.plan(options | {"time_limit": time_limit})
        if regrets:
            study.replay()
    return Sweep(case, points, *study.records(), seconds=time.monotonic() - started)


class _Study:
    """The two rounds of tasks. Failures stay out of the journal, so that resuming tries them again."""

    def __init__(
        self, pool: Executor, case: Case, points: dict[str, Values], journal: Journal, progress: Progress
    ) -> None:
        self.pool, self.points, self.journal, self.progress = pool, points, journal, progress
        self.handle = pool.share(case)
        self.failed_plans: dict[str, Record] = {}
        self.failed_replays: dict[str, dict[str, Record]] = {name: {} for name in points}

    def plan(self, options: dict[str, Any]) -> None:
        plans, total = self.journal.plans, len(self.points)
        names = [name for name in self.points if not _is_done(plans.get(name), options["time_limit"])]
        self.progress(total - len(names), total)
        errors = {}
        outcomes = self.pool.outcomes(partial(_plan, options), self.handle, [self.points[n] for n in names])
        for done, (position, record, error) in enumerate(outcomes, total - len(names) + 1):
            if error is None:
                plans[names[position]] = record
                self.journal.save()
            else:
                errors[position], self.failed_plans[names[position]] = error, _failure(error)
            self.progress(done, total)
        if not any(name in plans for name in self.points):
            raise errors[0]

    def replay(self) -> None:
        planned = {name: self.journal.plans[name] for name in self.points if name in self.journal.plans}
        plans = {plan_key(record): record["investments"] for record in planned.values()}
        replays = self.journal.replays
        pairs = [(n, key) for n, record in planned.items() for key in plans if key != plan_key(record)]
        total = len(self.points) + len(pairs)
        pairs = [(name, key) for name, key in pairs if key not in replays.get(name, {})]
        self.progress(total - len(pairs), total)
        outcomes = self.pool.outcomes(_replay, self.handle, [(self.points[n], plans[key]) for n, key in pairs])
        for done, (position, record, error) in enumerate(outcomes, total - len(pairs) + 1):
            name, key = pairs[position]
            if error is None:
                replays.setdefault(name, {})[key] = record
                self.journal.save_now_and_then()
            else:
                self.failed_replays[name][key] = _failure(error)
            self.progress(done, total)
        self.journal.save()

    def records(self) -> tuple[dict[str, Record], dict[str, dict[str, Record]]]:
        replays = {name: self.failed_replays[name] | self.journal.replays.get(name, {}) for name in self.points}
        return self.failed_plans | self.journal.plans, replays


def _is_done(record: Record | None, time_limit: float | None) -> bool:
    """Whether a saved plan stands. One that ran out of time is made again if there is more time now."""
    if record is None:
        return False
    return record["status"] in ("optimal", "stalled") or (time_limit or math.inf) <= (record["time_limit"] or math.inf)


def _failure(error: BaseException) -> Record:
    return {"status": "failed", "error": f"{type(error).__name__}: {error}"}


def _plan(options: dict[str, Any], case: Case, values: Values) -> Record:
    from optim.planning import api

    plan = api.plan(varied(case, values), **options)
    if plan.summary.get("interrupted"):
        raise KeyboardInterrupt  # The planner took it for itself, but it was meant for the whole sweep.
    return plan_record(plan, options["time_limit"])


def _replay(case: Case, item: tuple[Values, list[Record]]) -> Record:
    from optim.planning.replay.stages import replay

    values, rows = item
    case = varied(case, values)
    investments = pd.DataFrame(rows, columns=[*DECISION, "action", *CAPACITIES])
    return replay_record(vars(replay(case, investments[investments["stage"] <= case.settings["planning.stages"]])))
