"""Held voltages, reactive controls, taps and the limits on operation."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from iesenv import Case, InputError, simulate
from iesenv.case import growth
from iesenv.convert import from_networks
from iesenv.physics.model import build
from iesenv.physics.run import probe, run
from tests.physics.regulated import mismatch_kva, off_voltage_pu, random_wide, regulated_district, substation
from tests.physics.small import by_id, imbalance, network, one_node_each, profiles

REACTANCE = {"r_ohm_per_km": 0.0, "x_ohm_per_km": 10.0}  # 0.1 pu on 1,000 kVA at 10 kV


def holder(name="g", bus="b", **columns):
    return {"id": name, "kind": "generator", "bus": bus, "capacity_kw": 2000, "v_pu": 1.02} | columns


@pytest.mark.parametrize("kw", [0, 1500])
def test_a_held_voltage_behind_a_reactance(kw):
    """P = V sin(angle) / x, and Q = (V^2 - V cos(angle)) / x."""
    result = simulate(network("power", branch=REACTANCE, devices=[holder(setpoint_kw=kw)]))
    angle = np.arcsin(kw / 1000 * 0.1 / 1.02)
    assert result.buses.iloc[1][["v_pu", "angle_degree"]].tolist() == approx([1.02, np.degrees(angle)])
    assert result.devices["kvar"][0] == approx(1e4 * (1.02**2 - 1.02 * np.cos(angle)))


@pytest.mark.parametrize(("v_pu", "kvar"), [(1.02, 110), (0.97, -90)])
def test_a_voltage_out_of_reach_leaves_its_device_at_the_limit(v_pu, kvar):
    result = simulate(network("power", branch=REACTANCE, devices=[holder(v_pu=v_pu, kvar_min=-90, kvar_max=110)]))
    assert result.devices["kvar"][0] == approx(kvar)
    assert result.buses["v_pu"][1] == approx(0.5 + np.sqrt(0.25 + kvar / 1e4))


def test_a_device_leaves_its_limit_once_its_rival_has_reached_its_own():
    """Both are beyond their limits while both hold. Then c takes 50 kvar, and b gives that and V (V - 1) / x."""
    devices = [holder("b", v_pu=1.01, kvar_max=200), holder("c", "c", v_pu=0.95, kvar_min=-50)]
    result = simulate(network("power", "ab bc", branch=REACTANCE, devices=devices))
    at_c = 1.01 / 2 + np.sqrt(1.01**2 / 4 - 0.005)
    assert result.buses["v_pu"].tolist() == approx([1, 1.01, at_c])
    assert result.devices["kvar"].tolist() == approx([101 + 1e4 * 1.01 * (1.01 - at_c), -50])


@pytest.mark.parametrize(
    ("most", "shares"), [((100, 300), (0.25, 0.75)), ((None, 300), (1, 0)), ((None, None), (0.5, 0.5))]
)
def test_devices_on_one_bus_share_by_their_room(most, shares):
    devices = [holder(name, kvar_max=kvar) for name, kvar in zip("gh", most, strict=True)]
    result = simulate(network("power", branch=REACTANCE, devices=devices))
    assert result.devices["kvar"].tolist() == approx(204 * np.array(shares))


def test_a_supply_keeps_its_bus_and_a_device_that_is_out_holds_nothing():
    model = build(network("power", branch=REACTANCE, devices=[holder(), holder("h", "a", v_pu=1.05, kvar=7)]))
    states = run(model, [0, 0, 0], outages=[[0, 0, 0], [1, 0, 0], [0, 0, 1]])
    assert states.v_pu == approx(np.array([[1, 1.02], [1, 1], [1, np.nan]]), nan_ok=True)
    assert states.device_kvar == approx(np.array([[204, 7], [0, 7], [0, 7]]))


def test_a_line_without_reactance_leaves_a_limited_device_at_its_limit():
    result = simulate(network("power", loads={"b": 500}, devices=[holder(kvar_min=-100, kvar_max=100)]))
    plain = simulate(network("power", loads={"b": 500}, load={"kvar": -100}))
    assert result.buses["v_pu"].tolist() == approx(plain.buses["v_pu"].tolist())


def test_a_held_bus_carries_power_up_to_a_right_angle():
    """The most is V / x, 10,200 kW."""
    model = build(network("power", loads={"b": 20400}, branch=REACTANCE, devices=[holder()]))
    states = run(model, [0])
    assert states.overload[0, 0] == approx(2) and imbalance(states) < 1e-9


def test_a_voltage_that_nothing_can_reach_is_a_collapse():
    """Behind a resistance alone, reactive power cannot raise it."""
    result = simulate(network("power", loads={"b": 10}, devices=[holder()]))
    assert result.violations["quantity"].tolist() == ["collapse"] and imbalance(result._states) < 1e-9


@pytest.mark.parametrize("seed", range(24))
def test_random_controls_obey_the_laws(seed):
    """Without any limit on kvar, a voltage can be out of reach. Odd seeds have such a device."""
    model = build(regulated_district(seed, couplers=0.15 * (seed % 8 > 3)))
    states = run(model, range(6), random_wide(model, seed))
    assert imbalance(states) < 1e-8 and (seed % 2 or states.solved.all())
    solved = states[states.solved]
    assert (off_voltage_pu(solved) < 1e-9).all()
    assert seed % 8 > 3 or (mismatch_kva(solved) < 1e-5).all()


@pytest.mark.parametrize("seed", range(3))
def test_steps_with_controls_do_not_depend_on_each_other(seed):
    model = build(regulated_district(seed, carriers=("power", "gas", "heat")))
    wide = random_wide(model, seed)
    forwards, backwards = probe(model, range(6), wide), probe(model, range(6)[::-1], wide[::-1])
    assert np.array_equal(forwards.values, backwards.values[::-1], equal_nan=True) and imbalance(forwards) < 1e-8


def test_a_tap_divides_the_voltage_and_only_a_probe_stops_between_positions():
    model, wanted = build(substation()), [[0, 0, 1.4], [0, 0, -9], [0, 0, np.nan]]
    assert run(model, [0] * 3, wanted).v_pu[:, 1] == approx([1 / 1.025, 1 / 0.95, 1])
    assert probe(model, [0] * 3, wanted).v_pu[:, 1] == approx([1 / 1.035, 1 / 0.95, 1])


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("tap", [-2, 0, 3])
def test_taps_and_reactive_limits_against_pandapower(tap, limited):
    pandapower = pytest.importorskip("pandapower")
    most = 30 if limited else 900
    case = substation(kw=400, device={"v_pu": 1.01, "kvar_min": -most, "kvar_max": most, "setpoint_kw": 100})
    ours = simulate(case.replace(transformers=case.transformers.assign(iron_loss_kw=2)), controls={"t": tap})
    net = pandapower.create_empty_network()
    high, low = pandapower.create_bus(net, 20), pandapower.create_bus(net, 0.4)
    pandapower.create_ext_grid(net, high)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 2.5, "tap_changer_type": "Ratio", "tap_pos": tap}
    pandapower.create_transformer_from_parameters(net, high, low, 0.63, 20, 0.4, 1, 6, 2, 0, **taps)
    pandapower.create_load(net, low, 0.4)
    pandapower.create_gen(net, low, 0.1, 1.01, min_q_mvar=-most / 1000, max_q_mvar=most / 1000)
    pandapower.runpp(net, enforce_q_lims=True, numba=False, tolerance_mva=1e-10)
    assert ours.buses["v_pu"][1] == approx(net.res_bus["vm_pu"][low], abs=1e-8)
    assert ours.devices["kvar"][0] == approx(1000 * net.res_gen["q_mvar"][0], abs=1e-4)
    assert ours.transformers["loading"][0] == approx(net.res_trafo["loading_percent"][0] / 100, abs=1e-7)


@pytest.mark.parametrize("routes", ["ab", "ab ab2"])
def test_a_rough_step_gives_up_only_beyond_the_nose(routes):
    """Each line of 0.01 pu carries at most 1 / 4r, 25,000 kW."""
    shares = profiles(load=[0.1, 0.98, 1.02, 50, 0.1])
    case = network("power", routes, {"b": 25000 * len(routes.split())}, load={"profile": "load"}, profiles=shares)
    rough, exact = run(build(case), range(5), rough=True), run(build(case), range(5))
    assert rough.solved.tolist() == [True, True, False, False, True]
    assert rough.v_pu[rough.solved] == approx(exact.v_pu[rough.solved])
    assert rough.unserved_kw[2] == approx(rough.load_kw[2]) and exact.overload[2, 0] == approx(1.02)


def test_must_run_and_curtailment():
    pv = {"id": "pv", "kind": "pv", "capacity_kw": 100, "profile": "sun", "must_run": "least"}
    case = one_node_each([pv], power=200, profiles=profiles(30, sun=[0.8, 0.8, 0.4], least=[0.5, 0, 1]))
    result = simulate(case, {"pv": 10})
    assert result.devices["kw"].tolist() == approx([40, 10, 40])
    assert build(case).device_range(range(3))[0][:, 0] == approx([40, 0, 40])
    assert result.devices["curtailed_kw"].tolist() == approx([40, 70, 0])
    assert result.summary["curtailed_kwh"] == approx(55)


def test_reactive_demand_has_its_own_profile_which_a_stage_may_change():
    case = network(
        "power",
        loads={"b": 100},
        load={"kvar": 40, "profile": "p", "kvar_profile": "q"},
        settings={"planning.stages": 3},
        profiles=profiles(p=[1, 0.5], q=[0.25, -1]),
        changes=[{"from_stage": 3, "table": "loads", "column": "kvar_profile", "factor": 2}],
    )
    assert simulate(case).lines["q_kvar"].tolist() == approx([10, -40])
    second = growth.grow(case, [], 2)
    assert simulate(second).lines["q_kvar"].tolist() == approx([10, -40])
    assert simulate(growth.grow(second, [], 2)).lines["q_kvar"].tolist() == approx([20, -80])


def test_max_loading_is_the_limit_and_loading_stays_a_share_of_the_rating():
    branch = {"max_kw": 1000, "max_loading": [0.6, 0.8]}
    broken = simulate(network("gas", "ab bc", {"c": 700}, branch=branch | {"diameter_mm": 100})).violations
    assert broken[["id", "value", "limit"]].to_numpy().tolist() == [["ab", approx(0.7), 0.6]]


def test_saved_controls_give_the_same_result(tmp_path):
    case = substation(kw=300, profiles=profiles(steps=3))
    first = simulate(case, controls={"t": [-1, 7, 0.8], ("g", "kvar"): 40})
    assert first.controls.columns.tolist() == ["time", "table", "id", "quantity", "value"]
    assert by_id(first.controls, "value")["t"].tolist() == [-1, 3, 1]
    first.save(tmp_path / "out")
    for controls in first.controls, tmp_path / "out" / "controls.csv", first.controls.to_dict("list"):
        pd.testing.assert_frame_equal(simulate(case, controls=controls).buses, first.buses)
    assert simulate(case, start=1, controls=first.controls[-1:]).controls["value"].tolist() == [0, 0, 0, 1]


def test_a_case_without_controls_reads_its_own_empty_table(tmp_path):
    case = network("power", loads={"b": 10})
    simulate(case).save(tmp_path / "out")
    assert simulate(case, controls=tmp_path / "out" / "controls.csv").controls.empty


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("0,lines,t,tap,1", "row 3, column table"),
        ("0,transformers,tt,tap,1", "row 3, column id: 'tt' is not in transformers. Did you mean 't'"),
        ("0,transformers,t,kvar,1", "row 3, column quantity"),
        ("0,transformers,,tap,1", "row 3, column id: is blank"),
        ("0,transformers,t,tap,", "row 3, column value: is blank"),
        ("0,transformers,t,tap,high", "row 3, column value"),
        ("9,transformers,t,tap,1", "row 3, column time"),
        ("0,devices,g,kvar,2", "row 3, column id: 'g' has a second value"),
    ],
)
def test_a_bad_row_of_controls_is_named(tmp_path, row, expected):
    (path := tmp_path / "controls.csv").write_text(f"time,table,id,quantity,value\n0,devices,g,kvar,1\n{row}\n")
    with pytest.raises(InputError, match=f"controls.csv, {expected}"):
        simulate(substation(), controls=path)


@pytest.mark.parametrize(
    ("device", "controls", "expected"),
    [
        ({}, {"x": 1}, "'x' is no device"),
        ({}, {"t": [1, 2]}, "Give one, or 1"),
        ({}, {"t": np.nan}, "finite"),
        ({}, [{"time": 0, "id": "t", "value": 1}], "column table"),
        ({"v_pu": 1}, {"g": 1}, "the kvar of 'g' is no control"),
        ({"id": "t"}, {"t": 1}, "a device and a transformer"),
        ({"status": "open"}, {"g": 1}, "not in service"),
    ],
)
def test_bad_controls_are_refused(device, controls, expected):
    with pytest.raises(InputError, match=expected):
        simulate(substation(device=device), controls=controls)


def test_an_empty_case_has_no_controls():
    assert simulate(Case(), controls={}).controls.empty


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["case118", "case1888rte"])
def test_a_transmission_grid_from_a_flat_start_and_beyond_its_nose(name):
    pandapower = pytest.importorskip("pandapower")
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    case = from_networks(net)
    pandapower.runpp(net, numba=False)
    ours = by_id(simulate(case).buses, "v_pu")[net.bus.index.astype(str)]
    assert ours.to_numpy() == approx(net.res_bus["vm_pu"].to_numpy(), abs=1e-7)
    unlimited = case.devices.assign(kvar_min=np.nan, kvar_max=np.nan)
    heavy = run(build(case.replace(devices=unlimited, loads=case.loads.assign(kw=2 * case.loads["kw"]))), [0])
    assert 1 < heavy.overload.max() < 100 and off_voltage_pu(heavy) < 1e-9 and imbalance(heavy) < 1e-8
