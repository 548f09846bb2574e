"""Exported steps, solved by pandapower and pandapipes, and imported again."""

import json

import pandas as pd
import pytest

import iesenv
from iesenv.case import timeline
from iesenv.convert import export, from_networks, import_files, to_networks
from tests.case.conftest import FORMAT1
from tests.convert.conftest import assert_near, column
from tests.districts import district, random_setpoints
from tests.pressure_levels import branch, load, two_stations

QUANTITIES = {"buses": ["v_pu"], "gas_nodes": ["p_bar"], "heat_nodes": ["supply_c", "return_c", "dp_bar"]}


def assert_reimported(result, case):
    again = iesenv.simulate(case)
    for table, names in QUANTITIES.items():
        for name in names if len(case.table(table)) else ():
            ours = column(getattr(result, table), name, case.table(table)["name"])
            assert_near(getattr(again, table)[name], ours, 1e-6)


def assert_solved_alike(pp, pipes, result, networks):
    power, gas, heat = (networks[carrier] for carrier in ("power", "gas", "heat"))
    pp.runpp(power, numba=False)
    assert_near(column(result.buses, "v_pu", power.bus["name"]), power.res_bus["vm_pu"], 1e-7)
    pipes.pipeflow(gas, use_numba=False)
    assert_near(column(result.gas_nodes, "p_bar", gas.junction["name"]), gas.res_junction["p_bar"], 1e-3)
    pipes.pipeflow(heat, use_numba=False)
    half = len(heat.junction) // 2
    out, back, names = heat.res_junction[:half], heat.res_junction[half:], heat.junction["name"][:half]
    assert_near(column(result.heat_nodes, "supply_c", names), out["t_k"] - 273.15, 0.01)
    assert_near(column(result.heat_nodes, "return_c", names), back["t_k"] - 273.15, 0.01)
    assert_near(column(result.heat_nodes, "dp_bar", names), out["p_bar"].to_numpy() - back["p_bar"].to_numpy(), 1e-3)


def test_files_solve_in_the_other_tools_and_come_back(pp, pipes, tmp_path):
    case = iesenv.load_case(FORMAT1 / "hamlet")
    setpoints = {"engine": 15.0, "houses": 10.0}
    files = export(case, tmp_path / "out", start=1, setpoints=setpoints)
    assert [file.name for file in files] == ["power.json", "gas.json", "heat.json", "map.geojson"]
    result = iesenv.simulate(case, setpoints, start=1, hours=6)
    networks = {file.stem: (pp if file.stem == "power" else pipes).from_json(str(file)) for file in files[:3]}
    assert_solved_alike(pp, pipes, result, networks)
    assert_reimported(result, import_files(files[:3]))


@pytest.mark.parametrize(("seed", "loops", "supplies"), [(0, 0, 1), (1, 2, 1), (2, 1, 2)])
def test_random_districts_with_every_device(pp, pipes, seed, loops, supplies):
    case = district(seed, loops=loops, supplies=supplies, steps=1)
    case = case.replace({"gas.friction": "nikuradse", "heat.friction": "nikuradse"})
    wanted = iesenv.simulate(case, random_setpoints(case, seed, 0.3)).setpoints
    result, networks = iesenv.simulate(case, wanted), to_networks(case, setpoints=wanted)
    assert_reimported(result, from_networks(*networks.values()))
    assert_solved_alike(pp, pipes, result, networks)


def test_regulators_in_each_mode_solve_alike_and_come_back(pipes):
    case = two_stations(900, east_bar=0.02)
    more = [branch("main", "west", id="twin", p_bar=0.05), branch("main", "works", p_bar=3.99)]
    case = case.replace(
        {"gas.friction": "nikuradse"},
        gas_pipes=case.gas_pipes.assign(roughness_mm=0.1),
        gas_nodes=[*case.gas_nodes.to_dict("records"), {"id": "works"}],
        gas_regulators=[*case.gas_regulators.to_dict("records"), *more],
        loads=[load("street", 900), load("works", 500)],
    )
    result, gas = iesenv.simulate(case), to_networks(case)["gas"]
    assert_reimported(result, again := from_networks(gas))
    assert len(again.gas_regulators) == 4 and not again.gas_regulators["status"].any()
    pipes.pipeflow(gas, use_numba=False)
    assert_near(column(result.gas_nodes, "p_bar", gas.junction["name"]), gas.res_junction["p_bar"], 1e-3)


