"""What `iesenv check` warns of."""

import pytest

import iesenv
from iesenv.case.warnings import find_warnings
from tests.case.conftest import edit
from tests.planning.test_plans import feeder, line


def test_sound_cases_draw_no_warning(hamlet):
    assert find_warnings(hamlet) == find_warnings(iesenv.load_case("park")) == []


def test_nor_do_the_reference_cases(shared):
    assert [
        warning for folder in (shared / "cases").iterdir() for warning in find_warnings(iesenv.load_case(folder))
    ] == []


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        (
            "gas_pipe_types.csv",
            "51.4",
            "0.1",
            "gas_pipe_types.csv, row 2, column diameter_mm: 0.1 is unusually small",
        ),
        ("buses.csv", "NA,0.4", "NA,230", "buses.csv, row 4, column base_kv: 230 is unusually large"),
        ("buses.csv", "NA,0.4", "NA,10", "joins buses of 0.4 and 10 kV"),
        ("supplies.csv", "0.06", "60", "per MWh"),
        ("case.toml", "13.2", "47.5", "case.toml, row 10: gas.heating_value_kwh_per_kg"),
        ("transformers.csv", "007,1e3", "1e3,007", "swapped"),
        ("devices.csv", "0.92", "92", "'boiler' creates energy"),
        ("device_types.csv", "0.55", "0.75", "'chp20' creates energy: it gives 1.07 kWh"),
        ("device_types.csv", "0.95", "1.05", "'cell' creates energy"),
        ("devices.csv", ",10,", ",21,", "beyond the capacity"),
        ("profiles.csv", "0.625", "19", "in kW"),
        ("lines.csv", "al150|al240", "", "reaches the load 'mill'"),
        ("loads.csv", ",2,,", ",3,,", "after the last stage"),
        ("loads.csv", "120,,", "120,5,", "only for power"),
        # 400 kW of grid, 30 x 0.625 of PV, 20 of CHP and 25 of battery, against 400 x 1.1 + 40.
        ("loads.csv", "85.5", "400", "peak at 480 kW in stage 2, above the 464 kW"),
    ],
)
def test_warnings(folder, file, old, new, expected):
    edit(folder / file, old, new)
    assert any(expected in str(warning) for warning in find_warnings(iesenv.load_case(folder)))


@pytest.mark.parametrize(
    ("ends", "status", "column", "why"),
    [
        ("sa", "candidate", None, ""),  # beside the line that is there
        ("at", "candidate", "to", "both its ends are already fed"),
        ("bd", "candidate", "to", "both its ends are already joined"),
        ("yz", "candidate", "from", "no route reaches it from a power supply"),
        ("ay", "open", "options", "does not replace an open asset"),
        ("sc", "candidate", None, ""),
    ],
)
def test_a_route_that_can_never_be_built(ends, status, column, why):
    """s feeds a, and t is a second supply. b, c and d are an island, with a route to it. Nothing leads to y or z."""
    lines = [line("s", "a", "60A"), line("b", "c", "60A"), line("c", "d", "60A"), line("a", "b", options="60A")]
    new = line(*ends, "60A" * (status == "open"), "120A") | {"id": "new", "status": status}
    case = feeder([*lines, new], {node: {"kw": 1} for node in "ct"})
    case = case.replace(supplies=[{"id": node, "carrier": "power", "node": node} for node in "st"])
    found = [(warning.column, why in str(warning), "'new'" in str(warning)) for warning in find_warnings(case)]
    assert found == ([(column, True, True)] if column else [])
    switched = case.replace(lines=case.lines.assign(switchable=True))
    assert len(find_warnings(switched)) == (column == "from")


def test_a_device_that_no_route_reaches_can_never_be_built():
    case = feeder(
        [line("s", "a", "60A"), line("y", "z", "60A")],
        {},
        device_types=[{"id": "roof", "kind": "pv", "capacity_kw": 10, "cost": 1}],
        devices=[{"id": bus, "bus": bus, "status": "candidate", "options": "roof"} for bus in "az"],
    )
    (warning,) = find_warnings(case)
    assert "'z' can never be built" in str(warning)


def test_a_file_that_was_not_read(folder):
    (folder / "cables.csv").write_text("id")
    (folder / "NOTICE.md").write_text("credit")
    assert [warning.file for warning in find_warnings(iesenv.load_case(folder))] == ["cables.csv"]
