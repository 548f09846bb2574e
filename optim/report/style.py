"""The look that all figures share, and the safe passage of names and numbers into Plotly."""

import html
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optim.report.content import Figure
from optim.report.timetable import Timetable

INK, MUTED, FAINT, GRID = "#1b2733", "#5b6875", "#b4bdc7", "#e8ecf0"
ACCENT, GOOD, WARN, BAD = "#1f5fa8", "#2a8a68", "#d9961a", "#c62f3b"
FONT = '-apple-system, BlinkMacSystemFont, "Segoe UI", Roboto, "Liberation Sans", Arial, sans-serif'

CARRIERS = {"power": "#2b6cb8", "gas": "#c98a0b", "heat": "#cf4a3c"}
SERIES = ["#2b6cb8", "#e08a2e", "#2a8a68", "#8a5fb0", "#cf4a3c", "#4aa8c4", "#8c6d4f", "#d273a8"]
GROUPS = CARRIERS | {
    "supply": "#7f93a8",
    "export": "#1f3f66",
    "load": "#d5dbe2",
    "loss": "#8f8578",
    "pump": "#3f4c59",
    "unserved": "#e0115f",
    "pv": "#f0c330",
    "wind": "#4aa8c4",
    "chp": "#8a5fb0",
    "p2g": "#96b83c",
    "heat_pump": "#2a8a68",
    "electric_boiler": "#7cc7a8",
    "gas_boiler": "#e08a2e",
    "generator": "#8c6d4f",
    "heat_plant": "#a8553a",
    "battery": "#5560c8",
    "heat_storage": "#d273a8",
    "gas_source": "#b5a642",
    "power_sink": "#7f9cc4",
    "gas_sink": "#c9b07a",
    "heat_sink": "#c98f8f",
    "charger": "#2f6f9f",
    "upkeep": "#9aa5b1",
    "heating": "#4aa8a0",
    "fuel": "#7d5ba6",
    "power_heating": "#5b93cc",
    "gas_heating": "#dfa00f",
    "fuel_heating": "#7d5ba6",
    "heat_heating": "#c98f8f",
    "power peak": "#173f70",
    "gas peak": "#7d5607",
    "heat peak": "#802a21",
}


def colour(group: str) -> str:
    return GROUPS.get(group, MUTED)


def nth_colour(n: int) -> str:
    return SERIES[n % len(SERIES)]


def faded(hex_colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(hex_colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def shade(hex_colour: str, stage: int, last: int) -> str:
    """A colour that tells the stage: pale for today, which is 0, and from there ever darker."""
    white = 0.65  # the share that is mixed in. Below 0 it is black.
    if stage:
        white = 0.3 - 0.65 * (stage - 1) / (last - 1) if last > 1 else 0.0
    channels = np.array(list(bytes.fromhex(hex_colour[1:])))
    return "#" + bytes(np.rint(channels + abs(white) * (255 * (white > 0) - channels)).astype(np.uint8)).hex()


def text(value: object) -> str:
    """Plotly reads tags in any label, and TeX between dollars. This keeps a user's name as it was typed."""
    return html.escape(str(value), quote=False).replace("$", "&#36;").replace("%{", "&#37;{")


def short(value: str, most: int = 44) -> str:
    """A name cut down to fit an axis or a legend."""
    return text(value if len(value) <= most else value[: most - 1] + "…")


def numbers(values: ArrayLike) -> list[Any]:
    """Values for JSON: rounded to a millionth of the largest, to keep pages small, and None for a gap."""
    array = np.asarray(values, dtype=float)
    finite = np.isfinite(array)
    largest = np.abs(array[finite]).max(initial=0.0)
    decimals = int(np.clip(6 - np.floor(np.log10(largest)), 0, 9)) if largest else 0
    cells = array.round(decimals).astype(object)
    cells[~finite] = None
    return cells.tolist()


def axis(title: str = "", **options: Any) -> dict[str, Any]:
    return {
        "title": {"text": text(title), "font": {"size": 12, "color": MUTED}, "standoff": 8},
        "gridcolor": GRID,
        "linecolor": FAINT,
        "zerolinecolor": FAINT,
        "automargin": True,
        "exponentformat": "B",
        "separatethousands": True,
    } | options


def named_axis(names: list[str], **options: Any) -> dict[str, Any]:
    """An axis of names at positions 0, 1, ..., so that none is read as a number or merged with its like."""
    ticks: dict[str, Any] = {"tickvals": list(range(len(names))), "ticktext": [short(name) for name in names]}
    return axis(showgrid=False, zeroline=False, ticks="", ticklabelstandoff=6, **ticks) | options


def figure(traces: list[dict[str, Any]], height: int = 340, **layout: Any) -> Figure:
    common = {
        "template": {},
        "height": height,
        "font": {"family": FONT, "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 10, "r": 14, "t": 30, "b": 10},
        "showlegend": True,
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "hoverlabel": {"bgcolor": "white", "font": {"color": INK}, "namelength": -1},
    }
    return {"data": traces, "layout": common | layout}


def bars(name: str, values: ArrayLike, fill: Any, **options: Any) -> dict[str, Any]:
    """One series of horizontal bars, for `bar_figure`."""
    x = numbers(values)
    return {
        "type": "bar",
        "orientation": "h",
        "name": text(name),
        "x": x,
        "y": list(range(len(x))),
        "marker": {"color": fill},
        "hoverinfo": "x+name",
        "textposition": "outside",
        "cliponaxis": False,
    } | options


def bar_figure(names: list[str], series: list[dict[str, Any]], title: str, **layout: Any) -> Figure:
    """Stacked horizontal bars, one row for each name from the top down."""
    common: dict[str, Any] = {
        "barmode": "relative",
        "bargap": 0.35,
        "showlegend": len(series) > 1,
        "xaxis": axis(title, hoverformat=",.6~r"),
        "yaxis": named_axis(names, range=[len(names) - 0.5, -0.5]),
    }
    if "text" in series[0]:
        # Room for the figures at the ends of the bars.
        low, high = (end(0, *filter(None, series[0]["x"]), 0) for end in (min, max))
        room = 0.45 * (high - low) or 1
        common["xaxis"] = common["xaxis"] | {"range": [low - room / 2 if low < 0 else 0, high + room]}
    return figure(series, height=min(110 + 30 * len(names), 2400), **(common | layout))


def key(name: str, **look: Any) -> dict[str, Any]:
    """An entry of the legend that draws nothing."""
    mode = "lines" if "line" in look else "markers"
    return {"type": "scatter", "mode": mode, "x": [None], "y": [None], "name": name} | look


def stage_slider(shown: dict[int, list[bool]], timetable: Timetable) -> dict[str, Any]:
    """A slider that shows, for each stage, the traces marked in `shown`. Stage 0 is today."""
    steps = [
        {"label": timetable.heading(stage) if stage else "Today", "method": "restyle", "args": [{"visible": visible}]}
        for stage, visible in shown.items()
    ]
    return {
        "steps": steps,
        "active": len(steps) - 1,
        "x": 0.2,
        "len": 0.6,
        "y": 0,
        "pad": {"t": 20},
        "currentvalue": {"visible": False},
        "font": {"size": 13},
        "bgcolor": "#cfe0f2",
        "activebgcolor": ACCENT,
        "bordercolor": ACCENT,
    }
