"""A gas network to first order. The laws are those of `iesenv.physics.hydraulics` and `gas_regulators`.

A node has the equation of its flows. Its unknown is its squared pressure, or at a supply the feed.
"""

from functools import reduce
from operator import add

import numpy as np

from iesenv.physics.formulas import compressibility, height_factor, mean_abs_bar
from iesenv.physics.gas import VACUUM_BAR
from iesenv.physics.records import GAS
from optim.dispatching.linearised.changes import Differential, Equations

_NUDGE = 1e-5  # of a squared pressure
_ROUNDING = 1e-12  # likewise


def add_gas(equations: Equations) -> None:
    model, states, nodes = equations.model, equations.states, equations.nodes[GAS]
    slot, fed, settings = equations.slot[nodes], equations.held[nodes], model.work.settings[0]
    bar = np.nan_to_num(states.extended_p_bar) + model.work.nodes["air_bar"][model.position[nodes]]
    potential, d_potential = bar**2 - np.minimum(bar - VACUUM_BAR, 0) ** 2, equations.unknown(slot) * ~fed
    equations.add(slot, equations.unknown(slot) * -1.0 * fed)
    supplies, share = equations.supplies(GAS)
    equations.results.append((supplies, equations.unknown(equations.slot[model.supply_node[supplies]]) * share))
    equations.limit("extended_p_bar", d_potential * (0.5 / np.maximum(bar, VACUUM_BAR)))
    for at, d_kw in equations.draws(GAS):
        equations.add(equations.slot[at], d_kw)

    edges, start, end = equations.branches(GAS)
    start, end, flow = start - nodes[0], end - nodes[0], states.gas_flow_kw
    drop, slope = equations.drops(edges, flow)

    # p2^2 = h^2 p1^2 - h Z drop, where Z and the height factor h move a little with the mean pressure.
    first, second = np.maximum(potential[:, start], 1e-12), np.maximum(potential[:, end], 1e-12)
    nudged = 1 + _NUDGE * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[..., None, None]
    mean_bar = mean_abs_bar(np.sqrt(first * nudged[0]), np.sqrt(second * nudged[1]))
    z = compressibility(settings["compressibility_per_bar"], mean_bar)
    height = height_factor(settings["lapse_per_m"], model.work.edges["rise_m"][edges], z)
    far = height * (height * potential[:, start] - z * drop)
    by_start = height[0] ** 2 + (far[1] - far[2]) / (2 * _NUDGE * first) * (first > VACUUM_BAR**2)
    by_end = (far[3] - far[4]) / (2 * _NUDGE * second) * (second > VACUUM_BAR**2) - 1
    if model.ids["gas_regulators"]:
        by_start, by_end = _regulated(
            model.work.gas_regulators[edges], far[0], potential[:, end], flow, by_start, by_end
        )
        by_start, by_end = (by * (model.node_network[nodes[start]] >= 0) for by in (by_start, by_end))
    d_flow = (d_potential[start] * by_start + d_potential[end] * by_end) * (1 / (height[0] * z[0] * slope))
    equations.add(slot[start], d_flow)
    equations.add(slot[end], -d_flow)
    equations.limit("gas_loading", d_flow * (np.sign(flow) * model.work.edges["per_max_flow"][edges]))
    if model.ids["gas_regulators"]:
        equations.limit("gas_backflow_kw", -_into_zones(model.work.gas_regulators[edges], d_flow))


def _regulated(
    records: np.ndarray,
    inlet: np.ndarray,
    outlet: np.ndarray,
    flow: np.ndarray,
    by_start: np.ndarray,
    by_end: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A regulator that holds does not feel its inlet, and one that is shut feels neither end."""
    set_point = records["set_point"]
    shut = (set_point > 0) & (flow == 0) & (outlet > np.minimum(inlet, set_point) + _ROUNDING * set_point)
    holds = (set_point > 0) & (inlet > set_point)
    return np.where(shut | holds, 0.0, by_start), np.where(shut, 0.0, np.where(holds, -1.0, by_end))


def _into_zones(records: np.ndarray, d_flow: Differential) -> Differential:
    """For each regulator, the flow of all that feed its pressure zone. Nothing, if that zone has a supply."""
    own = np.flatnonzero(records["set_point"] > 0)
    zone = records["zone"][own]
    alike = (zone[:, None] == zone) & (zone >= 0)
    first_alike = np.argsort(~alike, axis=1, kind="stable")[:, : max(alike.sum(axis=1).max(), 1)]
    return reduce(add, (d_flow[own[other]] * alike[np.arange(len(own)), other] for other in first_alike.T))
