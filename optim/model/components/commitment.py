"""Unit commitment, in the form of Rajan and Takriti (2005), whose relaxation is the hull of one unit's schedules.

    on[t] - on[t - 1] = start[t] - stop[t]        least * on <= output <= available * on        cost: price * start
    the starts of the last `min_up` steps <= on[t]        the stops of the last `min_down` steps <= 1 - on[t]
    -ramp <= output[t] - output[t - 1] <= ramp, where it is on in both

As in the simulator, what is available and `must_run` come first. They end a least time, and widen a ramp.
"""

from typing import Any

import numpy as np

from optim.model.components.devices import Devices
from optim.model.ledger import Ledger
from optim.solvers import Affine, Expression, Variable


class Commitment:
    """The commitment of the simulator's `units` through one period. `on` [steps, units] is decided unless given.

    `state` is theirs before the first step. Without one, they may have been in any, and `on` is always decided.
    """

    on: Any
    was_on: Affine
    start: Affine
    stop: Affine

    def __init__(
        self,
        ledger: Ledger,
        devices: Devices,
        units: np.ndarray,
        step_hours: float,
        state: np.ndarray | None,
        on: np.ndarray | None = None,
    ) -> None:
        self._problem, self._unit_kw = problem, unit_kw = ledger.problem, ledger.places.unit_kw
        self._output = output = devices.output[:, units["device"].astype(int)]
        self._least, self._must = units["least_kw"] / unit_kw, problem.least(output)
        self._most = devices.most[:, units["device"]]
        self._barred, self._forced = self._most <= 0, self._must > 0
        if on is None or state is None:
            self._decide(units, step_hours, state)
        else:
            change = np.diff(np.vstack([state["running_hours"] > 0, on]).astype(float), axis=0)
            self.on, self.start, self.stop = on, np.maximum(change, 0), np.maximum(-change, 0)
        ledger.payments.append((self.start, units["start_cost"] / ledger.places.unit_cost))
        self._ramps(units["ramp_kw"] / unit_kw, state)

    def _decide(self, units: np.ndarray, step_hours: float, state: np.ndarray | None) -> None:
        """Add the binaries, and the rows for the least load and the least times."""
        problem, low, high = self._problem, self._forced, ~self._barred
        up, down = (np.round(units[f"min_{way}_hours"] / step_hours).astype(int) for way in ("up", "down"))
        if state is None:
            self.was_on = problem.variable("was_on", 0, 1, (len(units),))
        else:
            was_on = state["running_hours"] > 0
            self.was_on = was_on.astype(float)
            elapsed = np.arange(len(low))[:, None] + np.abs(state["running_hours"]) / step_hours + 1e-9
            low = low | (was_on & (elapsed < up) & ~np.maximum.accumulate(self._barred))
            high = high & ~(~was_on & (elapsed < down) & ~np.maximum.accumulate(self._forced))
        self.on = on = problem.variable("running", low, high, integer=True)
        start, stop = (problem.variable(name, 0, 1, on.shape) for name in ("start_up", "shut_down"))
        self.start, self.stop = start, stop
        self.switching = problem.add("switching", on - _before(on, self.was_on) == start - stop)
        problem.add("min_load", self._output >= self._least * on)
        problem.add("max_load", self._output <= self._most * on)
        problem.add("min_up", _recent(start, up, self._barred) <= on)
        problem.add("min_down", _recent(stop, down, self._forced) <= 1 - on)

    def _ramps(self, ramp: np.ndarray, state: np.ndarray | None) -> None:
        """Add the ramps' rows. A unit whose last output is not known has none in the first step."""
        last = np.full(len(ramp), np.nan) if state is None else state["last_kw"] / self._unit_kw
        known, last = ~np.isnan(last), np.nan_to_num(last)
        most_before, must_before = np.vstack([last, self._most[:-1]]), np.vstack([last, self._must[:-1]])
        limited = (ramp < np.maximum(self._most, most_before)) & np.vstack([known, np.ones_like(self._barred[1:])])
        if not limited.any():
            return
        rise, stays_on = self._output - _before(self._output, last), self.on - self.start
        up, down = np.maximum(ramp, self._must - must_before), np.maximum(ramp, most_before - self._most)
        least_before = np.vstack([np.minimum(last, self._least), 0 * self._most[1:] + self._least])
        highest = up * stays_on + self._most * self.start - least_before * self.stop
        lowest = self._least * self.start - down * stays_on - most_before * self.stop
        self._problem.add("ramp_up", (rise - highest)[limited] <= 0)
        self._problem.add("ramp_down", (lowest - rise)[limited] <= 0)


def _before(values: Variable, first: Affine) -> Expression:
    """What [steps, units] were one step earlier."""
    is_first = (np.arange(len(values)) == 0)[:, None]
    return values[np.arange(len(values)) - 1] * ~is_first + Expression.of(first).broadcast_to(values.shape) * is_first


def _recent(events: Variable, steps: np.ndarray, overruled: np.ndarray) -> Expression:
    """The sum of each unit's events in its last so many steps, and since it was last `overruled`."""
    now = np.arange(len(events))[:, None]
    first = np.maximum(now - np.maximum(steps, 1) + 1, np.maximum.accumulate(now * overruled))
    counts = (now - first + 1).ravel()
    entry = np.repeat(np.arange(counts.size), counts)
    back = np.arange(len(entry)) - np.repeat(np.cumsum(counts) - counts, counts)
    step, unit = np.divmod(entry, events.shape[1])
    return Expression(entry, events.columns[step - back, unit], np.ones(len(entry)), np.zeros(events.shape))
