"""Small districts with a committed CHP that their networks can hardly take, and the best of all its schedules."""

from itertools import groupby, product

import numpy as np

import iesenv
import optim
from tests.districts import district_tables

STEPS = 5


def committed_district(seed: int) -> iesenv.Case:
    rng = np.random.default_rng(seed)
    kinds = ("chp", ("heat_storage", "battery", "heat_pump")[seed % 3])
    settings, tables = district_tables(seed, nodes=5, loops=int(seed % 4 == 3), steps=STEPS, kinds=kinds)
    rules = {"min_load": rng.uniform(0.3, 0.7), "start_cost": rng.uniform(0, 8), "min_up_hours": rng.integers(1, 4)}
    for name, value in (rules | {"capacity_kw": rng.uniform(150, 450)}).items():
        tables["devices"].loc[0, name] = value
    tables["profiles"][["price", "heat"]] = rng.uniform([0.02, 0.3], [0.25, 1], (STEPS, 2))
    tables["lines"]["max_a"] *= rng.uniform(0.4, 0.8)
    return iesenv.Case(settings, **tables)


def enumerated_cost(case: iesenv.Case) -> float:
    """Each schedule that keeps the least time on is dispatched without commitment, as a `profile` and a `must_run`."""
    devices, costs = case.devices, []
    least, price, hours = devices.loc[0, ["min_load", "start_cost", "min_up_hours"]]
    devices = devices.assign(min_load=np.nan, start_cost=np.nan, min_up_hours=np.nan)
    devices.loc[0, ["profile", "must_run"]] = "on", least
    for on in product((0, 1), repeat=STEPS):
        runs = [(state, len(list(steps))) for state, steps in groupby(on)]
        if not any(state and length < hours for state, length in runs[:-1]):
            found = optim.dispatch(case.replace(devices=devices, profiles=case.profiles.assign(on=on)))
            if found.violations.empty:
                costs.append(found.cost + price * sum(state for state, _ in runs))
    return min(costs)
