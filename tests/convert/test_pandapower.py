"""Imported power networks, against pandapower's own solution."""

import copy
import json
import random
import sys

import pytest

import iesenv
from iesenv.case import fingerprint
from iesenv.convert import ImportNote, from_networks, import_files
from tests.case.conftest import only_problem, problems
from tests.convert.conftest import assert_near, column

ONE_BUS = json.dumps({"bus": {"_class": "DataFrame", "_object": {"vn_kv": {"0": 0.4}}}})


def assert_same_flow(pp, net, case):
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    result = iesenv.simulate(case)
    assert_near(column(result.buses, "v_pu", net.bus.index), net.res_bus["vm_pu"], 1e-8)
    for ours, table in ((result.lines, "line"), (result.transformers, "trafo")):
        theirs, opened = net[f"res_{table}"], net.switch.query("et == @table[0] and not closed")["element"]
        live = net[table].filter(like="_bus").isin(net.bus.index[net.bus["in_service"]]).all(axis=1)
        loaded = theirs[(theirs["loading_percent"] > 1e-2) & live & ~theirs.index.isin(opened)]
        assert_near(column(ours, "loss_kw", loaded.index), 1000 * loaded["pl_mw"], 1e-3)
        assert_near(column(ours, "loading", loaded.index), loaded["loading_percent"] / 100, 1e-6)
    grids = [f"power-ext_grid-{index}" for index in net.ext_grid.index]
    assert_near(column(result.supplies, "kw", grids), 1000 * net.res_ext_grid["p_mw"], 1e-2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("case33bw", {}),
        ("mv_oberrhein", {}),
        ("mv_oberrhein", {"scenario": "generation"}),
        ("create_cigre_network_mv", {"with_der": "all"}),
        ("create_cigre_network_lv", {}),
        ("lv_schutterwald", {}),
    ],
)
@pytest.mark.sampled(2)
def test_published_networks(pp, tmp_path, monkeypatch, name, options):
    networks = pytest.importorskip("pandapower.networks")
    for module in ("mv_oberrhein", "lv_schutterwald"):  # They solve on loading, and would compile for that.
        monkeypatch.setattr(sys.modules[f"pandapower.networks.{module}"], "runpp", lambda *_, **__: None, raising=False)
    net = getattr(networks, name)(**options)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_same_flow(pp, net, import_files(tmp_path / "net.json"))


@pytest.fixture(scope="module")
def template(pp):
    """One of everything that can be imported."""
    net = pp.create_empty_network(f_hz=60)
    pp.create_buses(net, 2, 110, index=[100, 101], geodata=[(7.5, 48.25), (7.6, 48.5)])
    pp.create_buses(net, 8, 20, index=range(10, 18))
    pp.create_bus(net, 20, index=30, in_service=False)
    pp.create_ext_grid(net, 100, 1.02)
    pp.create_ext_grid(net, 101, 1.01, va_degree=1.5)
    taps = {"tap_neutral": 1, "tap_step_percent": 1.5, "tap_changer_type": "Ratio", "shift_degree": 150}
    data = (25, 110, 21, 0.3, 12, 14, 0.2)
    pp.create_transformer_from_parameters(net, 100, 10, *data, tap_side="hv", tap_pos=3, parallel=2, df=0.9, **taps)
    pp.create_transformer_from_parameters(net, 101, 14, *data, tap_side="lv", tap_pos=-1, tap_step_degree=20, **taps)
    pp.create_transformer_from_parameters(
        net, 101, 13, *data, tap_side="hv", tap_pos=2, **taps | {"tap_changer_type": "Ideal"}
    )
    pp.create_switch(
        net,
        13,
        pp.create_transformer_from_parameters(net, 100, 13, *data, shift_degree=150),
        "t",
        closed=False,
    )
    for start, end in ((10, 11), (12, 13), (13, 14), (10, 14), (11, 30), (10, 13), (15, 16), (11, 13)):
        pp.create_line_from_parameters(net, start, end, 4, 0.2, 0.12, 280, 0.3, g_us_per_km=2)
    net.line.loc[0, ["parallel", "df"]] = 2, 0.8
    net.line.loc[5, "in_service"] = False
    pp.create_switches(net, [14, 11, 13], [3, 7, 7], "l", closed=False)
    pp.create_switch(net, 11, 12, "b")
    pp.create_switch(net, 14, 15, "b", z_ohm=0.4)
    pp.create_switch(net, 16, 17, "b", closed=False)
    pp.create_loads(net, [11, 13, 16, 17, 30], 2.5, 0.8, scaling=0.7)
    pp.create_load(net, 12, 9, in_service=False)
    pp.create_shunt(net, 12, -0.6, 0.01, vn_kv=21, step=2, max_step=2)
    pp.create_sgen(net, 16, 1.5, -0.2, scaling=0.4, type="PV")
    pp.create_sgen(net, 12, 1.0, 0.3, scaling=0.5)
    pp.create_sgen(net, 13, -0.3, 0.1)
    pp.create_sgen(net, 13, 5, in_service=False)
    pp.create_storage(net, 11, 0.4, 2.0, q_mvar=0.1)
    pp.create_storage(net, 16, -0.9, 1.0, scaling=0.8)
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


def test_one_of_everything(pp, net):
    assert_same_flow(pp, net, from_networks(net))


@pytest.mark.parametrize("option", [{"switch_rx_ratio": 0.3}, {"neglect_open_switch_branches": True}])
def test_stored_options_that_change_the_network(pp, net, tmp_path, option):
    pp.set_user_pf_options(net, **option)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_same_flow(pp, net, import_files(tmp_path / "net.json"))


