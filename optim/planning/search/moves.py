"""What the local search tries.

A move is a function of the search. It makes layouts from `search.current`, with the help of `search.designer`, and
hands them to `search.attempt`, which keeps what is better. The first line of its docstring is what the user is told.
To add one, write it and list it in `MOVES`.
"""

from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np

from optim.planning.grid import proposal as grid
from optim.planning.heating import proposal
from optim.planning.search import devices, routing, start
from optim.planning.search.local import LocalSearch
from optim.planning.search.probing import around_units, probes, with_other_sizes
from optim.planning.search.radial import Duty
from optim.planning.search.reinforcing import reinforcements
from optim.planning.search.retiring import retirements
from optim.planning.search.trimming import branch_savings, trimmed_branches, trimmed_devices

_WORTHWHILE = 1e-5  # the share of the cost scale that a model must promise, for the simulator to be asked
_PATIENCE = 6  # layouts in a row that a move may be wrong about
_LARGE = 5e-4  # the share of the cost scale from which a saving is worth a slow move
_SUBSTITUTIONS = 12  # reinforcements for which devices are sought in one go
_MOST_LOSS = 0.02  # the share of the cost scale that a change may lose on a copper plate, and the networks win back
_CHANGES = 60  # of devices, for which the networks are sized in one go
_RETIMINGS = 6  # among them, that only move the present devices in time
_PROBES = 40  # layouts in a row that are tried though no model vouches for them
_LOOKS_AHEAD = 2  # changes of devices that are followed up, each at the cost of several moves
_ROUTING_WORK = 4e5  # rounds of rerouting, times the variants and stages of the network
_HEATING_MARGINS = 1e-4, 1e-3, 5e-3  # the shares by which flows are raised, and a cap is lowered
_PARTIAL_TRUST = 0.2  # the share of a saving at marginal prices that a cautious rerouting counts on
_ROUNDS_PER_ROUTE = 3  # at the most, for each that there is a choice about


def resize(search: LocalSearch) -> None:
    """Sizing the networks.

    It tries the sizes for four dispatches: the present one, that of a copper plate, their mean, and one in which the
    devices run only to relieve the networks.
    """
    for freed, relief in ((0.0, False), (1.0, False), (0.5, False), (0.0, True)):
        designer, affordable = search.designer, _congestion_cost(search).sum() if freed else np.inf
        setpoints = freed * designer.copper_plate_setpoints(designer.layout) + (1 - freed) * designer.dispatched
        resized = designer.resize(designer.layout, setpoints, relief=relief).layout
        for network in search.networks.values():
            layout = search.current.layout.copy()
            layout[:, network.assets] = resized[:, network.assets]
            if search.catalogue.investment_costs(layout).sum() < search.current.investment + affordable:
                search.attempt(layout, mend=not freed)


def resize_stations(search: LocalSearch) -> None:
    """Sizing the gas stations.

    Stations that feed one zone share its load as the pipes between them dictate. A first layout knows no such shares,
    and `resize` makes nothing in a loop weaker. So those loops are mended afresh from what exists.
    """
    gas = search.networks.get("gas")
    if gas and (gas.one_way & gas.meshed).any():
        layout, assets = search.current.layout.copy(), gas.assets.start + np.flatnonzero(gas.meshed[: gas.branches])
        layout[:, assets] = search.catalogue.existing[assets]
        search.attempt(layout, mend=True)


def reroute(search: LocalSearch) -> None:
    """Exchanging routes."""
    for name, network in search.networks.items():
        if network.contested.any() and not network.switchboard:
            search.attempt_any(_with_other_routes(search, name), mend=True)


def _with_other_routes(search: LocalSearch, name: str) -> Iterator[np.ndarray]:
    """The layouts that up to three runs of rerouting find.

    The first counts on the devices to relieve the network, and on marginal prices to hold for large changes. The second
    does neither. Where the networks are congested, a third routes for the dispatch of a copper plate, and what the last
    two find is also tried in the sizes of the first.
    """
    designer, network, layout = search.designer, search.networks[name], search.current.layout
    helped = designer.duty(name, layout, designer.dispatched, relief=True)
    tasks = [
        _rerouting(search, name, helped, 1.0),
        _rerouting(search, name, designer.duty(name, layout, designer.dispatched), _PARTIAL_TRUST),
    ]
    if congested := _LARGE * search.cost_scale < _congestion_cost(search).sum() < np.inf:
        tasks.append(
            _rerouting(
                search, name, designer.duty(name, layout, designer.copper_plate_setpoints(layout)), _PARTIAL_TRUST
            )
        )
    results = list(search.replayer.pool.map(routing.reroute, search.replayer.handle, tasks))
    found, gains = [routed for routed, _ in results], np.array([gain for _, gain in results])
    for k in np.argsort(-gains)[: np.count_nonzero(gains > _WORTHWHILE * search.cost_scale)]:
        yield network.placed(found[k].choice, layout)
        if congested and k > 0:
            yield network.placed(routing.sized(network.graph, helped, found[k].used).choice, layout)


