"""Layouts from the search of the power network, for the devices of a layout at given set points."""

from collections.abc import Iterator

import numpy as np

from iesenv.physics.run import probe
from optim.grid import security
from optim.grid.demand import Demand
from optim.grid.flows import Grid
from optim.planning.grid.search import GridSearch
from optim.planning.grid.stage import Rule, Stage
from optim.planning.grid.switchboard import Switchboard
from optim.planning.search.design import Designer
from optim.planning.search.workspace import Workspace

_BUDGET = 1.5e7  # of `GridSearch.work`, which is some ten seconds


def applies(search: Workspace) -> bool:
    return "power" in search.networks and search.networks["power"].switchboard is not None


def reinforced(search: Workspace, designer: Designer, layout: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
    """With what it takes to be sound."""
    if not applies(search):
        return layout
    grid = _grid_search(search, designer, layout, setpoints, 0.0)
    design = grid.design(layout)
    return search.tidy(grid.layout(grid.improved(design, 0)))


def rearranged(search: Workspace, designer: Designer, setpoints: np.ndarray, freed: float) -> Iterator[np.ndarray]:
    """The best that a search from the designer's layout finds, unless it has been asked that before.

    The set points are `freed` by this share from the network's hindrance.
    """
    layout, board = designer.layout, _board(search)
    if not _is_new(search, layout, freed):
        return
    grid = _grid_search(search, designer, layout, setpoints, freed)
    (bare := layout.copy())[:, board.assets] = search.catalogue.existing[board.assets]
    switched = grid.design(layout)
    if freed:  # Switching alone may do much.
        yield search.tidy(grid.layout(switched))
    best = grid.improved(switched, 0)
    if not np.array_equal(bare, layout):
        best = fresh if (fresh := grid.improved(grid.design(search.tidy(bare)), 0)).beats(best) else best
    found = search.tidy(grid.layout(grid.improved(best, grid.work + _BUDGET * (0.2 if freed else 1))))
    _is_new(search, found, freed)
    yield found


def _is_new(search: Workspace, layout: np.ndarray, freed: float) -> bool:
    known = len(search.proposed)
    search.proposed.add(hash((layout.tobytes(), freed, search.sample)))
    return len(search.proposed) > known


def _board(search: Workspace) -> Switchboard:
    board = search.networks["power"].switchboard
    assert board
    return board


def _grid_search(
    search: Workspace, designer: Designer, layout: np.ndarray, setpoints: np.ndarray, freed: float
) -> GridSearch:
    board, catalogue, sample = _board(search), search.catalogue, search.sample
    wanted, stages = search.networks["power"].wanted(layout)[: board.wiring.source], []
    usable = board.wiring.column("max_loading") * search.judge.rating_share
    for number in range(len(layout)):
        model = search.judge.model(layout, number)
        kw = setpoints[number][:, catalogue.devices_in_service(layout)[number]]
        demand = Demand.of(probe(model, sample.rows, kw, balancing=False, rough=True), kw)
        demand = demand._replace(
            load=demand.load * (1 + designer.terms.margin), other=demand.other * (1 + designer.terms.margin)
        )
        grid = Grid(board.wiring, demand, usable, search.rules.waived)
        grid.hours = sample.hours[number]
        rule = _rule(search, layout, number, freed) if security.has_rule(catalogue.case) else None
        stages.append(
            Stage(
                grid,
                grid.settings(designer.states[number])
                if designer.states
                else np.tile(grid.model.regulators.default, (len(sample.rows), 1)),
                board.original[number],
                wanted[:, number],
                rule,
            )
        )
    return GridSearch(board, stages, search.rng, search.clock.check if search.current else lambda: None)


def _rule(search: Workspace, layout: np.ndarray, stage: int, freed: float) -> Rule:
    wiring, simulator, waived = _board(search).wiring, search.judge.simulator, search.rules.waived
    model = simulator.model(stage, built := search.catalogue.built(layout[stage]))
    if freed:
        demand = Demand.of(probe(model, security.critical_rows(model.case), None, rough=True))
    else:
        demand = simulator.security(stage, built, waived).grid.demand
    grid = Grid(wiring, demand, wiring.column("max_loading"), waived)
    ruled, stubs = security.ruled(wiring, model.case, waived), security.among(wiring, simulator.stubs(stage))
    return Rule(grid, security.emergency(grid), ruled, stubs)
