"""The law that gas and heat pipes share: a drop in potential of linear * f + square * f |f|, relaxed to its hull."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from optim.omef.bounds import Range
from optim.omef.frame import Branching, Frame, rotated_cone
from optim.omef.graph import incidence
from optim.omef.terms import KNEE, Conditions, Pipes

_TINY = 1e-6


def fit(
    drop: Callable[[np.ndarray], np.ndarray], flows: Range, rating: np.ndarray, replayed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, Range]:
    """`linear`, `square` and the rated range. The fit meets the friction law at the largest flow and at one other.

    That is the replayed flow where there is one, and else 40 % of the largest.
    """
    # With some slack, a leaf's own demand does not look like a limit that binds.
    low, high = np.minimum(flows.low, 1.02 * flows.low), np.maximum(flows.high, 1.02 * flows.high)
    rated = Range(np.maximum(low, -rating), np.minimum(high, rating))
    far = np.maximum(np.minimum(flows.size, rating), _TINY)
    near = 0.4 * far
    if replayed is not None:
        near = np.where(np.abs(replayed) > _TINY, np.abs(replayed), near)
        far = np.where(near > 0.9 * far, 0.5 * near, far)
    at_near, at_far = drop(near) / near, drop(far) / far
    square = np.clip((at_far - at_near) / (far - near), 0, at_near / near)
    return at_near - square * near, square, rated


def _scaled(pipes: Pipes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each flow's scale, and its bounds in that scale. They take in zero, so that shedding can always help."""
    scale = np.maximum(Range(pipes.low, pipes.high).size, _TINY)
    return scale, np.minimum(pipes.low / scale, -_TINY), np.maximum(pipes.high / scale, _TINY)


def branches(frame: Frame, carrier: str, potential: cp.Expression) -> Branching:
    """drop >= linear f + square (y^2 - 2 k (y - f)) for some y >= f, where k is the knee of the hull.

    For a flow that cannot reverse, k = 0 and this is the paper's (5) and (11). One that can is also bounded from above
    by the mirror image, so that upper limits behind a source are felt.
    """
    net, put, on = frame.district.networks[carrier], frame.put, frame.on(carrier)
    flow = cp.Variable((frame.steps, len(net.variants)))
    tail, head, tied = frame.ends(carrier, potential)

    def of(c: Conditions) -> Pipes:
        pipes = c.carriers[carrier].branches
        assert isinstance(pipes, Pipes)
        return pipes

    def hull(sign: int, chosen: np.ndarray) -> list[cp.Constraint]:
        def knee(c: Conditions) -> np.ndarray:
            _, low, high = _scaled(of(c))
            return KNEE * (-low if sign > 0 else high)

        def square(c: Conditions) -> np.ndarray:
            return of(c).square * _scaled(of(c))[0] ** 2

        squared = cp.Variable((frame.steps, len(chosen)))
        friction = cp.multiply(put(lambda c: square(c)[:, chosen]), squared)
        lifted = sign * flow[:, chosen]
        turning = np.flatnonzero(np.isin(chosen, reversible))
        if len(turning):
            lift = cp.Variable((frame.steps, len(turning)), nonneg=True) @ incidence(turning, len(chosen))
            friction -= cp.multiply(put(lambda c: 2 * (square(c) * knee(c))[:, chosen]), lift)
            lifted += lift
        return [
            sign * drop[:, chosen] >= friction,
            rotated_cone(squared, on[:, chosen], lifted),
            squared <= 1.1,
        ]

    drop = cp.multiply(put(lambda c: of(c).gain), tail) - head
    drop -= cp.multiply(put(lambda c: of(c).linear * _scaled(of(c))[0]), flow)
    reversible = np.flatnonzero(net.variants["reversible"])
    limits = [
        flow >= cp.multiply(put(lambda c: _scaled(of(c))[1]), on),
        flow <= cp.multiply(put(lambda c: _scaled(of(c))[2]), on),
    ]
    laws = tied + hull(1, np.arange(len(net.variants))) + (hull(-1, reversible) if len(reversible) else [])
    carried = cp.multiply(put(lambda c: _scaled(of(c))[0]), flow)
    lost = cp.multiply(put(lambda c: of(c).loss), on)
    inflow = carried @ (net.heads - net.tails) - lost @ ((net.heads + net.tails) / 2)
    return Branching(inflow, None, carried, lost, laws, limits)


def unlimited(frame: Frame, carrier: str, potential: cp.Expression) -> Branching:
    """Pipes that carry any flow without loss."""
    net = frame.district.networks[carrier]
    flow = cp.Variable((frame.steps, len(net.variants)))
    return Branching(flow @ (net.heads - net.tails), None, flow, 0 * flow, [], [])