def _rerouting(search: LocalSearch, name: str, duty: Duty, trust: float) -> routing.Rerouting:
    """The task for one run.

    Of what a node would save on its energy at another supply, only the share `trust` counts.
    """
    network, duties = search.networks[name], search.designer.duties[name]
    own = np.searchsorted(network.roots, duties.root).clip(max=len(network.roots) - 1)
    extra = duty.bill.real - np.take_along_axis(duty.bill.real, own[:, None, None], 2)
    duty = duty._replace(bill=np.maximum(extra, trust * extra).astype(complex))
    rounds = int(np.clip(_ROUTING_WORK / duty.barred.size, 2, _ROUNDS_PER_ROUTE * network.contested.sum()))
    seed = int(search.rng.integers(2**32))
    return routing.Rerouting(network.graph, duty, duties.chosen, network.contested, rounds, seed)


def rearrange(search: LocalSearch) -> None:
    """Reinforcing and switching the power network.

    It searches for the present dispatch. Under congestion it also does for that of a copper plate, and for their mean.
    """
    for freed in (0.0, 1.0, 0.5) if grid.applies(search) else ():
        if not freed or _LARGE * search.cost_scale < _congestion_cost(search).sum():
            for layout in grid.rearranged(search, search.designer, freed):
                search.attempt(layout, mend=not freed)


def choose_heating(search: LocalSearch) -> None:
    """Choosing how buildings are heated.

    Each proposal is made around the one before, with a wider margin if that was not sound, until one gains little.
    """
    layout, margins = search.current.layout, iter(_HEATING_MARGINS)
    while search.catalogue.chooses_heating and (key := proposal.start_of(search, layout)) not in search.heating_starts:
        search.heating_starts.add(key)
        if not (margin := next(margins, None)):
            return
        before, mended = (
            search.current,
            start.mend(search, proposal.propose(search, search.fitted_designer(layout, margin))),
        )
        slight = mended.sound and before.sound and mended.cost > before.cost - _LARGE * search.cost_scale
        if not slight or search.sample.whole or search.unreplayed:  # A slight gain is not worth another replay.
            search.attempt(mended.layout)
        if slight:
            search.heating_starts.add(proposal.start_of(search, search.current.layout))
            return
        layout, margins = mended.layout, iter(_HEATING_MARGINS) if mended.sound else margins


