"""Several districts stepped together. A single environment is a batch of one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iesenv._errors import InputError
from iesenv.envs import _kernel, _operation
from iesenv.envs._opening import Opening
from iesenv.envs._shield import Shield
from iesenv.envs._task import Floats, Task
from iesenv.envs._threads import ThreadPool
from iesenv.physics.peaks import Peaks
from iesenv.physics.run import Stepper


def read_actions(task: Task, actions: Any, shape: tuple[int, ...]) -> Floats:
    if isinstance(actions, dict):
        raise InputError("An action must be an array. `env.unwrapped.action_for` makes one from a dict of kW.")
    try:
        array = np.asarray(actions, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"An action must be an array of numbers: {error}") from error
    if array.shape != shape:
        names = ", ".join(task.action_names) or "no device"
        raise InputError(f"The action has shape {array.shape}, but must have {shape}: for {names}.")
    if np.count_nonzero(np.isnan(array)):
        raise InputError(f"The action for {task.action_names[np.argwhere(np.isnan(array))[0, -1]]!r} is NaN.")
    return array


class Batch:
    """The outputs `observations`, `figures` and `reports` are overwritten by every step."""

    def __init__(self, task: Task, size: int, threads: int = 1) -> None:
        self.task, self.size, self.threads, self.pool = task, size, threads, ThreadPool()
        self.stepper = Stepper(task.model, size, outages=bool(len(task.failing)), threads=threads)
        self.episodes = _kernel.Episodes(
            start=np.zeros(size, dtype=np.int64),
            step=np.zeros(size, dtype=np.int64),
            first_kwh=np.zeros_like(self.stepper.stored_kwh),
            stored_kwh=self.stepper.stored_kwh,
            least_kw=np.zeros(self.stepper.stored_kwh.shape),
            owed=np.zeros(size),
            paid=np.zeros(size),
            peak_kw=np.zeros((size, len(task.charged))),
            peak_price=np.zeros((size, task.steps, len(task.charged))),
            period_ends=np.zeros((size, task.steps, len(task.charged)), dtype=bool),
            walks=np.zeros((size, task.steps + task.horizon + 1, len(task.signals.is_share))),
            out=np.zeros((size, task.steps + 1, len(task.failing)), dtype=bool),
            values=self.stepper.values,
        )
        self.observations = np.zeros((size, len(task.observation_names)), dtype=np.float32)
        self.observations[:, task.operation_entries.stop :] = list(task.sizes.values())
        self.figures = np.zeros((size, _kernel.REWARD + 1))
        self.reports = np.zeros((size, task.reported["constraint_costs"].stop))
        self.intervened = np.zeros(size, dtype=bool)
        self._shields: dict[float, Shield] = {}
        days = task.model.step_hours / 24
        spread = task.options.forecast_error * task.signals.day_ahead_error * np.sqrt(days)
        self._preview = Stepper(task.model, 1, outages=True)
        self._actions = np.zeros((size, len(task.action_names)))
        episodes, stepper = self.episodes, self.stepper
        inputs = stepper.rows, stepper.setpoints, stepper.shed, stepper.regulators
        self._apply = _kernel.bind(_kernel.apply, task.controls, self._actions, episodes.start, episodes.step, *inputs)
        self._fresh = np.zeros(size, dtype=bool)
        self._begin = _kernel.bind(_kernel.begin, spread, self._fresh, episodes, self.figures, self.reports)
        outputs = _kernel.Outputs(self.observations, self.figures, self.reports)
        given = task.scoring, task.sensing, episodes, outputs, self.stepper.taken_by
        self._conclude = [_kernel.bind(_kernel.conclude, *given, thread) for thread in range(threads)]
        self._observe = _kernel.bind(_kernel.observe, task.sensing, episodes, self.observations)
        self._survey = [self._surveyor(self.stepper.taken_by, thread, ahead=1) for thread in range(threads)]
        self._survey_all = self._surveyor(np.zeros(size, dtype=np.int64), 0, ahead=0)

    def _surveyor(self, taken_by: NDArray[np.int64], thread: int, ahead: int) -> Callable[[], None]:
        task, seen = self.task, self.observations[:, self.task.operation_entries]
        if not seen.size:
            return lambda: None
        given = _operation.workspace(task.model), task.operation, self.episodes, self.stepper.state, seen
        return _kernel.bind(_operation.survey, *given, taken_by, thread, ahead)

    def district(self, i: int) -> tuple["Batch", int]:
        """The batch that holds the networks of district i, and its number there."""
        return self, i

    def made_safe(
        self, actions: NDArray[Any], regulator_weight: float = 1.0
    ) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
        """The nearest safe actions, and which of them differ from these."""
        if regulator_weight not in self._shields:
            self._shields[regulator_weight] = Shield(self.task, self.stepper, self.episodes, regulator_weight)
        return self._shields[regulator_weight](actions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.task, self.size, self.threads), self.save()

    def __setstate__(self, saved: list[NDArray[Any]]) -> None:
        self.restore(saved)

    def save(self) -> list[NDArray[Any]]:
        return [array.copy() for array in self._changing()]

    def restore(self, saved: list[NDArray[Any]]) -> None:
        for array, old in zip(self._changing(), saved, strict=True):
            array[...] = old

    def _changing(self) -> list[NDArray[Any]]:
        return [
            *self.episodes,
            self.stepper.rows,
            self.stepper.state,
            self.observations,
            self.figures,
            self.reports,
            self.intervened,
        ]

    def step(self, actions: Floats) -> None:
        self._actions[:] = actions
        if self.task.options.safe_actions:
            safe, self.intervened[:] = self.made_safe(self._actions)
            self._actions[self.intervened] = safe[self.intervened]
        self._apply()
        if len(self.task.failing):
            out = self.episodes.out[np.arange(self.size), self.episodes.step]
            self.stepper.outages[:, self.task.failing] = out
        if self.threads == 1:
            self._take_part(0)
        else:
            self.stepper.refill_queue()
            self.pool.run(self._take_part, self.threads)

    def _take_part(self, thread: int) -> None:
        self.stepper.advance(thread)
        self._survey[thread]()
        self._conclude[thread]()

    def reset(self, chosen: Sequence[tuple[int, np.random.Generator, Opening]]) -> None:
        """Begin an episode in some districts, each given by its number, its generator and its opening."""
        task, episodes = self.task, self.episodes
        for i, random, opening in chosen:
            drawn = task.starts[int(random.random() * len(task.starts))]
            episodes.start[i] = drawn if opening.row is None else opening.row
            self.stepper.state[i] = task.first_state if opening.state is None else opening.state
            episodes.first_kwh[i] = episodes.stored_kwh[i]
            if len(task.charged):
                self._begin_charges(i, opening.peak_kw)
            # Outages come first, so that a seed gives the same ones whatever the forecasts' horizon.
            if len(task.failing):
                episodes.out[i] = self._draw_outages(random)
            random.standard_normal(out=episodes.walks[i])
            self._fresh[i] = True
        if task.options.safe_actions:
            self.intervened[self._fresh] = False
        self._begin()
        self.reports[:, task.reported["stored_kwh"]] = episodes.stored_kwh.take(task.stores, axis=1)
        if task.options.network_state:
            for i, _, _ in chosen:
                self.preview(i)
        self._observe()
        self._survey_all()

    def _begin_charges(self, i: int, peak_kw: Floats | float) -> None:
        episodes, peaks = self.episodes, self.task.peaks(self.episodes.start[i])
        charge = peaks.charge.reshape(-1, self.task.steps).T
        episodes.peak_kw[i], episodes.peak_price[i] = peak_kw, peaks.price[charge]
        episodes.period_ends[i, :-1] = np.diff(charge, axis=0) != 0

    def peaks_ahead(self, i: int, steps: int) -> Peaks:
        """The charges of district i's coming steps, with the peaks that it has reached."""
        step = self.episodes.step[i]
        peaks = self.task.peaks(self.episodes.start[i]).during(step, step + steps)
        peaks.reached_kw[peaks.charge[peaks.step == 0]] = self.episodes.peak_kw[i]
        return peaks

    def preview(self, i: int) -> None:
        """Before the first step the networks have no state, so take the one at the default set points."""
        preview, episodes = self._preview, self.episodes
        preview.rows[0] = self.stepper.rows[i] = episodes.start[i]
        preview.state[0] = self.stepper.state[i]
        preview.outages[0] = self.outages(i)[0]
        preview.advance()
        episodes.values[i] = preview.values[0]

    def _draw_outages(self, random: np.random.Generator) -> NDArray[np.bool_]:
        """Each asset fails and is repaired as a two-state Markov process, seen at the start of each step.

        With a share u of time out and repairs at the rate 1/r, such a process forgets its state at the rate
        1 / (r (1 - u)), and is then out with probability u.
        """
        task, shape = self.task, self.episodes.out.shape[1:]
        share = task.outage_share[task.failing]
        rate = 1 / (task.options.repair_hours * np.maximum(1 - share, 1e-12))
        forgets = random.random(shape) > np.exp(-rate * task.model.step_hours)
        latest = np.maximum.accumulate(np.arange(shape[0])[:, None] * forgets)
        return np.take_along_axis(random.random(shape) < share, latest, axis=0)

    def outages(self, i: int) -> NDArray[np.bool_]:
        """For every step of district i's episode, which devices and branches are out."""
        out = np.zeros((self.task.steps + 1, len(self.task.outage_share)), dtype=bool)
        out[:, self.task.failing] = self.episodes.out[i]
        return out

    def forecast(self, i: int) -> Floats:
        """The model's series as district i is told them, from the coming step to the horizon."""
        task, step = self.task, self.episodes.step[i]
        truth = task.model.series[task.rows(self.episodes.start[i] + step, task.horizon + 1)]
        walks = self.episodes.walks[i, step : step + task.horizon + 1][:, task.signals.series_walk]
        told = truth * (walks / walks[0])
        is_share = task.signals.is_share[task.signals.series_walk]
        return np.ascontiguousarray(np.where(is_share, np.minimum(told, np.maximum(truth, 1.0)), told))
