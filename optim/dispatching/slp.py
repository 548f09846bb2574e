"""Sequential linear programming over the simulator.

Each trial solves the window's programme within move limits, replays the answer, and shifts the programme by
what the replay shows until the two agree. It is kept only if it lowers cost plus penalties, so the search can
stop at any time, and a point that holds is never given up for one that is broken.

Taps are whole at every point. A programme takes them as continuous, and its answer is rounded before it is replayed.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from optim.dispatching.factors import Estimates, can_estimate
from optim.dispatching.programme import Duals, Linear, Programme, Proposal
from optim.dispatching.regulation import whole_positions
from optim.dispatching.sensitivities import Derived, Sensitivities, lossless, tangents
from optim.dispatching.starts import by_merit, standing
from optim.dispatching.window import SLACK_MARGIN, Point, Window

TRIALS = 60
CORRECTIONS = 10
PATIENCE = 7  # trials in a row that may gain next to nothing
SHRINK = 0.35
FAR = 0.1  # a margin
BEYOND = 0.15  # the share of a breach by which a correction aims further in, as estimated sensitivities may be so wrong
TAP_ROUNDS = 2
MOST_BROKEN = 32  # limits of a step that get rows for the duals. An overloaded feeder breaks one at every node.
# Shares of the district's size, for the duals: the move limit, and well within it, each other and the solver's error.
DUAL_RADIUS, TRICKLE_REACH, TRACE_OF_DEMAND = 1e-3, 3e-5, 1e-6


class Effort(NamedTuple):
    """When to stop. The first three are shares of the window's turnover."""

    gain: float  # the least that is worth another trial
    branch: float  # the least that is worth branch and bound
    commit: float  # the gap within which units are committed
    excess: float  # what corrections may leave over a limit, as a share of the slack
    hasty: bool = False  # whether any dispatch that serves all and holds will do
    restarts: bool = False  # whether a short window is also searched from random set points
    estimating: bool = False  # whether estimated sensitivities will do, where there are any
    dips: float = 0.0  # the least that a sample of the steps must promise, for long steps to be tried in all
    friction: float = 0.0  # the share of a kW's price that a kvar must gain. Its losses grow with its square.
    rounding: bool = False  # whether a commitment is first sought without branching


QUICK = Effort(gain=3e-4, branch=2e-3, commit=5e-4, excess=1.0, hasty=True, estimating=True, friction=0.03)
STEADY = Effort(gain=3e-5, branch=3e-4, commit=3e-4, excess=0.2)
LARGE = STEADY._replace(gain=1e-4, dips=1e-3)  # for a long horizon or a large network
THOROUGH = Effort(gain=2e-6, branch=5e-5, commit=5e-5, excess=0.02, restarts=True)


