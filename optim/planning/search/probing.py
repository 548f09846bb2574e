"""Layouts with one change whose worth only the simulator knows.

Supplies that are joined share the load as the branches' resistances dictate, so a branch can pay by shifting load to
the cheaper one. A balancing device follows its network and not the prices, and a committed unit has its rules. The
quick models know none of that.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from optim.planning.search import devices, routing
from optim.planning.search.local import LocalSearch
from optim.planning.search.network import TreeNetwork
from optim.planning.search.trees import spanning_forest

_FACTORS = 0.5, 2.0, 0.8, 1.25, 0.93, 1.07  # on a free size


def probes(search: LocalSearch) -> list[np.ndarray]:
    """Layouts with another balancing device, or another link between joined supplies.

    The cheapest to build come first.
    """
    layouts = list(_with_other_balancing_devices(search))
    for network in search.networks.values():
        if not network.switchboard and len(set(network.root_zone)) < len(network.roots):
            layouts += [*_with_stronger_links(search, network), *_with_another_feed(search, network)]
    return sorted(layouts, key=lambda layout: search.catalogue.investment_costs(layout).sum())


def around_units(search: LocalSearch, congestion_cost: float) -> Iterator[np.ndarray]:
    """Layouts with other devices, which might win back some of what the units' rules and the networks' limits cost.

    No change can gain more than that `congestion_cost` beyond what it gains on a copper plate.
    """
    designer, layout = search.designer, search.current.layout
    for change in devices.changes(designer, designer.copper_plates, layout, search.least_gain - congestion_cost):
        yield designer.connecting(change.layout)


def with_other_sizes(search: LocalSearch) -> Iterator[np.ndarray]:
    """Each scalable device larger and smaller. A small unit has a low least load, and a store lets it run longer."""
    catalogue, layout = search.catalogue, search.current.layout
    sites = np.flatnonzero(np.isin(catalogue.templates(layout[-1]), catalogue.scalable))
    for factor, site in product(_FACTORS, sites):
        variant = layout[-1, site]
        resized = catalogue.sized(catalogue.template[variant], factor * catalogue.shares[variant, 1:])
        yield np.where(layout == variant, resized, layout)


def _with_other_balancing_devices(search: LocalSearch) -> Iterator[np.ndarray]:
    catalogue, forms = search.catalogue, search.catalogue.forms["devices"]
    balancing = catalogue.asset[catalogue.variants["devices"]][forms["balancing"].to_numpy(bool)]
    sites, histories = devices.histories(search.designer, search.current.layout)
    for k in np.flatnonzero(np.isin(sites, balancing)):
        layout = search.current.layout.copy()
        layout[:, sites[k]] = histories[:, k]
        yield search.designer.connecting(layout)


def _with_stronger_links(search: LocalSearch, network: TreeNetwork) -> Iterator[np.ndarray]:
    """Each branch of a loop in each larger size, from the first stage on. Trimming then finds the right stage."""
    for asset in network.assets.start + np.flatnonzero(network.meshed[: network.branches]):
        for variant in search.catalogue.options(asset):
            if variant > search.current.layout[0, asset] and not search.catalogue.retires[variant]:
                layout = search.current.layout.copy()
                layout[:, asset] = np.maximum(layout[:, asset], variant)
                yield layout


def _with_another_feed(search: LocalSearch, network: TreeNetwork) -> Iterator[np.ndarray]:
    """Each unused route that leaves the existing network, in the place of another."""
    designer, graph, used = search.designer, network.graph, network.in_use(search.current.layout)
    leaving = np.flatnonzero(network.contested & network.fed[graph.ends].any(axis=1))
    duty = designer.duty(network.name, designer.layout, designer.dispatched)
    for new in leaving[~used[leaving]]:
        rank = np.select([~network.route, np.arange(len(used)) == new, used], [0, 1, 2], 4)
        rank[leaving[used[leaving] & (leaving != new)]] = 3
        tree = spanning_forest(graph.ends, network.source + 1, rank)
        yield network.placed(routing.sized(graph, duty, tree).choice, designer.layout)
