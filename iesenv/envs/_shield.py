"""The safety layer of a batch: it moves each unsafe action to the nearest safe one, within the compiled step."""

import numpy as np
from numpy.typing import NDArray

from iesenv.envs import _kernel, _projection
from iesenv.envs._projection import CHARGER, FIXED, MOST_ROWS, PLAIN, TAP, TRYING, UNIT
from iesenv.envs._readings import columns
from iesenv.envs._simplex import make_tableau
from iesenv.envs._task import Floats, Task
from iesenv.physics import records
from iesenv.physics.accounts import TOLERANCE, TOLERANCE_KW
from iesenv.physics.run import Stepper

_MOST_VALUES = 2_000_000  # in the trials of the districts that are searched together
# Of a margin of 1, against a distance of 1. Even an excess at the tolerance outweighs any move, and a broken limit
# outweighs an overdrawn supply.
_LIMIT_PRICE, _OVERDRAWN_PRICE = 1e9, 1e6
_ROUND_UP = 2e-7  # more than single precision takes from an entry


class Shield:
    """For a batch whose `stepper` and `episodes` these are. It changes neither.

    A change of kvar or of a tap counts `regulator_weight` times as far as that of a device.
    """

    def __init__(self, task: Task, stepper: Stepper, episodes: _kernel.Episodes, regulator_weight: float = 1.0) -> None:
        self._task, self._state, self._episodes = task, stepper.state.view(float), episodes
        guard, entries = _guard(task, regulator_weight), max(len(task.action_names), 1)
        self._fixed, self._chargers = guard.kind == FIXED, np.flatnonzero(guard.kind == CHARGER)
        self._size = size = int(np.clip(_MOST_VALUES // (entries * stepper.values.shape[1]), 1, len(stepper.rows)))
        limits, shape = len(guard.limits), (size, len(task.action_names))
        self._searches = _projection.Searches(
            np.zeros(size, _projection.SEARCH),
            np.zeros(shape, _projection.ENTRY),
            np.zeros(size, np.int64),
            np.zeros((size, limits)),
            np.zeros((*shape, limits)),
        )
        self._stepper = trial = Stepper(task.model, size * entries, outages=bool(len(task.failing)))
        self._trial_state, self._no_steps = trial.state.view(float), np.zeros(size * entries, np.int64)
        self._trials = _projection.Trials(self._no_steps.copy(), np.zeros((size * entries, shape[1])), trial.values)
        lp, scratch = make_tableau(MOST_ROWS, 2 * (entries + MOST_ROWS)), np.zeros((2, limits))
        self._proceed = _kernel.bind(_projection.proceed, guard, self._searches, self._trials, lp, scratch, later=(0,))
        inputs = trial.rows, trial.setpoints, trial.shed, trial.regulators
        self._inputs = self._no_steps, *inputs
        self._apply = _kernel.bind(
            _kernel.apply, task.controls, later=(self._trials.actions, trial.rows, *self._inputs)
        )

    def __call__(self, actions: Floats) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
        """The safe actions, and which of them differ from these."""
        wanted = np.clip(actions, -1, 1).astype(np.float32)
        low = np.where(self._fixed, wanted, -1.0)
        if len(k := self._chargers):
            controls = self._task.controls
            least_kw = self._episodes.least_kw[:, controls.device[k]]
            low[:, k] = np.minimum(least_kw / controls.half[k] - 1 + _ROUND_UP * (least_kw > 0), 1)
        safe = np.where(wanted < low - 2 * _ROUND_UP, low, wanted).astype(np.float32)
        for first in range(0, len(safe) if safe.size else 0, self._size):
            part = slice(first, first + self._size)
            safe[part] = self._search(part, safe[part], low[part])
        return safe, (safe != wanted).any(axis=1)

    def _search(self, part: slice, wanted: NDArray[np.float32], low: Floats) -> Floats:
        count, episodes, searches, trials = len(wanted), self._episodes, self._searches, self._trials
        search, entries, step = searches.search[:count], searches.entries[:count], episodes.step[part]
        searches.row[:count] = np.minimum(episodes.start[part] + step, self._task.model.steps - 1)
        search["phase"], search["trials"], search["unsafe"] = TRYING, 0, 0
        search["slot"] = trials.owner[:count] = np.arange(count)
        entries["wanted"] = entries["anchor"] = entries["x"] = trials.actions[:count] = wanted
        entries["low"], entries["high"], entries["leapt"] = low, np.where(self._fixed, wanted, 1.0), 0.0
        state, out = self._state[part], episodes.out[part][np.arange(count), step]
        while count:
            owner = trials.owner[:count]
            self._apply(trials.actions[:count], searches.row[owner], *self._inputs)
            self._trial_state[:count] = state[owner]
            if out.size:
                self._stepper.outages[:count, self._task.failing] = out[owner]
            self._stepper.advance_first(count)
            count = self._proceed(len(wanted))
        return entries["best"]


def _guard(task: Task, regulator_weight: float) -> _projection.Guard:
    model, controls, own = task.model, task.controls, task.model.work.limits
    supplies = model.work.supplies[np.argsort(model.work.supplies["row"])]
    most_kw = model.supply_limits(range(model.steps))[0].min(axis=0)
    limited, flows = np.isfinite(supplies["max_kw"]), columns(model, "supply_kw")
    drawn = np.zeros(len(supplies), records.LIMIT)
    drawn["column"], drawn["limit"], drawn["limit_at"] = flows, supplies["max_kw"], supplies["max_kw_at"]
    drawn["per_unit"], drawn["tolerance"] = 1 / np.clip(most_kw, TOLERANCE_KW / TOLERANCE, 1e300), TOLERANCE
    limits = np.zeros(len(own) + limited.sum(), records.LIMIT)
    limits[: len(own)], limits[len(own) :] = own, drawn[limited]
    supply_column, exports = np.full(len(limits), -1), model.limits_on("backflow_kw")
    supply_column[exports] = flows[own["column"][exports].astype(int) - model.columns["backflow_kw"].start]

    devices, loads, whole = model.work.devices[controls.device], len(controls.load), model.regulators.whole
    kind = np.select([devices["unit"] >= 0, devices["charger"]], [UNIT, CHARGER], PLAIN)
    kind = np.where(controls.half > 0, np.r_[kind, np.full(loads, FIXED), np.where(whole, TAP, PLAIN)], FIXED)
    least_kw = np.append(model.work.units["least_kw"], 0)[devices["unit"]]
    return _projection.Guard(
        limits=limits,
        price=np.where(np.arange(len(limits)) < len(own), _LIMIT_PRICE, _OVERDRAWN_PRICE),
        supply_column=supply_column,
        series=task.operation.series,
        kind=kind.astype(np.int64),
        weight=np.r_[np.where(devices["store"], 1.0, 0.5), np.zeros(loads), np.full(len(whole), regulator_weight / 2)],
        least_change=np.r_[least_kw, np.zeros(loads), whole] / np.where(controls.half > 0, controls.half, 1),
        column=task.scoring.reported_column,
        middle=controls.middle,
        half=controls.half,
    )
