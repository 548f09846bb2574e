"""A gas network to first order. The laws are those of `iesenv.physics.hydraulics`.

A node has the equation of its flows. Its unknown is its squared pressure, or at a supply the feed.
"""

import numpy as np

from iesenv.physics.formulas import compressibility, height_factor, mean_abs_bar
from iesenv.physics.gas import VACUUM_BAR
from iesenv.physics.records import GAS
from optim.dispatching.linearised.changes import Equations

_NUDGE = 1e-5  # of a squared pressure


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
    d_flow = (d_potential[start] * by_start + d_potential[end] * by_end) * (1 / (height[0] * z[0] * slope))
    equations.add(slot[start], d_flow)
    equations.add(slot[end], -d_flow)
    equations.limit("gas_loading", d_flow * (np.sign(flow) * model.work.edges["per_max_flow"][edges]))
