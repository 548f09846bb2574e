"""The charts of energy and money in a simulation or dispatch."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from iesenv._digest import MOST_SERIES, Digest, largest_stores
from iesenv.case import assets
from iesenv.case.schema import CARRIERS
from iesenv.physics.states import States
from optim.report import style, words
from optim.report.content import Chart
from optim.report.periods import Period, over_time

PARTS = {
    "purchase": "{} bought",
    "export": "{} sold",
    "co2": "{}: CO₂",
    "peak": "{}: charge on the peak",
    "om": "{}: running cost",
    "start": "{}: starts",
    "extra": "{}",
    "unserved": "Unserved energy",
}


def balance(name: str, title: str, flows: dict[str, np.ndarray], period: Period) -> Chart | None:
    """One carrier's flows, in kW by group and positive into the network."""
    flows = {group: kw for group, kw in flows.items() if np.abs(kw[period.steps]).max() > 1e-3}
    if not flows:
        return None
    if len(period.times) == 1:
        kw = [values[0] for values in flows.values()]
        series = style.bars("kW", kw, list(map(style.colour, flows)), text=[words.number(value) for value in kw])
        figure = style.bar_figure(list(map(words.label, flows)), [series], "kW")
        return Chart(name, title, figure, "Sources to the right, uses to the left.", narrow=True)
    # Demand lies next to the axis, where its shape can be read, and the supply makes up the top.
    order = sorted(flows, key=lambda group: {"load": 0, "supply": 2, "export": 2, "unserved": 3}.get(group, 1))
    traces = [trace for group in order for trace in _areas(group, period.mean(flows[group]), period)]
    note = "Sources above the axis, uses below." + period.note("The mean")
    return Chart(name, title, over_time(traces, "kW", height=380), note)


def _areas(group: str, kw: np.ndarray, period: Period) -> list[dict[str, Any]]:
    """A group's share of the stack above the axis and of that below. The first has the legend and the tip."""
    kw = np.append(kw, kw[-1])  # The last step has an end, too.
    sides = {"above": np.maximum(kw, 0), "below": np.minimum(kw, 0)}
    first, *other = (
        {
            "type": "scatter",
            "mode": "none",
            "name": words.label(group),
            "legendgroup": group,
            "stackgroup": side,
            "x": [*period.x, period.end],
            "y": style.numbers(values),
            "line": {"shape": "hv"},
            "fillcolor": style.colour(group),
        }
        for side, values in sides.items()
        if values.any() or (side == "above" and not kw.any())
    )
    tip = {"customdata": style.numbers(kw), "hovertemplate": "%{customdata:,.4~r} kW"}
    return [first | tip, *(trace | {"showlegend": False, "hoverinfo": "skip"} for trace in other)]


def storage(digest: Digest, period: Period) -> Chart | None:
    model, stores, kwh = digest.model, largest_stores(digest.model), digest.by_step["stored_kwh"]
    if not len(stores) or len(period.times) == 1:
        return None
    # A store's content is that at the end of its step.
    period = replace(period, times=period.times + pd.Timedelta(hours=period.step_hours))
    traces, names = [], words.own_names(model.case, "devices")
    for nth, n in enumerate(stores):
        id_ = model.ids["devices"][n]
        name = f"{names.get(id_, id_)} (of {words.energy(model.capacity_kwh[n])})"
        if period.block == 1:
            traces.append(period.line(name, kwh[:, nth], style.nth_colour(nth)))
        else:
            traces += period.band(name, kwh[:, [nth]], style.nth_colour(nth))
    figure = over_time(traces, "kWh")
    figure["layout"]["yaxis"]["rangemode"] = "tozero"
    which = f"the {MOST_SERIES} largest stores" if model.is_store.sum() > MOST_SERIES else "each store"
    return Chart("storage", "Storage", figure, f"The content of {which}." + period.note("The extremes"), narrow=True)


