"""Money and energy by part, summed from the very numbers that the step recorded."""

import numpy as np
import pandas as pd

from iesenv.case import assets
from iesenv.case.heating import FUEL
from iesenv.case.schema import CARRIERS
from iesenv.physics.peaks import Peaks
from iesenv.physics.records import HEAT, POWER
from iesenv.physics.states import States


def costs(states: States, weights: np.ndarray | None = None) -> pd.DataFrame:
    """`part`, `group` and `cost`, which sums to the steps' cost. Each step counts `weights` times."""
    model, weights = states.model, _weights(states, weights)
    rows = [
        (part, carrier, (weights @ getattr(states, f"{part}_cost"))[model.supply_carrier == number].sum())
        for part in ("purchase", "export", "co2")
        for number, carrier in enumerate(CARRIERS)
        if number in model.supply_carrier
    ]
    running, fuel = weights @ states.device_cost, weights @ states.device_co2_cost
    rows += [("om", kind, running[mine].sum()) for kind, mine in _kinds(states).items()]
    rows += [("co2", kind, fuel[mine].sum()) for kind, mine in _kinds(states).items() if fuel[mine].any()]
    starts, units = weights @ states.start_cost, {kind: mine[model.units] for kind, mine in _kinds(states).items()}
    rows += [("start", kind, starts[mine].sum()) for kind, mine in units.items() if mine.any()]
    if model.burns_fuel.any():
        rows += [("purchase", FUEL, weights @ states.fuel_cost), ("co2", FUEL, weights @ states.fuel_co2_cost)]
    rows.append(("unserved", "unserved", weights @ states.unserved_kwh * model.unserved_per_kwh))
    return pd.DataFrame(rows, columns=["part", "group", "cost"])


def horizon_costs(states: States, peaks: Peaks, supply_kw: np.ndarray | None = None) -> pd.DataFrame:
    """The same with the charges on the peak, for a whole horizon. If `states` is its sum, give its `supply_kw`."""
    highest = peaks.highest_kw(states.supply_kw if supply_kw is None else supply_kw)
    paid, carrier = peaks.price * highest, states.model.supply_carrier[peaks.supply]
    frame = costs(states)
    for number in np.unique(carrier):
        frame.loc[len(frame)] = "peak", CARRIERS[number], paid[carrier == number].sum()
    return frame


def balance(states: States, weights: np.ndarray | None = None) -> pd.DataFrame:
    """`carrier`, `group` and `kwh`, positive into the carrier."""
    return energy(flows(states), _weights(states, weights) * states.model.step_hours)


def energy(flows: dict[tuple[str, str], np.ndarray], hours: np.ndarray) -> pd.DataFrame:
    """The balance of these flows, in steps that last so many hours."""
    rows = [(carrier, group, hours @ kw + 0.0) for (carrier, group), kw in flows.items()]
    return pd.DataFrame(rows, columns=["carrier", "group", "kwh"]).astype({"kwh": float})


def flows(states: States) -> dict[tuple[str, str], np.ndarray]:
    """kW into each carrier in each step, by (carrier, group).

    No group is a remainder, so the sum is a true check. `unserved` is load that was not delivered. What a
    supply gives beyond `max_kw` is delivered, and is in `supply`.
    """
    model, result = states.model, {}
    devices = model.yields(states.rows) * states.device_kw[..., None]
    heating, demanded = _heating(states), np.where(model.work.loads["heating"] >= 0, HEAT, model.load_carrier)
    for number, carrier in enumerate(CARRIERS):
        supplies, loads = model.supply_carrier == number, demanded == number
        if not (supplies.any() or loads.any() or number in model.load_carrier):
            continue
        result[carrier, "supply"] = np.maximum(states.supply_kw[:, supplies], 0).sum(axis=1)
        result[carrier, "export"] = np.minimum(states.supply_kw[:, supplies], 0).sum(axis=1)
        for kind, mine in _kinds(states).items():
            if (model.device_node[mine, number] >= 0).any():
                result[carrier, kind] = devices[:, mine, number].sum(axis=1)
        result |= {key: kw for key, kw in heating.items() if key[0] == carrier}
        result[carrier, "load"] = -(states.load_kw @ loads)
        result[carrier, "unserved"] = states.unserved_kw @ loads + states.cut_kw @ supplies
        if number == POWER:
            shunts = np.nan_to_num(states.v_pu) ** 2 @ assets.arrays(model.case, "buses")["shunt_kw"]
            result[carrier, "loss"] = -states.loss_kw.sum(axis=1) - shunts
            result[carrier, "pump"] = -states.pump_kw.sum(axis=1)
        elif number == HEAT:
            result[carrier, "loss"] = -states.heat_loss_kw.sum(axis=1)
    return result


def _heating(states: States) -> dict[tuple[str, str], np.ndarray]:
    """The buildings' heating, as a converter from each source to heat. That from heat shows only what it loses."""
    loads, result = assets.arrays(states.model.case, "loads"), dict[tuple[str, str], np.ndarray]()
    if not loads["heated"].any():
        return result
    given = states.load_kw - states.unserved_kw
    drawn = given / states.model.load_efficiency(states.rows)
    for source in (*CARRIERS, FUEL):
        if (mine := loads["heated"] & (loads["carrier"] == source)).any():
            result["heat", f"{source}_heating"] = (given - drawn * (source == "heat")) @ mine
            if source in ("power", "gas"):
                result[source, f"{source}_heating"] = -(drawn @ mine)
    return result


def _weights(states: States, weights: np.ndarray | None) -> np.ndarray:
    return np.ones(len(states)) if weights is None else np.asarray(weights, float)


def _kinds(states: States) -> dict[str, np.ndarray]:
    kinds = assets.arrays(states.model.case, "devices")["kind"]
    return {kind: kinds == kind for kind in sorted(set(kinds.tolist()))}
