"""Cuts for steps in which the cone invents losses on a radial power network, as it does at a voltage limit.

With a price on stored energy the steps are independent, and each one's true optimum costs no more than the
replay. That cut-off confines what the devices at each bus can inject, which confines each line's flow, and
over a range the true current lies below the chord of P^2 + Q^2. The chords confine the injections further, so
a few rounds give a cost that no real dispatch of the step can beat (optimality-based bound tightening).
"""

from typing import Any

import cvxpy as cp
import numpy as np

from iesenv.physics.states import States
from optim.omef import power
from optim.omef.bounds import Range
from optim.omef.district import District
from optim.omef.frame import Frame
from optim.omef.operation import Operation
from optim.omef.solve import SolverError, solve
from optim.omef.terms import Conditions, Lines, Nodes

WORTHWHILE = 4e-4  # the share of the cost that the loose steps' gap must exceed, and half of what the whole gap must
ROUNDS = 8
_SWEEPS = 8
_SAFETY = 1e-5  # by which ranges and cut-offs are widened, for the solver's error


def cuts(
    operation: Operation, numbers: Conditions, replay: States, worth: np.ndarray, solver: str | None
) -> list[cp.Constraint]:
    """Cuts for a solved relaxation. `worth` [steps, stores] prices a whole store, in the model's money.

    They hold at any prices, and are tightest at the marginal values of the true optimum.
    """
    district = operation.frame.district
    if "power" not in operation.branches or not district.networks["power"].graph.radial.all():
        return []
    money = district.unit_kw * district.unit_price * replay.model.step_hours
    penalty = replay.model.unserved_per_kwh / district.unit_price
    costs = _step_costs(operation, penalty, worth)
    replayed = replay.cost / money - (worth * _stored_shares(district, numbers, replay)).sum(axis=1)
    gap, real_loss = replayed - costs.value, replay.loss_kw.sum(axis=1) / district.unit_kw
    invented = np.asarray(operation.branches["power"].loss.value).sum(axis=1) - real_loss
    enough = WORTHWHILE * max(abs(replay.cost.sum()), np.abs(replay.cost).sum() / 10) / money
    # At a negative price the cone gains from every line's losses, and the rounds would be slow and in vain.
    paid = (numbers.carriers["power"].supplies.price >= 0).all()
    loose = paid & (invented > _SAFETY) & (gap > enough / numbers.steps / 4)
    if gap[loose].sum() < enough or gap.sum() < 2 * enough:
        return []
    steps = _Steps(district, numbers.at(loose), penalty, worth[loose], replayed[loose])
    least = steps.least_costs(enough / 2, solver)
    return [] if least is None else [costs[np.flatnonzero(loose)] >= least]


def _stored_shares(district: District, numbers: Conditions, replay: States) -> np.ndarray:
    """What each step of the replay puts into each store, as a share of its size."""
    stores, devices = district.stores, numbers.devices
    out = replay.device_kw[:, district.devices["row"].to_numpy(int)[stores]] / district.unit_kw
    hours = np.where(out > 0, devices.discharge[:, stores], devices.charge[:, stores])
    return -out * hours / np.maximum(devices.energy[:, stores], 1e-9)


def _step_costs(operation: Operation, penalty: float, worth: np.ndarray) -> Any:
    costs = operation.cost + penalty * operation.unserved
    if operation.fleet and worth.size:
        costs -= cp.sum(cp.multiply(worth, operation.fleet.gained), axis=1)
    return costs


