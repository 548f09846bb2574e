"""Changing prices, caps, peak charges, upkeep, retirement and free sizes together, against an independent programme."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from tests.planning.hubs import hub, optimum

SLOW = bool(os.environ.get("IESENV_SLOW"))


def assert_accounts_agree(plan):
    flows, rate = plan.cashflows, plan.case.settings["planning.discount_rate"]
    discounted = flows.set_index("year").mul((1 + rate) ** -flows["year"].to_numpy(float), axis=0).sum()
    assert discounted["investment"] + discounted["running"] == pytest.approx(plan.total_cost, rel=1e-9)
    assert plan.costs["cost"].sum() == pytest.approx(plan.total_cost, rel=1e-9)
    if plan.baseline_cost is not None:
        assert discounted["baseline_investment"] + discounted["baseline_running"] == pytest.approx(plan.baseline_cost)
        assert plan.npv == pytest.approx(plan.baseline_cost - plan.total_cost)


@pytest.mark.parametrize("seed", range(120 if SLOW else 6))
@pytest.mark.sampled(4)
def test_a_short_profile_gets_the_optimum_and_a_true_bound(seed):
    made = hub(seed, capped=seed % 2)
    best, plan = optimum(made), optim.plan(made.case, gap=1e-3)
    assert (plan.status, plan.bound_kind, plan.sound) == ("optimal", "proven", True)
    assert plan.lower_bound <= best.cost * (1 + 1e-4) <= plan.total_cost * (1 + 2e-4) <= best.cost * 1.0012
    assert made.co2_max_t is None or (plan.stages["co2_t"] <= made.co2_max_t).all()
    baseline = optimum(replace(made, co2_max_t=None), building=False).cost
    assert (plan.baseline_cost or np.inf) == pytest.approx(baseline, rel=1e-4)
    assert_accounts_agree(plan)


@pytest.mark.parametrize("seed", range(30 if SLOW else 1))
def test_representative_days_come_near_the_optimum_of_six_weeks(seed):
    made = hub(seed, days=42, capped=seed % 2)
    best, plan = optimum(made), optim.plan(made.case)
    assert (plan.bound_kind, plan.sound) == ("estimated", True)
    assert best.cost * (1 - 1e-4) <= plan.total_cost <= best.cost * 1.005
    assert made.co2_max_t is None or (plan.stages["co2_t"] <= made.co2_max_t).all()
    assert_accounts_agree(plan)


@pytest.mark.parametrize("days", [2, 42])
@pytest.mark.sampled(2)
def test_a_cap_that_no_plan_meets_gives_the_least_emissions(days):
    made = hub(6, days)
    least = optimum(made, least_co2=True).co2_t
    plan = optim.plan(replace(made, co2_max_t=0.8 * least).case)
    assert not plan.sound and plan.summary["replay"]["unserved_kwh"] == 0
    assert plan.stages["co2_t"].to_numpy() == pytest.approx(least, rel=2e-3)
    missed = plan.shortfalls.query("quantity == 'co2_t'")
    assert missed["amount"].to_numpy() == pytest.approx(0.2 * least, rel=1e-2)


@pytest.mark.parametrize("days", [2, 42])
def test_with_the_shadow_price_a_dispatch_keeps_the_cap(days):
    """A boiler gives heat at 0.05 and 0.222 kg a kWh, and a plant at 0.07 and 0.03 kg: a tonne costs 104.05."""
    devices = [
        {"kind": "gas_boiler", "capacity_kw": 1500, "efficiency": 0.9, "status": "existing"},
        {"kind": "heat_plant", "capacity_kw": 1500, "om_per_kwh": 0.07, "co2_kg_per_kwh": 0.03, "status": "existing"},
    ]
    one = np.ones(1)
    made = replace(hub(0, days), years=np.array([5]), devices=devices, gas_price=0.045 * one, grid_co2=0 * one)
    made = replace(made, co2_per_t=0 * one, heat_kw=1000 * one, cost_factor=None, co2_max_t=700 * one)
    plan = optim.plan(made.case)
    [shadow], [tonnes] = plan.stages["co2_shadow_per_t"], plan.stages["co2_t"]
    assert (shadow, tonnes) == pytest.approx((1000 * 0.02 / (0.2 / 0.9 - 0.03), 700), rel=1e-3)
    for price, keeps in (shadow, True), (0.99 * shadow, False):
        year = optim.dispatch(plan.case_at(1).replace({"costs.co2_per_t": price}), hours=24 * days)
        assert (year.co2_t * 365 / days <= 700) == keeps


@pytest.mark.slow
def test_a_plan_with_free_sizes_is_saved_grown_and_resumed(tmp_path):
    case = hub(3, capped=True).case
    ample = case.device_types.assign(scalable=True, capacity_kw=10 * case.device_types["capacity_kw"])
    case = case.replace(device_types=ample)
    plan = optim.plan(case, checkpoint=tmp_path / "checkpoint.json")
    plan.save(tmp_path / "plan")
    opened, stages = optim.load_plan(tmp_path / "plan"), case.settings["planning.stages"]
    pd.testing.assert_frame_equal(opened.stages, plan.stages, check_dtype=False)
    sizes = ["capacity_kw", "capacity_kwh"]
    built, most = plan.investments.set_index("id")[sizes], case.device_types.set_index("id")[sizes]
    assert (built < most.loc[built.index]).any(axis=None)
    assert opened.case_at(stages).devices.set_index("id")[sizes].fillna(most).loc[built.index].equals(built)
    resumed = optim.plan(case, checkpoint=tmp_path / "checkpoint.json", resume=True)
    assert (resumed.total_cost, resumed.baseline_cost) == pytest.approx((plan.total_cost, plan.baseline_cost), rel=1e-4)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_myopic_plan_is_sound_and_no_cheaper_than_the_optimum(seed):
    plan = optim.plan((made := hub(seed)).case, myopic=True)
    assert plan.sound and optimum(made).cost * (1 - 1e-4) <= plan.total_cost <= plan.baseline_cost
    assert_accounts_agree(plan)


def test_a_pit_is_built_to_carry_the_summer_s_heat_into_the_winter(shared):
    plan = optim.plan(shared / "faults" / "seasonal-store")
    assert plan.total_cost == pytest.approx(3_503_200, abs=50) and len(plan.investments) == 1


@pytest.mark.parametrize(("cost", "built"), [(60_000, True), (70_000, False)])
def test_a_tank_is_built_that_pays_only_over_weekends(cost, built):
    """It holds the working week's 12,000 kWh, which it buys 0.1 cheaper at the weekend: 62,400 in 52 weeks."""
    times = pd.date_range("2030-01-03", periods=364 * 4, freq="6h")
    tank = {"id": "tank", "kind": "heat_storage", "capacity_kw": 1000, "capacity_kwh": 12_000, "efficiency": 1}
    case = iesenv.Case(
        {"planning": {"years_per_stage": 1, "days_per_year": 364}},
        profiles=pd.DataFrame({"time": times, "price": np.where(times.dayofweek < 5, 0.12, 0.02)}),
        heat_nodes=[{"id": "n"}],
        supplies=[{"id": "city", "carrier": "heat", "node": "n", "price_per_kwh": "price"}],
        loads=[{"id": "baths", "carrier": "heat", "node": "n", "kw": 100}],
        device_types=[tank | {"cost": cost}],
        devices=[{"id": "site", "heat_node": "n", "status": "candidate", "options": "tank"}],
    )
    plan = optim.plan(case)
    assert len(plan.investments) == built
    # Half full on a Thursday morning, it has 1,200 kWh more than it needs until the weekend. It must end so too.
    assert plan.npv == pytest.approx((62_400 - cost) * built, abs=150)
