"""Other choices of devices, the most promising first.

A site's *history* is its variant in each stage. A change gives one site another history, or two. Each solve of a stage
bounds the cost of all changes from below, by its marginal prices, and only those that then look best are solved.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from optim.planning.search.design import Designer
from optim.planning.search.operation import Dispatcher
from optim.planning.search.scaling import scaled


class DeviceChange(NamedTuple):
    layout: np.ndarray
    gain: float  # in the linear programmes, with the investment
    kind: tuple[int, ...]  # the same for changes that differ only in when they build


def histories(designer: Designer, layout: np.ndarray, among: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The site, and the history [stages, n], of each thing that one site could do otherwise with some variants."""
    catalogue, stages = designer.catalogue, np.arange(len(layout))[:, None]
    usable = designer.usable & among
    variants = catalogue.variants["devices"].start + np.flatnonzero(usable)
    # A device that is there is a choice too, where one of its nodes is yet to be connected.
    unfed = np.zeros(len(variants), bool)
    for network in designer.networks.values():
        at = network.device_at[usable]
        unfed |= (at >= 0) & ~network.fed[at]
    otherwise = catalogue.existing.copy()
    otherwise[catalogue.asset[variants[unfed]]] = -1
    variants = variants[catalogue.offered[variants] | unfed]
    sized = layout[-1, catalogue.asset[variants]]  # A scalable device that is built is tried in that size.
    variants = np.where(catalogue.templates(sized) == variants, sized, variants)
    built, first = np.repeat(variants, len(layout)), np.tile(stages[:, 0], len(variants))
    sites = np.unique(catalogue.asset[variants])
    site = np.r_[catalogue.asset[built], sites]
    history = np.where(stages >= np.r_[first, [len(layout)] * len(sites)], np.r_[built, sites], otherwise[site])
    other = (history != layout[:, site]).any(axis=0)
    return site[other], history[:, other]


def changes(
    designer: Designer,
    dispatchers: list[Dispatcher],
    layout: np.ndarray,
    least_gain: float,
    *,
    pairs: bool = True,
    among: np.ndarray | bool = True,
) -> Iterator[DeviceChange]:
    """The changes that gain more than `least_gain`, the best first.

    In a pair, the first site has a device and keeps its stage or its size.
    """
    catalogue, (site, history) = designer.catalogue, histories(designer, layout, among)
    now, nothing = layout[:, site], len(site)
    if not nothing:
        return
    invested = np.append(catalogue.investment_costs(history) - catalogue.investment_costs(now), 0)
    start, was = ((~np.append(catalogue.offered, False)[each]).sum(axis=0) for each in (history, now))
    near = (start == len(layout)) | (start == was) | (history[-1] == now[-1])
    paired = ((now[-1] >= 0) & near & pairs)[:, None] & (site[:, None] != site)
    first, second = np.nonzero(paired & ~np.tril(paired.T))
    first, second = np.r_[np.arange(nothing), first], np.r_[np.full(nothing, nothing), second]

    def changed_by(cut: np.ndarray, stage: int) -> np.ndarray:
        """What each change adds to a stage's cost, at these sensitivities of the variants."""
        by_template = np.zeros((catalogue.first[-1], 3))
        by_template[catalogue.variants["devices"]] = cut.T
        by_variant = np.append((by_template[catalogue.template] * catalogue.shares).sum(axis=1), 0)
        by_history = np.append(by_variant[history[stage]] - by_variant[now[stage]], 0)
        return by_history[first] + by_history[second]

    built = designer.shares(layout)
    base = [dispatcher.operate(on) for dispatcher, on in zip(dispatchers, built, strict=True)]
    added = np.array([changed_by(operation.sensitivities, stage) for stage, operation in enumerate(base)])
    loss = invested[first] + invested[second] + added.sum(axis=0)
    while loss[best := int(loss.argmin())] < -least_gain:
        changed = [k for k in (first[best], second[best]) if k != nothing]
        trial = layout.copy()
        trial[:, site[changed]] = history[:, changed]
        for stage, on in enumerate(designer.shares(trial)):
            operation = dispatchers[stage].operate(on)
            rise = operation.cost - base[stage].cost
            if rise > added[stage, best] + 1e-9 * abs(operation.cost) + 1e-6:
                cut = rise + (operation.sensitivities * (built[stage] - on)).sum()
                cut += changed_by(operation.sensitivities, stage)
                cut[best] = rise
                loss += np.maximum(cut - added[stage], 0)
                np.maximum(added[stage], cut, out=added[stage])
                break
        else:
            yield DeviceChange(trial, -loss[best], tuple(trial[-1, catalogue.assets["devices"]]))
            loss[best] = np.inf


def cheapest(
    designer: Designer, dispatchers: list[Dispatcher], layout: np.ndarray, check: Callable[[], None]
) -> np.ndarray:
    """Change the devices for as long as those programmes promise a gain. `check` may end that by raising."""
    least_gain = 1e-5 * sum(abs(operation.cost) for operation in designer.on_copper_plates(layout)) + 1e-3
    layout = scaled(designer, dispatchers, layout, check)
    for pairs in (False, True):
        while change := next(changes(designer, dispatchers, layout, least_gain, pairs=pairs), None):
            layout = scaled(designer, dispatchers, change.layout, check)
    return layout
