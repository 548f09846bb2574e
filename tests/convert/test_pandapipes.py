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


def test_sections_blank_flows_and_junctions_out_of_service(pipes, gas, tmp_path):
    gas.pipe["sections"] = [5, 3, 1, 1, 2, 1]
    gas.pipe["loss_coefficient"] = 200.0
    gas.junction.loc[[12, 16], "in_service"] = False
    pipes.create_sinks(gas, [11, 16], [math.nan, 0.01])
    with pytest.warns(ImportNote) as notes:
        case = through_a_file(pipes, gas, tmp_path)
    said = "\n".join(str(note.message) for note in notes)
    for words in ("pipe 0, 1, 4: its loss_", "junction 12: is out of service, but", "sink 4: its flow is blank"):
        assert words in said
    assert_same_pressures(pipes, gas, case, 2e-3)
    assert iesenv.simulate(case).unserved_kwh == 0


@pytest.mark.parametrize("fluid", ["biomethane_pure", "biomethane_treated"])
def test_biomethane_from_a_warm_supply(pipes, tmp_path, fluid):
    net = pipes.create_empty_network(fluid=fluid, add_stdtypes=False)
    pipes.create_junctions(net, 2, 8, 280, height_m=[0, 150])
    pipes.create_ext_grid(net, 0, 8, 320)
    pipes.create_pipe_from_parameters(net, 0, 1, 5, 80)
    pipes.create_sink(net, 1, 0.2)
    with pytest.warns(ImportNote, match="has 6.85 to 46.85 °C"):
        assert_same_pressures(pipes, net, through_a_file(pipes, net, tmp_path), 1e-3)


def test_what_is_not_known_is_named(pipes, gas):
    gas.pipe["laid_in"], gas["customers"] = 1987, gas.sink[["junction"]]
    pipes.set_user_pf_options(gas, transient=True, tol_p=1e-6)
    with pytest.warns(ImportNote) as notes:
        from_networks(gas)
    named = {str(note.message).split(": ")[1] for note in notes}
    assert {"pipe, the column laid_in", "the table customers", "the stored option transient"} <= named


def test_a_multinet_has_the_values_that_its_controllers_set(pp, pipes, gas, empty, tmp_path):
    multinets = pytest.importorskip("pandapipes.multinet.create_multinet")
    coupling = pytest.importorskip("pandapipes.multinet.control.controller.multinet_control")
    pp.create_ext_grid(empty, bus := pp.create_bus(empty, 20))
    pp.create_load(empty, bus, 0.5, scaling=0.8)
    pp.create_sgens(empty, [bus, bus], [0.0, 0.3])
    multinet = multinets.create_empty_multinet("site")
    multinets.add_nets_to_multinet(multinet, power=empty, gas=gas)
    controllers = [
        coupling.P2GControlMultiEnergy(multinet, 0, 0, 0.7),
        coupling.G2PControlMultiEnergy(multinet, 0, 0, 0.4),
        coupling.G2PControlMultiEnergy(multinet, [1], [1], 0.5, calc_gas_from_power=True),
    ]
    with pytest.warns(ImportNote, match="controller 0, 1, 2: was run once"):
        cases = [through_a_file(pipes, multinet, tmp_path), from_networks(multinet)]
    assert gas.source["mdot_kg_per_s"][0] == 0.002
    for controller in controllers:
        controller.control_step(multinet)
    expected = from_networks(empty, gas)
    for case in cases:
        assert_near(case.loads["kw"], expected.loads["kw"], 1e-6)
        assert_near(case.devices["setpoint_kw"], expected.devices["setpoint_kw"], 1e-6)


def test_pipes_from_before_millimetres(gas):
    expected = from_networks(gas).gas_pipes
    gas.pipe["diameter_m"] = gas.pipe.pop("inner_diameter_mm") / 1000
    assert from_networks(gas).gas_pipes.equals(expected)


