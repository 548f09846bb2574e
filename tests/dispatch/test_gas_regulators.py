import os

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import iesenv
import optim
from iesenv.physics.model import build
from iesenv.physics.run import run
from optim.report import write_report
from tests.pressure_levels import AIR_BAR, branch, load, network, pipe, random_levels, squared_drop, two_stations


def source(node, om, kw=5000):
    return {"id": f"bio-{node}", "kind": "gas_source", "gas_node": node, "capacity_kw": kw, "om_per_kwh": om}


def prices(day):
    return day.prices.set_index("id")["price_per_kwh"]


@pytest.mark.parametrize("limit", ["rating", "low pressure", "inlet"])
def test_dear_gas_makes_up_what_the_station_cannot_bring(limit):
    regulator = branch("in", "out", p_bar=0.05, max_kw=800 if limit == "rating" else None)
    main_m, street_m = {"rating": (100, 10), "low pressure": (100, 300), "inlet": (20_000, 1)}[limit]
    pipes = [pipe("gate", "in", main_m, 50), pipe("out", "far", street_m, 80)]
    case = network(pipes, [regulator], [load("far", 2000)], floors={"far": 0.02}, devices=[source("far", 0.08)])
    room = (np.array([0.05, 4]) + AIR_BAR) ** 2 - (0.02 + AIR_BAR) ** 2
    street, main = squared_drop(1, street_m, 80), squared_drop(1, main_m, 50)
    most_kw = min(regulator["max_kw"] or np.inf, *np.sqrt(room / [street, street + main]))
    day, cost = optim.dispatch(case), 0.03 * most_kw + 0.08 * (2000 - most_kw)
    assert most_kw < 2000 and day.violations.empty
    assert day.cost == approx(cost, rel=1e-4) and cost * (1 - 2e-3) < day.lower_bound <= day.cost
    assert prices(day)[["gate", "far"]].tolist() == approx([0.03, 0.08], rel=1e-3)
    assert (prices(day)["in"] > 0.031) == (limit == "inlet")


def test_cheap_gas_behind_the_stations_serves_only_their_street():
    case = two_stations(900, east_bar=0.045, devices=[source("east", 0.01)])
    day = optim.dispatch(case := case.replace(loads=[load("street", 900), load("main", 500)]))
    assert day.violations.empty and day.cost == approx(900 * 0.01 + 500 * 0.03, rel=1e-4)
    assert day.lower_bound == approx(day.cost, rel=1e-3)
    assert prices(day)[["main", "street"]].tolist() == approx([0.03, 0.01], rel=1e-3)
    with pytest.raises(iesenv.InputError, match="no gas regulators, but 'main-west'"):
        optim.dispatch(case, formulation="paper")


@pytest.mark.parametrize("seed", range(60 if os.environ.get("IESENV_SLOW") else 2))
def test_no_sound_set_points_cost_less_than_the_bound(seed):
    case, rng = random_levels(seed, 4, steps=2), np.random.default_rng(seed)
    nodes = rng.choice(case.gas_nodes["id"][4:], 2, replace=False)
    case = case.replace(
        gas_nodes=case.gas_nodes.assign(p_min_bar=np.repeat([2, 0.5, 0.02], 4)),
        profiles=case.profiles.assign(use=1.0),
        devices=[source(node, rng.choice([0.01, 0.08]), 2000) for node in nodes],
    )
    day, kw = optim.dispatch(case, hours=1), np.stack(np.meshgrid(*[np.linspace(0, 2000, 41)] * 2), -1).reshape(-1, 2)
    tried = run(build(case), np.zeros(len(kw), int), kw)
    least = tried.cost[tried.violations == 0].min(initial=np.inf)
    assert day.violations.empty and day.lower_bound <= min(least, day.cost) and day.cost <= least * 1.001


def test_the_environment_and_the_report_know_them(tmp_path):
    case = random_levels(0, 3, steps=24).replace(devices=[source("l0", 0.05)])
    env = gym.make("iesenv/District-v1", case=case, network_state=True, branch_outages=0.2)
    env.reset(seed=0)
    assert np.isfinite(env.step(env.action_space.low)[0]).all()
    assert {"loading.gas_regulators.0", "in_service.gas_regulators.0"} <= set(env.unwrapped.observation_names)
    write_report(iesenv.simulate(case), tmp_path / "report.html")
    assert "Gas regulator 0: up to" in (tmp_path / "report.html").read_text("utf-8")
