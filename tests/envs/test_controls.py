"""Taps and reactive outputs as actions."""

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

import iesenv
from iesenv.envs import DistrictEnv, DistrictVectorEnv
from optim.policies import MPC, Optimum, RuleBased, SafeAction
from tests.physics.regulated import regulated_district, substation
from tests.physics.small import profiles


def test_controls_follow_the_devices_and_loads_and_span_their_ranges():
    env = DistrictEnv(substation(kw=300), shedding=True)
    env.reset(seed=0)
    assert env.action_names == ("g", "town", "kvar.g", "tap.t")
    for action, applied in (-1, [0, 0, -100, -2]), (0.1, [110, 165, 10, 1]), (5, [200, 300, 100, 3]):
        assert env.step([action] * 4)[4]["setpoints_kw"] == approx(applied)
    assert env.step(env.action_for({}))[4]["setpoints_kw"] == approx([0, 0, 0, 0])
    assert env.step(env.action_for({"tap.t": -1, "kvar.g": 50}))[4]["setpoints_kw"] == approx([0, 0, 50, -1])


@pytest.mark.parametrize("seed", [0, 2])
def test_a_batch_a_single_environment_and_a_simulation_agree(seed):
    case, options = regulated_district(seed), {"split": "all", "network_state": True}
    single, batch = DistrictEnv(case, **options), DistrictVectorEnv(3, case, threads=2, **options)
    single.reset(seed=1), batch.reset(seed=0)
    infos = []
    for actions in np.random.default_rng(seed).uniform(-1, 1, (6, *batch.action_space.shape)):
        one, many = single.step(actions[1]), batch.step(actions)
        assert np.array_equal(one[0], many[0][1]) and one[1] == many[1][1]
        infos.append(one[4])
    batch.close()
    applied = dict(zip(single.action_names, np.transpose([info["setpoints_kw"] for info in infos]), strict=True))
    setpoints = {name: kw for name, kw in applied.items() if "." not in name}
    controls = {tuple(name.split(".")[::-1]): values for name, values in applied.items() if "." in name}
    result = iesenv.simulate(case, setpoints, controls=controls)
    assert sum(info["cost"] for info in infos) == approx(result.cost, rel=1e-12)


def test_each_control_is_an_agent():
    pytest.importorskip("pettingzoo")
    env = iesenv.envs.parallel_env(substation(kw=300))
    env.reset(seed=0)
    assert env.step({"g": -1, "kvar.g": 0.5, "tap.t": -1})[4]["tap.t"]["setpoints_kw"] == approx([0, 50, -2])


def test_the_profiles_of_kvar_and_must_run_are_observed():
    case = substation(kw=10, device={"must_run": "least"}, profiles=profiles(q=[0.3, 1], least=[0.7, 0]))
    env = DistrictEnv(case.replace(loads=case.loads.assign(kvar=5, kvar_profile="q")), split="all")
    seen = dict(zip(env.observation_names, env.reset(seed=0)[0], strict=True))
    assert [seen["load_kvar.power"], seen["must_run.g"]] == approx([0.3, 0.7])


def sagging(**device):
    """At 500 kW the bus is near 0.991 pu, and 100 kvar add 0.01. Only the tap at -1 brings it into its band."""
    band = {"v_min_pu": 1.01, "v_max_pu": 1.025}
    return substation(500, {"om_per_kwh": 1} | device, band, profiles=profiles(steps=2))


@pytest.mark.parametrize("policy", [Optimum, MPC, RuleBased])
def test_the_baselines_set_the_tap_and_respect_must_run(policy):
    env = DistrictEnv(sagging(must_run=0.1), split="all")
    observation, _ = env.reset(seed=0)
    info = env.step(policy(env)(observation))[4]
    assert info["violation"] == info["unserved_kwh"] == 0
    assert info["setpoints_kw"][[0, 2]] == approx([20, -1], abs=1e-3)


@pytest.mark.parametrize("shedding", [False, True])
def test_the_safe_action_moves_the_tap_alone(shedding):
    env = SafeAction(gym.make("iesenv/District-v0", case=sagging(), split="all", shedding=shedding))
    env.reset(seed=0)
    info = env.step(env.unwrapped.action_for({"tap.t": 3, "g": 50, "kvar.g": 10}))[4]
    assert info["violation"] == 0 and info["setpoints_kw"][[0, -2, -1]] == approx([50, 10, -1], abs=1e-3)
