"""Bounds on each flow from what lies on either side of it. They hold for every plan and every dispatch.

They are far tighter than ratings: on a leaf the flow is known, and its loss and drop are linear in the choice of size.
"""

from typing import Any, NamedTuple

import numpy as np

from iesenv.case import Case, assets, schema, timeline
from optim.model.district import District, Network
from optim.model.terms import DeviceTerms, LoadTerms, Nodes
from optim.solvers import grouped, largest


class Range(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return np.maximum(np.abs(self.low), np.abs(self.high))


def demand(district: District, net: Network, loads: LoadTerms, devices: DeviceTerms, shedding: bool) -> Range:
    """What each node can draw, its supplies aside."""
    gives = devices.yields[..., schema.CARRIERS.index(net.carrier)] * devices.available
    takes = -gives
    takes[:, district.places.is_store] = gives[:, district.places.is_store]
    return _at_nodes(district, net, loads.active, takes, gives, shedding)


def reactive_demand(district: District, net: Network, loads: LoadTerms, devices: DeviceTerms, shedding: bool) -> Range:
    return _at_nodes(district, net, loads.reactive, -devices.reactive_low, devices.reactive_high, shedding)


def unlimited_kvar(case: Case) -> float:
    """Stands for "no limit" to a reactive output: three times all that the loads, shunts and devices come to."""
    loads, buses, devices = (assets.arrays(case, table) for table in ("loads", "buses", "devices"))
    peaks = {name: np.abs(timeline.series(case, name)).max() for name in {*loads["profile"], *loads["kvar_profile"]}}
    drawn = sum(
        np.abs(loads[size] * (loads["carrier"] == "power")) @ [peaks[name] for name in loads[profile]]
        for size, profile in (("kw", "profile"), ("kvar", "kvar_profile"))
    )
    return 3 * float(drawn + np.abs(np.r_[buses["shunt_kvar"], devices["capacity_kw"], devices["kvar"]]).sum())


def _at_nodes(
    district: District, net: Network, loads: np.ndarray, takes: np.ndarray, gives: np.ndarray, shedding: bool
) -> Range:
    low, high = (np.minimum(loads, 0), np.maximum(loads, 0)) if shedding else (loads, loads)
    site_at = district.device_at(net.carrier)[np.unique(district.site, return_index=True)[1]]
    given, taken = (net.by_node(largest(kw, district.site), site_at) for kw in (gives, takes))
    return Range(net.by_node(low, net.load_at) - given, net.by_node(high, net.load_at) + taken)


def with_branches(net: Network, drawn: Range, own: Range) -> Range:
    """Add what the variants draw themselves, half at each end of their link."""
    graph = net.graph
    top = own.size.max(initial=0)
    least = top - largest(top - own.low, net.link)
    least = np.where(graph.route | ~graph.fed[graph.tail], np.minimum(least, 0), least)
    halves = np.array([least, largest(own.high, net.link)]) / 2
    return Range(*(drawn + net.by_node(halves, graph.tail) + net.by_node(halves, graph.head)))


def beyond(net: Network, drawn: Range) -> Range:
    """What the nodes beyond each radial link can draw."""
    surely = net.graph.surely_beyond.T
    perhaps = (net.graph.maybe_beyond - net.graph.surely_beyond).T
    return Range(
        drawn.low @ surely + np.minimum(drawn.low, 0) @ perhaps,
        drawn.high @ surely + np.maximum(drawn.high, 0) @ perhaps,
    )


def by_region(net: Network, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The sum of nodal values over the region of each node in `at`."""
    region = net.graph.region
    return grouped(values, region, region.max() + 1)[:, region[at]]


def most_export(net: Network, drawn: Range) -> np.ndarray:
    """What could leave through each supply: all that devices give, and any amount from another supply."""
    island = net.graph.island[net.supply_at]
    shared = np.bincount(island)[island] > 1
    return by_region(net, np.maximum(-drawn.low, 0), net.supply_at) + shared * circulation(net, drawn, net.supply_at)


def circulation(net: Network, drawn: Range, at: np.ndarray) -> np.ndarray:
    """A generous stand-in for no bound, on a flow that circulates in a loop or between supplies."""
    return 10 * (by_region(net, drawn.size, at) + 1)


def room(net: Network, nodes: Nodes, least_gain: Any = 1.0, most_gain: Any = 1.0) -> np.ndarray:
    """The greatest drop along each variant, either way, that the limits of its ends allow."""
    (floor, ceiling), tail, head = nodes, net.tail, net.head
    return np.maximum(most_gain * ceiling[:, tail] - floor[:, head], ceiling[:, head] - least_gain * floor[:, tail])


def pipe_flows(net: Network, drawn: Range, export: np.ndarray, spare: Any = 0.0) -> tuple[Range, np.ndarray]:
    """The flow of each variant, and the most that each supply can give.

    Gas and water run downhill in pressure, so no flow exceeds all that its region can take. The nodes may take
    what is `spare` on top of `drawn`, which matters only to a flow that can reverse.
    """
    graph = net.graph
    takes = np.maximum(drawn.high + net.by_node(export, net.supply_at), 0)
    more = by_region(net, spare + 0 * takes, graph.tail) * (grouped(net.reversible, net.link, len(graph.tail)) > 0)
    total = by_region(net, takes, graph.tail) + more
    flows = beyond(net, drawn)
    behind = total - takes @ graph.surely_beyond.T
    low = np.where(graph.radial, np.maximum(flows.low, -behind), -total)
    high = np.where(graph.radial, flows.high + more, total)
    return Range(low[:, net.link], high[:, net.link]), by_region(net, takes, net.supply_at)
