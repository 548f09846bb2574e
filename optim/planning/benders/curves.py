"""Pricing every size of a branch in closed form.

If size k obeys y >= f_k(F) on its own range of flows, then for any slope s and any plan

    y - s F >= sum_k x_k min_F (f_k(F) - s F)

where x_k is 1 for the size in service. The minimum, the least that the size's own flow can give the Lagrangian, is
that of a quadratic on an interval. It is the exact multiplier of the size, built or not. A weighted mean over steps
of such inequalities holds too.
"""

from typing import NamedTuple

import numpy as np

from iesenv.physics.jit import entry


class Curves(NamedTuple):
    """f(F) = linear F + square F^2 on [low, high], continued along its tangent below the knee."""

    linear: np.ndarray
    square: np.ndarray
    knee: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def best_flow(self, slope: np.ndarray) -> np.ndarray:
        """Where f(F) - slope F is least."""
        free = (slope - self.linear) / np.maximum(2 * self.square, 1e-30)
        return np.clip(np.where(free < self.knee, self.low, free), self.low, self.high)

    def value(self, flow: np.ndarray) -> np.ndarray:
        touch = np.maximum(flow, self.knee)
        return self.linear * flow + self.square * touch * (2 * flow - touch)

    def offset(self, slope: np.ndarray) -> np.ndarray:
        flow = self.best_flow(slope)
        return self.value(flow) - slope * flow

    def deepest_slope(self, starts: np.ndarray, weight: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """For each run of curves, the slope at which their best flows, weighted, add up to `flow`.

        No other slope gives a deeper cut at that flow and at those shares of the sizes.
        """
        slope = np.zeros(len(flow))
        _bisect(np.stack([*self, weight], axis=1), starts.astype(np.int64), flow.astype(float), slope)
        return slope


@entry
def _bisect(curves: np.ndarray, starts: np.ndarray, flow: np.ndarray, slope: np.ndarray) -> None:
    for run in range(len(flow)):
        below, above = np.inf, -np.inf
        for k in range(starts[run], starts[run + 1]):
            linear, square, knee, low, high, weight = curves[k]
            if weight > 0:
                below = min(below, linear + 2 * square * max(low, knee))
                above = max(above, linear + 2 * square * max(high, knee))
        if below > above:
            continue
        for _ in range(26 if below < above else 0):
            middle, total = (below + above) / 2, 0.0
            for k in range(starts[run], starts[run + 1]):
                if curves[k, 5] > 0:
                    free = (middle - curves[k, 0]) / max(2 * curves[k, 1], 1e-30)
                    best = curves[k, 3] if free < curves[k, 2] else min(max(free, curves[k, 3]), curves[k, 4])
                    total += curves[k, 5] * best
            if total > flow[run] + 1e-9:
                above = middle
            else:
                below = middle
        slope[run] = (below + above) / 2
