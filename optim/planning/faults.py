"""What a replay found wrong, and which branch stands in the way."""

import numpy as np
import pandas as pd

from iesenv.case import assets, schema
from iesenv.physics.model import Model
from iesenv.physics.states import States
from optim.omef.district import District

Limit = tuple[str, str, str]  # table, id, quantity

_AT_LIMIT = -3e-3  # the margin from which a limit counts as reached
_POTENTIAL = {"power": "v_pu", "gas": "p_bar", "heat": "dp_bar"}


def limit_names(states: States) -> list[Limit]:
    return list(states.model.limits[["table", "id", "quantity"]].itertuples(index=False, name=None))


def broken(states: States, waived: frozenset[Limit]) -> np.ndarray:
    """[steps, limits]: the margins beyond their tolerance, and else 0."""
    counted = np.array([name not in waived for name in limit_names(states)], bool)
    return np.where((states.margin > states.model.limits["tolerance"].to_numpy()) & counted, states.margin, 0)


def ever_broken(replays: list[States], waived: frozenset[Limit]) -> set[Limit]:
    names = set()
    for states in replays:
        columns, known = broken(states[np.flatnonzero(states.violations)], waived).any(axis=0), limit_names(states)
        names |= {known[k] for k in np.flatnonzero(columns)}
    return names


def severity(waived: frozenset[Limit], shedding: bool, states: States) -> np.ndarray:
    """By step: above 0 where a limit is broken or, unless `shedding`, where a load within reach is not served."""
    faults = np.zeros(len(states))
    steps = np.flatnonzero(states.violations)
    faults[steps] = broken(states[steps], waived).sum(axis=1)
    if not shedding:
        reached = states.model.load_network >= 0
        short = states.unserved_kw @ reached + states.excess_kw.sum(axis=1) + states.cut_kw.sum(axis=1)
        faults += np.where(states.unserved_kwh > 0, short, 0) / np.maximum(np.abs(states.load_kw).sum(axis=1), 1)
    return faults


def carrier_of(table: str) -> str | None:
    return schema.BRANCHES.get(table) or next((name for name, nodes in schema.NODES.items() if nodes == table), None)


def network_of(model: Model, table: str, name: str) -> int:
    """The network, as `Model` numbers them, of a node or a branch."""
    if table in schema.BRANCHES:
        name = assets.resolved(model.case, table).set_index("id").at[name, "from"]
        table = schema.NODES[schema.BRANCHES[table]]
    nodes = [(kind, node) for kind in schema.NODES.values() for node in model.ids[kind]]
    return int(model.node_network[nodes.index((table, name))])


def reached_limits(step: States) -> pd.DataFrame:
    """The networks' limits that one step reaches or breaks, the worst first, with their `carrier` and `margin`."""
    limits = step.model.limits.assign(margin=step.margin[0])
    limits = limits.assign(carrier=[carrier_of(table) for table in limits["table"]])
    limits = limits[(limits["margin"] > _AT_LIMIT) & limits["carrier"].notna()]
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
    return states.supply_kw >= 0.999 * states.model.max_kw


def involved(district: District, states: States, unsound: np.ndarray) -> np.ndarray:
    """The variants whose change could mend the steps that are `unsound` in some days.

    These are the devices, and the branches of every region that reaches a limit in those days: what holds nothing back
    gains nothing from being enlarged. Where no limit of a network is to blame, they are all.
    """
    mask = np.ones(len(district.variants), bool)
    blameless = (reached_limits(states[int(step)]).empty for step in np.flatnonzero(unsound)[:3])
    if exhausted(states)[unsound].any() or any(blameless):
        return mask
    reached = pd.concat([reached_limits(states[step]) for step in range(len(states))])
    for name, net in district.networks.items():
        mine = reached[reached["carrier"] == name]
        nodes = net.position(mine.loc[mine["table"] == schema.NODES[name], "id"])
        heads = net.graph.head[net.link]
        regions = net.graph.region[np.r_[nodes, heads[net.variants["id"].isin(mine["id"])]]]
        mask[district.parts[name]] = np.isin(net.graph.region[heads], regions)
    return mask


def steepest(step: States, carrier: str, node: str) -> list[tuple[str, str]]:
    """(table, id) of the branches between a node and the far extreme of its network's potential, largest drop first.

    The walk goes up from a node below its neighbours, and else down.
    """
    case = step.model.case
    level = dict(zip(step.model.ids[schema.NODES[carrier]], getattr(step, _POTENTIAL[carrier])[0], strict=True))
    neighbours: dict[str, list[tuple[str, tuple[str, str]]]] = {name: [] for name in level}
    for table in (table for table, owner in schema.BRANCHES.items() if owner == carrier):
        frame = assets.resolved(case, table)
        for name, a, b in zip(frame["id"], frame["from"], frame["to"], strict=True):
            neighbours[a].append((b, (table, name)))
            neighbours[b].append((a, (table, name)))
    sign = 1 if any(level[other] > level[node] for other, _ in neighbours[node]) else -1
    drops, waiting = {}, [node]
    while waiting:
        here = waiting.pop()
        for other, branch in neighbours[here]:
            if sign * (level[other] - level[here]) > 0 and branch not in drops:
                drops[branch] = sign * (level[other] - level[here])
                waiting.append(other)
    return sorted(drops, key=lambda branch: -drops[branch])
