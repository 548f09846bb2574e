"""What a layout costs on the representative days, and whether it is sound there: the simulator's word."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.run import probe
from iesenv.physics.states import States
from optim.dispatching.coordination import Outline
from optim.grid.flows import Limit
from optim.grid.security import has_rule
from optim.model.horizon import Span
from optim.planning.replay.sample import Sample
from optim.planning.replay.simulator import Built, DispatchMode, Guide, Simulator, guides, within_cap
from optim.planning.replay.stages import Replayer
from optim.planning.replay.typical import typical_day
from optim.planning.replay.violations import Rules, co2_excess, missing_kwh
from optim.planning.search.catalogue import Catalogue

_DAYS_PER_TASK = 8  # that a worker gets at once
_REMEMBERED = 5000  # stages whose results are kept, which bounds the memory


class Judged(NamedTuple):
    """One day in the simulator."""

    cost: float
    severity: float
    co2_kg: float
    device_kw: np.ndarray  # [steps, devices in service]
    supply_kw: np.ndarray
    regulators: np.ndarray
    uncharged: bool  # whether a vehicle leaves short


class JudgedStage(NamedTuple):
    """The sample's days. The sums are for the whole profile."""

    days: list[Judged]
    cost: float
    co2_kg: float

    @staticmethod
    def of(days: list[Judged], sample: Sample, span: Span) -> "JudgedStage":
        cost, co2_kg = sample.weights @ [(day.cost, day.co2_kg) for day in days]
        return JudgedStage(days, cost + span.peaks.cost(np.concatenate([day.supply_kw for day in days])), co2_kg)


class Verdict(NamedTuple):
    """A layout's cost and soundness on the representative days."""

    layout: np.ndarray
    investment: float
    running: np.ndarray  # the present cost of each stage's operation
    severity: np.ndarray  # by stage: above 0 where it is unsound
    co2_kg: np.ndarray  # by stage, of the whole profile

    @property
    def cost(self) -> float:
        return self.investment + float(self.running.sum())

    @property
    def sound(self) -> bool:
        return not self.severity.any()


@dataclass
class _StageResults:
    """What has been found so far of one stage with one set of variants."""

    days: dict[int, Judged] = field(default_factory=dict)  # each dispatched by itself, by its place in the calendar
    linked: dict[Sample, JudgedStage] = field(default_factory=dict)  # a sample's days, dispatched together
    failed_outages: dict[Limit, float] | None = None


class _DaysToJudge(NamedTuple):
    stage: int
    built: Built
    rating_share: float
    rules: Rules
    days: list[int]
    span: Span | None = None  # if the days are to be linked,
    co2_max_kg: float = np.inf  # and then their cap


def _operate(simulator: Simulator, task: _DaysToJudge) -> tuple[list[Judged], float]:
    """The days, and the seconds that their dispatch took."""
    stage, span, model = task.stage, task.span, simulator.model(task.stage, task.built, task.rating_share, daily=True)
    began, mode = time.perf_counter(), DispatchMode(not task.rules.strict, not task.rules.shedding)

    def judged(day: int, guide: Guide | None = None) -> Judged:
        states, starts = typical_day(simulator, model, stage, day, mode, guide)
        extra = simulator.extra(stage).audit(states)
        cost, severity = states.cost.sum() + extra.cost.sum() + starts, task.rules.severity(states, extra).sum()
        kept = states.device_kw.copy(), states.supply_kw.copy(), states.regulators.copy()
        return Judged(cost, severity, states.co2_kg.sum(), *kept, bool(missing_kwh(states).any()))

    if not (span and simulator.is_linked(model, stage, span)):
        return [judged(day) for day in task.days], time.perf_counter() - began

    def follow(outline: Outline) -> tuple[list[Judged], float]:
        steps = list(map(slice, span.periods.last + 1 - span.periods.lengths, span.periods.last + 1))
        days = list(map(judged, task.days, guides(model, outline, span, steps)))
        return days, span.counts[span.periods.last] @ [day.co2_kg for day in days]

    days = within_cap(simulator.coordination(model, stage, span, mode, task.co2_max_kg), task.co2_max_kg, follow)
    return days, time.perf_counter() - began


