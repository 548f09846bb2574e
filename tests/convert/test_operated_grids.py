"""Generators, taps, switches, limits and stored profiles, from pandapower and back."""

import inspect
import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from iesenv.convert import ImportNote, export, from_networks, import_files, to_networks
from iesenv.convert._pandapower.audit import is_known
from tests.case.conftest import only_problem
from tests.convert.conftest import assert_near
from tests.convert.grids import OPTIONS, assert_exported_alike, assert_same_voltages, random_grid


def saved(pp, net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    return tmp_path / "net.json"


def notes_of(net):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        from_networks(net)
    return "\n".join(str(each.message) for each in caught if each.category is ImportNote)


@pytest.fixture
def feeder(pp, empty):
    """3 MW at the end of a line without resistance, from a grid at 100 a MWh."""
    pp.create_buses(empty, 2, 10)
    pp.create_poly_cost(empty, pp.create_ext_grid(empty, 0), "ext_grid", 100)
    pp.create_line_from_parameters(empty, 0, 1, 1, 0, 0.01, 0, 0.2)
    pp.create_load(empty, 1, 3)
    return empty


@pytest.fixture
def station(pp, empty):
    pp.create_buses(empty, 2, [20, 0.4])
    pp.create_ext_grid(empty, 0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2.5, "tap_pos": 1}
    pp.create_transformer_from_parameters(empty, 0, 1, 0.63, 20, 0.4, 1, 6, 1.5, 0.4, tap_changer_type="Ratio", **taps)
    pp.create_load(empty, 1, 0.4, 0.3)
    return empty


@pytest.mark.parametrize("seed", range(len(OPTIONS)))
@pytest.mark.sampled(2)
def test_random_grids_come_in_and_go_back(pp, empty, seed):
    net = random_grid(pp, empty, seed)
    pp.set_user_pf_options(net, **OPTIONS[seed])
    result = iesenv.simulate(case := from_networks(net))
    assert_same_voltages(pp, net, result)
    windings = result.transformers[result.transformers["id"].str.startswith("trafo3w")]
    assert windings["loading"].max() == pytest.approx(net.res_trafo3w["loading_percent"][0] / 100, abs=2e-3)
    again = assert_exported_alike(pp, case, np.random.default_rng(seed))
    for table, names in (("lines", ["status", "switchable", "max_loading"]), ("transformers", ["status"])):
        ours = case.table(table).set_index("id")[names].drop("switch-0", errors="ignore")
        pd.testing.assert_frame_equal(again.table(table).set_index("name").loc[ours.index, names], ours)
    assert (again.transformers["tap_max"] - again.transformers["tap_min"]).sum() == (
        case.transformers["tap_max"] - case.transformers["tap_min"]
    ).sum()


@pytest.mark.parametrize("name", ["case14", "case145"])
def test_published_networks_with_generators(pp, name):
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    assert_same_voltages(pp, net, iesenv.simulate(from_networks(net)))


def test_a_loading_limit_binds_the_dispatch(pp, feeder):
    feeder.line["max_loading_percent"] = 50.0
    pp.create_poly_cost(feeder, pp.create_sgen(feeder, 1, 0, controllable=True, max_p_mw=2), "sgen", 150)
    best, bought = optim.dispatch(from_networks(feeder)), math.sqrt(3) * 10 * 0.1
    assert best.lines["loading"][0] == pytest.approx(0.5, abs=1e-3)
    assert best.cost == pytest.approx(100 * bought + 150 * (3 - bought), rel=1e-3)


@pytest.mark.parametrize(
    ("table", "data", "price", "mw"),
    [
        ("sgen", {"controllable": True, "min_p_mw": 0.7, "max_p_mw": 2}, 150, 0.7),
        ("sgen", {"controllable": False, "min_p_mw": 0.7, "max_p_mw": 2}, 150, 1),
        ("sgen", {"controllable": False, "type": "PV"}, 150, 1),
        ("sgen", {"controllable": True, "min_p_mw": -0.2, "max_p_mw": 2}, 150, -0.2),
        ("gen", {"controllable": True, "min_p_mw": 0.7, "max_p_mw": 2}, 50, 2),
        ("gen", {"controllable": False, "min_p_mw": 0.7, "max_p_mw": 2}, 50, 1),
        ("load", {"controllable": True, "min_p_mw": 0.1, "max_p_mw": 1.5}, -150, 1.5),
    ],
)
def test_ranges_of_output(pp, feeder, table, data, price, mw):
    feeder.line["max_i_ka"] = 1.0
    pp.create_poly_cost(feeder, getattr(pp, f"create_{table}")(feeder, 1, 1.0, **data), table, price)
    case, bought = from_networks(feeder), 3 + (mw if table == "load" else -mw)
    assert optim.dispatch(case).cost == pytest.approx(100 * bought + price * mw, rel=1e-4)
    again = from_networks(to_networks(case)["power"])
    assert optim.dispatch(again).cost == pytest.approx(100 * bought + price * mw, rel=1e-4)


def test_reactive_limits_are_kept_unless_the_owners_power_flow_breaks_them(pp, feeder):
    pp.create_gen(feeder, 1, 1.0, 1.0001, min_q_mvar=-0.4, max_q_mvar=0.5)  # It takes 1 Mvar.
    assert_near(from_networks(feeder).devices.loc[0, ["kvar_min", "kvar_max"]].astype(float), [-400, np.nan], 0)
    assert "gen 0: its kvar_max was left out" in notes_of(feeder)
    pp.set_user_pf_options(feeder, enforce_q_lims=True)
    assert iesenv.simulate(from_networks(feeder)).devices["kvar"][0] == pytest.approx(500)


def test_generators_on_joined_buses(pp, feeder):
    pp.create_switches(feeder, [0, 1], pp.create_buses(feeder, 2, 10), "b")
    pp.create_gens(feeder, [1, 2, 3], 0.5, [1.0001, 1.0, 1.0001], min_q_mvar=-0.8, max_q_mvar=0.8)
    pp.create_gen(feeder, 1, 0.5, 1.05, in_service=False)
    assert_same_voltages(pp, feeder, iesenv.simulate(from_networks(feeder)))


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_every_position_of_a_controlled_tap(pp, station, tmp_path, side):
    station.trafo["tap_side"], index = side, station.trafo.index if side == "hv" else np.int64(0)
    pytest.importorskip("pandapower.control").DiscreteTapControl(station, index, 0.98, 1.02)
    case = import_files(saved(pp, station, tmp_path))
    assert case.transformers.equals(from_networks(station).transformers)
    assert case.transformers.loc[0, ["tap_min", "tap_max"]].tolist() == [-3, 1]
    for position in range(-2, 3):
        station.trafo["tap_pos"] = position
        result = iesenv.simulate(case, controls={"0": position - 1})
        assert_same_voltages(pp, station, result)
        assert result.transformers["loading"][0] == pytest.approx(station.res_trafo["loading_percent"][0] / 100)
    export(case, tmp_path / "out", formats="pandapower", controls=result.controls)
    back = pp.from_json(str(tmp_path / "out" / "power.json")).trafo
    names = ["hv_bus", "vn_hv_kv", "vn_lv_kv", "tap_min", "tap_max", "tap_pos", "tap_step_percent"]
    assert_near(back[names].astype(float), station.trafo[names], 1e-9)
    assert (back["tap_side"][0], back["oltc"][0]) == (side, True)


def test_a_tap_without_a_type_is_ignored_with_a_note(pp, station):
    station.trafo["tap_changer_type"] = None
    assert "trafo 0: its tap_pos is not applied" in notes_of(station)
    assert_same_voltages(pp, station, iesenv.simulate(from_networks(station)))


def test_tables_of_taps_and_steps(pp, station):
    steps = {"id_characteristic": 0, "step": [0, 1, 2]}
    ratios = {"voltage_ratio": [1, 1.03, 1.05], "angle_deg": [0, 2, 3], "vk_percent": [6, 6.5, 7], "vkr_percent": 1.1}
    station["trafo_characteristic_table"] = pd.DataFrame(steps | ratios)
    station["shunt_characteristic_table"] = pd.DataFrame(steps | {"q_mvar": [0, -0.1, -0.15], "p_mw": 0.002})
    station.trafo[["tap_dependency_table", "id_characteristic_table"]] = True, 0
    pp.create_shunt(station, 1, -0.5, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    assert_same_voltages(pp, station, iesenv.simulate(from_networks(station)))
    station.trafo["tap_pos"] = -1
    assert "trafo 0: trafo_characteristic_table has no step -1" in only_problem(lambda: from_networks(station)).message


def test_a_characteristic_from_before_pandapower_3(pp, station, tmp_path):
    pytest.importorskip("pandapower.control").Characteristic(station, [0, 1, 2], [6, 6.5, 7])
    station.trafo[["tap_dependent_impedance", "vk_percent_characteristic"]] = True, 0
    for case in (from_networks(station), import_files(saved(pp, station, tmp_path))):
        assert case.transformers["vk_percent"][0] == 6.5


def test_a_line_open_at_one_end_is_a_tie_that_still_charges(pp, feeder):
    pp.create_lines_from_parameters(feeder, [0, 0], [1, 1], 10, 0.2, 0.1, 300, 0.2, in_service=[True, False])
    pp.create_switches(feeder, [0, 0, 0], [0, 1, 2], "l", closed=[True, False, True])
    case = from_networks(feeder)
    expected = [["0", "1", "", True], ["0", "1", "open", True], ["0", "1", "open", False]]
    assert case.lines[["from", "to", "status", "switchable"]].to_numpy().tolist() == expected
    pp.runpp(feeder, numba=False)
    assert iesenv.simulate(case).lines["q_kvar"][0] == pytest.approx(1000 * feeder.res_line["q_from_mvar"][0])


def with_profiles(pp, net, times):
    net.load[["q_mvar", "profile"]] = 1.0, "H0"
    pp.create_sgens(net, [1, 1, 1], 1.0, type=["PV_MV", "wind onshore", "Biomass_MV"], profile="same")
    pp.create_storage(net, 1, -0.5, 1.0, profile="same")
    net["profiles"] = {
        "load": pd.DataFrame({"time": times, "H0_pload": [0.2, 0.4, 0.6], "H0_qload": [0.5, -0.1, 0.0]}),
        "renewables": pd.DataFrame({"time": times, "same": [-1e-5, 0.1, 1.2], "unused": 1.0}),
        "storage": pd.DataFrame({"time": times, "same": [1.0, -1.0, 0.0]}),
    }
    return net


@pytest.mark.parametrize(
    "times",
    [
        ["27.03.2016 01:30", "27.03.2016 01:45", "27.03.2016 03:00"],
        pd.date_range("2016-03-27 00:30", periods=3, freq="15min", tz="UTC"),
    ],
)
def test_stored_profiles(pp, feeder, tmp_path, times):
    case = import_files(saved(pp, with_profiles(pp, feeder, times), tmp_path))
    assert case.profiles.equals(from_networks(feeder).profiles)
    case.save(tmp_path / "case")
    result = iesenv.simulate(tmp_path / "case")
    assert result.supplies["time"].iloc[-1] == pd.Timestamp("2016-03-27 01:00", tz="UTC")
    assert case.devices["kind"].tolist() == ["pv", "wind", "generator", "battery"]
    assert_near(result.supplies["kw"], [600 - 500, 1200 - 300 + 500, 1800 - 3600], 1e-3)
    assert_near(result.lines["q_kvar"], [500, -100, 0], 0.5)
    assert to_networks(case, start=1)["power"].load["q_mvar"][0] == pytest.approx(-0.1)


def test_a_gap_in_a_stored_profile_is_named(pp, feeder):
    net = with_profiles(pp, feeder, ["01.01.2016 00:00", "01.01.2016 00:15", "01.01.2016 00:30"])
    net.profiles["load"].loc[1, "H0_qload"] = np.nan
    assert "'H0_qload' has no number at 01.01.2016 00:15" in only_problem(lambda: from_networks(net)).message


@pytest.mark.slow
def test_a_simbench_grid(pp):
    from benchmarks.imports import SIMBENCH_STEPS, simbench_difference_pu

    with warnings.catch_warnings(action="ignore"):
        net = pytest.importorskip("simbench").get_simbench_net("1-MV-rural--2-sw")
    case = from_networks(net)
    assert simbench_difference_pu(net, case, SIMBENCH_STEPS) < 1e-7
    assert len(case.profiles) == 366 * 96
    switched = set(net.switch.query("et == 'l'")["element"].astype(str)) | {"switch-0", "switch-5"}
    assert set(case.lines["id"][case.lines["switchable"]]) == switched
    assert case.transformers[["tap_step_percent", "tap_min", "tap_max"]].to_numpy().tolist() == [[1.5, -9, 9]] * 2


def test_every_column_that_pandapower_makes_is_known(pp, empty):
    makers = {"line": "line_from_parameters", "trafo": "transformer_from_parameters"}
    makers |= {"trafo3w": "transformer3w_from_parameters"}
    others = (
        "bus switch impedance ext_grid gen sgen load storage motor asymmetric_load asymmetric_sgen shunt ward xward"
    )
    unknown = []
    for table in (*makers, *others.split(), "dcline", "poly_cost", "pwl_cost"):
        arguments = inspect.signature(getattr(pp, f"create_{makers.get(table, table)}")).parameters
        columns = {*empty[table], *arguments} - {"net", "index", "geodata", "coords", "check", "kwargs"}
        unknown += [(table, name) for name in columns if not is_known(table, name)]
    assert not unknown


def test_what_is_not_read_is_noted(pp, feeder):
    assert notes_of(feeder) == ""
    feeder.line["winter_rating"] = 1.2
    feeder["contracts"] = pd.DataFrame({"kw": [5]})
    feeder["protection"] = pd.DataFrame({"object": [None], "in_service": [True]})
    feeder.ext_grid["max_q_mvar"] = 1.0
    pp.set_user_pf_options(feeder, distributed_slack=True, tdpf=False, max_iteration=30)
    pp.create_poly_cost(feeder, 0, "load", 5)
    lines = notes_of(feeder).splitlines()
    for word in ("winter_rating", "contracts", "protection", "reactive limits", "distributed_slack", "poly_cost 1"):
        assert sum(word in line for line in lines) == 1


def test_a_file_of_pandapower_1_is_named(tmp_path):
    (tmp_path / "old.json").write_text(json.dumps({"bus": {"vn_kv": {"0": 20}}, "load": {"p_kw": {"0": 5}}}))
    assert "is a network of pandapower 1" in only_problem(lambda: import_files(tmp_path / "old.json")).message


def test_a_negative_resistance_needs_the_mark_of_an_equivalent(feeder):
    feeder.line["r_ohm_per_km"] = -0.1
    case = from_networks(feeder)
    assert iesenv.simulate(case).lines["loss_kw"][0] == pytest.approx(-0.1 * 3**2 / 10**2 * 1000, rel=1e-2)
    problem = only_problem(lambda: case.replace(lines=case.lines.assign(equivalent=False)))
    assert (problem.column, problem.message) == ("r_ohm_per_km", "must be at least 0, not -0.1.")
