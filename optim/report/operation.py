"""The report of a simulation or a dispatch."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from iesenv.case import assets, timeline
from iesenv.case.heating import NOTHING
from iesenv.case.schema import CARRIERS
from optim.report import operation_charts as charts
from optim.report import operation_schedules as schedules
from optim.report import town, words
from optim.report.content import Chart, Fact, Overview, Section, Table, Tone, Verdict, section
from optim.report.operation_controls import controls, curtailed
from optim.report.operation_levels import LEVELS, level, temperature
from optim.report.operation_map import loading_map
from optim.report.periods import Period

if TYPE_CHECKING:
    from iesenv import Result


def overview(result: "Result") -> Overview:
    case, summary, period = result.case, result.summary, _period(result)
    optimised = "lower_bound" in summary
    hours = words.count(len(period.times) * period.step_hours, "hour")
    since = f" from {words.moment(period.times[0])}" if isinstance(period.times, pd.DatetimeIndex) else ""
    how = "With optimised set points, running" if optimised else "Running"
    cost = words.money(result.cost, case.currency) if result.cost else "nothing at this case's prices"
    lead = f"{how} the district for {hours}{since} costs {cost}."
    energy = result.balance.groupby("group")["kwh"].sum().abs()
    facts = [
        Fact("Cost", words.money(result.cost, case.currency), _cost_note(result)),
        Fact("Demand", words.energy(energy.get("load", 0)), f"{words.energy(result.unserved_kwh)} unserved"),
        Fact(
            "Network losses",
            words.energy(energy.get("loss", 0)),
            f"and {words.energy(energy.get('pump', 0))} for pumps",
        ),
        Fact("CO₂", f"{words.number(result.co2_t, 3)} t", "of the energy and fuel bought"),
        *curtailed(result._digest),
        *schedules.facts(result),
    ]
    verdicts = [*schedules.not_followed(result), _soundness(result)] + ([_proof(result)] if optimised else [])
    tables = _violations(result), schedules.clipped(result), _unserved(result), _heating(result)
    kind = "Dispatch" if optimised else "Simulation"
    return Overview(kind, case.name, lead, facts, verdicts, [table for table in tables if table])


def sections(result: "Result") -> list[Section]:
    digest, period = result._digest, _period(result)
    flows: dict[str, dict[str, np.ndarray]] = {carrier: {} for carrier in CARRIERS}
    for (carrier, group), kw in digest.flows.items():
        flows[carrier][group] = kw
    balances = [charts.balance(f"{c}_balance", words.label(c), flows[c], period) for c in CARRIERS]
    nodal = charts.nodal_prices(result._states, result.prices) if hasattr(result, "prices") else {}
    prices = charts.prices(digest, nodal, period)
    levels = [level(kind, digest, period) for kind in LEVELS]
    return [
        section("Balance", *balances, charts.storage(digest, period)),
        section("Peak weeks", *(_peak_week(carrier, flows[carrier], period) for carrier in CARRIERS)),
        section("Costs", prices, charts.costs(result.costs, result.case.currency)),
        schedules.charts(result, period),
        controls(digest, period),
        section("Limits", *levels, temperature(digest, period), _binding(result)),
        section("Map", loading_map(digest)),
    ]


def _period(result: "Result") -> Period:
    times = timeline.times(result.case)[result._rows]
    return Period.whole(times, timeline.step_hours(result.case))


def _peak_week(carrier: str, flows: dict[str, np.ndarray], period: Period) -> Chart | None:
    """The steps that the means of a long run hide."""
    drawn = flows.get("load", 0) + flows.get(f"{carrier}_heating", 0)
    if period.block * period.step_hours < 24 or period.block == 1 or not np.any(drawn):
        return None
    week = period.around(int(np.argmin(drawn)))
    return charts.balance(f"{carrier}_peak", f"{words.label(carrier)}, around its highest demand", flows, week)


def _cost_note(result: "Result") -> str:
    paid = result.costs.groupby("part")["cost"].sum()
    charges = {"unserved": "unserved energy", "peak": "charges on the peak", "start": "starts"}
    notes = [f"{words.amount(paid[part])} of it for {what}" for part, what in charges.items() if paid.get(part)]
    return "; ".join(notes) or "in the exact physics"


def _soundness(result: "Result") -> Verdict:
    if failings := words.failings(result.summary["violations"], result.unserved_kwh):
        return Verdict("bad", f"In the exact physics this operation {failings}.")
    tone: Tone = "good" if result._digest.worst_clipped.empty else "warn"
    return Verdict(tone, "In the exact physics no limit is broken, and all demand is served.")


def _proof(result: "Result") -> Verdict:
    bound, gap = result.summary["lower_bound"], result.summary["gap"]
    if not words.known(bound):
        return Verdict("warn", "There is no lower bound, so a cheaper dispatch may exist.")
    text = f"No dispatch within the limits costs less than {words.money(bound, result.case.currency)}"
    if not words.known(gap) or result.summary["violations"]:
        return Verdict("warn", f"{text}.")
    if not result.cost and gap <= 0.01:
        return Verdict("good", f"{text}.")
    return Verdict("good" if gap <= 0.01 else "warn", f"{text}: a gap of {words.percent(gap)}.")


def _violations(result: "Result") -> Table | None:
    """One row for each limit, the most often broken first."""
    if (worst := result._worst_violations).empty:
        return None
    worst = worst.sort_values(["steps", "apart"], ascending=False, kind="stable")
    cells = {
        "Asset": words.assets(worst, result.case),
        "Quantity": [words.label(quantity) for quantity in worst["quantity"]],
        "Worst at": [words.moment(time) for time in worst["time"]],
        "Value": [words.number(value, 5) for value in worst["value"]],
        "Limit": [words.number(value, 5) for value in worst["limit"]],
        "Steps": [words.number(steps) for steps in worst["steps"]],
    }
    return Table("Broken limits", pd.DataFrame(cells), ("Value", "Limit", "Steps"))


def _unserved(result: "Result") -> Table | None:
    """The loads and sessions that went short, and the supplies that gave more than they can."""
    digest, model, period = result._digest, result._model, _period(result)
    causes = _causes(getattr(result, "shortfalls", None))
    rows, unheated = [], assets.arrays(result.case, "loads")["carrier"] == NOTHING
    if (kw := digest.by_step["unheated_kw"]).any():
        where = words.count((digest.highest.unserved_kw[0, unheated] > 0).sum(), "building")
        cause = "No heating yet. Give a type in loads, or a plan with --plan."
        rows.append(_shortage(where, kw.sum(), kw.max(), int(kw.argmax()), period, cause))
    for table, quantity, listed in (("loads", "unserved_kw", ~unheated), ("supplies", "excess_kw", True)):
        names = words.assets(pd.DataFrame({"table": table, "id": model.ids[table]}), result.case)
        total, most, step = (getattr(each, quantity)[0] for each in (digest.total, digest.highest, digest.highest_at))
        for n in np.flatnonzero(most * listed):
            usual = "More than its max_kw is drawn." if table == "supplies" else ""
            cause = causes.get((table, model.ids[table][n]), usual)
            rows.append(_shortage(names[n], total[n], most[n], step[n], period, cause))
    short = digest.sessions[digest.sessions["unserved_kwh"] > 0]
    names = words.assets(short.assign(table="sessions"), result.case)
    for where, n, name, kwh in zip(names, short.index, short["id"], short["unserved_kwh"], strict=True):
        step, kw = int(np.ceil(model.sessions.departure[n])) - 1 - digest.rows[0], kwh / period.step_hours
        cause = causes.get(("sessions", name), "It leaves before it is charged.")
        rows.append(_shortage(where, kw, kw, step, period, cause))
    if not rows:
        return None
    columns = ["Where", "Worst at", "Most (kW)", "In all", "Cause"]
    cells = pd.DataFrame([row[1:] for row in sorted(rows, reverse=True)], columns=columns)
    return Table("Unserved demand", cells.loc[:, (cells != "").any()], ("Most (kW)", "In all"))


def _shortage(where: str, sum_kw: float, most_kw: float, step: int, period: Period, cause: str) -> tuple[Any, ...]:
    """A row of that table, after the kWh by which it is ranked."""
    kwh = sum_kw * period.step_hours
    return kwh, where, words.moment(period.times[step]), words.number(most_kw), words.energy(kwh), cause


def _heating(result: "Result") -> Table | None:
    case, total = result.case, result._digest.total
    loads = assets.arrays(case, "loads")
    if not loads["heated"].any():
        return None
    there = (case._content.tables["loads"]["carrier"] == "heat") & assets.is_there(loads, 1)
    kwh = pd.Series(total.load_kw[0] * total.model.step_hours)[there]
    sums, heatings = kwh.groupby(town.heating_of(case)[there]).agg(["size", "sum"]), town.heatings(case)
    cells = {
        "Heating": [heatings[n].name for n in sums.index],
        "Buildings": [words.number(count) for count in sums["size"]],
        "Heat demand": [words.energy(each) for each in sums["sum"]],
    }
    return Table("Buildings by heating", pd.DataFrame(cells), ("Buildings", "Heat demand"))


def _causes(shortfalls: pd.DataFrame | None) -> dict[Any, str]:
    """The cause of each load's or supply's largest shortfall."""
    return {} if shortfalls is None else shortfalls.sort_values("kw").groupby(["table", "id"])["cause"].last().to_dict()


def _binding(result: "Result") -> Table | None:
    binding = getattr(result, "binding", None)
    if binding is None or binding.empty:
        return None
    limits = binding.groupby(["table", "id", "quantity"], as_index=False).agg(
        limit=("limit", "max"), steps=("limit", "size"), worth=("shadow_price", "sum")
    )
    limits = limits.sort_values("worth", ascending=False, kind="stable")
    cells = {
        "Asset": words.assets(limits, result.case),
        "Quantity": [words.label(quantity) for quantity in limits["quantity"]],
        "Limit": [words.number(value) for value in limits["limit"]],
        "Steps": [words.number(steps) for steps in limits["steps"]],
        words.per(result.case.currency, "Saving"): [words.number(value, 3) for value in limits["worth"]],
    }
    note = "The saving is for each unit by which the limit is eased, summed over the steps."
    return Table("Limits that bind", pd.DataFrame(cells), tuple(cells)[2:], note)
