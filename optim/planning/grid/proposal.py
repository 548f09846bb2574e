"""Layouts from the search of the power network, for the devices of a layout at given set points.

PV and wind count with all that they could give, and the search pays for what it curtails.
"""

from collections.abc import Iterator

import numpy as np

from iesenv._graphs import incidence
from iesenv.case.kinds import RENEWABLES
from iesenv.physics.records import POWER
from iesenv.physics.run import probe
from optim.grid import security
from optim.grid.demand import Demand
from optim.grid.flows import Grid
from optim.planning.grid.search import GridSearch
from optim.planning.grid.stage import GridStage, OutageRule
from optim.planning.grid.switchboard import Switchboard
from optim.planning.search.design import Designer
from optim.planning.search.workspace import Workspace

_BUDGET = 3e7  # of `GridSearch.work`, which is some ten seconds
_LATER_SHARE = 0.1  # of it, for each search after the first


def applies(search: Workspace) -> bool:
    return "power" in search.networks and search.networks["power"].switchboard is not None


def reinforced(search: Workspace, designer: Designer, layout: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
    """The layout with the branches and the switching that its power network needs to be sound."""
    if not applies(search):
        return layout
    # Once flows are raised by a margin, the estimate of curtailment may be what has failed.
    grid = _grid_search(search, designer, layout, setpoints, curtailing=not designer.terms.margin)
    return search.tidy(grid.layout(grid.improved(grid.design(layout), 0)))


def rearranged(search: Workspace, designer: Designer, freed: float) -> Iterator[np.ndarray]:
    """The best layout that a search from the designer's finds, unless that search has been made before.

    Devices other than PV and wind are moved by the share `freed` towards their set points on a copper plate.
    """
    layout, board, others = designer.layout, _board(search), ~_renewable(search)
    setpoints = (
        designer.dispatched + freed * (designer.copper_plate_setpoints(layout) - designer.dispatched)
        if freed
        else designer.dispatched
    )
    same = np.allclose(setpoints[..., others], designer.dispatched[..., others], atol=1)
    start, first = _start(search, layout, freed), not search.grid_starts
    if start in search.grid_starts or (freed and same and not security.has_rule(search.catalogue.case)):
        return
    search.grid_starts.add(start)
    grid = _grid_search(search, designer, layout, setpoints, curtailing=True, freed=bool(freed))
    (existing := layout.copy())[:, board.assets] = search.catalogue.existing[board.assets]
    best = grid.improved(grid.design(layout), 0)
    if first and not np.array_equal(existing, layout):
        fresh = grid.improved(grid.design(search.tidy(existing)), 0)
        best = grid.improved(best, 0)  # on any steps that have come since
        best = fresh if fresh.beats(best) else best
    found = search.tidy(grid.layout(grid.improved(best, grid.work + _BUDGET * (1 if first else _LATER_SHARE))))
    search.grid_starts.add(_start(search, found, freed))
    yield found


def dearer(search: Workspace, designer: Designer, assets: np.ndarray, histories: np.ndarray) -> np.ndarray:
    """What each of these histories of a branch would add to the running cost.

    That is inf where it is unsound, or 0 if a device might yet make it sound.
    """
    layout, found = designer.layout, np.zeros(len(assets))
    grid = _grid_search(search, designer, layout, designer.dispatched, curtailing=True)
    design = grid.design(layout)
    flexible = ~_renewable(search) & (search.networks["power"].device_at >= 0) & designer.built(layout).any(axis=0)
    flexible &= (search.catalogue.forms["devices"]["must_run"] != 1).to_numpy(bool)
    for k in range(len(assets)) if not any(design.shortfall) else ():
        (trial := layout.copy())[:, assets[k]] = histories[:, k]
        found[k] = grid.running_cost(trial, design) - grid.running_cost(layout, design)
    return np.where(np.isinf(found) & flexible.any(), 0, found)


def _start(search: Workspace, layout: np.ndarray, freed: float) -> int:
    return hash((layout.tobytes(), freed, search.sample))


def _board(search: Workspace) -> Switchboard:
    board = search.networks["power"].switchboard
    assert board
    return board


def _renewable(search: Workspace) -> np.ndarray:
    """By variant of a device."""
    return search.catalogue.forms["devices"]["kind"].isin(RENEWABLES).to_numpy(bool)


def _grid_search(
    search: Workspace,
    designer: Designer,
    layout: np.ndarray,
    setpoints: np.ndarray,
    *,
    curtailing: bool,
    freed: bool = False,
) -> GridSearch:
    board, catalogue, sample, renewable = _board(search), search.catalogue, search.sample, _renewable(search)
    if curtailing and renewable.any():
        setpoints = np.where(renewable, designer.copper_plate_setpoints(layout), setpoints)
    wanted, stages = search.networks["power"].wanted(layout)[: board.wiring.source], []
    usable, raised = board.wiring.column("max_loading") * search.judge.rating_share, 1 + designer.terms.margin
    for number, devices in enumerate(catalogue.devices_in_service(layout)):
        model, kw = search.judge.model(layout, number), setpoints[number][:, devices]
        states = probe(model, sample.rows, kw, balancing=False, rough=True)
        demand = Demand.of(states, kw)
        demand = demand._replace(load=demand.load * raised, other=demand.other * raised)
        grid = Grid(board.wiring, demand, usable, search.rules.waived)
        grid.hours = sample.hours[number]
        if curtailing and renewable[devices].any():
            spare_kw = np.maximum(kw - model.device_range(sample.rows)[0], 0) * renewable[devices]
            grid.allow_curtailing(spare_kw @ incidence(model.device_node[:, POWER], board.wiring.source))
        settings = grid.settings(designer.states[number] if designer.states else states)
        rule = _rule(search, layout, number, freed) if security.has_rule(catalogue.case) else None
        stages.append(GridStage(grid, settings, board.original[number], wanted[:, number], rule))
    return GridSearch(board, stages, search.rng, search.clock.check if search.current else lambda: None)


def _rule(search: Workspace, layout: np.ndarray, stage: int, freed: bool) -> OutageRule:
    """Unless the devices are `freed`, they are held back before an outage as far as the layout's network needs."""
    wiring, simulator, waived = _board(search).wiring, search.judge.simulator, search.rules.waived
    model = simulator.model(stage, built := search.catalogue.built(layout[stage]))
    if freed:
        demand = Demand.of(probe(model, security.critical_rows(model.case), None, rough=True))
    else:
        demand = simulator.security(stage, built, waived).grid.demand
    grid = Grid(wiring, demand, wiring.column("max_loading"), waived)
    ruled, stubs = security.ruled(wiring, model.case, waived), security.among(wiring, simulator.stubs(stage))
    return OutageRule(grid, security.emergency(grid), ruled, stubs)
