"""Made-up power networks with reactive controls, held voltages and tap changers, and their best operation by others."""

import warnings
from itertools import product

import numpy as np
import pandas as pd

import iesenv
from benchmarks._feeders import feeder_pair
from iesenv import convert
from iesenv.physics.model import build
from iesenv.physics.run import run

CONTROLS = "reactive ranges", "held voltages"
_TRANSFORMER = {"vk_percent": 12, "vkr_percent": 0.4, "tap_step_percent": 1.5}


def regulated_pair(control, windy, meshed, seed):
    """The 33-bus feeder for both. If `windy`, its generators are cheap, and so large that the voltage limits them."""
    import pandapower as pp

    case, net = feeder_pair("upper voltage limit" if windy else "ordinary", meshed, seed)
    rng, devices = np.random.default_rng([seed, 1]), case.devices
    most = devices["capacity_kw"].to_numpy() * rng.uniform(0.1, 0.5, 3)
    devices = devices.assign(kvar_min=-most, kvar_max=most)
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -most / 1000, most / 1000
    if control == "held voltages":
        bus, v_pu = net.sgen.at[0, "bus"], rng.uniform(0.99, 1.02) if windy else rng.uniform(0.97, 1.0)
        devices.loc[0, ["v_pu", "kvar_min", "kvar_max"]] = v_pu, np.nan, np.nan
        net.sgen.loc[0, ["min_q_mvar", "max_q_mvar"]] = 0.0
        limits = {"min_p_mw": 0, "max_p_mw": 0, "min_q_mvar": -50, "max_q_mvar": 50}
        pp.create_gen(net, bus, 0, v_pu, controllable=True, **limits)
        net.bus.loc[bus, ["min_vm_pu", "max_vm_pu"]] = v_pu - 1e-7, v_pu + 1e-7
    return case.replace(devices=devices), net


def transmission_pair(name, control, seed):
    """One of pandapower's test systems, with seeded linear costs, a wide voltage band, and a slack that only gives."""
    import pandapower as pp
    import pandapower.networks

    net, rng = getattr(pandapower.networks, name)(), np.random.default_rng(seed)
    costs = net.poly_cost
    costs["cp0_eur"], costs["cp1_eur_per_mw"], costs["cp2_eur_per_mw2"] = 0.0, rng.uniform(20, 22, len(costs)), 0.0
    net.ext_grid[["min_p_mw", "min_q_mvar", "max_q_mvar"]] = 0.0, -1e4, 1e4
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.92, 1.1
    if control == "held voltages":
        net.gen[["min_q_mvar", "max_q_mvar"]] = -1e4, 1e4
    else:
        for number, gen in net.gen.iterrows():
            limits = gen[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]].to_dict()
            own = (costs["et"] == "gen") & (costs["element"] == number)
            costs.loc[own, ["et", "element"]] = (
                "sgen",
                pp.create_sgen(net, gen.bus, gen.p_mw, controllable=True, **limits),
            )
        net.gen = net.gen.iloc[:0]
    with warnings.catch_warnings(action="ignore", category=convert.ImportNote):
        case = convert.from_networks(net)
    for side, slack in ("min_vm_pu", -1e-7), ("max_vm_pu", 1e-7):
        net.bus.loc[net.gen["bus"], side] = net.gen["vm_pu"].to_numpy() + slack
    return case.replace(transformers=case.transformers.assign(tap_min=0, tap_max=0)), net


def tapped_feeder(seed, steps=2):
    """A few buses behind one transformer, two in parallel, or two in series, with a solar park at the end."""
    rng, layout = np.random.default_rng(seed), ("one", "parallel", "series")[seed % 3]
    band = {"v_min_pu": 0.96, "v_max_pu": 1.04}
    tapped = _TRANSFORMER | {"tap_min": -4, "tap_max": 4, "iron_loss_kw": rng.uniform(2, 25)}
    transformers = [{"id": "main", "from": "hv", "to": "b0", "rating_kva": 10_000} | tapped]
    cable = {"r_ohm_per_km": 0.4, "x_ohm_per_km": 0.3, "max_a": 250}
    lines = [
        {"id": f"l{k}", "from": f"b{a}", "to": f"b{k}", "length_m": rng.uniform(3000, 9000)} | cable
        for k, a in enumerate((0, 1, 0, 3), 1)
    ]
    if layout == "parallel":
        transformers.append(transformers[0] | {"id": "second", "rating_kva": rng.choice([6300, 10_000])})
    if layout == "series":
        transformers.append({"id": "booster", "from": "b0", "to": "b3", "rating_kva": 20_000} | tapped)
        del lines[2]
    shapes = {"sun": rng.uniform(0, 1, steps), "demand": rng.uniform(0.2, 1, steps)}
    prices = {"price_per_kwh": 0.2, "export_price_per_kwh": 0.08, "export_max_kw": 50_000}
    return iesenv.Case(
        buses=[{"id": "hv", "base_kv": 110}, *({"id": f"b{k}", "base_kv": 20} | band for k in range(5))],
        lines=lines,
        transformers=transformers,
        supplies=[{"id": "grid", "carrier": "power", "node": "hv", "v_pu": rng.uniform(0.98, 1.05)} | prices],
        loads=[
            {"id": f"at{k}", "carrier": "power", "node": f"b{k}", "kw": kw, "kvar": 0.3 * kw, "profile": "demand"}
            for k, kw in enumerate(rng.uniform(300, 1200, 4), 1)
        ],
        devices=[{"id": "park", "kind": "pv", "bus": "b2", "capacity_kw": rng.uniform(4000, 14_000), "profile": "sun"}],
        profiles=pd.DataFrame({"time": pd.date_range("2025-06-01", periods=steps, freq="h"), **shapes}),
    )


