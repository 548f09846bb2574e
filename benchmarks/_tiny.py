"""Tiny coupled districts, a search of their set points that is independent of the dispatch, and finite differences."""

from functools import lru_cache

import numpy as np
from scipy import optimize

import iesenv
import optim
from iesenv.physics.model import build
from iesenv.physics.run import run
from tests.districts import district

RANDOM_STARTS = 7


def tiny_case(seed: int, steps: int = 2) -> iesenv.Case:
    """Three to five nodes a carrier, a CHP, a store and two more devices. Every fourth has loops."""
    others = np.random.default_rng(seed).choice(["heat_pump", "p2g", "gas_boiler", "wind"], 2, replace=False)
    kinds = ["chp", *others, ["battery", "heat_storage"][seed % 2]]
    return district(seed, nodes=3 + seed % 3, loops=int(seed % 4 == 3), steps=steps, kinds=kinds)


def searched_cost(case: iesenv.Case, seed: int) -> float:
    """The least cost that SLSQP meets from several starts, among set points that break nothing."""
    model, met = build(case), []
    low, high = model.device_range(range(model.steps))

    @lru_cache(maxsize=100)
    def cost_and_room(*shares: float) -> tuple[float, np.ndarray]:
        found = run(model, range(model.steps), low + (high - low) * np.reshape(shares, low.shape))
        room = np.append(-found.margin, (found.stored_kwh[-1] - model.capacity_kwh / 2) / 100)
        if room.min() > -1e-6:
            met.append(found.cost.sum())
        return found.cost.sum(), room

    for start in [np.zeros(low.size), *np.random.default_rng(seed).random((RANDOM_STARTS, low.size))]:
        optimize.minimize(
            lambda x: cost_and_room(*x)[0],
            start,
            method="SLSQP",
            bounds=[(0, 1)] * low.size,
            constraints={"type": "ineq", "fun": lambda x: cost_and_room(*x)[1]},
            options={"maxiter": 40, "eps": 1e-6},
        )
    return min(met)


def cost_with_more(case: iesenv.Case, carrier: str, node: str, step: int, kw: float) -> float:
    """The cost of a dispatch with more demand at one node in one step."""
    extra = {"id": "extra", "carrier": carrier, "node": node, "kw": kw, "profile": "extra"}
    profiles = case.profiles.assign(extra=np.eye(len(case.profiles))[step])
    return optim.dispatch(case.replace(loads=[*case.loads.to_dict("records"), extra], profiles=profiles)).cost
