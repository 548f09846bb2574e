"""The floor of a dip is a cusp or the edge of a jump, on which a search by slopes stalls. These moves follow it.

A search of the `Smoothed` window settles everything but the heat that each trickle carries. That is then scanned in the
true simulator, along the programme's answer to a shift of its pin.
"""

from functools import partial

import numpy as np

from optim.dispatching.pins import Smoothed, held_trickles, in_trickles, trickle_kg_per_s
from optim.dispatching.scans import best_shares, merits_of, nudged
from optim.dispatching.search import Search
from optim.dispatching.window import Point, Window

WIDE, NARROW = 4.0, 0.5  # how far a pin is shifted, in trickles
SLOW = 3.0  # in trickles; below this, slopes soon mislead
NEAR, NEAREST = 4e-3, 2e-4  # of the district's size
ROUNDS = 4


def slide(found: Search, reach: float = NARROW) -> None:
    """Search with every trickle carrying nearly the heat that it does now."""
    if (held := held_trickles(found.window, found.point.states)).any():
        trial = along(found, held, np.zeros_like(held), reach)
        # Each pin is scanned alone, and together they can push one another over an edge.
        if not found.keep(trial) and reach > NARROW and trial.merit > found.point.merit + found.least_gain:
            slide(again := Search(found.window, found.effort, trial))
            found.keep(again.point)


def polish(found: Search) -> None:
    """Nudge and slide in turn, for as long as that pays."""
    window = found.window
    for _ in range(ROUNDS):
        before = found.point
        speed = in_trickles(before.states)
        slow = np.flatnonzero(((speed > 0) & (speed < SLOW)).any(axis=1))
        found.keep(nudged(window, before, slow, NEAR * window.size_kw))
        slide(found)
        # Of several trickles in one step, only the stillest need be on a floor.
        held, speed = held_trickles(window, found.point.states), in_trickles(found.point.states)
        stillest = held & (speed <= 2 * np.where(held, speed, np.inf).min(axis=1, keepdims=True))
        if (stillest != held).any():
            found.keep(along(found, stillest, np.zeros_like(held)))
        if before.merit - found.point.merit <= 5 * found.least_gain:
            return


def along(found: Search, held: np.ndarray, stopped: np.ndarray, reach: float = NARROW) -> Point:
    """The best point at which the `held` pipes [steps, pipes] carry about as much as now, and the `stopped` little."""
    window, point = found.window, found.point
    # Beside a new stop, even the trickles that are not held are smoothed, so that the search can leave them.
    trickles = held_trickles(window, point.states) & ~stopped.any(axis=1, keepdims=True) if stopped.any() else held
    smooth = Smoothed(window, point.states, trickles).replay(point.levers)
    smoothed = Smoothed(window, point.states, trickles | stopped)
    smoothed.reserve_kw = window.reserve_kw + smooth.flow_kw - point.flow_kw  # the trickles' losses
    pinned = Search(smoothed, found.effort, point.levers)
    leads = smoothed.pin(pinned.slopes, held | stopped, np.where(stopped, 0, smooth.states.heat_flow_kg_per_s))
    pinned.judge_again()
    pinned.refine()
    step, pipe = np.nonzero(leads)
    kg_per_s = np.where(stopped, WIDE, reach)[step, pipe] * trickle_kg_per_s(window.model)[pipe]
    shifts = [smoothed.shift(*pin) for pin in zip(step.tolist(), pipe.tolist(), kg_per_s, strict=True)]
    levers = _scanned(window, pinned.point.levers, step, *pinned.answers(shifts))
    return nudged(window, window.replay(levers), np.unique(step), NEAREST * window.size_kw)


def _scanned(window: Window, levers: np.ndarray, step: np.ndarray, moves: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The levers after the best share of each pin's two `moves`. The pin's step is simulated, and the rest forecast."""
    pins = np.arange(len(step))
    own, elsewhere = moves[pins, :, step], costs.sum(axis=2) - costs[pins, :, step]

    def merits(now: np.ndarray, start: np.ndarray, tried: np.ndarray) -> np.ndarray:
        side, length = (now[:, None], (tried > 0).astype(int)), np.abs(tried)
        trials = start[step[now], None] + length[:, :, None] * own[side]
        return merits_of(window, step[now], trials) + length * elsewhere[side]

    turn = pins - np.searchsorted(step, step)  # among the pins of one step
    for now in (pins[turn == each] for each in np.unique(turn)):
        share, _ = best_shares(partial(merits, now, levers), len(now))
        levers = levers + np.tensordot(np.abs(share), moves[now, (share > 0).astype(int)], 1)
    return np.clip(levers, 0, window.top)
