"""The relaxation that bounds a dispatch from below: the components, with as much of the networks as the bound needs.

The networks are first a few linear rows in each step. If that leaves a gap, they are cones where those rows fall short.
Units may first be partly on. If that leaves a gap, HiGHS branches on them.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from iesenv.case import schema
from iesenv.physics.peaks import NO_PEAKS, Peaks
from iesenv.physics.states import States
from optim.dispatching.tightening import tighten
from optim.model.components.charging import Stays
from optim.model.conditions import conditions
from optim.model.district import District, standing
from optim.model.extra import measured
from optim.model.horizon import LinkingRows, Periods
from optim.model.networks import heat
from optim.model.networks.linear import Injections, LinearNetworks
from optim.model.operation import Operation
from optim.model.terms import Conditions, Lines
from optim.solvers import INF, Expression, Infeasible, Problem, Solution, SolverError, conic
from optim.solvers.highs import DEVEX, Highs

# Gaps, as shares of the cost.
CLOSE = 2e-5  # at which no more rows are sought, and branching stops
WORTH_CONES, WORTH_BRANCHING = 1e-4, 3e-4  # from which each begins
LONG_STEPS = 48  # Beyond so many, rounds of rows take long. Their gap then grows in proportion, up to that for cones.
LARGE_NODES = 300  # Beyond so many, cones take seconds. The gap for them then grows in proportion, up to tenfold.
ROUNDS = 12  # of rows, at the most
_SIMPLEX: dict[str, Any] = DEVEX | {"presolve": "off"}
# Only the bound is wanted. The search for solutions and the restarts would take five times as long as the rest.
_BRANCHING: dict[str, Any] = {"mip_max_nodes": 200, "mip_rel_gap": 0.0, "mip_heuristic_effort": 0.0}
_BRANCHING |= {f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")}
_BRANCHING |= {"mip_allow_restart": False}
_ACCURACY = 5e-7  # of the solvers' optima, by which a bound is rounded down
_FAR = 0.05  # a margin, which the cones' optimum is not expected to use up
_ROOM = 1e-3  # a margin. A limit that the replay keeps further from has no price, and so adds nothing to the bound.


class Relaxed(NamedTuple):
    cost: float
    failure: str = ""  # of the cone solvers, if the bound had to do without them


class UnitEnds(NamedTuple):
    """How the units of a stretch join the rest of the horizon. Arrays are [2, units], for its start and its end."""

    state: np.ndarray | None  # at the start. Without one, they may be in any.
    value: np.ndarray  # of being on, which it pays at the start and earns at the end
    replayed: np.ndarray  # whether they are on


class SessionTerms(NamedTuple):
    """The sessions of a stretch. One that a seam cuts needs nothing here, but pays its `value` per kWh."""

    stays: Stays
    value: np.ndarray  # by stay
    due: float  # the value of all that those need which end in this stretch
    replayed_kwh: np.ndarray


class Stretch(NamedTuple):
    """What is asked of some steps, and how they join the rest of a horizon. Levels and values are by device."""

    stored_kwh: np.ndarray  # as the replay starts
    linking: LinkingRows
    peaks: Peaks = NO_PEAKS
    start_value: np.ndarray | None = None  # per kWh. With one, the stores start at any level, and pay for it.
    stored_value: np.ndarray | None = None  # [steps, devices], per kWh. With one, loose steps are tightened.
    units: UnitEnds | None = None  # without it, they are not committed
    sessions: SessionTerms | None = None
    held_shed: np.ndarray | None = None  # [steps, loads]: where each sheds just what it does in the replay


def around(replay: States, linking: LinkingRows, peaks: Peaks) -> tuple[District, Conditions, Operation]:
    """The components in the steps of a replay, with the numbers that make that replay one of their points."""
    district = standing(replay.model.case)
    numbers = conditions(district, replay.rows, replay)
    operation = Operation(Problem(), district.places, Periods((len(replay),)), numbers.equipment)
    operation.link(linking.eased(linking.values(measured(replay))))
    if len(peaks.price):
        operation.problem.minimise(operation.charge(peaks).cost / district.places.unit_cost)
    return district, numbers, operation


def relax(replay: States, stretch: Stretch, solver: str | None = None) -> Relaxed:
    """A lower bound on the cost of the replay's steps, with heat temperatures and friction factors as in it.

    A `solver` that is named gets the cones of all steps.
    """
    relaxation, failure = _Relaxation(replay, stretch), ""
    solution, unsettled = relaxation.solve_with_rows()
    try:
        if solver or relaxation.gap > relaxation.worth_cones:
            relaxation.solve_with_cones(unsettled, solver)
    except SolverError as error:
        failure = str(error)
    try:
        if relaxation.gap > WORTH_BRANCHING:
            relaxation.branch(solution)
    except SolverError as error:
        failure = str(error)
    return Relaxed(relaxation.cost, failure)


def marginal_values(replay: States, stretch: Stretch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From linear rows alone: the values of a stored kWh, of a unit being on, and of a kWh for a session."""
    return _Relaxation(replay, stretch).marginal_values()


