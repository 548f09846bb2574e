"""The compiled safety layer, against SciPy, the optimiser's own projection, and enumeration."""

import os
import pickle

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from iesenv.envs._simplex import make_tableau, solve
from optim.dispatching.optimise import nearest_safe
from optim.policies import RuleBased, SafeAction
from tests.districts import district
from tests.envs.sites import GENERATOR, PV, depot, make, random_actions, site, weak_feeder
from tests.operation.hubs import hub

SEEDS = range(10 if os.environ.get("IESENV_SLOW") else 1)


def test_the_simplex_method_equals_highs():
    rng, solved = np.random.default_rng(0), getattr(solve, "py_func", solve)
    for _ in range(30):
        rows, free = rng.integers(1, 6), rng.integers(1, 9)
        table, rhs = np.c_[rng.normal(size=(rows, free)), np.eye(rows), -np.eye(rows)], rng.normal(size=rows)
        cost = np.r_[rng.random(free), np.zeros(rows), np.full(rows, 50)]
        lp = make_tableau(*table.shape)
        lp.table[:], lp.cost[:], lp.high[:] = table, cost, np.r_[rng.random(free), np.full(2 * rows, np.inf)]
        lp.basis[:], lp.x[free : free + rows] = free + np.arange(rows), rhs
        solved(lp, *table.shape)
        assert cost @ lp.x == approx(linprog(cost, A_eq=table, b_eq=rhs, bounds=np.c_[0 * cost, lp.high]).fun)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "case", [lambda seed: "park", lambda seed: district(seed, loops=1), lambda seed: hub(seed, sessions=0)]
)
def test_it_moves_about_as_far_as_the_optimisers_projection(case, seed):
    env, further = make(case(seed), episode_hours=12), []
    model, guarded, (_, info) = env._task.model, SafeAction(env), env.reset(seed=seed)
    for step, action in enumerate(random_actions(env, 600, seed)):
        if len(further) == 6:
            break
        if step % 12 == 11:
            info = env.reset()[1]
        wanted, state = env.try_action(action)[4]["setpoints_kw"], env._batch.stepper.state[0].copy()
        found = nearest_safe(model, info["row"], wanted, state["stored_kwh"], carried=state)
        theirs, info = env.try_action(env._task.action(found))[4], guarded.step(action)[4]
        if info["intervened"] and not theirs["violation"]:
            assert not info["violation"]
            further.append((np.abs(info["setpoints_kw"] - wanted) - np.abs(found - wanted)) @ (1 / model.capacity_kw))
    assert np.median(further) < 2e-3


@pytest.mark.parametrize(("asked", "supply", "kw"), [(200, {}, 0), (0, {"max_kw": 90, "export_max_kw": 50}, 120)])
def test_a_unit_leaps_over_its_least_load(asked, supply, kw):
    env = SafeAction(make(site([GENERATOR | {"min_load": 0.6}], supply=supply)))
    env.reset()
    assert env.step(env.unwrapped.action_for({"generator": asked}))[4]["setpoints_kw"] == approx([kw], abs=0.02)


def test_a_tap_moves_to_the_nearest_position_that_holds():
    case = site([PV])
    tap = {"tap_step_percent": 1.25, "tap_min": -9, "tap_max": 9}
    case = case.replace(
        buses=[{"id": "hv", "base_kv": 110}, {"id": "bus", "base_kv": 10, "v_min_pu": 0.97, "v_max_pu": 1.03}],
        transformers=[
            {"id": "t", "from": "hv", "to": "bus", "rating_kva": 9e3, "vk_percent": 9, "vkr_percent": 1} | tap
        ],
        supplies=case.supplies.assign(node="hv"),
    )
    env = SafeAction(inner := make(case))
    env.reset()
    holding = [k for k in range(-9, 10) if not inner.try_action(inner.action_for({"tap.t": k}))[4]["violation"]]
    taps = [env.step(inner.action_for({"tap.t": k}))[4]["setpoints_kw"][1] for k in range(-9, 10)]
    assert taps == np.clip(range(-9, 10), min(holding), max(holding)).tolist() and len(holding) < 7


def test_vehicles_are_filled_though_the_agent_never_charges():
    env = make(depot(0, vans=4), safe_actions=True, episode_hours=48)
    env.reset(options={"start": 0})
    infos = [env.step([-1])[4] for _ in range(48)]
    assert not any(info["unserved_kwh"] for info in infos)
    assert [info["intervened"] for info in infos] == [info["setpoints_kw"][0] > 0 for info in infos]


def test_the_wrapper_and_the_option_agree_single_and_batched():
    options = {"case": hub(2), "device_outages": 0.1, "episode_hours": 6, "split": "all"}
    env, count = SafeAction(gym.make("iesenv/District-v1", **options)), 0
    wrapped = SafeAction(gym.make_vec("iesenv/District-v1", 3, **options))
    built_in = gym.make_vec("iesenv/District-v1", 3, safe_actions=True, **options)
    env.reset(seed=2), wrapped.reset(seed=0), built_in.reset(seed=0)
    for step, actions in enumerate(random_actions(wrapped, 14)):
        built_in = pickle.loads(pickle.dumps(built_in)) if step == 3 else built_in
        observation, *_, info = env.reset() if step % 7 == 6 else env.step(actions[2])
        for envs in wrapped, built_in:
            observations, *_, infos = envs.step(actions)
            assert (observations[2] == observation).all() and infos["intervened"][2] == info["intervened"]
        count += info["intervened"]
    assert count > 3


def test_the_rules_take_reactive_power_before_they_curtail():
    case = weak_feeder()
    env = make(case.replace(devices=case.devices.assign(capacity_kw=230, kvar_min=-400, kvar_max=400)), version=1)
    info = env.step(RuleBased(env)(env.reset(options={"start": 0})[0]))[4]
    assert info["setpoints_kw"][0] == approx(138) and info["setpoints_kw"][1] < 0 and not info["violation"]
