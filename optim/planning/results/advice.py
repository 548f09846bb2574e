"""Advice for a plan that falls short: which branch or supply stands in the way, and which option the case lacks."""

from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from iesenv._graphs import tree_from
from iesenv.case import Case, assets, schema
from iesenv.physics.accounts import TOLERANCE_KW
from iesenv.physics.model import Model
from iesenv.physics.records import POWER
from iesenv.physics.states import States
from optim.planning.replay.violations import AT_LIMIT, carrier_of

_POTENTIAL = {"power": "v_pu", "gas": "p_bar", "heat": "dp_bar"}


def for_supply(supply: Any) -> str:
    most = f"that {supply['max_kw']} allows" if isinstance(supply["max_kw"], str) else f"its {supply['max_kw']:g} kW"
    return (
        f"Supply {supply['id']} gives all {most}: raise its max_kw, or offer a device that gives {supply['carrier']}."
    )


def for_charger(model: Model, name: str) -> str:
    if (
        name not in model.ids["devices"]
        or not model.work.devices["charger"][device := model.ids["devices"].index(name)]
    ):
        return f"No charger is in service at {name}: offer one for this stage, or change its sessions' kwh to 0 in it."
    if model.device_network[device, POWER] < 0:
        return f"No supply reaches the charger {name}: offer a route to its bus."
    every, sessions = np.arange(model.steps), model.sessions.only(model.sessions.charger == name)
    (step, session, share), hours = sessions.visits(every), model.storage(every)[1][:, device]
    most_kwh = np.bincount(session, hours[step] * share * sessions.max_kw[session], len(sessions.id))
    if (lacking := sessions.kwh - most_kwh).max() > TOLERANCE_KW * model.step_hours:
        return f"Session {sessions.id[lacking.argmax()]} cannot take its kwh at its max_kw before it leaves."
    size = f"its {model.capacity_kw[device]:g} kW"
    return (
        f"Vehicles leave {name} short: offer a charger larger than {size}, or more room in the network that feeds it."
    )


class Adviser:
    def __init__(self, case: Case) -> None:
        self.case = case
        self._options: dict[tuple[str, str], str] = {}
        self._on_routes: set[tuple[str, str]] = set()  # (carrier, node)
        for table, carrier in schema.BRANCHES.items():
            rows = case._content.tables[table]
            for name, a, b, options in zip(rows["id"], rows["from"], rows["to"], rows["options"], strict=True):
                self._options[table, name] = options
                self._on_routes.update([(carrier, a), (carrier, b)] if options else [])

    def for_island(self, load: Any) -> str:
        """For a load that no supply reaches."""
        if not load["node"]:
            return "It has no heating yet: give it one of its options."
        if (load["carrier"], node := load["node"]) in self._on_routes:
            return f"No built route leads from a supply to node {node}: offer one that can carry its load all the way."
        table = next(table for table, carrier in schema.BRANCHES.items() if carrier == load["carrier"])
        return f"No route leads to node {node}: add a candidate to {table}."

    def for_network(self, step: States, network: int) -> str:
        """For load that is shed in a network in this step."""
        model = step.model
        for _, limit in _reached_limits(step).iterrows():
            if _network_of(model, limit["table"], limit["id"]) == network:
                return self.for_limit(step, limit)
        for k in np.flatnonzero((model.supply_network == network) & _exhausted(step)[0]):
            return for_supply(assets.resolved(self.case, "supplies").iloc[k])
        return "Serving it would cost more than costs.unserved_per_kwh, or break a limit in another step or network."

    def for_limit(self, step: States, limit: Any) -> str:
        """For a row of the model's limits that this step reaches or breaks."""
        table, name, quantity = limit["table"], limit["id"], limit["quantity"]
        if (carrier := carrier_of(table)) is None:
            if quantity == "collapse":
                return f"The network of supply {name} cannot carry its load at all: offer larger branches."
            return f"More flows back to supply {name} than it takes: raise its export_max_kw, or offer a store."
        if quantity == "backflow_kw":
            return f"More gas is fed in behind {name} in {table} than is drawn there: feed it in before the regulator."
        if table in schema.BRANCHES:
            return f"{name} in {table} is at its rating: {self._larger(table, name)}."
        if not (branch := _steepest(step, carrier, name, quantity)):
            return f"Node {name} is beyond its {quantity} whatever is built: check the limit and the supply."
        change = "rise" if quantity in ("v_max_pu", "p_max_bar") else "drop"
        return (
            f"Node {name} is at its {quantity}, and the largest {change} on the way is in {branch[1]} of {branch[0]}: "
            f"{self._larger(*branch)}."
        )

    def _larger(self, table: str, name: str) -> str:
        types = self._options[table, name].replace("|", " or ")
        lacking = f"offer a larger option than {types}" if types else "it has no options, so offer a larger type"
        return f"{lacking}, or a device beyond it"


def _network_of(model: Model, table: str, name: str) -> int:
    """The network, as `Model` numbers them, of a node or a branch."""
    if table in schema.BRANCHES:
        name = assets.arrays(model.case, table)["from"][model.ids[table].index(name)]
        table = schema.NODES[schema.BRANCHES[table]]
    before = takewhile(lambda nodes: nodes != table, schema.NODES.values())
    return int(model.node_network[sum(len(model.ids[nodes]) for nodes in before) + model.ids[table].index(name)])


def _reached_limits(step: States) -> pd.DataFrame:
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


def _exhausted(states: States) -> np.ndarray:
    """[steps, supplies]: whether each gives all that it can."""
    return states.supply_kw >= 0.999 * states.model.supply_limits(states.rows)[0]


def _steepest(step: States, carrier: str, node: str, quantity: str) -> tuple[str, str] | None:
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
