"""The charts of a plan: its costs, its bounds and its tightest limits."""

import numpy as np
import pandas as pd

from iesenv import Case
from iesenv.case.kinds import KINDS
from optim.report import style, words
from optim.report.content import Chart
from optim.report.timetable import Timetable

NEAREST = 12  # assets, in the chart of the limits
SMALL = 0.01  # The share of a chart's costs below which a kind of device is not shown by itself.


def cost_chart(costs: pd.DataFrame, part: str, timetable: Timetable, currency: str) -> Chart | None:
    own = costs[(costs["part"] == part) & (costs["cost"].abs() >= words.HALF_CENT)]
    if own.empty:
        return None
    share = own["cost"].abs().groupby(own["group"]).transform("sum") / own["cost"].abs().sum()
    small = (share < SMALL) & own["group"].isin(KINDS)
    if own.loc[small, "group"].nunique() > 1:
        own = own.assign(group=own["group"].mask(small, "other devices"))
    table = own.pivot_table(index="stage", columns="group", values="cost", aggfunc="sum", sort=False)
    table = table.reindex(timetable.stages).fillna(0.0)
    traces = [
        {
            "type": "bar",
            "name": style.text(_cost_label(group, part)),
            "x": [timetable.heading(stage) for stage in table.index],
            "y": style.numbers(table[group]),
            "marker": {"color": style.colour(group), "line": {"color": "white", "width": 0.5}},
            "hoverinfo": "y+name",
        }
        for group in sorted(table, key=[*style.GROUPS, *table].index)
    ]
    figure = style.figure(
        traces,
        barmode="relative",
        bargap=0.4,
        xaxis=style.axis(showgrid=False, type="category"),
        yaxis=style.axis(words.per(currency, "Present value"), hoverformat=",.0f"),
        legend={"x": 1.02, "y": 1, "traceorder": "reversed"},
    )
    notes = {
        "investment": "With renewals, and less the value that is left at the end.",
        "operation": "Energy bought less energy sold, CO₂, charges on the peak, upkeep and running costs.",
    }
    return Chart(f"{part}_cost", f"{words.label(part)} by stage", figure, notes[part], narrow=True)


def _cost_label(group: str, part: str) -> str:
    if group in (*style.CARRIERS, "fuel"):
        return words.label(group) + (" network" if part == "investment" else " bought")
    return words.label(group) + (" charge" if group.endswith(" peak") else "")


def bounds_chart(history: pd.DataFrame, currency: str, estimated: bool) -> Chart | None:
    values = history[["best_cost", "lower_bound"]].astype(float)
    values = values.where(np.isfinite(values))
    stage = history["stage"].astype(float).fillna(0)
    # A row without figures marks a fresh start on a refined model, for which the earlier bounds do not hold.
    # At iteration 0 it only marks a resumed run, which keeps its model.
    starts = (values.isna().all(axis=1) & (history["iteration"] > 0)).groupby(stage).cumsum()
    latest = starts.where(values.notna().any(axis=1)).groupby(stage).transform("max")
    superseded = values[starts < latest].notna().any(axis=None)
    values = values[starts == latest]
    if values.empty:
        return None
    traces = [
        {
            "type": "scatter",
            "mode": "lines+markers",
            "name": name,
            "legendgroup": name,
            "showlegend": bool(nth == 0),
            "x": style.numbers(history["seconds"][own.index]),
            "y": style.numbers(own[column]),
            "line": {"shape": "hv", "color": fill},
            "marker": {"size": 4},
        }
        for nth, (_, own) in enumerate(values.groupby(stage))
        for column, name, fill in (
            ("best_cost", "Best plan", style.ACCENT),
            ("lower_bound", "Estimated bound" if estimated else "Lower bound", style.GOOD),
        )
        if values[column].notna().any()
    ]
    yaxis = style.axis(words.per(currency, "Cost"), hoverformat=",.0f")
    final = values.ffill().iloc[-1]
    if not stage.any() and final.notna().all():
        # The first plans and bounds can be far out, and would flatten the end, which is what matters.
        reach = max(3 * (final["best_cost"] - final["lower_bound"]), 0.1 * abs(final["best_cost"]), 1e-6)
        low = max(values.min(axis=None), final["lower_bound"] - reach)
        high = min(values.max(axis=None), final["best_cost"] + reach)
        yaxis["range"] = [float(low - 0.03 * reach), float(high + 0.03 * reach)]
    figure = style.figure(traces, height=400, xaxis=style.axis("Seconds", rangemode="tozero"), yaxis=yaxis)
    note = "One pair of lines for each stage." if stage.any() else "The optimum lies between the two lines."
    if estimated:
        note = "The bound is an estimate from the representative days."
    if superseded:
        note += " Earlier rounds, on a coarser model, are left out."
    if values["lower_bound"].isna().all():
        note = "This method proves no lower bound."
    return Chart("bounds", "The bounds closing", figure, note, narrow=True)


def limits_chart(limits: pd.DataFrame, case: Case) -> Chart | None:
    """The assets with least room. Margins are shares of the limit, positive where it is broken."""
    worst = limits.dropna(subset="margin").sort_values("margin", ascending=False, kind="stable")
    # A supply that takes nothing back is at that limit whenever it is idle, which is no news.
    idle = (worst["quantity"] == "export_max_kw") & (worst["limit"] == 0) & (worst["margin"] <= 1e-4)
    worst = worst[~idle].drop_duplicates(["table", "id"])
    # Voltages always lie within a few per cent of their limits, and would crowd out everything else.
    worst = worst[(worst.groupby("table").cumcount() < 3) | (worst["margin"] > 1e-4)].head(NEAREST)
    if worst.empty:
        return None
    timetable = Timetable.of(case)
    room = (-100 * worst["margin"].to_numpy(float)).round(2) + 0
    names = [
        f"{asset}, {words.name(quantity).split(' (')[0]}"
        for asset, quantity in zip(words.assets(worst, case), worst["quantity"], strict=True)
    ]
    tips = [
        style.text(f"{name}: the limit is {words.number(limit)}")
        for name, limit in zip(names, worst["limit"], strict=True)
    ]
    series = style.bars(
        "Room",
        room,
        [style.BAD if left < -0.01 else style.WARN if left < 5 else style.ACCENT for left in room],
        text=[f"{_room(left)}, {timetable.during(s)}" for left, s in zip(room, worst["stage"], strict=True)],
        hovertext=tips,
        hoverinfo="text",
    )
    figure = style.bar_figure(names, [series], "Room left (% of the limit)")
    if room.min() < 0:
        figure["layout"]["xaxis"]["range"][0] = float(room.min() - 0.6 * np.ptp([*room, 0]))
    figure["layout"]["height"] = 400
    note = "Up to three of each kind, in their worst step. Optimal operation goes right up to a limit."
    return Chart("limits", "The assets nearest their limits", figure, note, narrow=True)


def _room(percent: float) -> str:
    return "at its limit" if -0.01 <= percent < 0.05 else words.percent(percent / 100)
