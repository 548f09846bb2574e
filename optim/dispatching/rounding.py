"""Set points that still hold once they have been rounded, as an environment's single-precision actions are.

Where a heat pipe's flow is about to stop, the state can jump, into backflow or to a higher cost. The cheapest point is
on that edge.
"""

import numpy as np

from iesenv.physics.accounts import TOLERANCE_KW
from optim.dispatching.search import Search
from optim.dispatching.window import LEEWAY, Point, Window, flows

ROUNDINGS = -3e-7, 1e-7, 3e-7, 1e-6  # of a capacity; single precision rounds to 6e-8
TRIMS = 3e-6, 3e-5, 3e-4  # of a capacity
MIXES = 16
RESERVES_KW = 0.01, 0.1, 0.1


def back_off(found: Search) -> None:
    """Trim the heat devices in the steps on an edge. Failing that, search with a reserve at the supplies."""
    window = found.window
    if not (window.heats.any() and found.point.will_pass):
        return
    # One way for all mostly does. A step that lies on two edges may need a mix, and the stores too.
    alike = np.outer([-1, 1], ~window.model.is_store)
    mixed = np.random.default_rng(0).uniform(-1, 1, (MIXES, window.devices))
    for ways in alike, mixed * ~window.model.is_store, mixed:
        if (trimmed := _trimmed(window, found.point, ways, last=ways is mixed)) is None:
            return
        if trimmed.will_pass:
            found.point = trimmed
    for reserve_kw in RESERVES_KW:
        point = found.point
        if not (tipped := _tipped(window, point)).any():
            return
        window.reserve_kw[tipped] += (point.flow_kw + window.export_kw)[tipped] + reserve_kw
        found.point = window.replay(point.levers)
        found.refine(100 * reserve_kw)
        if not found.point.holds:
            window.reserve_kw[:] = 0
            found.point = window.replay(point.levers)
            return


def _trimmed(window: Window, point: Point, ways: np.ndarray, *, last: bool) -> Point | None:
    """The point with each step on an edge trimmed in one of these ways [ways, devices], or None if there is no edge.

    A trim must keep the step on its side of the jump. The `last` ones need only keep it from backflow.
    """
    own = point.cost + point.penalty
    own[-1] += window.goal.end_value @ point.states.stored_kwh[-1]
    enough = own + 10 * TOLERANCE_KW * window.dearest
    worst = _worst(window, np.arange(window.steps), point.levers)
    if not len(steps := np.flatnonzero(worst > enough)):
        return None
    if last:
        enough = np.where(_tipped(window, point).any(axis=1), worst, enough)
    trials = _trims(window, point.levers[steps], np.concatenate(np.multiply.outer(TRIMS, ways)))
    trials = np.clip(trials, 0, window.top[steps])
    merits = _worst(window, np.tile(steps, len(trials)), np.concatenate(trials)).reshape(len(trials), -1)
    levers, cured = point.levers.copy(), np.flatnonzero(merits.min(axis=0) < enough[steps])
    levers[steps[cured]] = trials[merits.argmin(axis=0)[cured], cured]
    return window.replay(levers)


def _trims(window: Window, levers: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """[trims, steps, levers], for these shares [trims, devices] of the capacities. A store is left no emptier."""
    model, trials = window.model, np.tile(levers, (len(shares), 1, 1))
    kw = np.where(model.is_store, -np.abs(shares), shares)[:, None] * model.capacity_kw * window.heats
    trials[..., : window.devices] += kw
    trials[..., window.chargers] -= kw[..., window.stores] * (levers[:, window.chargers] > 0)
    return trials


def _nudges(window: Window, levers: np.ndarray) -> np.ndarray:
    """[roundings times trials, devices]. An idle device stays so."""
    running_kw = (window.setpoints(levers) != 0) * window.heats * window.model.capacity_kw
    return np.concatenate(np.multiply.outer(ROUNDINGS, running_kw))


def _worst(window: Window, steps: np.ndarray, levers: np.ndarray) -> np.ndarray:
    """The greatest merit to which each of these trials can be rounded."""
    rounded = np.tile(levers, (len(ROUNDINGS), 1))
    rounded[:, : window.devices] += _nudges(window, levers)
    return window.merits(np.tile(steps, len(ROUNDINGS)), rounded, LEEWAY).reshape(len(ROUNDINGS), -1).max(axis=0)


def _tipped(window: Window, point: Point) -> np.ndarray:
    """[steps, supplies]: where rounding could tip a supply into backflow."""
    steps, nudges = np.tile(np.arange(window.steps), len(ROUNDINGS)), _nudges(window, point.levers)
    rounded = window.probe(steps, point.states.device_kw[steps] + nudges, window.shed(point.levers)[steps])
    tipped = -flows(rounded) - window.export_kw[steps] > TOLERANCE_KW + 3 * np.abs(nudges).sum(axis=1)[:, None]
    return tipped.reshape(len(ROUNDINGS), window.steps, -1).any(axis=0)
