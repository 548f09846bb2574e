"""What a replay found wrong, and which branch stands in the way."""

from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from iesenv._graphs import tree_from
from iesenv.case import assets, schema
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.grid.flows import Limit
from optim.model.extra import Audit
from optim.planning.economics import Horizon

AT_LIMIT = -3e-3  # the margin from which a limit counts as reached
_POTENTIAL = {"power": "v_pu", "gas": "p_bar", "heat": "dp_bar"}


def limit_names(model: Model) -> list[Limit]:
    return list(model.limits[["table", "id", "quantity"]].itertuples(index=False, name=None))


def broken(states: States, waived: frozenset[Limit]) -> np.ndarray:
    """[steps, limits]: the margins beyond their tolerance, and else 0."""
    counted = np.array([name not in waived for name in limit_names(states.model)], bool) if waived else True
    return np.where((states.margin > states.model.limits["tolerance"].to_numpy()) & counted, states.margin, 0)


class Rules(NamedTuple):
    """What a plan may leave undone and still count as sound. By default, nothing."""

    waived: frozenset[Limit] = frozenset()  # limits that no plan keeps
    shedding: bool = False  # whether load may go unserved, at its price
    co2_max_kg: tuple[float, ...] = ()  # by stage, in the place of caps that no plan keeps

    def caps(self, horizon: Horizon) -> np.ndarray:
        """The kg of CO2 that the whole profile may emit in each stage."""
        return np.array(self.co2_max_kg) if self.co2_max_kg else horizon.co2_max_kg

    @property
    def strict(self) -> bool:
        return not (self.waived or self.shedding)

    @property
    def waived_extra(self) -> list[str]:
        return [name for table, name, _ in self.waived if table == "extra"]

    def severity(self, states: States, extra: Audit | None = None) -> np.ndarray:
        """By step: above 0 where a limit is broken or, unless `shedding`, where a load within reach is not served."""
        severity = np.zeros(len(states))
        if len(steps := np.flatnonzero(states.violations)):
            severity[steps] = broken(states[steps], self.waived).sum(axis=1)
        if extra is not None and extra.excess.any():
            severity += extra.by_step(extra.severity * ~np.isin(extra.rows.name, self.waived_extra), len(states))
        return severity if self.shedding else severity + unserved_share(states)


def co2_excess(emitted_kg: Any, most_kg: Any) -> np.ndarray:
    """By how much a cap is missed, as a share of the emissions. A few grams are none."""
    excess = np.asarray(emitted_kg - most_kg)
    return np.where(excess > TOLERANCE_KW, excess, 0) / np.maximum(np.abs(emitted_kg), TOLERANCE_KW)


def extra_limit(name: str) -> Limit:
    return "extra", name, "limit"


def unserved_share(states: States) -> np.ndarray:
    """By step, of the vehicles and of the loads that a supply reaches."""
    reached = states.model.load_network >= 0
    short = states.unserved_kw @ reached + states.excess_kw.sum(axis=1) + states.cut_kw.sum(axis=1)
    short += states.missing_kwh.sum(axis=1) / states.model.step_hours
    return np.where(states.unserved_kwh > 0, short, 0) / np.maximum(np.abs(states.load_kw).sum(axis=1), 1)


def missing_kwh(states: States) -> np.ndarray:
    """[steps, chargers in the order of their ids]: what their vehicles lack as they leave."""
    sessions, missing = states.model.sessions, states.missing_kwh
    if not sessions.bays:
        return missing
    names, charger = np.unique(sessions.charger[np.unique(sessions.bay, return_index=True)[1]], return_inverse=True)
    missing = missing @ (charger[:, None] == np.arange(len(names)))
    return (
        missing * (states.unserved_kwh > 0)[:, None] * (missing > TOLERANCE_KW * states.model.step_hours / len(names))
    )


