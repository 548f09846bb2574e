"""The maps of a town's heat plan: its buildings and heat pipes, its gas network and its cables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from iesenv.case import merging
from optim.report import style, words
from optim.report.atlas import SUPPLY_MARK
from optim.report.content import Chart, Trace
from optim.report.existing import service
from optim.report.plan_map import NEW_DEVICE, OLD_DEVICE, Layer
from optim.report.plane import STREET, Plane
from optim.report.town import Heating, Town
from optim.report.town_figures import pipe_sizes

PIPE = "#5e1712"
_RETIRED = np.array([[110, 200, 190], [50, 125, 180], [55, 30, 105]])  # red, green and blue, from first to last stage
_WIDTHS = (1.2, 2.4, 3.8, 5.4, 7.2)  # of the classes of heat pipes, in pixels
_WIDE, _NARROW = 880, 520  # about the pixels across a map, alone and beside another


def heat_map(town: Town, plane: Plane, built: pd.DataFrame) -> Chart:
    """With a slider over the stages. `built` are the investments as `described` gives them."""
    layers: list[Layer] = [(trace, 0, town.last) for trace in plane.background(plane.dot)]
    layers += [*_pipes(town, plane), *_buildings(town, plane), *_plant(town, plane, built)]
    layers.append((_key("Street", "Map", line={"color": STREET, "width": 7}), 0, town.last))
    layers = [layer for layer in layers if layer[0]["x"]]
    shown = {stage: [bool(first <= stage <= last) for _, first, last in layers] for stage in town.stages}
    figure = plane.figure(
        [trace | {"visible": on} for (trace, _, _), on in zip(layers, shown[town.last], strict=True)],
        _WIDE,
        sliders=[style.stage_slider(shown, town.timetable) | {"pad": {"t": 34}}],
        margin={"l": 0, "r": 220, "t": 26, "b": 94},
        legend={"x": 1.01, "y": 1, "traceorder": "grouped", "tracegroupgap": 6, "itemdoubleclick": False},
    )
    note = "The darker a building, the later it takes its heating. " if town.last > 1 else ""
    note += "Move the slider to compare with today, drag to zoom, and point at a building or pipe for its details."
    note += "" if plane.to_scale else " The coordinates are not to scale."
    if lost := int(np.isnan(plane.places("loads")[town.buildings["row"].unique(), 0]).sum()):
        note += f" {words.count(lost, 'building')} without coordinates cannot be shown."
    return Chart("map", "How each building is heated", figure, note)


def _key(name: str, group: str, rank: int = 1000, title: str | None = None, **look: Any) -> Trace:
    heading = {"text": style.short(title or group, 30), "font": {"size": 12, "weight": 600}}
    return style.key(style.short(name, 28), **look) | {
        "legendgroup": group,
        "legendgrouptitle": heading,
        "legendrank": int(rank),
    }


def _spells(rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each time in which a thing stays the same: from `since` until `stage`."""
    return rows.drop_duplicates(["row", "since"], keep="last")


def _names(town: Town, table: str, rows: pd.Series) -> list[str]:
    ids = town.case._content.tables[table]["id"][rows.to_numpy()]
    return words.assets(pd.DataFrame({"table": table, "id": ids}), town.case)


def _dot(heating: Heating, since: int, last: int, size: float) -> dict[str, Any]:
    """A pale dot needs an outline to be seen, and a dark one a white rim to stand apart from its neighbours."""
    outline = {"color": "white" if since and heating.source else heating.colour, "width": 0.8 if size > 6 else 0.3}
    fill = style.shade(heating.colour, since, last)
    return {"color": fill if heating.source else "white", "size": round(size, 1), "line": outline}


