"""The shape of a gas network with regulators, which pass gas one way. Nodes are numbered as the rows of `gas_nodes`."""

import numpy as np

from iesenv._graphs import components, reachable
from iesenv.case import assets, merging
from iesenv.case.case import Case

Statuses = tuple[str, ...] | None  # as for `assets.arrays`


def ends(case: Case, table: str, statuses: Statuses = None) -> np.ndarray:
    """[branches, 2] of `gas_pipes` or `gas_regulators`."""
    nodes, branches = assets.arrays(case, "gas_nodes")["id"], assets.arrays(case, table, statuses)
    return np.column_stack([merging.positions(nodes, branches[end]) for end in ("from", "to")]).astype(int)


def _supplied(case: Case) -> np.ndarray:
    supplies = assets.arrays(case, "supplies")
    return merging.positions(assets.arrays(case, "gas_nodes")["id"], supplies["node"][supplies["carrier"] == "gas"])


def fed(case: Case, statuses: Statuses = None, avoiding: int = -1) -> np.ndarray:
    """Whether gas can reach each node from a supply, on a way that does not lead on from the node `avoiding`."""
    pipes, count = ends(case, "gas_pipes", statuses), len(assets.arrays(case, "gas_nodes")["id"])
    arcs = np.r_[pipes, pipes[:, ::-1], ends(case, "gas_regulators", statuses)]
    return np.isin(np.arange(count), reachable(count, arcs[arcs[:, 0] != avoiding], _supplied(case)))


def zones(case: Case) -> np.ndarray:
    """A number for each node, the same within a *pressure zone*: what pipes alone join. -1 in a zone with a supply."""
    zone = components(len(assets.arrays(case, "gas_nodes")["id"]), ends(case, "gas_pipes"))
    return np.where(np.isin(zone, zone[_supplied(case)]), -1, zone)
