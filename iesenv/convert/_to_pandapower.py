"""One step of a case's power network as a pandapower network. Each element's `name` is its id."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from iesenv._extras import require
from iesenv.case.kinds import KINDS
from iesenv.convert._pandapower.lines import NO_LIMIT_KA
from iesenv.convert._snapshot import Snapshot, finite

_TINY = 1e-7  # pandapower divides by each branch's reactance.
_DRAWING = [name for name, kind in KINDS.items() if kind.power and kind.power.constant < 0]
_TYPES = {"pv": "PV", "wind": "WP", "chp": "CHP"}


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
            max_loading_percent=100 * lines["max_loading"].to_numpy(),
            in_service=_in_service(lines).to_numpy(),
            name=lines["id"].tolist(),
            index=lines["index"].tolist(),
        )
        _switches(pp, net, lines, "l")


def _in_service(branches: pd.DataFrame) -> pd.Series:
    """One that is switchable is opened by its switches."""
    return branches["closed"] | (branches["switchable"] & branches["there"])


def _switches(pp: Any, net: Any, branches: pd.DataFrame, kind: str) -> None:
    """One at each end of those that are switchable, under the branch's name."""
    if len(rows := branches[branches["switchable"]]):
        for end in ("start", "end"):
            data = {"closed": rows["closed"].to_numpy(), "name": rows["id"].tolist()}
            pp.create_switches(net, rows[end].tolist(), rows["index"].tolist(), kind, **data)


def _transformers(pp: Any, net: Any, step: Snapshot) -> None:
    every = step.branches("transformers")
    for row in every.assign(in_service=_in_service(every)).itertuples():
        changer = row.tap_step_percent != 0 and row.tap_min < row.tap_max
        upwards = changer and row.from_kv < row.to_kv  # as an import gives a tap changer on the lower side
        start, end = ("lv", "hv") if upwards else ("hv", "lv")
        from_kv = row.rated_from_kv if row.rated_from_kv > 0 else row.from_kv
        to_kv = row.rated_to_kv if row.rated_to_kv > 0 else row.to_kv
        data = {f"{start}_bus": row.start, f"{end}_bus": row.end, f"vn_{start}_kv": from_kv, f"vn_{end}_kv": to_kv}
        if changer:
            percent = row.tap_step_percent * row.from_kv / from_kv
            offset = round(100 * (row.from_kv / from_kv - 1) / percent, 10)
            positions = (offset + position for position in (row.tap_min, step.taps.get(row.id, 0.0), row.tap_max))
            data |= _tap("tap", start, percent, *positions) | {"oltc": True}
        elif from_kv != row.from_kv:
            data |= _tap("tap", start, 100 * (row.from_kv / from_kv - 1))
        if to_kv != row.to_kv:
            data |= _tap("tap2", end, 100 * (row.to_kv / to_kv - 1))
        pp.create_transformer_from_parameters(
            net,
            sn_mva=row.rating_kva / 1000,
            vkr_percent=row.vkr_percent,
            vk_percent=math.copysign(max(abs(row.vk_percent), abs(row.vkr_percent) + _TINY, 1e-4), row.vk_percent),
            pfe_kw=row.iron_loss_kw,
            i0_percent=row.no_load_current_percent,
            shift_degree=-row.shift_degree if upwards else row.shift_degree,
            max_loading_percent=100 * row.max_loading,
            in_service=row.in_service,
            name=row.id,
            index=row.index,
            **data,
        )
    _switches(pp, net, every, "t")


def _tap(tap: str, side: str, percent: float, low: float = 1, at: float = 1, high: float = 1) -> dict[str, Any]:
    """By default, one that is fixed a step from neutral."""
    data = {"side": side, "step_percent": percent, "min": low, "pos": at, "max": high}
    data |= {"neutral": 0, "step_degree": 0.0, "changer_type": "Ratio"}
    return {f"{tap}_{name}": value for name, value in data.items()}


def _price(pp: Any, net: Any, table: str, index: int, per_kwh: float) -> None:
    if per_kwh:
        pp.create_poly_cost(net, index, table, 1000 * per_kwh, check=False)


def _supplies(pp: Any, net: Any, step: Snapshot) -> None:
    for row in step.supplies.itertuples():
        most, least = finite([step.now(row.max_kw) / 1000, -step.now(row.export_max_kw) / 1000])
        bus = step.index[row.node]
        index = pp.create_ext_grid(net, bus, row.v_pu, row.angle_degree, name=row.id, max_p_mw=most, min_p_mw=least)
        _price(pp, net, "ext_grid", index, step.now(row.price_per_kwh))


def _loads(pp: Any, net: Any, step: Snapshot) -> None:
    if len(loads := step.loads):
        mw, mvar = (loads[name].to_numpy() / 1000 for name in ("kw", "kvar"))
        pp.create_loads(net, step.at(loads["node"]), mw, mvar, name=loads["id"].tolist())
    for row in step.pumps.itertuples():
        pp.create_load(net, step.index[row.bus], row.pump_kw / 1000, name=f"{row.id} pump")


def _devices(pp: Any, net: Any, step: Snapshot) -> None:
    """One that also serves gas or heat keeps its kW, for those networks are not there to limit it."""
    supplied = set(step.supplies["node"])
    for row in step.devices.itertuples():
        bus, holds = step.index[row.bus], row.v_pu > 0 and row.bus not in supplied
        alone = KINDS[row.kind].carriers == ("power",)
        kw = (row.least_kw, row.most_kw) if alone else (row.kw, row.kw)
        kvar = (row.kvar, row.kvar) if row.v_pu > 0 and not holds else (row.kvar_min, row.kvar_max)
        table = "gen" if holds else "storage" if row.kind == "battery" else "load" if row.kind in _DRAWING else "sgen"
        sign = -1 if table in ("storage", "load") else 1
        data: dict[str, Any] = {"name": row.id, "controllable": kw[0] < kw[1] or (kvar[0] < kvar[1] and not holds)}
        if data["controllable"] or holds:
            data["min_p_mw"], data["max_p_mw"] = sorted(sign * value / 1000 for value in kw)
            data["min_q_mvar"], data["max_q_mvar"] = finite(sorted(sign * value / 1000 for value in kvar))
        if table != "load":
            data |= {"sn_mva": row.capacity_kw / 1000 or math.nan, "type": _TYPES.get(row.kind)}
        if table == "storage":
            data |= {"max_e_mwh": row.capacity_kwh / 1000, "soc_percent": 50}
        data |= {"vm_pu": row.v_pu} if holds else {"q_mvar": sign * row.kvar / 1000}
        index = getattr(pp, f"create_{table}")(net, bus, sign * row.kw / 1000, **data)
        if alone and row.kind != "battery":
            _price(pp, net, table, index, -row.om_per_kwh if holds and row.kind in _DRAWING else row.om_per_kwh)
        if holds and np.isfinite(kvar).any():
            pp.set_user_pf_options(net, enforce_q_lims=True)
