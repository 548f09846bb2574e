"""The relaxation that bounds a dispatch from below: the components, with as much of the networks as the bound needs.

The networks are first a few linear rows in each step. If that leaves a gap, they are cones where those rows fall short.
"""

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
from optim.model.networks.linear import Linear, Point
from optim.model.operation import Operation
from optim.model.terms import Conditions, Lines
from optim.solvers import Expression, Infeasible, Problem, Solution, SolverError, conic
from optim.solvers.highs import DEVEX, Highs

CLOSE = 2e-5  # the gap, as a share of the cost, at which no more rows are sought
WORTH_CONES = 1e-4  # and the one from which cones are
WORTH_BRANCHING = 1e-3  # and the one from which whole commitments are
ROUNDS = 12  # of rows, at the most
_SIMPLEX: dict[str, Any] = DEVEX | {"presolve": "off"}
_BRANCHING: dict[str, Any] = {"mip_max_nodes": 200, "mip_rel_gap": 0.0}
_ACCURACY = 5e-7  # of the solvers' optima, by which a bound is rounded down
_ROOM = 1e-3  # a margin. A limit that the replay keeps further from has no price, and so adds nothing to the bound.


class Relaxed(NamedTuple):
    cost: float
    price: np.ndarray  # [steps, nodes], per kWh; NaN where no supply reaches
    failure: str = ""  # of the cone solvers, if the bound had to do without them


class Visiting(NamedTuple):
    """The sessions of a stretch. Those that a seam cuts need nothing, and pay their `value` for each kWh instead."""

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
    units: np.ndarray | None = None  # their state at the start, or None for any
    sessions: Visiting | None = None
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
    """The least cost of the replay's steps, with heat temperatures and friction factors as in it.

    A `solver` that is named gets the cones of all steps.
    """
    district, numbers, operation = around(replay, stretch.linking, stretch.peaks)
    problem, money = operation.problem, district.places.unit_cost
    replayed = _complete(operation, district, replay, stretch) / money
    size = max(abs(replay.cost.sum()), np.abs(replay.cost).sum() / 10) / money
    integers, problem.integers = problem.integers, problem.integers[:0]

    linear = Linear(operation.ledger, district, numbers, replay.v_pu**2)
    linear.touch(_replayed(replay, district, operation, linear))
    solution, unsettled = _with_rows(linear, replayed - CLOSE * size, CLOSE * size)
    optimum, prices, failure = solution.cost, linear.prices(linear.form, solution), ""
    wanted = {name: _left_out(district, name, numbers, replay) | unsettled[name] | bool(solver) for name in unsettled}
    try:
        if (solver or optimum < replayed - WORTH_CONES * size) and np.any([*wanted.values()]):
            cones = linear.with_cones(wanted)
            solution = conic.solve(cones.problem, solver)
            optimum = max(optimum, solution.cost)
            if solution.duals.size:
                prices = linear.prices(cones, solution)
                linear.learn(cones, solution)
            if (rows := tighten(numbers, operation, solution, replay, stretch.stored_value, solver)) is not None:
                for each in problem, cones.problem:
                    each.add("least_step_cost", rows)
                optimum = max(optimum, conic.solve(cones.problem, solver).cost)
        if len(integers) and optimum < replayed - WORTH_BRANCHING * size:
            problem.integers = integers
            optimum = max(optimum, _branched(problem, replayed, size))
    except SolverError as error:
        failure = str(error)

    price = np.full((len(replay), len(replay.model.node_network)), np.nan)
    for name, by_node in prices.items():
        live = np.flatnonzero(district.networks[name].live)
        price[:, district.networks[name].first + live] = by_node[:, live] * district.unit_price
    return Relaxed((optimum - _ACCURACY * (1 + abs(optimum))) * money, price, failure)


