"""Scoring: its figures, its intervals, and the forms that a policy may take."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import iesenv
import optim
from optim.policies import NAMES, Idle
from optim.policies._evaluation import ratio_interval
from tests.districts import district
from tests.envs.sites import GENERATOR, make, site


def test_the_baselines_rank_on_the_park():
    evaluation = optim.evaluate("park", episodes=4)
    scores = evaluation.scores.set_index("policy")
    cost = scores["cost"]
    assert cost["optimum"] <= cost["mpc"] < cost["rule-based"] < cost["idle"] < cost["random"]
    assert not scores["violations"].drop("random").any() and scores["violations"]["random"] > 0
    assert evaluation.summary["held_out"]


def test_the_figures_by_hand(tmp_path):
    daily = np.array([0.2, 0.25, 0.4, 0.3])
    case, calls = site([GENERATOR], steps=96, price=daily.repeat(24)), []
    policies = {"off": "idle", "flat out": lambda observation: [1.0]}
    evaluation = optim.evaluate(case, policies, split="all", progress=lambda *counts: calls.append(counts))
    scores, optimum = evaluation.scores.set_index("policy"), 2400 * 0.15
    assert list(scores.index) == ["optimum", "off", "flat out"]
    assert scores["cost"].tolist() == pytest.approx([optimum, 2400 * daily.mean(), 2 * optimum])
    assert scores["violations"].tolist() == [0, 0, 24]
    interval = stats.ttest_1samp(2400 * daily, 0).confidence_interval()
    assert scores.loc["off", ["cost_low", "cost_high"]].tolist() == pytest.approx(list(interval))
    gaps = scores.loc["off", ["gap_low", "gap_high"]].tolist()
    assert gaps == pytest.approx([end / optimum - 1 for end in interval], abs=1e-5)
    assert calls == [(done, 12) for done in range(1, 13)]

    evaluation.save(tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["policies"]["flat out"]["gap"] == pytest.approx(1) and not summary["held_out"]
    episodes = pd.read_csv(tmp_path / "out" / "episodes.csv").query("policy == 'off'")
    assert episodes["excess"].tolist() == pytest.approx(2400 * daily - optimum, abs=1e-3)
    assert "flat out" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(("options", "worth"), [({"version": 0}, 5), ({}, 5 / 0.9)])
def test_emptying_a_store_is_no_gain(options, worth):
    scores = optim.evaluate(site(), {"drain": lambda observation: [1.0], "idle": "idle"}, **options).scores
    # 50 kWh deliver 45 kWh, worth 4.5.
    assert scores.set_index("policy")["cost"][["idle", "drain"]].tolist() == pytest.approx([240, 235.5 + worth])


def test_the_gap_keeps_its_sign_where_the_district_earns():
    case = site([GENERATOR], price=0.9, supply={"export_max_kw": 100, "export_price_per_kwh": 0.5})
    scores = optim.evaluate(case, "idle").scores
    assert scores["cost"].tolist() == pytest.approx([-20 * 24, 90 * 24])
    assert scores["gap"].tolist() == pytest.approx([0, 110 / 20])


def test_intervals_cover_the_truth_though_days_of_a_week_are_alike():
    random, weeks, covered = np.random.default_rng(0), np.arange(8).repeat(7), 0
    for _ in range(1000):
        optimum = random.normal(100, 10, 8)[weeks]
        excess = 0.05 * optimum + random.normal(0, 1, 8)[weeks] + random.normal(0, 0.5, 56)
        _, low, high = ratio_interval(excess, optimum, weeks)
        covered += low < 0.05 < high
    assert 930 < covered < 970


def test_every_form_of_policy_is_taken(tmp_path, monkeypatch):
    class Model:
        def predict(self, observation, state, deterministic):
            assert deterministic
            count = (state or 0) + 1
            return [-1.0 if count <= 24 else 1.0], count

    (tmp_path / "my_own_rules.py").write_text("def off(observation):\n    return [-1.0]\n")
    monkeypatch.syspath_prepend(tmp_path)
    scores = optim.evaluate(site([GENERATOR], price=0.2), [Model(), Idle, "my_own_rules:off"]).scores
    assert scores["policy"].tolist() == ["optimum", "Model", "Idle", "my_own_rules:off"]
    assert scores["cost"].tolist() == pytest.approx([360, 480, 480, 480])


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        (lambda: "rules-based", "Did you mean 'rule-based'"),
        (lambda: "no_such_module:act", "Could not load"),
        (lambda: "math:pi", "must be a function"),
        (lambda: {"optimum": "idle"}, "kept for the optimum"),
        (lambda: [lambda observation: [0], lambda observation: [1]], "Label them"),
        (lambda: Idle(make(site())), "Pass its class"),
        (lambda: {"mine": lambda observation: [np.nan]}, "'mine', at row 0.*NaN"),
    ],
)
def test_a_bad_policy_is_named(policies, message):
    with pytest.raises(iesenv.InputError, match=message):
        optim.evaluate(site(), policies())


def test_a_seed_repeats_the_scores_whoever_else_takes_part():
    case = site(price=0.1 + 0.05 * np.sin(np.arange(48)))
    alone, among = (optim.evaluate(case, names, seed=3).episodes for names in (["random"], NAMES))
    assert alone.query("policy == 'random'")["cost"].tolist() == among.query("policy == 'random'")["cost"].tolist()


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (lambda: site([], steps=2), {}),
        (lambda: site(steps=1), {"episode_hours": 3}),
        (lambda: site(supply={"max_kw": 60}, steps=4), {"shedding": True, "forecast_hours": 0}),
        (lambda: district(3, minutes=15, steps=6, loops=1, supplies=2), {}),
        (lambda: district(4, carriers=("gas",), steps=3), {}),
        (lambda: district(5, steps=4), {"device_outages": 0.2, "branch_outages": 0.05}),
    ],
)
def test_any_case_can_be_scored(case, options):
    scores = optim.evaluate(case(), **options).scores.set_index("policy")
    assert sorted(scores.index) == sorted(NAMES) and np.isfinite(scores["cost"]).all()
    assert (scores.query("violations == 0")["gap"] > -2e-3).all()
