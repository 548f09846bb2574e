"""A pandapipes heat network as tables of a case: its supply and return sides folded into one."""

import math
from typing import Any

import numpy as np

from iesenv.convert._draft import Draft, FixedFlow
from iesenv.convert._net import Element, Net
from iesenv.convert._pandapipes import mirror, pipes, stations, supply_side
from iesenv.convert._pandapipes.pipes import Conduit, celsius
from iesenv.convert._pandapipes.stations import Station

_LOOP = "A heat network is a closed loop of circulation pumps, pipes and heat consumers, or its supply side alone."
_ADVICE = dict.fromkeys(("sink", "source"), _LOOP)
_FIRST_COOLING_K = 30.0  # the guess from which `pipe_flow` starts
_MOST_COOLING_K = 200.0  # A greater one comes from a flow near 0, and says nothing of the others.
_AMBIENT_K = 293.15  # pandapipes' default


def convert(net: Net, fluid: pipes.Fluid) -> Draft:
    draft = Draft(net.file, "heat")
    one_sided = not any(row.on for table in stations.TABLES for row in net.rows(table))
    own = ("sink",) if one_sided else stations.TABLES
    net.refuse_others(draft, ("junction", "pipe", "valve", "ext_grid", *own), _ADVICE)
    junctions, conduits = net.by_index("junction"), pipes.conduits(net, draft)
    found = [] if one_sided else stations.find(net, draft, junctions, conduits)
    grids = pipes.external_grids(net, draft)
    feeds_k = [each.row.positive("t_flow_k") for each in found if each.is_pump and each.on]
    if not (feeds_k := feeds_k or [pipes.feed_k(net, row) for row in grids]):
        draft.refuse("network", [fluid.name], f"has no circulation pump or ext_grid in service. {_LOOP}")
    if draft.problems:
        return draft

    entries = [each.sides[0] for each in found if each.is_pump and each.on] + [row.number("junction") for row in grids]
    on = pipes.junctions_in_service(net, draft, entries, conduits, [each.ends for each in found if each.on])
    for conduit in conduits:
        outer_m = conduit.row.number("outer_diameter_mm", conduit.data["diameter_mm"]) / 1000
        per_m2 = conduit.row.number("u_w_per_m2k", conduit.row.number("alpha_w_per_m2k", 0.0))
        conduit.data["u_w_per_m_k"] = per_m2 * math.pi * outer_m
    heated = [item.row.index for item in conduits if item.row.number("qext_w", 0.0)]
    draft.refuse("pipe", heated, "heat fed into a pipe (qext_w) cannot be modelled.")
    cooling_k = _usual_cooling_k(found, max(feeds_k), fluid)
    draft.settings = _settings(net, fluid, draft, max(feeds_k), cooling_k, conduits)
    if one_sided:
        _add_nodes(net, draft, {}, set())
        supply_side.add(net, draft, conduits, grids, on)
        return draft

    partner, pairs = mirror.mirror(conduits, [each.sides for each in found] + _stated_pairs(junctions))
    _refuse_unpaired(draft, conduits, pairs, found, partner)
    _add_nodes(net, draft, partner, {junction for each in found for junction in each.inner})
    warmth_k = max(draft.settings["heat.supply_c"] - draft.settings["heat.ground_c"], 1.0)
    order = {id(conduit): at for at, conduit in enumerate(conduits)}
    for out, back in sorted(pairs, key=lambda pair: order[id(pair[0])]):
        mirror.add_pair(draft, out, back, max(1 - cooling_k / warmth_k, 0.0))
    _add_supplies(net, draft, [each for each in found if each.is_pump], grids, partner)
    for each in (each for each in found if not each.is_pump):
        (_add_exchanger_plant if each.is_plant else _add_consumer)(draft, each, each.on and on >= set(each.ends))
    return draft


def _stated_pairs(junctions: dict[int, Element]) -> list[tuple[int, int]]:
    """Our export names each junction's counterpart, which also pairs those that no consumer lies behind."""
    stated = (row for row in junctions.values() if row.number("iesenv_return", math.nan) in junctions)
    return [(row.index, row.node("iesenv_return", junctions)) for row in stated]


