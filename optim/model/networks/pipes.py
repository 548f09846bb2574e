"""The law that gas and heat pipes share: a drop in potential of linear * f + square * f |f|, relaxed to its hull."""

from collections.abc import Callable

import numpy as np

from iesenv.physics.accounts import TOLERANCE
from optim.model.networks.section import Branching, Section, carried
from optim.model.ranges import Range
from optim.model.terms import KNEE, Pipes
from optim.solvers import grouped

_TINY = 1e-6
# Where in its range a fit is compared with the friction law, and by how much its error may be larger in between.
_SAMPLES, _BETWEEN_SAMPLES = (0.02, 0.06, 0.11, 0.17, 0.33, 0.5, 0.65, 0.8, 1.0), 1.25


Drop = Callable[[np.ndarray], np.ndarray]  # of each variant in each step, at flows from 0 up


def through(drop: Drop, flows: Range, rating: np.ndarray, replayed: np.ndarray) -> Pipes:
    """The law that meets `drop` at the largest flow, and at the replayed one or else at 40 % of the largest."""
    far = np.maximum(np.minimum(flows.size, rating), _TINY)
    near = np.where(np.abs(replayed) > _TINY, np.abs(replayed), 0.4 * far)
    return _fitted(drop, near, np.where(near > 0.9 * far, 0.5 * near, far), _rated(flows, rating))


def enclosing(
    least: Drop, most: Drop, flows: Range, rating: np.ndarray, room: np.ndarray, reversible: np.ndarray
) -> Pipes:
    """A law with the slack to admit any drop from `least` up, or to `most` where the flow can reverse.

    No flow is larger than the one whose drop alone takes all the `room` that the limits of the potentials leave.
    """
    far = np.maximum(np.minimum(_rated(flows, rating).size, rating), _TINY)
    for _ in range(2):  # A drop grows with the square of its flow at most, but for the end of laminar flow.
        less = far * np.sqrt(np.clip(room / np.maximum(least(far), _TINY), _TINY, 1))
        far = np.where(least(less) >= room, less, far)
    rated = _rated(flows, np.minimum(rating * (1 + TOLERANCE), far * (1 + TOLERANCE)))
    lowest = np.clip(rated.low, 0, 0.99 * far)
    law = _fitted(least, np.maximum(lowest, far / 4), far, rated)
    for share in _SAMPLES:
        flow = lowest + share * (far - lowest)
        fitted = (law.linear + law.square * flow) * flow
        missed = np.maximum(fitted - least(flow), (most(flow) - fitted) * reversible if reversible.any() else 0)
        law = law._replace(slack=np.maximum(law.slack, _BETWEEN_SAMPLES * missed))
    return law


def _rated(flows: Range, rating: np.ndarray) -> Range:
    # With some slack, a leaf's own demand does not look like a limit that binds.
    low, high = np.minimum(flows.low, 1.02 * flows.low), np.maximum(flows.high, 1.02 * flows.high)
    return Range(np.maximum(low, -rating), np.minimum(high, rating))


def _fitted(drop: Drop, near: np.ndarray, far: np.ndarray, rated: Range) -> Pipes:
    at_near, at_far = drop(near) / near, drop(far) / far
    square, nothing = np.clip((at_far - at_near) / (far - near), 0, at_near / near), np.zeros(far.shape)
    return Pipes(nothing + 1, at_near - square * near, square, nothing, nothing, *rated)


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
    problem.add("pipe_rating", flow >= low * on)
    problem.add("pipe_rating", flow <= high * on)
    drop = pipes.gain * tail - head - pipes.linear * scale * flow
    reversible = section.net.reversible

    for sign, knee in (1, -KNEE * low), (-1, KNEE * high):
        chosen = np.flatnonzero(reversible | (sign > 0))
        squared = problem.variable("squared_flow", high=1.1, shape=(len(flow), len(chosen)))
        turning = np.flatnonzero(reversible[chosen])
        lift = grouped(problem.variable("above_flow", 0, shape=(len(flow), len(turning))), turning, len(chosen))
        friction = square[:, chosen] * (squared - 2 * knee[:, chosen] * lift)
        problem.add("pressure_drop", sign * drop[:, chosen] + (pipes.slack * on)[:, chosen] >= friction)
        problem.add_cone("pipe_cone", squared, on[:, chosen], sign * flow[:, chosen] + lift)
    return Branching(carried(scale * flow, pipes.loss * on), scale * flow, pipes.loss * on)
