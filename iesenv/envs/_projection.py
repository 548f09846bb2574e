"""The search for the nearest safe action, for many districts at once.

Each district asks the simulator for trials: one of its present action, or one for each entry, nudged. From the margins
and their slopes a linear programme gives the nearest action that would hold, which is tried in turn.

The search knows no device's rules. Where a trial shows that an entry was not followed, it narrows that entry's range.
If nothing within the ranges holds, an entry may then leap: a unit to off or on, a tap to its next position, and a
charger below what its vehicles need.
"""

import math
from typing import NamedTuple

import numpy as np

from iesenv.envs import _simplex
from iesenv.envs._kernel import Array, margin_of
from iesenv.envs._simplex import Tableau
from iesenv.physics.jit import Record, entry, kernel, shared

TRYING, NUDGING, DONE = range(3)
PLAIN, UNIT, TAP, CHARGER, FIXED = range(5)
MOST_ROWS = 16  # limits in one programme; neighbouring nodes mostly mend together
_TRIALS = 20
_NUDGE = 1e-3  # of an entry
_UNFOLLOWED = 1e-6  # well above the rounding to single precision
_NOISE = 1e-8  # a slope that may be rounding
_NEAR = 1e-4  # the distance that is not worth another trial
# Slopes that have cut the harm to this share are kept. New ones would mislead where a heat supply's flow just dries up.
_MENDED = 0.1
_PATIENCE = 3  # unsafe trials, after which each aims further inside the limits: the breach sits on a kink or a jump

SEARCH = np.dtype(
    [(name, "f8") for name in ("harm", "distance", "probed_harm")]
    + [(name, "i8") for name in ("phase", "slot", "trials", "unsafe")]
)
# Values of an action: as it was asked for, as that was applied, now, its range, the best so far, and the programme's
# answer. `nudge` is the change in its last probe, and `leapt` is 1 once it has.
ENTRY = np.dtype([(name, "f8") for name in ("wanted", "anchor", "x", "low", "high", "best", "next", "nudge", "leapt")])


class Guard(NamedTuple):
    """What is the same for all districts."""

    limits: Array  # the simulator's, and then each supply's `max_kw`
    price: Array  # by limit: of an excess, against a distance of 1
    supply_column: Array  # by limit: that of the supply's flow if it is on backflow, or else -1
    series: Array
    kind: Array  # by entry
    weight: Array  # the distance of a change of 1
    least_change: Array  # from off to a unit's least load, or between a tap's positions
    column: Array  # of what was applied
    middle: Array
    half: Array


class Searches(NamedTuple):
    """With a row for each district."""

    search: Array
    entries: Array
    row: Array
    margin: Array  # [districts, limits] at `x`
    slopes: Array  # [districts, entries, limits]


class Trials(NamedTuple):
    owner: Array
    actions: Array
    values: Array


@entry
def proceed(guard: Guard, searches: Searches, trials: Trials, lp: Tableau, scratch: Array, districts: int) -> int:
    """Read the results of the last trials, and write the next. Returns how many those are."""
    count = 0
    for i in range(districts):
        search, entries = searches.search[i], searches.entries[i]
        margin, slopes, profiles = searches.margin[i], searches.slopes[i], guard.series[searches.row[i]]
        if search.phase == DONE:
            continue
        if search.phase == TRYING:
            _judge(guard, search, entries, trials.values[search.slot], profiles, margin)
        elif _read_slopes(guard, entries, trials.values[search.slot :], profiles, margin, slopes):
            search.phase = TRYING
        if search.phase == TRYING:
            _move(guard, search, entries, margin, slopes, lp, scratch)
        search.slot = count
        if search.phase != DONE:
            count = _ask(guard, search, entries, trials, i)
    return count


@kernel
def _margin(guard: Guard, r: int, values: Array, profiles: Array) -> float:
    """A heat supply's backflow stays at 0 while it gives heat, so its flow then stands in."""
    limit = guard.limits[r]
    margin = margin_of(limit, values, profiles)
    if guard.supply_column[r] >= 0 and values[limit.column] <= 0:
        margin -= (values[limit.column] + max(values[guard.supply_column[r]], 0.0)) * limit.per_unit
    return -1.0 if math.isnan(margin) else margin


@kernel
def _followed(guard: Guard, own: Record, k: int, asked: float, values: Array) -> float:
    """The entry as it was applied. Its range is narrowed to that."""
    applied = (values[guard.column[k]] - guard.middle[k]) / guard.half[k]
    if applied < asked - _UNFOLLOWED:
        own.low, own.high = min(own.low, applied), applied
    elif applied > asked + _UNFOLLOWED:
        own.low, own.high = applied, max(own.high, applied)
    return applied