class _Relaxation:
    """The relaxed problem of a stretch. Each solve raises its bound. Costs are in the model's units."""

    def __init__(self, replay: States, stretch: Stretch) -> None:
        self._replay, self._stretch, self._bound = replay, stretch, -INF
        district, numbers, operation = around(replay, stretch.linking, stretch.peaks)
        self._district, self._numbers, self._operation = district, numbers, operation
        self._problem, money = operation.problem, district.places.unit_cost
        self._replayed = self._complete()
        self._size = max(abs(replay.cost.sum()), np.abs(replay.cost).sum() / 10, 1e-9) / money
        self._integers, self._problem.integers = self._problem.integers, self._problem.integers[:0]
        self._linear = LinearNetworks(operation.ledger, district, numbers, replay.v_pu**2)
        self._linear.add_tangents(_given_in(replay, district, operation, self._linear))
        self.worth_cones = WORTH_CONES * np.clip(len(replay.model.node_network) / LARGE_NODES, 1, 10)

    @property
    def gap(self) -> float:
        """What the replay costs above the bound so far, as a share."""
        return (self._replayed - self._bound) / self._size

    def solve_with_rows(self) -> tuple[Solution, dict[str, np.ndarray]]:
        """Add the rows that the optimum breaks, until the gap is closed or they gain little.

        Returns the last optimum and, if the rounds have run out, each carrier's steps in which it breaks a row.
        """
        linear, highs = self._linear, Highs(self._problem, **_SIMPLEX)
        close = CLOSE * np.clip(len(self._replay) / LONG_STEPS, 1, WORTH_CONES / CLOSE)
        unsettled = {name: np.zeros(len(self._replay), bool) for name in linear.given}
        for left in reversed(range(ROUNDS)):
            if not (solution := highs.solve()).feasible:
                raise Infeasible("HiGHS: infeasible")
            before, self._bound = self.gap, solution.cost
            cuts = linear.broken(linear.at(solution.values), tangents=close < self.gap < before - close / 2)
            if not cuts:
                break
            for cut in cuts:
                if left:
                    linear.add(cut)
                else:
                    unsettled[cut.carrier][cut.step] = True
        return solution, unsettled

    def solve_with_cones(self, unsettled: dict[str, np.ndarray], solver: str | None) -> None:
        """Solve with cones in the `unsettled` steps, and wherever the rows leave out something that matters.

        The cones' duals then become further rows, for branching to use.
        """
        linear, replay = self._linear, self._replay
        wanted = {name: steps | self._left_out(name) | bool(solver) for name, steps in unsettled.items()}
        if not np.any([*wanted.values()]):
            return
        cones = linear.with_cones(wanted, self._idle_gas() & (not solver))
        solution = conic.solve(cones.problem, solver)
        self._bound = max(self._bound, solution.cost)
        if solution.duals.size:
            linear.learn(cones, solution)
        rows = tighten(self._numbers, self._operation, solution, replay, self._stretch.stored_value, solver)
        if rows is not None:
            for problem in self._problem, cones.problem:
                problem.add("least_step_cost", rows)
            with suppress(SolverError):  # the bound without them stands
                self._bound = max(self._bound, conic.solve(cones.problem, solver).cost)

    def branch(self, relaxed: Solution) -> None:
        """Solve with whole commitments, and the rows found so far.

        A unit at its least load makes it pay to waste energy. So a store that both charged and discharged in the
        `relaxed` solution gets a binary too.
        """
        if not len(self._integers):
            return
        problem, stores = self._problem, self._operation.stores
        both = np.minimum(relaxed[stores.intake], relaxed[stores.output]) > _ACCURACY
        problem.integers, most = self._integers, problem.high[stores.intake.columns[both]]
        charging = problem.variable("charges", 0, 1, most.shape, integer=True)
        problem.add("one_way", stores.intake[both] <= most * charging)
        problem.add("one_way", stores.output[both] <= most * (1 - charging))
        options, enough = _BRANCHING | {"mip_abs_gap": WORTH_CONES * self._size}, self._replayed - CLOSE * self._size
        if (bound := Highs(problem).branch(options, lambda bound: bound >= enough).bound) == INF:
            raise Infeasible("HiGHS: no commitment is feasible")
        self._bound = max(self._bound, bound)

    @property
    def cost(self) -> float:
        """The bound, in money."""
        return (self._bound - _ACCURACY * (1 + abs(self._bound))) * self._district.places.unit_cost

    def marginal_values(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        duals, places = self.solve_with_rows()[0].duals, self._district.places
        stored, stores = np.zeros((len(self._replay), len(places.is_store))), self._operation.stores
        stored[:, stores.which] = -duals[stores.balance]
        per_kwh = places.unit_cost / places.unit_kw
        return stored * per_kwh, -duals[self._switching] * places.unit_cost, duals[self._charging] * per_kwh

    def _complete(self) -> float:
        """Add the units, the sessions, the start and the objective. Returns what the replay costs by that objective."""
        replay, stretch, operation, problem = self._replay, self._stretch, self._operation, self._problem
        model, stores = replay.model, operation.stores
        unit_kw, money = self._district.unit_kw, self._district.places.unit_cost
        replayed = replay.cost.sum() + stretch.peaks.cost(replay.supply_kw)
        replayed += stretch.linking.price @ stretch.linking.values(measured(replay))
        self._switching, self._charging = np.zeros((len(replay), 0), int), np.zeros(0, int)  # rows
        if len(model.units) and (units := stretch.units):
            commitment = operation.commit(model.work.units, model.step_hours, units.state)
            problem.minimise((units.value[0] * commitment.was_on - units.value[1] * commitment.on[-1]) / money)
            replayed += units.value[0] @ units.replayed[0] - units.value[1] @ units.replayed[1]
            self._switching = commitment.switching
        if sessions := stretch.sessions:
            charging = operation.plug_in(sessions.stays, model.work.devices["charger"])
            problem.minimise(Expression.of(-sessions.value * unit_kw / money * charging.charged))
            problem.offset += sessions.due / money
            replayed += sessions.due - sessions.value @ sessions.replayed_kwh
            self._charging = charging.balance
        if stretch.held_shed is not None:
            shed, held = operation.loads.shed[stretch.held_shed], replay.shed_kw[stretch.held_shed] / unit_kw
            problem.narrow(shed, *[np.minimum(held, problem.high[shed.columns])] * 2)
        if stretch.start_value is None:
            problem.narrow(stores.start, *[stretch.stored_kwh[stores.which] / unit_kw] * 2)
        else:
            problem.narrow(stores.start, 0, stores.size)
            problem.minimise(stretch.start_value[stores.which] * unit_kw / money * stores.start)
            replayed += stretch.start_value @ stretch.stored_kwh
        operation.ledger.minimise(self._district.unserved_price)
        return float(replayed / money)

    def _left_out(self, carrier: str) -> np.ndarray:
        """The steps in which something can matter that the rows leave out of a network."""
        replay, net = self._replay, self._district.networks[carrier]
        (floor, ceiling), branches = self._numbers.networks[carrier]
        tables = [schema.NODES[carrier], *(table for table, of in schema.BRANCHES.items() if of == carrier)]
        steps = (replay.margin[:, replay.model.limits["table"].isin(tables).to_numpy()] > -_ROOM).any(axis=1)
        if carrier == "heat" and not net.graph.radial.all():  # The rows miss at most what the pumps draw, or a trickle.
            pumped = replay.pump_kw.sum(axis=1) @ np.abs(self._numbers.equipment.supplies.price).max(axis=1, initial=0)
            steps |= heat.trickling(replay) | (pumped / self._district.unit_kw > self.worth_cones * self._size)
        shared = len(net.supply_at) > net.fed_island.max() + 1
        held = (floor == ceiling)[:, net.unsupplied].any()
        tapped = isinstance(branches, Lines) and (branches.least_boost < branches.most_boost).any()
        return steps | ~replay.solved | shared | held | tapped

    def _idle_gas(self) -> np.ndarray:
        """The gas nodes beyond a radial pipe, if it and all beyond it keep far from their limits."""
        net, limits = self._district.networks.get("gas"), self._replay.model.limits
        if net is None:
            return np.zeros(0, bool)
        near = limits[(self._replay.margin > -_FAR).any(axis=0)]
        busy = net.nodes["id"].isin(near["id"][near["table"] == "gas_nodes"]).to_numpy(float)
        for table in ("gas_pipes", "gas_regulators"):
            at_limit = (net.variants["table"] == table) & net.variants["id"].isin(near["id"][near["table"] == table])
            busy += net.by_node(at_limit.to_numpy(float), net.head)
        beyond = net.graph.surely_beyond
        return ((beyond @ busy == 0) @ beyond > 0) & self._replay.solved.all()


def _given_in(replay: States, district: District, operation: Operation, linear: LinearNetworks) -> Injections:
    """What the replay gives to the networks, their supplies aside."""
    values, stores, kw = np.zeros(operation.problem.width), operation.stores, replay.device_kw / district.unit_kw
    values[operation.devices.output.columns] = np.maximum(kw, 0)
    values[stores.intake.columns] = np.maximum(-kw[:, stores.which], 0)
    values[operation.loads.shed.columns] = replay.shed_kw / district.unit_kw
    if "heat" in linear.given:
        values[linear.lift.columns] = np.nan_to_num(replay.dp_bar[:, district.networks["heat"].supply_at])
    point = linear.at(values)
    if "power" in point:
        net = district.networks["power"]
        more = replay.device_kvar / district.unit_kw - Expression.of(operation.devices.reactive).at(values)
        point["power"][:, len(net.nodes) :] += net.by_node(more, district.device_at("power"))
    return point
