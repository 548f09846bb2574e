"""The reward of District-v1, and the violations by kind."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx

import iesenv
from tests.envs.sites import BATTERY, GENERATOR, PV, make, random_actions, site, weak_feeder
from tests.operation.hubs import hub


def test_it_passes_the_checker():
    check_env(gym.make("iesenv/District-v1", case=hub(0)).unwrapped)


@pytest.mark.parametrize(("version", "scale"), [(0, 1.05), (1, 0.1)])
def test_a_voltage_counts_against_its_band(version, scale):
    case = weak_feeder()
    env = make(case, version=version, violation_penalty=40)
    env.reset(options={"start": 0})
    info, excess = env.step([1])[4], iesenv.simulate(case, hours=1).buses["v_pu"].max() - 1.05
    by_kind = dict(zip(env.constraint_names, info["constraint_costs"], strict=True))
    assert by_kind.pop("voltage") == approx(excess / scale) == info["violation"] and not any(by_kind.values())
    assert info["penalty"] == approx(40 * (excess / scale + version))


def test_backflow_counts_against_the_size_of_its_network():
    env = make(site([GENERATOR | {"capacity_kw": 500}]), version=1)
    env.reset()
    info = env.step([1])[4]
    assert info["constraint_costs"][env.constraint_names.index("backflow")] == approx(400 / 500)
    assert info["supply_kw"] == approx([-400])


def test_the_kinds_add_up_to_the_violation():
    env, kinds = make("park", version=1, branch_outages=0.02), 0
    env.reset(seed=0)
    for action in random_actions(env, 24):
        info = env.step(action)[4]
        assert info["constraint_costs"].sum() == approx(info["violation"])
        kinds |= info["constraint_costs"] > 0
    assert kinds.any()


@pytest.mark.parametrize("case", [weak_feeder, lambda: weak_feeder(v_pu=1.049, length_m=20), lambda: "park"])
def test_no_step_that_breaks_a_limit_earns_as_much_as_any_that_does_not(case):
    envs = gym.make_vec("iesenv/District-v1", 500, case=case(), forecast_hours=0, threads=1)
    envs.reset(seed=0, options={"start": 0})
    _, rewards, _, _, info = envs.step(random_actions(envs, 1)[0])
    broken = info["violation"] > 0
    assert rewards[broken].max() < rewards[~broken].min()


@pytest.mark.parametrize(("actions", "costs"), [([-1, 0, 0], [0, 0, 0]), ([0.9, -0.4, -1], [50, -18, -32])])
def test_a_store_pays_for_its_refill_and_earns_nothing_for_a_surplus(actions, costs):
    env = make(site([BATTERY]), version=1, episode_hours=3)
    env.reset()
    assert [env.step([a])[4]["storage_cost"] for a in actions] == approx(np.multiply(costs, 0.1 / 0.9), abs=1e-6)


def test_a_time_limit_scores_as_a_shorter_episode_does():
    case, given = hub(1), {"storage_value": {"tank": 0.3, "battery": 0.2, "yard": 0.4}, "violation_penalty": 50}
    given |= {"case": case, "split": "all"}
    cut, short = (
        gym.make("iesenv/District-v1", **given, **own) for own in ({"max_episode_steps": 7}, {"episode_hours": 7})
    )
    batched = gym.make_vec("iesenv/District-v1", 1, max_episode_steps=7, **given)
    for env in cut, short, batched:
        env.reset(seed=0, options={"start": 0})
    owed = 0.0
    for action in np.abs(random_actions(cut, 7)):
        outcome = cut.step(action)
        assert outcome[1:4] == short.step(action)[1:4] == tuple(part[0] for part in batched.step([action])[1:4])
        owed += outcome[4]["storage_cost"]
    assert outcome[3] and owed > 100
    assert batched.step([action])[4]["row"] == 0


def test_a_state_is_tied_to_its_version():
    old, new = (make(site([PV]), version=version, violation_penalty=1) for version in (0, 1))
    old.reset()
    with pytest.raises(iesenv.InputError, match="not a state"):
        new.set_state(old.get_state())
    with pytest.raises(iesenv.InputError, match="version must be 0 or 1"):
        make(site(), version=2)