def test_what_a_gas_case_cannot_hold(pipes, gas):
    pipes.create_compressor(gas, 15, 16, 1.5)
    pipes.create_flow_control(gas, 10, 16, 0.01)
    named = {problem.message.partition(":")[0] for problem in problems(lambda: from_networks(gas))}
    assert named == {"compressor 0", "flow_control 0"}


@pytest.mark.parametrize("controlled", [3, 4])
def test_pressure_controls_that_feed_one_street(pipes, tmp_path, controlled):
    net = pipes.create_empty_network(fluid="hgas", add_stdtypes=False)
    pipes.create_junctions(net, 8, 1, 283, height_m=[0, 10, 30, 10, 15, 25, 30, 30])
    pipes.create_ext_grid(net, 0, 4, 283)
    pipes.create_pipes_from_parameters(net, [0, 1, 3, 4, 5], [1, 2, 4, 5, 6], [2, 1, 0.1, 0.3, 0.2], 80, k_mm=0.1)
    pipes.create_pressure_control(net, 1, 3, controlled, 0.1)
    pipes.create_pressure_control(net, 2, 6, 6, 0.1)
    pipes.create_pressure_control(net, 2, 7, 7, 0.5, control_active=False, loss_coefficient=5000)
    pipes.create_sinks(net, [4, 5, 7], 0.03)
    case = through_a_file(pipes, net, tmp_path)
    assert_same_pressures(pipes, net, case, 1e-4)
    theirs = net.res_press_control["mdot_from_kg_per_s"][:2] * 3600 * case.settings["gas.heating_value_kwh_per_kg"]
    assert iesenv.simulate(case).gas_regulators["flow_kw"].tolist() == pytest.approx(theirs.tolist(), rel=1e-3)
    net.press_control.loc[0, "controlled_junction"] = 0
    assert only_problem(lambda: from_networks(net)).message.startswith("press_control 0: no pressure at its outlet")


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


@pytest.mark.parametrize("order", [1, -1])
def test_a_consumer_drawn_as_a_flow_control_and_exchangers(pipes, heat, order):
    way = [4, *pipes.create_junctions(heat, 2, 5, 340), 9]
    control, *exchangers = list(zip(way, way[1:], strict=False))[::order]
    pipes.create_flow_control(heat, *control, 0.4)
    for ends in exchangers:
        pipes.create_heat_exchanger(heat, *ends, qext_w=15_000, inner_diameter_mm=50)
    case = from_networks(heat)
    assert len(case.heat_nodes) == 7 and case.loads["kw"].iloc[-1] == 30
    assert_same_heat(pipes, heat, case, kelvin=0.01, bar=1e-4)


def test_an_exchanger_needs_something_to_fix_its_flow(pipes, heat):
    pipes.create_heat_exchanger(heat, 4, 9, qext_w=15_000, inner_diameter_mm=50)
    assert only_problem(lambda: from_networks(heat)).message.startswith("heat_exchanger 0: nothing fixes its flow")
    heat.heat_consumer["in_service"] = heat.circ_pump_pressure["in_service"] = False
    pipes.create_circ_pump_const_mass_flow(heat, 13, 0, 6, 0.5, 358)
    assert from_networks(heat).loads["cooling_k"].iloc[-1] == pytest.approx(15_000 / (0.5 * 4190))


@pytest.mark.parametrize("drawn_as", ["pump", "exchanger", "consumer"])
def test_a_second_plant_keeps_its_flow(pipes, heat, drawn_as):
    if drawn_as == "consumer":
        pipes.create_heat_consumer(heat, 9, 4, -40_000, 0.3)
    else:
        middle = pipes.create_junction(heat, 5, 340)
        pipes.create_flow_control(heat, middle, 4, 0.3)
        if drawn_as == "pump":
            pipes.create_circ_pump_const_mass_flow(heat, 9, middle, 6, 0.3, 350)
        else:
            pipes.create_heat_exchanger(heat, 9, middle, qext_w=-40_000, inner_diameter_mm=50)
    with pytest.warns(ImportNote, match="became a heat_plant"):
        case = from_networks(heat)
    assert_same_heat(pipes, heat, case, kelvin=0.01, bar=1e-4)