def enumerated_cost(case):
    """The least cost of a `tapped_feeder` over all positions, each with the most sun that a fine grid finds sound."""
    model, total = build(case), 0.0
    own = model.regulators
    taps = np.array(list(product(*(np.arange(low, high + 1) for low, high in zip(own.low, own.high, strict=True)))))
    for row in range(model.steps):
        most = model.device_range([row])[1].item()
        centre, reach = np.full(len(taps), most / 2), most / 2
        for _ in range(4):
            kw = np.clip(centre[:, None] + reach * np.linspace(-1, 1, 41), 0, most)
            states = run(model, np.full(kw.size, row), np.c_[kw.ravel(), taps.repeat(kw.shape[1], axis=0)])
            cost = np.where(states.margin.max(axis=1) <= 0, states.cost, np.inf).reshape(kw.shape)
            centre, reach = kw[np.arange(len(taps)), cost.argmin(axis=1)], reach / 20
        total += cost.min()
    return total


def rural_grid(seed, *, days=365, feeders=8, length=12, reactive=False, batteries=0, taps=True):
    """Two transformers in parallel, and long feeders with a load and sun or wind at each bus, in hours."""
    rng, hours = np.random.default_rng(seed), np.arange(24 * days)
    season, daylight = -np.cos(2 * np.pi * hours / len(hours)), np.maximum(-np.cos(2 * np.pi * hours / 24), 0)
    weather = np.interp(hours, hours[::12], rng.uniform(0, 1, 2 * days))
    shapes = {
        "sun": daylight * (0.65 + 0.3 * season) * rng.uniform(0.3, 1, days).repeat(24),
        "wind": weather**2,
        "homes": (0.5 - 0.2 * season + 0.25 * np.sin(np.pi * (hours % 24) / 24) ** 2)
        * rng.uniform(0.9, 1.1, len(hours)),
        "price": 0.1 + 0.04 * np.sin(2 * np.pi * hours / 12 + 3) + rng.normal(0, 0.005, len(hours)),
    }
    names, band = [f"b{k}" for k in range(feeders * length)], {"base_kv": 20, "v_min_pu": 0.965, "v_max_pu": 1.055}
    cable = {"r_ohm_per_km": 0.44, "x_ohm_per_km": 0.13, "c_nf_per_km": 190, "max_a": 220}
    lines, devices = [], []
    for k, name in enumerate(names):
        parent = names[k - 1 - (k % length > 2 and rng.random() < 0.2)] if k % length else "busbar"
        lines.append({"id": f"l{k}", "from": parent, "to": name, "length_m": rng.uniform(400, 2600)} | cable)
        kind, kw = ("wind", rng.uniform(1500, 3500)) if rng.random() < 0.12 else ("pv", rng.uniform(200, 900))
        devices.append({"id": f"d{k}", "kind": kind, "bus": name, "capacity_kw": kw})
        devices[-1] |= {"profile": "sun" if kind == "pv" else "wind"}
        devices[-1] |= {"kvar_min": -0.33 * kw, "kvar_max": 0.33 * kw} if reactive else {}
    store = {"kind": "battery", "capacity_kw": 1000, "capacity_kwh": 2000, "efficiency": 0.95}
    devices += [
        {"id": f"s{k}", "bus": bus} | store for k, bus in enumerate(rng.choice(names, batteries, replace=False))
    ]
    tapped = _TRANSFORMER | {"rating_kva": 25_000, "iron_loss_kw": 14, "tap_min": -9 * taps, "tap_max": 9 * taps}
    prices = {"price_per_kwh": "price", "export_price_per_kwh": 0.05, "export_max_kw": 1e6}
    return iesenv.Case(
        buses=[{"id": "hv", "base_kv": 110}, *({"id": name} | band for name in ("busbar", *names))],
        lines=lines,
        transformers=[{"id": f"t{k}", "from": "hv", "to": "busbar"} | tapped for k in range(2)],
        supplies=[{"id": "grid", "carrier": "power", "node": "hv", "v_pu": 1.025} | prices],
        loads=[
            {"id": f"at_{name}", "carrier": "power", "node": name, "kw": kw, "kvar": 0.3 * kw, "profile": "homes"}
            for name, kw in zip(names, rng.uniform(100, 450, len(names)), strict=True)
        ],
        devices=devices,
        profiles=pd.DataFrame({"time": pd.date_range("2025-01-01", periods=len(hours), freq="h"), **shapes}),
    )
