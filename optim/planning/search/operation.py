"""A stage's operation as a linear programme: the components, on a copper plate for each zone.

    balance   what the components inject = a zone's loads and losses
    limits    the sum over the devices of sensitivity * set point <= room, for those that a solution has broken

A *zone* is the nodes of one carrier that hang together. Either kind of row may be missed, at a penalty.

Every site is in the programme, with the bounds of the variant that is built there, or 0. The reduced costs then price
each variant at the margin, and since the cost is convex in the capacities, they bound that of every other choice.
"""

from typing import Any, NamedTuple

import numpy as np

from iesenv.case import assets, growth, schema, timeline
from optim.model.components.co2_cap import Co2Cap
from optim.model.conditions import heating_terms, supply_terms
from optim.model.horizon import Span
from optim.model.ledger import Places
from optim.model.operation import Operation
from optim.model.terms import DeviceTerms, Equipment, LoadTerms, SupplyTerms
from optim.planning.replay.days import daily_sessions
from optim.planning.replay.sessions import plug_in, within_profile
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.network import TreeNetwork
from optim.solvers import Expression, Problem, Solution, Variable, grouped
from optim.solvers.highs import DEVEX, Highs

_IDLE = 1e-6  # money per kWh that keeps a device from running for nothing
_SLACK_KW = 0.05  # by which a linearised limit may be passed
_BELOW_CAP = 1e-4  # the share of a cap that is left for the simulator to differ by
_SHORTAGE = 1e-3  # the share of the peak demand whose lack is worth the dearest device


class Zones(NamedTuple):
    """The zone of each node, device and supply. Zones are numbered through all carriers."""

    size: int
    of_node: dict[str, np.ndarray]  # by carrier
    of_device: np.ndarray  # [variants, carriers]; -1 where it has no such port
    of_supply: np.ndarray


class StageInputs(NamedTuple):
    """What the programme of one stage is built from."""

    stage: int
    span: Span
    devices: DeviceTerms
    demand_kw: np.ndarray  # [steps, zones]
    co2_max_kg: float  # less what the buildings' own fuel emits
    shedding: bool
    fuel_cost: float = 0.0  # of that fuel
    sampled: bool = True  # whether the steps are the representative days, or else the whole profile


class Limits(NamedTuple):
    """Rows in the devices' variants: per_kw @ set points of the step + if_built @ built <= room, in kW."""

    step: np.ndarray
    per_kw: np.ndarray
    if_built: np.ndarray
    room: np.ndarray


class StageOperation(NamedTuple):
    cost: float  # present value
    sensitivities: np.ndarray  # [3, variants]: what each of a variant's shares adds to it at the margin
    setpoints: np.ndarray  # [steps, variants]
    prices: np.ndarray  # [steps, zones] per kWh
    short: bool  # whether some zone cannot be balanced, or a session, the cap or a limit of the user's cannot be met


class _Sized(NamedTuple):
    """The bounds that each variant gives each column of its site, in proportion to one of its shares."""

    column: np.ndarray
    share: np.ndarray  # its flat position in an array [3, variants]
    low: np.ndarray
    high: np.ndarray


