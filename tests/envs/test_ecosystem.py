"""The checkers of Gymnasium, Stable-Baselines3 and PettingZoo, a Minari data set, and rendering."""

import warnings
from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_equal

import iesenv
from iesenv.envs import TASKS, parallel_env, sb3_vec_env
from tests.districts import district
from tests.envs.sites import GENERATOR, make, play, random_actions, site

EVERYTHING = {"network_state": True, "shedding": True, "device_outages": 0.1, "branch_outages": 0.02}
NO_TORCH = "Stable-Baselines3 is not installed (the sb3 extra)"


@contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (lambda: "park", {}),
        (lambda: "park", EVERYTHING),
        (lambda: "yang2020", {}),
        (lambda: site([]), {}),
        (lambda: district(0, minutes=15, carriers=("heat",)), EVERYTHING),
    ],
)
def test_gymnasium_accepts_it(case, options):
    with no_warnings():
        check_env(make(case(), **options))


@pytest.mark.parametrize("name", ["campus", "barry_island", "destest", "paper_size"])
def test_gymnasium_accepts_the_reference_cases(shared, name):
    with no_warnings():
        check_env(make(shared / "cases" / name, network_state=True))


@pytest.mark.parametrize("name", ["iesenv/District-v1", *TASKS])
def test_stable_baselines_accepts_it(name):
    checker = pytest.importorskip("stable_baselines3.common.env_checker", reason=NO_TORCH)
    with no_warnings():
        checker.check_env(gym.make(name, render_mode="rgb_array"), skip_render_check=False)


def test_the_vec_env_equals_that_of_stable_baselines():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env", reason=NO_TORCH)
    case = district(0, steps=120)
    ours = sb3_vec_env(case, num_envs=3, episode_hours=4)
    theirs = vec_env.DummyVecEnv([lambda: make(case, episode_hours=4)] * 3)
    for envs in (ours, theirs):
        envs.seed(5)
        envs.set_options([{"start": 7}, {}, {"stored_kwh": {"battery": 1}}])
    assert_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (9, 3, *ours.action_space.shape)):
        assert_equal(ours.step(actions), theirs.step(actions))
        assert_equal(ours.reset_infos, theirs.reset_infos)
    assert ours.get_attr("action_space", [0, 2]) == theirs.get_attr("action_space", [0, 2])


def test_pettingzoo_accepts_it():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its test package warns about its own games as it loads.
        checks = pytest.importorskip("pettingzoo.test")
    with no_warnings():
        checks.parallel_api_test(parallel_env("park"), num_cycles=30)
        checks.parallel_seed_test(lambda: parallel_env("park", **EVERYTHING), num_cycles=30)


def test_the_agents_together_are_the_single_environment():
    pytest.importorskip("pettingzoo")
    case = district(0)
    team, env = parallel_env(case), make(case)
    assert_equal(team.reset(seed=2)[0]["chp"], env.reset(seed=2)[0])
    with pytest.raises(iesenv.InputError, match="each of these agents"):
        team.step({"chp": [0.0]})
    for action in random_actions(env, 24):
        outcome = team.step({agent: action[[k]] for k, agent in reversed(list(enumerate(team.agents)))})
        assert_equal([part["battery"] for part in outcome], list(env.step(action)))
    assert team.agents == []


def test_a_minari_data_set_makes_the_round_trip(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = gym.make("iesenv/District-v0", case="park", episode_hours=6, forecast_hours=[1, 3])
    actions, first = random_actions(env, 6), env.reset(seed=11)
    observations, rewards, terminations, truncations, infos = zip(*play(env, actions)[:-1], strict=True)
    episode = minari.data_collector.EpisodeBuffer(
        seed=11,
        observations=[first[0], *observations],
        actions=actions,
        rewards=list(rewards),
        terminations=list(terminations),
        truncations=list(truncations),
        infos={key: np.array([info[key] for info in (first[1], *infos)]) for key in first[1]},
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is set to None")  # Minari asks for an author and the like.
        minari.create_dataset_from_buffers("park/random-v0", [episode], env=env)

    data = minari.load_dataset("park/random-v0")
    again, loaded = data.recover_environment(), data[0]
    assert_equal(again.reset(seed=11)[0], loaded.observations[0])
    for step, action in enumerate(loaded.actions, 1):
        observation, reward, _, _, info = again.step(action)
        assert_equal((observation, reward), (loaded.observations[step], loaded.rewards[step - 1]))
        assert_equal(info, {key: values[step] for key, values in loaded.infos.items()})


def count(frame, colour):
    return (frame == colour).all(axis=2).sum()


def test_a_frame_shows_three_networks_and_leaves_the_episode_alone():
    case = district(0)
    env, twin = make(case, render_mode="rgb_array"), make(case)
    assert_equal(env.reset(seed=0), twin.reset(seed=0))
    frame = env.render()
    assert frame.dtype == np.uint8 and frame.shape == (544, 1152, 3)
    for panel, colour in enumerate([(31, 110, 190), (40, 145, 95), (225, 130, 25)]):
        assert count(frame[:, 384 * panel : 384 * (panel + 1)], colour) == count(frame, colour) > 500
    action = random_actions(env, 1)[0]
    assert_equal(env.step(action), twin.step(action))
    assert (env.render() != frame).any()


def test_a_broken_limit_is_red():
    envs = gym.make_vec("iesenv/District-v0", 2, case=site([GENERATOR]), render_mode="rgb_array")
    envs.reset()
    envs.step([[-1], [1]])
    reds = [((frame[..., 0] > 200) & (frame[..., 1] < 90)).sum() for frame in envs.render()]
    assert reds[0] == 0 < reds[1]
