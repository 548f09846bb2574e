"""The relaxation that bounds a dispatch from below: the components, with the networks as cones."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from iesenv.physics.peaks import NO_PEAKS, Peaks
from iesenv.physics.states import States
from optim.dispatching.tightening import tighten
from optim.model.components.charging import find_stays
from optim.model.conditions import conditions
from optim.model.district import District, standing
from optim.model.extra import measured
from optim.model.horizon import LinkingRows, Periods
from optim.model.networks import pipes
from optim.model.networks.nodal import CONES, Nodal
from optim.model.operation import Operation
from optim.model.terms import Conditions
from optim.solvers import Problem, SolverError, conic

_ACCURACY = 5e-7  # of the solvers' optima, by which a bound is rounded down
_ROOM = 0.01  # a margin


class Relaxed(NamedTuple):
    cost: float
    price: np.ndarray  # [steps, nodes], per kWh; NaN where no supply reaches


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
    state: np.ndarray | None = None,
    charged_kwh: np.ndarray | None = None,
) -> Relaxed:
    """The least cost of the replay's steps, with heat temperatures and friction factors as in it.

    Stores start at `stored_kwh`. With `start_value` they start at any level, and pay that much per kWh of it. Both are
    arrays over the devices. With `stored_value` [steps, devices], that of a stored kWh, loose steps are tightened.
    """
    district, numbers, operation = around(replay, linking, peaks)
    problem, stores, places = operation.problem, operation.stores, district.places
    model, known = replay.model, state if start_value is None else None
    if len(model.units):
        operation.commit(model.work.units, model.step_hours, None if known is None else known[model.units])
        problem.integers = problem.integers[:0]
    if model.sessions.bays or model.work.devices["charger"].any():
        first_kwh = None if known is None else known["stored_kwh"][len(model.is_store) :]
        stays = find_stays(
            model.sessions, replay.rows, operation.ledger.periods, model.step_hours, first_kwh, charged_kwh
        )
        if start_value is not None:  # A session that came before the seam may hold anything.
            cut, kwh = model.sessions.arrival[stays.session] < replay.rows[0], model.sessions.kwh[stays.session]
            stays = stays._replace(needed_kwh=stays.needed_kwh * ~cut, room_kwh=kwh)
        operation.plug_in(stays, model.work.devices["charger"])
    laws = CONES | {"gas": pipes.unlimited} if _gas_has_room(district, replay) else CONES
    networks = Nodal(operation.ledger, district, numbers, laws)
    operation.ledger.minimise(district.unserved_price)
    if start_value is None:
        problem.narrow(stores.start, *[stored_kwh[stores.which] / places.unit_kw] * 2)
    else:
        problem.narrow(stores.start, 0, stores.size)
        problem.minimise(start_value[stores.which] * places.unit_kw / places.unit_cost * stores.start)
    solution = conic.solve(problem, solver)
    optimum = solution.cost
    if stored_value is not None and tighten(numbers, operation, networks, solution, replay, stored_value, solver):
        with suppress(SolverError):  # the bound without the cuts stands
            optimum = conic.solve(problem, solver).cost
    price = np.full((len(replay), len(replay.model.node_network)), np.nan)
    for name, net in district.networks.items():
        price[:, net.first + np.flatnonzero(net.live)] = solution.duals[networks.balance[name]] * district.unit_price
    return Relaxed((optimum - _ACCURACY * (1 + abs(optimum))) * places.unit_cost, price)


def _gas_has_room(district: District, replay: States) -> bool:
    """Whether gas runs in trees, one from each supply, and comes near no limit. Those then add nothing to the bound."""
    gas, limits = district.networks.get("gas"), replay.model.limits["table"].isin(["gas_nodes", "gas_pipes"]).to_numpy()
    return gas is not None and bool(gas.graph.radial.all() and (replay.margin[:, limits] < -_ROOM).all())
