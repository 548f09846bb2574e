"""Commitment, charging and planning again, against an independent programme and against the dispatch's own past."""

import os

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import iesenv
import optim
from benchmarks._committed import committed_district, enumerated_cost
from tests.operation.hubs import hub, optimum
from tests.operation.test_rules import CHARGER, VANS, applied, site

SEEDS = range(24 if os.environ.get("IESENV_SLOW") else 4)


def replays(case, found, **state):
    again = iesenv.simulate(case, found.setpoints, hours=found.summary["hours"], **state)
    return (again.cost, again.summary["clipped_kwh"]) == approx((found.cost, 0))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("minutes", "hours"), [(60, 24), (15, 6)])
@pytest.mark.sampled(2)
def test_a_hub_costs_what_an_independent_programme_finds(seed, minutes, hours):
    case = hub(seed, minutes=minutes, hours=hours, negative=seed % 2 == 0)
    found, least = optim.dispatch(case), optimum(case)
    assert found.sound and replays(case, found)
    assert found.cost == approx(least, rel=1e-3)
    assert found.lower_bound <= least + 1e-4 * abs(least)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.sampled(2)
def test_the_rest_of_a_day_costs_the_same_from_its_own_state(seed):
    case = hub(seed, negative=seed % 2 == 1)
    case = case.replace(supplies=case.supplies.assign(peak_price_per_kw=[60, 0, 0]))
    day, row = optim.dispatch(case), 5 + 4 * seed % 15
    state = day.state_at(row)
    rest = optim.dispatch(case, end_kwh={"tank": 600, "battery": 100}, **state)
    as_planned = iesenv.simulate(case, day.setpoints, **state)
    # The rest bears only its share of the charge, so it may let the peak rise for a gain.
    assert rest.lower_bound - 1e-6 <= rest.cost <= as_planned.cost + 1e-3 * abs(as_planned.cost)
    assert rest.sound and replays(case, rest, **state)

    case = hub(seed, negative=seed % 2 == 1)
    state = (day := optim.dispatch(case)).state_at(row)
    rest = optim.dispatch(case, end_kwh={"tank": 600, "battery": 100}, **state)
    assert iesenv.simulate(case, day.setpoints, hours=row).cost + rest.cost == approx(day.cost, rel=1e-3)


@pytest.mark.parametrize("seed", [*SEEDS[:-3], 9])  # In the last, a limit rules out what is best without the networks.
@pytest.mark.sampled(2)
def test_a_district_costs_what_the_best_of_all_its_schedules_does(seed):
    """The search is local, and in tiny heat networks may miss a dip in the losses."""
    case = committed_district(seed)
    found = optim.dispatch(case)
    assert found.sound and found.cost == approx(enumerated_cost(case), rel=5e-3)


def test_a_long_horizon_carries_units_and_sessions_across_its_seams():
    case = hub(1, hours=216, sessions=40, units=False)
    devices = case.devices.set_index("id").drop("tank")  # With it, the reference takes many minutes.
    devices.loc["chp", ["min_load", "start_cost", "min_up_hours", "ramp_per_hour"]] = 0.3, 25, 4, 0.3
    case = case.replace(devices=devices.reset_index())
    found, least = optim.dispatch(case, hours=216), optimum(case)
    assert found.sound and replays(case, found)
    assert found.lower_bound <= least * (1 + 1e-4) and found.cost == approx(least, rel=1e-3)


def unit(prices, **rules):
    """A generator that costs 0.1 a kWh, and sells at these prices."""
    case = site({"om_per_kwh": 0.1} | rules, steps=len(prices), price=prices)
    return case.replace(supplies=case.supplies.assign(price_per_kwh="price", export_price_per_kwh="price"))


def test_a_unit_runs_through_a_dip_where_a_second_start_would_cost_more():
    prices = [0.3, 0.04, 0.04, 0.3]
    assert applied(optim.dispatch(unit(prices, min_load=0.5, start_cost=7))) == approx([100, 50, 50, 100])
    assert applied(optim.dispatch(unit(prices, min_load=0.5, start_cost=5))) == approx([100, 0, 0, 100])


def test_a_dispatch_goes_on_from_a_unit_s_measured_state():
    case = unit([0.05, 0.05, 0.05, 0.3], min_load=0.5, min_up_hours=3, min_down_hours=5, ramp_per_hour=0.2)
    assert applied(optim.dispatch(case)) == approx([0, 0, 0, 100])
    assert applied(optim.dispatch(case, running_hours={"x": -1})) == approx([0, 0, 0, 0])
    running = optim.dispatch(case, running_hours={"x": 1}, running_kw={"x": 100})
    assert applied(running) == approx([80, 60, 80, 100])
    assert running.lower_bound <= running.cost == approx(0.05 * 220 - 20)


