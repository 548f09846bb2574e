"""From the outcome of a run to the tables and the summary of its plan."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import Case, timeline
from iesenv.case.growth import OPEN, Investment, is_switching
from iesenv.physics.model import Model
from optim.grid.contingencies import outage_table
from optim.grid.security import has_rule
from optim.planning import economics
from optim.planning.baseline import Accounts
from optim.planning.ledger import investment_ledger
from optim.planning.reasons import Reason
from optim.planning.replay.days import calendar, used_whole
from optim.planning.replay.records import StageReplay
from optim.planning.replay.simulator import Simulator
from optim.planning.replay.stages import standing, totals
from optim.planning.results import business_case
from optim.planning.results.plan import FORMAT, OUTAGES, Plan
from optim.planning.results.shortfalls import shortfalls
from optim.planning.running.run import HorizonOutcome, Run

_STATUSES = ["optimal", "stalled", "time_limit"]  # of its stages, a myopic plan has the last


def assemble(run: Run, investments: list[Investment], outcomes: list[HorizonOutcome]) -> Plan:
    case, options = run.case, run.options
    ledger = investment_ledger(case, investments)
    replays = [stage for outcome in outcomes for stage in outcome.plan.stages]
    invested = float(ledger["present_value"].sum())
    replay, slack = totals(case, investments, replays), None
    if all(outcome.bound is not None for outcome in outcomes):
        # A myopic search prices one year of its stage.
        years = [economics.stage_value(case, stage + 1) if options.myopic else 1.0 for stage in range(len(outcomes))]
        slack = float(np.dot(years, [outcome.plan.cost - (outcome.bound or 0) for outcome in outcomes]))
    accounts = Accounts.of(case, investments, replays)
    baseline = _baseline(run, accounts, replays)
    cashflows = business_case.cashflows(case, accounts, baseline)
    baseline_cost = replay.total_cost if baseline is accounts else baseline.total_cost(case) if baseline else None
    summary: dict[str, Any] = {
        "format": FORMAT,
        "case": case.name,
        "currency": case.currency,
        "status": max((outcome.status for outcome in outcomes), key=_STATUSES.index),
        "total_cost": replay.total_cost,
        "investment_cost": invested,
        "operating_cost": replay.total_cost - invested,
        "lower_bound": None if slack is None else replay.total_cost - slack,
        "gap": None if slack is None else float(max(outcome.gap or 0 for outcome in outcomes)),
        "gap_cost": slack,
        "gap_of_investment": None if slack is None or invested <= 0 else slack / invested,
        "bound_kind": None if slack is None else "proven" if used_whole(case) else "estimated",
        "baseline_cost": baseline_cost,
        "npv": None if baseline_cost is None else baseline_cost - replay.total_cost,
        "payback_years": business_case.payback_years(cashflows),
        "iterations": sum(outcome.iterations for outcome in outcomes),
        "seconds": run.saved.seconds + run.clock.seconds,
        "method": options.method,
        "myopic": options.myopic,
        "uncoordinated": options.uncoordinated,
        "shedding": any(outcome.shedding for outcome in outcomes),
        "notes": list(dict.fromkeys([*(note for outcome in outcomes for note in outcome.notes), *run.notes])),
        "replay": asdict(replay),
    }
    simulator = Simulator(economics.Horizon(case))
    models = [simulator.model(stage, standing(investments, stage)) for stage in range(len(replays))]
    outages = _outages(simulator, investments)
    history = pd.DataFrame(run.saved.history, columns=["iteration", "seconds", "stage", "lower_bound", "best_cost"])
    return Plan(
        case,
        summary,
        _explained(ledger, outcomes),
        _costs(case, ledger, models, replays),
        _days(case, outcomes),
        history.astype({"stage": float, "lower_bound": float, "best_cost": float}),
        _by_stage([(stage.kwh * economics.profiles_per_year(case)).reset_index() for stage in replays]),
        _by_stage([_limits(model, stage) for model, stage in zip(models, replays, strict=True)]),
        shortfalls(case, models, replays, outages),
        business_case.stages(case, accounts, baseline, ledger, replays),
        cashflows,
        outages,
    )


def _outages(simulator: Simulator, investments: list[Investment]) -> pd.DataFrame:
    if not has_rule(simulator.case):
        return pd.DataFrame(columns=OUTAGES)
    checks = [simulator.security(stage, standing(investments, stage)) for stage in range(simulator.horizon.stages)]
    for check in checks:
        check.excuse_broken_limits()
    return _by_stage([outage_table(check) for check in checks])


def _baseline(run: Run, plan: Accounts, replays: list[StageReplay]) -> Accounts | None:
    """The plan may itself be the cheapest that builds no device and changes no heating."""
    if not plan.could_be_baseline(run.case) or any(stage.violations or stage.unserved_kwh for stage in replays):
        return run.baseline
    cost = plan.total_cost(run.case)
    return run.baseline if run.baseline and run.baseline.total_cost(run.case) < cost - 1e-9 * abs(cost) else plan


def _explained(ledger: pd.DataFrame, outcomes: list[HorizonOutcome]) -> pd.DataFrame:
    known = {item[:4]: reason for outcome in outcomes for item, reason in outcome.reasons.items()}
    keys = ledger.iloc[:, :4].assign(type=ledger["type"].mask(is_switching(ledger), OPEN))
    rows = [known.get(key, Reason("", np.nan)) for key in keys.itertuples(index=False, name=None)]
    return ledger.join(pd.DataFrame(rows, columns=Reason._fields).astype({"saves_per_year": float}))


def _costs(case: Case, ledger: pd.DataFrame, models: list[Model], replays: list[StageReplay]) -> pd.DataFrame:
    horizon, rows = economics.Horizon(case), []
    for stage, (model, replay) in enumerate(zip(models, replays, strict=True)):
        upkeep = horizon.years[stage] * economics.yearly_upkeep(model.case).sum()
        running = [*(horizon.profiles[stage] * replay.costs).items(), ("upkeep", upkeep)]
        rows += [(stage + 1, "operation", group, cost) for group, cost in running if cost]
    built = ledger[~is_switching(ledger)].groupby(["stage", "group"])["present_value"].sum()
    rows += [(stage, "investment", group, cost) for (stage, group), cost in built.items()]
    return pd.DataFrame(sorted(rows), columns=["stage", "part", "group", "cost"]).astype({"stage": int, "cost": float})


def _days(case: Case, outcomes: list[HorizonOutcome]) -> pd.DataFrame:
    times, periods = timeline.times(case), calendar(case)
    frames = [
        pd.DataFrame(
            {
                "time": times[[periods[day].start for day in outcome.sample.days.chosen]],
                "weight": outcome.sample.weights,
            }
        )
        for outcome in outcomes
        for _ in outcome.plan.stages
    ]
    return _by_stage([frame.sort_values("time") for frame in frames])


def _limits(model: Model, replay: StageReplay) -> pd.DataFrame:
    limits = model.limits[["table", "id", "quantity", "limit"]].assign(margin=replay.margin)
    return limits[limits["quantity"] != "collapse"]


def _by_stage(frames: list[pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat([frame.assign(stage=stage) for stage, frame in enumerate(frames, 1)], ignore_index=True)
    return joined[["stage", *frames[0].columns]]
