"""A plan beside its baseline, in the figures that a board asks for."""

from typing import TYPE_CHECKING

from iesenv.case import Case, assets, growth
from iesenv.case.kinds import CHARGERS
from optim.planning import economics
from optim.report import investments, words
from optim.report.content import Fact
from optim.report.timetable import Timetable

if TYPE_CHECKING:
    from optim import Plan


def is_capped(plan: "Plan") -> bool:
    return bool(len(plan.stages) and plan.stages["co2_max_t"].notna().any())


def is_own_baseline(plan: "Plan") -> bool:
    """Whether the plan is its baseline: it saves nothing, builds no device but chargers, and changes no heating."""
    built = plan.investments
    devices = built["type"][(built["table"] == "devices") & ~built["group"].isin(CHARGERS)]
    if plan.npv is None or abs(plan.npv) >= words.HALF_CENT or devices.any():
        return False
    return not ((built["table"] == "loads") & (built["action"] == "replace")).any()


def but_chargers(case: Case) -> str:
    """The words " but chargers" if any are on offer, since a baseline may build those."""
    return " but chargers" if assets.offered(case, "devices")["kind"].isin(CHARGERS).any() else ""


def is_compared(plan: "Plan") -> bool:
    """Whether it has a baseline other than itself."""
    return plan.npv is not None and not is_own_baseline(plan)


def cost_per_tonne(plan: "Plan") -> float | None:
    """Where a cap costs money: the extra cost over the tonnes avoided, both discounted."""
    if plan.npv is None or plan.npv > -words.HALF_CENT or not is_capped(plan):
        return None
    avoided = economics.Horizon(plan.case).years @ (plan.stages["baseline_co2_t"] - plan.stages["co2_t"])
    return float(-plan.npv / avoided) if avoided > 1e-6 else None


def outcome(plan: "Plan") -> str:
    """What the plan saves or costs, in a sentence or two."""
    currency, timetable = plan.case.currency, Timetable.of(plan.case)
    over = f"Over {words.count(timetable.length, 'year')}"
    present = f", discounted at {words.percent(rate)} a year" if (rate := _rate(plan)) else ""
    if plan.npv is None or abs(plan.npv) < words.HALF_CENT:
        return f"{over} the district costs {words.money(plan.total_cost, currency)}{present}."
    difference = words.money(abs(plan.npv), currency)
    if plan.npv > 0:
        pays = f" It pays back in {_years(plan.payback_years)}." if plan.payback_years else ""
        if plan.payback_years is None:
            pays = " That counts the value left in its assets at the end, without which it does not pay back."
        return f"{over} the plan saves {difference} against the baseline{present}.{pays}"
    text = f"{over} the plan costs {difference} more than the baseline{present}."
    if (price := cost_per_tonne(plan)) is not None:
        avoided = plan.stages["years"] @ (plan.stages["baseline_co2_t"] - plan.stages["co2_t"])
        text += f" It avoids {words.tonnes(avoided)} t of CO₂, at {words.money(price, currency)} a tonne."
    return text


def baseline(plan: "Plan") -> str:
    """What the plan is compared with."""
    if "baseline_cost" not in plan.summary:
        return ""
    # Where no plan holds, neither does the baseline.
    holds = plan.npv is None or (plan.shortfalls["table"] == "settings").all()
    loads = assets.arrays(plan.case, "loads")
    traits = {
        "serves all demand within the networks' limits": holds,
        f"builds no new device{but_chargers(plan.case)}": True,
        "changes no building's heating": loads["heated"].any(),
        "ignores the cap on CO₂": is_capped(plan),
    }
    what = words.listing(trait for trait, true in traits.items() if true)
    untyped = (loads["heated"] & (loads["type"] == "")).any()
    what += ". A building that has no heating today still takes one" if untyped else ""
    if plan.npv is None:
        why = " in the time given" if plan.status == "time_limit" else ""
        return f"There is no baseline, and so no saving or payback: no plan was found{why} that {what}."
    text = f"The baseline is the cheapest plan found that {what}."
    if is_own_baseline(plan):
        return f"{text} This plan is that baseline, so there is no saving or payback."
    if outlay := plan.cashflows["baseline_investment"].iloc[:-1].sum():
        text += f" Even so it invests {words.money(outlay, plan.case.currency)}, with renewals and not discounted."
    return text


