"""A choice of heating for all buildings at once, on the trees of one layout.

The programme estimates what the networks would cost. They are then sized exactly for what it has chosen.
"""

from collections.abc import Callable

import numpy as np

from optim.planning.heating.estimate import Estimate
from optim.planning.heating.limits import keep_limits
from optim.planning.heating.programme import Programme
from optim.planning.heating.rounding import rounded
from optim.planning.search.design import Designer
from optim.planning.search.workspace import Workspace
from optim.solvers import INF, NO_SOLUTION, Expression, Solution
from optim.solvers.highs import DEVEX, Highs

_BELOW_CAP = 5e-4  # the share that is left for the whole profile to differ from its sample
_PENALTY = 1e4  # in the programme's money, for each of its units of power that is lacking
_FEW_CHOICES, _SEARCH = 150, {"mip_rel_gap": 1e-4, "mip_max_nodes": 200}  # integers, up to which HiGHS branches


def all_connected(search: Workspace) -> np.ndarray:
    """Nothing built, but each building on the heat network if it can be. The others have their first variant."""
    catalogue, layout = search.catalogue, search.catalogue.layout([])
    layout[:, catalogue.assets["loads"]] = catalogue.first[catalogue.assets["loads"]]
    if heat := search.networks.get("heat"):
        connected = heat.heating_variants[heat.reached[heat.load_at[heat.heatings]]]
        layout[:, catalogue.asset[connected]] = connected
    return catalogue.allowed(layout)


def start_of(search: Workspace, layout: np.ndarray) -> int:
    """A hash of what a proposal around a layout mostly depends on: its heating, its routes and the days."""
    routes = (network.in_use(layout).tobytes() for network in search.networks.values())
    return hash((layout[:, search.catalogue.assets["loads"]].tobytes(), *routes, search.sample))


def propose(search: Workspace, designer: Designer) -> np.ndarray:
    programme = Programme(search.catalogue, search.networks, search.sample, designer.zones)
    estimates = [Estimate(programme, designer, network) for network in search.networks.values()]
    for estimate in estimates:
        keep_limits(estimate, _PENALTY)
    _balance(programme, designer, [estimate.losses() for estimate in estimates])

    def keep_time(*_: float) -> bool:
        if search.current:  # There is no result without a first plan.
            search.clock.check()
        return False

    if not (solution := _solve(programme, estimates, keep_time)).feasible:
        return search.tidy(designer.layout)
    layout = programme.layout(solution, designer.layout)
    for estimate in estimates:
        estimate.put_routes(solution, layout)
    model = search.lossless_designer(layout, margin=designer.terms.margin)
    return search.tidy(model.resize(layout, model.copper_plate_setpoints(layout)).layout)


def _balance(programme: Programme, designer: Designer, losses: list[Expression]) -> None:
    """The zones' balances and the caps. A cap yields before any load does."""
    problem, sample = programme.problem, programme.sample
    caps_kg = designer.terms.co2_max_kg * (1 - designer.terms.margin - _BELOW_CAP * (not sample.whole))
    unit_kg = programme.unit_kw * sample.counts.sum() / 100
    for number, (stage, most_kg) in enumerate(zip(programme.stages, caps_kg, strict=True)):
        lost, penalty = sum(each[number] for each in losses), _PENALTY * (1 + sample.hours[number] / sample.hours.sum())
        problem.add_soft("zone_balance", stage.surplus == lost, penalty[:, None], two_sided=True)
        problem.minimise(penalty * stage.operation.ledger.unserved())
        if most_kg < INF:
            problem.add_soft("co2_cap", stage.emitted_kg / unit_kg <= most_kg / unit_kg, _PENALTY / 100)


def _solve(programme: Programme, estimates: list[Estimate], keep_time: Callable[..., bool]) -> Solution:
    """The devices are settled first, then the networks' extent, their reinforcements, and the buildings."""
    catalogue, on, highs = programme.catalogue, programme.on, Highs(programme.problem, **DEVEX)
    if len(programme.problem.integers) <= _FEW_CHOICES:
        return next(iter(highs.branch(_SEARCH, keep_time).solutions), NO_SOLUTION)
    options = np.flatnonzero(catalogue.offered[: catalogue.variants["devices"].start])
    first = [on[:, catalogue.variants["devices"]], *(each.fed for each in reversed(estimates)), on[:, options]]
    return rounded(highs, first, on[:, catalogue.variants["loads"]], keep_time)
