"""Other choices of devices, the most promising first.

A site's *history* is its variant in each stage. A change gives one site another history, or two. Each solve of a stage
bounds the cost of all changes from below, by its marginal prices, and only those that then look best are solved.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optim.planning.search.design import Designer
from optim.planning.search.operation import Dispatcher


class Change(NamedTuple):
    layout: np.ndarray
    gain: float  # in the linear programmes, with the investment
    kind: tuple[int, ...]  # the same for changes that differ only in when they build


def histories(designer: Designer, layout: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The site, and the history [stages, n], of each thing that one site could do otherwise."""
    catalogue, stages = designer.catalogue, np.arange(len(layout))[:, None]
    variants = catalogue.variants["devices"].start + np.flatnonzero(designer.usable)
    # A device that is there is a choice too, where one of its nodes is yet to be connected.
    free = catalogue.offered[variants]
    for network in designer.networks.values():
        at = network.device_at[designer.usable]
        free |= (at >= 0) & ~network.fed[at]
    variants = variants[free]
    built, first = np.repeat(variants, len(layout)), np.tile(stages[:, 0], len(variants))
    sites = np.unique(catalogue.asset[variants])
    site = np.r_[catalogue.asset[built], sites]
    history = np.c_[np.where(stages >= first, built, -1), np.full((len(layout), len(sites)), -1)]
    other = (history != layout[:, site]).any(axis=0)
    return site[other], history[:, other]


def changes(
    designer: Designer, dispatchers: list[Dispatcher], layout: np.ndarray, least_gain: float, *, pairs: bool = True
) -> Iterator[Change]:
    """Those that gain more than `least_gain`. In a pair, the first site has a device and keeps its stage or size."""
    catalogue, (site, history) = designer.catalogue, histories(designer, layout)
    now, nothing = layout[:, site], len(site)
    if not nothing:
        return
    invested = np.append(catalogue.investment_costs(history) - catalogue.investment_costs(now), 0)
    start, was = (history < 0).sum(axis=0), (now < 0).sum(axis=0)
    near = (start == len(layout)) | (start == was) | (history[-1] == now[-1])
    paired = ((now[-1] >= 0) & near & pairs)[:, None] & (site[:, None] != site)
    first, second = np.nonzero(paired & ~np.tril(paired.T))
    first, second = np.r_[np.arange(nothing), first], np.r_[np.full(nothing, nothing), second]

    def changed_by(cut: np.ndarray, stage: int) -> np.ndarray:
        """What each change adds to a stage's cost, at these sensitivities of the variants."""
        by_variant = np.r_[np.zeros(catalogue.variants["devices"].start), cut, 0]
        by_history = np.append(by_variant[history[stage]] - by_variant[now[stage]], 0)
        return by_history[first] + by_history[second]

    built = designer.built(layout)
    base = [dispatcher.operate(on) for dispatcher, on in zip(dispatchers, built, strict=True)]
    added = np.array([changed_by(operation.sensitivities, stage) for stage, operation in enumerate(base)])
    loss = invested[first] + invested[second] + added.sum(axis=0)
    while loss[best := int(loss.argmin())] < -least_gain:
        changed = [k for k in (first[best], second[best]) if k != nothing]
        trial = layout.copy()
        trial[:, site[changed]] = history[:, changed]
        for stage, on in enumerate(designer.built(trial)):
            operation = dispatchers[stage].operate(on)
            rise = operation.cost - base[stage].cost
            if rise > added[stage, best] + 1e-9 * abs(operation.cost) + 1e-6:
                cut = rise + operation.sensitivities @ (built[stage] - 1.0 * on)
                cut += changed_by(operation.sensitivities, stage)
                cut[best] = rise
                loss += np.maximum(cut - added[stage], 0)
                np.maximum(added[stage], cut, out=added[stage])
                break
        else:
            yield Change(trial, -loss[best], tuple(trial[-1, catalogue.assets["devices"]]))
            loss[best] = np.inf


def cheapest(designer: Designer, dispatchers: list[Dispatcher], layout: np.ndarray) -> np.ndarray:
    """Change the devices for as long as those programmes promise a gain."""
    least_gain = 1e-5 * sum(abs(operation.cost) for operation in designer.unhindered(layout)) + 1e-3
    for pairs in (False, True):
        while change := next(changes(designer, dispatchers, layout, least_gain, pairs=pairs), None):
            layout = change.layout
    return layout
