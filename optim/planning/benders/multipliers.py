"""What each variant of a branch adds to the Lagrangian at the nodal prices of a plan, built or not.

A branch meets the rest of the problem in the balances of its two nodes and in their potentials. With those priced, its
least contribution is a small problem of its own, which has a closed form. So an unbuilt option needs no cone in the
subproblem, where it would have no interior and a multiplier of any size.
"""

from typing import NamedTuple

import numpy as np

from optim.model.terms import KNEE, Lines, Nodes, Pipes
from optim.planning.benders.curves import Curves


class Ends(NamedTuple):
    """Arrays [steps, variants] at the two ends."""

    tail: np.ndarray
    head: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return (self.tail + self.head) / 2

    @property
    def fall(self) -> np.ndarray:
        return self.tail - self.head


class BranchPrices(NamedTuple):
    """What a branch pays for each unit that it draws, and for each unit of the potentials that it sees."""

    active: Ends
    reactive: Ends
    potential: Ends


def on_potentials(weights: Ends, floor: Ends, ceiling: Ends) -> np.ndarray:
    """The least of the weighted sum of the two potentials. It is all that a link without a branch contributes."""
    tail, head = (np.minimum(w * low, w * high) for w, low, high in zip(weights, floor, ceiling, strict=True))
    return tail + head


def of_pipes(pipes: Pipes, reversible: np.ndarray, prices: BranchPrices, floor: Ends, ceiling: Ends) -> np.ndarray:
    """The law of the drop gets the multiplier that cancels the price of the head's potential."""
    weight = np.where(reversible, -prices.potential.head, np.maximum(-prices.potential.head, 0))
    sign, size = np.where(weight < 0, -1, 1), np.abs(weight)
    low, high = np.where(sign > 0, (pipes.low, pipes.high), (-pipes.high, -pipes.low))
    curves = Curves(size * pipes.linear, size * pipes.square, KNEE * np.maximum(-low, 0), low, np.maximum(low, high))
    left = Ends(prices.potential.tail - weight * pipes.gain, prices.potential.head + weight)
    return curves.offset(-sign * prices.active.fall) - size * pipes.slack + on_potentials(left, floor, ceiling)


def of_lines(lines: Lines, prices: BranchPrices, floor: Ends, ceiling: Ends, seen: Ends) -> np.ndarray:
    """The least over the flows is convex in the voltage, so its tangent at the potentials `seen` bounds it."""
    active, reactive, potential = prices
    weight = (potential.tail / lines.tail_gain - potential.head / lines.head_gain) / 2  # on the law of the drop
    on_p, on_q = active.fall + 2 * weight * lines.r, reactive.fall + 2 * weight * lines.x
    on_current = active.mean * lines.r + reactive.mean * lines.x
    v = (lines.tail_gain * seen.tail + lines.head_gain * seen.head) / 2
    square, flat = np.maximum(on_current, 0) / v, np.zeros(v.shape)
    # The least over the disc of the rating, or over the box of the ranges, whichever is more.
    pull, most = np.hypot(on_p, on_q), np.sqrt(lines.most_squared_current * v)
    size = np.minimum(pull / np.maximum(2 * square, 1e-30), most)
    in_disc = square * size**2 - pull * size
    in_box, lost = flat, flat
    for slope, low, high in (on_p, lines.low, lines.high), (on_q, lines.reactive_low, lines.reactive_high):
        curves = Curves(flat, square, flat - np.inf, low, np.maximum(high, low))
        in_box, lost = in_box + curves.offset(-slope), lost + curves.value(curves.best_flow(-slope))
    tilt = np.where(in_box >= in_disc, -lost, np.where(size < most, -square * size**2, -pull * size / 2)) / v
    left = Ends(
        *(
            on_end + gain * (sign * weight + (tilt + p * lines.g - q * lines.b) / 2)
            for on_end, gain, sign, p, q in zip(
                potential, (lines.tail_gain, lines.head_gain), (-1, 1), active, reactive, strict=True
            )
        )
    )
    burnt = np.minimum(on_current, 0) * lines.most_squared_current
    return np.maximum(in_box, in_disc) - tilt * v + burnt + on_potentials(left, floor, ceiling)


def at_ends(nodes: Nodes, tail: np.ndarray, head: np.ndarray) -> tuple[Ends, Ends]:
    floor, ceiling = (Ends(limit[:, tail], limit[:, head]) for limit in nodes)
    return floor, ceiling
