"""The baselines with committed units and chargers."""

import os

import numpy as np
import pytest
from pytest import approx

from optim.policies import MPC, Idle, Optimum, RuleBased, SafeAction
from tests.envs.sites import GENERATOR, PV, depot, make, site, with_sessions
from tests.envs.test_operation import UNIT, YARD
from tests.operation.hubs import hub
from tests.policies.searching import improved, played
from tests.policies.test_policies import run, total

SEEDS = range(6 if os.environ.get("IESENV_SLOW") else 1)


@pytest.mark.parametrize("policy", [Optimum, MPC, RuleBased])
def test_a_unit_runs_where_that_repays_its_start(policy):
    # An hour saves 100 kW x (price - 0.15). The spike at 1 saves too little, and the dip at 7 loses only 2.
    price = [0.1, 0.2, 0.1, 0.1, 0.1, 0.3, 0.3, 0.1, 0.3, 0.1, 0.1, 0.1]
    unit = GENERATOR | {"capacity_kw": 100, "min_load": 0.4, "start_cost": 8, "min_up_hours": 2}
    infos = run(policy, make(site([unit], steps=12, price=price), forecast_error=0))
    assert [info["setpoints_kw"][0] for info in infos] == approx([0] * 5 + [100, 100, 40, 100, 0, 0, 0], abs=1e-2)


@pytest.mark.parametrize("policy", [Optimum, MPC, RuleBased])
def test_vehicles_charge_in_their_cheapest_hours(policy):
    case = site([YARD], steps=8, price=[0.1, 0.4, 0.3, 0.2, 0.5, 0.25, 0.05, 0.1])
    infos = run(policy, make(with_sessions(case, [(1, 5, 15, 10), (4, 6, 8, 10)]), forecast_error=0))
    assert [info["setpoints_kw"][0] for info in infos] == approx([0, 0, 5, 10, 0, 8, 0, 0], abs=1e-3)


@pytest.mark.parametrize("policy", [Optimum, MPC])
def test_a_plan_allows_for_how_the_charger_shares_its_total(policy):
    # Set one by one, they would take 5 and 8 kW in the first hour. But the long stay is more urgent, and takes 10.
    case = site([YARD], steps=6, price=[0.4, 0.9, 0.9, 0.1, 0.1, 0.1], demand=0.0)
    infos = run(policy, make(with_sessions(case, [(0, 3, 5, 10), (0, 6, 38, 10)]), forecast_error=0))
    assert total(infos) == approx(15 * 0.4 + 28 * 0.1, rel=1e-3 if policy is Optimum else 1e-2)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("supply", [{}, {"peak_price_per_kw": 150}, {"max_kw": 200}])
def test_nothing_beats_the_optimum_of_a_depot_that_ends_at_midnight(seed, supply):
    case = depot(seed, vans=8, supply=supply)
    actions, best = played(Optimum, case)
    rules, idle = (played(policy, case)[1] for policy in (RuleBased, Idle))
    assert idle < rules < best and rules == approx(best, rel=0.03)
    assert improved(actions, case, rounds=10) == approx(best, rel=1e-3)


@pytest.mark.parametrize("policy", [Optimum, MPC, RuleBased])
def test_a_policy_carries_on_from_a_measured_state(policy):
    case = with_sessions(site([UNIT, YARD], steps=12, price=np.linspace(0.14, 0.03, 12)), [(0, 9, 60, 10)])
    env = make(case, episode_hours=6, forecast_error=0)
    measured = {"stored_kwh": {"van0": 25}, "running_hours": {"generator": 1}, "running_kw": {"generator": 70}}
    (observation, _), act, kw = env.reset(options={"start": 5} | measured), policy(env), []
    for _ in range(6):
        observation, _, _, _, info = env.step(act(observation))
        kw.append(info["setpoints_kw"])
    np.testing.assert_allclose(np.transpose(kw), [[50, 40, 0, 0, 0, 0], [5, 10, 10, 10, 0, 0]], atol=1e-2)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_baselines_rank_on_a_hub_with_outages(seed):
    case = hub(seed + 1, hours=12, sessions=4)
    best, rules, idle = (
        played(policy, case, seed=seed, device_outages=0.1)[1] for policy in (Optimum, RuleBased, Idle)
    )
    assert idle < rules < best


def test_the_safety_layer_knows_that_a_unit_cannot_stop():
    env = SafeAction(make(site([PV, UNIT], demand=0.7)))
    env.reset(options={"running_hours": {"generator": 1}, "running_kw": {"generator": 80}})
    info = env.step([1, -1])[4]
    assert info["setpoints_kw"] == approx([10, 60], abs=0.02) and not info["violation"]


def test_the_optimum_lets_vehicles_go_short_before_it_overdraws_the_supply():
    # A kWh beyond the limit costs as much as an unserved one, and only 0.92 of it reaches a vehicle.
    infos = run(Optimum, make(depot(25, supply={"max_kw": 140}), version=1))
    assert sum(info["unserved_kwh"] for info in infos) > 0 and max(info["supply_kw"][0] for info in infos) < 140.02
