"""The flow at every substation of a heat network that carries its heat at the temperature that reaches it.

    error = (the cooling or warming that the temperatures allow) - heat / (c m) = 0

For given substation flows, `thermal` solves the pipe flows and temperatures exactly, and `heat_linear` gives
Newton's step.

Near a point where a pipe's flow turns round, drawing more can pull in colder water. There the equations fold,
and Newton's method circles. It is then damped into implicit time steps of d ln(m) / dt = -error, which is how
the consumers' valves find a stable state. The damping rises while the linear model misleads or is unstable.

A supply at rest is such a point. So balancing devices are not searched for from outside: while the network is
`following`, their heat is one more unknown, and every iterate has the supplies at rest.
"""

import math

from iesenv.physics import thermal
from iesenv.physics.heat_linear import find_steps
from iesenv.physics.jit import Record, inlined, kernel, shared
from iesenv.physics.records import Work
from iesenv.physics.thermal import source_outlet

_TOLERANCE_K, _PROBE_TOLERANCE_K = 2e-7, 1e-9
_UNDAMPED, _UNLIMITED = 7, 30  # iterations before damping starts, and before a trust region limits the steps
_ITERATIONS, _FOLLOWING_ITERATIONS = 2000, 100
_MOST_KG_PER_S = 1e12
_MOST_REACH = 0.7  # the trust region of a substation, as a share of its flow
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 4  # by which one step may change a flow, or a balancing device's heat


@inlined
def solve_substations(work: Work, net: Record, back: float) -> bool:
    """Start from the substations' `flow`. Returns whether it converged; either way, all numbers are finite."""
    before, damping_k = math.inf, 0.0
    tolerance_k = _PROBE_TOLERANCE_K if work.settings[0].probing else _TOLERANCE_K
    for iteration in range(_ITERATIONS):
        if net.following and (iteration == _FOLLOWING_ITERATIONS or not _rest_supplies(work, net)):
            return False
        closed = thermal.spread(work, net, back, iteration > 0)
        error, mispredicted = _errors(work, net)
        if error < tolerance_k or not closed:
            return closed
        if iteration > _UNDAMPED and before <= error and _stagnated_near_solution(work, net, error, iteration):
            return True
        if mispredicted > 0.5 * before and iteration >= _UNDAMPED:
            damping_k = _raised(damping_k)
        elif mispredicted < 0.25 * before:
            damping_k /= 3
        before, damping_k = error, _stable_steps(work, net, back, damping_k)
        if iteration < _ITERATIONS - 1:
            _take_steps(work, net, _trusted_share(work, net, iteration) if iteration >= _UNLIMITED else 1.0)
    return False


@inlined
def _stable_steps(work: Work, net: Record, back: float, damping_k: float) -> float:
    """Find the substations' steps, raising the damping until they lead away from unstable states.

    Returns the damping. The steps are linear in the growth of the balancing heat, so two trials give the
    growth that rests the supplies.
    """
    trial, unbalanced = 0, 0.0
    for _ in range(14):
        stable = find_steps(work, net, back, damping_k)
        if not (stable or net.following):
            damping_k = _raised(damping_k)
        elif not net.following or trial == 2:
            break
        else:
            feed = _feed_step(work, net)
            _grow_balancing(work, net, unbalanced / (unbalanced - feed) if trial else 1.0)
            trial, unbalanced = trial + 1, feed
    return damping_k


@shared
def _rest_supplies(work: Work, net: Record) -> bool:
    """Scale the balancing substations to make up all the flow, unless they would have to turn round for that."""
    own = others = 0.0
    for substation in work.substations[net.first_substation : net.last_substation]:
        drawn = math.copysign(substation.flow, substation.kw) if substation.active else 0.0
        own, others = (own + drawn, others) if substation.balancing else (own, others + drawn)
    factor = -(others + 1e-14 * abs(others)) / own  # a trace of backflow, which keeps clear of the fold
    if not 0 < factor < math.inf:
        return False
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active and substation.balancing:
            substation.flow, substation.heat = substation.flow * factor, substation.heat * factor
    return True


