"""The relaxation that bounds a dispatch from below: the components, with as much of the networks as the bound needs.

The networks are first a few linear rows in each step. If that leaves a gap, they are cones where those rows fall short.
"""

from typing import Any, NamedTuple

import numpy as np

from iesenv.case import schema
from iesenv.physics.peaks import NO_PEAKS, Peaks
from iesenv.physics.states import States
from optim.dispatching.tightening import tighten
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
ROUNDS = 12  # of rows, at the most
_SIMPLEX: dict[str, Any] = DEVEX | {"presolve": "off"}
_ACCURACY = 5e-7  # of the solvers' optima, by which a bound is rounded down
_ROOM = 1e-3  # a margin. A limit that the replay keeps further from has no price, and so adds nothing to the bound.


class Relaxed(NamedTuple):
    cost: float
    price: np.ndarray  # [steps, nodes], per kWh; NaN where no supply reaches
    failure: str = ""  # of the cone solvers, if the bound had to do without them


def around(replay: States, linking: LinkingRows, peaks: Peaks) -> tuple[District, Conditions, Operation]:
    """The components in the steps of a replay, with the numbers that make that replay one of their points."""
    district = standing(replay.model.case)
    numbers = conditions(district, replay.rows, replay)
    operation = Operation(Problem(), district.places, Periods((len(replay),)), numbers.equipment)
    operation.link(linking.eased(linking.values(measured(replay))))
    if len(peaks.price):
        operation.problem.minimise(operation.charge(peaks).cost / district.places.unit_cost)
    return district, numbers, operation


def relax(
    replay: States,
    stored_kwh: np.ndarray,
    linking: LinkingRows,
    peaks: Peaks = NO_PEAKS,
    solver: str | None = None,
    start_value: np.ndarray | None = None,
    stored_value: np.ndarray | None = None,
) -> Relaxed:
    """The least cost of the replay's steps, with heat temperatures and friction factors as in it.

    Stores start at `stored_kwh`. With `start_value` they start at any level, and pay that much per kWh of it. Both are
    arrays over the devices. With `stored_value` [steps, devices], that of a stored kWh, loose steps are tightened.
    A `solver` that is named gets the cones of all steps.
    """
    district, numbers, operation = around(replay, linking, peaks)
    problem, stores, places = operation.problem, operation.stores, district.places
    operation.ledger.minimise(district.unserved_price)
    replayed = replay.cost.sum() + peaks.cost(replay.supply_kw) + linking.price @ linking.values(measured(replay))
    if start_value is None:
        problem.narrow(stores.start, *[stored_kwh[stores.which] / places.unit_kw] * 2)
    else:
        problem.narrow(stores.start, 0, stores.size)
        problem.minimise(start_value[stores.which] * places.unit_kw / places.unit_cost * stores.start)
        replayed += start_value @ stored_kwh
    size = max(abs(replay.cost.sum()), np.abs(replay.cost).sum() / 10) / places.unit_cost
    close, worth_cones = (replayed / places.unit_cost - share * size for share in (CLOSE, WORTH_CONES))

    linear = Linear(operation.ledger, district, numbers, replay.v_pu**2)
    linear.touch(_replayed(replay, district, operation, linear))
    form, failure = linear.form, ""
    solution, unsettled = _with_rows(linear, close, CLOSE * size)
    optimum = solution.cost
    wanted = {
        name: _left_out(district, name, numbers, replay) | unsettled[name] | bool(solver) for name in linear.given
    }
    if (solver or optimum < worth_cones) and np.any([*wanted.values()]):
        try:
            cones = linear.with_cones(wanted)
            optimum = max(optimum, (found := conic.solve(cones.problem, solver)).cost)
            if found.duals.size:
                form, solution = cones, found
            if stored_value is not None and tighten(
                cones.problem, numbers, operation, found, replay, stored_value, solver
            ):
                optimum = max(optimum, conic.solve(cones.problem, solver).cost)
        except SolverError as error:
            failure = str(error)
    price = np.full((len(replay), len(replay.model.node_network)), np.nan)
    for name, given in linear.given.items():
        net = district.networks[name]
        live = np.flatnonzero(net.live)
        price[:, net.first + live] = form.prices(solution, name, given.shape)[:, live] * district.unit_price
    return Relaxed((optimum - _ACCURACY * (1 + abs(optimum))) * places.unit_cost, price, failure)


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