class Dispatcher:
    """The programme of one stage, for any devices.

    Its first solve starts from the basis of one that is `alike` and has no limits.
    """

    def __init__(
        self, catalogue: Catalogue, zones: Zones, inputs: StageInputs, limits: Limits | None, alike: "Dispatcher | None"
    ) -> None:
        (stage, span, devices, demand, *_), horizon = inputs, catalogue.horizon
        case, step_hours = horizon.case_in(stage), timeline.step_hours(catalogue.case)
        # A day that stands for no other is still operated with sense.
        self._unit = horizon.profiles[stage] * span.counts.mean() * step_hours
        self._weight = np.maximum(span.counts / span.counts.mean(), 1e-4)
        supplies = supply_terms(case, span.rows)
        # No marginal price is taken to be above this. A higher one is only the penalty for a shortage.
        self._most_price = 5 * max(np.abs(supplies.price).max(initial=0), devices.upkeep.max(initial=0))
        investment = catalogue.price[catalogue.variants["devices"]].max(initial=0) / self._unit
        # The penalty: far above any price, and enough to make the dearest device pay.
        dear = 100 * (self._most_price + 1) * self._weight + investment / (_SHORTAGE * np.abs(demand).max(initial=1))
        dear += span.peaks.price.sum() / (span.counts.mean() * step_hours)
        self._penalty = case.settings["costs.unserved_per_kwh"] * self._weight if inputs.shedding else dear

        problem, every = Problem(), np.arange(demand.shape[1])
        self._operation = op = copper_plate(problem, catalogue, zones, inputs)
        op.stores.size = size = problem.variable("store_size", 0, 0, op.stores.which.shape)
        op.stores.cycle(span.chained, penalty=2 * dear.max() / step_hours)
        self._extra = op.rows_of(horizon.extra(stage), case, span.rows)
        op.link(self._extra, dear[self._extra.booked])
        self._surplus = op.ledger.inflow(np.append(every, -1), len(every))
        self._balance = problem.add_soft("zone_balance", self._surplus == 0, self._penalty[:, None], two_sided=True)
        problem.minimise(self._weight * op.ledger.cost())
        if op.charging:
            problem.minimise(self._penalty * op.charging.unserved)
        problem.minimise((op.charge(span.peaks).cost + inputs.fuel_cost) * horizon.profiles[stage] / self._unit)
        self._cap = None
        if inputs.co2_max_kg < np.inf:  # Missing the cap costs so little that no load is left unserved for its sake.
            dirtiest = max(supplies.co2.max(initial=0.2 * step_hours), devices.co2.max(initial=0))
            self._cap = Co2Cap(op.ledger, span.counts, inputs.co2_max_kg * (1 - _BELOW_CAP))
            self._cap.hold_softly((self._penalty / np.maximum(span.counts, 1)).min() / (5 * dirtiest))

        self._built = problem.variable("on", 0, 1, op.ledger.places.control.shape)
        self._sized = _sized_columns(op, devices, self._built, size)
        self._highs, self._limits = Highs(problem, presolve="off", **DEVEX), limits
        self._alike = alike
        self._unwatched = np.ones(len(limits.room) if limits else 0, bool)
        self._known: dict[bytes, StageOperation] = {}

    def operate(self, shares: np.ndarray) -> StageOperation:
        """The cheapest operation of the devices that have these `Designer.shares`."""
        if shares.tobytes() not in self._known:
            self._known[shares.tobytes()] = self._solve(shares)
        return self._known[shares.tobytes()]

    def _solve(self, shares: np.ndarray) -> StageOperation:
        highs, sized, built = self._highs, self._sized, shares[0]
        if self._alike and not self._known:
            highs.start_like(self._alike._highs)
        sides = (np.bincount(sized.column, side * shares.ravel()[sized.share]) for side in (sized.low, sized.high))
        highs.bound(Variable(sized.column), *(side[sized.column] for side in sides))
        solution = highs.solve()
        while self._watch(self._setpoints(solution, built), built):
            solution = highs.solve()
        reduced = solution.reduced_costs[sized.column]
        gains = np.minimum(reduced * sized.low, reduced * sized.high)
        sensitivities = np.bincount(sized.share, gains, shares.size).reshape(shares.shape) * self._unit
        extra = self._extra.breach(self._extra.values([solution[each] for each in self._operation.measured]))
        missed = max(np.abs(solution[self._surplus]).max(initial=0), extra.max(initial=0))
        missed = max(missed, solution[self._operation.ledger.unserved()].max())
        if self._cap:
            missed = max(missed, float(solution[self._cap.emitted_kg]) - self._cap.most_kg)
        prices = np.clip(solution.duals[self._balance] / self._weight[:, None], 0, self._most_price)
        setpoints = self._setpoints(solution, built)
        return StageOperation(solution.cost * self._unit, sensitivities, setpoints, prices, bool(missed > 1e-3))

    def _setpoints(self, solution: Solution, built: np.ndarray) -> np.ndarray:
        return solution[self._operation.setpoints][:, self._operation.ledger.places.control] * built

    def _watch(self, setpoints: np.ndarray, built: np.ndarray) -> bool:
        """Add a row for the limit that each step breaks most. Says whether there was any."""
        if not (limits := self._limits):
            return False
        breach = np.einsum("kv,kv->k", limits.per_kw, setpoints[limits.step]) + limits.if_built @ built - limits.room
        new = np.flatnonzero((breach > _SLACK_KW) & self._unwatched)
        new = new[np.argsort(-breach[new], kind="stable")]
        new = new[np.unique(limits.step[new], return_index=True)[1]]
        self._unwatched[new], rows, op = False, Limits(*(part[new] for part in limits)), self._operation
        if len(new):
            within = moved(op, rows, self._built) <= rows.room + _SLACK_KW
            op.problem.add_soft("linearised_limit", within, self._penalty[rows.step])
        return bool(len(new))

    def met_limits(self, standing_for: np.ndarray) -> Limits | None:
        """The limits that a solution has run into, repeated for each step of the profile that theirs stands for."""
        if not self._limits or self._unwatched.all():
            return None
        watched = np.flatnonzero(~self._unwatched)
        limit, step = np.nonzero(self._limits.step[watched, None] == standing_for)
        return Limits(*(part[watched[limit]] for part in self._limits))._replace(step=step)


