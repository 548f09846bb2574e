"""Whether a plan holds, where it falls short, and how sure it is that none is cheaper."""

from typing import TYPE_CHECKING

import pandas as pd

from optim.report import words
from optim.report.content import Table, Verdict
from optim.report.timetable import Timetable

if TYPE_CHECKING:
    from optim import Plan

_USELESS_GAP = 0.5


def _missed(plan: "Plan") -> pd.DataFrame:
    return plan.shortfalls[plan.shortfalls["table"] == "settings"]


def alerts(plan: "Plan") -> list[Verdict]:
    """What a reader must know before any figure."""
    found, timetable, missed = [], Timetable.of(plan.case), _missed(plan)
    if len(missed):
        caps = plan.stages.set_index("stage")["co2_max_t"]
        by = words.listing(
            f"by {words.tonnes(tonnes)} t a year in {timetable.during(stage)} (cap {words.tonnes(caps[stage])} t)"
            for stage, tonnes in zip(missed["stage"], missed["amount"], strict=True)
        )
        found.append(Verdict("bad", f"The cap on CO₂ is missed {by}. No plan was found that meets it."))
    verdict = replay(plan)
    return [*found, verdict] if verdict.tone == "bad" else found


def search(plan: "Plan") -> list[Verdict]:
    return [proof(plan), *(Verdict("warn", note) for note in plan.summary.get("notes", ()))]


def proof(plan: "Plan") -> Verdict:
    summary = plan.summary
    stopped = {
        "time_limit": "The search reached its time limit. ",
        "stalled": "The search finds no better plan, and the bound rises no further. ",
    }.get(plan.status, "")
    if summary.get("interrupted"):
        stopped = "The search was interrupted. "
    if plan.gap is None or summary.get("method") == "paper":
        return Verdict("warn", f"{stopped}There is no proven bound, so a cheaper plan may exist.")
    if plan.gap >= _USELESS_GAP:
        return Verdict("warn", f"{stopped}The bound is too far below the cost to say how good the plan is.")
    claim = "Proven" if plan.bound_kind == "proven" else "Estimated on the representative days"
    if "bound_kind" not in summary:
        claim = "Estimated in the planning model"
    if summary.get("myopic"):
        return Verdict(
            "warn",
            f"{stopped}Each stage was planned without foresight. {claim}: each is within {words.percent(plan.gap)} of "
            "its own optimum. Planning all stages together may be cheaper.",
        )
    rivals = "plan without new coupling devices" if summary.get("uncoordinated") else "plan"
    saving = words.money(summary["gap_cost"], plan.case.currency)
    if (share := summary.get("gap_of_investment")) is not None:
        saving += f", or {words.percent(share)} of the investment's present value"
    by = f" by more than {words.percent(plan.gap)} ({saving})" if summary["gap_cost"] >= words.HALF_CENT else ""
    text = f"{stopped}{claim}: no {rivals} is cheaper{by}."
    if plan.sound and plan._caveat:
        return Verdict("warn", f"{text} But that model misjudges this plan's cost, so the true gap may be wider.")
    return Verdict("warn" if stopped else "good", text)


def replay(plan: "Plan") -> Verdict:
    replay = plan.summary["replay"]
    cost = "The costs are the replay's"
    if plan.total_cost and replay["total_cost"] != plan.total_cost:  # a plan of the first release
        change = (replay["total_cost"] - plan.total_cost) / abs(plan.total_cost)
        share = words.percent(abs(change))
        cost = f"It costs {words.money(replay['total_cost'], plan.case.currency)} there"
        cost += ", as planned" if share == "0%" else f", {share} {'more' if change > 0 else 'less'} than planned"
    if plan.sound:
        text = "in the exact physics, at every stage, the plan breaks no limit and serves all demand"
        return Verdict("good", f"The replay held: {text}. {cost}.")
    missed, failed = len(_missed(plan)), int((plan.contingencies["verdict"] == "fails").sum())
    failings = words.failings(max(replay["violations"] - missed - failed, 0), replay["unserved_kwh"])
    if not failings:
        text = "in the exact physics the plan serves all demand and breaks no limit"
        apart = words.listing(["the cap"] * bool(missed) + ["the outages"] * bool(failed))
        return Verdict("warn", f"Apart from {apart}, the replay held: {text}. {cost}.")
    cost += ", with a charge for what is unserved" * bool(replay["unserved_kwh"])
    return Verdict("bad", f"The replay did not hold: in the exact physics the plan {failings}. {cost}.")


def shortfalls(plan: "Plan") -> Table | None:
    worst, timetable = plan.shortfalls, Timetable.of(plan.case)
    if worst.empty:
        return None
    cells = {
        "When": [timetable.heading(stage) for stage in worst["stage"]],
        "Asset": words.assets(worst, plan.case),
        "Worst at": [words.moment(time) for time in worst["time"]],
        "Quantity": [words.label(quantity) for quantity in worst["quantity"]],
        "Amount": [words.number(value) for value in worst["amount"]],
        "Steps": [words.number(steps) for steps in worst["steps"]],
        "What would help": worst["advice"].tolist(),
    }
    table, is_cap = pd.DataFrame(cells), (worst["table"] == "settings").to_numpy()
    table.loc[is_cap, ["Asset", "Worst at", "Steps"]] = "Cap on CO₂", words.BLANK, words.BLANK
    table = table.loc[:, (table != words.BLANK).any()]
    return Table("Where the plan falls short", table, ("Amount", "Steps"), subject="Asset")
