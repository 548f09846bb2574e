"""The sizes of scalable devices, and whether and when to build them, by cutting planes.

    minimise   the investments + the sum of running[stage]
    running[stage] >= its cost at a trial + sensitivities * (shares - the trial's), for each trial so far

A stage's cost in its linear programme is convex in the capacities, so these rows close in on it from below.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optim.model.investment import scalable_shares
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.design import Designer
from optim.planning.search.operation import Dispatcher
from optim.solvers import Problem, grouped
from optim.solvers.highs import Highs

_TRIALS = 100  # at the most
_PRECISION = 1e-5, 3e-4  # the share of the cost within which they end: on the whole profile, and on some of its days
# A trial goes this share of the way from the best to the rows' optimum, which by itself would swing from end to end.
_STEPS = 0.1, 0.6
_TRACE = 1e-6  # a smaller share is none
_PLAIN_SEARCH = {"mip_rel_gap": 1e-7, "mip_heuristic_effort": 0.0, "mip_heuristic_run_feasibility_jump": False}


class Trial(NamedTuple):
    shares: np.ndarray  # [stages, 3, options]: whether each is built, and its shares of the kW and the kWh
    running: np.ndarray  # by stage
    sensitivities: np.ndarray  # of that, by the shares
    cost: float  # with their investment


def scaled(
    designer: Designer, dispatchers: list[Dispatcher], layout: np.ndarray, check: Callable[[], None]
) -> np.ndarray:
    """The layout with the best scalable devices on the sites that have no other. `check` may raise to end it."""
    sizing, precision = Sizing(designer, layout), _PRECISION[not designer.sample.whole]
    if not len(sizing.options):
        return layout
    best = first = sizing.evaluate(aimed := sizing.start, dispatchers)
    master, step = _SizingMaster(designer.catalogue, sizing, first), _STEPS[0] if aimed.any() else _STEPS[1]
    for _ in range(_TRIALS):
        check()
        optimum, bound = master.solve()
        if best.cost - bound <= precision * abs(best.cost) + 1e-6:
            break
        towards = optimum if np.allclose(optimum, aimed) else _between(best.shares, optimum, step)
        master.learn(trial := sizing.evaluate(towards, dispatchers))
        best, step = (trial, 2 * step) if trial.cost < best.cost else (best, step / 1.5)
        step, aimed = np.clip(step, *_STEPS), optimum
    return sizing.layout(best.shares) if first.cost - best.cost > 2 * precision * abs(best.cost) else layout


def _between(start: np.ndarray, end: np.ndarray, step: float) -> np.ndarray:
    """The shares that lie `step` of the way from `start` to `end`.

    It is `end` itself if the two build a device in different stages.
    """
    on = np.maximum(start[:, 0], end[:, 0])
    if any(((shares[:, 0] != on) & shares[-1, 0].astype(bool)).any() for shares in (start, end)):
        return end
    return np.concatenate([on[:, None], (start + step * (end - start))[:, 1:]], axis=1)


class Sizing:
    """The scalable `options` that a layout leaves free, with the `price` of each of their shares."""

    def __init__(self, designer: Designer, layout: np.ndarray) -> None:
        self._catalogue, self._layout, self._shares = designer.catalogue, layout, designer.shares(layout)
        catalogue, costs, first = self._catalogue, self._catalogue.costs, self._catalogue.variants["devices"].start
        standing = catalogue.templates(layout[-1])[catalogue.asset[catalogue.scalable]]
        free = designer.usable[catalogue.scalable - first] & np.isin(standing, [-1, *catalogue.scalable])
        self.options = options = catalogue.scalable[free]
        self.own, self.sites = options - first, catalogue.asset[options]  # among the devices' variants; their assets
        self.start = self._shares[..., self.own]
        # A share is paid for in the stage in which it rises.
        bought = np.concatenate([costs.capital[options, :, -1].T[:, None], costs.by_size[..., free]], axis=1)
        self.price = -np.diff(bought, axis=0, append=0)
        self.price[:, 0] += costs.upkeep[:, options]

    def evaluate(self, shares: np.ndarray, dispatchers: list[Dispatcher]) -> Trial:
        self._shares[..., self.own] = shares
        stages = [each.operate(on) for each, on in zip(dispatchers, self._shares, strict=True)]
        running = np.array([stage.cost for stage in stages])
        sensitivities = np.array([stage.sensitivities[:, self.own] for stage in stages])
        return Trial(shares, running, sensitivities, float((self.price * shares).sum() + running.sum()))

    def layout(self, shares: np.ndarray) -> np.ndarray:
        catalogue, layout = self._catalogue, self._layout.copy()
        layout[:, self.sites] = -1
        for k in np.flatnonzero(shares[-1, 1] > _TRACE):
            layout[shares[:, 0, k] > 0.5, self.sites[k]] = catalogue.sized(self.options[k], shares[-1, 1:, k])
        return layout


class _SizingMaster:
    def __init__(self, catalogue: Catalogue, sizing: Sizing, first: Trial) -> None:
        self._problem, self._money = Problem(), np.abs(first.running).sum() / 1000 + 1
        problem, options, price = self._problem, sizing.options, sizing.price
        on = problem.variable("on", 0, catalogue.costs.allowed[:, options], integer=True)
        problem.add("device_stays", on[1:] >= on[:-1])
        sites, site = np.unique(sizing.sites, return_inverse=True)
        problem.add("one_device", grouped(on[-1], site, len(sites)) <= 1)
        self._chosen = [on, *scalable_shares(problem, on)]
        self._running = problem.variable("running_cost", shape=(catalogue.stages,))
        problem.minimise(self._running)
        for k, chosen in enumerate(self._chosen):
            problem.minimise(chosen * price[:, k] / self._money)
        self._highs = Highs(problem)
        self.learn(first)

    def learn(self, trial: Trial) -> None:
        rise = sum(
            ((chosen - trial.shares[:, k]) * trial.sensitivities[:, k]).sum(1) for k, chosen in enumerate(self._chosen)
        )
        self._problem.add("benders_cut", self._running >= (trial.running + rise) / self._money)

    def solve(self) -> tuple[np.ndarray, float]:
        """The optimal shares, and their cost."""
        solution = self._highs.branch(_PLAIN_SEARCH).solutions[0]
        on, *shares = (np.clip(solution[chosen], 0, 1) for chosen in self._chosen)
        on = on.round() * (np.maximum(*shares)[-1] > 0)
        return np.stack([on, *(share * on for share in shares)], axis=1), solution.cost * self._money