def failures(states: States) -> np.ndarray:
    """[steps, loads + supplies + limits + chargers]: kW unserved and overdrawn, margins broken, and kWh missing."""
    counted = (states.unserved_kwh > 0)[:, None]
    short = np.maximum(states.unserved_kw, 0) * counted, states.excess_kw * counted
    return np.hstack([*short, broken(states, frozenset()), missing_kwh(states)])


def carrier_of(table: str) -> str | None:
    return schema.BRANCHES.get(table) or next((name for name, nodes in schema.NODES.items() if nodes == table), None)


def network_of(model: Model, table: str, name: str) -> int:
    """The network, as `Model` numbers them, of a node or a branch."""
    if table in schema.BRANCHES:
        name = assets.arrays(model.case, table)["from"][model.ids[table].index(name)]
        table = schema.NODES[schema.BRANCHES[table]]
    before = takewhile(lambda nodes: nodes != table, schema.NODES.values())
    return int(model.node_network[sum(len(model.ids[nodes]) for nodes in before) + model.ids[table].index(name)])


def reached_limits(step: States) -> pd.DataFrame:
    """The networks' limits that one step reaches or breaks, the worst first, with their `carrier` and `margin`."""
    limits = step.model.limits.assign(margin=step.margin[0])
    limits = limits.assign(carrier=[carrier_of(table) for table in limits["table"]])
    limits = limits[(limits["margin"] > AT_LIMIT) & limits["carrier"].notna()]
    # A supply's own voltage or pressure may stand at the limit without holding anything back.
    supplies = assets.resolved(step.model.case, "supplies")
    held = set(zip(supplies["carrier"], supplies["node"], strict=True))
    idle = [
        limit.margin <= limit.tolerance
        and limit.carrier != "heat"
        and limit.table not in schema.BRANCHES
        and (limit.carrier, limit.id) in held
        for limit in limits.itertuples()
    ]
    return limits[~np.array(idle, bool)].sort_values("margin", ascending=False, kind="stable")


def exhausted(states: States) -> np.ndarray:
    """[steps, supplies]: whether each gives all that it can."""
    return states.supply_kw >= 0.999 * states.model.supply_limits(states.rows)[0]


def steepest(step: States, carrier: str, node: str, quantity: str) -> tuple[str, str] | None:
    """(table, id) of the branch that does most to take a node to its limit, on the way from its supply.

    An automatic lift is as high as the neediest node asks, so there the way to that node counts.
    """
    case, ids = step.model.case, pd.Index(step.model.ids[schema.NODES[carrier]])
    level, here = getattr(step, _POTENTIAL[carrier])[0], ids.get_loc(node)
    tables = [table for table, owner in schema.BRANCHES.items() if owner == carrier]
    names = [(table, name) for table in tables for name in assets.arrays(case, table)["id"]]
    a, b = (ids.get_indexer(np.concatenate([assets.arrays(case, t)[end] for t in tables])) for end in ("from", "to"))
    order, towards = tree_from(len(ids), np.c_[a, b], here)
    supplies = assets.resolved(case, "supplies").query("carrier == @carrier")
    held = np.isin(order, ids.get_indexer(supplies["node"]))
    far, sign = order[held.argmax()], 1 if "_min_" in quantity else -1
    if quantity == "dp_max_bar" and supplies["lift_bar"].isna().any():
        far = order[level[order].argmin()]
    along = np.zeros(len(ids), bool)  # the nodes of the way, each with the branch towards `here`
    regulators = assets.arrays(case, "gas_regulators")
    holding = (
        regulators["to"][level[ids.get_indexer(regulators["from"])] > regulators["p_bar"]] if carrier == "gas" else []
    )
    while far != here:
        along[far], far = True, towards[far]
        if ids[far] in holding:  # What lies before it makes no difference.
            along[:] = False
    outer = np.where(towards[a] == b, a, b)
    effect = sign * (level[outer] - level[a + b - outer]) * (along[outer] & (towards[outer] == a + b - outer))
    return names[np.nanargmax(effect)] if np.nanmax(effect, initial=0) > 0 else None
