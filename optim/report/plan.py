"""The report of a plan: what to build when, what it costs, how sure that is, and whether it holds."""

from typing import TYPE_CHECKING

import pandas as pd

from iesenv import Case
from optim.report import plan_charts, words
from optim.report.content import Fact, Overview, Section, Table, Verdict, section
from optim.report.plan_map import plan_map
from optim.report.sankey import energy_chart

if TYPE_CHECKING:
    from optim import Plan

_USELESS_GAP = 0.5


def overview(plan: "Plan") -> Overview:
    currency = plan.case.currency
    facts = [
        Fact("Total cost", words.money(plan.total_cost, currency), "present value"),
        Fact(
            "Investment",
            words.money(plan.investment_cost, currency),
            "present value, net of salvage",
        ),
        Fact("Operation", words.money(plan.operating_cost, currency), "present value"),
        Fact(
            "Estimated gap to the optimum" if plan.bound_kind == "estimated" else "Gap to the optimum",
            words.percent(plan.gap),
            f"after {words.duration(plan.summary['seconds'])} of search",
        ),
    ]
    tables = [_schedule(plan.case, plan.investments)] if len(plan.investments) else []
    if len(plan.shortfalls):
        tables.append(_shortfalls(plan.shortfalls))
    verdicts = [_proof(plan), *(Verdict("warn", note) for note in plan.summary.get("notes", ())), _replay(plan)]
    return Overview("Expansion plan", plan.case.name, _lead(plan), facts, verdicts, tables)


def sections(plan: "Plan") -> list[Section]:
    case = plan.case
    costs = [
        plan_charts.cost_chart(plan.costs, part, int(case.settings["planning.stages"]), case.currency)
        for part in ("investment", "operation")
    ]
    return [
        section("Map", plan_map(case, plan.investments)),
        section("Costs", *costs, _stage_costs(plan)),
        section("Energy", energy_chart(plan.energy)),
        section(
            "Confidence",
            plan_charts.bounds_chart(plan.history, case.currency, plan.bound_kind == "estimated"),
            plan_charts.limits_chart(plan.limits),
        ),
    ]


def _lead(plan: "Plan") -> str:
    case, built = plan.case, plan.investments
    years = case.settings["planning.stages"] * case.settings["planning.years_per_stage"]
    rate = case.settings["planning.discount_rate"]
    cost = words.money(plan.total_cost, case.currency)
    total = f"Over {words.count(years, 'year')} the district costs {cost}"
    total += f", discounted at {words.percent(rate)} a year." if rate else "."
    if built.empty:
        return f"Build nothing. {total}"
    new = built[built["action"] == "build"]
    steps = [
        f"{verb} {_tally(case, rows)}"
        for verb, rows in (("build", new), ("reinforce", built.drop(new.index)))
        if len(rows)
    ]
    outlay, now = built["cost"].sum(), built.loc[built["stage"] == 1, "cost"].sum()
    timing = f"of which {words.money(now, case.currency)} is due now" if now else "none of it due now"
    if now == outlay:
        timing = "all due now"
    what = words.capital("; ".join(steps))
    return f"{what}. That takes {words.money(outlay, case.currency)}, {timing}. {total}"


def _tally(case: Case, built: pd.DataFrame) -> str:
    counts = {table: words.count(n, words.name(table)) for table, n in built["table"].value_counts().items()}
    if "devices" in counts:
        types = case.table("device_types").set_index("id")
        kinds = types.loc[built.loc[built["table"] == "devices", "type"], "kind"].unique()
        counts["devices"] += f" ({', '.join(map(words.name, kinds))})"
    return words.listing(counts.values())


def _proof(plan: "Plan") -> Verdict:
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
        saving += f", or {words.percent(share)} of the investment"
    by = f" by more than {words.percent(plan.gap)} ({saving})" if summary["gap_cost"] >= 0.005 else ""
    text = f"{stopped}{claim}: no {rivals} is cheaper{by}."
    if plan.sound and plan._caveat:
        return Verdict("warn", f"{text} But that model misjudges this plan's cost, so the true gap may be wider.")
    return Verdict("warn" if stopped else "good", text)


def _replay(plan: "Plan") -> Verdict:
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
    failings = words.failings(replay["violations"], replay["unserved_kwh"])
    return Verdict("bad", f"The replay did not hold: in the exact physics the plan {failings}. {cost}.")


def _years(case: Case, stage: int) -> str:
    length = case.settings["planning.years_per_stage"]
    return words.number(stage) if length == 1 else f"{(stage - 1) * length + 1:g}–{stage * length:g}"


def _schedule(case: Case, investments: pd.DataFrame) -> Table:
    built = investments.sort_values(["stage", "cost"], ascending=[True, False], kind="stable")
    cost = words.per(case.currency, "Cost")
    cells = {
        "Stage": built["stage"].tolist(),
        "Years": [_years(case, stage) for stage in built["stage"]],
        "Action": ["Reinforce" if action == "replace" else "Build" for action in built["action"]],
        "Asset": words.assets(built),
        "Type": built["type"].tolist(),
        "Size": _sizes(case, built),
        cost: words.amounts(built["cost"]),
    }
    note = "Costs are not discounted, and fall in the first year of their stage."
    return Table("What to build when", pd.DataFrame(cells), (cost,), note, spare=("Years", "Size"))


def _sizes(case: Case, built: pd.DataFrame) -> list[str]:
    """What each investment amounts to: a device's kind and capacity, a rating, or a length."""
    devices = case.table("device_types").set_index("id")
    transformers = case.table("transformer_types").set_index("id")
    lengths = {t: case.table(t).set_index("id")["length_m"] for t in ("lines", "gas_pipes", "heat_pipes")}

    def size(table: str, id_: str, type_: str) -> str:
        if table == "devices":
            device = devices.loc[type_]
            store = f", {words.energy(device['capacity_kwh'])}" if words.known(device["capacity_kwh"]) else ""
            return f"{words.number(device['capacity_kw'])} kW {words.name(device['kind'])}{store}"
        if table == "transformers":
            return f"{words.number(transformers.loc[type_, 'rating_kva'])} kVA"
        return f"{words.number(lengths[table][id_], 3)} m"

    return [size(*row) for row in zip(built["table"], built["id"], built["type"], strict=True)]


def _shortfalls(worst: pd.DataFrame) -> Table:
    cells = {
        "Stage": worst["stage"].tolist(),
        "Asset": words.assets(worst),
        "Worst at": [words.moment(time) for time in worst["time"]],
        "Quantity": [words.label(quantity) for quantity in worst["quantity"]],
        "Amount": [words.number(value) for value in worst["amount"]],
        "Steps": [words.number(steps) for steps in worst["steps"]],
        "What would help": worst["advice"].tolist(),
    }
    return Table("Where the plan falls short", pd.DataFrame(cells), ("Amount", "Steps"))


def _stage_costs(plan: "Plan") -> Table:
    stages = range(1, int(plan.case.settings["planning.stages"]) + 1)
    costs = plan.costs
    sums = pd.DataFrame(
        {
            words.label(part): costs[costs["part"] == part].groupby("stage")["cost"].sum().reindex(stages)
            for part in ("investment", "operation")
        },
        dtype=float,
    ).fillna(0.0)
    sums["Total"] = sums.sum(axis=1)
    cells = pd.concat([sums, sums.sum().to_frame().T]).apply(words.amounts)
    cells.insert(0, "Stage", [*stages, "All"])
    cells.insert(1, "Years", [*(_years(plan.case, stage) for stage in stages), ""])
    return Table(words.per(plan.case.currency, "Present value by stage"), cells, tuple(sums.columns))
