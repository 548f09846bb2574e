"""One stage's power network under a fixed demand: how any branches that stand are best switched, and how they fare."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optim.grid.flows import Grid, Switching
from optim.grid.outages import Outage, Restorer
from optim.grid.switching import Operator

_TYPICAL_STEPS = 5  # on which a switching is costed. Curtailment gets about twice as many.
_LINEAR_SHARE = 0.25  # of a step's importance, for the costs that do not go with the square of the flow
_TAIL_POWER = 5  # of the backflow, by which a step counts where infeed may be curtailed
_NEW_STEPS = 2  # that are taken in at once, of those in which a design fails
_SHAKES_PER_TIE, _MOST_EXCHANGES = 6, 4  # shakes without a gain before giving up; random exchanges in a shake


class Arrangement(NamedTuple):
    """The branches that stand in a stage, the best switching found for them, and its result."""

    standing: np.ndarray
    closed: np.ndarray
    regulators: np.ndarray
    lost: int  # wanted buses that no supply reaches
    violation: float
    cost: float


class OutageRule(NamedTuple):
    """What the N-1 rule needs. `grid` has the demand of its steps, and the limits of normal operation."""

    grid: Grid
    emergency: Grid
    branches: np.ndarray
    stubs: np.ndarray


class GridStage:
    """The search sees only a few of the `whole` grid's steps: typical ones for the cost, and the hardest."""

    def __init__(
        self, whole: Grid, settings: np.ndarray, original: np.ndarray, wanted: np.ndarray, rule: OutageRule | None
    ) -> None:
        self._whole, self._settings, self.original, self.wanted, self.rule = whole, settings, original, wanted, rule
        self._arranged: dict[bytes, Arrangement] = {}
        self._failed: dict[bytes, dict[int, float]] = {}
        self._suspects: list[int] = []  # outages that have failed, the latest first
        steps, hours = _typical(whole)
        net_kw = whole.demand.kva.real.sum(axis=1)
        self.grid = whole.during(steps, hours)
        self._take_in(np.array([net_kw.argmax(), net_kw.argmin()]))

    def _take_in(self, steps: np.ndarray) -> bool:
        new = np.setdiff1d(steps, self.grid.steps)
        self.grid = self._whole.during(np.r_[self.grid.steps, new], np.r_[self.grid.hours, np.zeros(len(new))])
        if len(new):
            self._arranged.clear()
        return bool(len(new))

    def finds_harder_steps(self, arrangement: Arrangement) -> bool:
        """Solve all steps, and take in the worst of those that the search has not seen."""
        states = self._whole.solve([arrangement.closed], self._settings).states
        failing = np.flatnonzero(states.violation > states.violation[self.grid.steps].max())
        return self._take_in(failing[np.argsort(-states.violation[failing], kind="stable")[:_NEW_STEPS]])

    def operator(self, standing: np.ndarray) -> Operator:
        return Operator(self.grid, standing, self.original)

    def solved(self, arrangement: Arrangement) -> Switching:
        return self.grid.solve([arrangement.closed], arrangement.regulators).best

    def arranged(self, standing: np.ndarray, closed: np.ndarray) -> Arrangement:
        """The best switching of the `standing` branches, by exchanges from `closed`. A sound one is remembered."""
        known = self._arranged.get(standing.tobytes())
        if known and not (known.lost or known.violation):
            return known
        closed = self.grid.wiring.repaired(closed, standing, self.original, self.wanted)
        if known and np.array_equal(closed, known.closed):
            return known
        start = self.grid.solve([closed], self._settings[self.grid.steps]).best
        return self._kept(standing, self.operator(standing).improved(start, cheapest=True))

    def _kept(self, standing: np.ndarray, found: Switching) -> Arrangement:
        lost = int((self.wanted & ~self.grid.wiring.live(found.closed)).sum())
        new = Arrangement(
            standing, found.closed.copy(), found.states.regulators.copy(), lost, found.violation, found.cost
        )
        known = self._arranged.get(standing.tobytes(), new)
        best = self._arranged[standing.tobytes()] = min(new, known, key=lambda each: each[3:])
        return best

    def shaken(self, arrangement: Arrangement, rng: np.random.Generator) -> Iterator[Arrangement]:
        """Iterated local search. Yields the best so far after each round."""
        operator, best = self.operator(arrangement.standing), self.solved(arrangement)
        ties, fruitless = len(set(operator.exchanges(best).tie)), 0
        while fruitless < _SHAKES_PER_TIE * ties:
            found = operator.improved(
                operator.shaken(best, rng, int(rng.integers(2, _MOST_EXCHANGES + 1))), cheapest=True
            )
            best, fruitless = (found, 0) if found.beats(best) else (best, fruitless + 1)
            yield self._kept(arrangement.standing, best)

    def restorer(self, arrangement: Arrangement) -> Restorer:
        assert self.rule
        normal = self.rule.grid.solve([arrangement.closed]).best
        return Restorer(self.rule.emergency, arrangement.standing, normal, self.rule.stubs)

    def failures(self, arrangement: Arrangement, most: float = np.inf) -> dict[int, float]:
        """The severity of each outage that fails. The check ends once they add up to more than `most`."""
        if not self.rule or arrangement.lost or arrangement.violation:
            return {}
        if (key := arrangement.standing.tobytes() + arrangement.closed.tobytes()) in self._failed:
            return self._failed[key]
        failed: dict[int, float] = {}
        for outage in self._outages(arrangement):
            if outage.severity:
                failed[outage.branch] = outage.severity
                if sum(failed.values()) > most:
                    self._suspects = [outage.branch, *(each for each in self._suspects if each != outage.branch)]
                    return failed
        self._failed[key] = failed
        return failed

    def _outages(self, arrangement: Arrangement) -> Iterator[Outage]:
        assert self.rule
        wiring, restorer = self.grid.wiring, self.restorer(arrangement)
        due = arrangement.closed & self.rule.branches & wiring.live(arrangement.closed)[wiring.buses[:, 0]]
        suspects = np.array([branch for branch in self._suspects if due[branch]], int)
        due[suspects] = False
        yield from restorer.outages(suspects)
        yield from restorer.outages(np.flatnonzero(due))


def _typical(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Steps and their hours: all that differ, if those are few.

    Otherwise they are a sample by importance, evenly spread by net demand, in which a step counts by its losses, and
    by what might be curtailed.
    """
    kva, prices = grid.demand.kva, grid.model.prices(grid.steps)[0]
    _, first, group = np.unique(np.c_[kva.real, kva.imag, prices], axis=0, return_index=True, return_inverse=True)
    if len(first) <= _TYPICAL_STEPS + 2:
        return first, np.bincount(group.ravel(), grid.hours)
    order, squared = np.argsort(kva.real.sum(axis=1), kind="stable"), np.abs(kva.sum(axis=1)) ** 2
    density = _LINEAR_SHARE + squared / (np.average(squared, weights=grid.hours) or 1)
    count = _TYPICAL_STEPS
    if grid.curtailment and (backflow := np.maximum(-kva.real.sum(axis=1), 0) ** _TAIL_POWER).any():
        density, count = density + 2 * backflow / np.average(backflow, weights=grid.hours), 2 * count + 2
    mass = (density * grid.hours)[order].cumsum()
    middles = (np.arange(count) + 0.5) / count * mass[-1]
    steps, times = np.unique(order[np.searchsorted(mass, middles)], return_counts=True)
    return steps, times * mass[-1] / count / density[steps]