def test_a_consumer_with_a_fixed_flow_and_return_temperature(pipes, heat):
    pipes.create_heat_consumer(heat, 6, 7, None, 0.1, treturn_k=320)
    assert_same_heat(pipes, heat, from_networks(heat), kelvin=0.01, bar=1e-4)


def test_two_external_grids_in_place_of_a_pump(pipes, heat):
    pumped = from_networks(heat).supplies[["node", "supply_c", "lift_bar"]]
    heat.circ_pump_pressure.drop(index=0, inplace=True)
    pipes.create_ext_grid(heat, 0, 6, 358)
    assert only_problem(lambda: from_networks(heat)).message.startswith("ext_grid 0: needs a second")
    pipes.create_ext_grid(heat, 13, 3.5, type="p")
    assert from_networks(heat).supplies[pumped.columns].equals(pumped)


@pytest.mark.parametrize(
    ("name", "kw", "return_c"), [("heat-exchanger", [141.51], 52.47), ("second-plant", [224.19, 103.15], 44.02)]
)
def test_files_with_pandapipes_own_results(shared, name, kw, return_c):
    result = iesenv.simulate(import_files(shared / "faults" / "imports" / f"{name}.json"))
    assert_near([*result.supplies["kw"], *result.devices["kw"]], kw, 0.1)
    assert result.heat_nodes["return_c"][0] == pytest.approx(return_c, abs=0.03)


@pytest.mark.parametrize("grids", [1, 2])
def test_a_supply_side_alone_is_mirrored(pipes, heat, grids):
    for table in ("heat_consumer", "circ_pump_pressure"):
        heat[table].drop(index=heat[table].index, inplace=True)
    pipes.drop_junctions(heat, range(7, 14))
    pipes.create_sinks(heat, [3, 4, 6], [0.6, 0.3, 0.015])
    for junction, bar, kelvin in [(0, 6, 358), (6, 5.9, 350)][:grids]:
        pipes.create_ext_grid(heat, junction, bar, kelvin)
    with pytest.warns(ImportNote, match="supply side alone"):
        result = iesenv.simulate(case := from_networks(heat))
    pipes.pipeflow(heat, mode="sequential", use_numba=False, iter=100)
    nodes, theirs = result.heat_nodes, heat.res_junction
    assert_near(result.heat_pipes["flow_kg_per_s"][:6], heat.res_pipe["mdot_from_kg_per_s"], 1e-4)
    assert_near(nodes["supply_c"] + 273.15, theirs["t_k"], 0.01)
    assert_near(nodes["dp_bar"][0] - nodes["dp_bar"], 2 * (6 - theirs["p_bar"]), 1e-4)
    assert case.loads["cooling_k"][0] == 35 and result.unserved_kwh == 0
    heat.ext_grid["t_k"] = 283.0
    assert "too near the ground's temperature" in only_problem(lambda: from_networks(heat)).message


def test_unlike_pipes_of_a_pair_lose_as_much_as_their_mean(pipes, heat):
    back = heat.pipe.index[6:]
    for name, factor in {"length_km": 1.05, "inner_diameter_mm": 1.1, "u_w_per_m2k": 1.3}.items():
        heat.pipe.loc[back, name] *= factor
    with pytest.warns(ImportNote, match="pipe 0, 1, 2, 3, 4, 5: differs from its counterpart"):
        result = iesenv.simulate(from_networks(heat))
    pipes.pipeflow(heat, mode="bidirectional", use_numba=False, iter=100)
    lost_kw = heat.res_circ_pump_pressure["qext_w"][0] / 1000 - result.loads["kw"].sum()
    assert result.heat_pipes["loss_kw"].sum() == pytest.approx(lost_kw, rel=0.01)
    lost_bar = 2.5 - heat.res_junction["p_bar"][6] + heat.res_junction["p_bar"][7]
    assert 2.5 - result.heat_nodes["dp_bar"][6] == pytest.approx(lost_bar, rel=0.02)


def test_a_return_pipe_that_is_quite_another(heat):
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
