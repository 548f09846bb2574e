"""A local search over whole tap positions, to improve on what rounding has found.

The simulator gives the flows and margins at each neighbouring position. The programme, solved at one of them, gives the
cost with the other controls adjusted, and its duals bound that cost at all the others (Benders' cuts). Each step's best
neighbour is then optimised in the simulator, and kept if it is better there too.
"""

from itertools import product

import numpy as np

from optim.dispatching.sensitivities import batches
from optim.dispatching.slp import SLP
from optim.dispatching.window import Point, Window, flows

ROUNDS = 12  # at the most
PATIENCE = 3  # rounds in a row that may gain next to nothing
CUTS = 20  # the most solves of the programme in each round
NEIGHBOURS = 170  # the most in a step. Up to four taps then move in every combination.
REACH = 0.1  # of the district's size: how far the other controls first move


def improve_taps(found: SLP) -> None:
    window, tried = found.window, set[tuple[float, ...]]()  # each a step, and the taps' controls in it
    columns = window.first_regulator + window.regulation.taps
    merits = []
    for _ in range(ROUNDS if found.point.states.solved.all() else 0):
        merits.append(found.point.merit)
        if len(merits) > PATIENCE and merits[-PATIENCE - 1] - merits[-1] < found.effort.branch * found.turnover:
            return
        stored_value, controls = found.duals().stored, found.point.controls.copy()
        controls[:, columns] = _best_neighbours(found, stored_value, tried)
        if not (moved := (np.abs(controls - found.point.controls) > 1e-9).any(axis=1)).any():
            return
        tried |= {(step, *taps) for step, taps in enumerate(controls[:, columns].tolist())}
        _try(found, stored_value, controls, moved)


def _moves(window: Window) -> np.ndarray:
    """[moves, taps] in positions, the first of them none. Of many taps, one moves at a time, or one gang."""
    taps, gangs = window.regulation.taps, window.regulation.gangs
    if reach := int((NEIGHBOURS ** (1 / len(taps)) - 1) // 2):
        return np.array(list(product(sorted(range(-reach, reach + 1), key=abs), repeat=len(taps))))
    up = np.unique(np.vstack([np.eye(len(taps), dtype=int), [np.isin(taps, gang) for gang in gangs]]), axis=0)
    return np.vstack([0 * up[:1], up, -up])


def _best_neighbours(found: SLP, stored_value: np.ndarray, tried: set[tuple[float, ...]]) -> np.ndarray:
    """[steps, taps]: the controls of each step's best neighbour that has not been `tried`, or else the point's."""
    window, point, every = found.window, found.point, np.arange(found.window.steps)
    columns, unit = window.first_regulator + window.regulation.taps, window.regulation.unit[window.regulation.taps]
    taps = (np.rint(point.controls[:, None, columns] / unit) + _moves(window)) * unit
    allowed = (window.bottom[0, columns] <= taps) & (taps <= window.top[0, columns])
    allowed = allowed.all(axis=2) & [[(step, *each) not in tried for each in taps[step].tolist()] for step in every]
    allowed[:, 0] = True
    outcomes = _outcomes(window, point, columns, taps, allowed)
    lower = np.where(np.isnan(outcomes).any(axis=2), np.inf, -np.inf)
    best, move, least = 0 * every, 0 * every, np.full(window.steps, np.inf)
    other, controls = SLP(window, found.effort, point), point.controls.copy()
    for _ in range(CUTS):
        controls[:, columns] = taps[every, move]
        other.point = window.replay(controls)
        if (proposal := other.propose(found.sensitivities, np.full(controls.shape, np.inf))) is None:
            break
        merit, duals = found.step_merits(other.forecast(proposal), stored_value), other.programme.duals()
        change = (outcomes - outcomes[every, move, None]) @ np.hstack([duals.flow, duals.margin])[..., None]
        lower = np.fmax(lower, merit[:, None] + change[..., 0])
        lower[every, move], enough = np.inf, least - found.least_gain / window.steps
        best, least = np.where(merit < enough, move, best), np.where(merit < enough, merit, least)
        if not (open_ := lower.min(axis=1) < least - found.least_gain / window.steps).any():
            break
        move = np.where(open_, lower.argmin(axis=1), best)
    return taps[every, best]


def _outcomes(window: Window, point: Point, columns: np.ndarray, taps: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """[steps, moves, supplies + limits]: the flows and margins with these taps. NaN where there is no such state."""
    step, move = np.nonzero(allowed)
    outcomes = np.full((*allowed.shape, point.flow_kw.shape[1] + point.margin.shape[1]), np.nan)
    for part in batches(np.arange(len(step)), 1, point):
        at, controls = step[part], point.controls[step[part]]
        controls[:, columns] = taps[at, move[part]]
        states = window.probe(at, window.decisions(controls), window.shed(controls))
        found = np.hstack([flows(states), window.margins.of(states)])
        outcomes[at, move[part]] = np.where(states.solved[:, None], found, np.nan)
    return outcomes


def _try(found: SLP, stored_value: np.ndarray, controls: np.ndarray, moved: np.ndarray) -> None:
    """Optimise around the taps of `controls`, and keep them in the steps in which they prove better."""
    window, point = found.window, found.point
    other = SLP(window, found.effort, controls)
    other.refine(REACH * window.size_kw)
    found.keep(other.point)
    better = moved & (found.step_merits(other.point, stored_value) < found.step_merits(point, stored_value))
    if better.any() and (better != moved).any():
        other = SLP(window, found.effort, np.where(better[:, None], other.point.controls, point.controls))
        if len(window.linking.name):  # The steps of two dispatches may not fit together.
            other.refine(REACH * window.size_kw)
        found.keep(other.point)
