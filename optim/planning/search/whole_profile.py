"""A last look at the devices whose worth a few days show only roughly: on a copper plate, over the whole profile.

The sizes of scalable devices are columns of one linear programme. They touch every step, which slows the simplex method
down tenfold, so an interior-point method solves it.
"""

from contextlib import suppress

import numpy as np

from iesenv.case import growth, timeline
from optim.model.components.co2_cap import Co2Cap
from optim.model.forms import is_slow
from optim.model.horizon import Span
from optim.planning.search import devices
from optim.planning.search.design import Designer
from optim.planning.search.local import LocalSearch, Replayed
from optim.planning.search.operation import Limits, StageInputs, moved, operated
from optim.planning.search.scaling import Sizing
from optim.solvers import Expression, Problem, SolverError, Variable

_LEAST_GAIN = 3e-4  # of the cost scale, for which a store is changed. Free sizes need a tenth of it.
_CHANGES = 3  # of stores, at the most. Each takes several solves of the whole profile.
_BELOW_CAP = 1e-3  # the share of a cap that is left for the losses to differ by


def refined(search: LocalSearch) -> Replayed | None:
    """The best plan with its stores and scalable devices chosen anew, if its replay is cheaper.

    The search does not go on from it, since its days would only lead back.
    """
    catalogue, best, stores = search.catalogue, search.best, _doubtful_stores(search)
    if search.sample.whole or not (best and search.rules.strict and (len(catalogue.scalable) or stores.any())):
        return None
    search.report("choosing devices on the whole profile")
    designer, layout = search.fitted_designer(best.layout), best.layout
    stages = [
        _stage_inputs(designer, stage, most_kg) for stage, most_kg in enumerate(search.rules.caps(catalogue.horizon))
    ]
    cap_binds = any(stage.co2_price for stage in best.stages)  # Each solve would then take a replay's time.
    if stores.any() and not cap_binds:
        plates = [designer.dispatcher(inputs._replace(co2_max_kg=np.inf)) for inputs in stages]
        for _ in range(_CHANGES):
            search.clock.check()
            gains = devices.changes(
                designer, plates, layout, _LEAST_GAIN * search.cost_scale, pairs=False, among=stores
            )
            if not (change := next(gains, None)):
                break
            layout = change.layout
    with suppress(SolverError):
        layout = _resized(designer, stages, layout, _LEAST_GAIN / 10 * search.cost_scale)
    if np.array_equal(layout, best.layout):
        return None
    replayed = search.replay(search.tidy(designer.connecting(layout)))
    return replayed if replayed.sound and replayed.cost < best.cost else None


def _doubtful_stores(search: LocalSearch) -> np.ndarray:
    """By variant of a device: the catalogue's stores that are slow, or could shave a peak that is charged."""
    catalogue, sample = search.catalogue, search.sample
    forms, charged = catalogue.forms["devices"], any(len(sample.span(s).peaks.price) for s in range(catalogue.stages))
    offered = (forms["offered"] & ~forms["scalable"] & ~forms["retires"]).to_numpy(bool)
    return offered & catalogue.device_traits[1] & (is_slow(forms) | charged)


def _stage_inputs(designer: Designer, stage: int, co2_max_kg: float) -> StageInputs:
    """Each day has its own loads, and the losses of the day that stands for it."""
    catalogue, sample, zones = designer.catalogue, designer.sample, designer.zones
    case = sample.horizon.case_in(stage)
    span, loads_kw = Span.whole(case, range(timeline.steps(case))), np.zeros((timeline.steps(case), zones.size))
    for name, network in designer.networks.items():
        loads, zone = network.stages[stage].loads, zones.of_node[name][network.load_at]
        kw = (
            loads["kw"].to_numpy(float)
            * growth.load_factors(case, stage + 1, loads)
            * network.loads_on(designer.layout)[stage]
        )
        for number in np.unique(zone[zone >= 0]):
            loads_kw[:, number] = growth.total_kw(case, kw * (zone == number), loads)
    demand_kw = loads_kw + (designer.demand_kw[stage] - loads_kw[sample.rows])[sample.standing_for]
    given = span, catalogue.device_terms(stage, span.rows), demand_kw, co2_max_kg
    return designer.with_fuel(StageInputs(stage, *given, shedding=False, sampled=False))


def _resized(designer: Designer, stages: list[StageInputs], layout: np.ndarray, least_gain: float) -> np.ndarray:
    """Each scalable device keeps its stage. One that is not built may come, if only its size costs money."""
    from optim.solvers import conic  # CVXPY is slow to import.

    catalogue, sizing, problem = designer.catalogue, Sizing(designer, layout), Problem()
    on = sizing.start[:, 0].copy()
    first_of_site = np.diff(sizing.sites, prepend=-1) != 0
    free = (layout[-1, sizing.sites] < 0) & first_of_site & ~sizing.price[:, 0].any(axis=0)
    on[:, free] = catalogue.costs.allowed[:, sizing.options[free]]
    if not on.any():
        return layout
    sizes = problem.variable("share_of_size", 0, on[-1], (2, len(sizing.options)))
    unit_kw = max(np.abs(inputs.demand_kw).mean() for inputs in stages) or 1.0
    money = unit_kw * catalogue.horizon.profiles.mean() * timeline.step_hours(catalogue.case)
    prices = (sizing.price[:, 1:] * on[:, None]).sum(axis=0)
    problem.minimise(sizes * prices / money)
    for inputs, shares, sampled in zip(stages, designer.shares(layout), designer.dispatchers(layout), strict=True):
        sampled.operate(shares)
        shares[0, sizing.own] = on[inputs.stage]
        columns = problem.variable("on", shares, shares).columns
        columns[1:, sizing.own[on[inputs.stage] > 0]] = sizes.columns[:, on[inputs.stage] > 0]
        limits = sampled.met_limits(designer.sample.standing_for)
        problem.minimise(_running_cost(problem, designer, inputs, Variable(columns), limits, unit_kw) / money)
    chosen = np.clip(conic.solve(problem, rough=True)[sizes], 0, 1)
    # Near the best sizes the cost is flat, and a change gains about its square. That must be worth a replay.
    before = sizing.start[-1, 1:]
    if (prices * (chosen - before) ** 2 / np.maximum(chosen + before, 1e-9)).sum() < least_gain:
        return layout
    return sizing.layout(np.concatenate([on[:, None], on[:, None] * chosen], axis=1))


def _running_cost(
    problem: Problem, designer: Designer, inputs: StageInputs, shares: Variable, limits: Limits | None, unit_kw: float
) -> Expression:
    operation, surplus, cost = operated(problem, designer.catalogue, designer.zones, inputs, shares, unit_kw)
    problem.add("zone_balance", surplus == 0)
    operation.charge_all()
    if limits:
        problem.add("linearised_limit", moved(operation, limits, shares[0] / unit_kw) <= limits.room / unit_kw)
    if inputs.co2_max_kg < np.inf:
        Co2Cap(operation.ledger, 1.0, inputs.co2_max_kg * (1 - _BELOW_CAP)).hold()
    return cost