def test_a_constant_friction_factor_comes_back(pipes, pp):
    case = district(3, steps=1).replace({"gas.friction": 0.03, "heat.friction": 0.02})
    assert_reimported(iesenv.simulate(case), from_networks(*to_networks(case).values()))


def test_each_carrier_is_exported_at_its_own_peak(pp, pipes):
    case = iesenv.load_case(FORMAT1 / "hamlet")
    case = case.replace(loads=case.loads.assign(profile=["sun", 1, "use", "use"]))
    networks = to_networks(case)
    assert networks["power"].name == f"Hamlet Süd, power, {timeline.times(case)[0]}"
    assert networks["power"].load["p_mw"][0] == pytest.approx(0.0855 * 0.625)
    assert networks["gas"].sink["mdot_kg_per_s"][0] == pytest.approx(120 / 13.2 / 3600)
    night = pd.DataFrame({"time": timeline.times(case)[2:], "id": "engine", "kw": 0.0})
    assert to_networks(case, setpoints=night)["power"].load["p_mw"][0] == pytest.approx(0.0855 * 0.1)


def test_geojson(tmp_path):
    [file] = export(FORMAT1 / "hamlet", tmp_path, formats="geojson")
    features = json.loads(file.read_text("utf-8"))["features"]
    by_id = {feature["properties"]["id"]: feature for feature in features}
    assert by_id["spur"]["geometry"] == {"type": "LineString", "coordinates": [[130, 20], [200, -40]]}
    assert by_id["engine"]["geometry"] == {"type": "Point", "coordinates": [130, 20]}
    assert (by_id["spur"]["properties"]["status"], by_id["main"]["properties"]["r_ohm_per_km"]) == (
        "candidate",
        0.208,
    )
    assert (by_id["G1"]["geometry"], len(features)) == (None, 24)


def test_an_unknown_format(tmp_path):
    with pytest.raises(iesenv.InputError, match="'pandapower'"):
        export("park", tmp_path, formats=["pandapowr"])


def test_chargers_and_units_are_exported_as_they_run_after_the_steps_before(pp):
    """The van has waited for two hours. The engine has started, and must stay on."""
    times = pd.date_range("2030-01-01", periods=4, freq="h")
    case = iesenv.Case(
        profiles={"time": times},
        buses=[{"id": "n", "base_kv": 0.4}],
        supplies=[{"id": "grid", "carrier": "power", "node": "n", "export_max_kw": 500}],
        devices=[
            {"id": "yard", "kind": "charger", "bus": "n", "capacity_kw": 200},
            {"id": "engine", "kind": "generator", "bus": "n", "capacity_kw": 100, "min_load": 0.4, "min_up_hours": 3},
        ],
        sessions=[
            {"id": "van", "device": "yard", "arrival": times[0], "departure": times[3], "kwh": 90, "max_kw": 80},
        ],
    )
    setpoints = pd.DataFrame({"time": [0, 1, 2] * 2, "id": ["van"] * 3 + ["engine"] * 3, "kw": [0, 0, 70, 90, 0, 0]})
    for given, charger_kw, engine_kw in (setpoints, 70, 40), (None, 30, 0), ({"yard": 150, "engine": 30}, 30, 40):
        with pytest.warns(UserWarning, match="sessions are left out|stays off or on, as in the exported step: engine"):
            net = to_networks(case, start=2, setpoints=given)["power"]
        assert (1000 * net.load["p_mw"][0], 1000 * net.sgen["p_mw"][0]) == pytest.approx((charger_kw, engine_kw))
        assert not net.load["controllable"][0] and net.sgen["controllable"][0] == bool(engine_kw)
    assert net.sgen["min_p_mw"][0] == pytest.approx(0.04)