def store(**supply):
    battery = {"kind": "battery", "capacity_kwh": 100, "efficiency": 1.0}
    case = site(battery, steps=3, price=[0.1, 0.2, 0.3])
    prices = {"price_per_kwh": "price", "export_price_per_kwh": "price"}
    return case.replace(supplies=case.supplies.assign(**prices, **supply))


def test_end_levels_replace_the_first_ones():
    assert applied(optim.dispatch(store())) == approx([-50, 0, 50])
    found = optim.dispatch(store(), stored_kwh={"x": 100.2}, end_kwh={"x": 30})
    assert applied(found) == approx([0, 0, 70], abs=1e-6)
    assert found.lower_bound == approx(-21, abs=1e-3)
    with pytest.raises(iesenv.InputError, match="end_kwh of 'x' must be a number from 0 to 100"):
        optim.dispatch(store(), end_kwh={"x": 101})


def test_a_peak_that_is_reached_already_is_free_to_use():
    case = store(peak_price_per_kw=365 * 8)  # 1 a kW for these three hours
    assert applied(optim.dispatch(case)) == approx([0, 0, 0], abs=1e-6)
    found = optim.dispatch(case, peak_kw={"grid": 20})
    assert applied(found) == approx([-20, -20, 40])
    assert (found.cost, found.lower_bound) == approx((20 + 2 + 4 - 12,) * 2, abs=1e-3)
    assert found.costs["cost"].sum() == approx(found.cost)


def test_fixed_set_points_are_kept_and_the_rest_is_chosen_around_them():
    found = optim.dispatch(store(), fixed=pd.DataFrame({"time": [0], "id": "x", "kw": 20}))
    assert applied(found) == approx([20, -70, 50])
    assert applied(optim.dispatch(store(), fixed={"x": [20, np.nan, None]})) == approx([20, -70, 50])
    assert found.sound and found.lower_bound == approx(found.cost, abs=1e-3)


def test_a_fixed_set_point_that_cannot_be_followed_is_a_violation():
    found = optim.dispatch(store(), fixed=pd.DataFrame({"time": [0], "id": "x", "kw": 80}))
    assert not found.sound and found.violations["id"].tolist() == ["fixed x"]
    assert found.summary["clipped_kwh"] == approx(30)


def test_sessions_and_shed_loads_can_be_fixed():
    case = site(CHARGER, sessions=VANS, price=np.arange(8) / 10 + 0.1)
    loads = [{"id": "shop", "carrier": "power", "node": "p", "kw": 5}]
    case = case.replace(supplies=case.supplies.assign(price_per_kwh="price"), loads=loads)
    fixed = pd.DataFrame({"time": [0, 7, 3], "id": ["slow", "slow", "shop"], "kw": [5, 10, 2]})
    found = optim.dispatch(case, fixed=fixed)
    assert applied(found, "slow") == approx([5, 20, 5, 0, 0, 0, 0, 10])
    assert (found.unserved_kwh, found.summary["clipped_kwh"]) == approx((2, 0))


def test_a_session_that_stays_on_gets_its_even_share_or_what_is_asked():
    case = site(CHARGER, sessions=VANS[:1])
    assert optim.dispatch(case, hours=2).sessions["charged_kwh"].tolist() == approx([8])
    assert optim.dispatch(case, hours=2, end_kwh={"slow": 0}).cost == approx(0)


@pytest.mark.parametrize(
    ("charger", "max_kw", "missing", "cause"),
    [({"capacity_kw": 4}, 20, 6.4, "capacity_kw"), ({}, 2.5, 16, "max_kw"), ({"status": "open"}, 20, 32, "in service")],
)
def test_a_session_that_goes_short_has_its_cause(charger, max_kw, missing, cause):
    found = optim.dispatch(site(CHARGER | charger, sessions=[("van", "00:00", "08:00", 32, max_kw)]))
    (row,) = found.shortfalls.itertuples()
    assert (row.id, row.kw) == ("van", approx(missing)) and cause in row.cause
    assert not found.sound and found.lower_bound == approx(found.cost, rel=1e-4)


@pytest.mark.parametrize("case", [site({"min_load": 0.5}), site(CHARGER, sessions=VANS)])
def test_the_printed_model_refuses_what_it_lacks(case):
    with pytest.raises(iesenv.InputError, match="paper's formulation .* 'x'"):
        optim.dispatch(case, formulation="paper")
