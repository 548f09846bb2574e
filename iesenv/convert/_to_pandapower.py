"""One step of a case's power network as a pandapower network. Each element's `name` is its id."""

import json
import math
from typing import Any

import numpy as np

from iesenv._extras import require
from iesenv.convert._pandapower.lines import NO_LIMIT_KA
from iesenv.convert._snapshot import Snapshot, finite

_TINY = 1e-7  # pandapower divides by each branch's reactance.


def convert(step: Snapshot) -> Any:
    pp = require("pandapower", "convert")
    net = pp.create_empty_network(name=step.title, f_hz=step.case.settings["power.frequency_hz"])
    for add in (_buses, _lines, _transformers, _supplies, _loads, _devices):
        add(pp, net, step)
    return net


def _buses(pp: Any, net: Any, step: Snapshot) -> None:
    buses, index = step.nodes, step.at(step.nodes["id"])
    pp.create_buses(net, len(buses), buses["base_kv"].tolist(), index=index, name=buses["id"].tolist())
    net.bus["min_vm_pu"] = np.where(buses["v_min_pu"] > 0, buses["v_min_pu"], np.nan)
    net.bus["max_vm_pu"] = finite(buses["v_max_pu"])
    net.bus["geo"] = [
        None if math.isnan(x + y) else json.dumps({"coordinates": [x, y], "type": "Point"})
        for x, y in zip(buses["x"], buses["y"], strict=True)
    ]
    for bus in buses[(buses["shunt_kw"] != 0) | (buses["shunt_kvar"] != 0)].itertuples():
        pp.create_shunt(net, step.index[bus.id], bus.shunt_kvar / 1000, bus.shunt_kw / 1000, name=bus.id)


def _lines(pp: Any, net: Any, step: Snapshot) -> None:
    every = step.branches("lines")
    ideal = every["length_m"] * np.hypot(every["r_ohm_per_km"], every["x_ohm_per_km"]) == 0
    ideal &= every["length_m"] * (every["c_nf_per_km"] + every["g_us_per_km"]) == 0
    for row in every[ideal].itertuples():
        rated_ka = float(finite(row.max_a)) / 1000
        pp.create_switch(net, row.start, row.end, "b", closed=row.closed, name=row.id, in_ka=rated_ka)
    if len(lines := every[~ideal]):
        pp.create_lines_from_parameters(
            net,
            lines["start"].tolist(),
            lines["end"].tolist(),
            length_km=lines["length_m"].to_numpy() / 1000,
            r_ohm_per_km=lines["r_ohm_per_km"].to_numpy(),
            x_ohm_per_km=lines["x_ohm_per_km"].replace(0.0, _TINY).to_numpy(),
            c_nf_per_km=lines["c_nf_per_km"].to_numpy(),
            g_us_per_km=lines["g_us_per_km"].to_numpy(),
            max_i_ka=np.minimum(lines["max_a"].to_numpy() / 1000, NO_LIMIT_KA),
            in_service=lines["closed"].to_numpy(),
            name=lines["id"].tolist(),
            index=lines["index"].tolist(),
        )


def _transformers(pp: Any, net: Any, step: Snapshot) -> None:
    for row in step.branches("transformers").itertuples():
        pp.create_transformer_from_parameters(
            net,
            row.start,
            row.end,
            sn_mva=row.rating_kva / 1000,
            vn_hv_kv=row.from_kv,
            vn_lv_kv=row.to_kv,
            vkr_percent=row.vkr_percent,
            vk_percent=max(row.vk_percent, row.vkr_percent + _TINY, 1e-4),
            pfe_kw=row.iron_loss_kw,
            i0_percent=row.no_load_current_percent,
            shift_degree=row.shift_degree,
            in_service=row.closed,
            name=row.id,
            index=row.index,
        )


def _supplies(pp: Any, net: Any, step: Snapshot) -> None:
    for row in step.supplies.itertuples():
        most, least = finite([step.now(row.max_kw) / 1000, -step.now(row.export_max_kw) / 1000])
        bus = step.index[row.node]
        pp.create_ext_grid(net, bus, row.v_pu, row.angle_degree, name=row.id, max_p_mw=most, min_p_mw=least)


def _loads(pp: Any, net: Any, step: Snapshot) -> None:
    if len(loads := step.loads):
        mw, mvar = (loads[name].to_numpy() / 1000 for name in ("kw", "kvar"))
        pp.create_loads(net, step.at(loads["node"]), mw, mvar, name=loads["id"].tolist())
    for row in step.pumps.itertuples():
        pp.create_load(net, step.index[row.bus], row.pump_kw / 1000, name=f"{row.id} pump")


def _devices(pp: Any, net: Any, step: Snapshot) -> None:
    for row in step.devices.itertuples():
        bus, mw, mvar = step.index[row.bus], row.kw / 1000, row.kvar / 1000
        if row.kind == "battery":
            size = {"max_e_mwh": row.capacity_kwh / 1000, "sn_mva": row.capacity_kw / 1000}
            pp.create_storage(net, bus, -mw, q_mvar=-mvar, soc_percent=50, name=row.id, **size)
        elif row.kind in ("p2g", "electric_boiler", "heat_pump", "power_sink"):
            pp.create_load(net, bus, -mw, -mvar, name=row.id)
        else:
            kind = {"pv": "PV", "wind": "WP", "chp": "CHP"}.get(row.kind)
            pp.create_sgen(net, bus, mw, mvar, sn_mva=row.capacity_kw / 1000, name=row.id, type=kind)
