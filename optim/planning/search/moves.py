"""What the local search tries.

A move is a function of the search. It makes layouts from `search.current`, with the help of `search.designer`, and
hands them to `search.attempt`, which keeps what is better. The first line of its docstring is what the user is told.
To add one, write it and list it in `MOVES`.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from optim.planning.search import devices, routing
from optim.planning.search.design import Design, Designer
from optim.planning.search.reinforcing import reinforcements
from optim.planning.search.trimming import trimmed_branches, trimmed_devices

if TYPE_CHECKING:
    from optim.planning.search.local import LocalSearch

_WORTHWHILE = 1e-5  # the share of the money that a model must promise, for the simulator to be asked
_PATIENCE = 6  # layouts in a row that a move may be wrong about
_CHANGES = 60  # of devices, for which the networks are sized in one go
_ROUTING_WORK = 4e5  # rounds of rerouting, times the variants and stages of the network
_ROUNDS_PER_ROUTE = 3  # at the most, for each that there is a choice about


def resize(search: "LocalSearch") -> None:
    """Sizing the networks.

    For the dispatch as it is, for one that serves the networks alone, and for one less hindered by them.
    """
    for freed, relief in ((0.0, False), (1.0, False), (0.5, False), (0.0, True)):
        designer, affordable = search.designer, _hindrance(search).sum() if freed else np.inf
        setpoints = freed * designer.wished(designer.layout) + (1 - freed) * designer.dispatched
        resized = designer.resize(designer.layout, setpoints, relief=relief).layout
        for network in search.networks.values():
            layout = search.current.layout.copy()
            layout[:, network.assets] = resized[:, network.assets]
            if search.catalogue.investment_costs(layout).sum() < search.current.investment + affordable:
                search.attempt(layout, mend=not freed)


def reroute(search: "LocalSearch") -> None:
    """Exchanging routes."""
    for name, network in search.networks.items():
        if network.contested.any():
            search.attempt_any(_with_other_routes(search, name), mend=True)


def _with_other_routes(search: "LocalSearch", name: str) -> Iterator[np.ndarray]:
    """One run trusts that the devices will help and that marginal prices hold for large changes. Another does not."""
    designer, network = search.designer, search.networks[name]
    graph, duties = network.graph, designer.duties[name]
    own = np.searchsorted(network.roots, duties.root).clip(max=len(network.roots) - 1)
    tasks = []
    for relief, trust in ((True, 1.0), (False, 0.2)):
        duty = designer.duty(name, designer.layout, designer.dispatched, relief=relief)
        extra = duty.bill.real - np.take_along_axis(duty.bill.real, own[:, None, None], 2)
        duty = duty._replace(bill=np.maximum(extra, trust * extra).astype(complex))
        rounds = int(np.clip(_ROUTING_WORK / duty.barred.size, 2, _ROUNDS_PER_ROUTE * network.contested.sum()))
        tasks.append(
            routing.Rerouting(graph, duty, duties.chosen, network.contested, rounds, int(search.rng.integers(2**32)))
        )
    found = search.replayer.pool.map(routing.reroute, search.replayer.handle, tasks)
    gains = [(routing.sized(graph, t.duty, t.chosen).cost - new.cost, new) for t, new in zip(tasks, found, strict=True)]
    for gain, routed in sorted(gains, key=lambda pair: -pair[0]):
        if gain > _WORTHWHILE * search.money:
            layout = designer.layout.copy()
            network.put(routed.choice, layout)
            yield layout


def change_devices(search: "LocalSearch") -> None:
    """Choosing devices."""
    while search.attempt_any(_with_other_devices(search), _PATIENCE, mend=True):
        pass


def _with_other_devices(search: "LocalSearch") -> Iterator[np.ndarray]:
    """Each promising change of devices, with the networks changed as they must be, and as its dispatch would like."""
    designer, layout = search.designer, search.current.layout
    branches = slice(search.catalogue.assets["devices"].start)

    def invested(each: np.ndarray) -> float:
        return search.catalogue.investment_costs(each[:, branches]).sum()

    def designs(each: np.ndarray) -> list[Design]:
        return [designer.resize(each, designer.wished(each), relief=relief) for relief in (True, False)]

    promising, (least_before, liked_before) = [], designs(layout)
    for change in islice(_unlike(designer, search), _CHANGES):
        search.clock.check()
        least, liked = designs(change.layout)
        needed = np.where((least.layout != least_before.layout).any(axis=0), least.layout, layout)
        wanted = np.where((liked.layout != liked_before.layout).any(axis=0), liked.layout, needed)
        losses = [design.cost - design.penalty - invested(design.layout) for design in (liked_before, liked)]
        gain = change.gain + losses[0] - losses[1] + invested(layout)
        if least.penalty <= least_before.penalty:
            promising.append((gain - invested(wanted), wanted))
            if invested(needed) < invested(wanted):  # Holding devices back has a price too.
                promising.append((gain - 0.7 * invested(needed) - 0.3 * invested(wanted), needed))
    hindrance = _hindrance(search).sum()
    promising.sort(key=lambda pair: -pair[0])
    return (layout for gain, layout in promising if gain + hindrance > _WORTHWHILE * search.money)


def _unlike(designer: Designer, search: "LocalSearch") -> Iterator[devices.Change]:
    """Changes of devices that may gain, with no more than two that differ only in their stages."""
    seen: dict[tuple[int, ...], int] = {}
    own = tuple(designer.layout[-1, search.catalogue.assets["devices"]])
    at_stake = 0.02 * search.money if search.current.sound else np.inf
    for change in islice(devices.changes(designer, designer.layout, -at_stake), 10 * _CHANGES):
        seen[change.kind] = seen.get(change.kind, 0) + 1
        if seen[change.kind] <= (6 if change.kind == own else 1):
            yield change


def _hindrance(search: "LocalSearch") -> np.ndarray:
    """What the networks' limits add to each stage's running cost."""
    designer = search.designer
    if not search.current.sound:
        return np.full(search.catalogue.stages, np.inf)
    return np.maximum(search.current.running - [each.cost for each in designer.unhindered(designer.layout)], 0)


def reinforce(search: "LocalSearch") -> None:
    """Reinforcing where a limit is met."""
    patience = _PATIENCE if search.current.sound else np.inf
    while search.attempt_any(reinforcements(search, _hindrance(search)), patience):
        pass


def trim(search: "LocalSearch") -> None:
    """Building less, or later."""
    if search.connects(nothing := search.tidy(search.catalogue.layout([]))):
        search.attempt(nothing)
    for trimmed in (trimmed_branches, trimmed_devices):
        tried: set[tuple[int, bytes]] = set()
        while search.attempt_any(trimmed(search, tried)):
            pass


MOVES: tuple[Callable[["LocalSearch"], None], ...] = (resize, reroute, change_devices, reinforce, trim)
