"""A first plan, by rounding the relaxed master. It serves the best plan alone, never the bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optim.omef.graph import incidence
from optim.planning.master import FINE, ROUGH, Master
from optim.planning.programme import WHOLE
from optim.planning.refine import screen
from optim.planning.trimming import trim_unless_large

INF = np.inf


class Step(NamedTuple):
    """Bounds by stage on the variants of one asset."""

    variants: np.ndarray
    low: np.ndarray | int
    high: np.ndarray
    otherwise: "Step | None" = None  # what to do if this leaves no solution


Rounding = Callable[[Master, np.ndarray, set[int]], list[Step]]  # but for assets whose first variant is in the set


def first_plan(master: Master, shares: np.ndarray | None = None) -> np.ndarray | None:
    """Round a relaxed solution's devices and routes, a few at a time, then round the sizes up and trim them."""
    lp, on = master.lp, master.choices.on
    low, high = lp.low[on], lp.high[on]
    if shares is None:
        shares = lp.values[on]
    else:
        part = master.task.district.parts["devices"]
        low[:, part] = high[:, part] = shares[:, part].round()
    try:
        plan = _rounded(master, shares, low, high)
    finally:
        lp.bound(on.ravel(), lp.low[on].ravel(), lp.high[on].ravel())
    return trim_unless_large(master, plan)


def _dive(master: Master, rounding: Rounding, shares: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Narrow `low` and `high` in batches. One that leaves no solution is halved, or if single goes the other way."""
    columns = master.choices.on
    passed: set[int] = set()
    batch = rounding(master, shares, passed)
    while batch:
        lows, highs = low.copy(), high.copy()
        for step in batch:
            lows[:, step.variants] = np.maximum(low[:, step.variants], step.low)
            highs[:, step.variants] = np.minimum(high[:, step.variants], step.high)
        master.lp.bound(columns.ravel(), lows.ravel(), highs.ravel())
        if master.relax(ROUGH, 1) < INF:
            low[:], high[:], shares = lows, highs, master.lp.values[columns]
            batch = rounding(master, shares, passed)
        elif len(batch) > 1:
            batch = batch[: len(batch) // 2]
        else:
            passed.add(batch[0].variants[0])
            batch = [batch[0].otherwise] if batch[0].otherwise else rounding(master, shares, passed)
    return shares


def _rounded(master: Master, shares: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray | None:
    """Where the rounded plan fails the cuts that it brings, relax again above its sizes, and round that."""
    columns = master.choices.on
    for _ in range(8):
        for rounding in (_round_devices, _round_routes):
            shares = _dive(master, rounding, shares, low, high)
        plan, smaller = _round_sizes(master, shares)
        if screen(master, plan) < INF:
            return plan
        high[smaller] = 0
        master.lp.bound(columns.ravel(), low.ravel(), high.ravel())
        if master.relax(FINE) == INF:
            break
        shares = master.lp.values[columns]
    return None


def _round_sizes(master: Master, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The plan with the largest size of which each link has or had any share, and the sizes below those."""
    district, plan, smaller = master.task.district, shares > 0.5, np.zeros(shares.shape, bool)
    for name, net in district.networks.items():
        order = np.lexsort((net.ease, net.rating, net.link))
        starts, rank = np.flatnonzero(np.diff(net.link[order], prepend=-1)), np.arange(len(order))
        if len(starts):
            variants = district.parts[name].start + order
            some = np.where(shares[:, variants] > WHOLE, rank, -1)
            largest = np.maximum.accumulate(np.maximum.reduceat(some, starts, axis=1))[:, net.link[order]]
            plan[:, variants], smaller[:, variants] = rank == largest, rank < largest
    return plan, smaller


def _round_devices(master: Master, shares: np.ndarray, passed: set[int]) -> list[Step]:
    """Give the sites with most money in doubt the size and the stage nearest to their capacity."""
    district = master.task.district
    first, frame = district.parts["devices"].start, district.devices
    sites = [first + np.flatnonzero(frame["id"] == site) for site in frame.loc[frame["offered"], "id"].unique()]
    sites = [site for site in sites if site[0] not in passed and _in_doubt(shares[:, site]).any()]
    price, capacity = frame["price"].to_numpy(float), frame["capacity_kw"].to_numpy(float)
    sites.sort(key=lambda site: -shares[:, site].max(axis=0) @ price[site - first])
    stages, steps = np.arange(len(shares))[:, None], []
    for site in sites[: 1 + len(sites) // 6]:
        options = [(stages >= start) & (site == variant) for variant in site for start in range(len(shares) + 1)]
        # The relaxation buys just what it needs, so too little is worse than too much.
        misses = [(option - shares[:, site]) @ capacity[site - first] for option in options]
        nearest = options[np.argmin([np.maximum(miss, -1.5 * miss).sum() for miss in misses])]
        enough = options[np.argmin([np.maximum(miss, -1e6 * miss).sum() for miss in misses])]
        steps.append(Step(site, nearest, nearest, Step(site, enough, enough)))
    return steps


def _round_routes(master: Master, shares: np.ndarray, passed: set[int]) -> list[Step]:
    """Rule out the routes in doubt that are used least, each in the stages before it is surely used."""
    district, stages, steps = master.task.district, np.arange(len(shares))[:, None], []
    for name, net in district.networks.items():
        graph, part = net.graph, district.parts[name]
        used = shares[:, part] @ incidence(net.link, len(graph.head))
        doubt = _in_doubt(used) & graph.route
        links = {link: part.start + np.flatnonzero(net.link == link) for link in np.flatnonzero(doubt.any(axis=0))}
        order = sorted(
            (link for link in links if links[link][0] not in passed), key=lambda k: used[doubt[:, k], k].max()
        )
        near = np.zeros(len(net.nodes), bool)  # routes that meet may stand in for each other
        for link in order[: 1 + len(order) // 4]:
            ends = [graph.tail[link], graph.head[link]]
            if not near[ends].any():
                near[ends] = True
                rivals = graph.route & (graph.island[graph.head] == graph.island[graph.head[link]])
                others = part.start + np.flatnonzero(rivals[net.link] & (net.link != link))
                alone = Step(others, 0, stages < 0) if len(others) else None
                steps.append(Step(links[link], 0, stages > np.flatnonzero(doubt[:, link]).max(), alone))
    return steps


def _in_doubt(shares: np.ndarray) -> np.ndarray:
    return (shares > WHOLE) & (shares < 1 - WHOLE)
