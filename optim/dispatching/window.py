"""Consecutive steps as the optimiser sees them: levers, what they cost, and what the simulator makes of them.

A lever is a power that is never negative. There is one for each device, then one for charging each store,
then one for shedding each load. A store's set point is its own lever less its charging lever.
"""

from typing import Any, NamedTuple

import numpy as np

from iesenv.physics.model import Model
from iesenv.physics.records import HEAT
from iesenv.physics.run import probe, run
from iesenv.physics.states import States
from optim.dispatching.margins import Margins

# What a search may leave over a limit: a twentieth and a hundredth of what counts as broken.
SLACK_KW = 5e-4
SLACK_MARGIN = 1e-6
LEEWAY = 10  # times the slack, which is still less than counts as broken


class Goal(NamedTuple):
    """What is asked of a window besides low cost. Arrays have an entry per device."""

    stored_kwh: np.ndarray
    final_low_kwh: np.ndarray
    final_high_kwh: np.ndarray
    end_value: np.ndarray  # money per kWh left in a store
    serve_all: bool = False  # shed only where nothing else helps
    anchor_kw: np.ndarray | None = None  # seek the set points nearest to these, whatever they cost
    outages: np.ndarray | None = None  # [steps, devices + branches]


class Point(NamedTuple):
    """Levers as the simulator applied them, and their outcome."""

    levers: np.ndarray
    states: States
    flow_kw: np.ndarray  # from each supply
    margin: np.ndarray
    cost: np.ndarray  # of each step
    penalty: np.ndarray  # of each step, for what it breaks
    excess: np.ndarray  # each step's worst breach, in units of the slack allowed

    @property
    def merit(self) -> float:
        return float(self.cost.sum() + self.penalty.sum())

    @property
    def holds(self) -> bool:
        return bool(self.excess.max() <= 1)

    @property
    def will_pass(self) -> bool:
        return bool(self.excess.max() <= LEEWAY)


def flows(states: States) -> np.ndarray:
    """Each supply's kW. Water that flows back too cold to be worth any still counts, by its mass."""
    return np.where(states.backflow_kw > 0, -states.backflow_kw, states.supply_kw)


def refill(model: Model, stored_kwh: np.ndarray | None = None, *, serve_all: bool = False) -> Goal:
    """The usual goal: each store ends at least as full as it starts, unless it is a balancing one."""
    stored = model.capacity_kwh / 2 if stored_kwh is None else np.asarray(stored_kwh, float)
    return Goal(stored, stored * ~model.balancing, model.capacity_kwh, np.zeros(len(stored)), serve_all)


