"""From the outcome of a run to the tables and the summary of its plan."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from iesenv import _ledger
from iesenv.case import Case, timeline
from iesenv.physics.states import States
from optim.planning import economics
from optim.planning.days import calendar
from optim.planning.economics import Investment
from optim.planning.replay import totals
from optim.planning.result import FORMAT, Plan
from optim.planning.run import Outcome, Run
from optim.planning.shortfalls import shortfalls
from optim.planning.subproblem import GROUPS


def assemble(run: Run, investments: list[Investment], outcomes: list[Outcome]) -> Plan:
    case = run.case
    ledger = economics.ledger(case, investments)
    # A myopic search prices one year of its stage.
    years = [economics.stage_years(case, stage) if run.myopic else 1.0 for stage in range(1, len(outcomes) + 1)]
    costs = _costs(ledger, _running(case, outcomes, years))
    replays = [states for outcome in outcomes for states in outcome.plan.replays]
    invested, total = float(ledger["present_value"].sum()), float(costs["cost"].sum())
    proven = [outcome for outcome in outcomes if outcome.bound is not None]
    slack = None
    if len(proven) == len(outcomes):
        slack = sum(y * max(o.plan.priced.cost - (o.bound or 0), 0) for y, o in zip(years, proven, strict=True))
    summary: dict[str, Any] = {
        "format": FORMAT,
        "case": case.name,
        "currency": case.currency,
        "status": "optimal" if all(outcome.finished for outcome in outcomes) else "time_limit",
        "total_cost": total,
        "investment_cost": invested,
        "operating_cost": total - invested,
        "lower_bound": None if slack is None else float(total - slack),
        "gap": None if slack is None else float(max(outcome.gap or 0 for outcome in proven)),
        "gap_cost": None if slack is None else float(slack),
        "iterations": sum(outcome.iterations for outcome in outcomes),
        "seconds": run.saved.seconds + run.clock.seconds,
        "interrupted": run.clock.interrupted,
        "method": run.method,
        "myopic": run.myopic,
        "uncoordinated": run.uncoordinated,
        "shedding": any(outcome.task.shedding for outcome in outcomes),
        "replay": asdict(totals(case, investments, replays)),
    }
    history = pd.DataFrame(run.saved.history, columns=["iteration", "seconds", "stage", "lower_bound", "best_cost"])
    return Plan(
        case,
        summary,
        ledger,
        costs,
        _days(case, outcomes),
        history.astype({"stage": float, "lower_bound": float, "best_cost": float}),
        _by_stage([_ledger.balance(s, np.full(len(s), economics.profiles_per_year(case))) for s in replays]),
        _by_stage([_limits(states) for states in replays]),
        shortfalls(case, replays),
    )


def _running(case: Case, outcomes: list[Outcome], years: list[float]) -> list[np.ndarray]:
    """Each stage's running cost by `GROUPS`: the model's, or the replay's if the model cannot operate that stage."""
    running: list[np.ndarray] = []
    for factor, (task, plan, *_) in zip(years, outcomes, strict=True):
        for worth, operated, states in zip(task.worth, plan.priced.stages, plan.replays, strict=True):
            if np.isfinite(operated.short).all():
                running.append(factor * worth @ operated.costs)
            else:
                profiles = economics.stage_years(case, len(running) + 1) * economics.profiles_per_year(case)
                replayed = _ledger.costs(states).groupby("group")["cost"].sum()
                running.append(profiles * replayed.reindex(GROUPS, fill_value=0.0).to_numpy())
    return running


def _costs(ledger: pd.DataFrame, running: list[np.ndarray]) -> pd.DataFrame:
    rows = [
        (stage, "operation", group, cost)
        for stage, costs in enumerate(running, 1)
        for group, cost in zip(GROUPS, costs, strict=True)
        if cost
    ]
    built = ledger.groupby(["stage", "group"])["present_value"].sum()
    rows += [(stage, "investment", group, cost) for (stage, group), cost in built.items()]
    return pd.DataFrame(sorted(rows), columns=["stage", "part", "group", "cost"]).astype({"stage": int, "cost": float})


def _days(case: Case, outcomes: list[Outcome]) -> pd.DataFrame:
    times, periods = timeline.times(case), calendar(case)
    tasks = [outcome.task for outcome in outcomes for _ in range(outcome.task.stages)]
    frames = [
        pd.DataFrame({"time": times[[periods[day].start for day in task.days.chosen]], "weight": task.days.weights})
        for task in tasks
    ]
    return _by_stage([frame.sort_values("time") for frame in frames])


def _limits(states: States) -> pd.DataFrame:
    limits = states.model.limits[["table", "id", "quantity", "limit"]].assign(margin=states.margin.max(axis=0))
    return limits[limits["quantity"] != "collapse"]


def _by_stage(frames: list[pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat([frame.assign(stage=stage) for stage, frame in enumerate(frames, 1)], ignore_index=True)
    return joined[["stage", *frames[0].columns]]