@kernel
def _feed_step(work: Work, net: Record) -> float:
    feed = 0.0
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active:
            feed += substation.step if substation.kw > 0 else -substation.step
    return feed


@kernel
def _grow_balancing(work: Work, net: Record, growth: float) -> None:
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active and substation.balancing and math.isfinite(growth):
            substation.pull = growth * substation.needed_k


@kernel
def _raised(damping_k: float) -> float:
    return min(max(4 * damping_k, 0.25), 1e6)


@shared
def _stagnated_near_solution(work: Work, net: Record, error_k: float, iteration: int) -> bool:
    """An error that has stopped falling is rounding, or after a long search, too little heat to matter."""
    missed = heat = 0.0
    for substation in work.substations[net.first_substation : net.last_substation]:
        if substation.active:
            missed, heat = missed + abs(substation.error) * substation.flow, heat + substation.heat
    return error_k < _TOLERANCE_K or (iteration > _ITERATIONS // 5 and missed < 5e-7 * heat)


@kernel
def _errors(work: Work, net: Record) -> tuple[float, float]:
    """The largest error in K, and the most by which one differs from what the last step expected."""
    largest = mispredicted = 0.0
    for substation in work.substations[net.first_substation : net.last_substation]:
        if not substation.active:
            continue
        point = work.water[substation.node]
        substation.needed_k, substation.pull = substation.heat / substation.flow, 0.0
        if substation.kw > 0:
            substation.error = point.hot - substation.outlet - substation.needed_k
        else:
            largest = max(largest, abs(source_outlet(substation, point.cold) - substation.outlet))
            substation.error = source_outlet(substation, point.cold) - point.cold - substation.needed_k
        largest = max(largest, abs(substation.error))
        mispredicted = max(mispredicted, abs(substation.error - substation.expected))
    return largest, mispredicted


@shared
def _trusted_share(work: Work, net: Record, iteration: int) -> float:
    """How much of the step keeps each substation within its reach.

    That halves when it turns back, as in a bisection.
    """
    share = 1.0
    for substation in work.substations[net.first_substation : net.last_substation]:
        if not substation.active:
            continue
        if iteration % 100 == _UNLIMITED:
            substation.reach = _MOST_REACH
        elif abs(substation.last_step) > 0.3 * substation.reach * substation.flow:
            turned = substation.step * substation.last_step < 0
            substation.reach = substation.reach / 2 if turned else min(1.3 * substation.reach, _MOST_REACH)
        share = min(share, substation.reach * substation.flow / abs(substation.step))
    return share


@kernel
def _take_steps(work: Work, net: Record, share: float) -> None:
    """Each flow stays within a factor of what it was."""
    for substation in work.substations[net.first_substation : net.last_substation]:
        if not substation.active:
            continue
        if substation.kw < 0:
            point = work.water[substation.node]
            following = source_outlet(substation, point.cold) > substation.floor and abs(point.z) < 100
            substation.outlet += share * (
                source_outlet(substation, point.cold + (point.z if following else 0.0)) - substation.outlet
            )
        flow = max(substation.flow + share * substation.step, _LEAST_FACTOR * substation.flow)
        flow = min(flow, _MOST_FACTOR * substation.flow, _MOST_KG_PER_S)
        if substation.pull != 0:
            substation.heat *= min(max(1 + share * substation.pull / substation.needed_k, _LEAST_FACTOR), _MOST_FACTOR)
        substation.expected = (
            substation.error + share * substation.widening + substation.needed_k - substation.heat / flow
        )
        substation.flow, substation.last_step = flow, flow - substation.flow
    for edge in work.edges[net.first_core_edge : net.last_edge]:
        if edge.chord and edge.network == net.number:  # only a head start for the next solve of the loops
            step = share * edge.conductance * (work.vector[edge.start].x - work.vector[edge.end].x)
            edge.flow += step if abs(step) < abs(edge.flow) else 0.0
