"""Line searches in the simulator that need no slopes, and so end on a cusp or at the edge of a jump."""

from collections.abc import Callable

import numpy as np

from optim.dispatching.window import Point, Window

_OUTWARDS = np.r_[np.geomspace(1e-4, 0.1, 6, endpoint=False), np.linspace(0.1, 1, 10)]
COARSE = np.r_[-_OUTWARDS[::-1], 0, _OUTWARDS]
FINE = np.linspace(-1, 1, 9)
ZOOMS = 3


def best_shares(merits: Callable[[np.ndarray], np.ndarray], lines: int) -> tuple[np.ndarray, np.ndarray]:
    """The best share from -1 to 1 on each line, and its merit. `merits` judges an array [lines, shares]."""
    each, tried = np.arange(lines), np.tile(COARSE, (lines, 1))
    for _ in range(ZOOMS + 1):
        merit = merits(tried)
        best = merit.argmin(axis=1)
        below, share, above = (tried[each, np.clip(best + side, 0, tried.shape[1] - 1), None] for side in (-1, 0, 1))
        tried = share + FINE * np.where(FINE < 0, share - below, above - share)
    return share[:, 0], merit[each, best]


def merits_of(window: Window, step: np.ndarray, levers: np.ndarray) -> np.ndarray:
    """[lines, shares], for levers [lines, shares, levers] in each line's `step`. They are kept within their range."""
    trials = np.concatenate(np.clip(levers, 0, window.top[step, None]))
    return window.merits(step.repeat(levers.shape[1]), trials).reshape(levers.shape[:2])


def nudged(window: Window, point: Point, steps: np.ndarray, reach_kw: float) -> Point:
    """The point after the best short move of one heat device in each of these steps."""
    model = window.model
    devices = np.flatnonzero(window.heats & ~model.is_store & ~model.balancing)
    if not (len(devices) and len(steps)):
        return point
    step = steps.repeat(len(devices))
    moves = reach_kw * (np.tile(devices, len(steps))[:, None] == np.arange(point.levers.shape[1]))
    share, merit = best_shares(
        lambda tried: merits_of(window, step, point.levers[step, None] + tried[:, :, None] * moves[:, None]), len(step)
    )
    chosen = merit.reshape(len(steps), -1).argmin(axis=1) + len(devices) * np.arange(len(steps))
    levers = point.levers.copy()
    levers[steps] += share[chosen, None] * moves[chosen]
    return min(point, window.replay(np.clip(levers, 0, window.top)), key=lambda each: each.merit)