class Judge:
    """Dispatches days as the replay does, but within the safety threshold. Layouts that agree in a stage share it."""

    def __init__(self, catalogue: Catalogue, replayer: Replayer, rules: Rules, check: Callable[[], None]) -> None:
        self._catalogue, self._replayer, self._rules, self._check = catalogue, replayer, rules, check
        self.simulator = replayer.simulator
        self.rating_share = min(catalogue.case.settings["planning.safety_threshold"], 1.0)
        self._known: dict[bytes, _StageResults] = {}  # the least recently used first
        self.dispatched = 0  # days so far: a measure of work that is the same on every machine
        self._sound_days, self._sound_seconds = 0, 0.0

    @property
    def seconds_a_day(self) -> float:
        return self._sound_seconds / max(self._sound_days, 1)

    def caps(self, sample: Sample) -> np.ndarray:
        """The kg of CO2 that the sample's days may stand for in each stage."""
        return self._rules.caps(sample.horizon) - sample.co2_bias_kg

    def verdict(self, layout: np.ndarray, sample: Sample) -> Verdict:
        running, severity, co2_kg = np.zeros((3, len(layout)))
        for stage, judged in self.stages(layout, range(len(layout)), sample):
            running[stage], co2_kg[stage] = sample.horizon.profiles[stage] * judged.cost, judged.co2_kg
            severity[stage] = self._severity(stage, judged, sample) + sum(self.failed_outages(layout, stage).values())
        return Verdict(layout, float(self._catalogue.investment_costs(layout).sum()), running, severity, co2_kg)

    def passes(self, layout: np.ndarray, sample: Sample) -> bool:
        """Whether it is sound. The work ends at the first stage that is not."""
        if any(self.failed_outages(layout, stage) for stage in reversed(range(len(layout)))):
            return False
        return not any(self._severity(*each, sample) for each in self.stages(layout, range(len(layout)), sample))

    def failed_outages(self, layout: np.ndarray, stage: int) -> dict[Limit, float]:
        """The outages that a stage of a layout does not survive, with their severity."""
        if not has_rule(self._catalogue.case):
            return {}
        known = self._results(stage, layout[stage])
        if known.failed_outages is None:
            security = self.simulator.security(stage, self._catalogue.built(layout[stage]), self._rules.waived)
            known.failed_outages = security.failures()
            self._check()
        return known.failed_outages

    def leaves_uncharged(self, layout: np.ndarray, sample: Sample) -> bool:
        """Whether a vehicle leaves short.

        A dispatch prefers that to breaking a limit, so its flows do not show what the networks lack.
        """
        if not self._catalogue.has_sessions:
            return False
        return any(
            day.uncharged for _, judged in self.stages(layout, range(len(layout)), sample) for day in judged.days
        )

    def _severity(self, stage: int, judged: JudgedStage, sample: Sample) -> float:
        return sum(day.severity for day in judged.days) + float(co2_excess(judged.co2_kg, self.caps(sample)[stage]))

    def stages(self, layout: np.ndarray, stages: Sequence[int], sample: Sample) -> Iterator[tuple[int, JudgedStage]]:
        """Judge some stages on a sample.

        Those that are known come first, and then the latest, which is likeliest to fail.
        """
        if not sample.linked or sample.whole:
            for stage, days in self.days(layout, stages, sample.days.chosen):
                yield stage, JudgedStage.of(days, sample, sample.span(stage))
            return
        known = {stage: self._results(stage, layout[stage]).linked for stage in stages}
        missing = [stage for stage in reversed(stages) if sample not in known[stage]]
        yield from ((stage, known[stage][sample]) for stage in stages if stage not in missing)
        aims, chosen = sample.horizon.co2_max_kg - sample.co2_bias_kg, list(sample.days.chosen)
        tasks = [self._task(layout, s, chosen)._replace(span=sample.span(s), co2_max_kg=aims[s]) for s in missing]
        for task, operated in self._operated(tasks):
            known[task.stage][sample] = JudgedStage.of(operated, sample, sample.span(task.stage))
            yield task.stage, known[task.stage][sample]

    def days(
        self, layout: np.ndarray, stages: Sequence[int], days: Sequence[int]
    ) -> Iterator[tuple[int, list[Judged]]]:
        """Judge some stages on any days, each dispatched by itself. They come in the same order as in `stages`."""
        known = {stage: self._results(stage, layout[stage]).days for stage in stages}
        missing = {stage: [day for day in days if day not in known[stage]] for stage in reversed(stages)}
        yield from ((stage, [known[stage][day] for day in days]) for stage in stages if not missing[stage])
        # With one stage to do, its days are what the workers can share.
        size = _DAYS_PER_TASK // (self._replayer.pool.workers if sum(map(bool, missing.values())) == 1 else 1) or 1
        tasks = [
            self._task(layout, s, new[k : k + size]) for s, new in missing.items() for k in range(0, len(new), size)
        ]
        for task, operated in self._operated(tasks):
            known[task.stage].update(zip(task.days, operated, strict=True))
            if task.days[-1] == missing[task.stage][-1]:
                yield task.stage, [known[task.stage][day] for day in days]

    def _task(self, layout: np.ndarray, stage: int, days: list[int]) -> _DaysToJudge:
        return _DaysToJudge(stage, self._catalogue.built(layout[stage]), self.rating_share, self._rules, days)

    def _operated(self, tasks: list[_DaysToJudge]) -> Iterator[tuple[_DaysToJudge, list[Judged]]]:
        results = self._replayer.pool.map(_operate, self._replayer.handle, tasks)
        for task, (operated, seconds) in zip(tasks, results, strict=True):
            self.dispatched += len(operated)
            if not any(day.severity for day in operated):
                self._sound_days, self._sound_seconds = self._sound_days + len(operated), self._sound_seconds + seconds
            self._check()
            yield task, operated

    def _results(self, stage: int, variants: np.ndarray) -> _StageResults:
        key = hashlib.blake2b(variants.tobytes() + bytes([stage]), digest_size=16).digest()
        self._known[key] = self._known.pop(key, _StageResults())
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return self._known[key]

    def model(self, layout: np.ndarray, stage: int) -> Model:
        return self.simulator.model(stage, self._catalogue.built(layout[stage]), self.rating_share, daily=True)

    def states(self, layout: np.ndarray, stage: int, sample: Sample) -> States:
        """The sample's steps under the set points that were found for them, with no load shed."""
        ((_, judged),) = self.stages(layout, [stage], sample)
        setpoints = np.concatenate([np.hstack([day.device_kw, day.regulators]) for day in judged.days])
        return probe(self.model(layout, stage), sample.rows, setpoints, balancing=False)

    def all_states(self, layout: np.ndarray, sample: Sample) -> list[States]:
        return [self.states(layout, stage, sample) for stage in range(len(layout))]
