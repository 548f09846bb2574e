"""What the simulator has found of single stages, as rows of a master.

Each row speaks of one stage with exactly the variants that were tried, and of no other. So no plan is found twice at
the wrong price, and every search ends.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from optim.solvers import INF, Expression, Problem


class Priced(NamedTuple):
    stage: int
    on: np.ndarray
    cost: float  # the present cost of its operation, or inf where it is unsound


class KnownStages:
    """`on(stage)` is 1 for each variant in service, and `running` are the stages' costs in units of `money`."""

    def __init__(
        self, problem: Problem, on: Callable[[int], Expression], running: Sequence[Expression], money: float
    ) -> None:
        self._problem, self._on, self._running, self._money = problem, on, running, money
        self._learnt: set[tuple[int, bytes]] = set()

    def learn(self, priced: Priced) -> bool:
        """Add the row of a priced stage. Says whether it was new."""
        stage, on, cost = priced
        if (stage, on.tobytes()) in self._learnt:
            return False
        self._learnt.add((stage, on.tobytes()))
        differences, running = (self._on(stage) * np.where(on, -1, 1)).sum() + on.sum(), self._running[stage]
        if cost == INF:
            self._problem.add("no_good", differences >= 1)
        else:
            relief = max(cost / self._money - float(self._problem.least(running)), 0)
            self._problem.add("known_cost", running + relief * differences >= cost / self._money)
        return True
