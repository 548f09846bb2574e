"""Nodal prices: the duals of the window's programme, times what more demand at a node does to its rows.

One adjoint solve gives that product for all nodes. At a kink in the cost, as where a supply and the next device are
both at a limit, the duals are not unique. Each price is then that of more demand at its node and in its step alone.

A heat pipe whose water arrives colder than the return is a *trickle*. The cost is not smooth at such small flows, and
the search often ends there, where derivatives mean nothing. So a trickle's loss is taken as fixed, and a row of its
own holds its flow.
"""

import numpy as np

from optim.dispatching.programme import NetworkRows
from optim.dispatching.sensitivities import Derived
from optim.dispatching.slp import SLP, TRACE_OF_DEMAND
from optim.solvers import grouped
from optim.solvers.vertex import NEGLIGIBLE, Vertex

AT_KINK = 4  # times the trace of demand: so near to a kink counts as on it
MOST_SOLVES = 400  # for the kinks of one window


def nodal_prices(found: SLP, derived: Derived) -> np.ndarray:
    """[steps, nodes], per kWh, after `found.duals(derived)`.

    More demand can be left unserved, so no price is above that of unserved energy. Where one reaches it, shedding
    another load may be cheaper, so the search is given those controls.
    """
    window, price = found.window, _prices(found, derived)
    if (short := (price >= window.model.unserved_per_kwh).any(axis=1) & ~window.shedding).any():
        found.allow_shedding(short)
        found.duals(derived := Derived(window, found.point, window.width, hold_trickles=True))
        price = _prices(found, derived)
    return price


def _prices(found: SLP, derived: Derived) -> np.ndarray:
    window, model = found.window, found.window.model
    most, trace_kw = model.unserved_per_kwh * model.step_hours, TRACE_OF_DEMAND * window.size_kw
    reached = model.node_network >= 0
    if not reached.any() or (solved := found.programme.vertex(trace_kw, AT_KINK * trace_kw)) is None:
        return np.full((window.steps, len(reached)), np.nan)
    rows, duals, vertex = solved
    # A limit that cannot be met would be eased further for more demand.
    waived = np.hstack([0 * window.buy, window.allowed_margin, derived.trickles * 0]) > 0
    rows = rows._replace(per_unit=rows.per_unit * ~waived[rows.step, rows.result])
    weights = np.zeros(waived.shape)
    weights[rows.step, rows.result] = duals * rows.per_unit
    price = derived.by_demand(weights)
    price[(found.point.states.overload[:, model.node_network] > 0) | ~reached] = most
    _raise_at_kinks(price, most, derived, rows, vertex)
    return np.where(reached, np.where(price < most, price / model.step_hours, model.unserved_per_kwh), np.nan)


def _raise_at_kinks(price: np.ndarray, most: float, derived: Derived, rows: NetworkRows, vertex: Vertex) -> None:
    """Raise `price` in place, at each node for which more demand would leave the present basis.

    Any optimal duals give a lower bound on every price. The vertex is solved again in the direction of one such node,
    whose duals mostly serve many others too. That is first tried for one node of every step at once. Where the steps
    depend on each other, as at a shared peak, ever fewer are taken together.
    """
    blocking = vertex.blocking(np.ones(len(rows.step), bool))
    steps = np.unique(rows.step[blocking.any(axis=0)])
    own = np.flatnonzero(np.isin(rows.step, steps) & vertex.binding)
    step, too_low, together = rows.step[own], np.zeros(price.shape, bool), len(steps)
    shift = derived.of_demand(step, rows.result[own]) * rows.per_unit[own, None]  # [own, nodes], of the rows' bounds

    def confirm(steps: np.ndarray, blocking: np.ndarray) -> None:
        for each in steps:
            rates = blocking[:, own[step == each]]
            too_low[each] &= (rates[rates.any(axis=1)] @ shift[step == each] < -NEGLIGIBLE).any(axis=0)

    too_low[steps] = price[steps] < most
    confirm(steps, blocking)
    for _ in range(MOST_SOLVES):
        if not len(steps := np.flatnonzero(too_low.any(axis=1))[:together]):
            return
        node, direction = too_low.argmax(axis=1), np.zeros(len(rows.step))
        direction[own] = shift[np.arange(len(own)), node[step]] * np.isin(step, steps)
        if (duals := vertex.duals_towards(direction)) is not None:
            price[steps] = np.maximum(price[steps], grouped(shift.T * duals[own], step, len(price)).T[steps])
            confirm(steps, vertex.blocking(np.isin(rows.step, steps)))
            too_low &= price < most
        if len(steps) == 1:
            too_low[steps, node[steps]] = False
        elif too_low[steps, node[steps]].all():
            together = len(steps) // 2
