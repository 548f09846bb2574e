"""Charges on the peak, each of one supply in one calendar period.

    reached <= peak        bought + excess <= peak, in each of its steps        cost: price * (peak - reached)

`reached` is the peak that the period has had before these steps.
"""

import numpy as np

from iesenv.physics.peaks import Peaks
from optim.model.components.supplies import Supplies
from optim.model.ledger import Ledger
from optim.solvers import INF, Solution, grouped


class PeakCharges:
    """`cost` is in money, and belongs to no single step. Whoever weighs the steps adds it to the objective."""

    def __init__(self, ledger: Ledger, supplies: Supplies, peaks: Peaks) -> None:
        self._peaks, self._unit_kw = peaks, ledger.places.unit_kw
        self.peak = ledger.problem.variable("peak", peaks.reached_kw / self._unit_kw, INF)
        drawn = (supplies.bought + supplies.excess)[peaks.step, peaks.supply[peaks.charge]]
        self._rows = ledger.problem.add("peak_charge", drawn <= self.peak[peaks.charge])
        self.cost = (peaks.price * (self.peak * self._unit_kw - peaks.reached_kw)).sum()

    def shares(self, solution: Solution) -> np.ndarray:
        """The share of its charge that each step of the peaks bears, by the duals. They add up to 1 at the most."""
        duals, peaks = np.abs(solution.duals[self._rows]), self._peaks
        return duals / np.maximum(grouped(duals, peaks.charge, len(peaks.price)), peaks.price)[peaks.charge]
