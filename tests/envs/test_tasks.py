"""The named tasks, as environments."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_equal

import iesenv
from iesenv.case.warnings import find_warnings
from iesenv.envs import TASKS, DistrictEnv
from tests.envs.sites import play, play_idle, random_actions
from tests.envs.test_ecosystem import no_warnings
from tests.envs.test_repeating import listed

UNSEEN = "iesenv/Unseen-v1"
# A released task never changes. These are its numbers of actions and observations, and what a test week of seeded
# random actions earned at its release.
RELEASED = {
    "iesenv/Battery-v1": (2, 52, -31.573669),
    "iesenv/Depot-v1": (3, 88, -2205.102),
    "iesenv/Feeder-v1": (9, 83, -459.07546),
    "iesenv/Cogeneration-v1": (3, 87, -410.49649),
    "iesenv/Congested-v1": (8, 186, -1601.1783),
    "iesenv/Unseen-v1": (8, 198, -706.73730),
}


@pytest.mark.parametrize("task", TASKS)
def test_gymnasium_accepts_it(task):
    with no_warnings():
        check_env(gym.make(task).unwrapped, skip_render_check=True)


@pytest.mark.parametrize("task", TASKS)
def test_it_is_as_it_was_released(task):
    env = gym.make(task, split="test").unwrapped
    env.reset(seed=0)
    outcomes = [env.step(action) for action in random_actions(env, 168)]
    actions, observations, reward = RELEASED[task]
    assert (env.action_space.shape, env.observation_space.shape) == ((actions,), (observations,))
    assert sum(each[1] for each in outcomes) == pytest.approx(reward, rel=1e-6) and outcomes[-1][3]
    assert "made up" in env.case.name and find_warnings(env.case) == []


@pytest.mark.parametrize("task", TASKS)
def test_the_batch_equals_single_environments(task):
    mode = {"autoreset_mode": AutoresetMode.SAME_STEP}
    batch, singles = gym.make_vec(task, 2, **mode), gym.make_vec(task, 2, "sync", mode)
    assert_equal(batch.reset(seed=3), singles.reset(seed=3))
    for actions in random_actions(batch, 170):
        assert_equal(listed(batch.step(actions)), listed(singles.step(actions)))


@pytest.mark.parametrize("task", TASKS)
def test_doing_nothing_breaks_no_limit_in_the_test_weeks(task):
    """Else the scale of the scores would be that of the penalty."""
    env = DistrictEnv(task, split="test")
    for seed, start in enumerate(env.episode_starts):
        assert not any(info["violation"] or info["unserved_kwh"] for info in play_idle(env, start, seed)[2])


def test_each_episode_draws_its_own_district_and_testing_has_others():
    drawn = []
    for split in ("train", "test"):
        env = DistrictEnv(UNSEEN, split=split)
        for seed in (0, 0, None, 1):
            env.reset(seed=seed)
            case = env.case
            drawn.append((case.loads["kw"].sum(), case.devices["capacity_kw"].sum(), case.profiles["spot"].sum()))
    assert drawn[0] == drawn[1] and drawn[4] == drawn[5]
    assert [len(set(each)) for each in zip(*drawn, strict=True)] == [6, 6, 6]


def test_a_reward_stands_for_the_same_money_in_every_drawn_district():
    envs = gym.make_vec(UNSEEN, 3)
    envs.reset(seed=0)
    _, rewards, _, _, infos = envs.step(random_actions(envs, 1)[0])
    money = infos["cost"] + infos["storage_cost"] + infos["penalty"]
    assert rewards == pytest.approx(-envs.unwrapped.reward_scale * money)


def test_a_drawn_district_is_part_of_a_state_and_of_a_pickle():
    env, other = (DistrictEnv(UNSEEN, episode_hours=3) for _ in range(2))
    envs = gym.make_vec(UNSEEN, 2, episode_hours=3, safe_actions=True)
    for each, seed in ((env, 1), (other, 2), (envs, 3)):
        each.reset(seed=seed)
    other.set_state(pickle.loads(pickle.dumps(env.get_state())))
    twin, twins, actions = pickle.loads(pickle.dumps(env)), pickle.loads(pickle.dumps(envs)), random_actions(env, 4)
    assert_equal([play(other, actions), play(twin, actions)], [play(env, actions)] * 2)
    for action in random_actions(envs, 5):
        assert_equal(twins.step(action), envs.step(action))


def test_options_override_those_of_a_task():
    env = gym.make("iesenv/Battery-v1", episode_hours=2, network_state=False).unwrapped
    assert len(play_idle(env)[1]) == 2 and not np.char.startswith(env.observation_names, "v_pu").any()


def test_what_a_task_cannot_do_is_refused():
    with pytest.raises(iesenv.InputError, match="iesenv/Battery-v1"):
        DistrictEnv("Battery-v1")
    with pytest.raises(iesenv.InputError, match="draws its sizes"):
        DistrictEnv(UNSEEN).reset(options={"stored_kwh": {"tank": 1}})
