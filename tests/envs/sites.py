"""Districts small enough to work out by hand, and a way to play an episode."""

import gymnasium as gym
import numpy as np
import pandas as pd

import iesenv

BATTERY = {"id": "battery", "kind": "battery", "capacity_kw": 50, "capacity_kwh": 100, "efficiency": 0.9}
PV = {"id": "pv", "kind": "pv", "capacity_kw": 80, "profile": "sun"}
GENERATOR = {"id": "generator", "kind": "generator", "capacity_kw": 200, "om_per_kwh": 0.15}


def site(devices=(BATTERY,), *, steps=48, minutes=60, supply=None, settings=None, **profiles):
    """One bus, so no losses: a load of 100 kW x `demand`, and power at `price` that cannot be exported."""
    times = pd.date_range("2030-01-07", periods=steps, freq=f"{minutes}min")
    grid = {"id": "grid", "carrier": "power", "node": "bus", "price_per_kwh": "price"}
    return iesenv.Case(
        settings,
        buses=[{"id": "bus", "base_kv": 10}],
        supplies=[grid | (supply or {})],
        loads=[{"id": "works", "carrier": "power", "node": "bus", "kw": 100, "profile": "demand"}],
        profiles=pd.DataFrame({"time": times, "demand": 1.0, "price": 0.1, "sun": 0.5} | profiles),
        **({"devices": [device | {"bus": "bus"} for device in devices]} if devices else {}),
    )


def make(case, **options):
    return gym.make("iesenv/District-v1", case=case, **{"version": 0} | options).unwrapped


def seen(env, observation):
    return dict(zip(env.observation_names, observation.tolist(), strict=True))


def random_actions(env, count, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, *env.action_space.shape)).astype(np.float32)


def play(env, actions):
    """The outcome of each action, with a reset after each episode."""
    outcomes = []
    for action in actions:
        outcomes.append(env.step(action))
        if outcomes[-1][3]:
            outcomes.append(env.reset())
    return outcomes


def play_idle(env, start=0, seed=0):
    """The observations before each step and after the last, then the rewards and the infos."""
    observations, rewards, infos, over = [env.reset(seed=seed, options={"start": start})[0]], [], [], False
    while not over:
        observation, reward, terminated, over, info = env.step(env.action_for({}))
        assert terminated is False
        observations.append(observation)
        rewards.append(reward)
        infos.append(info)
    return np.array(observations), np.array(rewards), infos


def depot(seed, *, vans=12, days=2, minutes=60, supply=None, devices=()):
    """Made-up vans come from noon on, and leave by the next morning. Two thirds of them can charge at once."""
    rng, hour = np.random.default_rng(seed), np.arange(days * 24 * 60 // minutes) * minutes / 60
    price = 0.2 + 0.08 * np.cos((hour - 18) * np.pi / 12) + rng.normal(0, 0.03, days * 24)[hour.astype(int)]
    yard = {"id": "yard", "kind": "charger", "capacity_kw": 15 * vans, "efficiency": 0.92}
    demand = 1 + 0.4 * np.cos((hour - 13) * np.pi / 12)
    case = site([yard, *devices], steps=len(hour), minutes=minutes, supply=supply, price=price, demand=demand)
    arrival = (24 * np.arange(-1, days)[:, None] + rng.uniform(12, 22, (days + 1, vans))).ravel()
    stay = rng.uniform(4, 14, arrival.size)
    stays = zip(arrival, arrival + stay, rng.uniform(0.1, 0.5, stay.size) * 22 * stay, strict=True)
    return with_sessions(case, [(*each, 22) for each in stays if each[1] > 0.1])


def with_sessions(case, stays):
    """At the charger `yard`. Each stay is its arrival and departure in hours, its kWh and its most kW."""
    table = pd.DataFrame(stays, columns=["arrival", "departure", "kwh", "max_kw"])
    for name in ("arrival", "departure"):
        table[name] = pd.Timestamp("2030-01-07") + pd.to_timedelta((table[name] * 60).round(), "min")
    return case.replace(sessions=table.assign(id=[f"van{k}" for k in table.index], device="yard"))


def weak_feeder(v_pu=1.03, length_m=400):
    """Panels at the end of a thin line can sell all that they make, but for the voltage."""
    band = {"base_kv": 0.4, "v_min_pu": 0.95, "v_max_pu": 1.05}
    supply = {"node": "source", "export_max_kw": np.inf, "export_price_per_kwh": 0.08, "v_pu": v_pu}
    case = site([PV | {"capacity_kw": 500}], steps=24, sun=np.linspace(0.6, 0.1, 24), demand=0.3)
    return case.replace(
        buses=[band | {"id": name} for name in ("source", "bus")],
        lines=[
            {"id": "line", "from": "source", "to": "bus", "length_m": length_m}
            | {"r_ohm_per_km": 0.21, "x_ohm_per_km": 0.08}
        ],
        supplies=case.supplies.assign(**supply),
    )