def copper_plate(
    problem: Problem,
    catalogue: Catalogue,
    zones: Zones,
    inputs: StageInputs,
    shares: Variable | None = None,
    unit_kw: float = 1,
) -> Operation:
    """The components, with a load for each zone. Without `shares`, bounds must take away what is not built."""
    case, devices, demand = catalogue.horizon.case_in(inputs.stage), inputs.devices, inputs.demand_kw / unit_kw
    sizes = {name: getattr(devices, name) / unit_kw for name in ("available", "least", "size")}
    sizes |= dict.fromkeys(("reactive_low", "reactive_high"), 0 * devices.reactive)  # A zone balances no kvar.
    devices = devices._replace(**sizes, upkeep=devices.upkeep + _IDLE, co2=devices.co2 * unit_kw)
    supplies = _selling_what_is_made(supply_terms(case, inputs.span.rows, unit_kw), devices, zones, demand)
    nodes = zones.of_device, np.arange(demand.shape[1]), zones.of_supply
    places = Places(*catalogue.device_traits, *nodes, unit_kw, unit_kw * timeline.step_hours(case))
    equipment = Equipment(devices, LoadTerms(demand, 0 * demand), supplies)
    on, *sized = [None] * 3 if shares is None else [shares[k] for k in range(3)]
    given = problem, places, inputs.span.periods, equipment, on
    operation = Operation(*given, shares=sized, shedding=False, overdrawing=False)
    sessions = daily_sessions(case) if inputs.sampled else within_profile(case)
    plug_in(operation, case, inputs.span.rows, sessions, catalogue.is_charger)
    return operation


def operated(
    problem: Problem, catalogue: Catalogue, zones: Zones, inputs: StageInputs, shares: Variable, unit_kw: float
) -> tuple[Operation, Expression, Expression]:
    """A copper plate as a part of a larger programme: its operation, each zone's surplus, and the stage's present cost.

    What the sessions lack is left to the caller.
    """
    horizon, span, every = catalogue.horizon, inputs.span, np.arange(inputs.demand_kw.shape[1])
    operation = copper_plate(problem, catalogue, zones, inputs, shares, unit_kw)
    operation.stores.cycle(span.chained)
    operation.link(operation.rows_of(horizon.extra(inputs.stage), horizon.case_in(inputs.stage), span.rows))
    cost = (operation.ledger.cost() * span.counts).sum() * operation.ledger.places.unit_cost
    cost += operation.charge(span.peaks).cost + inputs.fuel_cost
    return operation, operation.ledger.inflow(np.append(every, -1), len(every)), horizon.profiles[inputs.stage] * cost


def zones_of(catalogue: Catalogue, networks: dict[str, TreeNetwork], of_node: dict[str, np.ndarray]) -> Zones:
    """The zones, given that of each carrier's nodes. Each of those arrays ends in a -1, for what has no node."""
    of_device = np.full((len(catalogue.forms["devices"]), len(schema.CARRIERS)), -1)
    of_supply = np.zeros(len(assets.arrays(catalogue.case, "supplies")["id"]), int)
    for name, network in networks.items():
        of_device[:, schema.CARRIERS.index(name)] = of_node[name][network.device_at]
        of_supply[network.carrier.supplies.index] = of_node[name][network.roots[network.supply_root]]
    return Zones(1 + max((zone.max() for zone in of_node.values()), default=-1), of_node, of_device, of_supply)


def fuel_bills(catalogue: Catalogue, stage: int, span: Span) -> np.ndarray:
    """[2, variants of buildings]: the cost and the kg of CO2 of each one's own fuel, over the whole profile."""
    case, forms = catalogue.horizon.case_in(stage), catalogue.heatings_in(stage)
    alike = forms.groupby(["profile", "type"], sort=False).ngroup().to_numpy(int)
    kinds = forms.iloc[np.unique(alike, return_index=True)[1]]
    terms, drawn = heating_terms(case, kinds, span.rows), growth.draw_shapes(case, kinds, span.rows)
    per_kw = span.counts @ (drawn * [terms.price * timeline.step_hours(case), terms.co2])
    return per_kw[:, alike] * catalogue.building_kw[stage]


def moved(operation: Operation, limits: Limits, built: Expression) -> Expression:
    """The left sides of the limits."""
    by_setpoints = operation.setpoints[limits.step] * limits.per_kw[:, operation.devices.variant]
    return by_setpoints.sum(1) + (built * limits.if_built).sum(1)


def _sized_columns(operation: Operation, devices: DeviceTerms, built: Variable, size: Variable) -> _Sized:
    places, stores = operation.ledger.places, operation.stores
    every, store = np.arange(len(places.control)), np.flatnonzero(places.is_store)
    own, kw, kwh = np.searchsorted(stores.which, places.control[store]), len(every), 2 * len(every)
    parts: list[tuple[Any, ...]] = [
        (built.columns, every, 1, 1),
        (operation.devices.output.columns[:, places.control], kw + every, devices.least, devices.available),
        (stores.intake.columns[:, own], kw + store, 0, devices.available[:, store]),
        (stores.level.columns[:, own], kwh + store, 0, devices.size[:, store]),
        (size.columns[own], kwh + store, devices.size[0, store], devices.size[0, store]),
    ]
    flat = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
    return _Sized(*map(np.concatenate, zip(*flat, strict=True)))


def _selling_what_is_made(supplies: SupplyTerms, devices: DeviceTerms, zones: Zones, demand: np.ndarray) -> SupplyTerms:
    """No more can be sold than is made, which limits what buying to sell can gain where exports pay more."""
    made = np.maximum(-demand, 0)
    for carrier, at in enumerate(zones.of_device.T):
        made += grouped(np.maximum(devices.yields[..., carrier], 0) * devices.available, at, demand.shape[1])
    return supplies._replace(most_export=np.minimum(supplies.most_export, made[:, zones.of_supply]))
