"""A year in each stage of a plan: its tonnes, its heat and its running cost."""

from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from optim.report import words
from optim.report.business_case import has_emissions, is_compared
from optim.report.content import Table
from optim.report.timetable import Timetable

if TYPE_CHECKING:
    from optim import Plan

_MOST_COLUMNS = 6  # stages side by side. More go one below the other.


class Row(NamedTuple):
    """A figure of each stage, and the decimals that it deserves."""

    label: str
    values: pd.Series
    decimals: int


def stage_rows(plan: "Plan") -> list[Row]:
    stages, currency, compared = plan.stages, plan.case.currency, is_compared(plan)
    if stages.empty:
        return []
    emits, shadow = has_emissions(plan), stages["co2_shadow_per_t"]
    tonnes = words.decimals(stages[["co2_t", "baseline_co2_t"]].abs().max().max(), 100, 1)
    money = words.decimals(stages[["running", "baseline_running"]].abs().max().max(), 1000, 2)
    rows = [
        (emits, "CO₂ (t)", "co2_t", tonnes),
        (emits, "Cap on CO₂ (t)", "co2_max_t", tonnes),
        (emits and compared, "Baseline's CO₂ (t)", "baseline_co2_t", tonnes),
        (
            (shadow > 0).any(),
            words.per(currency, "Cost of one tonne less"),
            "co2_shadow_per_t",
            0 if shadow.max() > 10 else 2,
        ),
        ((stages["curtailed_kwh"] >= 0.5).any(), "Curtailed (kWh)", "curtailed_kwh", 0),
        (True, words.per(currency, "A kWh of heat"), "heat_cost_per_kwh", 4),
        (True, words.per(currency, "Running cost"), "running", money),
        (compared, words.per(currency, "Baseline's running cost"), "baseline_running", money),
    ]
    stages = stages.assign(co2_shadow_per_t=shadow.where(shadow > 0))
    return [Row(label, stages[name], n) for shown, label, name, n in rows if shown and stages[name].notna().any()]


def stage_note(plan: "Plan") -> str:
    note = "The figures of one year, not discounted."
    if plan.stages["heat_cost_per_kwh"].notna().any():
        note += (
            " The cost of heat is that of energy, upkeep and the annuities of new heat assets. A CHP's costs are"
            " split by the energy that it gives."
        )
    if (plan.stages["co2_shadow_per_t"] > 0).any():
        note += " One tonne less is what a tighter cap would cost to run, with nothing else built."
    return note


def stage_table(plan: "Plan") -> Table | None:
    if not (rows := stage_rows(plan)):
        return None
    timetable = Timetable.of(plan.case)
    return side_by_side("A year in each stage", rows, list(map(timetable.heading, timetable.stages)), stage_note(plan))


def side_by_side(title: str, rows: list[Row], headings: list[str], note: str) -> Table:
    figures = [[words.fixed(value, row.decimals) for value in row.values] for row in rows]
    cells = pd.DataFrame(figures, [row.label for row in rows], headings).T
    cells = cells.T.rename_axis("") if len(headings) <= _MOST_COLUMNS else cells.rename_axis("When")
    return Table(title, cells.reset_index(allow_duplicates=True), tuple(cells.columns), note)
