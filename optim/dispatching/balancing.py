"""The rule of balancing devices: a network imports only while they give their most, and exports only at their least.

    the network's supplies = imports - exports

A device's *room* is how far it could still go up, or down. Imports and the room upwards are an exclusive pair, of which
only one may be above 0. So are exports and the room downwards.
"""

import numpy as np

from optim.dispatching.exclusive import ZERO, Exclusive
from optim.dispatching.window import Point, Window
from optim.model.operation import Operation
from optim.solvers import Expression, Problem, Variable

Room = tuple[Variable, np.ndarray]  # [2, steps], upwards and downwards: its columns, and their values at the point


def add_balancing(
    problem: Problem,
    exclusive: Exclusive,
    window: Window,
    point: Point,
    operation: Operation,
    flow: Expression,
    most_kw: np.ndarray,
) -> None:
    """Add the rule for each network. `flow` is each supply's, and `most_kw` a bound on its size."""
    model = window.model
    for network, devices in window.balancers():
        supplies = model.supply_network == network
        traded = problem.variable("traded", 0, most_kw[:, supplies].sum(axis=1), (2, window.steps))
        net = flow[:, supplies].sum(1) == traded[0] - traded[1]
        problem.add_soft("balancing_trade", net, window.backflow_price, two_sided=True)
        stores = np.flatnonzero(np.isin(window.stores, devices)).tolist()
        rooms = [_store_room(problem, window, point, operation, store) for store in stores]
        rooms.append(_shared_room(problem, window, point, operation, devices[~model.is_store[devices]]))
        traded_now = np.maximum(np.outer([1, -1], point.flow_kw[:, supplies].sum(axis=1)), 0)
        for room, now in rooms:
            exclusive.add(traded, room, traded_now - now)


def _shared_room(problem: Problem, window: Window, point: Point, operation: Operation, devices: np.ndarray) -> Room:
    """The room of devices that all run at the same share of what is available."""
    top = window.top[:, devices]
    total, running = top.sum(axis=1), point.controls[:, devices].sum(axis=1)
    room, share = problem.variable("room", 0, total, (2, window.steps)), top / np.maximum(total, ZERO)[:, None]
    problem.add("balancing_room", room.sum(0) == total)
    problem.add("balancing_share", operation.devices.output[:, devices] == room[1][:, None] * share)
    return room, np.array([total - running, running])


def _store_room(problem: Problem, window: Window, point: Point, operation: Operation, store: int) -> Room:
    """The room of a store: in power or in energy, whichever is less at the point."""
    device, sign = window.stores[store], np.array([[1], [-1]])
    size, top = window.model.capacity_kwh[device], window.top[:, device]
    edge = np.array([[0], [size]])
    power, energy = top - sign * point.states.device_kw[:, device], edge + sign * point.states.stored_kwh[:, device]
    by_power = power < energy
    room = problem.variable("room", 0, np.where(by_power, 2 * top, size))
    left = by_power * (top - sign * operation.setpoints[:, device])
    problem.add("balancing_room", room == left + ~by_power * (edge + sign * operation.stores.level[:, store]))
    return room, np.minimum(power, energy)
