"""The report of a simulation or a dispatch."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from iesenv import _ledger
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
        *curtailed(result._states),
        *schedules.facts(result),
    ]
    verdicts = [*schedules.not_followed(result), _soundness(result)] + ([_proof(result)] if optimised else [])
    tables = _violations(result), schedules.clipped(result), _unserved(result), _heating(result)
    kind = "Dispatch" if optimised else "Simulation"
    return Overview(kind, case.name, lead, facts, verdicts, [table for table in tables if table])


def sections(result: "Result") -> list[Section]:
    states, period = result._states, _period(result)
    flows: dict[str, dict[str, np.ndarray]] = {carrier: {} for carrier in CARRIERS}
    for (carrier, group), kw in _ledger.flows(states).items():
        flows[carrier][group] = kw
    balances = [charts.balance(f"{c}_balance", words.label(c), flows[c], period) for c in CARRIERS]
    prices = charts.prices(states, getattr(result, "prices", None), period)
    levels = [level(kind, states, period) for kind in LEVELS]
    return [
        section("Balance", *balances, charts.storage(states, period)),
        section("Peak weeks", *(_peak_week(carrier, flows[carrier], period) for carrier in CARRIERS)),
        section("Costs", prices, charts.costs(result.costs, result.case.currency)),
        schedules.charts(result, period),
        controls(states, period),
        section("Limits", *levels, temperature(states, period), _binding(result)),
        section("Map", loading_map(result.case, states, result.violations)),
    ]


def _period(result: "Result") -> Period:
    times = timeline.times(result.case)[np.asarray(result._states.rows)]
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
    tone: Tone = "good" if result.clipped.empty else "warn"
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
    if (violations := result.violations).empty:
        return None
    limit = ["table", "id", "quantity"]
    excess = (violations["value"] - violations["limit"]).abs()
    rows = violations.assign(excess=excess, steps=violations.groupby(limit)["id"].transform("size"))
    worst = rows.sort_values(["steps", "excess"], ascending=False, kind="stable").drop_duplicates(limit)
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
    states, period = result._states, _period(result)
    causes = _causes(getattr(result, "shortfalls", None))
    rows, unheated = [], assets.arrays(result.case, "loads")["carrier"] == NOTHING
    if (kw := states.unserved_kw @ unheated).any():
        where = words.count(states.unserved_kw[:, unheated].any(axis=0).sum(), "building")
        rows.append(_shortage(where, kw, period, "No heating yet. Give a type in loads, or a plan with --plan."))
    for table, kw in (("loads", states.unserved_kw * ~unheated), ("supplies", states.excess_kw)):
        names = words.assets(pd.DataFrame({"table": table, "id": states.model.ids[table]}), result.case)
        for n in np.flatnonzero(kw.any(axis=0)):
            usual = "More than its max_kw is drawn." if table == "supplies" else ""
            rows.append(_shortage(names[n], kw[:, n], period, causes.get((table, states.model.ids[table][n]), usual)))
    sessions = result.sessions.set_index("id")["unserved_kwh"]
    for name, kwh in sessions[sessions > 0].items():
        step, kw = int(np.ceil(states.model.sessions.departure[states.model.sessions.id == name][0])), 0 * states.cost
        kw[step - 1 - states.rows[0]] = kwh / period.step_hours
        where = words.assets(pd.DataFrame({"table": ["sessions"], "id": [name]}), result.case)[0]
        rows.append(_shortage(where, kw, period, causes.get(("sessions", name), "It leaves before it is charged.")))
    if not rows:
        return None
    columns = ["Where", "Worst at", "Most (kW)", "In all", "Cause"]
    cells = pd.DataFrame([row[1:] for row in sorted(rows, reverse=True)], columns=columns)
    return Table("Unserved demand", cells.loc[:, (cells != "").any()], ("Most (kW)", "In all"))


def _shortage(where: str, kw: np.ndarray, period: Period, cause: str) -> tuple[Any, ...]:
    """A row of that table, after the kWh by which it is ranked."""
    kwh = kw.sum() * period.step_hours
    return kwh, where, words.moment(period.times[kw.argmax()]), words.number(kw.max()), words.energy(kwh), cause


def _heating(result: "Result") -> Table | None:
    case, states = result.case, result._states
    loads = assets.arrays(case, "loads")
    if not loads["heated"].any():
        return None
    there = (case._content.tables["loads"]["carrier"] == "heat") & assets.is_there(loads, 1)
    kwh = pd.Series(states.load_kw.sum(axis=0) * states.model.step_hours)[there]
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