def test_ids_places_and_notes(net):
    with pytest.warns(ImportNote) as notes:
        case = from_networks(net)
    assert case.buses["id"].tolist() == [str(index) for index in net.bus.index]
    assert case.buses.set_index("id").loc["100", ["x", "y"]].tolist() == [7.5, 48.25]
    assert case.devices.set_index("id")["kind"][["power-sgen-0", "power-storage-1"]].tolist() == [
        "pv",
        "battery",
    ]
    assert any("load 4, 5: is out of service" in str(note.message) for note in notes)


def test_a_file_gives_what_the_network_gives(pp, net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    assert fingerprint(import_files([tmp_path / "net.json"])) == fingerprint(from_networks(net))


def test_taps_from_before_pandapower_3(net):
    expected = from_networks(net).transformers
    net.trafo["tap_phase_shifter"] = net.trafo.pop("tap_changer_type") == "Ideal"
    assert from_networks(net).transformers.equals(expected)


def test_what_cannot_be_modelled_is_refused_by_name(pp, net):
    pp.create_svc(net, 12, 1, -10, 1.0, 90, index=4)
    pp.create_impedance(net, 11, 13, 0.01, 0.02, 10, xtf_pu=0.03)
    pp.create_tcsc(net, 10, 14, 1, -10, 1, 140)
    pp.create_ssc(net, 12, 0, 5, in_service=False)
    named = {problem.message.partition(":")[0] for problem in problems(lambda: from_networks(net))}
    assert named == {"svc 4", "impedance 0", "tcsc 0"}


def test_bad_values_are_told_of_the_users_element(net):
    net.line.loc[6, "length_km"] = -1
    assert only_problem(lambda: from_networks(net)).message.startswith("lines 6, length_m: must be at least 0")


def test_two_networks_of_one_carrier(net):
    assert "second power network" in only_problem(lambda: from_networks(net, net)).message


def test_a_file_runs_no_code(pp, net, tmp_path, monkeypatch):
    """pandapower's loader would import the module that a file names."""
    (tmp_path / "named_by_the_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    data = json.loads(pp.to_json(net))
    data["_object"]["extra"] = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(data))
    assert len(import_files(tmp_path / "net.json").transformers) == 4
    assert "named_by_the_file" not in sys.modules
    assert "pickle" in only_problem(lambda: import_files(tmp_path / "net.p")).message


@pytest.mark.parametrize("text", ["", "[1]", "{}", '{"_object": "{"}', '{"bus": {"_class": "DataFrame"}}', "[" * 10**5])
def test_files_that_are_no_network(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    assert only_problem(lambda: import_files(tmp_path / "net.json")).file == "net.json"


def spoil(text, rng):
    """A network's JSON with one cell of one table replaced."""
    data = json.loads(text)
    frames = [item for item in data["_object"].values() if isinstance(item, dict) and item.get("_class") == "DataFrame"]
    frame = rng.choice([frame for frame in frames if '"data":[]' not in frame["_object"]])
    table = json.loads(frame["_object"])
    row = rng.choice([*table["data"], table["index"], table["columns"]])
    row[rng.randrange(len(row))] = rng.choice([None, 0, -1, 1e300, 0.5, "x", [], {}, True])
    frame["_object"] = json.dumps(table)
    return json.dumps(data)


def assert_spoilt_files_are_read_or_refused(text, file, rounds):
    rng, refused = random.Random(0), 0
    for _ in range(rounds):
        file.write_text(spoil(text, rng))
        try:
            import_files(file)
        except iesenv.CaseError:
            refused += 1
    assert 0 < refused < rounds


def test_a_spoilt_file_gives_a_case_or_a_case_error(pp, net, tmp_path, rounds=30):
    assert_spoilt_files_are_read_or_refused(pp.to_json(net), tmp_path / "net.json", rounds)


def test_a_meter_file_becomes_the_profiles(pp, net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    (tmp_path / "meter.csv").write_text("Meter 4711\nTimestamp;site\n01.02.2025 00:00;1,5\n01.02.2025 00:15;2\n")
    assert import_files([tmp_path / "meter.csv", tmp_path / "net.json"]).profiles["site"].tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("names", "rows"),
    [
        ("net.json meter.csv", "time,kW,status\n2025-01-01 00:00,1,W\n2025-01-01 01:00,2,W"),
        ("net.json meter.csv", "time,kW\n2025-01-01 00:00,1 kW\n2025-01-01 01:00,2"),
        ("net.json meter.csv", 'Meter "7\ntime,kW\n"2025-01-01 00:00,1'),
        ("net.json meter.csv prices.csv", ""),
        ("net.json meter.xlsx", ""),
        ("meter.csv", "time,kW\n2025-01-01 00:00,1"),
    ],
)
def test_a_refused_meter_file_is_pointed_to_add_profile(tmp_path, names, rows):
    (tmp_path / "net.json").write_text(ONE_BUS)
    (tmp_path / "meter.csv").write_text(rows)
    with pytest.raises(iesenv.CaseError, match="iesenv add-profile"):
        import_files(tmp_path / name for name in names.split())


def test_a_doubt_about_a_meter_file_is_an_import_note(tmp_path):
    (tmp_path / "net.json").write_text(ONE_BUS)
    (tmp_path / "meter.csv").write_text("time,site\n2025-01-01 00:00,1.400\n2025-01-01 01:00,1.413")
    with pytest.warns(ImportNote, match="meter.csv, row 1, column site: every value has three digits"):
        import_files([tmp_path / "net.json", tmp_path / "meter.csv"], crs="EPSG:25832")
