"""A plan's cash flows and emissions over the years, beside its baseline's."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optim.report import style, words
from optim.report.business_case import has_emissions, is_compared
from optim.report.content import Chart, Table
from optim.report.timetable import Timetable

if TYPE_CHECKING:
    from optim import Plan


def _year_axis(timetable: Timetable) -> dict[str, Any]:
    step = next(step for step in (1, 2, 5, 10, 50, 500, 5000) if timetable.length <= 8 * step)
    options = {"showgrid": False, "tickformat": "d", "separatethousands": False, "dtick": step}
    return style.axis("" if timetable.first_year else "Year", tick0=timetable.year(0), **options)


def _columns(name: str, x: list[Any], values: Any, fill: str) -> dict[str, Any]:
    return {"type": "bar", "name": name, "x": x, "y": style.numbers(values), "marker": {"color": fill}}


def _saved(flows: pd.DataFrame, part: str) -> pd.Series:
    return flows[f"baseline_{part}"] - flows[part]


def yearly_chart(plan: "Plan") -> Chart | None:
    flows, timetable, compared = plan.cashflows, Timetable.of(plan.case), is_compared(plan)
    if flows.empty:
        return None
    x = [timetable.year(year) for year in flows["year"]]
    invested, running = (_saved(flows, part) if compared else flows[part] for part in ("investment", "running"))
    left = flows["year"] == timetable.length
    series = [
        ("Investment", invested.mask(left, 0), style.ACCENT),
        ("Running cost", running, style.GOOD if compared else style.FAINT),
        ("Value left at the end", invested.where(left, 0), "#a8c6e4"),
    ]
    if not (
        traces := [
            _columns(name, x, values, fill) for name, values, fill in series if values.abs().max() > words.HALF_CENT
        ]
    ):
        return None
    yaxis = style.axis(words.per(plan.case.currency, "Saved" if compared else "Paid"), hoverformat=",.0f")
    figure = style.figure(traces, barmode="relative", xaxis=_year_axis(timetable), yaxis=yaxis, hovermode="x unified")
    if compared:
        note = "Not discounted. Above the axis the plan pays less than the baseline, and below it more."
        return Chart("cashflows", "Each year against the baseline", figure, note, narrow=True)
    return Chart("cashflows", "What is paid each year", figure, "Not discounted.")


def payback_chart(plan: "Plan") -> Chart | None:
    """Investments fall at the start of a year, and savings come in during it."""
    if not is_compared(plan):
        return None
    flows, timetable = plan.cashflows, Timetable.of(plan.case)
    steps = np.c_[_saved(flows, "investment"), _saved(flows, "running")] * flows[["discount_factor"]].to_numpy()
    ahead = np.r_[0, steps.ravel().cumsum()[:-1]]
    line = {
        "type": "scatter",
        "mode": "lines",
        "name": "Saved so far",
        "x": [timetable.year(year) for year in np.repeat(flows["year"], 2).tolist()],
        "y": style.numbers(ahead),
        "line": {"color": style.ACCENT, "width": 2.5},
        "fill": "tozeroy",
        "fillcolor": style.faded(style.ACCENT, 0.1),
        "hovertemplate": "Start of %{x}: %{y:,.0f}<extra></extra>",
    }
    marks = [(float(timetable.length), ahead[-1], words.money(ahead[-1], plan.case.currency), "middle left")]
    if plan.payback_years:
        marks.append((plan.payback_years, 0, "Paid back", "top left"))
    years, values, texts, sides = zip(*marks, strict=True)
    points = {
        "type": "scatter",
        "mode": "markers+text",
        "x": [timetable.year(0) + year for year in years],
        "y": style.numbers(values),
        "text": [style.text(f"{text} ") for text in texts],
        "textposition": list(sides),
        "marker": {"color": style.INK, "size": 8},
        "hoverinfo": "skip",
        "cliponaxis": False,
    }
    yaxis = style.axis(words.per(plan.case.currency, "Present value"), zerolinecolor=style.MUTED)
    figure = style.figure([line, points], xaxis=_year_axis(timetable), yaxis=yaxis, showlegend=False)
    note = "The same sums, discounted and added up. The last step is the value left at the end."
    return Chart("payback", "The saving so far", figure, note, narrow=True)


def cashflow_table(plan: "Plan") -> Table | None:
    flows, timetable = plan.cashflows, Timetable.of(plan.case)
    if flows.empty:
        return None
    sums = {"Investment": flows["investment"], "Running cost": flows["running"]}
    if is_compared(plan):
        sums |= {
            "Baseline's investment": flows["baseline_investment"],
            "Baseline's running cost": flows["baseline_running"],
        }
        sums["Saving"] = _saved(flows, "investment") + _saved(flows, "running")
    else:
        sums["Total"] = flows["investment"] + flows["running"]
    frame = pd.DataFrame(sums)
    frame.loc[len(frame)] = flows["discount_factor"] @ frame
    cells = pd.DataFrame(np.reshape(words.amounts(frame.to_numpy().ravel()), frame.shape), columns=frame.columns)
    years = [str(timetable.year(year)) for year in flows["year"][:-1]]
    cells.insert(0, "Year", [*years, "Value left", "Present value"])
    cells["Discount factor"] = [*(words.fixed(factor, 3) for factor in flows["discount_factor"]), ""]
    note = (
        "Each year's sums are not discounted, and include renewals. The value left in new assets counts as a "
        "negative investment. The last row multiplies each row by its discount factor and adds them up."
    )
    return Table(words.per(plan.case.currency, "Cash flows"), cells, tuple(cells.columns[1:]), note, total=True)


def co2_chart(plan: "Plan") -> Chart | None:
    if not has_emissions(plan):
        return None
    stages, timetable = plan.stages, Timetable.of(plan.case)
    x = list(range(len(stages)))
    traces = [_columns("Baseline", x, stages["baseline_co2_t"], style.FAINT)] if is_compared(plan) else []
    traces.append(_columns("Plan", x, stages["co2_t"], style.GOOD))
    if stages["co2_max_t"].notna().any():
        caps = np.repeat(stages["co2_max_t"].to_numpy(float), 3)
        traces.append(
            {
                "type": "scatter",
                "mode": "lines",
                "name": "Cap",
                "x": style.numbers(np.add.outer(x, [-0.42, 0.42, np.nan]).ravel()),
                "y": style.numbers(caps),
                "line": {"color": style.BAD, "width": 2.5, "dash": "dash"},
            }
        )
    xaxis = style.named_axis([timetable.heading(stage) for stage in timetable.stages])
    yaxis = style.axis("t a year", hoverformat=",.5~r", exponentformat="none")
    figure = style.figure([each | {"hoverinfo": "y+name"} for each in traces], bargap=0.35, xaxis=xaxis, yaxis=yaxis)
    return Chart("co2", "CO₂ by stage", figure, "Of the energy bought, and of fuel from outside the networks.")
