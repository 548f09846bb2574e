"""The Case object, and what the models take from it."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest

import iesenv
from iesenv import Case, InputError
from iesenv.case import assets, fingerprint, growth, schema, timeline
from tests.case.conftest import FORMAT1, only_problem


@pytest.mark.parametrize("name", ["hamlet", "hamlet.xlsx"])
def test_format_1_still_opens(name):
    case = iesenv.load_case(FORMAT1 / name)
    assert (case.name, case.currency) == ("Hamlet Süd", "EUR")
    assert case.buses["id"].tolist() == ["007", "1e3", "NA", "Mühle"]
    assert case.settings["heat.ground_c"] == "soil"
    assert case.settings["costs.unserved_per_kwh"] == 10
    assert case.supplies["price_per_kwh"].tolist() == ["tariff", 0.06, 0.09]
    assert case.devices["balancing"].tolist() == [False, False, True, False]
    assert case.profiles["time"][2] == pd.Timestamp("2024-02-29 00:00")
    later = {"changes", "heating_types", "sessions", "gas_regulators", "gas_regulator_types"}
    assert {table for table in schema.TABLE_NAMES if case.table(table).empty} == later


def test_the_reference_cases_load(shared):
    for folder in (shared / "cases").iterdir():
        rows = len((folder / "loads.csv").read_text("utf-8").splitlines()) - 1
        assert len(iesenv.load_case(folder).loads) == rows


def test_a_case_cannot_be_changed(hamlet):
    table, profiles = hamlet.loads, hamlet.profiles
    table.loc[0, "kw"] = profiles.loc[0, "use"] = 0
    assert (hamlet.loads["kw"][0], hamlet.profiles["use"][0]) == (85.5, 0.9)
    with pytest.raises(AttributeError, match="replace"):
        hamlet.loads = table
    with pytest.raises(TypeError):
        hamlet.settings["name"] = "other"


def test_a_case_does_not_follow_the_frames_it_was_made_of():
    buses = pd.DataFrame({"id": ["a"], "base_kv": [10.0]})
    case = Case(buses=buses)
    buses.loc[0, "base_kv"] = 20.0
    assert case.buses["base_kv"][0] == 10


def test_copies_and_pickles(hamlet):
    assert copy.deepcopy(hamlet) is hamlet
    assert fingerprint(pickle.loads(pickle.dumps(hamlet))) == fingerprint(hamlet)
    problem = only_problem(lambda: Case(buses=[{"id": "a"}]))
    assert pickle.loads(pickle.dumps(iesenv.CaseError([problem]))).problems == (problem,)


def test_tables_come_in_the_forms_that_python_users_have():
    times = pd.date_range("2025-01-01", periods=2, freq="15min")
    case = Case(
        {"planning": {"stages": np.int64(2)}, "heat.supply_c": 70},
        buses=pd.DataFrame({"base_kv": [10, 10]}, index=pd.Index([1, 2], name="id")),
        loads=[{"id": 7, "carrier": "power", "node": 2.0, "kw": np.float32(0.1), "profile": "meter"}],
        supplies=pd.DataFrame({"id": ["s"], "carrier": ["power"], "node": [1], "max_kw": [None]}).convert_dtypes(),
        profiles=pd.DataFrame({"meter": [1, 2]}, index=times),
    )
    assert case.loads[["id", "node", "profile"]].to_numpy().tolist() == [["7", "2", "meter"]]
    assert (case.settings["planning.stages"], timeline.step_hours(case)) == (2, 0.25)


def test_replace_checks_the_whole_new_case(hamlet):
    dearer = hamlet.replace({"costs.co2_per_t": 200}, devices=None)
    assert (dearer.settings["costs.co2_per_t"], dearer.settings["planning.stages"], len(dearer.devices)) == (
        200,
        2,
        0,
    )
    assert hamlet.settings["costs.co2_per_t"] == 85.5
    problem = only_problem(lambda: hamlet.replace(profiles=hamlet.profiles.drop(columns="sun")))
    assert (problem.file, problem.row, problem.column) == ("devices.csv", 2, "profile")
    assert "'loads'" in only_problem(lambda: hamlet.replace(load=[])).message


def test_the_row_wins_over_its_type_but_an_option_brings_its_own_data(hamlet):
    [line] = assets.resolved(hamlet, "lines").to_dict("records")
    assert (line["max_a"], line["r_ohm_per_km"], line["g_us_per_km"]) == (250, 0.208, 0)
    offers = assets.offered(hamlet, "lines")[["id", "type", "max_a", "price"]].to_numpy().tolist()
    assert offers == [
        ["main", "al240", 357, 120.5 * 75],
        ["spur", "al150", 270, 5400],
        ["spur", "al240", 357, 6750],
    ]


def test_blanks_take_their_defaults(hamlet):
    loads, devices = (assets.resolved(hamlet, table).set_index("id") for table in ("loads", "devices"))
    assert loads.loc["mill", ["profile", "to_stage", "return_c"]].tolist() == [1, math.inf, 45]
    assert devices["setpoint_kw"].tolist() == [math.inf, 10, 0]
    assert assets.resolved(hamlet, "supplies")["export_max_kw"].tolist() == [50, 0, 0]


def test_growing_builds_and_shifts_the_stages(hamlet):
    plan = [(2, "lines", "spur", "al240"), (1, "lines", "spur", "al150"), (2, "lines", "main", "al240")]
    assert growth.load_factors(hamlet, 1).tolist() == [1, 0, 1, 1]
    assert assets.resolved(growth.grow(hamlet, plan, 1), "lines")["max_a"].tolist() == [250, 270]
    grown = growth.grow(hamlet.replace(loads=hamlet.loads.assign(to_stage=[None, None, 1, 2])), plan, 2)
    assert assets.resolved(grown, "lines")["max_a"].tolist() == [357, 357]
    assert (grown.loads["kw"] * growth.load_factors(grown, 1)).tolist() == pytest.approx([94.05, 40, 0, 110])
    assert grown.replace().settings["planning.stages"] == 1


@pytest.mark.parametrize(
    ("plan", "stage"),
    [([], 0), ([], 3), ([(1, "lines", "main", "al150")], 1), ([(1, "buses", "NA", "x")], 1)],
)
def test_growing_refuses_another_cases_plan(hamlet, plan, stage):
    with pytest.raises(InputError):
        growth.grow(hamlet, plan, stage)


def test_a_setting_added_to_the_format_changes_no_fingerprint(hamlet, monkeypatch):
    before = fingerprint(hamlet)
    monkeypatch.setitem(schema.SETTINGS, "costs.new", schema.SETTINGS["costs.co2_per_t"])
    assert "costs.new" in hamlet.replace().settings
    assert fingerprint(hamlet.replace()) == before


def test_the_fingerprint_sees_content_and_not_order(hamlet):
    shuffled = {name: hamlet.table(name).sample(frac=1, random_state=1) for name in schema.TABLE_NAMES}
    assert fingerprint(hamlet.replace(**shuffled)) == fingerprint(hamlet)
    changes = [
        hamlet.replace({"costs.co2_per_t": 1}),
        hamlet.replace(loads=hamlet.loads.assign(kw=hamlet.loads["kw"] * (1 + 1e-15))),
        hamlet.replace(profiles=hamlet.profiles.assign(sun=0.5)),
    ]
    assert len({fingerprint(case) for case in [hamlet, *changes]}) == 4


def test_windows(hamlet):
    assert timeline.window(hamlet) == range(4)
    assert timeline.window(hamlet, "2024-02-29", 12) == timeline.window(hamlet, "2", None) == range(2, 4)
    assert timeline.window(hamlet, pd.Timestamp("2024-02-28 18:00"), 6) == range(1, 2)
    assert (timeline.times(Case()).tolist(), timeline.step_hours(Case())) == ([0], 1)


@pytest.mark.parametrize(
    ("start", "hours"),
    [(-1, 6), (4, 6), (3, 12), (0, 5), (0, 0), (0, math.nan), ("soon", 6), ("2024-03-01", 6), (0.5, 6)],
)
def test_bad_windows(hamlet, start, hours):
    with pytest.raises(InputError):
        timeline.window(hamlet, start, hours)
