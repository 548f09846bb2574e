"""Reactive outputs and taps, together called *regulators*, as controls.

A regulator's control is its distance from its default, of either sign. Its unit is chosen to weigh about like a kW:
a kvar, or for a tap the district's size times the change in ratio.

Alike transformers in parallel form a *gang*, whose taps move together, a position apart at most. Further apart they
drive a circulating current, whose cost no sensitivity shows until it flows.
"""

import numpy as np
import pandas as pd

from iesenv._graphs import components
from iesenv.case import Case, assets
from iesenv.physics import laws
from iesenv.physics.model import Model, build
from optim._per_case import per_case
from optim.solvers import Problem

FRICTION = 5e-7  # money per unit of a control, which keeps a regulator at its default where nothing speaks against that
_WHOLE = 1e-6  # of a position
_SHORT = 0.1  # of a transformer's impedance: a line up to this long leaves its ends one busbar


class RegulatorControls:
    """Their units and bounds, by regulator. Controls count from `origin`, and stay there unless they are `free`."""

    def __init__(self, model: Model, size_kw: float, origin: np.ndarray | None = None, *, free: bool = True) -> None:
        own = model.regulators
        self.count, self.taps, self.unit = len(own.id), np.flatnonzero(own.whole), np.ones(len(own.id))
        self.origin = own.default if origin is None else np.clip(origin, own.low, own.high)
        self.origin = np.where(own.whole, np.rint(self.origin), self.origin)
        step_percent = assets.arrays(model.case, "transformers")["tap_step_percent"][own.row[self.taps]]
        self.unit[self.taps] = size_kw * np.abs(step_percent) / 100
        self.bottom, self.top = self.controls(np.array([own.low, own.high])) * free
        self.gangs = _gangs(model.case) if len(self.taps) and free else []

    def controls(self, values: np.ndarray) -> np.ndarray:
        return (values - self.origin) * self.unit

    def values(self, controls: np.ndarray) -> np.ndarray:
        return self.origin + controls / self.unit


class RegulatorColumns:
    """control = raised - lowered, so that a move either way can be priced."""

    def __init__(self, problem: Problem, regulation: RegulatorControls, free: np.ndarray) -> None:
        """Where they are not `free` [steps, regulators], both are 0."""
        self.raised = problem.variable("raised", 0, regulation.top * free)
        self.lowered = problem.variable("lowered", 0, -regulation.bottom * free)
        pairs = [(gang[0], follower) for gang in regulation.gangs for follower in gang[1:]]
        self._leaders, self._followers = np.array(pairs, int).reshape(-1, 2).T

    def set_price(self, problem: Problem, price: np.ndarray | float) -> None:
        problem.cost[self.raised.columns] = problem.cost[self.lowered.columns] = price

    def gang(self, problem: Problem) -> np.ndarray:
        """The rows [steps, followers] that give the taps of a gang one value."""
        if not len(self._leaders):
            return np.zeros((len(self.raised), 0), int)
        follower, leader = (self.raised[:, at] - self.lowered[:, at] for at in (self._followers, self._leaders))
        return problem.add("ganged_taps", follower - leader == 0)

    def can_gang(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For each of those rows, whether the regulators' bounds let its two taps move together."""
        leader, follower = self._leaders, self._followers
        return np.maximum(low[:, leader], low[:, follower]) < np.minimum(high[:, leader], high[:, follower])


def whole_positions(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest whole positions below and above a gang's `positions` [steps, taps].

    It is their sum that is rounded, so the taps of a gang step up one by one.
    """
    count, total = positions.shape[1], positions.sum(axis=1, keepdims=True)
    whole = (np.abs(positions - np.rint(positions)) < _WHOLE).all(axis=1, keepdims=True)
    sums = np.floor(total + _WHOLE), np.ceil(total - _WHOLE)
    down, up = (np.where(whole, np.rint(positions), (each + np.arange(count)) // count) for each in sums)
    return down, up


@per_case
def _gangs(case: Case) -> list[np.ndarray]:
    """The regulators of each gang, the largest transformers first. A tap with no like beside it is a gang of one."""
    own, buses = build(case).regulators, pd.Index(assets.arrays(case, "buses")["id"])
    taps, (lines, all_) = np.flatnonzero(own.whole), (assets.arrays(case, t) for t in ("lines", "transformers"))
    tapped = {name: column[own.row[taps]] for name, column in all_.items()}
    line, transformer = laws.power_branches(case, "lines", lines), laws.power_branches(case, "transformers", tapped)
    short = np.hypot(line.r, line.x) <= _SHORT * np.hypot(transformer.r, transformer.x).min()
    ends = np.c_[buses.get_indexer(lines["from"]), buses.get_indexer(lines["to"])]
    busbar = components(len(buses), ends[short])
    traits = [busbar[buses.get_indexer(tapped[end])] for end in ("from", "to")]
    traits += [transformer.ratio, *(tapped[name] for name in ("tap_step_percent", "tap_min", "tap_max"))]
    gang = np.unique(np.transpose(traits), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(-np.bincount(gang, np.minimum(tapped["rating_kva"], 1e12)), kind="stable")
    return [taps[gang == number] for number in order]
