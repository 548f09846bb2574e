"""An estimate of the curtailment that would keep a power flow within its limits, for a search that cannot dispatch.

    what is curtailed beyond a bus >= the excess of its branch, the sum over its children, and its overvoltage / R

R is the resistance on the way to the bus.
"""

import numpy as np

from iesenv.case import assets
from iesenv.physics.jit import allocating_entry
from iesenv.physics.states import States
from optim.grid import trees
from optim.grid.trees import SupplyTree
from optim.grid.wiring import Wiring

_SPREAD = 1.3  # times the least, since not all can be curtailed at the very bus whose voltage is too high


class Curtailment:
    """`spare_kw[steps, buses]` may be curtailed, of the net demand `kw`. `loading` and `resistance` are by branch."""

    def __init__(
        self, wiring: Wiring, kw: np.ndarray, spare_kw: np.ndarray, loading: np.ndarray, resistance: np.ndarray
    ) -> None:
        self._wiring, self._loading, self._resistance = wiring, loading, resistance
        self._by_node = np.pad(kw + 1j * spare_kw, ((0, 0), (0, 1))).T

    def price(self, states: States, closed: np.ndarray) -> None:
        """In each step whose violation curtailing would remove, replace that violation by its cost, in `states`.

        `closed` has a row for each switching.
        """
        wiring, count, buses = self._wiring, len(states) // len(closed), assets.arrays(states.model.case, "buses")
        failing = np.flatnonzero((states.violation > 0) & states.solved & ~states.excess_kw.any(axis=1))
        own = states[failing]
        excess_kw = np.abs(own.p_kw) * (1 - self._loading / np.maximum(own.power_loading, self._loading))
        under = np.fmax.reduce(buses["v_min_pu"] - own.v_pu, axis=1, initial=0)
        over = np.nan_to_num(own.v_pu - buses["v_max_pu"], nan=-1, neginf=-1)
        tapped = states.model.regulators.whole.any() & (over.max(axis=1, initial=0) > 0)
        over += under[:, None]  # once the taps have been raised
        needed_kw = np.full(len(failing), np.inf)
        for switching in np.unique(failing // count).tolist():
            mine, on = np.flatnonzero(failing // count == switching), closed[switching]
            tree = wiring.tree(wiring.corridors(on))
            beyond = trees.beyond(tree, np.ascontiguousarray(self._by_node[:, own.rows[mine]]))
            resistance = wiring.in_parallel(self._resistance, on)
            needed_kw[mine] = _needed(
                tree, wiring.ends, wiring.corridor, resistance, beyond, excess_kw[mine], over[mine]
            )
        buy, sell = states.model.prices(own.rows)
        price = np.where(own.supply_kw < 0, sell, buy).mean(axis=1).clip(0)
        enough = (needed_kw > 0) & (needed_kw < np.inf) & (tapped | (under == 0))
        states.cost[failing[enough]] += needed_kw[enough] * price[enough]
        states.violation[failing[enough]] = 0.0


@allocating_entry
def _needed(
    tree: SupplyTree,
    ends: np.ndarray,
    corridor: np.ndarray,
    resistance: np.ndarray,
    beyond: np.ndarray,
    excess_kw: np.ndarray,
    over_pu: np.ndarray,
) -> np.ndarray:
    """By step, or inf where curtailing cannot help. `beyond[nodes, steps]` is the net kW + j the spare kW."""
    nodes, needed = len(beyond), np.zeros(len(excess_kw))
    rise = np.zeros(nodes)  # the pu for a kW
    for node in tree.order[1:]:
        rise[node] = rise[tree.parent[node]] + resistance[tree.via[node]]
    for step in range(len(needed)):
        own, below = np.zeros(nodes), np.zeros(nodes)
        for branch in np.flatnonzero(excess_kw[step]):
            a, b = ends[corridor[branch]]
            node = a if tree.depth[a] > tree.depth[b] else b
            own[node] += excess_kw[step, branch] if beyond[node, step].real < 0 else np.inf
        for node in tree.order[:0:-1]:
            if own[node] > beyond[node, step].imag:
                own[node] = np.inf
            for_voltage = _SPREAD * over_pu[step, node] / max(rise[node], 1e-12)
            below[tree.parent[node]] += max(own[node], below[node], for_voltage)
        needed[step] = below[-1] if below[-1] <= beyond[-1, step].imag else np.inf
    return needed
