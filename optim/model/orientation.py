"""The shape of one network: its islands, the way each branch points, and what lies beyond each."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from iesenv._graphs import components, reachable


class Orientation(NamedTuple):
    """Links point away from the supplies. An existing branch is one link, and a route one for each way it can feed."""

    island: np.ndarray  # of each node, by the existing branches
    fed: np.ndarray  # whether a supply reaches the node today
    region: np.ndarray  # of each node, by all links
    branch: np.ndarray  # of each link, its position among the branches given
    tail: np.ndarray
    head: np.ndarray
    flipped: np.ndarray  # whether the link runs against its branch's `from` and `to`
    route: np.ndarray  # whether it is yet to be built
    radial: np.ndarray  # whether it is the only way from a supply to its head
    surely_beyond: sparse.csr_array  # [links, nodes]: fed through the link in every plan that uses it
    maybe_beyond: sparse.csr_array  # in some plan

    def only(self, links: np.ndarray) -> "Orientation":
        region = components(len(self.fed), np.c_[self.tail, self.head][links])
        return Orientation(self.island, self.fed, region, *(by_link[np.flatnonzero(links)] for by_link in self[3:]))


def orient(nodes: int, ends: np.ndarray, route: np.ndarray, supplies: np.ndarray) -> Orientation:
    """The graph of branches with `ends[branches, 2]`. Whatever no plan can connect to a supply is left out."""
    island = components(nodes, ends[~route])
    fed = np.isin(island, island[supplies])
    branch = np.tile(np.arange(len(ends)), 2)
    flipped = np.repeat([False, True], len(ends))
    arcs = np.r_[ends, ends[:, ::-1]]
    tail, head = arcs.T
    route = route[branch]
    # A route must close no loop and join no two supplies.
    usable = (tail != head) & (~route | (~fed[head] & (island[tail] != island[head])))
    order = reachable(nodes, arcs[usable], supplies)
    rank = np.full(nodes, -1)
    rank[order] = np.arange(len(order))
    usable &= rank[tail] >= 0

    def reach(starts: np.ndarray, barred: np.ndarray) -> np.ndarray:
        reached = np.zeros(nodes, bool)
        reached[reachable(nodes, arcs[usable & ~barred], starts)] = True
        return reached

    links, radial, surely, maybe = [], [], [], []
    bridges = {} if route.any() else _bridges(nodes, ends, order, supplies)
    for k in np.flatnonzero(usable & (route | (rank[tail] < rank[head]))):
        if branch[k] in bridges:
            links.append(k)
            radial.append(True)
            surely.append(bridges[branch[k]])
            maybe.append(bridges[branch[k]])
            continue
        if route[k]:
            without = reach(supplies, island[head] == island[head[k]])
            if not without[tail[k]]:
                continue
            beyond = reach(head[[k]], island[head] == island[tail[k]])
        else:
            without = reach(supplies, branch == branch[k])
            beyond = reach(head[[k]], branch == branch[k])
        links.append(k)
        radial.append(not without[head[k]])
        surely.append(np.flatnonzero((rank >= 0) & ~without if radial[-1] else []))
        maybe.append(np.flatnonzero(beyond))
    kept = np.array(links, int)
    region = components(nodes, arcs[kept])
    return Orientation(
        island, fed, region, branch[kept], tail[kept], head[kept], flipped[kept], route[kept],
        np.array(radial, bool), _rows(surely, nodes), _rows(maybe, nodes),
    )  # fmt: skip


def _bridges(nodes: int, ends: np.ndarray, order: np.ndarray, supplies: np.ndarray) -> dict[int, np.ndarray]:
    """The branches that are the only way from a supply to some nodes, with those. `order` is breadth-first.

    They are the branches of a spanning forest that no other branch bypasses. A search for each would take far longer.
    """
    rank = np.full(nodes, nodes)
    rank[order] = np.arange(len(order))
    near, far = np.where(rank[ends[:, 0]] < rank[ends[:, 1]], ends.T, ends.T[::-1])
    feeder = np.full(nodes, -1)
    feeder[far[rank[near] < rank[far]]] = np.flatnonzero(rank[near] < rank[far])
    feeder[supplies] = -1
    ways = [np.zeros(0, int)] * nodes  # the forest's branches from a supply to each node
    for node in order[feeder[order] >= 0]:
        ways[node] = np.append(ways[near[feeder[node]]], feeder[node])
    on_way, others = _rows(ways, len(ends)), np.setdiff1d(np.arange(len(ends)), feeder)
    bypassed, beyond = abs(on_way[near[others]] - on_way[far[others]]).sum(axis=0) > 0, on_way.T.tocsr()
    return {k: beyond.indices[beyond.indptr[k] : beyond.indptr[k + 1]] for k in feeder[feeder >= 0] if not bypassed[k]}


def merged(nodes: int, ends: np.ndarray, supplies: np.ndarray) -> Orientation:
    """The graph as one island for each connected part, without links. Those with a supply count as fed."""
    region, none, flags = components(nodes, ends), np.zeros(0, int), np.zeros(0, bool)
    fed, beyond = np.isin(region, region[supplies]), _rows([], nodes)
    return Orientation(region, fed, region, none, none, none, flags, flags, flags, beyond, beyond)


def _rows(members: list[np.ndarray], nodes: int) -> sparse.csr_array:
    starts = np.cumsum([0] + [len(row) for row in members])
    columns = np.concatenate([*members, np.zeros(0, int)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(members), nodes))
