"""Committed units, chargers and a COP from temperatures, as an agent meets them."""

import pickle

import numpy as np
import pytest
from pytest import approx

import iesenv
from iesenv.envs import DistrictVectorEnv, parallel_env
from tests.envs.sites import GENERATOR, depot, make, random_actions, seen, site, with_sessions
from tests.operation.hubs import hub

UNIT = GENERATOR | {"capacity_kw": 100, "min_load": 0.4, "min_up_hours": 3, "min_down_hours": 2, "ramp_per_hour": 0.2}
YARD = {"id": "yard", "kind": "charger", "capacity_kw": 50}


def yard(*stays, **changes):
    return with_sessions(site([YARD | changes]), stays)


def test_an_agent_sees_a_units_state():
    env, shown = make(site([UNIT | {"start_cost": 7}])), []
    env.reset(options={"start": 0})
    for kw in (100, 0, 0, 0, 100, 100):
        observation, _, _, _, info = env.step(env.action_for({"generator": kw}))
        shown.append([seen(env, observation)[f"{name}.generator"] for name in ("on", "locked", "last_kw")])
    expected = [[1, 2 / 3, 1], [1, 1 / 3, 0.8], [1, 0, 0.6], [0, 1 / 3, 0], [0, 0, 0], [1, 2 / 3, 1]]
    np.testing.assert_allclose(shown, expected, atol=1e-6)
    assert info["cost"] == approx(15 + 7)


def test_an_agent_sees_what_the_vehicles_need():
    # The first has half a step to spare. The second has a fifth, and so takes its 20 kW before the first gets any.
    env = make(yard((0, 2, 15, 10), (0, 3, 56, 20), (0, 9, 30, 10), (2.5, 6, 12, 8)))
    now = seen(env, env.reset(options={"start": 0})[0])
    assert [50 * now[f"{name}.yard"] for name in ("least_kw", "most_kw", "plugged")] == approx([25, 40, 40])
    assert [600 * now[name] for name in ("needed.yard", "due.yard+1h", "due.yard+6h")] == approx([101, 51, 81])
    assert [600 * now["arriving.yard+2h"], 50 * now["plugged.yard+2h"]] == approx([12, 34])
    after = seen(env, env.step(env.action_for({"yard": 25}))[0])
    assert 600 * after["behind.yard"] == approx(15 / 2 + 56 / 3 + 30 / 9 - 25)


def test_the_least_power_counts_the_chargers_own_limit():
    env = make(yard((0, 3, 25, 25), (0, 3, 25, 25), capacity_kw=20))
    assert 20 * seen(env, env.reset(options={"start": 0})[0])["least_kw.yard"] == approx(50 - 2 * 20)


@pytest.mark.parametrize("seed", range(3))
def test_the_least_power_is_just_enough(seed):
    case = depot(seed, minutes=30 if seed else 60)
    env, unserved = make(case.replace(devices=case.devices.assign(capacity_kw=600)), episode_hours=48), []
    for share in (1.0, 0.99):
        (observation, _), over, total = env.reset(options={"start": 0}), False, 0.0
        while not over:
            observation, _, _, over, info = env.step([2 * share * seen(env, observation)["least_kw.yard"] - 1])
            total += info["unserved_kwh"]
        unserved.append(total)
    assert unserved[0] == 0 < unserved[1]


@pytest.mark.parametrize(("kw", "owed"), [(10, 0), (5, 0), (4, 3.2 * 0.125), (0, 16 * 0.125)])
def test_charging_that_is_put_off_is_paid_for(kw, owed):
    env = make(yard((0, 8, 32, 10), efficiency=0.8), episode_hours=4)
    env.reset(options={"start": 0})
    infos = [env.step(env.action_for({"yard": kw}))[4] for _ in range(4)]
    assert [info["storage_cost"] for info in infos] == approx([0, 0, 0, owed], abs=1e-5)
    assert sum(info["cost"] + info["storage_cost"] for info in infos) >= 0.1 * 4 * (100 + 5) - 1e-5


def test_charging_that_is_put_off_too_long_is_unserved():
    env = make(yard((0, 5, 30, 10)), episode_hours=4, storage_value={"yard": 0.2})
    env.reset(options={"start": 0})
    assert [env.step([-1])[4]["storage_cost"] for _ in range(4)][-1] == approx(24 * 0.2 + 20 * 10)


def test_an_episode_starts_from_the_measured_state():
    case = with_sessions(site([UNIT, YARD], supply={"peak_price_per_kw": 365}), [(0, 6, 40, 10)])
    measured = {"stored_kwh": {"van0": 3}, "running_hours": {"generator": 1}, "running_kw": {"generator": 90}}
    measured |= {"peak_kw": {"grid": 35}}
    env = make(case, episode_hours=6)
    env.reset(options={"start": 2} | measured)
    infos = [env.step(env.action_for({}))[4] for _ in range(6)]
    assert [info["setpoints_kw"][0] for info in infos[:3]] == approx([70, 50, 0])
    paid = 35 * 6 / 24  # for the peak so far, before the episode
    assert paid + sum(info["cost"] for info in infos) == approx(
        iesenv.simulate(case, start=2, hours=6, **measured).cost
    )
    with pytest.raises(iesenv.InputError, match="also needs the option start"):
        env.reset(options=measured)
    with pytest.raises(iesenv.InputError, match="'van0' is a session"):
        env.action_for({"van0": 5})


def test_a_cop_is_forecast_with_its_source():
    case = hub(0, sessions=0, units=False)
    pump, air = case.devices["id"] == "pump", np.linspace(-5, 12, 24)
    columns = {"carnot_share": np.where(pump, 0.5, np.nan), "source_c": np.where(pump, "air", None)}
    devices = case.devices.assign(efficiency=case.devices["efficiency"].mask(pump), supply_c=70, **columns)
    env = make(case.replace(devices=devices, profiles=case.profiles.assign(air=air)))
    now = seen(env, env.reset(seed=0)[0])
    assert 100 * now["temperature.air+7h"] == approx(air[7], abs=1e-5)
    assert 5 * now["efficiency.pump+7h"] == approx(0.5 * 343.15 / (70 - air[7]))


def test_all_forms_agree_through_outages_resets_and_copies():
    case, options = hub(3, hours=48), {"device_outages": 0.2, "episode_hours": 12, "split": "all"}
    measured = {"running_hours": {"chp": 1.0}, "start": 17}
    envs = DistrictVectorEnv(2, case, threads=2, **options)
    env, agents = make(case, **options), parallel_env(case, **options)
    batched = envs.reset(seed=4, options={key: [None, value] for key, value in measured.items()})[0]
    assert (batched[1] == env.reset(seed=5, options=measured)[0]).all()
    agents.reset(seed=5, options=measured)
    for action in random_actions(env, 30):
        state, envs = env.get_state(), pickle.loads(pickle.dumps(envs)) if action[0] > 0.7 else envs
        batched, rewards, *_ = envs.step([-action, action])
        if not agents.agents:
            observation, reward, told = env.reset()[0], 0.0, agents.reset()[0]
        else:
            env.step(-action)
            env.set_state(state)
            observation, reward, *_ = env.step(action)
            told = agents.step(dict(zip(agents.agents, action, strict=True)))[0]
        assert (batched[1] == observation).all() and (told["yard"] == observation).all() and rewards[1] == reward
