"""Which new nodes can be left to the laterals, and the instance's core that remains."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iesenv._graphs import components
from optim.model.district import District, Network
from optim.model.investment import cannot_be_shed
from optim.model.terms import Conditions, HeatBounds, Lines, LoadTerms
from optim.planning.benders.instance import Instance
from optim.planning.laterals.subtrees import Subtrees, TooMany, subtrees
from optim.planning.search.catalogue import FORBIDDEN

_MOST_SPLITS = 6000  # of one area, beyond which its programme is larger than that of its routes one by one
_LEAST_SPLITS = 500  # of a network, below which areas with devices do better route by route, which misses less
_MOST_HISTORIES = 4096  # of one route


class Areas(NamedTuple):
    """The new nodes of one network that are left to the laterals, and the ways to feed them."""

    nodes: np.ndarray  # whether each is in one
    hosts: np.ndarray  # whether it is in one, and has a device or a site
    first_stage: np.ndarray  # in which each node must be fed, or the number of stages
    trees: Subtrees


class Core(NamedTuple):
    district: District
    variants: np.ndarray  # whether it has each of the instance's
    conditions: list[Conditions]


def find_areas(instance: Instance) -> dict[str, Areas]:
    """The areas of each network that has any. Where load may be shed there are none, since no flow is known."""
    found = (
        {} if instance.shedding else {name: _areas(instance, net) for name, net in instance.district.networks.items()}
    )
    return {name: areas for name, areas in found.items() if len(areas.trees.link)}


def _areas(instance: Instance, net: Network) -> Areas:
    graph, new = net.graph, net.live & ~net.graph.fed
    firm = np.array([cannot_be_shed(now.equipment.loads, False)[net.loads.index] for now in instance.conditions])
    needed = np.logical_or.accumulate(net.by_node(firm, net.load_at) > 0)
    area = components(len(new), np.c_[graph.tail, graph.head][new[graph.tail]])
    hosts, chosen, splits = np.isin(np.arange(len(new)), instance.district.device_at(net.carrier)), [], 0
    there = instance.district.device_at(net.carrier)[~instance.district.devices["offered"].to_numpy(bool)]
    waiting = np.isin(np.arange(len(new)), there) & ~needed[0]  # A device that is there runs as soon as it is fed.
    unfit = waiting | _unfit(instance, net) | (hosts & ~needed[-1] if net.carrier == "power" else hosts)
    for number in np.setdiff1d(area[new & needed[-1]], area[unfit]):
        with suppress(TooMany):
            splits += len(subtrees(graph, [nodes := np.flatnonzero(area == number)], needed[-1], _MOST_SPLITS).arc)
            chosen.append(nodes)
    chosen = [nodes for nodes in chosen if splits >= _LEAST_SPLITS or not hosts[nodes].any()]
    inside = np.isin(area, [area[nodes[0]] for nodes in chosen])
    return Areas(inside, inside & hosts, (~needed).sum(axis=0), subtrees(graph, chosen, needed[-1], _MOST_SPLITS))


def _unfit(instance: Instance, net: Network) -> np.ndarray:
    """The nodes that have a shunt, a pump or a load that gives, and the heads of links that are no plain routes."""
    branches = instance.conditions[0].networks[net.carrier].branches
    giving = sum((now.equipment.loads.active[:, net.loads.index] < 0).any(axis=0) for now in instance.conditions)
    unfit = net.by_node(giving, net.load_at) > 0
    if isinstance(branches, Lines):
        odd = (branches.tail_gain != 1) | (branches.head_gain != 1) | (np.minimum(branches.x, branches.g) < 0)
        unfit |= net.nodes[["shunt_kw", "shunt_kvar"]].to_numpy(float).any(axis=1)
        unfit |= np.isin(np.arange(len(unfit)), instance.district.pump_at)
    else:
        odd = branches.gain != 1
    many = np.bincount(net.link)[net.link] > _MOST_HISTORIES ** (1 / instance.stages)
    # A lateral's route comes when it is needed, so it must be allowed then, and must not be cheaper sooner.
    spells = instance.catalogue.spell_costs[instance.numbers[instance.district.parts[net.carrier]]]
    later = np.arange(instance.stages + 1) > np.arange(1, instance.stages)[:, None]
    untimely = ((np.diff(spells, axis=1) > 1e-6) & later).any(axis=(1, 2)) | (spells[:, 0, -1] >= FORBIDDEN)
    unfit[net.head[odd.any(axis=0) | many | untimely | ~net.graph.route[net.link]]] = True
    return unfit


def core_of(instance: Instance, areas: dict[str, Areas]) -> Core:
    """The instance without these areas, their routes and their loads."""
    whole = instance.district
    variants, loads = np.ones(len(whole.variants), bool), np.ones(len(whole.places.load_node), bool)
    for name, (inside, *_) in areas.items():
        net = whole.networks[name]
        variants[whole.parts[name]], loads[net.loads.index] = ~inside[net.head], ~inside[net.load_at]
    networks = {name: net.without(*areas[name][:2]) if name in areas else net for name, net in whole.networks.items()}
    conditions = []
    for now in (each.only(variants, whole.parts) for each in instance.conditions):
        equipment = now.equipment._replace(loads=LoadTerms(*(part * loads for part in now.equipment.loads)))
        heat = _seen_from_roots(now.heat, areas["heat"].trees) if "heat" in areas else now.heat
        conditions.append(now._replace(equipment=equipment, heat=heat))
    return Core(replace(whole, networks=networks), variants, conditions)


def _seen_from_roots(heat: object, trees: Subtrees) -> HeatBounds:
    """A root takes heat for the nodes that it can feed."""
    assert isinstance(heat, HeatBounds)
    taking = heat.taking.copy()
    for root in np.unique(trees.root):
        fed = trees.beyond[trees.root == root].any(axis=0)
        taking[:, root] = np.minimum(taking[:, root], heat.taking[:, fed].min(axis=1))
    return heat._replace(taking=taking)
