"""The transition function: one step of the whole district.

Heat is solved first, then gas, then power. A balancing device only draws on networks that come later than the
one it follows, and pumps draw power, so one pass settles all three.
"""

from typing import NamedTuple

import numpy as np

from iesenv.physics import accounts, charging, devices, gas, heat, power, power_holding, roots, topology, work_queue
from iesenv.physics.jit import Record, entry, inlined, kernel
from iesenv.physics.records import GAS, HEAT, POWER, Work
from iesenv.physics.regulators import set_regulators


class Batch(NamedTuple):
    """The inputs and outputs of n steps. An array with no rows is not used."""

    series: np.ndarray  # [steps, columns]
    first_row: int  # of the case's profiles, with which the series begins
    rows: np.ndarray  # [n]
    controls: np.ndarray  # [n, devices + bays]
    regulators: np.ndarray  # [n, regulators], or one row for all
    shed: np.ndarray  # [n, loads]
    state: np.ndarray  # [n, devices + bays], or one row that is carried through; updated in place
    outages: np.ndarray  # [n, devices + branches]
    extra_kw: np.ndarray  # [n]
    extra_node: np.ndarray  # [n]
    values: np.ndarray  # [n, width]
    queue: work_queue.WorkQueue


@entry
def advance(work: Work, batch: Batch, thread: int) -> int:
    """The one compiled way in, for simulations, probes and environments alike.

    Several threads may call it on one batch, each with a workspace of its own.
    Returns -1, or else the first step whose row is not in the series. Nothing has been stepped then.
    """
    for i in range(len(batch.rows)):
        if not 0 <= batch.rows[i] < len(batch.series):
            return i
    i = work_queue.take(batch.queue, thread, -1)
    while i >= 0:
        state = batch.state[min(i, len(batch.state) - 1)]
        _read_inputs(work, batch, i, state)
        wanted = batch.regulators[min(i, len(batch.regulators) - 1)]
        step(work, wanted, batch.series[batch.rows[i]], batch.first_row + batch.rows[i], batch.values[i])
        accounts.check_limits(work.limits, work.layout[0], batch.series[batch.rows[i]], batch.values[i])
        if not work.settings[0].probing:
            for k in range(len(state)):
                state[k] = work.state[k]
        i = work_queue.take(batch.queue, thread, i)
    return -1


@kernel
def _read_inputs(work: Work, batch: Batch, i: int, state: np.ndarray) -> None:
    settings = work.settings[0]
    for k in range(len(state)):
        work.controls[k], work.state[k] = batch.controls[i, k], state[k]
    for k in range(len(work.devices)):
        work.devices[k].out = len(batch.outages) > 0 and batch.outages[i, k]
    for k in range(len(work.loads)):
        work.loads[k].shed_kw = batch.shed[i, k] if len(batch.shed) else 0.0
    settings.extra_node = -1
    if len(batch.extra_kw):
        settings.extra_kw, settings.extra_node = batch.extra_kw[i], batch.extra_node[i]
    if len(batch.outages):
        for edge in work.edges:
            settings.connected &= edge.out == batch.outages[i, edge.asset]
            edge.out = batch.outages[i, edge.asset]


@inlined
def step(work: Work, regulators: np.ndarray, values: np.ndarray, row: int, out: np.ndarray) -> None:
    """From the controls in `work`, the `regulators` and the `values` of a `row`, fill `out` and move the state on."""
    settings = work.settings[0]
    if not settings.connected:
        _reconnect(work)
    # From the loads on, every column is written anew unless something is cut off.
    for k in range(work.layout[0].load_kw if settings.whole else len(out)):
        out[k] = work.blank[k]
    if len(regulators):
        _regulate(work, regulators, out)
    accounts.share_feeds(work.supplies, values)
    devices.set_loads(work, values, out)
    if len(work.bays):
        charging.plug_in(work, row)
    devices.set_devices(work, values, row, out)
    if len(work.holds):
        power_holding.gather(work)
    # A CHP that gives no heat follows power, and so burns gas that was not known before.
    for turn in range(4 if settings.gas_again else 3):
        carrier = (HEAT, GAS, POWER, GAS)[turn]
        for net in work.networks:
            if net.active and net.carrier == carrier:
                _balance(work, net, values, out, net.balanced and turn < 3)
        if carrier == HEAT:
            _draw_pumps(work, out)
    if len(work.holds):
        power_holding.share_out(work, out)
    devices.move_state(work, values, row, out)
    accounts.book_costs(work, values, out)


@inlined
def _reconnect(work: Work) -> None:
    topology.connect(work)
    for net in work.networks:
        if net.active and net.carrier == POWER:
            power.prepare(work, net)
        elif net.active and net.carrier == HEAT:
            heat.prepare(work, net)
    work.settings[0].connected = True


@inlined
def _regulate(work: Work, wanted: np.ndarray, out: np.ndarray) -> None:
    applied, whole = out[work.layout[0].regulators :], not work.settings[0].probing
    if set_regulators(work.regulators, work.devices, work.lines, wanted, whole, applied):
        for net in work.networks:
            if net.active and net.carrier == POWER:
                power.prepare(work, net)


@inlined
def _balance(work: Work, net: Record, values: np.ndarray, out: np.ndarray, balanced: bool) -> None:
    """Solve a network, with its balancing devices set so that its supplies give nothing, as far as they can.

    In attempts -2 and -1 a heat network finds their output itself, on one side of 0 and then on the other.
    """
    low, high, demand = devices.balancing_range(work, net) if balanced else (0.0, 0.0, 0.0)
    search = roots.begin(demand, -1.0, low, high)
    for attempt in range(-2 if balanced and net.carrier == HEAT else 0, roots.ROUNDS):
        net.following = attempt < 0
        kw = search.guess
        if net.following:
            kw = high if (demand >= 0) == (attempt == -2) else low
            if kw == 0:
                continue
        if balanced:
            devices.share_out(work, net, kw, low, high)
        if net.carrier == POWER:
            power.solve(work, net, out)
        elif net.carrier == GAS:
            gas.solve(work, net, out)
        else:
            heat.solve(work, net, values, out)
        if not net.following:
            if not balanced or abs(net.balance_kw) < 1e-10 * (1 + abs(kw)):
                break
            search = roots.narrow(search, net.balance_kw)
            if search.guess == search.last:
                break
        elif net.overload == 0:
            kw = heat.followed_kw(work, net)
            if low <= kw <= high:
                devices.share_out(work, net, kw, low, high)
                break
            search = roots.begin(kw, -1.0, low, high)


@kernel
def _draw_pumps(work: Work, out: np.ndarray) -> None:
    for supply in work.supplies:
        if supply.pump_bus >= 0 and work.nodes[supply.pump_bus].network >= 0:
            work.demand[supply.pump_bus].kw += supply.pump_kw
            out[work.layout[0].pump_kw + supply.row] = supply.pump_kw
