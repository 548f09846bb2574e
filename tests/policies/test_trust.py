"""Neither a policy nor a wrapper can bend a score, and the optimum is that of the reward."""

import copy
import os
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from pytest import approx

import iesenv
import optim
from iesenv.case import fingerprint
from optim.policies import Idle, Optimum, Policy, RuleBased, SafeAction
from tests.districts import district
from tests.envs.sites import BATTERY, GENERATOR, depot, make, site, weak_feeder
from tests.policies.searching import improved, played

RESCALED = partial(wrappers.RescaleAction, min_action=np.float32(0), max_action=np.float32(10))
SLOW = bool(os.environ.get("IESENV_SLOW"))


def works():
    return site([BATTERY, GENERATOR], steps=12, price=0.15 + 0.1 * np.sin(np.arange(12)))


def costs(policies, **given):
    return optim.evaluate(works(), policies, **given).scores.set_index("policy")["cost"].to_dict()


class Half(Policy):
    def reset(self):
        self.action = self.env.action_for({"generator": 50})

    def __call__(self, observation):
        return self.action


@pytest.mark.parametrize("seed", range(8 if SLOW else 1))
@pytest.mark.parametrize("case", [lambda seed: weak_feeder(), district, partial(depot, vans=5, devices=[BATTERY])])
def test_a_local_search_does_not_beat_the_optimum(case, seed):
    actions, best = played(Optimum, case := case(seed), version=1)
    assert improved(actions, case, rounds=40 if SLOW else 8, version=1) == approx(best, rel=1e-3)
    assert max(played(policy, case, version=1)[1] for policy in (RuleBased, Idle)) < best + 1e-3 * abs(best)


def test_days_of_the_optimum_add_up_to_no_less_than_their_lower_bound():
    days = 31 if SLOW else 2
    cost = -sum(played(Optimum, "park", 4344 + 24 * day, version=1)[1] for day in range(days))
    assert cost >= optim.dispatch("park", start=4344, hours=24 * days).lower_bound


def test_a_policy_that_breaks_a_limit_ranks_last_though_it_is_cheapest():
    scores = optim.evaluate(weak_feeder(), "idle").scores
    assert scores["policy"].tolist() == ["optimum", "idle"] and scores["cost"].is_monotonic_decreasing


@pytest.mark.parametrize(
    "move", [lambda env: env.step([0, 0]), lambda env: env.reset(), lambda env: env.set_state(env.get_state())]
)
def test_a_policy_may_move_a_copy_but_not_the_scored_environment(move):
    class Fair(Half):
        def __call__(self, observation):
            move(copy.deepcopy(self.env))
            self.env.try_action([1, 1])
            return self.action

    class Unfair(Half):
        def __call__(self, observation):
            move(self.env)

    found = costs([Fair, Half])
    assert found["Fair"] == found["Half"]
    with pytest.raises(iesenv.InputError, match=r"'Unfair', at row 0: .* must not step"):
        costs(Unfair)


def test_wrappers_change_what_a_function_sees_and_does_but_no_score():
    around = [
        RESCALED,
        wrappers.ClipAction,
        wrappers.NormalizeReward,
        partial(wrappers.FrameStackObservation, stack_size=2),
    ]
    policies = {"rules": "rule-based", "idle": "idle", "half": Half}
    mine = {"mine": lambda stack: np.array([5, 2.5]) * len(stack) / 2}
    plain, through = optim.evaluate(works(), policies), optim.evaluate(works(), policies | mine, wrappers=around)
    plain, through = (each.scores.set_index("policy")["reward"].to_dict() for each in (plain, through))
    assert through == approx(plain | {"mine": plain["half"]}, rel=1e-5)


def test_a_safety_layer_guards_a_baseline_too():
    scores = optim.evaluate(weak_feeder(), "idle", wrappers=["optim.policies:SafeAction"]).scores
    # Only the optimum uses the tolerance of 0.0001 pu, which is 0.5 % of the room that this feeder has.
    assert not scores["violations"].any() and scores["gap"].abs().max() < 5e-3


def test_a_baseline_refuses_a_wrapper_that_it_cannot_undo():
    flipped = partial(wrappers.TransformAction, func=np.negative, action_space=None)
    with pytest.raises(iesenv.InputError, match="Idle cannot act through the wrapper TransformAction"):
        Idle(flipped(make(works())))
    found = costs({"off": lambda observation: np.array([0, 1.0])}, wrappers=[flipped])
    assert found == approx({"off": costs("idle")["idle"], "optimum": costs("idle")["optimum"]})
    with pytest.raises(iesenv.InputError, match="inside"):
        SafeAction(RESCALED(make(works())))


@pytest.mark.parametrize(
    "cut", [{"max_episode_steps": 5}, {"wrappers": [partial(wrappers.TimeLimit, max_episode_steps=5)]}]
)
def test_the_optimum_plans_for_a_time_limit(cut):
    given = {"storage_value": {"battery": 0.3}, "episodes": 1}
    evaluation = optim.evaluate(works(), "idle", **given, **cut)
    short = optim.evaluate(site([BATTERY, GENERATOR], steps=5, price=works().profiles["price"][:5]), "idle", **given)
    assert evaluation.scores["cost"].tolist() == approx(short.scores["cost"].tolist())
    assert evaluation.summary["episode_hours"] == 5


def test_a_registered_environment_is_scored_by_its_id(monkeypatch):
    spec = gym.envs.registration.EnvSpec(
        "iesenv/Works-v0", "iesenv.envs:DistrictEnv", kwargs={"case": works(), "version": 1}
    )
    monkeypatch.setitem(gym.registry, spec.id, spec)
    evaluation = optim.evaluate(spec.id, "idle")
    assert evaluation.scores.set_index("policy")["cost"].to_dict() == costs("idle")
    assert evaluation.summary["environment"] == spec.id and evaluation.summary["fingerprint"] == fingerprint(works())


def test_an_agent_trained_on_other_observations_is_refused():
    class Model:
        observation_space, predict = make(works(), forecast_hours=[1, 2]).observation_space, None

    with pytest.raises(iesenv.InputError, match="that it was trained with"):
        costs(Model())
