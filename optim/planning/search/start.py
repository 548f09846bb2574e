"""A first layout, and making any layout sound."""

import numpy as np

from optim.planning.grid import proposal as grid
from optim.planning.heating import proposal
from optim.planning.replay.violations import co2_excess
from optim.planning.search import devices, routing
from optim.planning.search.design import Designer
from optim.planning.search.judge import Verdict
from optim.planning.search.scaling import scaled
from optim.planning.search.workspace import Workspace

# By which the flows are raised in each round of mending, so that the model's error cannot keep it from ending.
_MARGINS = (0.0, 0.001, 0.005, 0.02, 0.06, 0.2)
_QUICK_ROUNDS = 3  # of those, where the mending need not be thorough
_PAID_BACK = 0.1  # the share of a further investment that smaller losses are hoped to repay


def first_layout(search: Workspace) -> np.ndarray:
    """The devices that pay on a copper plate, and for each network the better of two good trees.

    Those trees reach every building that could be on the heat network. Which ones are is decided last.
    """
    catalogue, networks = search.catalogue, search.networks
    layout = proposal.all_connected(search)
    for network in networks.values():  # An existing device is not connected for its own sake yet.
        cut_off = (network.device_at >= 0) & ~network.fed[network.device_at]
        layout[:, catalogue.asset[catalogue.variants["devices"]][cut_off]] = -1
    designer = search.lossless_designer(layout)
    layout = devices.cheapest(designer, designer.copper_plates, layout, search.clock.check)
    designer = search.lossless_designer(layout.copy())
    for name, network in networks.items():
        if network.switchboard and network.connects(layout):
            continue
        duty = designer.duty(name, designer.layout, designer.copper_plate_setpoints(layout))
        trees = routing.good_trees(network.graph, duty) if network.contested.any() else [designer.duties[name].chosen]
        network.put(
            min((routing.sized(network.graph, duty, tree) for tree in trees), key=lambda r: r.cost).choice, layout
        )
    return (
        proposal.propose(search, search.lossless_designer(layout)) if catalogue.chooses_heating else search.tidy(layout)
    )


def mend(search: Workspace, layout: np.ndarray, *, cutoff: float = np.inf, thorough: bool = False) -> Verdict:
    """Resize the networks for the flows that the simulator finds, until it finds no limit broken.

    It gives up once the cost is above `cutoff`. If `thorough`, it also builds devices where a supply is overdrawn,
    and heats buildings otherwise.
    The verdict is that of the soundest layout on the way.
    """
    best = verdict = search.judge.verdict(layout, search.sample)
    for margin in _MARGINS if thorough else _MARGINS[:_QUICK_ROUNDS]:
        # Unserved energy is in the cost of an unsound stage, and would go with the mending.
        if verdict.sound or verdict.investment + _running(search, verdict) >= cutoff:
            break
        designer, layout = search.fitted_designer(verdict.layout, margin), verdict.layout
        setpoints = designer.dispatched
        if thorough and search.catalogue.chooses_heating and (margin > _MARGINS[1] or _lacks_supply(search, designer)):
            designer = search.lossless_designer(layout := proposal.propose(search, designer), margin=margin)
            setpoints = designer.copper_plate_setpoints(layout)
        elif any(operation.short for operation in designer.on_copper_plates(layout)):
            if not (thorough or len(search.catalogue.scalable)):
                break
            resize = devices.cheapest if thorough else scaled
            layout = resize(designer, designer.copper_plates, layout, search.clock.check)
            setpoints = designer.copper_plate_setpoints(layout)
        elif _overdraws(designer) or search.judge.leaves_uncharged(layout, search.sample):
            setpoints = designer.copper_plate_setpoints(layout)  # the networks hold back a device that is needed
        layout = search.tidy(designer.resize(layout, setpoints).layout)
        layout = grid.reinforced(search, designer, layout, setpoints)
        more = search.catalogue.investment_costs(layout).sum()
        if more + _running(search, verdict) - _PAID_BACK * (more - verdict.investment) >= cutoff:
            break
        verdict = search.judge.verdict(layout, search.sample)
        best = min(best, verdict, key=lambda each: each.severity.sum())
    for all_devices in (False, True) if thorough else ():
        if not best.sound:
            verdict = search.judge.verdict(_strongest(search, best, all_devices), search.sample)
            best = verdict if verdict.sound else best
    return best


def _overdraws(designer: Designer) -> bool:
    return any(states.excess_kw.any() for states in designer.states)


def _lacks_supply(search: Workspace, designer: Designer) -> bool:
    """Whether its layout overdraws a supply or misses a cap, which no larger branch would mend."""
    emitted_kg = search.judge.verdict(designer.layout, search.sample).co2_kg
    return _overdraws(designer) or bool(co2_excess(emitted_kg, search.judge.caps(search.sample)).any())


def _strongest(search: Workspace, verdict: Verdict, all_devices: bool) -> np.ndarray:
    """From the first unsound stage on, the dearest option of each branch, and perhaps of each site."""
    catalogue, layout = search.catalogue, verdict.layout.copy()
    sites = np.arange(layout.shape[1]) >= catalogue.assets["devices"].start
    later = np.cumsum(verdict.severity)[:, None] > 0
    layout = np.where(later & (layout >= 0) & ~sites, catalogue.strongest, layout)
    if not all_devices:
        return search.tidy(layout)
    designer = search.fitted_designer(verdict.layout)
    building = designer.usable & ~catalogue.retires[catalogue.variants["devices"]]
    for variant in catalogue.variants["devices"].start + np.flatnonzero(building):
        site = catalogue.asset[variant]
        layout[:, site] = np.where(later[:, 0] | (layout[:, site] >= 0), variant, -1)
    routed = designer.resize(layout, designer.copper_plate_setpoints(layout)).layout
    return search.tidy(np.where(routed >= 0, np.where(sites, layout, catalogue.strongest), -1))


def _running(search: Workspace, verdict: Verdict) -> float:
    """A hopeful guess at the running cost, once the layout is sound."""
    if search.current is None:
        return -np.inf
    return float(
        np.where(verdict.severity > 0, np.minimum(verdict.running, search.current.running), verdict.running).sum()
    )
