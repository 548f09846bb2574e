"""Sequential linear programming over the simulator.

Each *trial* solves the window's linear programme within move limits, and replays the answer. If the replay breaks a
limit, a *correction* shifts the programme's rows by the error and solves it again, with the same sensitivities. A trial
is kept only if it lowers the *merit*, which is cost plus penalties. So the search can stop at any time, and never
gives up a point that keeps the limits for one that breaks them.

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

TRIALS = 60  # at the most, in one refinement
CORRECTIONS = 10  # at the most, of one trial
PATIENCE = 7  # trials in a row that may gain next to nothing. A point that breaks a limit gets twice as many.
SHRINK = 0.35  # of its longest move: the next move limit of a step whose forecast was wrong
GROW = 1.6  # the factor on the move limit of a control that keeps running into it
SAME_PROMISE = 0.7, 1.3  # the ratios between which a promise counts as a repeat of the last one
SHORT_MOVE = 0.05  # of the turnover: a change in cost over which the sensitivities are taken to hold
FAR = 0.1  # a margin beyond which new sensitivities gain more than further corrections
BEYOND = 0.15  # the share of a violation by which a correction aims further in, for the error of estimates
TAP_ROUNDS = 2  # of setting the taps by the voltages alone
AT_LIMIT = 1e-4  # a margin within which a limit may bind
MOST_BROKEN = 32  # limits of a step that get rows for the duals. An overloaded feeder breaks one at every node.
# For the duals, as shares of the district's size. Each is well below the one before, and above the solver's error.
DUAL_RADIUS = 1e-3  # the move limit
TRICKLE_REACH = 3e-5  # by how much a trickle's flow may change
TRACE_OF_DEMAND = 1e-6  # what is added to each supply's flow, to pick the side of a kink


class Effort(NamedTuple):
    """How far to search. `gain`, `branch`, `commit` and `dips` are shares of the window's turnover."""

    gain: float  # the least gain that is worth another trial
    branch: float  # the least gain that is worth branch and bound
    commit: float  # the gap within which units are committed
    excess: float  # by how much corrections may leave a limit broken, as a share of the slack
    hasty: bool = False  # whether to stop at the first dispatch that serves all load within the limits
    restarts: bool = False  # whether a short window is also searched from random set points
    estimating: bool = False  # whether estimated sensitivities will do, where there are any
    dips: float = 0.0  # the least gain that long steps must promise in a sample of the steps, to be tried in all
    friction: float = 0.0  # the share of a kW's price that a kvar must gain. Its losses grow with its square.
    rounding: bool = False  # whether a commitment is first sought without branching


QUICK = Effort(gain=3e-4, branch=2e-3, commit=5e-4, excess=1.0, hasty=True, estimating=True, friction=0.03)
STEADY = Effort(gain=3e-5, branch=3e-4, commit=3e-4, excess=0.2)
LARGE = STEADY._replace(gain=1e-4, dips=1e-3)  # for a long horizon or a large network
THOROUGH = Effort(gain=2e-6, branch=5e-5, commit=5e-5, excess=0.02, restarts=True)