def _refuse_unpaired(
    draft: Draft,
    conduits: list[Conduit],
    pairs: list[tuple[Conduit, Conduit]],
    found: list[Station],
    partner: dict[int, int],
) -> None:
    paired = {id(conduit) for pair in pairs for conduit in pair}
    reason = "has no counterpart on the other side. Supply and return must mirror each other, with no bypass."
    for table in ("pipe", "valve"):
        alone = [item.row.index for item in conduits if item.row.table == table and id(item) not in paired]
        draft.refuse(table, alone, reason)
    supply_of = {back: out for out, back in partner.items()}
    for station in found:
        out, back = station.sides
        if partner[out] != back or supply_of[back] != out or out in supply_of or back in partner:
            reason = "must join a supply junction to its own return junction. Only what gives heat leads back."
            draft.refuse(station.row.table, [station.row.index], reason)


def _settings(
    net: Net, fluid: pipes.Fluid, draft: Draft, supply_k: float, cooling_k: float, conduits: list[Conduit]
) -> dict[str, Any]:
    mean_k = supply_k - cooling_k / 2
    settings = {
        "heat.supply_c": celsius(supply_k),
        "heat.density_kg_per_m3": fluid.at("density", mean_k),
        "heat.heat_capacity_j_per_kg_k": fluid.at("heat_capacity", mean_k),
        "heat.viscosity_pa_s": fluid.at("viscosity", mean_k),
        "heat.friction": pipes.friction(net, draft),
    }
    if fluid.at("viscosity", mean_k) != fluid.at("viscosity", mean_k + 10):
        draft.note(f"the water's properties are now constant, at their values for {celsius(mean_k):.0f} °C.")
    ambient = net.options().number("ambient_temperature", _AMBIENT_K)
    losing = [
        (item.row.number("text_k", ambient), item.data["u_w_per_m_k"] * item.data["length_m"]) for item in conduits
    ]
    losing = [pair for pair in losing if pair[1] > 0] or [(ambient, 1.0)]
    ground_k = pipes.one_temperature(draft, "the ground", [k for k, _ in losing], [w for _, w in losing])
    return settings | {"heat.ground_c": celsius(ground_k)}


def _usual_cooling_k(found: list[Station], supply_k: float, fluid: pipes.Fluid) -> float:
    """The median by which the consumers cool their water, or 0 if none tells."""
    drops = [_cooling_k(each, supply_k, fluid.at("heat_capacity", supply_k)) for each in found if not each.is_pump]
    return float(np.median([drop for drop in drops if 0 < drop < _MOST_COOLING_K] or [0.0]))


def _cooling_k(station: Station, supply_k: float, heat_capacity: float) -> float:
    if "deltat_k" in station.row:
        return station.row.number("deltat_k")
    if "treturn_k" in station.row:
        return supply_k - station.row.number("treturn_k")
    return 1000 * station.kw / (station.kg_per_s * heat_capacity) if station.kg_per_s > 0 else 0.0


def _add_nodes(net: Net, draft: Draft, partner: dict[int, int], inner: set[int]) -> None:
    places, left_out = net.places("junction"), inner | set(partner.values())
    for row in net.rows("junction"):
        if row.index not in left_out:
            limits = {f"dp_{end}_bar": row.number(f"{end}_dp_bar", math.nan) for end in ("min", "max")}
            note = f"return junction {partner[row.index]}" if row.index in partner else ""
            draft.add("heat_nodes", row.index, label=row.label, note=note, **limits, **places.get(row.index, {}))
        if "min_p_bar" in row or "max_p_bar" in row:
            message = "its limits of pressure were left out. A heat node limits supply less return pressure."
            draft.note(message, row.table, row.index)
    if len({row.number("height_m", 0.0) for row in net.rows("junction")}) > 1:
        draft.note("the junctions' heights were left out, for they cancel between supply and return.")


