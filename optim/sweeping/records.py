"""What a sweep keeps of each plan. A record of the first release lacks the business case and the capacities."""

import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from iesenv.case import growth
from optim.sweeping.journal import Record

if TYPE_CHECKING:
    from optim.planning.results.plan import Plan

DECISION = ["stage", "table", "id", "type"]
FIGURES = ["total_cost", "investment_cost", "operating_cost", "lower_bound", "gap", "seconds"]
COMPARISON = ["baseline_cost", "npv", "payback_years"]
EMISSIONS = ["co2_t", "last_co2_t", "co2_cost", "co2_excess_t"]


def plan_record(plan: "Plan", time_limit: float | None) -> Record:
    return {key: plan.summary[key] for key in ("status", *FIGURES, *COMPARISON)} | {
        **_emissions(plan),
        "time_limit": time_limit,
        "investments": plan.investments.to_dict("records"),
        "sizes": _chosen_sizes(plan),
        "replay": replay_record(plan.summary["replay"]),
    }


def replay_record(figures: Mapping[str, Any]) -> Record:
    return {key: figures[key] for key in ("total_cost", "unserved_kwh", "violations")}


def plan_key(record: Record) -> str:
    """The same for any two plans that build the same things, as large and in the same stages."""
    decisions = sorted(
        [str(row[column]) for column in DECISION] + [row["action"]] * (row["action"] in growth.SWITCHINGS.values())
        for row in record["investments"]
    )
    return hashlib.sha256(json.dumps(decisions + record.get("sizes", [])).encode()).hexdigest()[:16]


def _chosen_sizes(plan: "Plan") -> list[str]:
    """Of the scalable devices, to four digits."""
    types, built = plan.case.device_types, plan.investments
    chosen = built[(built["table"] == "devices") & built["type"].isin(types.loc[types["scalable"], "id"])]
    return sorted(f"{row.id} {row.capacity_kw:.4g} {row.capacity_kwh:.4g}" for row in chosen.itertuples())


def _emissions(plan: "Plan") -> Record:
    from optim.planning.economics import Horizon

    stages, missed = plan.stages, plan.shortfalls[plan.shortfalls["table"] == "settings"]
    prices = [growth.changed(plan.case, stage).settings["costs.co2_per_t"] for stage in stages["stage"]]
    return {
        "co2_t": float(np.average(stages["co2_t"], weights=stages["years"])),
        "last_co2_t": float(stages["co2_t"].iloc[-1]),
        "co2_cost": float(Horizon(plan.case).years @ (stages["co2_t"] * prices)),
        "co2_excess_t": float(max(missed["amount"], default=0)),
    }
