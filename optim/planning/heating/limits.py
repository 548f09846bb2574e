"""The limits of an estimated network at its peak. They may be broken, at a penalty.

    a branch's flow is split among its variants, and each part is within that variant's rating, if it is in service
    potential of a child <= potential of its parent - the sum of slope * part        floor <= potential

A route counts with its strongest option, since it is sized afterwards. A line's slope is exact. A pipe's is the secant
to its present flow, or to half of the most that it could carry.
"""

from typing import NamedTuple

import numpy as np

from optim.planning.heating.estimate import TINY, Estimate
from optim.planning.search import radial
from optim.planning.search.trees import beyond, from_the_source, held_from
from optim.solvers import INF, Expression, Variable, grouped

_SCALE = 100  # in the programme's units: the greatest flow, and the room between a supply's potential and the floors


class _Parts(NamedTuple):
    """The variants that may carry a branch's flow. Arrays other than the first are [stages, parts]."""

    head: np.ndarray
    on: Expression
    rating: np.ndarray
    slope: np.ndarray
    idle: np.ndarray  # the drop without any active flow


def keep_limits(estimate: Estimate, penalty: float) -> None:
    if not len(estimate.network.heatings) or not _may_bind(estimate, parts := _parts(estimate)):
        return
    network, tree, problem, rest = estimate.network, estimate.tree, estimate.programme.problem, estimate.rest
    count, inner = network.source + 1, tree.order[1:][tree.parent[tree.order[1:]] != network.source]
    unit = max(estimate.most.max() / _SCALE, TINY)
    low, high = np.minimum(estimate.least[:, parts.head], 0), np.clip(estimate.most[:, parts.head], 0, parts.rating)
    flow, chosen = problem.variable("flow", low / unit, high / unit), np.arange(len(parts.head)) < len(estimate.chosen)
    problem.add("crossing_limits", (flow - parts.on * (high / unit))[:, chosen] <= 0)
    problem.add("crossing_limits", (flow - parts.on * (low / unit))[chosen & (low < 0)] >= 0)
    kept = grouped(flow, parts.head, count) - grouped(flow, tree.parent[parts.head], count)
    problem.add_soft("nodal_balance", ((estimate.peak.drawn + rest.draw.real.T) / unit - kept)[:, inner] <= 0, penalty)

    top = held_from(network.graph, tree)
    falling, holding = inner[top[inner] != inner], np.union1d(network.roots, top[inner])
    floor, held = rest.floor[inner].T, rest.held[holding].T
    scale = _SCALE / max(np.abs(held.max() - floor[np.isfinite(floor)]).min(initial=held.max()), TINY)
    lost = grouped(flow * (parts.slope * unit) + parts.on * parts.idle, parts.head, count) * scale
    potential = problem.variable("potential", shape=lost.shape)
    problem.narrow(potential[:, holding], high=held * scale)
    problem.add("pressure_drop", potential[:, falling] <= potential[:, tree.parent[falling]] - lost[:, falling])
    problem.add_soft("potential_limits", (-potential[:, inner] <= -floor * scale).where(np.isfinite(floor)), penalty)


def _parts(estimate: Estimate) -> _Parts:
    network, graph, margin = estimate.network, estimate.network.graph, 1 + estimate.designer.terms.margin
    fixed = np.where(network.route, graph.first_variant[1:] - 1, graph.first_variant[:-1])
    fixed = fixed[(estimate.head >= 0) & ~np.isin(np.arange(len(fixed)), network.branch[estimate.chosen])]
    variants = np.r_[estimate.chosen, fixed]
    head, records = estimate.head[network.branch[variants]], graph.variants[variants]
    chosen = estimate.programme.on[:, network.variants.start + estimate.chosen]
    always = estimate.programme.problem.variable("on", 1, 1, (len(chosen), len(fixed)))

    reactive = beyond(estimate.tree, estimate.rest.draw.imag)[head].T
    rating = np.sqrt(np.maximum((records["rating"] / estimate.rest.stretch[head].T) ** 2 - reactive**2, 0)) / margin
    rating[:, records["law"] == radial.SUPPLY] = INF  # The zone's balance holds a supply to its limit.
    reference = np.maximum(np.maximum(np.abs(estimate.present), estimate.most / 2)[:, head], TINY)
    slope = margin * np.array([radial.drops(records, flow) / flow for flow in reference])
    tap = np.where(graph.ends[network.branch[variants], 1] == head, 1, -1) * records["tap"]
    on = Variable(np.hstack([chosen.columns, always.columns]))
    return _Parts(head, on, rating, slope, 2 * records["x"] * reactive + tap)


def _may_bind(estimate: Estimate, parts: _Parts) -> bool:
    """Whether a limit would be broken with all buildings on the network, and the weakest variants."""
    most, worst, nodes = estimate.most[:, parts.head], np.zeros(estimate.rest.floor.shape), estimate.tree.order[1:]
    np.maximum.at(worst, parts.head, (parts.slope * most + parts.idle).T)
    top, lost = held_from(estimate.network.graph, estimate.tree), from_the_source(estimate.tree, worst)
    potential = estimate.rest.held[top] - (lost - lost[top])
    return bool((most > parts.rating).any() or (potential < estimate.rest.floor)[nodes].any())