def _complete(operation: Operation, district: District, replay: States, stretch: Stretch) -> float:
    """Add the units, the sessions, the start and the objective. Returns what the replay costs by that objective."""
    problem, stores, model, linking = operation.problem, operation.stores, replay.model, stretch.linking
    unit_kw, per_kwh = district.unit_kw, district.unit_kw / district.places.unit_cost
    replayed = (
        replay.cost.sum() + stretch.peaks.cost(replay.supply_kw) + linking.price @ linking.values(measured(replay))
    )
    if len(model.units):
        operation.commit(model.work.units, model.step_hours, stretch.units)
    if sessions := stretch.sessions:
        charged = operation.plug_in(sessions.stays, model.work.devices["charger"]).charged
        problem.minimise(Expression.of(-sessions.value * per_kwh * charged))
        problem.offset += sessions.due / district.places.unit_cost
        replayed += sessions.due - sessions.value @ sessions.replayed_kwh
    if stretch.held_shed is not None:
        shed = operation.loads.shed[stretch.held_shed]
        problem.narrow(shed, *[np.minimum(replay.shed_kw[stretch.held_shed] / unit_kw, problem.high[shed.columns])] * 2)
    if stretch.start_value is None:
        problem.narrow(stores.start, *[stretch.stored_kwh[stores.which] / unit_kw] * 2)
    else:
        problem.narrow(stores.start, 0, stores.size)
        problem.minimise(stretch.start_value[stores.which] * per_kwh * stores.start)
        replayed += stretch.start_value @ stretch.stored_kwh
    operation.ledger.minimise(district.unserved_price)
    return float(replayed)


def _branched(problem: Problem, replayed: float, size: float) -> float:
    """HiGHS's bound with whole commitments."""
    options = _BRANCHING | {"mip_abs_gap": WORTH_BRANCHING * size / 4}
    bound = Highs(problem).branch(options, lambda bound: bound >= replayed - WORTH_BRANCHING * size).bound
    if bound == np.inf:
        raise Infeasible("HiGHS: no commitment is feasible")
    return bound


def _replayed(replay: States, district: District, operation: Operation, linear: Linear) -> Point:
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


def _with_rows(linear: Linear, close: float, little: float) -> tuple[Solution, dict[str, np.ndarray]]:
    """Add the rows that the optimum breaks, until its cost is `close` or they gain `little`.

    Returns the last optimum and, if the rounds have run out, the steps in which it breaks a row.
    """
    highs, before = Highs(linear.form.problem, **_SIMPLEX), -np.inf
    unsettled = {name: np.zeros(len(given), bool) for name, given in linear.given.items()}
    for left in reversed(range(ROUNDS)):
        if not (solution := highs.solve()).feasible:
            raise Infeasible("HiGHS: infeasible")
        settled = solution.cost >= close or solution.cost < before + little / 2
        cuts, before = linear.broken(linear.at(solution.values), tangents=not settled), solution.cost
        if not cuts:
            break
        for cut in cuts:
            if left:
                linear.add(cut)
            else:
                unsettled[cut.carrier][cut.step] = True
    return solution, unsettled


def _left_out(district: District, carrier: str, numbers: Conditions, replay: States) -> np.ndarray:
    """The steps in which something can matter that the linear rows leave out of a network."""
    net, limits = district.networks[carrier], replay.model.limits
    tables = [schema.NODES[carrier], *(table for table, of in schema.BRANCHES.items() if of == carrier)]
    near = (replay.margin[:, limits["table"].isin(tables).to_numpy()] > -_ROOM).any(axis=1) | ~replay.solved
    shared = len(net.supply_at) > net.fed_island.max() + 1
    if carrier == "power":
        (floor, ceiling), lines = numbers.networks[carrier]
        assert isinstance(lines, Lines)
        shared |= bool((floor == ceiling)[:, net.unsupplied].any() or (lines.least_boost < lines.most_boost).any())
    return near | shared | (carrier != "gas" and not net.graph.radial.all())
