"""What the simulator makes of a schedule, with values worked by hand."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import iesenv
from iesenv.case.warnings import find_warnings
from tests.operation.hubs import START, hub


def site(device, *, minutes=60, steps=8, sessions=(), **profiles):
    """One device at a bus where a kWh costs and earns 0.1."""
    return iesenv.Case(
        buses=[{"id": "p", "base_kv": 10}],
        supplies=[
            {"id": "grid", "carrier": "power", "node": "p", "export_max_kw": np.inf}
            | {"price_per_kwh": 0.1, "export_price_per_kwh": 0.1}
        ],
        devices=[{"id": "x", "kind": "generator", "bus": "p", "capacity_kw": 100} | device],
        sessions=[
            {"id": id, "device": "x", "kwh": kwh, "max_kw": max_kw}
            | {"arrival": f"2025-03-03 {arrival}", "departure": f"2025-03-03 {departure}"}
            for id, arrival, departure, kwh, max_kw in sessions
        ],
        profiles={"time": pd.date_range(START, periods=steps, freq=f"{minutes}min"), **profiles},
    )


def applied(result, id="x"):
    return result.setpoints.query("id == @id")["kw"].tolist()


@pytest.mark.parametrize(
    ("rules", "asked", "expected"),
    [
        ({"min_load": 0.5}, [0, 24, 26, 49, 70, 800, 10, 0], [0, 0, 50, 50, 70, 100, 0, 0]),
        ({"min_load": 0.4, "min_up_hours": 2.5}, [0, 90, 0, 0, 0, 0, 0, 60], [0, 90, 40, 40, 0, 0, 0, 60]),
        ({"min_down_hours": 3}, [80, 0, 80, 80, 80, 0, 0, 80], [80, 0, 0, 0, 80, 0, 0, 0]),
        ({"ramp_per_hour": 0.2}, [90, 60, 100, 100, 30, 50, 0, 100], [90, 70, 90, 100, 0, 50, 0, 100]),
        ({"min_load": 0.5, "min_up_hours": 8, "profile": "share"}, [70] * 8, [70, 60, 0, 70, 70, 70, 70, 70]),
        ({"min_down_hours": 4, "must_run": "duty"}, [50, 0, 0, 0, 0, 0, 0, 0], [50, 0, 30, 0, 0, 0, 0, 0]),
    ],
)
def test_a_unit_runs_at_the_nearest_set_point_that_it_can_follow(rules, asked, expected):
    case = site(rules, share=[1, 0.6, 0.4, 1, 1, 1, 1, 1], duty=[0, 0, 0.3, 0, 0, 0, 0, 0])
    result = iesenv.simulate(case, {"x": asked})
    assert applied(result) == approx(expected)
    assert result.summary["clipped_kwh"] == approx(np.abs(np.subtract(asked, expected)).sum())
    assert result.clipped["asked_kw"].tolist() == [a for a, b in zip(asked, expected, strict=True) if a != b]


def test_each_start_is_paid_but_not_a_run_that_was_under_way():
    case, asked = site({"start_cost": 7}), {"x": [10, 10, 0, 10, 0, 0, 10, 10]}
    result = iesenv.simulate(case, asked)
    assert (result.cost, result.summary["starts"]) == (approx(3 * 7 - 5), 3)
    assert result.costs.set_index("part")["cost"]["start"] == approx(21)
    assert iesenv.simulate(case, asked, running_hours={"x": 0.25}).cost == approx(2 * 7 - 5)


def test_a_unit_goes_on_from_its_measured_state():
    case = site({"min_load": 0.2, "min_up_hours": 3, "min_down_hours": 3, "ramp_per_hour": 0.1}, steps=4)
    assert applied(iesenv.simulate(case, {"x": 0}, running_hours={"x": 1})) == approx([20, 20, 0, 0])
    assert applied(iesenv.simulate(case, {"x": 0}, running_hours={"x": 1}, running_kw={"x": 90})) == approx(
        [80, 70, 0, 0]
    )
    assert applied(iesenv.simulate(case, {"x": 50}, running_hours={"x": -1})) == approx([0, 0, 50, 50])


def test_what_nobody_asked_for_is_not_clipped():
    assert iesenv.simulate(site({"kind": "pv", "profile": 0.3})).summary["clipped_kwh"] == 0
    assert iesenv.simulate(site({"must_run": 0.3})).summary["clipped_kwh"] == 0
    assert iesenv.simulate(site({"setpoint_kw": 110}, minutes=15)).summary["clipped_kwh"] == approx(20)


CHARGER = {"kind": "charger", "capacity_kw": 30, "efficiency": 0.8}
VANS = ("slow", "00:00", "08:00", 32, 20), ("hurried", "01:30", "04:00", 40, 20)


def test_sessions_charge_at_once_as_far_as_the_charger_can():
    result = iesenv.simulate(site(CHARGER, sessions=VANS))
    assert applied(result, "slow") == approx([20, 20, 0, 0, 0, 0, 0, 0])
    assert applied(result, "hurried") == approx([10, 20, 20])
    assert (result.cost, result.unserved_kwh, result.summary["clipped_kwh"]) == approx((9, 0, 0))


def test_a_charger_s_set_point_goes_first_to_those_with_least_time_and_the_rest_is_unserved():
    result = iesenv.simulate(site(CHARGER, sessions=VANS), {"x": [0, 15, 25, 5, 0, 0, 0, 10]})
    assert applied(result, "hurried") == approx([10, 20, 5])
    assert applied(result, "slow") == approx([0, 5, 5, 0, 0, 0, 0, 10])
    assert result.sessions["unserved_kwh"].tolist() == approx([32 - 16, 40 - 28])
    assert (result.cost, result.summary["unserved_sessions"]) == (approx(5.5 + 28 * 10), ["slow", "hurried"])


def test_a_named_session_comes_first_and_takes_nothing_while_it_is_away():
    result = iesenv.simulate(site(CHARGER, sessions=VANS), {"slow": [0, 0, 20, 20, 0, 0, 0, 0]})
    assert applied(result, "hurried") == approx([10, 10, 10])
    away = iesenv.simulate(site(CHARGER, sessions=VANS), {"hurried": [7, 10, 20, 20, 0, 0, 0, 0]})
    assert away.clipped[["id", "asked_kw", "kw"]].to_numpy().tolist() == [["hurried", 7, 0]]


def test_a_session_under_way_has_its_even_share_unless_told_otherwise():
    case = site(CHARGER, sessions=VANS[:1])
    assert applied(iesenv.simulate(case, start=6)) == approx([10, 0])
    assert applied(iesenv.simulate(case, start=6, stored_kwh={"slow": 8})) == approx([20, 10])
    assert iesenv.simulate(case, {"x": 0}, hours=7).unserved_kwh == 0


def test_sessions_at_a_charger_that_is_not_built_are_unserved():
    case = site(CHARGER | {"status": "open"}, sessions=VANS)
    assert iesenv.simulate(case).unserved_kwh == approx(72)


@pytest.mark.parametrize("seed", range(12))
def test_random_schedules_break_no_rule_and_no_balance(seed):
    minutes, rng = (60, 15)[seed % 2], np.random.default_rng(seed)
    case, hours = hub(seed, minutes=minutes, hours=48, sessions=12), minutes / 60
    devices, steps = case.devices.set_index("id"), 48 * 60 // minutes
    asked = {id: rng.uniform(-0.5, 1.3, steps) * kw for id, kw in devices["capacity_kw"].items()}
    result = iesenv.simulate(case, asked | {f"van{k}": rng.uniform(-5, 60, steps) for k in range(4)})
    for id in "chp", "pump":
        rules, share = devices.loc[id], np.array(applied(result, id)) / devices["capacity_kw"][id]
        assert not (share[share > 0] < rules["min_load"] - 1e-9).any()
        assert not (
            np.abs(np.diff(share))[(share[1:] > 0) & (share[:-1] > 0)] > rules["ramp_per_hour"] * hours + 1e-9
        ).any()
        runs = [(on, len(list(run)) * hours) for on, run in groupby(share > 0)]
        for on, length in runs[:-1] if runs[0][0] else runs[1:-1]:
            assert not length < rules["min_up_hours" if on else "min_down_hours"]
    vans = result.setpoints[result.setpoints["id"].str.startswith("van")]
    sessions = result.sessions.set_index("id")
    taken = vans.groupby("id")["kw"].sum()[sessions.index] * hours
    assert (0.92 * taken + sessions["unserved_kwh"]).tolist() == approx(sessions["kwh"].tolist(), abs=0.011)
    assert (vans["kw"] <= vans["id"].map(case.sessions.set_index("id")["max_kw"]) + 1e-9).all()
    total = vans.groupby("time")["kw"].sum().reindex(case.profiles["time"], fill_value=0)
    assert total.tolist() == approx(applied(result, "yard"), abs=1e-9)

    again = iesenv.simulate(case, result.setpoints)
    assert (again.cost, again.summary["clipped_kwh"]) == approx((result.cost, 0))
    state = result.state_at(int(rng.integers(1, steps)))
    first = iesenv.simulate(case, result.setpoints, hours=state["start"] * hours)
    assert first.cost + iesenv.simulate(case, result.setpoints, **state).cost == approx(result.cost)


def test_the_order_of_the_sessions_changes_nothing():
    twins = [(id, "00:00", "02:00", 30, 20) for id in "abc"]
    forward, backward = (iesenv.simulate(site(CHARGER, sessions=rows)).sessions for rows in (twins, twins[::-1]))
    assert forward.equals(backward[::-1].reset_index(drop=True))


def heat_pump(**columns):
    case = hub(0, sessions=0, units=False)
    pump = {"id": "pump", "kind": "heat_pump", "bus": "p", "heat_node": "h", "capacity_kw": 1, "setpoint_kw": 1}
    profiles = case.profiles.assign(air=np.linspace(-10, 105, 24))
    return case.replace(devices=[pump | columns], profiles=profiles)


def heat_kwh(case, **when):
    return iesenv.simulate(case, **when).balance.set_index(["carrier", "group"])["kwh"]["heat", "heat_pump"]


def test_a_cop_follows_from_the_temperatures():
    case = heat_pump(carnot_share=0.5, source_c="air")
    assert heat_kwh(case, hours=1) == approx(0.5 * 353.15 / 90)
    assert heat_kwh(case.replace({"heat.supply_c": 60}), start=2, hours=1) == approx(0.5 * 333.15 / 60)
    assert heat_kwh(case, start=15) == approx(9 * 10)
    assert heat_kwh(heat_pump(carnot_share=0.4, source_c=10, supply_c=70), hours=1) == approx(0.4 * 343.15 / 60)
    assert list(case.profiles) == list(heat_pump(efficiency=3).profiles)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: site({"kind": "battery", "capacity_kwh": 9, "efficiency": 1, "min_load": 0.2}), "min_load.*a store"),
        (lambda: site({"balancing": True, "start_cost": 2}), "start_cost.*balancing"),
        (lambda: site({"carnot_share": 0.5, "source_c": 5}), "carnot_share.*heat_pump"),
        (lambda: heat_pump(carnot_share=0.5), "carnot_share.*source_c"),
        (lambda: site({}, sessions=VANS), "sessions.*device.*no charger"),
        (lambda: site(CHARGER, sessions=[("x", "01:00", "02:00", 1, 1)]), "also a device"),
        (lambda: site(CHARGER, sessions=[("a", "03:00", "02:00", 1, 1)]), "departure.*after the arrival"),
        (lambda: site(CHARGER, sessions=[("a", "01:00Z", "02:00", 1, 1)]), "arrival.*time zone"),
        (lambda: site(CHARGER, sessions=[("a", "noon", "02:00", 1, 1)]), "arrival.*not a date"),
        (lambda: site(CHARGER, sessions=VANS).replace(profiles=None), "arrival.*profiles"),
        (lambda: iesenv.simulate(site({}), running_hours={"y": 1}), "running_hours.*'y'"),
        (lambda: iesenv.simulate(site({"min_load": 0.5}), running_kw={"x": 60}), "running_kw.*running_hours"),
        (lambda: iesenv.simulate(site({}), peak_kw={"grid": 60}), "peak_kw.*peak_price_per_kw"),
        (lambda: iesenv.simulate(site(CHARGER, sessions=VANS), stored_kwh={"slow": 1}), "under way"),
    ],
)
def test_what_cannot_hold_is_refused_by_name(make, message):
    with pytest.raises(iesenv.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: heat_pump(carnot_share=0.5, source_c=5, efficiency=3), "carnot_share sets its COP"),
        (lambda: heat_pump(source_c=0, efficiency=3), "no carnot_share"),
        (lambda: site(CHARGER), "has no sessions"),
        (lambda: site(CHARGER, sessions=[("a", "09:00", "10:00", 1, 1)]), "outside the profiles"),
        (lambda: site(CHARGER, sessions=[("a", "01:00", "02:00", 12, 11)]), "more than 'a' can take"),
    ],
)
def test_what_has_no_effect_is_warned_of(make, message):
    assert any(message in str(warning) for warning in find_warnings(make()))


@pytest.mark.parametrize("name", ["folder", "book.xlsx"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_sessions_are_saved_and_read_back(tmp_path, name, zone):
    case = hub(1).replace({"time_zone": zone})
    if zone:
        sessions = case.sessions
        in_utc = pd.to_datetime(sessions["arrival"]).dt.tz_localize(zone).dt.tz_convert("UTC")
        case = case.replace(sessions=sessions.assign(arrival=in_utc))
    case.save(tmp_path / name)
    assert iesenv.load_case(tmp_path / name).sessions.equals(case.sessions)
    assert iesenv.simulate(tmp_path / name).cost == approx(iesenv.simulate(hub(1)).cost)