@shared
def _judge(guard: Guard, search: Record, entries: Array, values: Array, profiles: Array, margin: Array) -> None:
    """Keep the trial if it is the best so far, and decide what comes next."""
    harm = distance = 0.0
    for r in range(len(margin)):
        margin[r] = _margin(guard, r, values, profiles)
        if margin[r] > guard.limits[r].tolerance:
            harm += guard.price[r] * margin[r]
    first = search.trials == 0
    for k in range(len(entries)):
        own = entries[k]
        if guard.kind[k] != FIXED:
            asked, low, high = own.x, own.low, own.high
            own.x = _followed(guard, own, k, asked, values)
            if first:
                own.anchor = own.x
                if guard.kind[k] == TAP:
                    own.low, own.high = low, high
            distance += guard.weight[k] * abs(own.x - own.anchor)
    if first or (harm, distance) < (search.harm * (1 - 1e-6), 0.0 if search.harm else search.distance):
        search.harm, search.distance = harm, distance
        for k in range(len(entries)):
            entries[k].best = _as_action(entries[k], entries[k].x)
    search.trials, search.unsafe = search.trials + 1, search.unsafe + (harm > 0)
    if (first and harm == 0) or search.trials == _TRIALS:
        search.phase = DONE
    elif first or (search.unsafe % _PATIENCE == 1 and harm > _MENDED * search.probed_harm):
        search.phase, search.probed_harm = NUDGING, harm


@kernel
def _as_action(own: Record, x: float) -> np.float32:
    """An entry beyond what its device can do stays as it is, unless that device has to move."""
    return np.float32(own.wanted if abs(x - own.anchor) < 1e-9 else x)


@shared
def _ask(guard: Guard, search: Record, entries: Array, trials: Trials, district: int) -> int:
    """Returns the first slot that is left free."""
    slot = search.slot
    for nudged in range(len(entries) if search.phase == NUDGING else 1):
        own = entries[nudged]
        if search.phase == NUDGING:
            own.nudge = _nudge(guard, own, nudged)
            if own.nudge == 0:
                continue
        for k in range(len(entries)):
            trials.actions[slot, k] = _as_action(entries[k], entries[k].x)
        if search.phase == NUDGING:
            trials.actions[slot, nudged] = own.x + own.nudge
        trials.owner[slot], slot = district, slot + 1
    if slot == search.slot:
        search.phase = DONE
    return slot


@kernel
def _nudge(guard: Guard, own: Record, k: int) -> float:
    kind, off = guard.kind[k], own.x < -1 + _UNFOLLOWED
    if kind == UNIT and not own.leapt and (off or own.high - own.low < _UNFOLLOWED):
        return guard.least_change[k] if off else -1 - own.x
    if kind == TAP:
        return guard.least_change[k] * (-1 if own.x > 0 else 1)
    up, down = own.high - own.x, own.x - (-1.0 if kind == CHARGER else own.low)
    if kind == FIXED or max(up, down) < 10 * _UNFOLLOWED:
        return 0.0
    return min(_NUDGE, up) if up > down else -min(_NUDGE, down)


@shared
def _read_slopes(guard: Guard, entries: Array, values: Array, profiles: Array, margin: Array, slopes: Array) -> bool:
    """Returns False if an entry has to be nudged the other way."""
    slot, complete = 0, True
    for k in range(len(entries)):
        own, change = entries[k], 0.0
        if own.nudge != 0:
            low, high = own.low, own.high
            change = _followed(guard, own, k, own.x + own.nudge, values[slot]) - own.x
            if abs(change) >= _UNFOLLOWED and guard.kind[k] == UNIT:  # It may have been across its gap.
                own.low, own.high = (low, high) if abs(change) <= abs(own.nudge) + _UNFOLLOWED else (own.x, high)
            elif abs(change) < _UNFOLLOWED:
                narrowed = own.high - own.low < high - low - _UNFOLLOWED
                complete &= not narrowed or own.high - own.low < 10 * _UNFOLLOWED
        for r in range(len(margin)):
            rise = _margin(guard, r, values[slot], profiles) - margin[r] if abs(change) >= _UNFOLLOWED else 0.0
            slopes[k, r] = rise / change if abs(rise) > _NOISE else 0.0
        slot += own.nudge != 0
    return complete