def fit_devices(search: LocalSearch) -> None:
    """Choosing devices for the networks."""
    while search.current.sound and search.attempt_any(_with_fitting_devices(search), _PATIENCE // 2, mend=True):
        pass


def _with_fitting_devices(search: LocalSearch) -> Iterator[np.ndarray]:
    """All the changes of devices that pay within the networks' limits at once, and then one at a time."""
    designer, layout = search.designer, search.current.layout
    dispatchers = designer.dispatchers(layout)
    if (together := devices.cheapest(designer, dispatchers, layout, search.clock.check)) is not layout:
        singly = devices.changes(designer, dispatchers, layout, _WORTHWHILE * search.cost_scale)
        for changed in chain([together], (change.layout for change in singly)):
            yield designer.connecting(changed)


def substitute(search: LocalSearch) -> None:
    """Trying devices in the place of reinforcements."""
    while search.current.sound and search.attempt_any(_with_substitutes(search), _PATIENCE, mend=True):
        pass


def _with_substitutes(search: LocalSearch) -> Iterator[np.ndarray]:
    """Each large investment in a branch made smaller or later, with the devices that then suit best."""
    designer, layout = search.designer, search.current.layout
    if not devices.histories(designer, layout)[0].size:
        return
    asset, history, saving = branch_savings(search, np.tile(designer.usable, (len(layout), 1)))
    cost = designer.estimate(layout)
    for k in np.argsort(-saving)[: min(np.count_nonzero(saving > _LARGE * search.cost_scale), _SUBSTITUTIONS)]:
        search.clock.check()
        trial = layout.copy()
        trial[:, asset[k]] = history[:, k]
        lacking = designer.estimate(trial) - cost
        if lacking > 0:
            change = next(devices.changes(designer, designer.dispatchers(trial), trial, lacking - saving[k] / 2), None)
            if change and search.connects(trial):
                yield designer.connecting(change.layout)


def change_devices(search: LocalSearch) -> None:
    """Choosing devices and networks together."""
    while search.attempt_any(_with_other_devices(search), _PATIENCE, mend=True):
        pass


def _with_other_devices(search: LocalSearch) -> Iterator[np.ndarray]:
    """Each change of devices that is promising on a copper plate, with the networks changed as its dispatch asks."""
    designer, layout = search.designer, search.current.layout
    branches = slice(search.catalogue.assets["devices"].start)

    def invested(each: np.ndarray) -> float:
        return search.catalogue.investment_costs(each[:, branches]).sum()

    promising, before = [], designer.resize(layout, designer.copper_plate_setpoints(layout))
    congestion_cost = _congestion_cost(search).sum()
    for change in islice(_unlike(search), _CHANGES):
        search.clock.check()
        after = designer.resize(change.layout, designer.copper_plate_setpoints(change.layout))
        resized = np.where((after.layout != before.layout).any(axis=0), after.layout, layout)
        gain = change.gain + (before.cost - before.penalty) - (after.cost - after.penalty)
        gain += invested(layout) - invested(resized) - invested(before.layout) + invested(after.layout)
        if after.penalty <= before.penalty and gain + congestion_cost > _WORTHWHILE * search.cost_scale:
            promising.append((gain, resized))
    return (layout for _, layout in sorted(promising, key=lambda pair: -pair[0]))


def _unlike(search: LocalSearch) -> Iterator[devices.DeviceChange]:
    """Changes of devices that may gain: one timing for each other set of devices, and a few for the present set."""
    designer = search.designer
    seen: dict[tuple[int, ...], int] = {}
    own = tuple(designer.layout[-1, search.catalogue.assets["devices"]])
    most_loss = _MOST_LOSS * search.cost_scale if search.current.sound else np.inf
    for change in islice(devices.changes(designer, designer.copper_plates, designer.layout, -most_loss), 10 * _CHANGES):
        seen[change.kind] = seen.get(change.kind, 0) + 1
        if seen[change.kind] <= (_RETIMINGS if change.kind == own else 1):
            yield change


def _congestion_cost(search: LocalSearch) -> np.ndarray:
    """What the networks' limits add to each stage's running cost."""
    designer = search.designer
    if not search.current.sound:
        return np.full(search.catalogue.stages, np.inf)
    return np.maximum(search.current.running - [each.cost for each in designer.on_copper_plates(designer.layout)], 0)


def reinforce(search: LocalSearch) -> None:
    """Reinforcing where a limit is met."""
    patience = _PATIENCE if search.current.sound else np.inf
    while search.attempt_any(reinforcements(search, _congestion_cost(search)), patience):
        pass


def probe(search: LocalSearch) -> None:
    """Trying what only the simulator can judge."""
    while search.current.sound and search.attempt_any(probes(search), _PROBES):
        pass


def suit_units(search: LocalSearch) -> None:
    """Choosing devices for the units' rules."""
    while search.catalogue.has_units and search.attempt_any(_suiting_units(search), _PROBES):
        pass


def _suiting_units(search: LocalSearch) -> Iterator[np.ndarray]:
    if (congestion_cost := _congestion_cost(search).sum()) > _WORTHWHILE * search.cost_scale:
        yield from chain(with_other_sizes(search), around_units(search, congestion_cost))


def retire(search: LocalSearch) -> None:
    """Retiring branches."""
    while search.current.sound and search.attempt_any(retirements(search), _PROBES):
        pass


def build_nothing(search: LocalSearch) -> None:
    """Building nothing."""
    if search.connects(nothing := search.tidy(search.catalogue.layout([]))):
        search.attempt(nothing)


def trim(search: LocalSearch) -> None:
    """Building less, or later."""
    build_nothing(search)
    for trimmed in (trimmed_branches, trimmed_devices):
        tried: set[tuple[int, bytes]] = set()
        while search.attempt_any(trimmed(search, tried)):
            pass


def held_back(search: LocalSearch) -> Iterator[np.ndarray]:
    """The changes of one site that would pay most on a copper plate, each with the least networks that it can have."""
    designer, layout = search.designer, search.current.layout
    paying = devices.changes(designer, designer.copper_plates, layout, _LARGE * search.cost_scale, pairs=False)
    for change in islice(paying, _LOOKS_AHEAD if search.current.sound else 0):
        yield designer.resize(change.layout, designer.copper_plate_setpoints(change.layout), relief=True).layout


Move = Callable[[LocalSearch], None]
MOVES: tuple[Move, ...] = (
    fit_devices,
    resize,
    resize_stations,
    reroute,
    rearrange,
    choose_heating,
    substitute,
    change_devices,
    reinforce,
    probe,
    suit_units,
    retire,
    trim,
)
FOLLOWING: tuple[Move, ...] = (reroute, fit_devices, resize)  # what a layout that is `held_back` gets, to catch up