def _add_supplies(net: Net, draft: Draft, pumps: list[Station], grids: list[Element], partner: dict[int, int]) -> None:
    """A pump that fixes its flow is a plant. If nothing else holds a lift, the largest of them is the supply."""
    running = [each for each in pumps if each.on]
    for each in (each for each in pumps if not each.on):
        draft.note("is out of service, and was left out.", each.row.table, each.row.index)
    held_bar = {row.number("junction"): row.number("p_bar") for row in grids}
    feeds = [row for row in grids if partner.get(int(row.number("junction"))) in held_bar]
    for row in feeds:
        node = int(row.number("junction"))
        held = {"supply_c": celsius(pipes.feed_k(net, row)), "lift_bar": held_bar[node] - held_bar[partner[node]]}
        draft.at_node("supplies", row.table, row.index, node, label=row.label, **held)
    used = {end for row in feeds for end in (row.number("junction"), partner[int(row.number("junction"))])}
    spare = [row for row in grids if row.number("junction") not in used]
    if len(spare) > 1 or (spare and not running):
        reason = "needs a second ext_grid on the junction across from it, so that the two hold a lift."
        draft.refuse("ext_grid", [row.index for row in spare], reason)
    elif spare:
        message = "was left out, with its temperature. A closed loop has no need of a static pressure here."
        draft.note(message, "ext_grid", spare[0].index)

    lifting = [each for each in running if math.isnan(each.kg_per_s)]
    if len({round(each.row.number("p_flow_bar", 0) - each.row.number("plift_bar", 0) / 2, 3) for each in lifting}) > 1:
        draft.note("the pumps keep their lifts, but not their p_flow_bar: the return side now mirrors the supply side.")
    main = None if lifting or feeds else max(running, key=lambda each: each.kg_per_s, default=None)
    for each in running:
        row, supply_c = each.row, celsius(each.row.positive("t_flow_k"))
        if each is main or math.isnan(each.kg_per_s):
            if each is main or "plift_bar" not in row:
                draft.note("now delivers the flow that the consumers draw, at just enough lift.", row.table, row.index)
            held = {"supply_c": supply_c, "lift_bar": math.nan if each is main else row.number("plift_bar", math.nan)}
            draft.at_node("supplies", row.table, row.index, each.sides[0], label=row.label, note=each.note, **held)
        else:
            kw = each.kg_per_s * draft.settings["heat.heat_capacity_j_per_kg_k"] * _FIRST_COOLING_K / 1000
            draft.pending.flows.append(FixedFlow(_add_plant(draft, each, kw, supply_c), each.kg_per_s, "setpoint_kw"))
            draft.note("became a heat_plant, with the output that its fixed flow gives here.", row.table, row.index)


def _add_plant(draft: Draft, station: Station, kw: float, supply_c: float) -> dict[str, Any]:
    row, output = station.row, {"kind": "heat_plant", "capacity_kw": kw, "setpoint_kw": kw, "supply_c": supply_c}
    return draft.at_node(
        "devices", row.table, row.index, station.sides[0], label=row.label, note=station.note, **output
    )


def _add_exchanger_plant(draft: Draft, station: Station, on: bool) -> None:
    """Our export states its temperature. In other files that follows from its flow."""
    row = station.row
    supply_c = celsius(row.number("t_flow_k")) if "t_flow_k" in row else draft.settings["heat.supply_c"]
    plant = _add_plant(draft, station, -station.kw, supply_c)
    plant["status"] = "" if on else "open"
    if on and "t_flow_k" not in row and station.kg_per_s > 0:
        draft.pending.flows.append(FixedFlow(plant, station.kg_per_s, "supply_c"))
        draft.note("became a heat_plant, at the temperature that its fixed flow gives here.", row.table, row.index)
    elif on and "t_flow_k" not in row:
        draft.refuse(row.table, [row.index], "gives heat, but has no fixed flow above 0.")


def _add_consumer(draft: Draft, station: Station, on: bool) -> None:
    row, heat_capacity = station.row, draft.settings["heat.heat_capacity_j_per_kg_k"]
    flow, kw = float(np.nan_to_num(station.kg_per_s)), station.kw
    if math.isnan(kw):
        kw = flow * heat_capacity * row.number("deltat_k", _FIRST_COOLING_K * ("treturn_k" in row)) / 1000
    if on and (kw < 0 or (kw == 0 and flow > 0)):
        draft.refuse(row.table, [row.index], "a consumer that passes water but takes no heat cannot be modelled.")
    load = draft.at_node("loads", row.table, row.index, station.sides[0], label=row.label, note=station.note, kw=kw)
    if not on:
        pipes.switch_off(draft, row, load)
    elif math.isnan(station.kw) and math.isnan(station.kg_per_s):
        draft.note("has neither heat nor flow, so its kw is 0.", row.table, row.index)
    if "treturn_k" in row:
        load["return_c"] = celsius(row.number("treturn_k"))
        if on and flow > 0 and math.isnan(station.kw):
            draft.pending.flows.append(FixedFlow(load, flow, "kw"))
            draft.note("now takes the heat that its fixed flow gives here.", row.table, row.index)
    elif (cooling := _cooling_k(station, 0.0, heat_capacity)) > 0:
        load["cooling_k"] = cooling
    elif on and kw > 0:
        draft.refuse(row.table, [row.index], "takes heat, but has no flow or drop in temperature above 0.")
