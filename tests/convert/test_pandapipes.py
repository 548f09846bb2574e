"""Imported gas and heat networks, against pandapipes' own solution."""

import math

import pytest

import iesenv
from iesenv.convert import ImportNote, from_networks, import_files
from tests.case.conftest import only_problem, problems
from tests.convert.conftest import assert_near, column
from tests.convert.test_pandapower import assert_spoilt_files_are_read_or_refused


def through_a_file(pipes, net, folder):
    pipes.to_json(net, str(folder / "net.json"))
    return import_files(folder / "net.json")


def assert_same_pressures(pipes, net, case, share):
    pipes.pipeflow(net, use_numba=False, iter=100, tol_p=1e-8, tol_m=1e-8)
    theirs = net.res_junction["p_bar"]
    ours = column(iesenv.simulate(case).gas_nodes, "p_bar", net.junction.index)
    assert_near(ours, theirs, share * (theirs.max() - theirs.min()))


def assert_same_heat(pipes, net, case, kelvin, bar):
    pipes.pipeflow(net, mode="bidirectional", use_numba=False, iter=100)
    nodes = iesenv.simulate(case).heat_nodes
    out = net.res_junction.loc[[int(name) for name in case.heat_nodes["id"]]]
    back = net.res_junction.loc[[int(note.split()[-1]) for note in case.heat_nodes["note"]]]
    assert_near(nodes["supply_c"] + 273.15, out["t_k"], kelvin)
    assert_near(nodes["return_c"] + 273.15, back["t_k"], kelvin)
    assert_near(nodes["dp_bar"], out["p_bar"].to_numpy() - back["p_bar"].to_numpy(), bar)


def test_schutterwald_gas(pipes, tmp_path):
    net = pytest.importorskip("pandapipes.networks").schutterwald_gas()
    case = through_a_file(pipes, net, tmp_path)
    assert case.settings["gas.heating_value_kwh_per_kg"] == 14.62197  # The higher one of pandapipes' hgas.
    if hasattr(pipes, "Nikuradse"):  # From 0.18 on, 2 log10(3.71) is no longer rounded to 1.14 for gases.
        assert_same_pressures(pipes, net, case, 5e-4)
        net.pipe["k_mm"] *= 3.71 / 10 ** (1.14 / 2)
    assert_same_pressures(pipes, net, case, 1e-5)


def test_schutterwald_heat(pipes, tmp_path):
    net = pytest.importorskip("pandapipes.networks").schutterwald_heat()
    # With one density for supply and return, the buoyancy of 2 mbar is missed.
    assert_same_heat(pipes, net, through_a_file(pipes, net, tmp_path), kelvin=0.05, bar=3e-3)


@pytest.fixture
def gas(pipes):
    net = pipes.create_empty_network(fluid="hydrogen", add_stdtypes=False)
    pipes.create_junctions(net, 7, 3, 290, height_m=[0, 40, 90, 20, 20, 20, 0], index=range(10, 17))
    pipes.create_ext_grid(net, 10, 3.0, 290)
    starts, ends = [10, 11, 10, 13, 10, 12], [11, 12, 12, 14, 15, 16]
    pipes.create_pipes_from_parameters(net, starts, ends, [1, 2, 4, 0, 1, 1], 60, k_mm=0.1, loss_coefficient=3)
    pipes.create_valve(net, 12, 13, "ju", 30, loss_coefficient=8)
    pipes.create_valve(net, 14, 15, "ju", 60, opened=False)
    pipes.create_valve(net, 11, 1, "pi", 25, loss_coefficient=5)
    pipes.create_valve(net, 12, 5, "pi", 60, opened=False)
    pipes.create_sinks(net, [12, 14, 15], 0.012, scaling=0.8)
    pipes.create_sink(net, 11, 1.0, in_service=False)
    pipes.create_source(net, 11, 0.002)
    return net


@pytest.mark.parametrize("friction", ["nikuradse", "colebrook"])
def test_heights_valves_and_the_stored_friction(pipes, gas, tmp_path, friction):
    pipes.set_user_pf_options(gas, friction_model=friction, max_iter_colebrook=100)
    for case in (from_networks(gas), through_a_file(pipes, gas, tmp_path)):
        assert case.settings["gas.friction"] == friction
        assert_same_pressures(pipes, gas, case, 2e-3)


