"""Layouts with a branch retired, and with it all that it alone has fed.

The model of a tree retires by itself a branch that carries nothing. These do: in a loop, or to a device.
"""

from collections.abc import Iterator

import numpy as np

from optim.planning.search.local import LocalSearch


def retirements(search: LocalSearch) -> Iterator[np.ndarray]:
    """The layouts with a retirement that leaves every load a supply, the greatest saving of upkeep first."""
    catalogue, current, found = search.catalogue, search.current, []
    retirable = np.flatnonzero(catalogue.retires)
    for network in (each for each in search.networks.values() if not each.switchboard):
        serving = network.leading_to(current.layout, network.drawing(current.layout)) & ~network.meshed
        for variant in retirable[(network.variants.start <= retirable) & (retirable < network.variants.stop)]:
            asset = catalogue.asset[variant]
            free_from = np.flatnonzero(serving[:, asset - network.assets.start]).max(initial=-1) + 1
            for stage in range(free_from, catalogue.stages):
                if (current.layout[stage, asset] == catalogue.existing[asset]) and search.connects(
                    layout := _without(search, variant, stage, retirable)
                ):
                    found.append((current.investment - catalogue.investment_costs(layout).sum(), layout))
    return (layout for saving, layout in sorted(found, key=lambda pair: -pair[0]) if saving > search.least_gain)


def _without(search: LocalSearch, variant: int, stage: int, retirable: np.ndarray) -> np.ndarray:
    catalogue, layout = search.catalogue, search.current.layout.copy()
    layout[stage:, catalogue.asset[variant]] = variant
    cut_off = search.tidy(layout)[stage] < 0
    for network in search.networks.values():
        dead = network.connected(layout)[:, stage:].sum(axis=1) == 0
        cut_off[network.assets] = dead[network.graph.ends[: network.branches]].any(axis=1)
    assets = catalogue.asset[retirable]
    kept = (layout[stage:, assets] == catalogue.existing[assets]).all(axis=0)
    going = retirable[cut_off[assets] & kept & (catalogue.spell_costs[retirable, stage, -1] < 0)]
    layout[stage:, catalogue.asset[going]] = going
    return search.tidy(layout)