def by_asset(name: str, title: str, unit: str, names: list[str], values: np.ndarray, period: Period) -> Chart | None:
    """A line for each column of `values`, or one band for many. Of those, the lowest and the highest are enough."""
    if not names:
        return None
    if len(names) > MOST_SERIES or period.block > 1:
        traces = period.band(names[0] if len(names) == 1 else f"All {len(names)}", values, style.colour("power"))
        note = "From the lowest to the highest." + period.note("The extremes")
    else:
        traces = [period.line(own, values[:, n], style.nth_colour(n), shape="hv") for n, own in enumerate(names)]
        note = ""
    return Chart(name, title, over_time(traces, unit), note, narrow=True)


def costs(parts: pd.DataFrame, currency: str) -> Chart | None:
    parts = parts[parts["cost"].abs() > max(1e-4 * parts["cost"].abs().max(), words.HALF_CENT)].sort_values(
        "cost", ascending=False
    )
    if parts.empty:
        return None
    names = [PARTS[part].format(words.label(group)) for part, group in zip(parts["part"], parts["group"], strict=True)]
    series = style.bars(
        "Cost", parts["cost"], list(map(style.colour, parts["group"])), text=words.amounts(parts["cost"])
    )
    return Chart("costs", "Where the money goes", style.bar_figure(names, [series], words.per(currency, "Cost")))


def prices(digest: Digest, nodal: dict[str, np.ndarray], period: Period) -> Chart | None:
    """What each supply charges and, in a dispatch, what one more kWh costs at the nodes."""
    model, (buy, _) = digest.model, digest.model.prices(digest.rows)
    series = [
        (
            f"{words.label(CARRIERS[model.supply_carrier[n]])} from {id_}",
            CARRIERS[model.supply_carrier[n]],
            buy[:, n],
        )
        for n, id_ in enumerate(model.ids["supplies"])
        if buy[:, n].any()
    ][:MOST_SERIES]
    if not series and not any(np.nan_to_num(values).any() for values in nodal.values()):
        return None
    unit, note = f"{model.case.currency} per kWh".strip(), "The supplies' prices include CO₂."
    if assets.arrays(model.case, "supplies")["peak_price_per_kw"].any():
        note += " Their charges on the peak come on top."
    if len(period.times) == 1:
        series += [(f"{words.label(c)}, dearest load", c, np.fmax.reduce(v, axis=1)) for c, v in nodal.items()]
        names, carriers, values = zip(*series, strict=True)
        bars = style.bars("Price", np.ravel(values), list(map(style.colour, carriers)))
        return Chart("prices", "Prices", style.bar_figure(list(names), [bars], unit), note, narrow=True)
    traces = [
        period.line(name, values, style.colour(carrier), dash="dot" if nodal else "solid")
        for name, carrier, values in series
    ]
    for carrier, values in nodal.items():
        traces += period.band(f"{words.label(carrier)}, marginal", values, style.colour(carrier))
    note += period.note("The mean") + (" Bands span the marginal prices at the loads." if nodal else "")
    figure = over_time(traces, unit)
    # A moment of scarcity, priced near the charge for unserved energy, would flatten everything else.
    shown = np.array([trace["y"] for trace in traces], dtype=float)
    reach = 3 * np.abs(shown[: len(series)]).max(initial=0)
    if reach and np.nanmax(np.abs(shown)) > reach:
        low, high = np.clip([np.nanmin(shown), np.nanmax(shown)], -reach, reach)
        figure["layout"]["yaxis"]["range"] = [float(low - 0.02 * reach), float(high + 0.02 * reach)]
        note += f" They reach {words.number(np.nanmax(np.abs(shown)), 3)}, beyond the axis."
    return Chart("prices", "Prices", figure, note)


def nodal_prices(states: States, marginal: pd.DataFrame) -> dict[str, np.ndarray]:
    """By carrier, [steps, loads]: the price at each load that draws. An idle heat branch's is far higher."""
    loads, nodal = assets.arrays(states.model.case, "loads"), {}
    for carrier, own in marginal.groupby("carrier", sort=False):
        if (mine := loads["carrier"] == carrier).any():
            wide = own.pivot(index="time", columns="id", values="price_per_kwh")
            at_loads = wide.reindex(columns=loads["node"][mine]).to_numpy(float)
            nodal[carrier] = np.where(states.load_kw[:, mine] != 0, at_loads, np.nan)
    return nodal