class SLP:
    """A search, and its best `point` so far. Without `controls`, it starts from the dispatch without networks."""

    point: Point

    def __init__(self, window: Window, effort: Effort, controls: np.ndarray | Point | None = None) -> None:
        self.window, self.effort = window, effort
        self.estimating = effort.estimating and can_estimate(window.model, window.goal.outages)
        self._sensitivities: Linear = Sensitivities(np.empty(0), np.empty(0))
        self._overshot = np.zeros(window.steps, bool)  # where the last corrections made a violation worse
        self._linearised_at: Point | None = None
        start, self._left_out = window.bottom.clip(0), np.zeros(window.top.shape, bool)
        if self.estimating and controls is None:
            start, self._left_out = by_merit(window)
        self._start(start if controls is None else controls)
        if controls is None and not (self._left_out.all() and self.estimating):
            self.programme.linearise(self.point, lossless(window, window.width), self._held(self._beyond_supplies()))
            if proposal := self.programme.solve(self._branch_gap):
                self._start(self.corrected(proposal.controls, first=True))
        if controls is None and self.estimating and window.regulation.gangs:
            self._tap_by_voltage()

    def _tap_by_voltage(self) -> None:
        """Move the taps just enough for the voltage limits. On most days no programme is needed after that."""
        for _ in range(TAP_ROUNDS):
            if self.point.holds:
                return
            controls = Estimates(self.window, self.point, self.window.width).voltage_taps(self.window, self.point)
            if (controls == self.point.controls).all():
                return
            trial = self.window.replay(controls)
            if not trial.states.solved.all():
                return
            self.point = trial

    def _beyond_supplies(self) -> np.ndarray:
        """The steps in which a supply buys or sells more than it may."""
        flow, window = self.point.flow_kw, self.window
        return np.asarray(((flow > window.max_kw) | (-flow > window.export_kw)).any(axis=1))

    def _held(self, troubled: np.ndarray) -> np.ndarray:
        """[steps, controls]: those that the programme leaves out. A `troubled` step frees all of its own for good."""
        self._left_out = self._left_out & ~(troubled | self.window.shedding)[:, None]
        return self._left_out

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
        """The least gain that is worth branch and bound. Estimated sensitivities are too rough for any."""
        return np.inf if self.estimating else self.effort.branch * self.turnover

    @property
    def serves_all(self) -> bool:
        """Whether the point keeps every limit, sheds no load and leaves no session short."""
        window, controls = self.window, self.point.controls
        unserved = controls[:, window.sheds].any() or window.vehicles.missing_kw(controls[:, window.bays]).any()
        return self.point.holds and not unserved

    @property
    def sensitivities(self) -> Linear:
        """Those at the point."""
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
        """Improve the point until the programme promises too little, or several trials in a row gain too little.

        `reach_kw` is the first move limit. With one, the taps stay where they are.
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
                retap = False  # Rounding the taps may have spoilt the promise, so try without moving them.
                continue
            trial = self.corrected(proposal.controls)
            move, misled = trial.controls - point.controls, self._overshot
            if poor := point.merit - trial.merit < promised / 2:
                misled |= self._error(trial) > promised / 2 / window.steps
                # If shorter moves in those steps have not lowered the false promise, all steps get them.
                misled |= SAME_PROMISE[0] * refused < promised < SAME_PROMISE[1] * refused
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
        """Whether a hasty search may stop after a trial from `before`, without new sensitivities.

        It may if the trial was refused, or if it moved little and left little room at the limits that bind.
        """
        unused = np.maximum(-self.point.margin, 0) * self.programme.duals().margin
        short = abs(self.point.cost.sum() - before.cost.sum()) < SHORT_MOVE * self.turnover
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
        """Give the programme the move limits `radius` [steps, controls] around the point."""
        window, controls, radius = self.window, self.point.controls, radius.copy()
        taps, unit = window.first_regulator + window.regulation.taps, window.regulation.unit[window.regulation.taps]
        radius[:, window.balancing_controls] = np.inf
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
        """The point that the programme expects of its proposal."""
        point, (controls, stored_kwh) = self.point, proposal
        return self.window.judge(controls, point.states, *self.programme.forecast(point, controls), stored_kwh)

    def _promise(self, proposal: Proposal) -> float:
        """What the programme expects to gain, or 0 if that is not worth a trial."""
        window, controls, forecast = self.window, proposal.controls, self.forecast(proposal)
        penalty, gain = self.point.penalty.sum(), self.point.merit - forecast.merit
        mends = forecast.penalty.sum() < penalty / 2
        if window.goal.serve_all:
            mends |= window.shed(controls).sum() < window.shed(self.point.controls).sum() / 2
        # A hasty search soon leaves a stubborn violation to shedding, which is undone if it proves needless.
        share = 0.1 if self.effort.hasty and not window.shedding.any() else 1e-3
        return gain if gain > (0 if mends else self.least_gain + share * penalty) else 0.0

    def _error(self, trial: Point) -> np.ndarray:
        """By step: what it has cost that the trial's flows and margins differ from the programme's forecast."""
        duals, (flow, margin) = self.programme.duals(), self.programme.forecast(self.point, trial.controls)
        error = (duals.flow * (trial.flow_kw - flow)).sum(1) + (duals.margin * (trial.margin - margin)).sum(1)
        return error + np.maximum(trial.penalty - self.point.penalty / 2, 0)

    def corrected(self, controls: np.ndarray, *, first: bool = False) -> Point:
        """Replay the controls, and correct them until the replay breaks no limit. Returns the best point on the way.

        A violation that does not die away sits on a kink or a jump, as where a heat supply's flow stops. The programme
        then aims inside that limit, by the sum of its violations so far. The `first` programme has no networks. It is
        always corrected once for their losses, and cannot mend their limits.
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
            slow = trial.penalty.sum() > 0.5 * before.penalty.sum() > 0
            if slow and (correction > 3 or min(trial.margin.max(initial=0), before.margin.max(initial=0)) > FAR):
                break
        return best

    def keep(self, trial: Point) -> bool:
        """Move to the trial if it is better, and say whether the point is now that trial.

        Steps in which it changes no store and no session are independent, so those that got worse may be undone first.
        """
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
        """The marginal costs at the point. At a kink they are those of more demand, since a trace of that is added.

        With `derived` sensitivities, the flow of each trickle is held (see `prices.py`), and so is each heat device
        whose water stands still.
        """
        window, programme = self.window, self.programme
        programme.linearise(self.point, derived or self.sensitivities, self._held(self.point.excess > 1))
        margin = self.point.margin
        worst = -np.inf if self.estimating else np.sort(margin, axis=1)[:, -MOST_BROKEN:][:, :1]
        programme.watch((margin > -AT_LIMIT) & ((margin < AT_LIMIT) | (margin >= worst)))
        programme.recentre(self.point, extra_kw=TRACE_OF_DEMAND * window.size_kw)
        radius = np.full(window.top.shape, DUAL_RADIUS * window.size_kw)
        if derived is not None:
            programme.hold(*derived.of_trickles(), TRICKLE_REACH * window.size_kw)
            radius[:, : window.first_regulator] *= ~derived.stranded[:, : window.first_regulator]
        self._confine(radius)
        programme.solve()
        return programme.duals()


def _lasting(breach: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The violations that the last correction has failed to cut to a tenth."""
    return np.where((breach > 0) & (breach > 0.1 * before), breach, 0)


def _adapted(radius: np.ndarray, move: np.ndarray, last_move: np.ndarray) -> np.ndarray:
    """The next move limits: half the move of a control that turns back, and more for one that uses all it has."""
    length, turn = np.abs(move), move * last_move
    radius = np.where((turn < 0) & (length > 0.2 * radius), length / 2, radius)
    return np.where((turn > 0) & (length > 0.95 * radius), GROW * radius, radius)
