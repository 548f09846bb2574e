"""The law that gas and heat pipes share: a drop in potential of linear * f + square * f |f|, relaxed to its hull."""

from collections.abc import Callable

import numpy as np

from optim.model.networks.section import Branching, Section
from optim.model.ranges import Range
from optim.model.terms import KNEE, Pipes
from optim.solvers import grouped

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


def branches(section: Section, pipes: Pipes) -> Branching:
    """drop >= linear f + square (y^2 - 2 k (y - f)) for some y >= f, where k is the knee of the hull.

    For a flow that cannot reverse, k = 0 and this is the paper's (5) and (11). One that can is also bounded from above
    by the mirror image, so that upper limits behind a source are felt. Each flow is in the scale of its own bounds,
    which take in zero, so that shedding can always help.
    """
    problem, on, (tail, head) = section.problem, section.on, section.ends()
    scale = np.maximum(Range(pipes.low, pipes.high).size, _TINY)
    low, high = np.minimum(pipes.low / scale, -_TINY), np.maximum(pipes.high / scale, _TINY)
    flow, square = problem.variable("flow", shape=section.shape), pipes.square * scale**2
    limits = [problem.add("pipe_rating", flow >= low * on), problem.add("pipe_rating", flow <= high * on)]
    drop = pipes.gain * tail - head - pipes.linear * scale * flow
    reversible = section.net.variants["reversible"].to_numpy(bool)

    for sign, knee in (1, -KNEE * low), (-1, KNEE * high):
        chosen = np.flatnonzero(reversible | (sign > 0))
        squared = problem.variable("squared_flow", high=1.1, shape=(len(flow), len(chosen)))
        turning = np.flatnonzero(reversible[chosen])
        lift = grouped(problem.variable("above_flow", 0, shape=(len(flow), len(turning))), turning, len(chosen))
        friction = square[:, chosen] * (squared - 2 * knee[:, chosen] * lift)
        problem.add("pressure_drop", sign * drop[:, chosen] >= friction)
        problem.add_cone("pipe_cone", squared, on[:, chosen], sign * flow[:, chosen] + lift)
    return Branching(section.carrying(scale * flow, pipes.loss * on), scale * flow, pipes.loss * on, limits)


def unlimited(section: Section, pipes: Pipes) -> Branching:
    """Pipes that carry any flow without loss, and know no pressures."""
    flow = section.problem.variable("flow", shape=section.shape)
    return Branching(section.carrying(flow), flow, np.zeros(section.shape), [])
