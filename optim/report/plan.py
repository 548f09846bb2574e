"""The report of a plan: its business case, then the map, the costs, and how sure it all is."""

from typing import TYPE_CHECKING

import pandas as pd

from optim.report import (
    business_case,
    business_charts,
    existing,
    investments,
    outages,
    plan_charts,
    plan_verdicts,
    stage_figures,
    town_figures,
    town_map,
    words,
)
from optim.report.content import Overview, Remarks, Section, Table, section
from optim.report.plan_map import plan_map
from optim.report.plane import Plane
from optim.report.sankey import energy_chart
from optim.report.timetable import Timetable
from optim.report.town import Town, is_town

if TYPE_CHECKING:
    from optim import Plan


def overview(plan: "Plan") -> Overview:
    case, alerts = plan.case, plan_verdicts.alerts(plan)
    built = investments.described(case, plan.investments)
    town = Town(case, plan.investments) if is_town(case) else None
    tables = [town_figures.heating_table(town)] if town and len(town.heatings) > 2 else []
    tables += [stage_figures.stage_table(plan), investments.schedule(case, built)]
    tables += [investments.switching(case, plan.investments), plan_verdicts.shortfalls(plan)]
    verdicts = [plan_verdicts.replay(plan)]
    if not plan.contingencies.empty:
        verdicts.append(outages.verdict(plan.contingencies))
    return Overview(
        "Heat plan" if town else "Expansion plan",
        case.name,
        f"{investments.summary(case, built, town_figures.summary(town) if town else '')} {business_case.outcome(plan)}",
        business_case.facts(plan) + (town_figures.facts(town) if town else []),
        [verdict for verdict in verdicts if verdict not in alerts],
        [table for table in tables if table],
        alerts=alerts,
        note=business_case.baseline(plan),
        details=plan_verdicts.search(plan),
        map_first=bool(town),
    )


def sections(plan: "Plan") -> list[Section]:
    case, timetable = plan.case, Timetable.of(plan.case)
    built = investments.described(case, plan.investments)
    costs = [plan_charts.cost_chart(plan.costs, part, timetable, case.currency) for part in ("investment", "operation")]
    searched = f"The search took {words.duration(plan.summary['seconds'])}."
    town = _town_sections(plan, built) if is_town(case) else []
    return [
        *town,
        section(
            "Cash flows",
            business_charts.yearly_chart(plan),
            business_charts.payback_chart(plan),
            business_charts.cashflow_table(plan),
        ),
        section("Reasons", investments.reasons(case, built)),
        outages.plan_section(plan),
        section("Emissions", business_charts.co2_chart(plan)),
        *([] if town else [_map_section(plan, built)]),
        section("Costs", *costs, _stage_costs(plan)),
        section("Energy", energy_chart(plan.energy, timetable)),
        section(
            "Confidence",
            Remarks("Could another plan be cheaper?", plan_verdicts.search(plan), searched),
            plan_charts.bounds_chart(plan.history, case.currency, plan.bound_kind == "estimated"),
            plan_charts.limits_chart(plan.limits, case),
        ),
    ]


def _map_section(plan: "Plan", built: pd.DataFrame) -> Section:
    return section("Map", plan_map(plan.case, built, plan.investments), existing.arrivals_and_ends(plan.case, built))


def _town_sections(plan: "Plan", built: pd.DataFrame) -> list[Section]:
    """Without coordinates, the drawing of the networks stands in for the maps."""
    case, town, plane = plan.case, Town(plan.case, plan.investments), Plane.of(plan.case)
    drawing = (
        town_map.heat_map(town, plane, built)
        if plane
        else plan_map(case, built[built["table"] != "loads"], plan.investments)
    )
    others = [town_map.gas_map(town, plane), town_map.power_map(town, plane)] if plane else []
    return [
        section(
            "Map and schedule", drawing, *town_figures.heating_charts(town), existing.arrivals_and_ends(case, built)
        ),
        section("Heat network", town_figures.heat_network_table(town, plan.energy), town_figures.sizes_chart(town)),
        section("Gas and power", *others, town_figures.other_networks_table(town), investments.cables(case, built)),
    ]


def _stage_costs(plan: "Plan") -> Table:
    timetable, costs = Timetable.of(plan.case), plan.costs
    stages = timetable.stages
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
    cells.insert(1, "Years", [*(timetable.years(stage) for stage in stages), ""])
    note = "Investment here is discounted, with renewals and less the value left at the end, so it is not the outlay."
    return Table(words.per(plan.case.currency, "Present value by stage"), cells, tuple(sums.columns), note, total=True)