@pytest.mark.parametrize(
    ("model", "law"), [("Nikuradse", "nikuradse"), ("Colebrook", "colebrook"), ("SwameeJain", "colebrook")]
)
def test_a_friction_model_stored_as_an_object(pipes, gas, tmp_path, model, law):
    if not hasattr(pipes, model):
        pytest.skip("pandapipes before 0.18 has only names")
    pipes.set_user_pf_options(gas, friction_model=getattr(pipes, model)())
    for case in (from_networks(gas), through_a_file(pipes, gas, tmp_path)):
        assert case.settings["gas.friction"] == law


def test_a_friction_model_of_the_owner_s_own_is_noted(pipes, gas):
    pipes.set_user_pf_options(gas, friction_model=object())
    with pytest.warns(ImportNote, match="friction model .* is not known"):
        assert from_networks(gas).settings["gas.friction"] == "colebrook"


def test_pipes_from_before_millimetres(gas):
    expected = from_networks(gas).gas_pipes
    gas.pipe["diameter_m"] = gas.pipe.pop("inner_diameter_mm") / 1000
    assert from_networks(gas).gas_pipes.equals(expected)


def test_what_a_gas_case_cannot_hold(pipes, gas):
    pipes.create_compressor(gas, 15, 16, 1.5)
    pipes.create_pressure_control(gas, 10, 16, 16, 1.0)
    named = {problem.message.partition(":")[0] for problem in problems(lambda: from_networks(gas))}
    assert named == {"compressor 0", "press_control 0"}


@pytest.fixture
def heat(pipes):
    """A ring with two equally long ways round, whose return side is numbered and drawn in another order."""
    water = {
        "density": 975,
        "viscosity": 4e-4,
        "heat_capacity": 4190,
        "compressibility": 1,
        "der_compressibility": 0,
    }
    net = pipes.create_empty_network(fluid=pipes.create_constant_fluid("w", "liquid", molar_mass=18, **water))
    pipes.create_junctions(net, 14, 5, 340)
    routes = [(0, 1, 50), (0, 2, 65), (1, 3, 50), (2, 3, 65), (3, 4, 40), (5, 6, 40)]
    for start, end, bore in routes + [(13 - start, 13 - end, bore) for start, end, bore in routes[::-1]]:
        pipes.create_pipe_from_parameters(
            net, start, end, 0.3, bore, outer_diameter_mm=2 * bore, u_w_per_m2k=0.8, text_k=281
        )
    pipes.create_valves(net, [4, 9], [5, 8], "ju", 40, loss_coefficient=[2, 10])
    pipes.create_circ_pump_const_pressure(net, 13, 0, 6, 2.5, 358)
    pipes.create_heat_consumer(net, 3, 10, 80_000, treturn_k=318)
    pipes.create_heat_consumer(net, 4, 9, 30_000, deltat_k=25)
    pipes.create_heat_consumer(net, 6, 7, 20_000, 0.3)
    pipes.create_heat_consumer(net, 6, 7, None, 0.2, deltat_k=20)
    return net


def test_every_kind_of_consumer_on_a_ring(pipes, heat):
    case = from_networks(heat)
    assert case.heat_pipes["u_w_per_m_k"][0] == pytest.approx(0.8 * math.pi * 0.1)
    assert case.heat_pipes["id"].tolist() == ["0", "1", "2", "3", "4", "5", "valve-0"]
    assert_same_heat(pipes, heat, case, kelvin=0.01, bar=1e-4)


def test_a_return_pipe_that_differs(heat):
    heat.pipe.loc[6, "length_km"] = 0.5
    assert "pipe 5: differs from its return pipe 6 in length_m" in only_problem(lambda: from_networks(heat)).message


def test_a_bypass(pipes, heat):
    pipes.create_valve(heat, 6, 7, "ju", 10)
    assert only_problem(lambda: from_networks(heat)).message.startswith("valve 2: has no counterpart")


def test_uneven_ground_is_told(heat):
    heat.pipe.loc[0, "text_k"] = 290
    with pytest.warns(ImportNote, match="ground has 7.85 to 16.85"):
        from_networks(heat)


@pytest.mark.parametrize("name", ["gas", "heat"])
def test_a_spoilt_file_gives_a_case_or_a_case_error(pipes, request, tmp_path, name, rounds=30):
    assert_spoilt_files_are_read_or_refused(pipes.to_json(request.getfixturevalue(name)), tmp_path / "a.json", rounds)
