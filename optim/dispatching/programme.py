"""The linear programme of a window: the components, with the simulator's first-order response as their networks.

    supplies   bought + excess - sold - backflow = flow + sensitivities (controls - controls at the point)
    limits     margin + sensitivities (controls - controls at the point) <= 0

Rows are generated lazily. A limit is *watched*, and has a row, once a replay has broken it. With regulators or
estimated sensitivities, it also gets one as soon as the programme's own answer would break it.

Only the stores' rows are hard, and the point itself meets them. All others may be missed at the window's penalties,
so there is always an answer.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from iesenv.physics.records import POWER
from optim.dispatching.balancing import add_balancing
from optim.dispatching.exclusive import ZERO, Exclusive
from optim.dispatching.factors import Estimates
from optim.dispatching.regulation import FRICTION, RegulatorColumns
from optim.dispatching.sensitivities import Derived, Sensitivities
from optim.dispatching.window import SLACK_MARGIN, Point, Window
from optim.model.components.co2_cap import Co2Cap
from optim.model.horizon import Periods
from optim.model.operation import Operation
from optim.solvers import INF, NO_SOLUTION, Expression, Problem, Solution, Variable, between
from optim.solvers.highs import DEVEX, Highs
from optim.solvers.problem import Sparse
from optim.solvers.vertex import Vertex

GIVEN_BACK = 0.25  # of a loosening that a correction asks for. All of it could bring the last violation back.
NEW_LIMITS = 8  # the most that one replay adds to a step; neighbouring nodes mostly mend together
ROW_ROUNDS = 8  # at the most, in which one solve adds rows for the limits that its answer would break
_LEAN: dict[str, Any] = DEVEX | {"simplex_scale_strategy": 0}  # The rows are in kW already.

Linear = Sensitivities | Derived | Estimates


class Proposal(NamedTuple):
    """An answer of the programme."""

    controls: np.ndarray
    stored_kwh: np.ndarray  # [steps, stores]


class Duals(NamedTuple):
    """Marginal costs, in money."""

    flow: np.ndarray  # in each step, per kW more from each supply
    margin: np.ndarray  # per unit more of each limit's margin
    stored: np.ndarray  # the value of a kWh put into each store
    linking: np.ndarray  # per unit more of the bound of each linking row
    co2: float  # per kg less than the cap

    def price(self, sensitivities: Linear) -> np.ndarray:
        """What a kW of each control costs through the supplies and limits [steps, controls]."""
        price, (step, limit) = (sensitivities.flow @ self.flow[:, :, None])[:, :, 0], np.nonzero(self.margin)
        np.add.at(price, step, sensitivities.of_limits(step, limit) * self.margin[step, limit, None])
        return price


class NetworkRows(NamedTuple):
    """The rows that stand for the networks, each for one of the `Linearised` results in one step."""

    number: np.ndarray
    step: np.ndarray
    result: np.ndarray
    per_unit: np.ndarray  # by how much a unit more of the result moves the row's bounds


class _Components:
    """The part of the programme that is the same at every point, until the window is revised.

    The controls that are `held` [steps, controls] are left out.
    """

    def __init__(self, window: Window, held: np.ndarray) -> None:
        self.held, self.free = held, ~held[:, : window.width]
        problem, terms, shedding = Sparse() if held.any() else Problem(), window.terms, bool(window.shedding.any())
        running, regulating, shed = (~held[:, part] for part in window.parts)
        devices = terms.devices._replace(
            available=terms.devices.available * running, least=terms.devices.least * running
        )
        terms = terms._replace(devices=devices, loads=terms.loads._replace(active=terms.loads.active * shed))
        op = Operation(problem, window.places, Periods((window.steps,)), terms, shedding=shedding)
        problem.narrow(op.stores.start, *[window.goal.stored_kwh[window.stores]] * 2)
        if len(window.units):
            units = window.model.work.units.copy()
            units["start_cost"], state = window.start_cost, window.state[window.units]
            self.commitment = op.commit(units, window.model.step_hours, state, window.goal.on)
        if window.vehicles:
            self.charging = op.plug_in(window.vehicles.stays, window.model.work.devices["charger"])
        self.linking = op.link(window.linking, window.linking_penalty)
        self.regulators = regulators = RegulatorColumns(problem, window.regulation, regulating)
        parts = op.devices.output, op.stores.intake, regulators.raised, op.loads.shed
        self.operation, self.controls = op, Variable(np.hstack([part.columns for part in parts]))
        self._regulators, self.gangs = window.regulators, regulators.gang(problem)
        low, high = (side[:, : window.width] * self.free for side in (window.bottom.clip(0), window.top))
        problem.narrow(self.controls, low, high)
        backflow = problem.variable("backflow", 0, INF, window.sell.shape)
        self.flow = op.supplies.net - backflow
        op.ledger.minimise(window.shed_price)
        problem.minimise((window.backflow_price - window.sell) * backflow)
        if len(window.peaks.price):
            problem.minimise(op.charge(window.peaks).cost)
        self.cap = None
        if window.goal.co2_max_kg < INF:
            self.cap = Co2Cap(op.ledger, 1.0, window.goal.co2_max_kg)
            self.cap.hold_softly(window.co2_penalty)
        if (anchor_kw := window.goal.anchor_kw) is not None:
            problem.add_soft("anchor", op.setpoints == anchor_kw, window.distance, two_sided=True)

    def weighted_sum(self, step: np.ndarray, weights: np.ndarray) -> Expression:
        """For each of these steps, the sum of its controls times a row of `weights`."""
        columns = np.hstack([self.controls.columns, self.regulators.lowered.columns])
        weights = weights * self.free[step]
        weights = np.hstack([weights, -weights[:, self._regulators]])
        entry, control = np.nonzero(weights)
        return Expression(entry, columns[step[entry], control], weights[entry, control], np.zeros(len(step)))


class Programme:
    """`linearise` builds it at a point, `confine` sets the move limits, and `solve` proposes controls.

    `recentre` then shifts its rows onto a replay, the *centre*, and keeps the sensitivities. A kvar away from a
    device's default costs the share `friction` of the price of a kW. A `lean` programme has solver options that suit
    estimated sensitivities.
    """

    def __init__(self, window: Window, friction: float = 0.0, *, lean: bool = False) -> None:
        self._friction = friction * ~window.model.regulators.whole
        self.window, self._solution, self._revision = window, NO_SOLUTION, -1
        self._highs = Highs(Problem(), presolve="off", **(_LEAN if lean else {}))
        self.watched = np.zeros(window.allowed_margin.shape, bool)
        self._step = self._limit = np.empty(0, int)  # the watched limits, in the order of their rows

    def linearise(self, point: Point, sensitivities: Linear, held: np.ndarray) -> None:
        """Build the rows of the networks at `point`. The controls that are `held` [steps, controls] stay as there."""
        window = self.window
        if self._revision != window.revision or (held != self._parts.held).any():
            self._parts: _Components = _Components(window, held)
            self._revision = window.revision
        op, problem = self._parts.operation, self._parts.operation.problem.copy()
        self._sensitivities, self._width, supplies = sensitivities, window.width, op.supplies
        shape, per_kw = point.flow_kw.shape, sensitivities.flow.transpose(0, 2, 1)
        answer = self._parts.weighted_sum(np.indices(shape)[0].ravel(), per_kw.reshape(point.flow_kw.size, self._width))
        answer = Expression(answer.entry, answer.column, answer.weight, np.zeros(shape))
        self._balance = problem.add("linearised_flow", self._parts.flow == answer)
        if window.regulation.count:
            self._parts.regulators.set_price(problem, self._regulator_prices(point))

        # Branching between two columns needs a bound on each.
        swing = np.einsum(
            "tvs,tv->ts", np.abs(sensitivities.flow), np.maximum(window.top, -window.bottom)[:, : self._width]
        )
        most_kw = 2 * (np.abs(point.flow_kw) + swing + window.size_kw)
        self._exclusive = exclusive = Exclusive()
        exclusive.add(op.stores.output, op.stores.intake, point.states.device_kw[:, window.stores])
        if (both := supplies.arbitrage).any():
            exclusive.add(supplies.bought[both], supplies.sold[both], point.flow_kw[both])
        for flow in supplies.bought, supplies.sold:
            problem.narrow(flow, high=most_kw)
        if window.model.balancing.any():
            add_balancing(problem, exclusive, window, point, op, self._parts.flow, most_kw)
        self._highs.load(problem)
        self._limit_rows, self._limit_scale, self._sides = np.empty(0, int), np.empty(0), np.empty(0)
        self._per_kw = np.empty((0, self._width))
        self._held_rows: list[NetworkRows] = []
        self._add_limits(self._step, self._limit)
        self.recentre(point)

    def _regulator_prices(self, point: Point) -> np.ndarray:
        window = self.window
        if window.goal.anchor_kw is not None:
            return window.regulator_distance
        price = np.abs(np.where(point.flow_kw > 0, window.buy, window.sell))[:, window.model.supply_carrier == POWER]
        return FRICTION + price.max(axis=1, keepdims=True, initial=0) * self._friction

    def _add_limits(self, step: np.ndarray, limit: np.ndarray) -> None:
        """New rows, as yet without bounds, each in kW of its strongest control."""
        if not (len(step) and self._sensitivities.networked):
            return
        window, per_kw = self.window, self._sensitivities.of_limits(step, limit)
        scale = 1 / np.maximum(np.abs(per_kw).max(axis=1, initial=0), 1e-4 / window.size_kw)
        self._per_kw, per_kw = np.vstack([self._per_kw, per_kw]), per_kw * scale[:, None]
        moved = self._parts.weighted_sum(step, np.where(np.abs(per_kw) < 1e-8, 0, per_kw))
        penalty = np.minimum(window.margin_price / scale, 100 * window.backflow_price)
        rows = self._highs.problem.add_soft("linearised_limit", moved <= INF, penalty)
        self._limit_rows, self._limit_scale = np.append(self._limit_rows, rows), np.append(self._limit_scale, scale)

    def watch(self, wanted: np.ndarray) -> None:
        """Give a row to each of these limits [steps, limits] from now on."""
        step, limit = np.nonzero(wanted & ~self.watched)
        self.watched[step, limit] = True
        self._step, self._limit = np.append(self._step, step), np.append(self._limit, limit)
        self._add_limits(step, limit)

    def hold(self, step: np.ndarray, result: np.ndarray, per_kw: np.ndarray, reach_kw: float) -> None:
        """Keep some of the `Linearised` results, which are in kW, within `reach_kw` of the centre's."""
        now = (per_kw * (self._centre.controls[:, : self._width] * self._parts.free)[step]).sum(axis=1)
        moved = self._parts.weighted_sum(step, per_kw)
        rows = self._highs.problem.add("held_trickle", between(now - reach_kw, moved, now + reach_kw))
        self._held_rows.append(NetworkRows(rows, step, result, -np.ones(len(step))))

    def recentre(self, point: Point, extra_kw: float = 0.0) -> None:
        """Shift the rows so that they pass through `point`, and watch the limits that it breaks.

        `extra_kw` is added to each supply's flow.
        """
        self._centre, controls = point, point.controls[:, : self._width] * self._parts.free
        if self._sensitivities.networked:
            self._watch_worst(point.margin)
        offset = point.flow_kw - np.einsum("tvs,tv->ts", self._sensitivities.flow, controls) + extra_kw
        self._highs.bound_rows(self._balance, offset, offset)
        if len(self._limit_rows):
            sides = self._sides_at_centre()
            known = sides[: len(self._sides)]
            known -= (1 - GIVEN_BACK) * np.maximum(known - self._sides, 0)
            self._sides = sides
            self._highs.bound_rows(self._limit_rows, -INF, sides)

    def _watch_worst(self, margin: np.ndarray) -> bool:
        """Watch the worst of the broken limits that have no row yet. Says whether there were any."""
        unwatched = np.where(self.watched, 0, margin)
        if unwatched.max(initial=0) <= SLACK_MARGIN / 100:
            return False
        if isinstance(self._sensitivities, Estimates):
            step, limit = np.nonzero(unwatched > SLACK_MARGIN / 100)
            wanted = np.zeros_like(self.watched)
            wanted[step, limit] = self._sensitivities.are_peaks(margin, step, limit)
            self.watch(wanted)
            return bool(wanted.any())
        floor = np.sort(unwatched, axis=1)[:, -NEW_LIMITS:][:, :1]
        self.watch((unwatched > SLACK_MARGIN / 100) & (unwatched >= floor))
        return True

    def _sides_at_centre(self) -> np.ndarray:
        """The right-hand sides with which the limits' rows pass through the centre."""
        controls = self._centre.controls[:, : self._width] * self._parts.free
        moved = (self._per_kw * controls[self._step]).sum(axis=1)
        return (moved - self._centre.margin[self._step, self._limit]) * self._limit_scale

    def forecast(self, point: Point, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flows and margins that the programme, through `point`, expects of these controls."""
        move, margin = (controls - point.controls)[:, : self._width], point.margin.copy()
        if isinstance(self._sensitivities, Estimates):  # Only the peaks of what is broken have rows.
            margin += ~self.watched * self._sensitivities.moved(move)
        if len(self._limit_rows):
            margin[self._step, self._limit] += (self._per_kw * move[self._step]).sum(axis=1)
        return point.flow_kw + (move[:, None] @ self._sensitivities.flow)[:, 0], margin

    def confine(self, low: np.ndarray, high: np.ndarray) -> None:
        """Set the controls' bounds."""
        parts, own = self._parts, self.window.regulators
        low, high = low[:, : self._width] * parts.free, high[:, : self._width] * parts.free
        self._highs.bound(parts.controls, np.maximum(low, 0), np.maximum(high, 0))
        self._low, self._high = low[:, own], high[:, own]
        if self._low.size:
            self._confine_regulators(slice(None))

    def fix(self, regulators: np.ndarray, controls: np.ndarray) -> None:
        """Hold some regulators, after `confine`."""
        controls = controls * self._parts.free[:, self.window.first_regulator + regulators]
        self._low[:, regulators] = self._high[:, regulators] = controls
        self._confine_regulators(regulators)

    def _confine_regulators(self, which: np.ndarray | slice) -> None:
        columns, low, high = self._parts.regulators, self._low[:, which], self._high[:, which]
        self._highs.bound(columns.raised[:, which], np.maximum(low, 0), np.maximum(high, 0))
        self._highs.bound(columns.lowered[:, which], np.maximum(-high, 0), np.maximum(-low, 0))
        apart = np.where(columns.can_gang(self._low, self._high), 0, INF)
        self._highs.bound_rows(self._parts.gangs, -apart, apart)

    def solve(self, branch_gap: float = INF) -> Proposal | None:
        """None if there is no answer. Exclusive pairs are branched on where that may gain more than `branch_gap`."""
        window, sensitivities, proposal = self.window, self._sensitivities, self._solve(branch_gap)
        adds_rows = sensitivities.networked and (window.regulation.count or isinstance(sensitivities, Estimates))
        for _ in range(ROW_ROUNDS if adds_rows else 0):
            if proposal is None:
                break
            move = (proposal.controls - self._centre.controls)[:, : self._width]
            margin, known = self._centre.margin + sensitivities.moved(move), len(self._sides)
            margin[:, window.export_limits] = -1
            if not self._watch_worst(margin):
                break
            self._sides = np.append(self._sides, self._sides_at_centre()[known:])
            self._highs.bound_rows(self._limit_rows[known:], -INF, self._sides[known:])
            proposal = self._solve(INF)
        return proposal

    def commit(self, gap: float, start: np.ndarray | None, rounding: bool = False) -> Proposal | None:
        """With each unit off or on, and within `gap` of the best. `start` is a commitment to begin with.

        With `rounding`, the rounded relaxation will do within twice the gap, most of which is the relaxation's own.
        """
        commitment, units = self._parts.commitment, self.window.units
        guess = None if start is None else (commitment.on, start)
        solution = self._exclusive.rounded(self._highs, 2 * gap) if rounding else None
        solution = solution or self._exclusive.solve_with_integers(self._highs, gap, guess)
        if (proposal := self._proposal(solution)) is not None:
            least_kw, on = self.window.model.work.units["least_kw"], solution[commitment.on] > 0.5
            proposal.controls[:, units] = on * np.maximum(proposal.controls[:, units], least_kw)
        return proposal

    def _solve(self, branch_gap: float) -> Proposal | None:
        self._solution = self._exclusive.solve(self._highs, branch_gap)
        return self._proposal(self._solution)

    def _proposal(self, solution: Solution) -> Proposal | None:
        if not solution.feasible:
            return None
        controls = np.zeros_like(self.window.top)
        controls[:, : self._width] = solution[self._parts.controls]
        controls[:, self.window.regulators] -= solution[self._parts.regulators.lowered]
        if self.window.vehicles:
            controls[:, self.window.bays] = self.window.vehicles.by_bay(solution[self._parts.charging.kw])
        controls = np.where(self._parts.held, self._centre.controls, np.where(np.abs(controls) < ZERO, 0, controls))
        return Proposal(controls, solution[self._parts.operation.stores.level])

    def duals(self) -> Duals:
        """Those of the last solve, or zeros if it had no answer."""
        dual = self._solution.duals if self._solution.feasible else np.zeros(self._highs.problem.height)
        margin, parts = np.zeros(self.watched.shape), self._parts
        if len(self._limit_rows):
            margin[self._step, self._limit] = -dual[self._limit_rows] * self._limit_scale
        co2 = parts.cap.price(self._solution) if parts.cap and self._solution.feasible else 0.0
        return Duals(dual[self._balance], margin, -dual[parts.operation.stores.balance], dual[parts.linking], co2)

    def vertex(self, extra_kw: float, tolerance_kw: float) -> tuple[NetworkRows, np.ndarray, Vertex] | None:
        """The networks' rows, their duals and the vertex of the last solve, or None if that had no answer.

        The vertex is the optimum without the `extra_kw` of `recentre`. Using it spoils the programme, which must then
        be linearised again.
        """
        if not self._solution.feasible:
            return None
        flows, supplies = self._balance.size, self._balance.shape[1]
        balances = NetworkRows(self._balance.ravel(), *np.divmod(np.arange(flows), supplies), np.ones(flows))
        limits = NetworkRows(self._limit_rows, self._step, supplies + self._limit, -self._limit_scale)
        rows = NetworkRows(*map(np.concatenate, zip(balances, limits, *self._held_rows, strict=True)))
        shift, solve = -extra_kw * (np.arange(len(rows.step)) < flows), partial(self._exclusive.solve, self._highs, INF)
        return rows, self._solution.duals[rows.number], Vertex(self._highs, rows.number, shift, tolerance_kw, solve)
