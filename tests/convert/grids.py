"""Made-up pandapower networks with every element that can be imported, and their comparison with a case."""

import numpy as np
import pandas as pd

import iesenv
from iesenv.convert import from_networks, to_networks
from iesenv.physics.model import build
from tests.convert.conftest import assert_near, column

OPTIONS = (
    {"enforce_q_lims": True},
    {"trafo_model": "pi"},
    {"trafo_loading": "power"},
    {"consider_line_temperature": True},
    {"voltage_depend_loads": False},
    {"calculate_voltage_angles": False},
    {"neglect_open_switch_branches": True, "switch_rx_ratio": 0.5},
)


def random_taps(rng, sides, tap="tap"):
    kind = rng.choice(["Ratio", "Ratio", "Symmetrical", "Ideal", None])
    data = {"side": str(rng.choice(sides)), "neutral": 1, "min": -4, "max": 5, "pos": int(rng.integers(-2, 4))}
    data |= {"changer_type": kind, "step_percent": rng.uniform(0.5, 1.5), "step_degree": rng.choice([0, 0, 30])}
    if kind == "Ideal":
        data |= {"step_percent": 0, "step_degree": 0.4}
    return {f"{tap}_{name}": value for name, value in data.items()}


def random_grid(pp, empty, seed):
    """A 20 kV ring under two transformers, and a third with three windings, in a copy of an empty network."""
    rng, net = np.random.default_rng(seed), empty
    high, ring, low = pp.create_bus(net, 110), pp.create_buses(net, 10, 20), pp.create_bus(net, 10)
    pp.create_ext_grid(net, high, rng.uniform(1, 1.04), rng.uniform(-5, 5))

    def somewhere():
        return int(rng.choice(ring))

    for bus in ring[[0, 4]]:
        more = random_taps(rng, ["hv", "lv"]) | (random_taps(rng, ["hv", "lv"], "tap2") if rng.random() < 0.3 else {})
        more |= {"oltc": rng.random() < 0.6, "df": rng.choice([1, 0.8]), "parallel": int(rng.integers(1, 3))}
        pp.create_transformer_from_parameters(net, high, bus, 25, 112, 20.5, 0.3, 12, 20, 0.3, 150, **more)
    if rng.random() < 0.3:
        net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = 0.3, 0.8
    taps = random_taps(rng, ["hv", "mv", "lv"]) | {"tap_at_star_point": rng.random() < 0.5}
    taps["tap_at_star_point"] &= taps["tap_changer_type"] != "Ideal"
    data = (110, 20, 10.5, 40, 25, 15, rng.uniform(6, 9), rng.uniform(4, 7), 11, 0.2, 0.15, rng.uniform(0.1, 0.5))
    pp.create_transformer3w_from_parameters(net, high, ring[7], low, *data, 30, 0.4, 150, 30, **taps)
    net.trafo3w["oltc"] = rng.random() < 0.5
    if rng.random() < 0.3:
        pp.create_switch(net, ring[7], 0, "t3", closed=False)
    if rng.random() < 0.3:
        pp.create_switch(net, rng.choice([high, ring[4]]), 1, "t", closed=False)

    starts, ends = [*ring[:8], ring[2]], [*ring[1:8], ring[0], ring[6]]
    extra = {"g_us_per_km": 1.0, "temperature_degree_celsius": 70.0, "alpha": 0.0039, "max_loading_percent": 80}
    pp.create_lines_from_parameters(net, starts, ends, rng.uniform(1, 5, 9), 0.2, 0.12, 280, 0.4, **extra)
    pp.create_switches(net, [ring[2], ring[6]], [8, 8], "l", closed=rng.random(2) < 0.5)
    pp.create_switch(net, ring[3], ring[8], "b", z_ohm=rng.choice([0, 0.3]))
    pp.create_impedance(net, ring[5], ring[9], rng.uniform(-0.002, 0.02), 0.03, 10, gf_pu=0.001, bt_pu=0.01)

    pp.create_loads(net, [*ring, low, somewhere()], rng.uniform(0, 2, 12), rng.uniform(0, 0.5, 12), scaling=0.9)
    shares = [f"const_{sort}_{part}_percent" for sort in "zi" for part in "pq"]
    net.load[shares] = rng.uniform(0, 50, (12, 4)) * (rng.random((12, 1)) < 0.4)
    pp.create_motor(net, somewhere(), 0.5, 0.85, 92, 80, scaling=0.9)
    pp.create_asymmetric_load(net, somewhere(), 0.1, 0.2, 0.3, 0.05, 0, 0.02, scaling=0.8)
    pp.create_asymmetric_sgen(net, somewhere(), 0.2, 0, 0.1, 0.05)
    pp.create_ward(net, somewhere(), 0.3, 0.1, 0.2, -0.1)
    pp.create_xward(net, somewhere(), 0.2, 0.1, 0.1, 0.2, 1, 15, 1.01)
    pp.create_shunt(net, somewhere(), -0.3, 0.01, step=2, max_step=3)
    limits = {"min_p_mw": rng.uniform(-1, 1), "max_p_mw": 2, "min_q_mvar": -0.3, "max_q_mvar": 0.4}
    for kind in ("PV", "CHP"):
        pp.create_sgen(net, somewhere(), rng.uniform(-1, 3), 0.1, type=kind, controllable=rng.random() < 0.5, **limits)
    pp.create_storage(net, somewhere(), rng.uniform(-1, 1), 1.0, 0.1, controllable=rng.random() < 0.5, **limits)
    limits |= {"min_q_mvar": -rng.uniform(1, 20), "max_q_mvar": rng.uniform(1, 20), "controllable": rng.random() < 0.5}
    pp.create_gen(net, ring[1], rng.uniform(-1, 3), 1.01, scaling=0.9, **limits)
    pp.create_dcline(net, low, ring[9], rng.uniform(-1, 1), 2, 0.01, 1.05, 1.0)
    if rng.random() < 0.7:
        pp.set_user_pf_options(net, **OPTIONS[seed % len(OPTIONS)])
    return net


def phasors(v_pu, degrees):
    return np.asarray(v_pu, float) * np.exp(1j * np.radians(np.asarray(degrees, float)))


def assert_same_voltages(pp, net, result, ids=None, tolerance=1e-7):
    """`ids` are the case's names for the network's buses. By default, their indices."""
    pp.runpp(net, numba=False, max_iteration=50)
    ids = net.bus.index if ids is None else ids
    ours = phasors(*(column(result.buses, name, ids) for name in ("v_pu", "angle_degree")))
    np.testing.assert_allclose(ours, phasors(net.res_bus["vm_pu"], net.res_bus["va_degree"]), rtol=0, atol=tolerance)


def assert_exported_alike(pp, case, rng):
    """With each control somewhere in its range."""
    found = build(case).regulators
    controls = pd.DataFrame({"time": 0, "table": found.table, "id": found.id, "quantity": found.quantity})
    controls["value"] = rng.uniform(found.low, found.high)
    result, net = iesenv.simulate(case, controls=controls), to_networks(case, controls=controls)["power"]
    assert_same_voltages(pp, net, result, net.bus["name"], 1e-6)
    on = net.trafo["name"].isin(result.transformers["id"])
    theirs = net.res_trafo["loading_percent"][on] / 100
    assert_near(column(result.transformers, "loading", net.trafo["name"][on]), theirs, 1e-4)
    again = from_networks(net)
    assert_same_voltages(pp, net, iesenv.simulate(again), tolerance=1e-6)
    return again
