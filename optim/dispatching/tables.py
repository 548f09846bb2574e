"""The tables that a dispatch adds to a simulation's."""

from typing import Any

import numpy as np
import pandas as pd

from iesenv import _ledger, _tables
from iesenv.case import timeline
from iesenv.case.schema import CARRIERS, NODES
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import Model
from iesenv.physics.peaks import Peaks
from iesenv.physics.states import States
from optim.dispatching.marginal import Marginals
from optim.model.extra import Audit

_LIMIT = ["table", "id", "quantity"]


def prices(states: States, marginals: Marginals) -> pd.DataFrame:
    ids = [states.model.ids[NODES[carrier]] for carrier in CARRIERS]
    nodes = np.array([node for names in ids for node in names], object)
    carriers = np.repeat(np.array(CARRIERS, object), [len(names) for names in ids])
    step, node = np.indices(marginals.price.shape).reshape(2, -1)
    columns = {"id": nodes[node], "carrier": carriers[node], "price_per_kwh": marginals.price.ravel()}
    return pd.DataFrame({"time": _times(states, step), **columns})


def costs(states: States, peaks: Peaks, extra: Audit) -> pd.DataFrame:
    own = pd.DataFrame({"part": "extra", "group": extra.rows.name, "cost": extra.cost})[extra.rows.price != 0]
    return _with(_ledger.horizon_costs(states, peaks), own.groupby(["part", "group"], as_index=False).sum())


def violations(states: States, extra: Audit) -> pd.DataFrame:
    return _with(_tables.violations(states), _extra_limits(states, extra).assign(value=extra.value)[extra.excess > 0])


def _extra_limits(states: States, extra: Audit) -> pd.DataFrame:
    columns = {"id": extra.rows.name, "table": "extra", "quantity": "limit", "limit": extra.limit}
    return pd.DataFrame({"time": _times(states, extra.rows.booked), **columns})


def _with(frame: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    parts = [part[frame.columns] for part in (frame, more) if len(part)]
    return pd.concat(parts, ignore_index=True) if len(more) else frame


def binding(states: States, marginals: Marginals, extra: Audit) -> pd.DataFrame:
    step, constraint = np.nonzero(marginals.shadow)
    found = _constraints(states.model).iloc[constraint].reset_index(drop=True)
    found["limit"] = _limit_values(states)[step, constraint]
    found = found.assign(time=_times(states, step), shadow_price=marginals.shadow[step, constraint] / found["scale"])
    own = _extra_limits(states, extra).assign(shadow_price=np.abs(marginals.extra) / extra.rows.scale)
    own = own[(np.abs(marginals.extra) > 1e-7) & (np.abs(extra.value - extra.limit) < TOLERANCE_KW * extra.rows.scale)]
    return _with(found[["time", "id", "table", "quantity", "limit", "shadow_price"]], own)


def shortfalls(states: States, marginals: Marginals, shed: np.ndarray) -> pd.DataFrame:
    model, constraints = states.model, _constraints(states.model)
    limits, values = list(constraints[_LIMIT].itertuples(index=False, name=None)), _limit_values(states)
    found = []
    counted = states.unserved_kwh[:, None] > 0
    for step, load in zip(*np.nonzero(counted & (states.unserved_kw > TOLERANCE_KW / 100)), strict=True):
        kw, cause = states.unserved_kw[step, load], marginals.cause[step, load]
        if model.load_network[load] < 0:
            why = "", "", "", "No supply reaches its node." if model.load_node[load] >= 0 else "It has no heating yet."
        elif kw > shed[step, load] + TOLERANCE_KW:
            why = "", "", "", "Its network cannot deliver it at all."
        elif cause >= 0:
            why = _at_limit(limits[cause], values[step, cause])
        else:
            why = "", "", "", "Serving it would cost more than the price of unserved energy."
        found.append((step, model.ids["loads"][load], "loads", CARRIERS[model.load_carrier[load]], kw, *why))
    sessions = model.sessions
    leaves = (sessions.departure > states.rows[0]) & (sessions.departure <= states.rows[-1] + 1)
    for session in np.flatnonzero(leaves).tolist():
        step = int(np.ceil(sessions.departure[session])) - 1 - states.rows[0]
        if (kw := states.missing_kwh[step, sessions.bay[session]] / model.step_hours) > TOLERANCE_KW:
            found.append((step, sessions.id[session], "sessions", "power", kw, *_why_short(states, session)))
    for step, supply in zip(*np.nonzero(states.excess_kw), strict=True):
        name, carrier = model.ids["supplies"][supply], CARRIERS[model.supply_carrier[supply]]
        why = _at_limit(limits[len(model.limits) + supply], values[step, len(model.limits) + supply])
        found.append((step, name, "supplies", carrier, states.excess_kw[step, supply], *why))
    columns = ["time", "id", "table", "carrier", "kw", *(f"cause_{name}" for name in _LIMIT), "cause"]
    frame = pd.DataFrame(sorted(found, key=lambda row: row[0]), columns=columns).astype({"kw": float})
    return frame.assign(time=_times(states, frame["time"].to_numpy(int)))


def _why_short(states: States, session: int) -> tuple[str, str, str, str]:
    """The cause of a session's shortfall: its own or its charger's limit, if that binds in all of its stay."""
    model, sessions = states.model, states.model.sessions
    name, charger = sessions.id[session], sessions.charger[session]
    device = model.work.bays["device"][sessions.bay[session]]
    if device < 0:
        return "devices", charger, "", f"{charger} is not in service."
    step, _, share = sessions.only(np.array([session])).visits(states.rows)
    own = states.session_kw[step, sessions.bay[session]] > sessions.max_kw[session] * share - TOLERANCE_KW
    if own.all():
        return _at_limit(("sessions", name, "max_kw"), sessions.max_kw[session])
    available_kw = model.device_range(states.rows[step])[1][:, device]
    if (own | (states.device_kw[step, device] > available_kw - TOLERANCE_KW)).all():
        return _at_limit(("devices", charger, "capacity_kw"), model.capacity_kw[device])
    return "", "", "", "Charging it more would break a limit, or cost more than the price of unserved energy."


def _at_limit(constraint: tuple[str, str, str], limit: float) -> tuple[str, str, str, str]:
    table, name, quantity = constraint
    reached = "its rating" if quantity == "loading" else f"its {quantity} of {limit:g}"
    return table, name, quantity, f"{name} in {table} is at {reached}."


def _constraints(model: Model) -> pd.DataFrame:
    """The constraints of `Marginals.shadow`. `scale` turns their prices into ones per unit of the limit."""
    limits = model.limits
    most: dict[str, Any] = {"table": "supplies", "id": model.ids["supplies"], "quantity": "max_kw", "scale": 1.0}
    limits = limits.assign(scale=limits["scale"].where(limits["quantity"] != "export_max_kw", 1.0))
    count = len(model.supply_node)
    return pd.DataFrame(
        {name: np.append(limits[name].to_numpy(), np.broadcast_to(value, count)) for name, value in most.items()}
    )


def _limit_values(states: States) -> np.ndarray:
    """Those constraints' limits in each step."""
    return np.hstack([states.model.limit_values(states.rows), states.model.supply_limits(states.rows)[0]])


def _times(states: States, steps: np.ndarray) -> pd.Index:
    return timeline.times(states.model.case)[states.rows[steps]]
