"""A town's heat plan in sums: buildings by heating, the heat network's reach, and what becomes of gas and power."""

from typing import Any

import numpy as np
import pandas as pd

from optim.report import style, words
from optim.report.content import Chart, Fact, Table
from optim.report.stage_figures import Row, side_by_side
from optim.report.town import Town


def summary(town: Town) -> str:
    """What the buildings do, by the heating that each has in the end. Blank if none has a choice or gains heat."""
    final = town.buildings[town.buildings["stage"] == town.last]
    changed = (final["since"] > 0) | (final["source"] == "")
    phrases = pd.Series([town.heatings[n].phrase for n in final["heating"][changed]], dtype=object).value_counts()
    if phrases.empty:
        return "Every building keeps its heating." if len(town.heatings) > 2 and len(final) else ""
    counts = [*phrases.items(), (("keeps its heating", "keep their heating"), int((~changed).sum()))]
    (first, n), *others = ((phrase[n != 1], n) for phrase, n in counts if n)
    text = words.listing([f"{words.count(n, 'building')} {first}", *(f"{n:,} {phrase}" for phrase, n in others)])
    return f"In all, {text}."


def facts(town: Town) -> list[Fact]:
    """Of the last stage."""
    heat, gas, found = _heat_network(town).iloc[-1], _gas_network(town), []
    when = f" in {town.timetable.during(town.last)}" if town.last > 1 else ""
    if len(town.case._content.tables["heat_pipes"]["id"]):
        note = f"{heat['buildings']:,.0f} buildings, with {_share(heat['heat_share'])} of the heat"
        found.append(Fact(f"On the heat network{when}", _share(heat["share"]), note, 100 * heat["share"], "%"))
    if heat["metres"] > 0:
        value, note = (
            f"{words.fixed(heat['density'], 2)} MWh/m",
            f"a year, over {words.length(heat['metres'])} of trench",
        )
        found.append(Fact(f"Heat density{when}", value, note, heat["density"], "MWh/m"))
    if gas["metres"].iloc[0] > 0:
        today, end = gas.iloc[0], gas.iloc[-1]
        note = f"of {words.length(today['metres'])} today; it heats {words.count(end['buildings'], 'building')}"
        found.append(Fact(f"Gas network{when}", words.length(end["metres"]), note, end["metres"], "m"))
    return found


def _share(share: float) -> str:
    """Never 100% while a building is missing."""
    return f"{100 * share:.1f}%" if 0.99 < share < 1 else words.percent(share)


def _served(town: Town, source: str, table: str) -> pd.DataFrame:
    """By stage: a network's `metres`, and the `buildings` that it heats with their `mwh` a year."""
    own = town.buildings[town.buildings["source"] == source].groupby("stage")["kwh"]
    metres = town.of(table).groupby("stage")["length_m"].sum()
    sums = {"metres": metres, "buildings": own.size(), "mwh": own.sum() / 1000}
    return pd.DataFrame({name: values.reindex(town.stages, fill_value=0) for name, values in sums.items()}, dtype=float)


def _heat_network(town: Town) -> pd.DataFrame:
    own, every = _served(town, "heat", "heat_pipes"), town.buildings.groupby("stage")["kwh"]
    return own.assign(
        share=own["buildings"] / every.size(),
        heat_share=1000 * own["mwh"] / every.sum(),
        density=own["mwh"] / own["metres"].where(own["metres"] > 0),
    )


def _gas_network(town: Town) -> pd.DataFrame:
    return _served(town, "gas", "gas_pipes")


def heating_rows(town: Town) -> list[Row]:
    return [Row(town.heatings[n].name, counts, 0) for n, counts in town.by_heating().iterrows()]


def heat_network_rows(town: Town, energy: pd.DataFrame) -> list[Row]:
    """`energy` is the plan's."""
    heat = _heat_network(town)
    if not heat["metres"].any():
        return []
    lost = -energy[(energy["carrier"] == "heat") & (energy["group"] == "loss")].groupby("stage")["kwh"].sum() / 1000
    places = words.decimals(heat["mwh"].max(), 100, 1)
    return [
        Row("Trench (m)", heat["metres"], 0),
        Row("Buildings connected", heat["buildings"], 0),
        Row("Share of all buildings (%)", 100 * heat["share"], 1),
        Row("Heat to buildings (MWh a year)", heat["mwh"], places),
        Row("Share of all heat (%)", 100 * heat["heat_share"], 1),
        Row("Heat density (MWh per m and year)", heat["density"], 2),
        Row("Lost in the pipes (MWh a year)", lost.reindex(town.stages), places),
    ]


