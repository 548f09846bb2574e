"""What loads and devices put on the networks in one step, and what devices carry to the next."""

import math

import numpy as np

from iesenv.physics import charging, commitment
from iesenv.physics.formulas import device_yield
from iesenv.physics.jit import Record, kernel, shared
from iesenv.physics.records import POWER, Work


@kernel
def set_loads(work: Work, values: np.ndarray, out: np.ndarray) -> None:
    """Start every node's demand afresh from its loads, less what is shed. Shedding keeps the power factor."""
    at, settings = work.layout[0], work.settings[0]
    for demand in work.demand:
        demand.kw = demand.kvar = 0.0
    for substation in work.substations:
        substation.kw, substation.refused = 0.0, False
    load_kw, shed_kw, unserved_kw = out[at.load_kw :], out[at.shed_kw :], out[at.unserved_kw :]
    for k in range(len(work.loads)):
        load = work.loads[k]
        kw, kvar, shed = load.kw * values[load.kw_at], load.kvar * values[load.kvar_at], 0.0
        if load.shed_kw > 0 and kw > 0:
            shed = min(load.shed_kw, kw)
            kvar *= 1 - shed / kw
        load_kw[k], shed_kw[k], unserved_kw[k], drawn = kw, shed, shed, kw - shed
        if load.heating >= 0:
            heating = work.heatings[load.heating]
            drawn /= heating.efficiency * values[heating.efficiency_at]
            if heating.fuel:
                _burn(settings, at, heating, drawn * settings.step_hours, values, out)
            elif not heating.networked:
                unserved_kw[k] = kw
            if not heating.networked:
                continue
        demand = work.demand[load.node]
        demand.kw, demand.kvar = demand.kw + drawn, demand.kvar + kvar
        if load.substation >= 0:
            work.substations[load.substation].kw = drawn
    if settings.extra_node >= 0 and work.nodes[settings.extra_node].network >= 0:
        work.demand[settings.extra_node].kw += settings.extra_kw
        net = work.networks[work.nodes[settings.extra_node].network]
        if net.last_substation > net.first_substation:
            spare = work.substations[net.last_substation - 1]
            spare.node, spare.kw = settings.extra_node, settings.extra_kw


@kernel
def _burn(settings: Record, at: Record, heating: Record, kwh: float, values: np.ndarray, out: np.ndarray) -> None:
    co2_kg = kwh * heating.co2 * values[heating.co2_at]
    out[at.fuel_cost] += kwh * heating.price * values[heating.price_at]
    out[at.fuel_co2_cost] += co2_kg * settings.co2_per_kg
    out[at.co2_kg] += co2_kg


@kernel
def set_devices(work: Work, values: np.ndarray, row: int, out: np.ndarray) -> None:
    """Find each device's range, and run it as near to its set point as it can.

    Balancing devices wait at 0.
    """
    settings = work.settings[0]
    for net in work.networks:
        net.balanced = False
    for k in range(len(work.devices)):
        device, controls = work.devices[k], work.controls[k]
        efficiency = device.efficiency * values[device.efficiency_at]
        working = not device.out
        for index in range(device.first_port, device.last_port):
            port = work.ports[index]
            port.gain = device_yield(port.constant, port.times, port.over, efficiency)
            working &= work.nodes[port.node].network >= 0
        device.high = max(device.available * values[device.available_at], 0.0) if working else 0.0
        device.low, device.kw = device.high * device.must_run * values[device.must_run_at], 0.0
        device.working = working
        if device.store:
            device.charge, device.discharge = device.hours * efficiency, device.hours / efficiency
            device.low = -device.high
            if not settings.probing:
                kept = device.keep * work.state[k].stored_kwh
                device.low = min(max(device.low, (kept - device.capacity_kwh) / device.charge), 0.0)
                device.high = max(min(device.high, kept / device.discharge), 0.0)
        if not working:
            continue
        if work.ports[device.first_port].carrier == POWER:
            out[work.layout[0].device_kvar + k] = device.kvar
            if device.v_pu == 0:
                work.demand[work.ports[device.first_port].node].kvar -= device.kvar
        if device.balancing and settings.balancing:
            work.networks[work.nodes[work.ports[device.follows].node].network].balanced = True
        else:
            wanted = _or_default(controls.kw, device.default_kw)
            kw = min(max(wanted, device.low), device.high)
            if settings.probing:
                if device.charger and math.isnan(controls.kw):
                    kw = min(kw, charging.even_kw(work, device, efficiency, row))
            elif device.unit >= 0:
                kw = commitment.nearest_kw(work.units[device.unit], work.state[k], wanted, device.low, device.high)
            elif device.charger:
                kw = charging.share_power(work, device, efficiency, row, kw)
            _move(work.ports, work.demand, work.substations, device, kw)


@kernel
def _or_default(control: float, default: float) -> float:
    return default if math.isnan(control) else control


@kernel
def move_state(work: Work, values: np.ndarray, row: int, out: np.ndarray) -> None:
    """stored' = keep * stored + charge * kW in - discharge * kW out. A probe has neither starts nor sessions."""
    at, settings = work.layout[0], work.settings[0]
    for k in range(len(work.devices)):
        device, state = work.devices[k], work.state[k]
        if device.store:
            hours = device.discharge if device.kw > 0 else device.charge
            stored = device.keep * state.stored_kwh - device.kw * hours
            state.stored_kwh = stored if settings.probing else min(max(stored, 0.0), device.capacity_kwh)
    if settings.probing:
        return
    for number in range(len(work.units)):
        unit = work.units[number]
        state, kw = work.state[unit.device], work.devices[unit.device].kw
        out[at.start_cost + number] = commitment.move_on(unit, state, kw, settings.step_hours)
        out[at.running_hours + number] = state.running_hours
    if len(work.bays):
        charging.record(work, values, row, out)


@kernel
def _move(ports: np.ndarray, demand: np.ndarray, substations: np.ndarray, device: Record, kw: float) -> None:
    for index in range(device.first_port, device.last_port):
        port = ports[index]
        demand[port.node].kw -= port.gain * (kw - device.kw)
        if port.substation >= 0:
            substations[port.substation].kw = -port.gain * kw
    device.kw = kw + 0.0  # never -0


@kernel
def balancing_range(work: Work, net: Record) -> tuple[float, float, float]:
    """The kW that a network's balancing devices can take (below 0) and give, and its lossless demand."""
    low = high = demand = 0.0
    for device in work.devices:
        port = work.ports[device.follows]
        if device.balancing and work.nodes[port.node].network == net.number:
            low, high = low + port.gain * device.low, high + port.gain * device.high
    for place in range(net.first, net.last):
        demand += work.demand[work.order[place]].kw
    return low, high, demand


@shared
def share_out(work: Work, net: Record, kw: float, low: float, high: float) -> None:
    """Have the balancing devices give `kw` between them, each the same share of what it can."""
    for device in work.devices:
        if device.balancing and work.nodes[work.ports[device.follows].node].network == net.number:
            own = device.high * (kw / high) if kw > 0 else device.low * (kw / low) if kw < 0 else 0.0
            _move(work.ports, work.demand, work.substations, device, own)
