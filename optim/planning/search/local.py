"""Local search over layouts. Quick models propose them, the simulator judges, and the replay has the last word."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optim.model.forms import uncommitted
from optim.planning.replay.days import Days, calendar, closer_days, first_days, whole_sum
from optim.planning.replay.records import StageReplay
from optim.planning.replay.sample import Sample
from optim.planning.replay.stages import Replayer
from optim.planning.replay.violations import Rules, co2_excess
from optim.planning.running.clock import Clock
from optim.planning.search import start
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.design import Designer
from optim.planning.search.judge import Judge, Verdict
from optim.planning.search.workspace import Workspace

LEAST_GAIN = 1e-6  # for which a layout counts as cheaper, as a share of the cost scale
SAMPLE_ERROR = 0.25  # by which the representative days may misjudge a change in the running cost
_MATERIAL = 1e-4  # a smaller error, as a share of the cost scale, is not worth more days
_DAYS_MISS = SAMPLE_ERROR / 3  # If they miss the replay by this share of the cost scale, they are weighted anew.
_MOST_REWEIGHTINGS = 3  # times that the representative days are weighted anew
_DAYS_ADDED = 2  # of those that fail a replay, the worst
_LEAST_RELIEF = 1e-3  # the share of its severity that an unsound layout must shed, to be better whatever it costs
_STRIDES = 16, 8, 4, 2, 1  # Two close layouts are compared on every 16th day, then on every 8th, and so on.
_WORK_PER_REPLAY = 0.3, 3.0  # the search's work before the first replay and between later ones, in replays


class Replayed(NamedTuple):
    """A layout with its replay on the whole profile."""

    layout: np.ndarray
    cost: float
    stages: list[StageReplay]
    sound: bool

    @property
    def co2_kg(self) -> np.ndarray:
        return np.array([stage.co2_kg for stage in self.stages])


class LocalSearch(Workspace):
    """Moves `current` to better layouts. `best` is the cheapest layout that has passed its replay."""

    def __init__(
        self,
        catalogue: Catalogue,
        replayer: Replayer,
        clock: Clock,
        rules: Rules,
        mu: float,
        report: Callable[[str], None],
        sample: Sample | None = None,
    ) -> None:
        sample = sample or Sample(catalogue.horizon, first_days(catalogue.case))
        super().__init__(catalogue, sample, Judge(catalogue, replayer, rules, clock.check), rules, clock)
        self.replayer, self.mu, self.report = replayer, mu, report
        self._daily_judge = self.judge  # of many days, each by itself
        if catalogue.has_units and not sample.whole:
            horizon = replace(catalogue.horizon, case=uncommitted(catalogue.case))
            self._daily_judge = Judge(catalogue, Replayer(replayer.pool, horizon), rules, clock.check)
        self.best: Replayed | None = None
        # Where only free sizes are chosen, they are refined on the whole profile anyway.
        only_sizes = len(catalogue.scalable) == catalogue.offered.sum()
        self.reweightings_left = 0 if only_sizes else _MOST_REWEIGHTINGS
        self.settled = False  # whether no move improves the best plan
        self._day_count = len(calendar(catalogue.case))
        self._designer: Designer | None = None
        self._replayed_at = 0  # the judge's work at the last replay
        self._looking_ahead = False  # whether this is a copy that looks ahead, and replays nothing
        self._rejected: set[bytes] = set()  # layouts that the replay found dearer than the best, or unsound

    def start_from(self, layout: np.ndarray) -> None:
        """Make a layout the current one, once it is mended as far as it can be."""
        self.current = start.mend(self, layout, thorough=True)

    def lookahead(self, layout: np.ndarray) -> "LocalSearch":
        """A copy that goes on from a layout whatever it costs, and replays nothing."""
        lookahead = copy(self)
        lookahead._looking_ahead, lookahead.current = True, start.mend(self, self.tidy(layout))
        return lookahead

    def attempt(self, layout: np.ndarray, *, mend: bool = False) -> bool:
        """Go on from a layout if it is better. With `mend`, its networks are first resized for any limit it breaks."""
        layout = self.tidy(layout)
        if np.array_equal(layout, self.current.layout) or layout.tobytes() in self._rejected:
            return False
        if self.cuts_off(layout) and not self.cuts_off(self.current.layout):
            return False
        if mend:
            layout = start.mend(self, layout, cutoff=self.current.cost if self.current.sound else np.inf).layout
        better = layout.tobytes() not in self._rejected and self._is_better(layout)
        if better:
            self.current, self.settled = self.judge.verdict(layout, self.sample), False
            self.keep_time_for_replay()
        self.replay_if_due()
        return better

    def adopt(self, layout: np.ndarray) -> None:
        """Go on from a layout if its replay is the cheapest yet, whatever the quick dispatch makes of it."""
        replayed = self.replay(layout)
        if replayed.sound and (self.best is None or replayed.cost < self.best.cost):
            self.best, self.settled = replayed, False
            self._return_to_best()

    def attempt_any(self, layouts: Iterable[np.ndarray], patience: float = np.inf, *, mend: bool = False) -> bool:
        """Attempt layouts until one is better, or until `patience` of them were not."""
        for count, layout in enumerate(layouts, 1):
            if self.attempt(layout, mend=mend):
                return True
            if count >= patience:
                break
        return False

    @property
    def designer(self) -> Designer:
        """The quick model around the current layout."""
        known = self._designer
        if known is None or known.layout is not self.current.layout or known.sample is not self.sample:
            known = self._designer = self.fitted_designer(self.current.layout)
        return known

    @property
    def cost_scale(self) -> float:
        """The investment plus the size of each stage's running cost. It does not vanish where income meets expense."""
        return self.current.investment + float(np.abs(self.current.running).sum()) + 1

    @property
    def least_gain(self) -> float:
        return LEAST_GAIN * self.cost_scale

    @property
    def misses_caps(self) -> bool:
        """Whether the current layout emits too much on the representative days."""
        return bool(co2_excess(self.current.co2_kg, self.judge.caps(self.sample)).any())

    @property
    def sample_error(self) -> float:
        return SAMPLE_ERROR if self._day_count > 1 else 0.0

    def _is_better(self, layout: np.ndarray) -> bool:
        """Whether a layout is nearer to being sound than the current one, or else cheaper."""
        if self.current.sound and not self.judge.passes(layout, self.sample):
            return False
        current, verdict = self.current, self.judge.verdict(layout, self.sample)
        if not current.sound:
            ours, theirs = current.severity.sum(), verdict.severity.sum()
            cheaper = verdict.cost < current.cost - _MATERIAL * self.cost_scale
            return bool(theirs < (1 - _LEAST_RELIEF) * ours or (theirs <= ours and cheaper))
        gain, error = current.cost - verdict.cost, self.sample_error * np.abs(current.running - verdict.running)
        error[error < _MATERIAL * self.cost_scale] = 0
        if error.sum() > abs(gain):
            stages = np.flatnonzero(error > error.sum() / 20).tolist()  # those with 5 % of the doubt or more
            gain = self._gain_on_more_days(verdict, stages, gain)
        return gain > self.least_gain

    def _gain_on_more_days(self, verdict: Verdict, stages: list[int], gain: float) -> float:
        """Compare some stages on ever more days, evenly spread, until the sign of the whole gain is clear.

        Those days are dispatched each by itself, without the rules of units. What linking them and those rules add to
        the gain is taken from the sample.
        """
        if (saved := self._daily_savings(verdict.layout, stages, self.sample.days.chosen)) is None:
            return gain
        otherwise = gain - self.sample.weights @ saved
        for stride in _STRIDES:
            days = range(0, self._day_count, stride)
            if (saved := self._daily_savings(verdict.layout, stages, days)) is None:
                return -np.inf
            total, error = whole_sum(self.catalogue.case, days, saved)
            gain = otherwise + total
            if 2 * error < max(abs(gain), _MATERIAL * self.cost_scale):  # two standard errors
                break
        return gain

    def _daily_savings(self, layout: np.ndarray, stages: list[int], days: Sequence[int]) -> np.ndarray | None:
        """What a layout saves on each day against the current one, in present value. None if it is unsound on any."""
        saved, profiles = np.zeros(len(days)), self.catalogue.horizon.profiles
        for stage, results in self._daily_judge.days(layout, stages, days):
            if any(day.severity for day in results):
                return None
            saved += profiles[stage] * (self._daily_costs(stage, days) - [day.cost for day in results])
        return saved

    def _daily_costs(self, stage: int, days: Sequence[int]) -> np.ndarray:
        """The current layout's cost on each day. It is taken from its replay, if that has dispatched the days alike."""
        best, layout, catalogue = self.best, self.current.layout, self.catalogue
        alike = self.judge.rating_share == 1 and not (
            self.sample.linked or catalogue.has_sessions or catalogue.has_units
        )
        if best and alike and np.array_equal(best.layout[stage], layout[stage]):
            return np.array([best.stages[stage].days[day].cost for day in days])
        ((_, results),) = self._daily_judge.days(layout, [stage], days)
        return np.array([day.cost for day in results])

    @property
    def replay_seconds(self) -> float:
        """What a replay will take, by the days that have been dispatched so far."""
        return self.judge.seconds_a_day * self._day_count * self.catalogue.stages / self.replayer.pool.workers

    @property
    def unreplayed(self) -> bool:
        """Whether the current layout is sound on the representative days, and is yet to be replayed."""
        return self.current.sound and not (self.best and np.array_equal(self.best.layout, self.current.layout))

    def keep_time_for_replay(self) -> None:
        if not self._looking_ahead:
            self.clock.reserve = self.replay_seconds if self.unreplayed else 0.0

    def replay_if_due(self) -> None:
        """Replay the current layout, once the search has done enough work since the last replay to warrant one."""
        work = (self.judge.dispatched - self._replayed_at) / (self._day_count * self.catalogue.stages)
        if self.unreplayed and not self._looking_ahead and work >= _WORK_PER_REPLAY[self.best is not None]:
            self.replay_current()

    def replay(self, layout: np.ndarray, *, whole: bool = False) -> Replayed:
        """Replay a layout, the last stage first.

        Unless it is wanted `whole`, that ends at the first stage that fails.
        """
        stages: list[StageReplay] = []
        for done, stage in enumerate(reversed(range(len(layout)))):

            def on_progress(share: float, done: int = done) -> None:
                self.report(f"replaying a plan ({(done + share) / len(layout):.0%})")
                self.clock.check()

            on_progress(0.0)
            built, in_time = self.catalogue.built(layout[stage]), lambda: not self.clock.overdue
            own = self.replayer.stage(stage, built, self.rules, whole=whole, on_progress=on_progress, may_shed=in_time)
            stages.insert(0, own)
            if stages[0].severity and not whole:
                return Replayed(layout, np.inf, stages, False)
        running = self.catalogue.horizon.profiles @ [stage.cost for stage in stages]
        excess = co2_excess(np.array([stage.co2_kg for stage in stages]), self.rules.caps(self.catalogue.horizon))
        insecure = any(self.judge.failed_outages(layout, stage) for stage in range(len(layout)))
        sound = not (excess.any() or insecure or any(stage.severity for stage in stages))
        return Replayed(layout, float(self.catalogue.investment_costs(layout).sum() + running), stages, sound)

    def replay_current(self) -> bool:
        """Replay the current layout, and mend it until it passes. It becomes the best if it is the cheapest.

        Says whether the layout or the days have changed on the way, so that the moves may gain again.
        """
        changed = False
        while self.unreplayed:
            self.clock.reserve, self._replayed_at = 0.0, self.judge.dispatched
            replayed = self.replay(self.current.layout)
            if not replayed.sound:
                self._mend_after(replayed)
                changed = True
            elif self.best is None or replayed.cost < self.best.cost:
                self.best = replayed
                changed |= self._reweight_days(replayed)
            else:
                self._rejected.add(self.current.layout.tobytes())
                self._return_to_best()
                changed = True
        if self.best and not self.current.sound:
            self._rejected.add(self.current.layout.tobytes())
            self._return_to_best()
        self.report("")
        return changed

    def _mend_after(self, failed: Replayed) -> None:
        """Make the representative days show what a replay has found wrong, and mend the current layout on them."""
        if severity := failed.stages[0].severity:
            self._add_failed_days(sorted(severity, key=lambda day: -severity[day])[:_DAYS_ADDED], failed)
        else:
            self.correct_co2(failed)
        if self.current.layout is not failed.layout or not self.current.sound:
            self.current = start.mend(self, self.current.layout, thorough=True)
            return
        # Those days still pass, though not as the replay dispatches them. The layout can only be marked unsound.
        if self.catalogue.has_sessions or self.catalogue.has_units:
            self._rejected.add(failed.layout.tobytes())
        self.current = self.current._replace(severity=self.current.severity + 1)

    def _add_failed_days(self, days: list[int], replayed: Replayed) -> None:
        """Add the days that a replay has failed on. A vehicle that leaves short may have come the day before."""
        if not replayed.stages[0].uncharged:
            self.use_days(self.sample.days.with_check_days(days))
            return
        self.use_days(self.sample.days.with_check_days([*days, *(day - 1 for day in days if day)]))
        self.least_sizes.learn(self.catalogue.stages - len(replayed.stages))
        if not np.array_equal(larger := self.tidy(self.current.layout), self.current.layout):
            self.current = self.judge.verdict(larger, self.sample)

    def _return_to_best(self) -> None:
        assert self.best
        self.current = self.judge.verdict(self.best.layout, self.sample)

    def use_days(self, days: Days) -> None:
        self._use(replace(self.sample, days=days))

    def _use(self, sample: Sample) -> None:
        self.current, self.sample = self.judge.verdict(self.current.layout, sample), sample

    def correct_co2(self, replayed: Replayed) -> None:
        """Where the current layout misses a cap, on the sample or in its replay, make the two agree on its emissions.

        A dispatch that misses its cap emits the least that it can, so that is what they are compared by. On a profile
        that is used whole, only the quick dispatch can be at fault, and a proven bound allows no stricter cap.
        """
        sample, caps = self.sample, self.catalogue.horizon.co2_max_kg
        missed = co2_excess(np.maximum(replayed.co2_kg, self.current.co2_kg + sample.co2_bias_kg), caps) > 0
        if missed.any():
            cleanest = self.judge.verdict(self.current.layout, replace(sample, co2_bias_kg=np.where(missed, caps, 0)))
            bias_kg = np.minimum(replayed.co2_kg - cleanest.co2_kg, 0 if sample.whole else np.inf)
            self._use(replace(sample, co2_bias_kg=np.where(missed, bias_kg, sample.co2_bias_kg)))

    def _reweight_days(self, replayed: Replayed) -> bool:
        """Add a day and weight all anew, if they are far from the cost of the whole profile. Says whether they were."""
        daily = np.array([[stage.days[day].cost for stage in replayed.stages] for day in range(self._day_count)])
        days, weights, profiles = self.sample.days, self.sample.weights, self.catalogue.horizon.profiles
        missed = abs((daily.sum(axis=0) - weights @ daily[list(days.chosen)]) @ profiles) / self.cost_scale
        if not self.reweightings_left or missed <= _DAYS_MISS:
            return False
        self.reweightings_left -= 1
        self.use_days(closer_days(self.catalogue.case, days, daily))
        return True
