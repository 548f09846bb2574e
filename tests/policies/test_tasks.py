"""The baselines on the named tasks, and their recording."""

import json
import os

import numpy as np
import pytest
from numpy.testing import assert_equal

import optim
from iesenv.envs import TASKS, DistrictEnv
from optim.cli import main
from optim.policies import Optimum
from tests.policies.searching import improved, played

SLOW = bool(os.environ.get("IESENV_SLOW"))


@pytest.mark.sampled(3)
@pytest.mark.parametrize("task", TASKS)
def test_neither_a_baseline_nor_a_local_search_beats_the_optimum(task):
    options = {"split": "test", "episode_hours": 168 if SLOW else 24}
    env = DistrictEnv(task, **options)
    start = env.episode_starts[len(env.episode_starts) // 2]
    actions, optimum = played(Optimum, task, start, **options)
    rounds, tries = (20 if SLOW else 1) * (2 if env._given.draw else 8), 8 if env._given.draw else 32
    assert improved(actions, task, start, rounds=rounds, tries=tries, **options) == pytest.approx(optimum, rel=1e-3)
    rewards = optim.evaluate(task, ["idle", "rule-based", "unconstrained"], episodes=1, **options).scores
    rewards = rewards.set_index("policy")["reward"]
    assert rewards.max() <= rewards["optimum"] + 1e-3 * abs(rewards["optimum"])


def test_ignoring_the_networks_is_cheaper_and_breaks_their_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "--policy unconstrained --policy idle --episodes 1 --episode-hours 24"
    with pytest.raises(SystemExit) as leaving:
        main(["evaluate", "iesenv/Congested-v1", *flags.split()])
    summary = json.loads((tmp_path / "results/Congested-v1-evaluate/summary.json").read_text("utf-8"))
    optimum, blind, idle = (summary["policies"][name] for name in ("optimum", "unconstrained", "idle"))
    assert not leaving.value.code and summary["environment"] == "iesenv/Congested-v1"
    assert blind["cost"] < optimum["cost"] and blind["violations"] > optimum["violations"] == 0
    assert (idle["score"], optimum["score"]) == (0, 1)
    assert blind["score"] == pytest.approx((blind["reward"] - idle["reward"]) / (optimum["reward"] - idle["reward"]))


@pytest.mark.parametrize("case", ["iesenv/Unseen-v1", "park"])
def test_a_recorded_episode_replays_in_the_environment_that_minari_makes(case, tmp_path, monkeypatch, capsys):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def record(name):
        with pytest.raises(SystemExit) as leaving:
            main(["record", case, name, "--episodes", "2", "--seed", "5", "--option", "episode_hours=4"])
        return leaving.value.code or 0

    assert [record(name) for name in ("made-up/rules-v0", "made-up/rules-v0", "../rules")] == [0, 2, 2]
    assert "minari delete made-up/rules-v0" in " ".join(capsys.readouterr().err.split())
    data = minari.load_dataset("made-up/rules-v0")
    env, episode = data.recover_environment(), data[1]
    (opening,) = data.storage.get_episode_metadata([1])
    assert (data.total_episodes, data.total_steps, opening["seed"]) == (2, 8, 6)
    assert_equal(env.reset(seed=6, options=opening["options"])[0], episode.observations[0])
    for step, action in enumerate(episode.actions):
        observation, reward, _, _, info = env.step(action)
        assert_equal((observation, reward), (episode.observations[step + 1], episode.rewards[step]))
        assert_equal(info, {key: values[step + 1] for key, values in episode.infos.items()})
    assert np.ptp(episode.actions) > 0
