"""The gap between the search's best plan and a bound, and the hand-over of a master's plans to the search."""

from collections.abc import Callable

import numpy as np

from optim.planning.replay.days import used_whole
from optim.planning.replay.violations import co2_excess
from optim.planning.search.descent import descend
from optim.planning.search.judge import Verdict
from optim.planning.search.local import LocalSearch
from optim.solvers import INF, SolverError

PRECISION = 1e-6  # a smaller gap is lost in the solvers' tolerances
_PROMISED = 1e-3  # the share by which a sound plan may be cheaper than a proven bound
# Without a time limit, the work stalls unless the distance to the target shrinks by this share in so many seconds.
_PROGRESS, _PATIENCE_SECONDS = 0.1, 60.0
# A plan is refuted if the simulator finds it dearer than the master does. Once so many lie just above the bound, the
# master's error is what keeps the gap open, and the work ends.
_MOST_REFUTED = 3
_FEW_CHOICES = 150  # options times stages, up to which it goes on, since pricing plans one by one can close the gap


class Gap:
    """No sound plan costs less than `bound` on the days of `sample`, and the best plan costs `cost` there.

    Where those days are the whole profile, that is what its replay costs, and the bound is `proven`. `money` is the
    master's unit.
    """

    def __init__(self, search: LocalSearch, gap: float, money: float, report: Callable[[str], None]) -> None:
        self.search, self.sample, self.gap, self.money, self.report = search, search.sample, gap, money, report
        self.clock, self.proven = search.clock, used_whole(search.catalogue.case)
        self.bound, self.iterations = -INF, 0
        self.few_choices = search.catalogue.offered.sum() * search.catalogue.stages <= _FEW_CHOICES
        self._refuted: set[float] = set()  # the model's costs of the plans that the simulator has tried
        self.cost = self.replayed_cost = self._to_go = INF
        search.reweightings_left = 0
        self._follow_best()

    def follow_days(self) -> None:
        """Take over the search's days. More days to be sound on leave the bound true."""
        self.sample = self.search.sample

    def _follow_best(self) -> None:
        best = self.search.best
        if best and best.cost != self.replayed_cost:
            self.replayed_cost = best.cost
            self.cost = best.cost if self.proven else self.search.judge.verdict(best.layout, self.sample).cost
            self.raise_bound(self.bound)

    @property
    def lower_bound(self) -> float | None:
        """The bound on the replayed cost. An estimate is moved by as much as the days misjudge the best plan."""
        if not (np.isfinite(self.bound) and self.cost < INF):
            return None
        return self.replayed_cost - max(self.cost - self.bound, 0.0)

    @property
    def target(self) -> float:
        """The bound that closes the gap."""
        if self.cost == INF:
            return INF
        total = self.replayed_cost + self.search.catalogue.horizon.standing_upkeep
        return self.cost - max(self.gap * abs(total), PRECISION * (abs(self.cost) + self.money))

    @property
    def slack(self) -> float:
        """The gap that is asked for, in money."""
        return self.cost - self.target if self.cost < INF else INF

    @property
    def closed(self) -> bool:
        return self.cost < INF and self.bound >= self.target

    @property
    def outdated(self) -> bool:
        """Whether a replay has found more days that a plan must be sound on."""
        return self.search.sample is not self.sample

    @property
    def over(self) -> bool:
        """Whether a method must return."""
        return self.closed or self.outdated or self.bound == INF or self._stuck

    @property
    def _stuck(self) -> bool:
        if self.few_choices or self.cost == INF:
            return False
        near = _PROGRESS * (self.cost - self.bound)
        return sum(abs(cost - self.bound) <= near and cost < self.target for cost in self._refuted) >= _MOST_REFUTED

    def raise_bound(self, bound: float) -> None:
        """Take a new bound. One above the cost of a sound plan is false, so then all of this master's are dropped."""
        if bound > self.cost + _PROMISED * (abs(self.cost) + self.money):
            self.bound = -INF
            raise SolverError(f"The lower bound {bound:.9g} is above the cost {self.cost:.9g} of a known plan.")
        self.bound = float(min(max(self.bound, bound), self.cost))
        self._note_progress()

    def _note_progress(self) -> None:
        to_go = self.target - self.bound if self.cost < INF else INF
        gained = to_go < self._to_go * (1 - _PROGRESS) - PRECISION * self.money
        if gained:
            self._to_go = to_go
        if self.clock.limit == INF and (gained or self.clock.stall_at == INF):
            self.clock.stall_at = self.clock.seconds + _PATIENCE_SECONDS

    def stage_cost(self, verdict: Verdict, stage: int) -> float:
        """The present cost of running one stage of a layout, or inf where that is unsound."""
        search, cost, sound = self.search, verdict.running[stage], not verdict.severity[stage]
        if self.proven and (sound or search.judge.rating_share == 1):
            self.clock.check()
            horizon, built = search.catalogue.horizon, search.catalogue.built(verdict.layout[stage])
            replay = search.replayer.stage(stage, built, search.rules, whole=False)
            cost = horizon.profiles[stage] * replay.cost
            sound = not (replay.severity or co2_excess(replay.co2_kg, search.rules.caps(horizon)[stage]))
            sound &= not search.judge.failed_outages(verdict.layout, stage)
        return float(cost) if sound else INF

    def hand_over(self, layout: np.ndarray, running: float, model_cost: float) -> None:
        """Have the search mend and polish a master's plan, whose stages cost that much to run."""
        search = self.search
        self._refuted.add(model_cost)
        if (
            self.proven
            and search.catalogue.investment_costs(layout).sum() + running < self.cost - PRECISION * self.money
        ):
            if not search.cuts_off(layout):
                search.adopt(layout)
        else:
            search.attempt(layout, mend=True)
        self._settle()

    def _settle(self) -> None:
        """Let the search finish from what it has been handed, and take over its best plan."""
        if not self.search.settled:
            self._follow_best()
            self.clock.stall_at = INF
            descend(self.search)
        self._follow_best()
