"""Optimality-based bound tightening, for steps in which the cone invents losses on a radial power network.

It does that at an upper voltage limit, since losses lower the voltage. With a price on stored energy the steps are
independent, and each step's true optimum costs no more than the replay. Each round then goes:

1. Below that *cut-off*, find the range of what the devices at each bus can inject.
2. From those, find the range of each line's flow.
3. Over that range the true current lies below the chord of P^2 + Q^2. Add the chords, which narrow the next ranges.

A few rounds give a cost that no real dispatch of the step can beat.
"""

import numpy as np

from iesenv._graphs import incidence
from iesenv.physics.records import POWER
from iesenv.physics.states import States
from optim.model.district import District, standing
from optim.model.horizon import Periods
from optim.model.networks import power
from optim.model.networks.nodal import Nodal
from optim.model.operation import Operation
from optim.model.ranges import Range
from optim.model.terms import Conditions, Lines, Nodes
from optim.solvers import Constraint, Expression, Problem, Solution, SolverError, conic

WORTHWHILE = 4e-4  # the share of the cost that the loose steps' gap must exceed, and half of what the whole gap must
ROUNDS = 8  # at the most
_SLOW = 0.85  # A round that leaves more than this share of the gap is the last.
_SWEEPS = 8  # of interval arithmetic along the tree, in each round
_SAFETY = 1e-5  # by which ranges and cut-offs are widened, for the solver's error


def tighten(
    numbers: Conditions,
    operation: Operation,
    solution: Solution,
    replay: States,
    stored_value: np.ndarray | None,
    solver: str | None,
) -> Constraint | None:
    """Rows that bound the cost of each loose step of a solved relaxation. None if there is too little to gain.

    `stored_value` [steps, devices] is per kWh. The rows hold at any values, and are tightest at the marginal ones.
    """
    district = standing(replay.model.case)
    net = district.networks.get("power")
    if stored_value is None or net is None or not len(net.variants) or not net.graph.radial.all():
        return None
    money, stores = district.places.unit_cost, operation.stores
    value = stored_value[:, stores.which] * district.unit_kw / money
    costs = _step_costs(district, operation, value)
    run, out = np.zeros(operation.problem.width), replay.device_kw[:, stores.which] / district.unit_kw
    run[stores.output.columns], run[stores.intake.columns] = np.maximum(out, 0), np.maximum(-out, 0)
    replayed = replay.cost / money - (value * stores.gained.at(run)).sum(axis=1)
    gap = replayed - solution[costs]
    lost = solution[operation.ledger.inflow(district.numbering(net, np.where(net.live, 0, -1)), 1)][:, 0]
    shunted = np.nan_to_num(replay.v_pu) ** 2 @ power.shunts(district, net)[0]
    invented = lost - shunted - replay.loss_kw.sum(axis=1) / district.unit_kw
    enough = WORTHWHILE * max(abs(replay.cost.sum()), np.abs(replay.cost).sum() / 10) / money
    # At a negative price the cone gains from every line's losses, and the rounds would be slow and in vain.
    paid = (numbers.equipment.supplies.price[:, net.supplies.index] >= 0).all()
    loose = paid & (invented > _SAFETY) & (gap > enough / len(replay) / 4)
    if gap[loose].sum() <= enough or gap.sum() < 2 * enough:
        return None
    solver = solver or "CLARABEL"  # Below the cut-offs there is next to no room, and ECOS strays from it.
    least = _Steps(district, numbers.at(loose), value[loose], replayed[loose], solver).least_costs(enough / 2)
    return None if least is None else costs[loose] >= least


def _injecting(district: District, numbers: Conditions) -> list[np.ndarray]:
    """The buses without a supply whose active power is controlled, and those whose reactive power is."""
    at, devices = district.device_at("power"), numbers.equipment.devices
    controlled = np.r_[at, district.pump_at], at[(devices.reactive_low < devices.reactive_high).any(axis=0)]
    return [np.setdiff1d(buses, np.r_[district.networks["power"].supply_at, -1]) for buses in controlled]


def _step_costs(district: District, operation: Operation, value: np.ndarray) -> Expression:
    return operation.ledger.own_cost(district.unserved_price) - (value * operation.stores.gained).sum(1)


