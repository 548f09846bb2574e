"""The graph of candidate routes: the streets, split where plants and buildings are connected, with few nodes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from iesenv.convert._gis.streets import Streets

SNAP_M = 5.0  # Service pipes that start this close along a street share a tee.
BEND_M = 4.0  # A straight line between nodes may stray this far from the street, and still lie within it.
SHORTEST_M = 1.0  # of a pipe, as to a building that is drawn on the street


@dataclass(frozen=True)
class Routes:
    """A graph whose first nodes are the sites, in their order: each is a plant or a building, with one edge."""

    xy: np.ndarray
    ends: np.ndarray
    length_m: np.ndarray
    sites: int

    @property
    def pipe_m(self) -> np.ndarray:
        return np.maximum(self.length_m, SHORTEST_M)

    def only(self, edges: np.ndarray) -> "Routes":
        """These edges, without the street nodes that none of them touches."""
        nodes = np.union1d(np.arange(self.sites), self.ends[edges])
        return Routes(self.xy[nodes], np.searchsorted(nodes, self.ends[edges]), self.length_m[edges], self.sites)


def lay(streets: Streets, sites: np.ndarray) -> Routes:
    """Every vertex of the streets, and a straight edge from each of the points `sites` to the nearest street."""
    nearest, _ = streets.nearest(sites)
    along_m = shapely.line_locate_point(streets.lines[nearest], sites)
    sites_by_street = pd.Series(nearest).groupby(nearest).indices
    places, edges = [shapely.get_coordinates(sites), streets.junctions], []
    count = len(sites) + len(streets.junctions)
    for index, (line, (start, end)) in enumerate(zip(streets.lines, streets.ends + len(sites), strict=True)):
        vertices, own = shapely.get_coordinates(line), sites_by_street.get(index, np.zeros(0, int))
        vertex_m = np.r_[0, np.hypot(*np.diff(vertices, axis=0).T).cumsum()]
        tee_m = _snapped(along_m[own], vertex_m[-1])
        node_m = np.union1d(vertex_m, tee_m)
        nodes = np.r_[start, count + np.arange(len(node_m) - 2), end]
        places.append(np.column_stack([np.interp(node_m[1:-1], vertex_m, axis) for axis in vertices.T]))
        edges += [np.c_[nodes[:-1], nodes[1:]], np.c_[nodes[np.searchsorted(node_m, tee_m)], own]]
        count += len(node_m) - 2
    xy, ends = np.concatenate(places), np.concatenate(edges)
    return _simple(Routes(xy, ends, np.hypot(*(xy[ends[:, 0]] - xy[ends[:, 1]]).T), len(sites)))


def thinned(routes: Routes) -> Routes:
    """Without the nodes at which nothing forks and the street hardly bends. The lengths stay those of the street."""
    ends, length_m = [], []
    for nodes, along_m in _chains(routes):
        # The third coordinate only numbers the vertices.
        line = shapely.linestrings(np.c_[routes.xy[nodes], np.arange(len(nodes))])
        bends = shapely.get_coordinates(shapely.simplify(line, BEND_M, preserve_topology=False), include_z=True)
        kept = np.union1d(bends[:, 2].astype(int), [0, len(nodes) - 1])
        ends.append(np.c_[nodes[kept[:-1]], nodes[kept[1:]]])
        length_m.append(np.diff(along_m[kept]))
    return _simple(Routes(routes.xy, np.concatenate(ends), np.concatenate(length_m), routes.sites))


def _snapped(along_m: np.ndarray, length_m: float) -> np.ndarray:
    """Places along a line, each moved to an end or to the one before it, if that is near."""
    snapped, last = along_m.copy(), 0.0
    for index in np.argsort(along_m):
        here = along_m[index]
        if length_m - here < min(SNAP_M, here - last):
            last = length_m
        elif here - last > SNAP_M:
            last = here
        snapped[index] = last
    return snapped


def _simple(routes: Routes) -> Routes:
    """Without edges from a node to itself, and with only the shortest between any two nodes."""
    order = np.argsort(routes.length_m, kind="stable")
    pairs, first = np.unique(np.sort(routes.ends[order], axis=1), axis=0, return_index=True)
    return routes.only(order[first[pairs[:, 0] != pairs[:, 1]]])


def _chains(routes: Routes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The paths between forks and sites, as nodes and the metres to each. One that returns to its start is no use."""
    neighbours: list[dict[int, float]] = [{} for _ in routes.xy]
    for (one, other), metres in zip(routes.ends.tolist(), routes.length_m.tolist(), strict=True):
        neighbours[one][other] = neighbours[other][one] = metres
    for start in (node for node, around in enumerate(neighbours) if len(around) != 2):
        for second, metres in neighbours[start].items():
            nodes, steps = [start, second], [0.0, metres]
            while len(around := neighbours[nodes[-1]]) == 2:
                (following,) = around.keys() - {nodes[-2]}
                nodes.append(following)
                steps.append(around[following])
            if start < nodes[-1]:  # Each is walked from both ends.
                yield np.array(nodes), np.cumsum(steps)