class Window:
    """The data of some rows, and an exact penalty function over their levers."""

    def __init__(self, model: Model, rows: range | np.ndarray, goal: Goal) -> None:
        self.model, self.rows, self.goal = model, np.asarray(rows), goal
        self.steps, self.devices = len(self.rows), len(model.capacity_kw)
        self.stores = np.flatnonzero(model.is_store)
        self.heats = model.device_network[:, HEAT] >= 0  # the devices on a heat network
        self.controls = self.devices + len(self.stores)  # the levers that are not shedding
        self.chargers = np.arange(self.devices, self.controls)
        self.followers = np.flatnonzero(np.append(model.balancing, model.balancing[self.stores]))
        self.cooling_kg_per_s: np.ndarray | None = None  # [steps, heat pipes], where that is not the pipes' own
        self.keep, self.charge, self.discharge = (part[..., self.stores] for part in model.storage(self.rows))
        self.low_kw, self.high_kw = model.device_range(self.rows)
        if goal.outages is not None:
            # Asked for its most, a device that is out, or that an outage cuts off, gives nothing.
            working = self.probe(np.arange(self.steps), self.high_kw).device_kw > 0
            self.low_kw, self.high_kw = self.low_kw * working, self.high_kw * working
        self.load_kw = model.load_kw(self.rows)
        self.sheddable_kw = np.maximum(self.load_kw, 0) * (model.load_network >= 0)
        self.top = np.hstack([self.high_kw, -self.low_kw[:, self.stores], np.zeros_like(self.load_kw)])
        self.shedding = np.zeros(self.steps, bool)  # the steps in which load may be shed
        self.export_limits = np.flatnonzero(model.limits["quantity"].to_numpy() == "export_max_kw")
        self.exporters = np.flatnonzero(np.isfinite(model.export_max_kw))  # the supplies of those limits
        self.margins = Margins(model)
        self._set_prices()
        # Where a limit cannot be met, these ease it to what can be.
        self.allowed_margin = np.zeros((self.steps, len(model.limits)))
        self.export_kw = np.tile(model.export_max_kw, (self.steps, 1))
        self.reserve_kw = np.zeros_like(self.export_kw)  # by which supplies are kept clear of backflow
        self.final_low_kwh = goal.final_low_kwh[self.stores]
        self.final_high_kwh = goal.final_high_kwh[self.stores]

    def _set_prices(self) -> None:
        """Money per kW and step. Each penalty is far above all that the one before it could buy."""
        model, hours = self.model, self.model.step_hours
        buy, sell = model.prices(self.rows)
        dearest = max(np.abs(part).max(initial=1e-3) for part in (buy, sell, model.om_per_kwh))
        dearest = max(dearest, np.abs(self.goal.end_value).max(initial=0))
        self.buy, self.sell, self.dearest = buy * hours, sell * hours, dearest * hours
        running = np.append(model.om_per_kwh, model.om_per_kwh[self.stores]) * hours
        prohibitive = max(model.unserved_per_kwh, 100 * dearest) * hours
        if self.goal.anchor_kw is not None:
            self.buy, self.sell, running = 0 * buy, 0 * sell, 0 * running
            self.distance = ~model.balancing / np.maximum(model.capacity_kw, 1e-3)
            prohibitive = 100 * self.distance.max(initial=1e-3)
        self.shed_price = 10 * prohibitive if self.goal.serve_all else model.unserved_per_kwh * hours
        self.lever_price = np.append(running, np.full(self.load_kw.shape[1], self.shed_price))
        self.end_price = max(self.shed_price, prohibitive) * 10 / hours
        self.backflow_price = max(self.shed_price, prohibitive) * 100
        self.size_kw = max(np.abs(self.load_kw).sum(axis=1).max(), model.capacity_kw.sum(), 1e-3)
        self.collapse_price = 1000 * self.backflow_price * self.size_kw
        self.margin_price = np.full(len(model.limits), self.collapse_price / 100)

    @property
    def width(self) -> int:
        """How many levers are in play."""
        return self.top.shape[1] if self.shedding.any() else self.controls

    def balancers(self) -> list[tuple[int, np.ndarray]]:
        """Each network that has balancing devices, with those devices."""
        work = self.model.work
        carrier = work.ports["carrier"][work.devices["follows"]]
        network = self.model.device_network[np.arange(self.devices), carrier]
        network = np.where(self.model.balancing, network, -1)
        return [(each, np.flatnonzero(network == each)) for each in np.unique(network[network >= 0])]

    def allow_shedding(self, steps: np.ndarray) -> None:
        self.shedding |= steps
        self.top[steps, self.controls :] = self.sheddable_kw[steps]

    def levers(self, setpoints: np.ndarray, shed: np.ndarray | None = None) -> np.ndarray:
        shed = np.zeros_like(self.load_kw) if shed is None else shed
        return np.hstack([np.maximum(setpoints, 0), np.maximum(-setpoints[:, self.stores], 0), shed])

    def setpoints(self, levers: np.ndarray) -> np.ndarray:
        setpoints = levers[:, : self.devices].copy()
        setpoints[:, self.stores] -= levers[:, self.chargers]
        return setpoints

    def shed(self, levers: np.ndarray) -> np.ndarray:
        return levers[:, self.controls :].copy()

    def replay(self, levers: np.ndarray) -> Point:
        shed, branches = self.shed(levers), self._branches(slice(None))
        return self.judge(
            run(self.model, self.rows, self.setpoints(levers), shed, self.goal.stored_kwh, **branches), shed
        )

    def probe(self, steps: np.ndarray, setpoints: np.ndarray, *more: np.ndarray) -> States:
        """Independent trials of some steps, in which balancing devices obey too."""
        return probe(self.model, self.rows[steps], setpoints, *more, **self._branches(steps), balancing=False)

    def _branches(self, steps: np.ndarray | slice) -> dict[str, Any]:
        changes = {"outages": self.goal.outages, "cooling_kg_per_s": self.cooling_kg_per_s}
        return {name: values[steps] for name, values in changes.items() if values is not None}

    def judge(self, states: States, shed: np.ndarray) -> Point:
        levers, flow = self.levers(states.device_kw, shed), flows(states) - self.reserve_kw
        margin = self._margin(slice(None), states)
        cost, penalty, excess = self.charges(levers, flow, margin, states.stored_kwh[-1, self.stores])
        if not states.solved.all():
            penalty[~states.solved] += self.collapse_price
            excess[~states.solved] = np.inf
        return Point(levers, states, flow, margin, cost, penalty, excess)

    def merits(self, steps: np.ndarray, levers: np.ndarray, leeway: float = 1) -> np.ndarray:
        """Cost plus penalties of independent trials of some steps, whatever they leave in store.

        They may break limits by `leeway` times the slack.
        """
        states = self.probe(steps, self.setpoints(levers), self.shed(levers))
        flow = flows(states) - self.reserve_kw[steps]
        cost, penalty, _ = self._step_charges(steps, levers, flow, self._margin(steps, states), leeway)
        return np.where(states.solved, cost + penalty, np.inf)

    def _margin(self, steps: np.ndarray | slice, states: States) -> np.ndarray:
        margin = self.margins.of(states) - self.allowed_margin[steps]
        margin[:, self.export_limits] = -1
        return margin

    def charges(
        self, levers: np.ndarray, flow: np.ndarray, margin: np.ndarray, level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each step's cost, penalty and excess, in a replay or a forecast whose stores end at `level`."""
        cost, penalty, excess = self._step_charges(slice(None), levers, flow, margin)
        cost[-1] -= self.goal.end_value[self.stores] @ level
        missed = np.maximum(self.final_low_kwh - level, level - self.final_high_kwh)
        penalty[-1] += self.end_price * np.maximum(missed - SLACK_KW, 0).sum()
        excess[-1] = max(excess[-1], missed.max(initial=0) / SLACK_KW)
        return cost, penalty, excess

    def _step_charges(
        self, steps: np.ndarray | slice, levers: np.ndarray, flow: np.ndarray, margin: np.ndarray, leeway: float = 1
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cost = levers @ self.lever_price + (np.where(flow > 0, self.buy[steps], self.sell[steps]) * flow).sum(axis=1)
        if self.goal.anchor_kw is not None:
            cost += np.abs(self.setpoints(levers) - self.goal.anchor_kw[steps]) @ self.distance
        penalty, excess = np.zeros(len(levers)), np.zeros(len(levers))
        for breach, slack, price in (
            (flow - self.model.max_kw, SLACK_KW, self.shed_price),
            (-flow - self.export_kw[steps], SLACK_KW, self.backflow_price),
            (margin, SLACK_MARGIN, self.margin_price),
        ):
            worst = breach.max(axis=1, initial=0)
            excess = np.maximum(excess, worst / slack)
            if worst.max() > slack:
                penalty += (price * np.maximum(breach - leeway * slack, 0)).sum(axis=1)
        return cost, penalty, excess

    def misses_end(self, point: Point) -> bool:
        level = point.states.stored_kwh[-1, self.stores]
        return bool((np.maximum(self.final_low_kwh - level, level - self.final_high_kwh) > SLACK_KW).any())

    def waive(self, stuck: Point, fallback: Point) -> None:
        """Ease each limit that `stuck` still breaks as far as `fallback` breaks it."""
        self.allowed_margin += np.where(stuck.margin > SLACK_MARGIN, np.maximum(fallback.margin, 0), 0)
        backflow = -stuck.flow_kw - self.export_kw > SLACK_KW
        self.export_kw = np.where(backflow, np.maximum(self.export_kw, -fallback.flow_kw), self.export_kw)
        level, reached = (point.states.stored_kwh[-1, self.stores] for point in (stuck, fallback))
        short, over = level < self.final_low_kwh - SLACK_KW, level > self.final_high_kwh + SLACK_KW
        self.final_low_kwh = np.where(short, np.minimum(level, reached), self.final_low_kwh)
        self.final_high_kwh = np.where(over, np.maximum(level, reached), self.final_high_kwh)
