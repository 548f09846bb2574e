"""What is refused, and what is warned of, in the columns of controls."""

import numpy as np
import pytest

from iesenv import CaseError, load_case
from iesenv.case import assets, fingerprint
from iesenv.case.warnings import find_warnings
from tests.physics.regulated import substation
from tests.physics.small import network, profiles

STORE = {"kind": "battery", "capacity_kwh": 10, "efficiency": 0.9}


def changed(table, **columns):
    case = substation()
    return case.replace(**{table: case.table(table).assign(**columns)})


def with_rival(**columns):
    first = {"id": "g", "kind": "generator", "bus": "b", "capacity_kw": 1, "v_pu": 1.01, "to_stage": 1}
    second = first | {"id": "h", "v_pu": 1.02, "to_stage": None} | columns
    return network("power", devices=[first, second], settings={"planning.stages": 2})


@pytest.mark.parametrize(
    ("table", "columns", "expected"),
    [
        ("devices", {"kvar": 101}, "column kvar: is above kvar_max"),
        ("devices", {"kvar": -101}, "column kvar: is below kvar_min"),
        ("devices", {"kvar_min": 101}, "column kvar_min: is above kvar_max"),
        ("devices", {"kvar_max": np.inf}, "column kvar_max: must be finite"),
        ("devices", {"kvar_min": np.inf, "v_pu": 1}, "column kvar_min: must be a finite"),
        ("devices", STORE | {"must_run": 0.5}, "column must_run: 'g' is a store"),
        ("devices", {"balancing": True, "must_run": 0.5}, "column must_run: 'g' is balancing"),
        ("transformers", {"tap_min": -40}, "column tap_min: takes the from_kv of 't' to 0"),
        ("transformers", {"tap_max": 50, "tap_step_percent": -2}, "column tap_max: takes"),
    ],
)
def test_errors(table, columns, expected):
    with pytest.raises(CaseError, match=f"row 1, {expected}"):
        changed(table, **columns)


def test_a_bus_has_one_voltage_at_a_time():
    with pytest.raises(CaseError, match="row 2, column v_pu: 'g' holds 'b' at 1.01"):
        with_rival()
    for apart in {"from_stage": 2}, {"status": "open"}, {"v_pu": 1.01}:
        assert find_warnings(with_rival(**apart)) == []


@pytest.mark.parametrize(
    ("table", "columns", "expected"),
    [
        ("devices", {"v_pu": 1.02, "bus": "high"}, "a supply holds its bus"),
        ("devices", {"v_pu": 1.02, "kvar_min": 100}, "cannot hold it"),
        ("transformers", {"tap_step_percent": None}, "tap positions of 't' have no effect"),
        ("transformers", {"tap_min": None, "tap_max": None}, "are both 0"),
        ("transformers", {"tap_step_percent": 0.025}, "where per cent is meant"),
        ("transformers", {"max_loading": 60}, "where a share is meant"),
        ("loads", {"kvar_profile": 2}, "'town' has none"),
    ],
)
def test_warnings(table, columns, expected):
    (warning,) = find_warnings(changed(table, **columns))
    assert expected in str(warning)


def test_what_has_no_effect_in_a_gas_network_is_warned_of():
    source = {"id": "s", "kind": "gas_source", "gas_node": "b", "capacity_kw": 5, "v_pu": 1, "kvar_max": 3}
    case = network("gas", loads={"b": 1}, load={"kvar_profile": 2}, branch={"max_loading": 0.5}, devices=[source])
    assert sorted(warning.column for warning in find_warnings(case)) == [
        "kvar_max",
        "kvar_profile",
        "max_loading",
        "v_pu",
    ]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"kvar_min": 20}, [20, 20, 100]),
        ({"kvar_min": None, "kvar": 30}, [30, 30, 100]),
        ({"kvar_min": None, "v_pu": 1}, [-np.inf, 0, 100]),
    ],
)
def test_blanks_of_the_reactive_range(columns, expected):
    devices = assets.resolved(changed("devices", **columns), "devices")
    assert devices[["kvar_min", "kvar", "kvar_max"]].iloc[0].tolist() == expected


@pytest.mark.parametrize("name", ["folder", "book.xlsx"])
def test_no_limit_and_a_profile_named_by_a_number_are_saved(tmp_path, name):
    case = substation(device={"v_pu": 1, "kvar_min": -np.inf}, profiles=profiles(**{"7": [1, 2]}))
    case = case.replace(loads=case.loads.assign(kvar=1, kvar_profile="7"))
    case.save(tmp_path / name)
    assert fingerprint(load_case(tmp_path / name)) == fingerprint(case) and case.loads["kvar_profile"][0] == "7"
