"""A pandapipes gas network as tables of a case."""

import math
from typing import Any

from iesenv._extras import require
from iesenv.case.errors import quoted, refusal
from iesenv.case.schema import SETTINGS
from iesenv.convert._draft import Draft, RemotePressure
from iesenv.convert._net import Element, Net
from iesenv.convert._pandapipes import pipes

_HANDLED = ("junction", "pipe", "valve", "ext_grid", "sink", "source", "press_control")
_ADVICE = dict.fromkeys(("compressor", "pump"), "Split the network there, and feed its far side by an ext_grid.")
_CONTROL_BORE_MM = 100.0  # as in pandapipes, whose older files give none
_LIBRARY = ("hgas", "lgas", "hydrogen", "methane", "biomethane_pure", "biomethane_treated")


def convert(net: Net, fluid: pipes.Fluid) -> Draft:
    draft = Draft(net.file, "gas")
    net.refuse_others(draft, _HANDLED, _ADVICE)
    junctions, places = net.by_index("junction"), net.places("junction")
    conduits, grids = pipes.conduits(net, draft), pipes.external_grids(net, draft)
    draft.settings = _settings(net, fluid, draft, grids)
    controls = [(row, _ends(row, junctions)) for row in net.rows("press_control")]
    entries = [row.number("junction") for row in grids]
    on = pipes.junctions_in_service(net, draft, entries, conduits, [ends for row, ends in controls if row.on])
    for row in junctions.values():
        limits = {f"p_{end}_bar": row.number(f"{end}_p_bar", math.nan) for end in ("min", "max")}
        height = row.number("height_m", 0.0)
        draft.add("gas_nodes", row.index, label=row.label, height_m=height, **limits, **places.get(row.index, {}))
    for pipe in conduits:
        draft.branch("gas_pipes", pipe.id, pipe.ends, pipe.in_service, label=pipe.row.label, **pipe.data)
    for row, ends in controls:
        _add_control(draft, row, ends, row.node("controlled_junction", junctions))
    for row in grids:
        held = {"p_bar": row.number("p_bar"), "export_max_kw": math.inf}
        draft.at_node("supplies", row.table, row.index, row.node("junction", junctions), label=row.label, **held)
    kw_per_kg_per_s = 3600 * draft.settings["gas.heating_value_kwh_per_kg"]
    for row in net.rows("sink") + net.rows("source"):
        node, sign = row.node("junction", junctions), 1 if row.table == "sink" else -1
        kw = sign * pipes.mass_flow(draft, row) * kw_per_kg_per_s
        load = draft.at_node("loads", row.table, row.index, node, label=row.label, kw=kw + 0.0)
        if not (row.on and node in on):
            pipes.switch_off(draft, row, load)
    return draft


def _ends(row: Element, junctions: dict[int, Element]) -> tuple[int, int]:
    return row.node("from_junction", junctions), row.node("to_junction", junctions)


def _add_control(draft: Draft, row: Element, ends: tuple[int, int], controlled: int) -> None:
    """Our export writes a regulator in the mode that it has, and adds whether it is in service."""
    if not row.flag("control_active", True) and "iesenv_in_service" not in row:
        bore = pipes.bore_mm(row) if "inner_diameter_mm" in row or "diameter_m" in row else _CONTROL_BORE_MM
        data = {"length_m": 0.0, "roughness_mm": 0.0, "loss_coefficient": row.number("loss_coefficient", 0.0)}
        draft.branch("gas_pipes", f"press_control-{row.index}", ends, row.on, label=row.label, diameter_mm=bore, **data)
        draft.note("does not control, and became a pipe of no length.", row.table, row.index)
        return
    on, p_bar = row.flag("iesenv_in_service", row.on), row.number("controlled_p_bar")
    regulator = draft.branch("gas_regulators", row.index, ends, on, label=row.label, p_bar=p_bar)
    message = "became a regulator. Unlike in pandapipes, it never raises the pressure or passes gas backwards."
    draft.note(message, row.table, row.index)
    if row.number("loss_coefficient", 0.0):
        draft.note("its loss_coefficient was left out: wide open, a regulator loses nothing.", row.table, row.index)
    if controlled != ends[1]:
        message = "now holds its outlet, at the pressure that suits its controlled_junction under the file's loads."
        draft.note(message if on else "now holds its outlet, and not its controlled_junction.", row.table, row.index)
        if on:
            draft.pending.pressures.append(RemotePressure(regulator, str(controlled), p_bar))


def _settings(net: Net, fluid: pipes.Fluid, draft: Draft, grids: list[Element]) -> dict[str, Any]:
    fed_k = {row.number("junction"): pipes.feed_k(net, row) for row in grids}
    kelvins = [fed_k.get(row.index) or row.positive("tfluid_k") for row in net.rows("junction")]
    kelvin = pipes.one_temperature(draft, "the gas, at its junctions and supplies,", kelvins)
    if net.options().word("mode") not in ("", "hydraulics"):
        draft.note("the gas keeps one temperature, although the stored mode would have it exchange heat.")
    # The pipe law has Z only in Z / density, so a Z that does not start at 1 can be divided out of both.
    ideal = fluid.at("compressibility", 0.0)
    if not ideal > 0:
        raise refusal(net.file, f"the compressibility of the fluid {quoted(fluid.name)} must be above 0.")
    if not math.isclose(ideal, 1, abs_tol=1e-6):
        draft.note(f"the gas's compressibility at no pressure is {ideal:g}. Its normal density was divided by that.")
    return {
        "gas.heating_value_kwh_per_kg": _heating_value(fluid, draft),
        "gas.normal_density_kg_per_m3": fluid.at("density", pipes.ZERO_C) / ideal,
        "gas.viscosity_pa_s": fluid.at("viscosity", kelvin),
        "gas.temperature_c": pipes.celsius(kelvin),
        "gas.compressibility_per_bar": round(fluid.at("compressibility", 1.0) / ideal - 1, 14),
        "gas.friction": pipes.friction(net, draft),
    }


def _heating_value(fluid: pipes.Fluid, draft: Draft) -> float:
    """The higher one, as in pandapipes' own converters. Older files name their gas without storing it."""
    value = fluid.at("hhv", pipes.ZERO_C, 0.0)
    if not value and fluid.name in _LIBRARY:
        value = float(require("pandapipes", "convert").call_lib(fluid.name).all_properties["hhv"].value)
    if value:
        draft.note(f"kW, prices and efficiencies of gas refer to its higher heating value, {value:.4g} kWh/kg.")
        return value
    value = SETTINGS["gas.heating_value_kwh_per_kg"].default
    draft.note(f"the fluid has no heating value, so {value:g} kWh/kg turned its flows into kW.")
    return value
