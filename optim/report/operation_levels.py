"""Voltage, pressure and temperature against their limits: over time or, for a single step, over places."""

from typing import Any, NamedTuple

import numpy as np

from iesenv._digest import Digest, temperatures
from iesenv.case import assets
from iesenv.physics.states import States
from optim.report import style, words
from optim.report.content import Chart, Figure
from optim.report.periods import Period, over_time


class Level(NamedTuple):
    """A quantity of the nodes of one network, and the columns that hold its limits."""

    name: str
    title: str
    unit: str
    carrier: str
    table: str
    state: str
    limits: tuple[str, str]


LEVELS = (
    Level("voltage", "Voltage", "pu", "power", "buses", "v_pu", ("v_min_pu", "v_max_pu")),
    Level("gas_pressure", "Gas pressure", "bar", "gas", "gas_nodes", "p_bar", ("p_min_bar", "p_max_bar")),
    Level(
        "heat_pressure",
        "Heat: supply less return pressure",
        "bar",
        "heat",
        "heat_nodes",
        "dp_bar",
        ("dp_min_bar", "dp_max_bar"),
    ),
)


def level(kind: Level, digest: Digest, period: Period) -> Chart | None:
    values = getattr(States.join([digest.lowest, digest.highest]), kind.state)
    nodes = assets.arrays(digest.model.case, kind.table)
    if not np.isfinite(values).any():
        return None
    colour = style.colour(kind.carrier)
    if len(period.times) == 1:
        figure = _over_places([_ranked(kind.title, values[0], nodes["id"], colour)], kind.unit, "Nodes")
        note = "Every node, from the highest to the lowest."
    else:
        figure = over_time(period.band("All nodes", digest.by_step[kind.state], colour), kind.unit)
        note = "From the lowest to the highest node." + period.note("The extremes")
    lines = _limit_lines(values, nodes, kind.limits)
    figure["layout"] |= {"showlegend": False, "shapes": lines}
    shown = [float(np.nanmin(values)), float(np.nanmax(values)), *(line["y0"] for line in lines)]
    pad = 0.1 * max(max(shown) - min(shown), 1e-3)
    figure["layout"]["yaxis"] |= {"range": [min(shown) - pad, max(shown) + pad], "zeroline": False}
    return Chart(kind.name, kind.title, figure, note, narrow=True)


def _limit_lines(values: np.ndarray, nodes: Any, columns: tuple[str, str]) -> list[dict[str, Any]]:
    """The lower and the upper limit. Where the nodes' limits differ, that of the node with least room."""
    lines = []
    for column, sign in zip(columns, (1, -1), strict=True):
        limit = nodes[column]
        room = np.fmin.reduce(sign * (values - limit), axis=0)
        applies = np.isfinite(room) & (limit != 0)
        if applies.any():
            node = np.where(applies, room, np.inf).argmin()
            where = "" if (limit == limit[node]).all() else f" at {nodes['id'][node]}"
            label = {
                "text": style.short(f"limit{where}: {words.number(limit[node])}"),
                "textposition": "end",
                "yanchor": "top" if sign > 0 else "bottom",
                "font": {"size": 11, "color": style.MUTED},
            }
            y = float(limit[node])
            line = {"color": style.INK, "width": 1, "dash": "dash"}
            lines.append(
                {
                    "type": "line",
                    "xref": "paper",
                    "x0": 0,
                    "x1": 1,
                    "y0": y,
                    "y1": y,
                    "line": line,
                    "label": label,
                }
            )
    return lines


def temperature(digest: Digest, period: Period) -> Chart | None:
    """At the loads that draw heat."""
    supply_c, return_c = digest.by_step["supply_c"], digest.by_step["return_c"]
    if np.isnan(supply_c).all():
        return None
    if len(period.times) == 1:
        loads, supply_c, return_c = temperatures(digest.lowest)
    sides = [("Supply", supply_c, style.colour("heat")), ("Return", return_c, style.ACCENT)]
    if len(period.times) == 1:
        ids = np.asarray(digest.model.ids["loads"], dtype=object)[loads]
        figure = _over_places([_ranked(name, values[0], ids, colour) for name, values, colour in sides], "°C", "Loads")
        note = "At every load that draws heat, from the warmest to the coldest."
    else:
        figure = over_time([trace for side in sides for trace in period.band(*side)], "°C")
        note = "From the coldest to the warmest load that draws heat." + period.note("The extremes")
    return Chart("temperature", "Heat: temperature", figure, note, narrow=True)


def _ranked(name: str, values: np.ndarray, ids: np.ndarray, colour: str) -> dict[str, Any]:
    order = np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]
    return {
        "type": "scatter",
        "mode": "markers" if len(order) <= 200 else "lines",
        "name": name,
        "x": list(range(1, len(order) + 1)),
        "y": style.numbers(values[order]),
        "hovertext": [style.text(id_) for id_ in ids[order]],
        "hoverinfo": "y+text",
        "marker": {"color": colour, "size": 5},
        "line": {"color": colour, "width": 2.5},
    }


def _over_places(traces: list[dict[str, Any]], unit: str, places: str) -> Figure:
    return style.figure(traces, xaxis=style.axis(f"{places}, ranked", zeroline=False), yaxis=style.axis(unit))
