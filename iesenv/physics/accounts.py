"""The ledger of one step, and the limits that it breaks.

cost = (purchases - exports + fuel + O&M + CO2 + unserved energy) * hours + starts

A charge on the peak spans many steps, and is in `peaks.py`.
"""

import numpy as np

from iesenv.physics.jit import Record, kernel
from iesenv.physics.records import HEAT, Work

TOLERANCE = 1e-4  # of a limit, before it counts as broken or energy as unserved
TOLERANCE_KW = 0.01


@kernel
def share_feeds(supplies: np.ndarray, values: np.ndarray) -> None:
    """Supplies at one node share its feed by their `max_kw`. Those without one take it all, in equal parts."""
    for supply in supplies:
        if not supply.sharing:
            continue
        total, unlimited, count = 0.0, 0, 0
        for other in supplies:
            if other.node == supply.node:
                most = other.max_kw * values[other.max_kw_at]
                total, unlimited, count = total + most, unlimited + (most == np.inf), count + 1
        own = supply.max_kw * values[supply.max_kw_at]
        supply.share = (own == np.inf) / unlimited if unlimited else own / total if total > 0 else 1 / count


@kernel
def book_costs(work: Work, values: np.ndarray, out: np.ndarray) -> None:
    """Write the step's cost, CO2 and unserved energy.

    A probe has no tolerance for unserved energy, so that its cost has no jump.
    """
    at, settings = work.layout[0], work.settings[0]
    if _cuts_a_load(work):
        _add_undelivered(work, values, out)
    unserved_kw = 0.0
    for kw in out[at.unserved_kw : at.unserved_kw + len(work.loads)]:
        unserved_kw += kw
    for kwh in out[at.missing_kwh : at.missing_kwh + len(work.bays)]:
        unserved_kw += kwh / settings.step_hours
    if unserved_kw <= TOLERANCE_KW and not settings.probing:
        unserved_kw = 0.0
    cost = _record_devices(work, values, out) + out[at.fuel_cost] + out[at.fuel_co2_cost]
    for number in range(len(work.supplies)):
        supply, net = work.supplies[number], work.networks[number]
        if net.carrier != HEAT:
            supply.kw = supply.share * work.nodes[supply.node].through
            out[at.backflow_kw + supply.row] = -supply.kw
        if net.active:
            out[at.overload + supply.row] = net.overload
            out[at.cut_kw + supply.row] = net.cut_kw
            unserved_kw += net.cut_kw if net.cut_kw > TOLERANCE_KW else 0.0
        cost += _buy(settings, at, supply, values, out)
        unserved_kw += out[at.excess_kw + supply.row]
    out[at.unserved_kwh] = unserved_kw * settings.step_hours
    out[at.cost] = cost + out[at.unserved_kwh] * settings.unserved_per_kwh


@kernel
def _cuts_a_load(work: Work) -> bool:
    cuts = not work.settings[0].whole
    for net in work.networks:
        cuts |= net.active and (net.served < 1 or net.cut_kw != 0)
    return cuts


@kernel
def _add_undelivered(work: Work, values: np.ndarray, out: np.ndarray) -> None:
    """Add to what was shed what could not be delivered.

    What then remains of a network's `cut_kw` is that of its devices and pumps.
    """
    at = work.layout[0]
    for k in range(len(work.loads)):
        load, efficiency = work.loads[k], 1.0
        if load.heating >= 0:
            heating = work.heatings[load.heating]
            if not heating.networked:
                continue
            efficiency = heating.efficiency * values[heating.efficiency_at]
        number = work.nodes[load.node].network
        refused = number < 0 or (load.substation >= 0 and work.substations[load.substation].refused)
        served = 0.0 if refused else work.networks[number].served
        if served < 1:
            cut = (1 - served) * (out[at.load_kw + k] - out[at.unserved_kw + k])
            if cut > 0:
                out[at.unserved_kw + k] += cut
            else:  # A negative load that cannot feed in leaves nobody short.
                out[at.load_kw + k] -= cut
            if number >= 0:
                work.networks[number].cut_kw -= cut / efficiency


@kernel
def _record_devices(work: Work, values: np.ndarray, out: np.ndarray) -> float:
    """Returns the cost of operation and maintenance, of the CO2 of their own fuel, and of starts."""
    at, settings, total = work.layout[0], work.settings[0], 0.0
    for k in range(len(work.devices)):
        device = work.devices[k]
        if device.store:
            out[at.stored_kwh + k] = work.state[k].stored_kwh
        elif device.renewable:
            out[at.curtailed_kw + k] = device.high - device.kw
        out[at.device_kw + k] = device.kw
        out[at.device_cost + k] = device.om_per_kwh * abs(device.kw) * settings.step_hours
        co2_kg = device.co2 * values[device.co2_at] * abs(device.kw) * settings.step_hours
        out[at.device_co2_cost + k] = co2_kg * settings.co2_per_kg
        out[at.co2_kg] += co2_kg
        total += out[at.device_cost + k] + out[at.device_co2_cost + k]
    for cost in out[at.start_cost : at.start_cost + len(work.units)]:
        total += cost
    return total


@kernel
def _buy(settings: Record, at: Record, supply: Record, values: np.ndarray, out: np.ndarray) -> float:
    bought, sold = max(supply.kw, 0.0) * settings.step_hours, min(supply.kw, 0.0) * settings.step_hours
    co2_kg = bought * supply.co2 * values[supply.co2_at]
    purchase = bought * supply.price * values[supply.price_at]
    export = sold * supply.export_price * values[supply.export_price_at]
    most = supply.max_kw * values[supply.max_kw_at]
    excess = supply.kw - most
    if excess > (0.0 if settings.probing else max(TOLERANCE * most, TOLERANCE_KW)):
        out[at.excess_kw + supply.row] = excess
    out[at.supply_kw + supply.row] = supply.kw
    out[at.purchase_cost + supply.row] = purchase
    out[at.export_cost + supply.row] = export
    out[at.co2_cost + supply.row] = co2_kg * settings.co2_per_kg
    out[at.co2_kg] += co2_kg
    return purchase + export + co2_kg * settings.co2_per_kg


@kernel
def check_limits(limits: np.ndarray, at: Record, values: np.ndarray, out: np.ndarray) -> None:
    """Count and sum the margins beyond their tolerance."""
    total, count = 0.0, 0
    for limit in limits:
        margin = (out[limit.column] - limit.limit * values[limit.limit_at]) * limit.per_unit
        if margin > limit.tolerance:
            total, count = total + margin, count + 1
    out[at.violation], out[at.violations] = total, count