def _buildings(town: Town, plane: Plane) -> Iterator[Layer]:
    spells = _spells(town.buildings)
    spells = spells.assign(name=_names(town, "loads", spells["row"]))
    for (since, n, last), own in spells.groupby(["since", "heating", "stage"]):
        heating, when = town.heatings[n], f" from {town.timetable.onset(since)}" if since else ""
        tips = (
            f"{name}: {heating.name}{when}, {words.energy(kwh)} a year" for name, kwh in own[["name", "kwh"]].values
        )
        marker = _dot(heating, since, town.last, plane.dot)
        yield (
            plane.marks("loads", own["row"], tips, marker) | {"legendgroup": f"heating {n}", "meta": "buildings"},
            since,
            last,
        )
    # The legend counts the buildings, so each stage has its own.
    for (stage, n), own in town.buildings.groupby(["stage", "heating"]):
        heating = town.heatings[n]
        for since, count in own["since"].value_counts().sort_index().items():
            name = f"from {town.timetable.onset(since)}" if since else "as today" if stage else "today"
            marker = _dot(heating, since, town.last, 10)
            yield _key(f"{name} ({count:,})", f"heating {n}", n, heating.name, marker=marker), stage, stage


def _pipes(town: Town, plane: Plane) -> Iterator[Layer]:
    pipes = _spells(town.of("heat_pipes")).sort_values("diameter_mm", kind="stable")
    if pipes.empty or "heat" not in plane.xy:
        return
    bores = pipes["diameter_mm"].unique()
    classes = np.array_split(bores, min(len(bores), len(_WIDTHS)))
    pipes = pipes.assign(size=pipe_sizes(town, pipes), name=_names(town, "heat_pipes", pipes["row"]))
    for width, alike in zip(_WIDTHS[len(classes) == 1 :], classes, strict=False):
        own, width = pipes[pipes["diameter_mm"].isin(alike)], width * min(plane.dot / 8, 1) ** 0.7
        for (since, last), same in own.groupby(["since", "stage"]):
            yield plane.lines("heat_pipes", same["row"], PIPE, width) | {"legendgroup": "Heat pipes"}, since, last
        sizes = " to ".join(dict.fromkeys(own["size"].iloc[[0, -1]]))
        yield _key(sizes, "Heat pipes", 500, line={"color": PIPE, "width": width}), own["since"].min(), town.last
    for (since, last), own in pipes.groupby(["since", "stage"]):
        when = f", laid in {town.timetable.onset(since)}" if since else ""
        tips = (
            f"{name}: {size}, {words.length(m)}{when}" for name, size, m in own[["name", "size", "length_m"]].values
        )
        yield plane.tips("heat_pipes", own["row"], tips) | {"legendgroup": "Heat pipes"}, since, last


def _plant(town: Town, plane: Plane, built: pd.DataFrame) -> Iterator[Layer]:
    """The heat supplies, and every device. Those on one spot share a tip."""
    supplies, ids = plane.supplies("heat", SUPPLY_MARK | {"size": 21}), town.case._content.tables["devices"]["id"]
    old = service(town.case, built).query("table == 'devices'")
    old = old.assign(tip=words.assets(old, town.case), first=old["first"].where(old["first"] > 1, 0), new=False)
    new = built[(built["table"] == "devices") & (built["type"] != "")]
    tips = [f"{a}: {size}, built in {town.timetable.onset(s)}" for a, size, s in new[["asset", "size", "stage"]].values]
    new = new.assign(tip=tips, first=new["stage"], last=town.last, new=True)
    if supplies["x"]:
        yield supplies, 0, town.last
        yield _key("Heat supply", "Map", marker=SUPPLY_MARK), 0, town.last
    for name, devices, marker in ("Plant", old, OLD_DEVICE), ("New plant", new, NEW_DEVICE):
        for stage in town.stages if len(devices) else ():
            own = devices[(devices["first"] <= stage) & (stage <= devices["last"])]
            rows = merging.positions(ids, own["id"].to_numpy())
            spots = pd.DataFrame(plane.places("devices")[rows], columns=["x", "y"]).assign(
                row=rows, tip=own["tip"].values
            )
            spots = spots.groupby(["x", "y"]).agg(row=("row", "first"), tip=("tip", "; ".join))
            if len(spots):
                yield plane.marks("devices", spots["row"], spots["tip"], marker), stage, stage
                yield _key(name, "Map", marker=marker), stage, stage


