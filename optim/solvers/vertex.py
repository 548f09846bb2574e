"""How a linear programme's cost grows as its rows' bounds move, even where its optimum is degenerate.

A degenerate optimum has many sets of duals, and the growth in a direction is the greatest that any of them gives. The
solver's own set is the right one if its basis stays feasible that way. If not, the right one is that of the programme's
*tangent cone*: with the optimum as the origin, the bounds that it meets at 0, and all the others gone.
"""

from collections.abc import Callable

import numpy as np

from optim.solvers.expressions import Variable
from optim.solvers.highs import Highs
from optim.solvers.problem import INF, Solution

NEGLIGIBLE = 1e-6  # of a direction's length: ten times the solver's tolerance
_LONGEST = 100.0  # a direction is scaled down to this
_FAR = 1e6  # stands for no bound, so that rounding in the costs cannot make the cone unbounded


class Vertex:
    """The last optimum of `highs`, as it would be with a `shift` of the bounds of some `rows`.

    A bound within `tolerance` counts as met. Directions are moves of those rows' bounds. `highs` is used up, by
    `solve`.
    """

    def __init__(
        self, highs: Highs, rows: np.ndarray, shift: np.ndarray, tolerance: float, solve: Callable[[], Solution]
    ) -> None:
        self._highs, self._rows, self._width, self._solve = highs, rows, len(highs.low), solve
        above, below = highs.rooms()
        moved = highs.basic_move(rows, shift)
        self._at_low, self._at_high = above + moved < tolerance, below - moved < tolerance
        self.binding = (self._at_low | self._at_high)[self._width + rows]  # The other rows have no say.

    def blocking(self, among: np.ndarray) -> np.ndarray:
        """[n, rows]: the present duals hold for a direction `among` some rows if none of its products is below 0."""
        mixed = among * self.binding * np.random.default_rng(0).uniform(1, 2, len(among))
        moved = np.abs(self._highs.basic_move(self._rows, mixed)) > NEGLIGIBLE / 1000
        stuck = np.flatnonzero(moved & (self._at_low | self._at_high))
        rates = self._highs.basic_rates(stuck, self._rows)
        return np.vstack([rates[self._at_low[stuck]], -rates[self._at_high[stuck]]])

    def duals_towards(self, direction: np.ndarray) -> np.ndarray | None:
        """The rows' duals for this direction, which become the present ones. None if the cone has no room that way."""
        highs, width, shift = self._highs, self._width, np.zeros(len(self._at_low) - self._width)
        shift[self._rows] = direction / max(np.abs(direction).max() / _LONGEST, 1)
        highs.bound(Variable(np.arange(width)), -_FAR * ~self._at_low[:width], _FAR * ~self._at_high[:width])
        sides = np.where(self._at_low[width:], shift, -INF), np.where(self._at_high[width:], shift, INF)
        highs.bound_rows(np.arange(len(shift)), *sides)
        solution = self._solve()
        return solution.duals[self._rows] if solution.feasible else None
