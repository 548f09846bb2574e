"""Warnings: what is legal in a case, but probably not meant."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from iesenv._graphs import components
from iesenv.case import assets, control_checks, gas_graph, growth, heating, merging, operating_checks, timeline
from iesenv.case.case import Case
from iesenv.case.errors import Problem, quoted
from iesenv.case.kinds import CHARGERS, CONVERTERS, KINDS, STORES
from iesenv.case.schema import ASSETS, BRANCHES, CARRIERS, HEATING_PORTS, NODES, PORTS, TABLES
from iesenv.case.tables import blanks
from iesenv.case.usual import USUAL

Warnings = Iterator[Problem]
FED = -1
_MOST_EFFICIENCY = 2  # of a heating type that draws no power. A gas heat pump reaches about 1.6.
_MOST_COP = 15
_MOST_AVAILABLE = 1.1  # of a device's capacity. PV gives a little more than its rating on cold, bright days.
_MOST_RATIO_OFF = 0.25  # the share by which a winding's rated voltage may differ from its bus's

_ONLY_FOR = {"power": ("v_pu", "angle_degree", "kvar", "kvar_profile"), "gas": ("p_bar",)}
_ONLY_FOR["heat"] = ("supply_c", "lift_bar", "bus", "gas_node", "return_c", "cooling_k")


def find_warnings(case: Case) -> list[Problem]:
    """Everything that `iesenv check` warns of."""
    rules = (
        *(_units, _efficiencies, _availability, _base_voltages, _without_effect, _operation, _heating),
        *(_unreachable, _closing_loops, _peaks, _gas_regulators),
    )
    found = [*case._content.places.notes, *(warning for rule in rules for warning in rule(case))]
    if not any(len(case._content.tables[nodes]["id"]) for nodes in NODES.values()):
        found.append(Problem(case.name, None, "", "has no buses, gas_nodes or heat_nodes."))
    return list(dict.fromkeys(found))


def _at(case: Case, table: str, index: Any, column: str, message: str) -> Problem:
    name = quoted(case._content.tables[table]["id"][index])
    return case._content.places.problem(table, index, column, message.replace("{id}", name))


def _unusual(case: Case, name: str, value: Any) -> str:
    """Why a number, or the typical value of a profile, looks like another unit."""
    low, high, unit = USUAL[name]
    typical = float(np.median(timeline.series(case, value))) if isinstance(value, str) else value
    if typical == 0 or not np.isfinite(typical) or low <= abs(typical) <= high:
        return ""
    shown = f"the profile {quoted(value)}, typically {typical:g}," if isinstance(value, str) else f"{value:g}"
    return f"{shown} is unusually {'small' if abs(typical) < low else 'large'}. Is the unit {unit}?"


def _units(case: Case) -> Warnings:
    for name in (name for name in case.settings if name in USUAL):
        if message := _unusual(case, name, case.settings[name]):
            yield case._content.places.settings.problem(name, message)
    for table, columns in case._content.tables.items():
        for name in (name for name in columns if name in USUAL):
            for index in np.flatnonzero(~blanks(columns[name])):
                if message := _unusual(case, name, columns[name][index]):
                    yield _at(case, table, index, name, message)
        lengths = columns.get("length_m", np.zeros(0))
        if (lengths > 0).sum() > 1 and np.median(lengths[lengths > 0]) < 1 and lengths.max() < 20:
            yield _at(case, table, lengths.argmax(), "length_m", "most lengths are below 1 m. Are they in km?")


def _efficiencies(case: Case) -> Warnings:
    """Devices that give more than they take. One of a type is named only if its own row is the cause."""
    own = case._content.tables["devices"]
    sources = {
        "device_types": case._content.tables["device_types"],
        "devices": merging.with_types(case._content.tables, "devices", own),
    }
    for table, columns in sources.items():
        stated = case._content.tables[table]
        inherits = blanks(stated["kind"]) & blanks(stated["efficiency"]) & blanks(stated["heat_efficiency"])
        for index in np.flatnonzero(~blanks(columns["efficiency"]) & ~inherits):
            kind, best = columns["kind"][index], timeline.series(case, columns["efficiency"][index]).max()
            best += np.nan_to_num(columns["heat_efficiency"][index]) if kind == "chp" else 0
            if kind == "heat_pump" and best > _MOST_COP:
                yield _at(case, table, index, "efficiency", f"a COP of {best:g} is unusually large. Is it per cent?")
            elif kind != "heat_pump" and kind in CONVERTERS + STORES + CHARGERS and best > 1 + 1e-9:
                message = f"the {kind} {{id}} creates energy: it gives {best:.3g} kWh for each kWh that it takes."
                yield _at(case, table, index, "efficiency", message)


def _availability(case: Case) -> Warnings:
    devices = assets.arrays(case, "devices", assets.ANY_STATUS)
    for index, profile in enumerate(devices["profile"]):
        if (most := timeline.series(case, profile).max()) > _MOST_AVAILABLE:
            message = f"{{id}} has up to {most:g} times its capacity available. Is the profile in kW, not a share?"
            yield _at(case, "devices", index, "profile", message)
        if devices["capacity_kw"][index] < abs(devices["setpoint_kw"][index]) < np.inf:
            yield _at(case, "devices", index, "setpoint_kw", "is beyond the capacity of {id}, and will be cut to it.")


def _base_voltages(case: Case) -> Warnings:
    buses = case._content.tables["buses"]
    for table in ("lines", "transformers"):
        columns = assets.arrays(case, table, assets.ANY_STATUS)
        kv = {end: buses["base_kv"][merging.positions(buses["id"], columns[end])] for end in ("from", "to")}
        if table == "lines":
            for index in np.flatnonzero(~np.isclose(kv["from"], kv["to"])):
                message = f"{{id}} joins buses of {kv['from'][index]:g} and {kv['to'][index]:g} kV."
                yield _at(case, table, index, "to", message)
            continue
        for end, base in kv.items():
            for index in np.flatnonzero(np.abs(columns[f"{end}_kv"] / base - 1) > _MOST_RATIO_OFF):
                message = f"is far from the {base[index]:g} kV of its bus. Are the ends of {{id}} swapped?"
                yield _at(case, table, index, f"{end}_kv", message)


def _gas_regulators(case: Case) -> Warnings:
    table, every = "gas_regulators", assets.ANY_STATUS
    if not len(set_bar := assets.arrays(case, table, every)["p_bar"]):
        return
    supplies = assets.arrays(case, "supplies")
    for index in np.flatnonzero(set_bar > supplies["p_bar"][supplies["carrier"] == "gas"].max(initial=0)):
        message = (
            "is above that of every gas supply, so {id} is always wide open. Is the unit mbar, where bar is meant?"
        )
        yield _at(case, table, index, "p_bar", message)
    for index in np.flatnonzero(~gas_graph.fed(case, every)[gas_graph.ends(case, table, every)[:, 0]]):
        yield _at(case, table, index, "from", "no gas can reach this inlet of {id}. Are its ends swapped?")


def _without_effect(case: Case) -> Warnings:
    tables = case._content.tables
    for table in ASSETS:
        for index in np.flatnonzero((tables[table]["status"] == "candidate") & (tables[table]["options"] == "")):
            yield _at(case, table, index, "options", "the candidate {id} has no options, and can never be built.")
        kept = np.isin(tables[table]["status"], ("open", "existing") if table == "devices" else ("open",))
        kept &= tables[table].get("switchable", 0) != 1
        for index in np.flatnonzero(kept & (tables[table]["options"] != "")):
            what = "an existing device" if tables[table]["status"][index] == "existing" else "an open asset"
            yield _at(
                case, table, index, "options", f"can never be built: a plan does not replace {what}, as {{id}} is."
            )
        for index in np.flatnonzero(tables[table]["from_stage"] > case.settings["planning.stages"]):
            yield _at(case, table, index, "from_stage", "is after the last stage, so {id} is never in service.")
    for table in ("devices", "device_types"):
        other = (tables[table]["kind"] != "") & ~np.isin(tables[table]["kind"], STORES)
        for index in np.flatnonzero(other & (tables[table]["cost_per_kwh"] > 0)):
            message = "prices a store's size, and has no effect on {id}. A running cost is om_per_kwh."
            yield _at(case, table, index, "cost_per_kwh", message)
    for table in ("supplies", "loads"):
        for carrier, names in _ONLY_FOR.items():
            for name in (name for name in names if name in TABLES[table].fields):
                column = tables[table][name]
                for index in np.flatnonzero(~blanks(column) & (column != 0) & (tables[table]["carrier"] != carrier)):
                    yield _at(case, table, index, name, f"holds only for {carrier}, and has no effect on {{id}}.")
    for index in np.flatnonzero(tables["loads"]["from_stage"] > case.settings["planning.stages"]):
        yield _at(case, "loads", index, "from_stage", "is after the last stage, so {id} never draws anything.")


def _operation(case: Case) -> Warnings:
    tables, profiles = case._content.tables, case._content.profiles
    findings = *control_checks.warnings(tables), *operating_checks.warnings(tables, profiles)
    for table, column, rows, message in findings:
        yield from (_at(case, table, index, column, message) for index in np.flatnonzero(rows))


def _heating(case: Case) -> Warnings:
    types, offered = case._content.tables["heating_types"], assets.offered(case, "loads")["type"]
    for name in ("price_per_kwh", "co2_kg_per_kwh"):
        for index in np.flatnonzero(~blanks(types[name]) & (types[name] != 0) & (types["source"] != heating.FUEL)):
            message = "holds only for fuel. What {id} draws counts at its network's supply."
            yield _at(case, "heating_types", index, name, message)
    unpriced = blanks(types["cost"]) & blanks(types["cost_per_kw"]) & np.isin(types["id"], offered.unique())
    for index in np.flatnonzero(unpriced):
        yield _at(case, "heating_types", index, "cost", "is blank, so a plan gets {id} for nothing.")
    for index in np.flatnonzero(types["source"] != "power"):
        if timeline.series(case, types["efficiency"][index]).max() > _MOST_EFFICIENCY:
            yield _at(
                case, "heating_types", index, "efficiency", "{id} gives far more than it draws. Is it in per cent?"
            )


def _networks(case: Case, carrier: str, *, with_routes: bool) -> dict[str, int]:
    """A label for each node, the same for nodes that are joined, and `FED` for all that a supply reaches.

    Only `with_routes` do candidates and switchable branches count.
    """
    ids, supplies = case._content.tables[NODES[carrier]]["id"], case._content.tables["supplies"]
    ends: list[list[int]] = [[], []]
    for table in (table for table, its in BRANCHES.items() if its == carrier):
        columns = assets.arrays(case, table, assets.ANY_STATUS)
        offered = (columns["status"] == "candidate") & (columns["options"] != "")
        fixed = (columns["status"] == "existing") & ~np.asarray(columns.get("switchable", False))
        usable = fixed | ((offered | assets.stands(columns)) & with_routes)
        for rows, end in zip(ends, ("from", "to"), strict=True):
            rows += merging.positions(ids, columns[end][usable]).tolist()
    if not len(ids):
        return {}
    labels = components(len(ids), np.transpose(ends))
    fed = labels[merging.positions(ids, supplies["node"][supplies["carrier"] == carrier])]
    return dict(zip(ids, np.where(np.isin(labels, fed), FED, labels).tolist(), strict=True))


def _candidates(case: Case, table: str) -> np.ndarray:
    columns = case._content.tables[table]
    return np.flatnonzero((columns["status"] == "candidate") & (columns["options"] != ""))


def _unreachable(case: Case) -> Warnings:
    """Loads and candidates that no supply reaches, even with every candidate built."""
    tables, loads, offers = case._content.tables, assets.arrays(case, "loads"), assets.offered(case, "loads")
    rows = np.r_[np.arange(len(loads["id"])), merging.positions(loads["id"], offers["id"])]
    carriers, nodes = (np.r_[loads[name], offers[name].to_numpy(object)] for name in ("carrier", "node"))
    for carrier in NODES:
        network = _networks(case, carrier, with_routes=True)
        for index, node in zip(rows[carriers == carrier], nodes[carriers == carrier], strict=True):
            if network[node] != FED:
                message = f"no route, built or on offer, reaches the load {{id}} from a {carrier} supply."
                yield _at(case, "loads", index, HEATING_PORTS[carrier] if loads["heated"][index] else "node", message)
        places = {table: "from" for table, its in BRANCHES.items() if its == carrier} | {"devices": PORTS[carrier]}
        for table, column in places.items():
            for index in _candidates(case, table):
                if network.get(str(tables[table][column][index]), FED) != FED:
                    message = f"the candidate {{id}} can never be built: no route reaches it from a {carrier} supply."
                    yield _at(case, table, index, column, message)


def _closing_loops(case: Case) -> Warnings:
    """Candidates that would close a loop, which no plan does."""
    power = [case._content.tables[table] for table, carrier in BRANCHES.items() if carrier == "power"]
    corridors = Counter(frozenset(ends) for rows in power for ends in zip(rows["from"], rows["to"], strict=True))
    for table, carrier in BRANCHES.items():
        network, columns = _networks(case, carrier, with_routes=False), case._content.tables[table]
        for index in _candidates(case, table):
            ends = [str(columns[end][index]) for end in ("from", "to")]
            label, other = (network[end] for end in ends)
            if carrier == "power" and (columns["switchable"][index] == 1 or corridors[frozenset(ends)] > 1):
                continue
            if label == other:
                already = "fed" if label == FED else "joined"
                message = (
                    f"the candidate {{id}} can never be built: both its ends are already {already}, "
                    "and a plan closes no loop. To reinforce an existing branch, give it options."
                )
                message += " To build a tie that is left open, make it switchable." * (carrier == "power")
                yield _at(case, table, index, "to", message)


def _most_output(case: Case, carrier: str) -> float:
    """What all devices could give at once, with the largest option on every site."""
    best: dict[str, float] = {}
    for frame in (pd.DataFrame(assets.arrays(case, "devices", assets.EXISTING)), assets.offered(case, "devices")):
        for row in frame[frame[PORTS[carrier]] != ""].itertuples():
            constant, times, over = KINDS[row.kind].terms(row.heat_efficiency)[CARRIERS.index(carrier)]
            share = timeline.series(case, row.efficiency)
            gives = constant + (times * share + over / share).max() if times or over else constant
            most = row.capacity_kw * gives * timeline.series(case, row.profile).max()
            best[row.id] = max(best.get(row.id, 0.0), most)
    return sum(best.values())


def _peaks(case: Case) -> Warnings:
    """The first stage in which a carrier's loads exceed all that could feed them."""
    for carrier in NODES:
        feeding = np.flatnonzero(assets.arrays(case, "supplies")["carrier"] == carrier)
        for stage in range(1, case.settings["planning.stages"] + 1) if len(feeding) else ():
            now = growth.changed(case, stage)
            loads, limits = assets.arrays(now, "loads"), assets.arrays(now, "supplies")["max_kw"][feeding]
            most = timeline.table(now, limits).sum(axis=1).max()
            most += _most_output(now, carrier) if most < np.inf else 0
            kw = (
                loads["kw"]
                * growth.load_factors(now, stage)
                * ((loads["carrier"] == carrier) & (loads["options"] == ""))
            )
            peak = growth.total_kw(now, kw).max()
            if peak > most:
                message = (
                    f"the {carrier} loads peak at {peak:,.0f} kW in stage {stage}, above the {most:,.0f} kW "
                    "that all supplies and devices, built or on offer, can give."
                )
                yield _at(case, "supplies", feeding[0], "max_kw", message)
                break
