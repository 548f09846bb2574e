"""Demand that cannot be met, and limits that cannot be kept."""

import pandas as pd
from pytest import approx

import iesenv
import optim
from tests.dispatch.small import amperes, battery, column, generator, power, profiles


def test_a_full_line_is_named_with_the_load_hour_and_amount():
    series = profiles(demand=[0.5, 1.0, 0.5])
    day = optim.dispatch(power(kw=1500, line={"max_a": amperes(1000)}, load={"profile": "demand"}, series=series))
    short = day.shortfalls.squeeze()
    assert (short["time"], short["id"]) == (series["time"][1], "works")
    assert short["kw"] == approx(1500 - (1000 - 10), abs=0.01)  # 1,000 kW leave, and I^2 R is 10 kW
    assert (short["cause_table"], short["cause_id"], short["cause_quantity"]) == ("lines", "ab", "loading")
    assert day.violations.empty and not day.sound
    assert day.lower_bound == approx(day.cost, rel=1e-4)
    assert iesenv.simulate(day.case, day.setpoints).cost == approx(day.cost)


def test_a_supply_at_its_limit_is_the_cause():
    day = optim.dispatch(power([generator(20, 0.5)], grid={"max_kw": 70}))
    short = day.shortfalls.squeeze()
    assert (short["kw"], short["cause_id"], short["cause_quantity"]) == (approx(10), "grid", "max_kw")
    assert day.cost == approx(70 * 0.2 + 20 * 0.5 + 10 * 10)
    assert day.binding["shadow_price"].item() == approx(10 - 0.2)


def test_a_store_is_filled_ahead_of_a_shortage():
    series = profiles(demand=[0.5, 0.5, 1.0, 0.5])
    case = power([battery(50, 60, 1.0)], grid={"max_kw": 70}, load={"profile": "demand"}, series=series)
    assert optim.dispatch(case, stored_kwh={"battery": 0}).sound


def test_load_is_shed_where_that_is_cheaper_than_serving_it():
    day = optim.dispatch(power([generator(30, 0.05)], settings={"costs.unserved_per_kwh": 0.1}))
    assert day.cost == approx(30 * 0.05 + 70 * 0.1)
    assert "cost more" in day.shortfalls["cause"].item()


def test_a_load_that_no_supply_reaches_is_named():
    day = optim.dispatch(power([generator(500, 0.01)], line={"status": "open"}))
    assert day.shortfalls[["kw", "cause"]].values.tolist() == [[100, "No supply reaches its node."]]
    assert day.lower_bound == approx(1000, rel=1e-5)
    assert pd.isna(column(day.prices, "b", "price_per_kwh")).all()


def test_a_load_beyond_collapse_is_cut_to_the_voltage_limit():
    day = optim.dispatch(power(kw=60_000, line={}, far={"v_min_pu": 0.9}))
    assert day.unserved_kwh == approx(60_000 - 0.9 * 0.1 * 1e5, rel=1e-5)  # P = V_b (V_a - V_b) / R
    assert day.violations.empty
    assert day.shortfalls["cause_quantity"].item() == "v_min_pu"


def test_a_limit_that_nothing_can_mend_is_reported_without_a_blackout():
    day = optim.dispatch(power([generator(40, 0.1)], line={}, far={"v_min_pu": 1.02}))
    assert day.violations["quantity"].tolist() == ["v_min_pu"]
    assert day.unserved_kwh == 0
    assert column(day.devices, "engine") == approx(40)


def test_a_store_that_cannot_be_refilled_still_gives_a_dispatch():
    case = power([battery(1, 1000, loss_per_hour=0.1)], series=profiles(flat=[1, 1]))
    day = optim.dispatch(case)
    assert column(day.devices, "battery") == approx([-1, -1]) and day.sound
    assert day.lower_bound == approx(day.cost, rel=1e-4)


def test_without_any_supply_all_is_unserved_and_an_empty_case_costs_nothing():
    cut_off = power([generator(50, 0.1)]).replace(supplies=None)
    assert optim.dispatch(cut_off).unserved_kwh == 100 and not optim.plan(cut_off).sound
    assert optim.dispatch(iesenv.Case()).cost == optim.plan(iesenv.Case()).total_cost == 0