@shared
def _move(
    guard: Guard, search: Record, entries: Array, margin: Array, slopes: Array, lp: Tableau, scratch: Array
) -> None:
    """To the nearest action that the slopes promise to be safe, or else end the search."""
    for r in range(len(margin) if search.unsafe > _PATIENCE + 1 else 0):
        margin[r] += max(margin[r], 0.0) * 2.0 ** (search.unsafe - _PATIENCE - 3)
    expected = scratch[0]
    _nearest(guard, entries, margin, slopes, lp, scratch)
    while _leap(guard, entries, slopes, expected):
        _nearest(guard, entries, margin, slopes, lp, scratch)
    moved = distance = 0.0
    for k in range(len(entries)):
        own = entries[k]
        moved, distance = moved + abs(own.next - own.x), distance + guard.weight[k] * abs(own.next - own.anchor)
        own.x = own.next
    if moved < _UNFOLLOWED / 10 or (search.harm == 0 and distance > search.distance - _NEAR):
        search.phase = DONE


@shared
def _nearest(guard: Guard, entries: Array, margin: Array, slopes: Array, lp: Tableau, scratch: Array) -> None:
    """Leave the answer in each entry's `next`, and the margins that it expects in the first row of `scratch`.

    A limit joins the programme once the answer without it breaks it.
    """
    expected, watched, count, rows = scratch[0], scratch[1], len(entries), 0
    for k in range(count):
        entries[k].next = _start(entries[k])
    for r in range(len(margin)):
        watched[r] = 0.0
    while True:
        for r in range(len(margin)):
            expected[r] = margin[r]
        for k in range(count):
            move = entries[k].next - entries[k].x
            for r in range(len(margin) if move else 0):
                expected[r] += slopes[k, r] * move
        worst, most = -1, 0.0
        for r in range(len(margin)):
            if not watched[r] and expected[r] > guard.limits[r].tolerance / 2 and guard.price[r] * expected[r] > most:
                worst, most = r, guard.price[r] * expected[r]
        if worst < 0 or rows == MOST_ROWS:
            return
        watched[worst], rows = 1.0, rows + 1
        _state_programme(guard, entries, margin, slopes, watched, rows, lp)
        _simplex.solve(lp, rows, 2 * (count + rows))
        for k in range(count):
            entries[k].next = _start(entries[k]) + lp.x[k] - lp.x[count + k]


@kernel
def _start(own: Record) -> float:
    return min(max(own.anchor, own.low), own.high)


@kernel
def _state_programme(
    guard: Guard, entries: Array, margin: Array, slopes: Array, watched: Array, rows: int, lp: Tableau
) -> None:
    """The columns are each entry's rise and its fall, and then each row's room and its excess."""
    count, row = len(entries), 0
    for k in range(count):
        start = _start(entries[k])
        lp.high[k], lp.high[count + k] = entries[k].high - start, start - entries[k].low
        lp.cost[k] = lp.cost[count + k] = guard.weight[k]
        lp.x[k] = lp.x[count + k] = 0.0
    for r in range(len(margin)):
        if not watched[r]:
            continue
        steepest, at_start, room = 1e-12, margin[r], 2 * (count + row)
        for k in range(count):
            steepest = max(steepest, abs(slopes[k, r]))
            at_start += slopes[k, r] * (_start(entries[k]) - entries[k].x)
        for k in range(count):
            lp.table[row, k], lp.table[row, count + k] = slopes[k, r] / steepest, -slopes[k, r] / steepest
        for j in range(2 * count, 2 * (count + rows)):
            lp.table[row, j] = 1.0 if j == room else -1.0 if j == room + 1 else 0.0
        lp.cost[room], lp.high[room], lp.x[room] = 0.0, np.inf, -at_start / steepest
        lp.cost[room + 1], lp.high[room + 1], lp.x[room + 1] = guard.price[r] * steepest, np.inf, 0.0
        lp.basis[row], row = room, row + 1


@shared
def _leap(guard: Guard, entries: Array, slopes: Array, expected: Array) -> bool:
    """Of the entries that are held at the end of a narrowed range, free the one that would mend the most."""
    best, most = -1, 0.0
    for k in range(len(entries)):
        own, kind, slope = entries[k], guard.kind[k], 0.0
        if kind in (PLAIN, FIXED) or own.leapt:
            continue
        for r in range(len(expected)):
            slope += guard.price[r] * slopes[k, r] * (expected[r] > guard.limits[r].tolerance)
        can_rise = own.high < (1 if kind == TAP else -1 + 2 * _UNFOLLOWED) - _UNFOLLOWED and kind != CHARGER
        if abs(slope) > abs(most) and (own.low > -1 + _UNFOLLOWED if slope > 0 else can_rise):
            best, most = k, slope
    if best < 0:
        return False
    own, kind, change = entries[best], guard.kind[best], guard.least_change[best]
    own.leapt = 1.0
    if most < 0:
        own.low, own.high = own.high + change, 1.0
    else:
        own.low, own.high = -1.0, own.low - change if kind == TAP else -1.0 if kind == UNIT else own.high
    return True
