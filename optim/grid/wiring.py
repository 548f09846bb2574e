"""Which buses a power network's branches join, and which ways to switch them are allowed.

A *corridor* is all the branches between the same two buses. Switching may close one only if that makes no loop, or a
loop of *original* corridors alone. All buses with a supply are one node, the *source*, so no two are joined either.
"""

from collections.abc import Mapping

import numpy as np

from iesenv.case import Case, assets, merging
from iesenv.case.sheet import Columns
from optim.grid import trees
from optim.grid.trees import SupplyTree

TABLES = ("lines", "transformers")


class Wiring:
    """Branches are numbered through the two `tables`. Sets of branches, corridors and nodes are Boolean arrays."""

    def __init__(self, case: Case, tables: Mapping[str, Columns]) -> None:
        buses, supplies = assets.arrays(case, "buses"), assets.arrays(case, "supplies")
        self.tables, self.source = tables, len(buses["id"])
        self.table = np.repeat(np.array(TABLES, object), [len(tables[name]["id"]) for name in TABLES])
        self.switchable = self.column("switchable").astype(bool)
        self.buses = np.column_stack([merging.positions(buses["id"], self.column(end)) for end in ("from", "to")])
        self.kv = buses["base_kv"][self.buses].min(axis=1)
        self.supply_bus = merging.positions(buses["id"], supplies["node"][supplies["carrier"] == "power"])
        self.node = np.arange(self.source)  # of each bus
        self.node[self.supply_bus] = self.source
        key = np.sort(self.buses, axis=1) @ [self.source, 1]
        _, first, self.corridor = np.unique(key, return_index=True, return_inverse=True)
        self.corridor_buses = self.buses[first]
        self.ends = self.node[self.corridor_buses]
        by_node = np.argsort(self.ends.ravel(), kind="stable")
        self._links = np.searchsorted(self.ends.ravel()[by_node], np.arange(self.source + 2)), by_node // 2

    def column(self, name: str) -> np.ndarray:
        return np.concatenate([self.tables[table][name] for table in TABLES])

    def count(self, branches: np.ndarray) -> np.ndarray:
        """How many of these branches each corridor has."""
        return np.bincount(self.corridor[branches], minlength=len(self.ends))

    def corridors(self, branches: np.ndarray) -> np.ndarray:
        return self.count(branches) > 0

    def in_parallel(self, resistance: np.ndarray, branches: np.ndarray) -> np.ndarray:
        """Each corridor's resistance with these branches, from that of each branch. It is vast where there is none."""
        conductance = np.bincount(self.corridor[branches], 1 / resistance[branches].clip(1e-15), len(self.ends))
        return 1 / conductance.clip(1e-15)

    def nodes(self, buses: np.ndarray) -> np.ndarray:
        return np.append(buses, False)

    def tree(self, corridors: np.ndarray) -> SupplyTree:
        return trees.grow(self.ends, *self._links, corridors)

    def live(self, closed: np.ndarray) -> np.ndarray:
        """The buses that a supply reaches over these branches."""
        return self.tree(self.corridors(closed)).depth[self.node] >= 0

    def closing(self, corridors: np.ndarray, original: np.ndarray) -> np.ndarray:
        """Those of the numbered `corridors` that can be closed, one after another."""
        return trees.without_new_loops(self.ends, self.source + 1, corridors, original)

    def allows(self, closed: np.ndarray, original: np.ndarray) -> bool:
        corridors = self.corridors(closed)
        return bool(np.array_equal(self.closing(np.flatnonzero(corridors), original), corridors))

    def repaired(
        self, closed: np.ndarray, standing: np.ndarray, original: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """An allowed switching of the `standing` branches, near to this one, that reaches the `wanted` buses.

        Of a new loop, the corridor that is opened is a new one if possible.
        """
        fixed, closed = standing & ~self.switchable, closed & standing
        now, stays = self.corridors(closed | fixed), self.corridors(fixed)
        rank = np.select([stays, now & original, now, self.corridors(standing)], [0, 1, 2, 3], 4)
        kept = self.closing(np.argsort(rank, kind="stable")[: np.count_nonzero(rank < 4)], original & now)
        further = trees.leading_to(self.tree(kept), self.nodes(wanted)) & ~now
        return fixed | (closed & kept[self.corridor]) | (standing & further[self.corridor])

    def stubs(self, possible: np.ndarray) -> np.ndarray:
        """The branches that are the only way to what lies beyond them, among all that are `possible`."""
        count = self.count(possible)
        return (~self.tree(count > 0).on_loop & (count <= 1))[self.corridor]
