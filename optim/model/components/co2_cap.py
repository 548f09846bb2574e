"""A cap on the emissions of all steps.

    the sum over the steps of count * (co2 * (bought + excess) + co2 * |set point|) <= cap

This one row touches every step, which makes the simplex method ten times slower on a year. So the first solves may put
a price on CO2 in its place, and adjust that until the cap is nearly met. Adding the row then takes few pivots.
"""

import numpy as np

from optim.model.ledger import Ledger
from optim.solvers import INF, Solution
from optim.solvers.highs import Highs

_NEAR = 2e-3  # of the emissions: near enough to the cap
_GUESSES = 10  # the most solves that it may take to come so near
_FIRST_GUESS = 1e-3  # of the penalty, which is a thousand times a usual price of CO2 or so


class Co2Cap:
    """Each step occurs `counts` times. Prices are per kg, in the units of the objective."""

    def __init__(self, ledger: Ledger, counts: np.ndarray | float, most_kg: float) -> None:
        self._problem, self._guess, self.most_kg = ledger.problem, 0.0, most_kg
        self.emitted_kg = (ledger.emitted() * counts).sum()
        self._unit_kg = float(np.mean(counts)) * ledger.places.unit_kw

    def approach(self, highs: Highs, solution: Solution, penalty: float) -> None:
        """Put a price into the objective at which the emissions are near the cap. `solution` is that without a price.

        The price is raised until the cap is met, and then found by false position between the last `over` and `under`.
        """
        over, under = (0.0, float(solution[self.emitted_kg]) - self.most_kg), None
        near, guess = _NEAR * float(solution[self.emitted_kg]), _FIRST_GUESS * penalty
        for _ in range(_GUESSES if over[1] > near else 0):
            highs.add_costs((guess - self._guess) * (self.emitted_kg - self.most_kg))
            self._guess, excess = guess, float(highs.solve()[self.emitted_kg]) - self.most_kg
            over, under = ((guess, excess), under) if excess > 0 else (over, (guess, excess))
            if abs(excess) <= near or over[0] == penalty or (under and under[0] < 1.1 * over[0]):
                return
            share = np.clip(over[1] / (over[1] - under[1]), 0.2, 0.8) if under else 0.0
            guess = over[0] + share * (under[0] - over[0]) if under else min(4 * guess, penalty)

    def hold(self) -> None:
        """Add the cap as a hard row."""
        self._problem.add("co2_cap", self.emitted_kg / self._unit_kg <= self.most_kg / self._unit_kg)

    def hold_softly(self, penalty: float) -> None:
        """Add it so that each kg beyond costs the `penalty`. The slacks' costs cancel the price of `approach`."""
        slack = self._problem.variable("slack", 0, INF, (2,))
        self._problem.minimise(slack * [self._guess, penalty - self._guess] * self._unit_kg)
        body = self.emitted_kg / self._unit_kg + slack[0] - slack[1]
        self.row = self._problem.add("co2_cap", body == self.most_kg / self._unit_kg)

    def side(self, most_kg: float) -> float:
        """The row's bound for another cap."""
        return most_kg / self._unit_kg

    def price(self, solution: Solution) -> float:
        """What a kg less would cost."""
        return max(self._guess - float(solution.duals[self.row]) / self._unit_kg, 0.0)