def other_network_rows(town: Town) -> list[Row]:
    """Lengths and numbers so far, not of the stage alone."""

    def so_far(frame: pd.DataFrame, column: str | None = "length_m") -> pd.Series:
        sums = frame.groupby("stage")[column].sum() if column else frame.groupby("stage").size()
        return sums.reindex(town.stages, fill_value=0)

    gas, power = _gas_network(town), _served(town, "power", "lines")
    lines, transformers = town.of("lines"), town.of("transformers")
    rows = [
        Row("Gas pipes in service (m)", gas["metres"], 0),
        Row("Gas pipes retired so far (m)", so_far(town.gone("gas_pipes")).cumsum(), 0),
        Row("Buildings heated with gas", gas["buildings"], 0),
        Row("Buildings heated with power", power["buildings"], 0),
        Row("Cables reinforced so far (m)", so_far(lines[lines["reinforced"]]), 0),
        Row("New cables so far (m)", so_far(lines[~lines["reinforced"] & (lines["since"] > 0)]), 0),
        Row("Transformers reinforced or new so far", so_far(transformers[transformers["since"] > 0], None), 0),
    ]
    return [row for row in rows if row.values.any()] if gas["metres"].any() or power["metres"].any() else []


def _table(town: Town, title: str, rows: list[Row], note: str = "") -> Table | None:
    return side_by_side(title, rows, [town.heading(stage) for stage in town.stages], note) if rows else None


def heating_table(town: Town) -> Table | None:
    return _table(town, "Buildings by heating", heating_rows(town))


def heat_network_table(town: Town, energy: pd.DataFrame) -> Table | None:
    note = (
        "The trench holds the supply and the return pipe, and includes the service pipes to the buildings. "
        "Heat density is the connected buildings' demand over that length."
    )
    return _table(town, "The heat network", heat_network_rows(town, energy), note)


def other_networks_table(town: Town) -> Table | None:
    return _table(town, "The gas and power networks", other_network_rows(town))


def heating_charts(town: Town) -> list[Chart]:
    counts = town.by_heating()
    if len(counts) < 2 or len(town.heatings) == 2:
        return []
    heat = town.by_heating("kwh") / 1000
    return [
        Chart("buildings", "Buildings by heating", _stacked(town, counts, "Buildings"), narrow=True),
        Chart("heating", "Their heat", _stacked(town, heat, "MWh a year"), narrow=True),
    ]


def _stacked(town: Town, sums: pd.DataFrame, unit: str) -> dict[str, Any]:
    room = 0.06 * sums.sum().max()  # A lower bar has none for its figure.
    traces = [
        {
            "type": "bar",
            "name": style.short(town.heatings[n].name, 30),
            "x": [town.heading(stage) for stage in town.stages],
            "y": style.numbers(values),
            "text": [f"{value:,.0f}" if value > room else "" for value in values],
            "textposition": "inside",
            "insidetextanchor": "middle",
            "textangle": 0,
            "marker": {"color": town.heatings[n].colour, "line": {"color": "white", "width": 1}},
            "hoverinfo": "y+name",
        }
        for n, values in sums.iterrows()
    ]
    axes = {"xaxis": style.axis(showgrid=False, type="category"), "yaxis": style.axis(unit, hoverformat=",.0f")}
    axes["yaxis"]["exponentformat"] = "none"
    return style.figure(traces, height=360, barmode="stack", bargap=0.35, **axes)


def pipe_sizes(town: Town, pipes: pd.DataFrame) -> pd.Series:
    """Each heat pipe's size in words: its type, or else its bore."""
    names = words.own_names(town.case, "heat_pipe_types")
    sizes = zip(pipes["type"], pipes["diameter_mm"], strict=True)
    return pd.Series([names.get(t, t) or f"{words.number(bore, 3)} mm" for t, bore in sizes], pipes.index, object)


def metres_by_size(town: Town) -> pd.DataFrame:
    """[sizes from the narrowest, the stages in which they were laid]: the heat pipes that are there in the end."""
    pipes = town.of("heat_pipes", town.last).sort_values("diameter_mm", kind="stable")
    sizes = pipe_sizes(town, pipes)
    return pipes.groupby([sizes, "since"])["length_m"].sum().unstack(fill_value=0.0).reindex(sizes.unique())


def sizes_chart(town: Town) -> Chart | None:
    if (metres := metres_by_size(town)).empty:
        return None
    series = [
        style.bars(
            f"Laid in {town.timetable.onset(since)}" if since else "There today",
            metres[since],
            style.shade(style.colour("heat"), since, town.last),
        )
        for since in metres
    ]
    totals = metres.sum(axis=1)
    series[-1]["text"] = [f"{total:,.0f} m" for total in totals]
    figure = style.bar_figure(list(metres.index), series, "Metres of trench", showlegend=True)
    figure["layout"]["xaxis"] |= {"range": [0, 1.15 * float(np.max(totals)) or 1], "exponentformat": "none"}
    return Chart("pipe_sizes", "Heat pipes by size", figure, "All that is in service in the end.")
