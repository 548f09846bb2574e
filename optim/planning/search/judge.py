"""What a layout costs on the representative days, and whether it is sound there: the simulator's word."""

import hashlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.run import probe
from iesenv.physics.states import States
from optim.planning.replay.days import Sample
from optim.planning.replay.stages import Built, Replayer, Simulator
from optim.planning.replay.violations import Rules
from optim.planning.search.catalogue import Catalogue

_DAYS_PER_TASK = 8
_REMEMBERED = 5000  # stages


class Judged(NamedTuple):
    cost: float
    severity: float
    device_kw: np.ndarray  # [steps, devices in service]


class Verdict(NamedTuple):
    layout: np.ndarray
    investment: float
    running: np.ndarray  # the present cost of each stage's operation
    severity: np.ndarray  # by stage: above 0 where it is unsound

    @property
    def cost(self) -> float:
        return self.investment + float(self.running.sum())

    @property
    def sound(self) -> bool:
        return not self.severity.any()


def _operate(simulator: Simulator, task: tuple[int, Built, float, Rules, list[int]]) -> tuple[list[Judged], float]:
    """The days, and the seconds that their dispatch took."""
    stage, built, rating_share, rules, days = task
    model = simulator.model(stage, built, rating_share)
    began, results = time.perf_counter(), []
    for day in days:
        states = simulator.operate(model, stage, day, not rules.strict, not rules.shedding)
        extra = simulator.extra(stage).audit(states)
        cost, severity = states.cost.sum() + extra.cost.sum(), rules.severity(states, extra).sum()
        results.append(Judged(float(cost), float(severity), states.device_kw.copy()))
    return results, time.perf_counter() - began


class Judge:
    """Dispatches days as the replay does, but within the safety threshold. Layouts that agree in a stage share it."""

    def __init__(self, catalogue: Catalogue, replayer: Replayer, rules: Rules, check: Callable[[], None]) -> None:
        self._catalogue, self._replayer, self._rules, self._check = catalogue, replayer, rules, check
        self.rating_share = min(catalogue.case.settings["planning.safety_threshold"], 1.0)
        self._known: dict[bytes, dict[int, Judged]] = {}
        self.dispatched = 0  # days so far: a measure of work that is the same on every machine
        self._sound_days, self._sound_seconds = 0, 0.0

    @property
    def seconds_a_day(self) -> float:
        return self._sound_seconds / max(self._sound_days, 1)

    def verdict(self, layout: np.ndarray, sample: Sample) -> Verdict:
        running, severity = np.zeros((2, len(layout)))
        for stage, days in self.days(layout, range(len(layout)), sample.days.chosen):
            running[stage] = sample.horizon.profiles[stage] * np.dot(sample.days.weights, [day.cost for day in days])
            severity[stage] = sum(day.severity for day in days)
        return Verdict(layout, float(self._catalogue.investment_costs(layout).sum()), running, severity)

    def passes(self, layout: np.ndarray, sample: Sample) -> bool:
        """Whether it is sound. The work ends at the first stage that is not."""
        stages = self.days(layout, range(len(layout)), sample.days.chosen)
        return not any(day.severity for _, days in stages for day in days)

    def days(
        self, layout: np.ndarray, stages: Sequence[int], days: Sequence[int]
    ) -> Iterator[tuple[int, list[Judged]]]:
        """Each stage with its days. Those that are known come first, and then the latest, which fails soonest."""
        known = {stage: self._memory(stage, layout[stage]) for stage in stages}
        missing = {stage: [day for day in days if day not in known[stage]] for stage in reversed(stages)}
        yield from ((stage, [known[stage][day] for day in days]) for stage in stages if not missing[stage])
        # With one stage to do, its days are what the workers can share.
        size = _DAYS_PER_TASK // (self._replayer.pool.workers if sum(map(bool, missing.values())) == 1 else 1) or 1
        batches = [(s, new[k : k + size]) for s, new in missing.items() for k in range(0, len(new), size)]
        tasks = [(s, self._catalogue.built(layout[s]), self.rating_share, self._rules, new) for s, new in batches]
        results = self._replayer.pool.map(_operate, self._replayer.handle, tasks)
        for (stage, new), (operated, seconds) in zip(batches, results, strict=True):
            known[stage].update(zip(new, operated, strict=True))
            self.dispatched += len(new)
            if not any(day.severity for day in operated):
                self._sound_days, self._sound_seconds = self._sound_days + len(new), self._sound_seconds + seconds
            self._check()
            if new[-1] == missing[stage][-1]:
                yield stage, [known[stage][day] for day in days]

    def _memory(self, stage: int, variants: np.ndarray) -> dict[int, Judged]:
        key = hashlib.blake2b(variants.tobytes() + bytes([stage]), digest_size=16).digest()
        self._known[key] = self._known.pop(key, {})
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return self._known[key]

    def model(self, layout: np.ndarray, stage: int) -> Model:
        return self._replayer.simulator.model(stage, self._catalogue.built(layout[stage]), self.rating_share)

    def states(self, layout: np.ndarray, stage: int, sample: Sample) -> States:
        """The sample's steps under the set points that were found for them, with no load shed."""
        ((_, days),) = self.days(layout, [stage], sample.days.chosen)
        setpoints = np.concatenate([day.device_kw for day in days])
        return probe(self.model(layout, stage), sample.rows, setpoints, balancing=False)

    def all_states(self, layout: np.ndarray, sample: Sample) -> list[States]:
        return [self.states(layout, stage, sample) for stage in range(len(layout))]
