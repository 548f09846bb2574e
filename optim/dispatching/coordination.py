"""The *outline* of a long horizon: its stores' levels, its peaks and its price of CO2, from one linear programme.

These tie the days together. The programme has the components, and each network as one node. Replays in the simulator
correct it for a few rounds:

    supplies   bought + excess - sold - backflow = sensitivities * controls + the losses that the replay shows
    limits     margin + sensitivities (controls - controls at the point) <= 0, for the worst that a step has broken

Taps count as continuous. The outline's set points are sound on most days as they are. The other days are dispatched
one by one, within its levels and peaks.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.peaks import NO_PEAKS, Peaks
from optim.dispatching.factors import Estimates, can_estimate
from optim.dispatching.goal import Goal
from optim.dispatching.regulation import FRICTION, RegulatorColumns
from optim.dispatching.sensitivities import PROBED_VALUES, lossless, shares_supplies, tangents
from optim.dispatching.window import SLACK_KW, Point, Window, flows
from optim.model.components.charging import find_stays, pooled
from optim.model.components.co2_cap import Co2Cap
from optim.model.extra import NO_EXTRA
from optim.model.horizon import Span
from optim.model.operation import Operation
from optim.model.terms import Equipment, LoadTerms
from optim.solvers import INF, Expression, Problem, Variable
from optim.solvers.highs import DEVEX, Highs

_ROUNDS = 4  # of corrections
_MOST_ROUNDS = 24  # with vehicles. Each new limit moves their charging to other hours, where it may meet the next.
_NEW_LIMITS = 2  # the most that one round adds to a step
_INSIDE = 2e-4  # the margin by which the programme aims inside a limit, since its tangent lies outside
_LONG, _PART = 1000, 500  # steps. A longer programme is slow, so it starts from the bases of parts of that length.
_IDLE = 1e-7  # money per kW and step, which keeps a store from running for nothing


class Outline(NamedTuple):
    """The answer of a `Coordination`. Levels and values are by device."""

    setpoints: np.ndarray  # of the devices, the regulators and the bays
    start_kwh: np.ndarray  # [periods, devices]
    stored_kwh: np.ndarray  # [steps, devices]
    stored_value: np.ndarray  # likewise, of a kWh put in
    peaks: Peaks  # with the peaks that it reaches
    peak_shares: np.ndarray  # see `PeakCharges.shares`
    co2_kg: np.ndarray  # of each step
    total_co2_kg: float  # with the steps' counts
    co2_price: float  # per kg, at the cap
    within_cap: bool
    charged_kwh: np.ndarray  # [steps, bays]: what the session there has been given by the end of each step


class Coordination:
    """That programme, for the first and final levels of a `goal` and its cap on CO2."""

    def __init__(self, model: Model, span: Span, goal: Goal) -> None:
        self._model, self._span, self._goal = model, span, goal
        self._stores, problem = np.flatnonzero(model.is_store), Problem()
        terms, self._per_kw, self._offset_kw, fuel_kg = self._survey()
        window, counts = self._window(np.arange(1)), span.counts[:, None]
        places = window.places._replace(load_node=np.zeros(0, int))
        self._operation = op = Operation(problem, places, span.periods, terms, shedding=False)
        op.ledger.emissions.append((fuel_kg[:, None], 1.0))
        self._price, self._co2_penalty = window.shed_price, window.co2_penalty
        first, final = (levels[self._stores] for levels in (goal.stored_kwh, goal.final_low_kwh))
        op.stores.run_through(first, final, span.chained, penalty=window.backflow_price * span.counts.max())
        if window.vehicles:
            first_kwh = goal.state(model)["stored_kwh"][len(model.is_store) :]
            stays = find_stays(model.sessions, span.rows, span.periods, model.step_hours, first_kwh, goal.charged_kwh)
            op.plug_in(pooled(stays, model.sessions), model.work.devices["charger"])
        own = goal.extra.rows_for(model, span.rows)
        op.link(own, 10 * self._price * span.counts[own.booked])

        self._controls = Variable(np.hstack([op.devices.output.columns, op.stores.intake.columns]))
        self._regulation = regulation = window.regulation
        self._regulators = regulators = RegulatorColumns(problem, regulation, np.ones((len(counts), regulation.count)))
        regulators.set_price(problem, counts * FRICTION)
        regulators.gang(problem)
        backflow = problem.variable("backflow", 0, INF, self._offset_kw.shape)
        answer = (self._controls[:, :, None] * self._per_kw).sum(1)
        self._balance = problem.add("linearised_flow", op.supplies.net - backflow - answer == self._offset_kw)
        problem.minimise(span.counts * op.ledger.cost(self._price))
        problem.minimise(counts * (self._price * backflow))
        problem.minimise(counts * (_IDLE * op.stores.intake))
        self._cap = Co2Cap(op.ledger, span.counts, goal.co2_max_kg) if goal.co2_max_kg < INF else None
        self._highs = Highs(problem, presolve="off", **DEVEX)
        if len(span.periods.lengths) == 1 and len(span.rows) > _LONG:
            self._start_by_parts(backflow)
        self._solution = self._highs.solve()

        # The rows that touch many steps come last, when the rest is nearly right.
        self._correct()
        if self._cap and len(span.rows) > _LONG:
            self._cap.approach(self._highs, self._solution, self._co2_penalty)
        self._charges = op.charge(span.peaks)
        problem.minimise(self._charges.cost)
        if self._cap:
            self._cap.hold_softly(self._co2_penalty)
        self._solution = self._highs.solve()

    def _start_by_parts(self, backflow: Variable) -> None:
        """Tell HiGHS the step of each column, so that it can first solve runs of `_PART` steps."""
        op, regulators = self._operation, self._regulators
        step = np.full(op.problem.width, len(self._span.rows) - 1)
        supplies = op.supplies.bought, op.supplies.sold, op.supplies.excess, backflow
        by_step = *supplies, self._controls, regulators.raised, regulators.lowered, op.stores.level
        for each in map(Expression.of, by_step):
            step[each.column] = each.entry // max(each.shape[1], 1)
        step[op.stores.start.column] = 0
        self._highs.start_by_parts(step // _PART)

    def outline(self, co2_max_kg: float | None = None) -> Outline:
        """Correct the programme, and read its answer. `co2_max_kg` replaces the goal's cap."""
        if self._cap and co2_max_kg is not None:
            self._highs.bound_rows(self._cap.row, *[self._cap.side(co2_max_kg)] * 2)
            self._solution = self._highs.solve()
        for done in range(1, _MOST_ROUNDS if self._operation.charging else _ROUNDS):
            height = self._highs.problem.height
            if not self._correct() or (done + 1 >= _ROUNDS and height == self._highs.problem.height):
                break
        solution, op, peaks = self._solution, self._operation, self._span.peaks
        co2_kg, co2_price = solution[op.ledger.emitted()], self._cap.price(solution) if self._cap else 0.0
        bay_kw, charged_kwh = self._by_bay()
        return Outline(
            np.hstack([solution[op.setpoints], np.full(self._regulators.raised.shape, np.nan), bay_kw]),
            self._by_device(solution[op.stores.start]),
            self._by_device(solution[op.stores.level]),
            self._by_device(-solution.duals[op.stores.balance]),
            peaks._replace(reached_kw=solution[self._charges.peak]),
            self._charges.shares(solution),
            co2_kg,
            float(self._span.counts @ co2_kg),
            co2_price,
            co2_price < 0.999 * self._co2_penalty,
            charged_kwh,
        )

    def _by_bay(self) -> np.ndarray:
        """[2, steps, bays]: the kW of the session there, and the kWh that it has been given."""
        model, rows, charging = self._model, self._span.rows, self._operation.charging
        values = np.zeros((2, len(rows), model.sessions.bays))
        if charging:
            step, session, _ = model.sessions.visits(rows)  # Those of a session follow one another.
            bay, kw = model.sessions.bay[session], self._solution[charging.kw]
            kwh = kw * np.c_[model.storage(rows)[1], np.zeros(len(rows))][step, model.work.bays["device"][bay]]
            total_kwh = np.r_[0, kwh.cumsum()]
            values[:, step, bay] = kw, total_kwh[1:] - total_kwh[np.searchsorted(session, session)]
        return values

    def _by_device(self, by_store: np.ndarray) -> np.ndarray:
        values = np.zeros((len(by_store), len(self._model.is_store)))
        values[:, self._stores] = by_store
        return values

    def _window(self, steps: np.ndarray) -> Window:
        goal = self._goal._replace(extra=NO_EXTRA, peaks=NO_PEAKS, co2_max_kg=INF, held_kw=None)
        return Window(self._model, self._span.rows[steps], goal)

    def _batches(self, steps: np.ndarray, probes_each: int = 1) -> Iterator[tuple[np.ndarray, Window]]:
        """The steps in parts, each with its window. A year's states of a town would not fit the memory."""
        size = max(PROBED_VALUES // (probes_each * len(self._model.work.blank)), 1)
        for first in range(0, len(steps), size):
            yield steps[first : first + size], self._window(steps[first : first + size])

    def _survey(self) -> tuple[Equipment, np.ndarray, np.ndarray, np.ndarray]:
        """The equipment's numbers, the supplies' sensitivities and offsets, and the CO2 of the buildings' fuel."""
        model, devices, supplies, per_kw, offset_kw, fuel_kg = self._model, [], [], [], [], []
        shared = shares_supplies(model)
        probes_each = (2 * len(model.is_store) + len(model.regulators.id)) * shared + 1
        for _, window in self._batches(np.arange(len(self._span.rows)), probes_each):
            point = _probed(window, np.clip(model.default_kw, np.maximum(window.low_kw, 0), window.high_kw))
            width = window.first_regulator
            sensitivities = tangents(window, point, window.top[:, :width]) if shared else lossless(window, width)
            lossless_kw = -(window.load_kw[:, None] @ lossless(window, None).flow[:, window.first_shed :])[:, 0]
            found_kw = point.flow_kw - np.einsum("tvs,tv->ts", sensitivities.flow, point.controls[:, :width])
            offset_kw.append(np.where(point.states.solved[:, None], found_kw, lossless_kw))
            per_kw.append(sensitivities.flow)
            fuel_kg.append(window.fuel_kg)
            devices.append(window.terms.devices)
            supplies.append(window.terms.supplies)
        no_loads = LoadTerms(*np.zeros((2, len(self._span.rows), 0)))
        equipment = Equipment(_joined(devices), no_loads, _joined(supplies))
        return equipment, np.concatenate(per_kw), np.concatenate(offset_kw), np.concatenate(fuel_kg)

    def _correct(self) -> bool:
        """Replay the answer, and solve again with its losses and broken limits. False if there was nothing new."""
        solution, before_kw, width = self._solution, self._offset_kw.copy(), self._per_kw.shape[1]
        values = self._regulation.values(solution[self._regulators.raised] - solution[self._regulators.lowered])
        setpoints = np.hstack([solution[self._operation.setpoints], values])
        broken = np.zeros(len(setpoints), bool)
        for steps, window in self._batches(np.arange(len(setpoints))):
            point = _probed(window, setpoints[steps])
            found_kw = point.flow_kw - np.einsum("tvs,tv->ts", self._per_kw[steps], point.controls[:, :width])
            self._offset_kw[steps[point.states.solved]] = found_kw[point.states.solved]
            broken[steps] = (point.margin.max(axis=1, initial=0) > 0) & point.states.solved
        height, clashes = self._highs.problem.height, self._one_way()
        for steps, window in self._batches(np.flatnonzero(broken), 2 * setpoints.shape[1] + 1):
            self._add_limits(steps, window, _probed(window, setpoints[steps]))
        same_losses = np.allclose(self._offset_kw, before_kw, 0, SLACK_KW)
        if same_losses and not clashes and height == self._highs.problem.height:
            return False
        self._highs.bound_rows(self._balance, self._offset_kw, self._offset_kw)
        self._solution = self._highs.solve()
        return True

    def _one_way(self) -> bool:
        """Where a store wastes energy by charging and discharging at once, bar the lesser. Says whether any did."""
        stores = self._operation.stores
        intake, output = self._solution[stores.intake], self._solution[stores.output]
        both = np.minimum(intake, output) > SLACK_KW
        self._highs.bound(Variable(np.where(intake < output, stores.intake.columns, stores.output.columns)[both]), 0, 0)
        return bool(both.any())

    def _add_limits(self, steps: np.ndarray, window: Window, point: Point) -> None:
        """Add rows for the worst limits, each in kW of its strongest control, if the controls can mend them."""
        worst = np.sort(point.margin, axis=1)[:, -_NEW_LIMITS:][:, :1]
        step, limit = np.nonzero((point.margin > 0) & (point.margin >= worst))
        linear = Estimates(window, point, window.width) if can_estimate(self._model) else tangents(window, point)
        per_kw, own = linear.of_limits(step, limit), np.s_[step, : window.width]
        room = (per_kw * point.controls[own]).sum(axis=1) - point.margin[step, limit] - _INSIDE
        mendable = np.minimum(per_kw * window.bottom[own], per_kw * window.top[own]).sum(axis=1) < room + _INSIDE
        per_kw[:, window.regulators] *= window.regulation.unit / self._regulation.unit
        step, per_kw, room = steps[step[mendable]], per_kw[mendable], room[mendable]
        if len(step):
            scale = np.abs(per_kw).max(axis=1)
            by_kw, by_regulator = np.hsplit((per_kw / scale[:, None]).round(8), [window.first_regulator])
            regulated = self._regulators.raised[step] - self._regulators.lowered[step]
            moved = (self._controls[step] * by_kw).sum(1) + (regulated * by_regulator).sum(1)
            penalty = self._price * self._span.counts[step]
            self._highs.problem.add_soft("linearised_limit", moved <= room / scale, penalty)


def _joined(terms: list[Any]) -> Any:
    """One group of terms from several, step after step."""
    return type(terms[0])(*map(np.concatenate, zip(*terms, strict=True)))


def _probed(window: Window, setpoints: np.ndarray) -> Point:
    """The point of independent steps, without its costs. That is enough to linearise at."""
    states = window.probe(np.arange(window.steps), setpoints)
    margin, nothing = window.margins.of(states), np.zeros(0)
    margin[:, window.export_limits] = -1
    return Point(window.controls(setpoints), states, flows(states), margin, nothing, nothing, nothing, nothing)
