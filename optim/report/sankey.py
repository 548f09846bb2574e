"""A year's energy as a Sankey diagram.

It is a staircase: gas on top, then power, then heat, with each converter between the two that it joins.
Power-to-gas would close a loop, so it shows twice: as a use of power, and as a source of gas.
"""

from typing import Any, NamedTuple

import pandas as pd

from iesenv.case.kinds import CONVERTERS
from optim.report import style, words
from optim.report.content import Chart
from optim.report.timetable import Timetable

HEIGHT, PAD = 480, 18  # of the drawing, and between its nodes, in pixels
LEFT, RIGHT = 0, 6
LANES = {"gas": 0, "power": 2, "heat": 4}
CONVERTER_LANES = {
    "chp": 1,
    "gas_boiler": 1,
    "gas_heating": 1,
    "heat_pump": 3,
    "electric_boiler": 3,
    "power_heating": 3,
}


class Box(NamedTuple):
    lane: int  # from the top
    column: int
    name: str
    colour: str


class Link(NamedTuple):
    source: Box
    target: Box
    kwh: float
    carrier: str


def energy_chart(energy: pd.DataFrame, timetable: Timetable) -> Chart | None:
    stages = {stage: _trace(links) for stage, own in energy.groupby("stage") if (links := _links(own))}
    if not stages:
        return None
    shown = {stage: [other == stage for other in stages] for stage in stages}
    figure = style.figure(
        [trace | {"visible": stage == max(stages)} for stage, trace in stages.items()],
        height=HEIGHT + 100,
        margin={"l": 10, "r": 10, "t": 20, "b": 80},
        sliders=[style.stage_slider(shown, timetable) | {"visible": len(stages) > 1}],
    )
    note = "From sources on the left to uses on the right, in the replay. A store shows what it loses."
    if (energy["group"] == "power_heating").any():
        note += " Electric heating is that in the buildings, with their own heat pumps."
    return Chart("energy", "A year's energy", figure, note)


def _links(energy: pd.DataFrame) -> list[Link]:
    net = energy.groupby(["carrier", "group"])["kwh"].sum()
    net = net[net.abs() > 1e-4 * net.abs().max()].sort_values(key=abs, ascending=False)
    links, surplus = [], dict.fromkeys(CONVERTER_LANES, 0.0)
    for (carrier, group), kwh in net.items():
        network = Box(LANES[carrier], LANES[carrier] + 1, words.label(carrier), style.colour(carrier))
        other = _converter(group) if group in surplus else _end(carrier, group, kwh)
        links.append(Link(other, network, kwh, carrier) if kwh > 0 else Link(network, other, -kwh, carrier))
        if group in surplus:
            surplus[group] += kwh
    for group, kwh in surplus.items():
        converter = _converter(group)
        if kwh > 1e-4 * net.abs().max():
            name = "Ambient heat" if group in ("heat_pump", "power_heating") else f"Gain of {words.name(group)}"
            links.append(Link(Box(converter.lane, LEFT, name, style.FAINT), converter, kwh, ""))
        elif kwh < -1e-4 * net.abs().max():
            links.append(Link(converter, Box(1, RIGHT, "Conversion losses", style.FAINT), -kwh, ""))
    return links


def _converter(kind: str) -> Box:
    name = "Electric heating" if kind == "power_heating" else words.label(kind)
    return Box(CONVERTER_LANES[kind], CONVERTER_LANES[kind] + 1, name, style.colour(kind))


def _end(carrier: str, group: str, kwh: float) -> Box:
    """A source or a use of one carrier."""
    name, colour = words.label(group), style.colour(group)
    if group in ("supply", "load"):
        colour = style.colour(carrier)
    if group in ("supply", "load", "export", "loss", "unserved"):
        name = f"{words.label(carrier)} {words.name(group)}"
    elif group in CONVERTERS:
        name = f"{'From' if kwh > 0 else 'To'} {words.name(group)}"
    return Box(LANES[carrier], LEFT if kwh > 0 else RIGHT, name, colour)


def _trace(links: list[Link]) -> dict[str, Any]:
    ends = dict.fromkeys(node for link in links for node in (link.source, link.target))
    nodes = sorted(ends, key=lambda node: node.lane)
    links = sorted(links, key=lambda link: (nodes.index(link.source), nodes.index(link.target)))
    size = {node: max(sum(link.kwh for link in links if link[end] == node) for end in (0, 1)) for node in nodes}
    columns = sorted({node.column for node in nodes})
    return {
        "type": "sankey",
        "arrangement": "fixed",
        "valuesuffix": " MWh",
        "valueformat": ",.1f",
        "textfont": {"color": style.INK, "size": 12},
        "node": {
            "label": [_label(node, size[node]) for node in nodes],
            "color": [node.colour for node in nodes],
            "x": [0.005 + 0.99 * _across(columns.index(node.column) / (len(columns) - 1)) for node in nodes],
            "y": [_down(node, size, links) for node in nodes],
            "pad": PAD,
            "thickness": 14,
            "line": {"width": 0},
            "hoverinfo": "none",
        },
        "link": {
            "sort": "input",
            "source": [nodes.index(link.source) for link in links],
            "target": [nodes.index(link.target) for link in links],
            "value": style.numbers([link.kwh / 1e3 for link in links]),
            "color": [style.faded(style.colour(link.carrier), 0.25) for link in links],
        },
    }


def _label(node: Box, kwh: float) -> str:
    """A converter's takes two lines, since the next column is near."""
    return f"{node.name}  {'<br>' * (node.lane % 2 == 1 and node.column not in (LEFT, RIGHT))}{words.energy(kwh)}"


def _across(share: float) -> float:
    """The inner columns keep to the middle, which leaves room for the labels of the outer ones."""
    return share if share in (0, 1) else 0.1 + 0.7 * share


def _down(node: Box, size: dict[Box, float], links: list[Link]) -> float:
    """The middle of a node, from 0 at the top to 1: below its earlier peers and the links above it."""
    peers = [other for other in size if other.column == node.column]
    nth = peers.index(node)
    above = size[node] / 2 + sum(size[other] for other in peers[:nth])
    for source, target, kwh, _ in links:
        lane = source.lane if source.column == LEFT else target.lane
        if source.column < node.column < target.column and lane < node.lane:
            above += kwh
    ends = [[other for other in size if other.column == column] for column in (LEFT, RIGHT)]
    gaps = (max(map(len, ends)) - 1) * PAD / HEIGHT
    if node.column in (LEFT, RIGHT):
        space = gaps * (nth / (len(peers) - 1) if len(peers) > 1 else 0.5)
    else:
        space = gaps * node.lane / 4 + (nth - (len(peers) - 1) / 2) * PAD / HEIGHT
    total = max(sum(size[other] for other in end) for end in ends)
    return float(max((1 - gaps) * above / total + space, 0.001))