class _Steps:
    """Independent steps below their cut-offs. One solve finds an extreme of one quantity in all of them."""

    def __init__(
        self, district: District, numbers: Conditions, value: np.ndarray, cut_off: np.ndarray, solver: str | None
    ) -> None:
        self._district, self._numbers, self._cut_off, self._solver = district, numbers, cut_off, solver
        operation = Operation(Problem(), district.places, Periods((1,) * len(cut_off)), numbers.equipment)
        networks, net = Nodal(operation.ledger, district, numbers), district.networks["power"]
        self._problem = self._without_chords = operation.problem
        self._costs, self._unserved = _step_costs(district, operation, value), operation.ledger.unserved()
        self._problem.add("cut_off", self._costs <= cut_off + _SAFETY * (1 + np.abs(cut_off)))
        self._lines, at = networks.branches["power"], district.device_at("power")
        active = net.by_node(operation.setpoints * operation.devices.yields[POWER], at)
        active -= net.by_node(networks.pumped, district.pump_at)
        self._injected = active, Expression.of(net.by_node(operation.devices.reactive, at))
        self._buses = _injecting(district, numbers)

    def least_costs(self, close: float) -> np.ndarray | None:
        """A bound on each step's cost. The rounds end `close` to the cut-offs, or when they gain little."""
        best, left = None, np.inf
        for _ in range(ROUNDS):
            try:
                self._draw_chords()
                found = np.minimum(self._extreme(self._costs, 1), self._cut_off)
            except SolverError:
                break
            best = found if best is None else np.maximum(best, found)
            before, left = left, (self._cut_off - best).sum()
            if left < close or left > _SLOW * before:
                break
        return best

    def _extreme(self, quantity: Expression, sign: int) -> np.ndarray:
        """The least value in each step, or with `sign` -1 the greatest."""
        problem = self._problem.copy()
        problem.minimise(sign * quantity)
        value = conic.solve(problem, self._solver)[quantity]
        return value - sign * _SAFETY * (0.1 + np.abs(value))

    def _draw_chords(self) -> None:
        """room * l <= (P_low + P_high) P - P_low P_high + the same for Q."""
        injected, lines = [], self._lines
        for given, buses in zip(self._injected, self._buses, strict=True):
            injected.append(Range(*(span := np.array([given.constant] * 2))))
            for bus in buses:
                span[:, :, bus] = [self._extreme(given[:, bus], sign) for sign in (1, -1)]
        shed = np.maximum(self._extreme(self._unserved, -1), 0)[:, None]
        p, q, room = _line_ranges(self._district, self._numbers, injected, shed)
        chord = (p.low + p.high) * lines.flow - p.low * p.high + (q.low + q.high) * lines.reactive - q.low * q.high
        self._problem = self._without_chords.copy()
        self._problem.add("chord", (room * lines.current - chord) / np.maximum(p.size**2 + q.size**2, 1e-6) <= _SAFETY)


def _line_ranges(
    district: District, numbers: Conditions, injected: list[Range], shed: np.ndarray
) -> tuple[Range, Range, np.ndarray]:
    """Each line's ranges of P and Q, and its least (u + w) / 2 - |z|^2 l / 4, by sweeps over intervals."""
    net, (nodes, lines) = district.networks["power"], numbers.networks["power"]
    assert isinstance(lines, Lines)
    tails, heads, at_loads = (incidence(at, len(net.nodes)) for at in (net.tail, net.head, net.load_at))
    beyond, halves = net.graph.surely_beyond[net.link].T, (heads + tails) / 2
    active, reactive = (part[:, net.loads.index] for part in numbers.equipment.loads)
    gains = power.gains(net, lines)
    spared = np.minimum(shed / np.maximum(active, 1e-12), 1) * (active > 0)
    drawn = []
    for load, given in zip((active, reactive), injected, strict=True):
        less = power.drawn_by(load, 1 - spared, np.ones_like(spared))
        drawn.append(Range(less.low @ at_loads - given.high, less.high @ at_loads - given.low))

    potential = Range(nodes.floor.copy(), nodes.ceiling.copy())
    current = Range(0 * lines.r, lines.most_squared_current)
    for _ in range(_SWEEPS):
        flows = []
        for nodal, shunt, own, series in zip(
            drawn, power.shunts(district, net), (lines.g, -lines.b), (lines.r, lines.x), strict=True
        ):
            ends = zip(*(power.drawn_by(own / 2, *gain) for gain in gains), strict=True)
            low, high = (power.drawn_by(shunt + tail @ tails + head @ heads, *potential) for tail, head in ends)
            parts = zip(nodal, (low.low, high.high), power.drawn_by(series, *current), strict=True)
            flows.append(Range(*((node + at_bus + lost @ halves) @ beyond for node, at_bus, lost in parts)))
        _sweep_potentials(district, lines, potential, *flows)
        mean = power.mean_potentials(net, gains, Nodes(*potential))
        quarter = (lines.r**2 + lines.x**2) / 4
        room = Range(np.maximum(mean.low - quarter * current.high, 1e-6), mean.high)
        least = sum(np.maximum(np.maximum(flow.low, -flow.high), 0) ** 2 for flow in flows) / room.high
        most = np.minimum(sum(flow.size**2 for flow in flows) / room.low, current.high)
        current = Range(np.minimum(least, most), most)
    return flows[0], flows[1], room.low


def _sweep_potentials(district: District, lines: Lines, potential: Range, p: Range, q: Range) -> None:
    """Narrow the squared voltages in place, from the supplies outwards, by w = u - 2 (r P + x Q)."""
    net = district.networks["power"]
    resistive, reactive = power.drawn_by(2 * lines.r, *p), power.drawn_by(2 * lines.x, *q)
    drop = Range(resistive.low + reactive.low, resistive.high + reactive.high)
    tail_gain, head_gain = power.gains(net, lines)
    for k in np.argsort(-net.graph.surely_beyond.sum(axis=1)[net.link]):
        tail, head = net.tail[k], net.head[k]
        sides = zip(tail_gain, potential, reversed(drop), reversed(head_gain), strict=True)
        low, high = ((gain[:, k] * start[:, tail] - fall[:, k]) / over[:, k] for gain, start, fall, over in sides)
        potential.low[:, head] = np.clip(low, potential.low[:, head], potential.high[:, head])
        potential.high[:, head] = np.clip(high, potential.low[:, head], potential.high[:, head])