class SLP:
    """The best `point` so far. Without `controls`, it starts from the dispatch without networks."""

    point: Point

    def __init__(self, window: Window, effort: Effort, controls: np.ndarray | Point | None = None) -> None:
        self.window, self.effort = window, effort
        self.estimating = effort.estimating and can_estimate(window.model, window.goal.outages)
        self._sensitivities: Linear = Sensitivities(np.empty(0), np.empty(0))
        self._overshot = np.zeros(window.steps, bool)  # where the last corrections made a breach worse
        self._linearised_at: Point | None = None
        start, self._settled = window.bottom.clip(0), np.zeros(window.top.shape, bool)
        if self.estimating and controls is None:
            start, self._settled = by_merit(window)
        self._start(start if controls is None else controls)
        if controls is None and not (self._settled.all() and self.estimating):
            self.programme.linearise(self.point, lossless(window, window.width), self._held(self._beyond_supplies()))
            if proposal := self.programme.solve(self._branch_gap):
                self._start(self.corrected(proposal.controls, first=True))
        if controls is None and self.estimating and window.regulation.gangs:
            self._tap_by_voltage()

    def _tap_by_voltage(self) -> None:
        """On most days that is all it takes, and needs no programme."""
        for _ in range(TAP_ROUNDS):
            if self.point.holds:
                return
            controls = Estimates(self.window, self.point, self.window.width).voltage_taps(self.window, self.point)
            if (controls == self.point.controls).all() or not (
                trial := self.window.replay(controls)
            ).states.solved.all():
                return
            self.point = trial

    def _beyond_supplies(self) -> np.ndarray:
        flow, window = self.point.flow_kw, self.window
        return np.asarray(((flow > window.max_kw) | (-flow > window.export_kw)).any(axis=1))

    def _held(self, troubled: np.ndarray) -> np.ndarray:
        """[steps, controls]: those that are settled. A step that is `troubled` frees its own for good."""
        self._settled = self._settled & ~(troubled | self.window.shedding)[:, None]
        return self._settled

    @cached_property
    def programme(self) -> Programme:
        return Programme(self.window, self.effort.friction, lean=self.estimating)

    def _start(self, start: np.ndarray | Point) -> None:
        self.point = standing(self.window, start if isinstance(start, Point) else self.window.replay(start))

    @property
    def turnover(self) -> float:
        return self.window.turnover(self.point)

    @property
    def least_gain(self) -> float:
        return self.effort.gain * self.turnover

    @property
    def _branch_gap(self) -> float:
        """Estimates are too rough to be worth branch and bound."""
        return np.inf if self.estimating else self.effort.branch * self.turnover

    @property
    def serves_all(self) -> bool:
        window, controls = self.window, self.point.controls
        unserved = controls[:, window.sheds].any() or window.vehicles.missing_kw(controls[:, window.bays]).any()
        return self.point.holds and not unserved

    @property
    def sensitivities(self) -> Linear:
        if self._linearised_at is not self.point:
            window, point = self.window, self.point
            self._sensitivities = Estimates(window, point, window.width) if self.estimating else tangents(window, point)
            self._linearised_at = point
        return self._sensitivities

    @property
    def tangents(self) -> Sensitivities | Derived:
        """The sensitivities, and never estimates of them."""
        found = self.sensitivities
        return tangents(self.window, self.point) if isinstance(found, Estimates) else found

    def allow_shedding(self, steps: np.ndarray) -> None:
        self.window.allow_shedding(steps)
        self._linearised_at = None

    def refine(self, reach_kw: float = np.inf) -> None:
        """Improve the point until no move within the limits, at first `reach_kw`, promises enough.

        With a `reach_kw`, the taps stay.
        """
        window, retap = self.window, reach_kw == np.inf and bool(self.window.regulation.gangs)
        radius = np.full(window.top.shape, min(reach_kw, (window.top - window.bottom).max(initial=0)))
        last_move, refused, merits = np.zeros_like(radius), np.inf, []
        branch_gap = self._branch_gap if reach_kw == np.inf else np.inf
        for _ in range(TRIALS):
            point, sensitivities = self.point, self.sensitivities
            merits.append(point.merit)
            patience, least = (PATIENCE, self.least_gain) if point.holds else (2 * PATIENCE, 0.0)
            if len(merits) > patience and merits[-patience - 1] - point.merit <= least:
                return
            proposal, branch_gap = self.propose(sensitivities, radius, branch_gap, retap=retap), np.inf
            if proposal is None or not (promised := self._promise(proposal)):
                if not retap or self.effort.hasty:
                    return
                retap = False  # Rounding may have spoilt the promise.
                continue
            trial = self.corrected(proposal.controls)
            move, misled = trial.controls - point.controls, self._overshot
            if poor := point.merit - trial.merit < promised / 2:
                misled |= self._error(trial) > promised / 2 / window.steps
                # Where blaming single steps has not lowered the false promise, all are held back.
                misled |= 0.7 * refused < promised < 1.3 * refused
            refused = promised if poor else np.inf
            if self.keep(trial):
                radius, last_move = _adapted(radius, move, last_move), move
            if self.effort.hasty and self.serves_all and self._will_do(point):
                return
            moved = np.maximum(np.abs(move), np.abs(proposal.controls - point.controls))
            longest = moved[:, : window.first_bay].max(axis=1, initial=0)
            shrunk = np.minimum(radius, SHRINK * longest[:, None] + 1e-7 * window.size_kw)
            radius = np.where((misled & (longest > 0))[:, None], shrunk, radius)

    def _will_do(self, before: Point) -> bool:
        """Whether to stop without new sensitivities: they misled, or a short move has used up the limits' room."""
        unused = np.maximum(-self.point.margin, 0) * self.programme.duals().margin
        short = abs(self.point.cost.sum() - before.cost.sum()) < 0.05 * self.turnover
        return self.point is before or (short and unused.sum() < self.effort.branch * self.turnover)

    def propose(
        self, sensitivities: Linear, radius: np.ndarray, branch_gap: float = np.inf, *, retap: bool = False
    ) -> Proposal | None:
        """The programme's best controls within `radius` of the point. Only with `retap` do the taps move."""
        self.programme.linearise(self.point, sensitivities, self._held(self.point.excess > 1))
        self._confine(radius, retap=retap)
        proposal = self.programme.solve(branch_gap)
        for gang in self.window.regulation.gangs if retap else ():
            proposal = proposal and self._rounded(proposal, gang)
        return proposal

    def _confine(self, radius: np.ndarray, *, retap: bool = False) -> None:
        window, controls, radius = self.window, self.point.controls, radius.copy()
        taps, unit = window.first_regulator + window.regulation.taps, window.regulation.unit[window.regulation.taps]
        radius[:, window.followers] = np.inf
        radius[:, taps] = np.floor(radius[:, taps] / unit + 1e-6) * unit if retap else 0
        low = np.clip(controls - radius, window.bottom, window.top)
        self.programme.confine(low, np.clip(controls + radius, low, window.top))

    def _rounded(self, proposal: Proposal, gang: np.ndarray) -> Proposal | None:
        """Fix a gang's taps, in each step at the better of the two nearest positions, and solve for the rest."""
        programme, unit = self.programme, self.window.regulation.unit[gang]
        relaxed = proposal.controls[:, self.window.first_regulator + gang]
        down, up = (positions * unit for positions in whole_positions(relaxed / unit))
        if (down == up).all():
            programme.fix(gang, down)
            return proposal if np.allclose(down, relaxed) else programme.solve()
        stored, merits = programme.duals().stored, []
        for taps in down, up:
            programme.fix(gang, taps)
            if (rounded := programme.solve()) is None:
                return None
            merits.append(self.step_merits(self.forecast(rounded), stored))
        taps = np.where((merits[0] < merits[1])[:, None], down, up)
        programme.fix(gang, taps)
        return rounded if (taps == up).all() else programme.solve()

    def step_merits(self, point: Point, stored_value: np.ndarray) -> np.ndarray:
        """Each step's cost and penalties, with what it takes from the stores at their value."""
        return point.cost + point.penalty + (stored_value * self.window.drawn_kwh(point.controls)).sum(axis=1)

    def forecast(self, proposal: Proposal) -> Point:
        point, (controls, stored_kwh) = self.point, proposal
        return self.window.judge(controls, point.states, *self.programme.forecast(point, controls), stored_kwh)

    def _promise(self, proposal: Proposal) -> float:
        """What the programme expects to gain, or 0 if that is not worth a trial."""
        window, controls, forecast = self.window, proposal.controls, self.forecast(proposal)
        owed, gain = self.point.penalty.sum(), self.point.merit - forecast.merit
        mends = forecast.penalty.sum() < owed / 2
        if window.goal.serve_all:
            mends |= window.shed(controls).sum() < window.shed(self.point.controls).sum() / 2
        # In haste, what sensitivities cannot mend is soon left to shedding, which is undone if it proves needless.
        share = 0.1 if self.effort.hasty and not window.shedding.any() else 1e-3
        return gain if gain > (0 if mends else self.least_gain + share * owed) else 0.0

    def _error(self, trial: Point) -> np.ndarray:
        """What each step's departure from its linear forecast has cost."""
        duals, (flow, margin) = self.programme.duals(), self.programme.forecast(self.point, trial.controls)
        error = (duals.flow * (trial.flow_kw - flow)).sum(1) + (duals.margin * (trial.margin - margin)).sum(1)
        return error + np.maximum(trial.penalty - self.point.penalty / 2, 0)

    def corrected(self, controls: np.ndarray, *, first: bool = False) -> Point:
        """Replay, and shift the programme onto the replay, until that breaks nothing.

        A breach that will not die away sits on a kink or a jump, as where a heat supply's flow dries up. The
        programme then aims inside that limit by all that it has been missed by. A `first` programme, which
        knows no networks, is always shifted once for their losses, and cannot mend their limits.
        """
        window = self.window
        best = trial = before = window.replay(controls)
        inside_kw, inside = np.zeros_like(trial.flow_kw), np.zeros_like(trial.margin)
        self._overshot = np.zeros(window.steps, bool)
        for correction in range(CORRECTIONS):
            forced = first and not correction and not self.estimating
            if (trial.excess.max() <= self.effort.excess and not forced) or not trial.states.solved.all():
                break
            if first and trial.margin.max(initial=0) > SLACK_MARGIN:
                break
            if correction > 1:
                inside_kw += _lasting(*(-each.flow_kw - window.export_kw for each in (trial, before)))
                inside += _lasting(trial.margin, before.margin)
            aim = trial._replace(flow_kw=trial.flow_kw - inside_kw, margin=trial.margin + inside)
            if self.estimating:
                aim.margin[:] += BEYOND * np.maximum(trial.margin, 0)
            self.programme.recentre(aim)
            shifted = self.programme.solve()
            if shifted is None or np.abs(shifted.controls - trial.controls).max(initial=0) < 1e-9 * window.size_kw:
                break
            before, trial = trial, window.replay(shifted.controls)
            grown = trial.margin > np.maximum(before.margin, 1e-3)
            self._overshot |= (grown & self.programme.watched).any(axis=1)
            if forced or trial.merit < best.merit or trial.holds:
                best = trial
            # Far from the limits, new sensitivities gain more than slow corrections do.
            slow = trial.penalty.sum() > 0.5 * before.penalty.sum() > 0
            if slow and (correction > 3 or min(trial.margin.max(initial=0), before.margin.max(initial=0)) > FAR):
                break
        return best

    def keep(self, trial: Point) -> bool:
        """Move to the trial if it is better. Steps whose stores and sessions it leaves alone are judged one by one."""
        window, point = self.window, self.point
        loss = trial.cost + trial.penalty - point.cost - point.penalty
        shift = np.abs(trial.states.device_kw - point.states.device_kw)[:, window.stores]
        shift = np.hstack([shift, np.abs(trial.states.session_kw - point.states.session_kw)])
        undo = (loss > 0) & (shift.max(axis=1, initial=0) < 1e-7)
        if loss[undo].sum() > self.least_gain / 10 and loss[~undo].sum() < -self.least_gain / 10:
            mixed = window.replay(np.where(undo[:, None], point.controls, trial.controls))
            trial = min(trial, mixed, key=lambda each: each.merit)
        if trial.merit < point.merit:
            self.point = trial
        return self.point is trial

    def duals(self, derived: Derived | None = None) -> Duals:
        """The marginal costs at the point. A trace of extra demand picks the side of any kink under it.

        With sensitivities that are `derived`, trickles stay trickles, and no device starts on still water.
        """
        window, programme = self.window, self.programme
        programme.linearise(self.point, derived or self.sensitivities, self._held(self.point.excess > 1))
        margin = self.point.margin
        worst = -np.inf if self.estimating else np.sort(margin, axis=1)[:, -MOST_BROKEN:][:, :1]
        programme.watch((margin > -1e-4) & ((margin < 1e-4) | (margin >= worst)))
        programme.recentre(self.point, extra_kw=TRACE_OF_DEMAND * window.size_kw)
        radius = np.full(window.top.shape, DUAL_RADIUS * window.size_kw)
        if derived is not None:
            programme.hold(*derived.of_trickles(), TRICKLE_REACH * window.size_kw)
            radius[:, : window.first_regulator] *= ~derived.stranded[:, : window.first_regulator]
        self._confine(radius)
        programme.solve()
        return programme.duals()


def _lasting(breach: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.where((breach > 0) & (breach > 0.1 * before), breach, 0)


def _adapted(radius: np.ndarray, move: np.ndarray, last_move: np.ndarray) -> np.ndarray:
    """A control that turns back has passed its optimum, and one that presses on needs more room."""
    length, turn = np.abs(move), move * last_move
    radius = np.where((turn < 0) & (length > 0.2 * radius), length / 2, radius)
    return np.where((turn > 0) & (length > 0.95 * radius), 1.6 * radius, radius)
