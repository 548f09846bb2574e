"""The planner's loop: a good plan first, and then a bound on it.

    search for a plan on the representative days, and replay it on the whole profile
    if none is sound, relax the rules and search again
    refine its stores and free sizes on the whole profile, and find the reason for each large investment
    until the gap is closed:
        raise the bound, and hand the search each plan that the master finds cheaper
    if that has changed the plan much, refine it again

Whenever it is stopped, the result is the cheapest plan that has passed its replay.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from iesenv.case.growth import Investment
from iesenv.case.kinds import CONVERTERS
from optim._executor import Executor
from optim.model.district import survey
from optim.planning.apart.selection import bounded_apart
from optim.planning.baseline import Accounts
from optim.planning.benders import classical, direct, improved
from optim.planning.benders.bounding import Bounding
from optim.planning.benders.gap import Gap
from optim.planning.economics import Horizon
from optim.planning.heating import bound as heating_bound
from optim.planning.heating.programme import units
from optim.planning.reasons import Reason, reasons
from optim.planning.replay.stages import Replayer
from optim.planning.replay.violations import Rules
from optim.planning.running import checkpoint
from optim.planning.running.clock import Clock
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.descent import begin, descend
from optim.planning.search.local import LocalSearch, Replayed
from optim.planning.search.relaxing import relaxed_rules
from optim.planning.search.whole_profile import refined
from optim.solvers import OutOfTime, SolverError

METHODS: dict[str, Callable[[Bounding], None]] = {
    "improved": improved.run,
    "classical": classical.run,
    "paper": partial(classical.run, paper=True),
    "direct": direct.run,
}
_QUICK_BOUND_SECONDS = 3.0  # A run that is stopped after working longer on its bound gets no second try at one.
_QUICK_REPLAY_SECONDS = 1.0  # After Ctrl-C, a longer replay is begun only if there is no plan yet.
_LATE_SECONDS = 5.0  # by which a replay may overrun the time limit before the user is warned
_WORTH_REFINING = 1e-3  # the gain, as a share of the cost scale, after which a plan is refined again
_OUT_OF_REACH = "There is no bound, since in some stage no branch can reach a load that others can."
_NO_SCALABLE = "The method `{}` cannot size scalable devices, so the improved method has bounded this plan."
_NO_HEATING = "The method `{}` cannot choose the buildings' heating, so the master for that has bounded this plan."
_UNSOUND_HEATING = "There is no bound for a choice of heating that sheds load or breaks a limit."
_NOT_PROVEN = (
    "No plan was found that serves all load within every limit and cap, but it is not proven that there is none."
)


@dataclass(frozen=True)
class PlanOptions:
    method: str
    mu: float
    myopic: bool
    uncoordinated: bool


@dataclass
class Planner:
    """Plans one horizon. `saved` is its state in a checkpoint, and `warnings` are for the user to hear at once."""

    horizon: Horizon
    options: PlanOptions
    gap: float
    pool: Executor
    clock: Clock
    report: Callable[[str], None]
    saved: dict[str, Any] | None = None
    baseline: Accounts | None = None
    search: LocalSearch | None = None
    bounding: Gap | None = None  # of that search
    last_resort: Replayed | None = None  # the result where no plan has passed its replay
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    reasons: dict[Investment, Reason] = field(default_factory=dict)
    _explained: Replayed | None = None  # the plan that those are for
    _refined: Replayed | None = None  # the best plan as refined on the whole profile, if that is cheaper
    _bound_begun_at: float = np.inf  # in seconds

    def solve(self) -> None:
        """The loop above. It raises `OutOfTime` when the clock stops it."""
        with self.clock.paused():
            search = self._begin()
        self._descend(search)
        if not search.best:
            search = self._relax_rules(search)
        if not search.best:
            return
        first = search.best
        self._refined = refined(search)
        self._explain()
        self._bound_begun_at = self.clock.seconds
        self._bound(search, METHODS[self.options.method])
        if search.best.cost < first.cost - _WORTH_REFINING * search.cost_scale:
            self._refined = refined(search) or self._refined

    def _relax_rules(self, strict: LocalSearch) -> LocalSearch:
        """Search again under ever looser rules, until a plan passes them. Returns the search to go on with.

        The master then tries the strict rules. It may yet find a sound plan, or prove that there is none.
        """
        self.notes.append(_NOT_PROVEN)
        search = strict
        while not search.best and (rules := relaxed_rules(search)) != search.rules:
            search = self._search_again(search, rules)
            self._descend(search)
        with suppress(OutOfTime):
            self._bound(strict, METHODS[self.options.method])
        self.clock.stall_at = np.inf
        if strict.best or (self.bounding and self.bounding.bound == np.inf):
            self.notes.remove(_NOT_PROVEN)
        if strict.best:
            search = self.search = strict
        self.clock.check()
        return search

    def _descend(self, search: LocalSearch) -> None:
        """Run the local search to its end. It goes on from the baseline if that turns out cheaper."""
        descend(search)
        if not search.best and search.misses_caps:  # The representative days may be to blame.
            search.correct_co2(search.replay(search.current.layout, whole=True))
            search.settled = False
            descend(search)
        if self.baseline and self._is_beaten_by(self.baseline, search):
            search.adopt(search.tidy(search.catalogue.layout(self.baseline.investments)))
            descend(search)

    def _is_beaten_by(self, baseline: Accounts, search: LocalSearch) -> bool:
        """Whether the baseline keeps the caps on CO2, and is cheaper than the search's best plan."""
        horizon = self.horizon
        cost = search.best.cost + horizon.standing_upkeep - search.least_gain if search.best else np.inf
        emitted_kg = np.array(baseline.co2_t) * 1000 * horizon.years / horizon.profiles
        return baseline.total_cost(horizon.case) < cost and bool((emitted_kg <= search.rules.caps(horizon)).all())

    def _explain(self) -> None:
        """Find the reasons for the result's investments.

        This comes before the bound, which may take all the time that is left.
        """
        if self.search and (plan := self.result) and plan is not self._explained:
            self.report("weighing the investments")
            self.reasons.update(reasons(self.search, plan.layout))
            self._explained = plan

    def explain_anyway(self) -> None:
        """Find the reasons even though the time is up."""
        with self.clock.paused():
            self._explain()

    def conclude(self) -> None:
        """Replay what the search was stopped at, if that may be better than the best."""
        assert self.search
        with self.clock.paused():
            if not (self.clock.interrupted and self.search.best and self.search.replay_seconds > _QUICK_REPLAY_SECONDS):
                self.search.replay_current()
            if not self.search.best:
                self.last_resort = self.search.replay(self.search.current.layout, whole=True)

    def bound_quickly(self) -> None:
        """Bound the plan by the relaxed master, if the run was stopped before it had the time for any bound."""
        search, tried = self.search, self.clock.seconds > self._bound_begun_at + _QUICK_BOUND_SECONDS
        if search and search.best and not tried and self.lower_bound is None and self.options.method != "paper":
            with self.clock.paused():
                self._bound(search, improved.relax)

    @property
    def best(self) -> Replayed | None:
        plans = (self.search.best if self.search else None, self._refined)
        return min(filter(None, plans), key=lambda plan: plan.cost, default=None)

    @property
    def result(self) -> Replayed | None:
        return self.best or self.last_resort

    @property
    def lower_bound(self) -> float | None:
        """The bound for the result, if there is one.

        An estimate lies below the result by the gap on the representative days, even if the result was refined since.
        """
        result, bounding = self.result, self.bounding
        bound = bounding.lower_bound if bounding and bounding.search is self.search else None
        proves_nothing = self.options.method == "paper" and isinstance(bounding, Bounding)
        if not (result and bounding) or bound is None or proves_nothing:
            return None
        return min(bound - (bounding.replayed_cost - result.cost if result is self._refined else 0), result.cost)

    @property
    def _barred_kinds(self) -> tuple[str, ...]:
        return CONVERTERS if self.options.uncoordinated else ()

    def _begin(self) -> LocalSearch:
        """A search with its first layout, which is the checkpoint's if there is one."""
        self.report("reading the options")
        catalogue = Catalogue(self.horizon, self._barred_kinds)
        rules, sample, layout = Rules(), None, None
        if self.saved and (kept := checkpoint.kept_search(catalogue, self.saved)):
            rules, sample, layout = kept
        search = LocalSearch(
            catalogue, Replayer(self.pool, self.horizon), self.clock, rules, self.options.mu, self.report, sample
        )
        begin(search, layout)
        self.search = search
        if (seconds := search.replay_seconds) > max(self.clock.limit - self.clock.seconds, 0) + _LATE_SECONDS:
            self.warnings.append(
                f"One replay of the whole profile takes about {seconds:.0f} s, which is more than the time limit "
                "leaves. The run will end later, with the first plan that it finds. More workers shorten a replay."
            )
            self.report("")
        if layout is not None:
            search.reweightings_left = 0  # the checkpoint's bound rests on its days
            search.replay_current()
            search.settled = bool(search.best and self.saved and self.saved.get("settled"))
        return search

    def _search_again(self, before: LocalSearch, rules: Rules) -> LocalSearch:
        search = LocalSearch(
            before.catalogue, before.replayer, self.clock, rules, before.mu, self.report, before.sample
        )
        begin(search, before.current.layout)
        self.search = search
        return search

    def _bound(self, search: LocalSearch, method: Callable[[Bounding], object]) -> None:
        """Go on with the bound of a search. A solver's failure ends that, and costs neither the bound nor the plan."""
        work = self._heating_method(search) if search.catalogue.chooses_heating else self._method(search, method)
        if not work:
            return
        assert self.bounding
        try:
            while not self.bounding.closed:
                self.bounding.follow_days()
                work()
                if not self.bounding.outdated:
                    return
        except (SolverError, MemoryError) as error:
            self.notes.append(f"The work on the bound ended early. {str(error) or 'There was not enough memory.'}")

    def _heating_method(self, search: LocalSearch) -> Callable[[], object] | None:
        """The work that bounds a choice of heating, or None, with a note, if there can be no bound."""
        if not search.rules.strict:
            self.notes.append(_UNSOUND_HEATING)
            return None
        if self.options.method != "improved":
            self.notes.append(_NO_HEATING.format(self.options.method))
        if self.bounding is None or self.bounding.search is not search:
            self.bounding = Gap(search, self.gap, units(search.catalogue, search.sample)[1], self.report)
        return partial(heating_bound.run, self.bounding)

    def _method(self, search: LocalSearch, method: Callable[[Bounding], object]) -> Callable[[], object] | None:
        """The work that bounds any other plan, or None. The improved method stands in where `method` cannot serve."""
        today = search.catalogue.layout([])
        if any((net.drawing(today) & net.reached[:, None] & ~net.reachable).any() for net in search.networks.values()):
            self.notes.append(_OUT_OF_REACH)
            return None
        if not isinstance(self.bounding, Bounding) or self.bounding.search is not search:
            self.report("building the master")
            apart = bounded_apart(search)
            district = survey(self.horizon.case, options=True, barred_kinds=self._barred_kinds, apart=tuple(apart))
            self.notes += apart.values()
            self.bounding = Bounding(search, district, self.gap, self.report)
            if self.saved and checkpoint.holds_for(self.saved, search, district):
                checkpoint.restore(self.bounding, self.saved)
        bounding = self.bounding
        if any(net.apart for net in bounding.instance.district.networks.values()) and method in METHODS.values():
            method = improved.run
        if len(search.catalogue.scalable) and method in (METHODS["classical"], METHODS["paper"]):
            self.notes.append(_NO_SCALABLE.format(self.options.method))
            method = improved.run
        return partial(method, bounding)
