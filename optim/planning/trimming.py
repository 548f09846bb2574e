"""Taking out of a plan what does not pay: a gap of 1 % of the total cost would leave room for much of that."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from optim.planning.clock import Stop
from optim.planning.master import Master
from optim.planning.refine import screen


def trim(master: Master, on: np.ndarray) -> np.ndarray:
    """Build less, later or once, one asset at a time, for as long as the master finds that cheaper."""
    with suppress(Stop):
        for cheaper in _improvements(master, on):
            on = cheaper
    return on


def trim_unless_large(master: Master, plan: np.ndarray | None) -> np.ndarray | None:
    """Trimming a very large plan takes minutes, and can wait until there is a sound one."""
    return plan if plan is None or len(master.task.investments(plan)) > 100 else trim(master, plan)


def _improvements(master: Master, on: np.ndarray) -> Iterator[np.ndarray]:
    task, price = master.task, screen(master, on)
    failed: set[tuple[int, bytes]] = set()
    changed = {-1}  # the assets whose moves are out of date
    while changed:
        invested, changed = task.investment_cost(on), set()
        moves = [(task.investment_cost(_with(on, *move)) - invested, *move) for move in _moves(master, on)]
        for change, variants, history in sorted(moves, key=lambda move: move[0]):
            key, trial = (variants[0], history.tobytes()), _with(on, variants, history)
            if change >= 0 or key in failed or variants[0] in changed:
                continue
            if master.price(trial, cutoff=price) < price and (new := screen(master, trial)) < price:
                on, price = trial, new
                changed.add(variants[0])
                yield on
            else:
                failed.add(key)


def _with(on: np.ndarray, variants: np.ndarray, history: np.ndarray) -> np.ndarray:
    plan = on.copy()
    plan[:, variants] = history[:, None] == variants
    return plan


def _moves(master: Master, on: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """An asset's variants, the cheapest first, and another history for it: its variant in each stage, or -1."""
    district = master.task.district
    offered, price = district.variants["offered"].to_numpy(bool), district.variants["price"].to_numpy(float)
    owners = {name: net.link for name, net in district.networks.items()}
    for name, owner in (owners | {"devices": district.devices["id"].to_numpy()}).items():
        first = district.parts[name].start
        for asset in dict.fromkeys(owner[(on.any(axis=0) & offered)[district.parts[name]]]):
            variants = first + np.flatnonzero(owner == asset)
            variants = variants[np.argsort(price[variants], kind="stable")]
            history = np.where(on[:, variants].any(axis=1), variants[on[:, variants].argmax(axis=1)], -1)
            before = np.r_[-1 if offered[variants].all() else variants[~offered[variants]][0], history[:-1]]
            for stage in np.flatnonzero((history != before) & (history >= 0) & offered[history]):
                spell, later = history == history[stage], history.copy()
                later[stage] = before[stage]
                yield variants, later
                yield variants, np.where(spell, before[stage], history)
                for other in variants[offered[variants] & (price[variants] < price[history[stage]])][-1:]:
                    yield variants, np.where(spell, other, history)
                if before[stage] >= 0 and offered[before[stage]]:
                    yield variants, np.where(history == before[stage], history[stage], history)