def facts(plan: "Plan") -> list[Fact]:
    currency, timetable = plan.case.currency, Timetable.of(plan.case)
    outlay, now = float(plan.investments["cost"].sum()), investments.due_now(plan.investments)
    due = f"; {words.money(now, currency)} in {timetable.onset(1)}" if 0 < now < outlay else ""
    found = [_money("Investment", outlay, currency, f"not discounted{due}")]
    found += _comparison(plan)
    versus = f"; baseline {words.money(plan.baseline_cost, currency)}" if is_compared(plan) else ""
    found.append(_money("Total cost", plan.total_cost, currency, f"present value{versus}"))
    if len(plan.stages):
        found += [*_emissions(plan), *_heat(plan)]
    return found


def _money(label: str, value: float, currency: str, note: str) -> Fact:
    return Fact(label, words.money(value, currency), note, value, currency)


def _comparison(plan: "Plan") -> list[Fact]:
    if plan.npv is None or is_own_baseline(plan):
        return []
    currency, timetable, years = plan.case.currency, Timetable.of(plan.case), plan.payback_years
    label = "Saving against the baseline" if plan.npv > -words.HALF_CENT else "Extra cost against the baseline"
    first = _money(label, abs(plan.npv), currency, f"net present value over {words.count(timetable.length, 'year')}")
    if (price := cost_per_tonne(plan)) is not None:
        stages = (growth.changed(plan.case, stage) for stage in timetable.stages)
        priced = "; beyond the price of CO₂" if any(each.settings["costs.co2_per_t"] for each in stages) else ""
        note = f"no payback; cost and tonnes both discounted{priced}"
        return [first, _money("Cost of a tonne of CO₂ avoided", price, currency, note)]
    if years is None:
        return [first, Fact("Payback", f"Not in {words.count(timetable.length, 'year')}", "from discounted savings")]
    if not years:
        return [first, Fact("Payback", "At once", "never behind the baseline", 0.0, "years")]
    when = "during" if years % 1 else "at the start of"
    by = f"; {when} {timetable.year(int(years))}" if timetable.first_year else ""
    return [first, Fact("Payback", _years(years), f"from discounted savings{by}", years, "years")]


def _years(years: float) -> str:
    return words.count(round(years, 1) or 0.1, "year")


def _rate(plan: "Plan") -> float:
    return plan.case.settings["planning.discount_rate"]


def _at_the_end(plan: "Plan", label: str) -> str:
    return f"{label} in {Timetable.of(plan.case).during(len(plan.stages))}" if len(plan.stages) > 1 else label


def has_emissions(plan: "Plan") -> bool:
    return is_capped(plan) or bool(len(plan.stages) and plan.stages[["co2_t", "baseline_co2_t"]].abs().max().max() > 0)


def _emissions(plan: "Plan") -> list[Fact]:
    if not has_emissions(plan):
        return []
    last = plan.stages.iloc[-1]
    beside = {"cap": last["co2_max_t"], "baseline": last["baseline_co2_t"] if is_compared(plan) else None}
    note = "; ".join(f"{name} {words.tonnes(tonnes)} t" for name, tonnes in beside.items() if words.known(tonnes))
    return [Fact(_at_the_end(plan, "CO₂"), f"{words.tonnes(last['co2_t'])} t a year", note, last["co2_t"], "t a year")]


def _heat(plan: "Plan") -> list[Fact]:
    if not words.known(cost := plan.stages["heat_cost_per_kwh"].iloc[-1]):
        return []
    currency, note = plan.case.currency, "energy, upkeep and annuities of new assets"
    return [Fact(_at_the_end(plan, "A kWh of heat"), f"{words.rate(cost)} {currency}".strip(), note, cost, currency)]