class _Steps:
    """Independent steps below their cut-offs. One solve finds an extreme of one quantity in all of them."""

    def __init__(
        self, district: District, numbers: Conditions, penalty: float, worth: np.ndarray, cut_off: np.ndarray
    ) -> None:
        self._district, self._numbers, self._cut_off = district, numbers, cut_off
        operation, net = Operation(Frame(district, numbers)), district.networks["power"]
        carrying = operation.fleet.carrying if operation.fleet and worth.size else None
        self._costs = _step_costs(operation, penalty, worth)
        at = np.r_[district.device_at("power"), district.pump_at]
        self._buses = np.setdiff1d(at[at >= 0], net.supply_at)
        columns = [operation.injected[:, bus] for bus in self._buses]
        self._quantities = [self._costs, operation.unserved, *columns]
        self._weights = cp.Parameter(len(self._quantities))
        branches = operation.branches["power"]
        self._chord = [cp.Parameter(branches.flow.shape, value=np.zeros(branches.flow.shape)) for _ in range(4)]
        current, p, q = (
            cp.multiply(weight, value)
            for weight, value in zip(self._chord, (branches.current, branches.flow, branches.reactive), strict=False)
        )
        self._chord[3].value = np.ones(branches.flow.shape)
        constraints = [each for each in operation.constraints if each is not carrying]
        constraints += [
            self._costs <= cut_off + _SAFETY * (1 + np.abs(cut_off)),
            current - p - q <= self._chord[3],
        ]
        totals = cp.hstack([cp.sum(quantity) for quantity in self._quantities])
        self._problem = cp.Problem(cp.Minimize(self._weights @ totals), constraints)

    def least_costs(self, close: float, solver: str | None) -> np.ndarray | None:
        """A bound on each step's cost. The rounds end `close` to the cut-offs, or when they gain little."""
        best, left = None, np.inf
        for _ in range(ROUNDS):
            try:
                self._draw_chords(solver)
                found = np.minimum(self._extreme(0, 1, solver), self._cut_off)
            except SolverError:
                break
            best = found if best is None else np.maximum(best, found)
            before, left = left, (self._cut_off - best).sum()
            if left < close or left > 0.85 * before:
                break
        return best

    def _extreme(self, quantity: int, sign: int, solver: str | None) -> np.ndarray:
        """The least value in each step, or with `sign` -1 the greatest."""
        self._weights.value = sign * np.eye(len(self._quantities))[quantity]
        solve(self._problem, solver)
        value = self._quantities[quantity].value
        return value - sign * _SAFETY * (0.1 + np.abs(value))

    def _draw_chords(self, solver: str | None) -> None:
        """room * l <= (P_low + P_high) P - P_low P_high + the same for Q."""
        injected = np.zeros((2, self._numbers.steps, len(self._district.networks["power"].nodes)))
        for position, bus in enumerate(self._buses):
            injected[:, :, bus] = [self._extreme(2 + position, sign, solver) for sign in (1, -1)]
        shed = np.maximum(self._extreme(1, -1, solver), 0)[:, None]
        p, q, room = _line_ranges(self._district, self._numbers, Range(*injected), shed)
        scale = np.maximum(p.size**2 + q.size**2, 1e-6)
        values = room, p.low + p.high, q.low + q.high, -p.low * p.high - q.low * q.high + _SAFETY * scale
        for parameter, value in zip(self._chord, values, strict=True):
            parameter.value = value / scale


def _line_ranges(
    district: District, numbers: Conditions, injected: Range, shed: np.ndarray
) -> tuple[Range, Range, np.ndarray]:
    """Each line's ranges of P and Q, and its least (u + w) / 2 - |z|^2 l / 4, by sweeps over intervals."""
    net, (nodes, loads, _, lines) = district.networks["power"], numbers.carriers["power"]
    assert isinstance(lines, Lines)
    beyond, halves = net.graph.surely_beyond[net.link].T, (net.heads + net.tails) / 2
    at_loads = net.placing(net.load_at)
    fixed_kvar = numbers.devices.reactive @ net.placing(district.device_at("power"))
    spared = np.minimum(shed / np.maximum(loads.active, 1e-12), 1) * (loads.active > 0)
    drawn = []
    for load, given in (loads.active, injected), (loads.reactive, Range(fixed_kvar, fixed_kvar)):
        less = power.between(load, 1 - spared, np.ones_like(spared))
        drawn.append(Range(less.low @ at_loads - given.high, less.high @ at_loads - given.low))

    potential = Range(nodes.floor.copy(), nodes.ceiling.copy())
    current = Range(0 * lines.r, lines.most_squared_current)
    for _ in range(_SWEEPS):
        flows = []
        for nodal, shunt, own, series in zip(
            drawn, power.shunts(district, net), (lines.g, -lines.b), (lines.r, lines.x), strict=True
        ):
            ends = (own * lines.tail_gain) @ net.tails / 2 + (own * lines.head_gain) @ net.heads / 2
            parts = zip(nodal, power.between(shunt + ends, *potential), power.between(series, *current), strict=True)
            flows.append(Range(*((node + at_bus + lost @ halves) @ beyond for node, at_bus, lost in parts)))
        _sweep_potentials(district, lines, potential, *flows)
        mean, quarter = (
            power.mean_potentials(net, lines.tail_gain, lines.head_gain, Nodes(*potential)),
            (lines.r**2 + lines.x**2) / 4,
        )
        room = Range(np.maximum(mean.low - quarter * current.high, 1e-6), mean.high)
        least = sum(np.maximum(np.maximum(flow.low, -flow.high), 0) ** 2 for flow in flows) / room.high
        most = np.minimum(sum(flow.size**2 for flow in flows) / room.low, current.high)
        current = Range(np.minimum(least, most), most)
    return flows[0], flows[1], room.low


def _sweep_potentials(district: District, lines: Lines, potential: Range, p: Range, q: Range) -> None:
    """Narrow the squared voltages in place, from the supplies outwards, by w = u - 2 (r P + x Q)."""
    net = district.networks["power"]
    resistive, reactive = power.between(2 * lines.r, *p), power.between(2 * lines.x, *q)
    drop = Range(resistive.low + reactive.low, resistive.high + reactive.high)
    for k in np.argsort(-net.graph.surely_beyond.sum(axis=1)[net.link]):
        tail, head = net.graph.tail[net.link[k]], net.graph.head[net.link[k]]
        low, high = (
            (lines.tail_gain[:, k] * start[:, tail] - fall[:, k]) / lines.head_gain[:, k]
            for start, fall in zip(potential, reversed(drop), strict=True)
        )
        potential.low[:, head] = np.clip(low, potential.low[:, head], potential.high[:, head])
        potential.high[:, head] = np.clip(high, potential.low[:, head], potential.high[:, head])