def gas_map(town: Town, plane: Plane) -> Chart | None:
    if town.of("gas_pipes").empty or "gas" not in plane.xy:
        return None
    kept, gone, colour = town.of("gas_pipes", town.last), town.gone("gas_pipes"), style.colour("gas")
    groups = [
        (f"Retired in {town.timetable.onset(s)}", own, _retired(s, town.last), 2) for s, own in gone.groupby("stage")
    ]
    traces = _branches(town, plane, "gas_pipes", [*groups, ("In service", kept, colour, 4)])
    traces += _customers(town, plane, "gas", "Still on gas")
    note = "The pipes that go, and those that stay." if len(gone) else "The plan retires no pipe."
    return Chart("gas_map", "What becomes of the gas network", _beside(plane, "gas", traces), note, narrow=True)


def _retired(stage: int, last: int) -> str:
    """Shades of one colour are too alike in thin lines."""
    mixed = (np.interp((stage - 1) / max(last - 1, 1), [0, 0.5, 1], channel) for channel in _RETIRED.T)
    return "#" + bytes(round(channel) for channel in mixed).hex()


def power_map(town: Town, plane: Plane) -> Chart | None:
    if town.of("lines").empty or "power" not in plane.xy:
        return None
    lines, transformers = town.of("lines", town.last), town.of("transformers", town.last).query("since > 0")
    groups = [("As today", lines[lines["since"] == 0], "#9db7d6", 1.3)]
    for (since, reinforced), own in lines[lines["since"] > 0].groupby(["since", "reinforced"]):
        name = f"{'Reinforced' if reinforced else 'New'} in {town.timetable.onset(since)}"
        groups.append((name, own, style.shade("#e0662a" if reinforced else style.GOOD, since, town.last), 4.5))
    traces = _customers(town, plane, "power", "Heated with power") + _branches(town, plane, "lines", groups)
    if len(transformers):
        names = zip(_names(town, "transformers", transformers["row"]), transformers["since"], strict=True)
        tips = (f"{name}: in {town.timetable.onset(since)}" for name, since in names)
        marker = {"symbol": "triangle-up", "size": 14, "color": "#e0662a", "line": {"color": style.INK, "width": 1}}
        named = {"name": "Larger or new transformer", "showlegend": True}
        traces.append(plane.marks("transformers", transformers["row"], tips, marker) | named)
    changed = len(groups) > 1 or len(transformers)
    note = "What is reinforced or new, and when." if changed else "The plan reinforces no cable."
    return Chart("power_map", "Where the power network grows", _beside(plane, "power", traces), note, narrow=True)


def _branches(town: Town, plane: Plane, table: str, groups: list[tuple[str, pd.DataFrame, str, float]]) -> list[Trace]:
    """For each group, with its name, rows, colour and width: its lines and their tips."""
    traces = []
    for name, own, colour, width in groups:
        legend = {"name": f"{name} ({words.length(own['length_m'].sum())})", "showlegend": True, "legendgroup": name}
        traces.append(plane.lines(table, own["row"], colour, width * min(plane.dot / 8, 1) ** 0.7) | legend)
        tips = (f"{asset}: {name.lower()}" for asset in _names(town, table, own["row"]))
        traces.append(plane.tips(table, own["row"], tips) | {"legendgroup": name})
    return traces


def _customers(town: Town, plane: Plane, source: str, name: str) -> list[Trace]:
    own = town.buildings[(town.buildings["stage"] == town.last) & (town.buildings["source"] == source)]
    marker = {"color": style.colour(source), "size": round(0.55 * plane.dot, 1)}
    trace = plane.marks("loads", own["row"], _names(town, "loads", own["row"]), marker)
    return [trace | {"name": f"{name} ({len(own):,})", "showlegend": True}]


def _beside(plane: Plane, carrier: str, traces: list[Trace]) -> dict[str, Any]:
    supplies = plane.supplies(carrier, SUPPLY_MARK) | {"name": "Supply", "showlegend": True}
    legend = {"orientation": "h", "x": 0, "y": 0, "yref": "container", "yanchor": "bottom"}
    margin = {"l": 0, "r": 0, "t": 26, "b": 104}
    return plane.figure(
        [plane.background(0.7 * plane.dot)[-1], *traces, supplies], _NARROW, legend=legend, margin=margin
    )
