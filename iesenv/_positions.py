"""Where to draw the nodes of a network: at their coordinates, or else by its shape."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from iesenv._graphs import arcs, components

PIVOTS = 60  # the nodes from which every node keeps its distance
NEAR_HOPS = 3  # Nodes this near also keep their distance from each other.
ROUNDS = 120
_DAMPING = 0.1  # Without it, nodes that all move at once overshoot together.


def is_mapped(xy: np.ndarray) -> bool:
    """Whether enough of the coordinates [nodes, 2] are given, and differ, to draw by them."""
    given = xy[np.isfinite(xy).all(axis=1)]
    if not len(given) or 2 * len(given) < len(xy):
        return False
    return len(xy) == 1 or bool(np.ptp(given, axis=0).any())


def fits_degrees(xy: np.ndarray) -> bool:
    """Whether these can be the longitudes and latitudes of a district, which spans less than a degree."""
    return bool((np.abs(xy) <= [180, 85]).all() and np.ptp(xy, axis=0).max() < 1)


def flatten_degrees(xy: np.ndarray) -> np.ndarray:
    """Shrink longitudes to the scale of latitudes. Other coordinates stay as they are."""
    return xy * [np.cos(np.radians(xy[:, 1].mean())), 1.0] if fits_degrees(xy) else xy


def fill_gaps(xy: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Put each node without coordinates beside the nearest one that has them."""
    missing = ~np.isfinite(xy).all(axis=1)
    if not missing.any():
        return xy
    given = np.flatnonzero(~missing)
    hops, _, nearest = csgraph.dijkstra(
        _graph(len(xy), edges), indices=given, min_only=True, return_predecessors=True, unweighted=True
    )
    anchor = np.where((nearest >= 0)[:, None], xy[np.maximum(nearest, 0)], xy[given].min(axis=0))
    radius = 0.02 * np.ptp(xy[given], axis=0).max() * np.sqrt(np.where(np.isfinite(hops), hops, 4))
    golden_angle = 2.4 * np.arange(len(xy))
    return np.where(missing[:, None], anchor + radius[:, None] * _direction(golden_angle), xy)


def arrange(nodes: int, edges: np.ndarray) -> np.ndarray:
    """Positions [nodes, 2] whose distances follow the number of branches between the nodes.

    A drawing of a spanning tree without crossings is relaxed by stress majorisation. Only near pairs and
    pairs with a few pivots count, which keeps thousands of nodes to about a second.
    """
    if nodes < 3:
        return np.column_stack([np.arange(nodes, dtype=float), np.zeros(nodes)])
    graph = _connected(nodes, edges)
    pivots, hops = _pivots(graph)
    xy = _relax(_tree_drawing(graph, int(hops.max(axis=0).argmin())), *_pairs(graph, pivots, hops))
    xy -= xy.mean(axis=0)
    return xy @ np.linalg.eigh(xy.T @ xy)[1]


def _graph(nodes: int, edges: np.ndarray) -> csr_array:
    return arcs(nodes, np.concatenate([edges, edges[:, ::-1]]))


def _connected(nodes: int, edges: np.ndarray) -> csr_array:
    """The graph with its islands tied together as a binary tree, so that they keep apart but stay near."""
    first = np.unique(components(nodes, edges), return_index=True)[1]
    ties = np.column_stack([first[1:], first[np.arange(len(first) - 1) // 2]])
    return _graph(nodes, np.concatenate([edges, ties]))


def _pivots(graph: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that lie far from each other, and the hops [pivots, nodes] from each."""
    pivots, hops = [], []
    nearest = np.full(graph.shape[0], np.inf)
    for _ in range(min(PIVOTS, graph.shape[0])):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _tree_drawing(graph: csr_array, root: int) -> np.ndarray:
    """Each subtree gets a wedge as wide as its share of the nodes, and grows along the middle of it."""
    order, parent = csgraph.breadth_first_order(graph, root)
    size = np.ones(len(order))
    for node in order[:0:-1]:
        size[parent[node]] += size[node]
    xy, free, width = np.zeros((len(order), 2)), np.zeros(len(order)), np.full(len(order), 2 * np.pi)
    for node in order[1:]:
        above = parent[node]
        width[node] = width[above] * size[node] / (size[above] - 1)
        free[node] = free[above]
        free[above] += width[node]
        xy[node] = xy[above] + _direction(free[node] + width[node] / 2)
    return xy


def _pairs(graph: csr_array, pivots: np.ndarray, hops: np.ndarray) -> tuple[np.ndarray, ...]:
    """The node that moves, the node it keeps its distance from, that distance, and the weight 1/d²."""
    nodes = graph.shape[0]
    share = np.bincount(hops.argmin(axis=0), minlength=len(pivots))
    pivot, node = np.nonzero(hops)
    far = hops[pivot, node]
    # A pivot stands for the nodes around it, but from close by for no more of them than lie that close.
    parts: list[tuple[np.ndarray, ...]] = [(node, pivots[pivot], far, np.minimum(share[pivot], far) / far**2)]
    seen = reach = _graph(nodes, np.tile(np.arange(nodes), (2, 1)).T).astype(bool)
    for distance in range(1, NEAR_HOPS + 1):
        reach = (reach @ graph).astype(bool) > seen
        if distance > 1 and reach.nnz > PIVOTS * nodes:
            break
        seen = seen + reach
        parts.append((*reach.nonzero(), np.full(reach.nnz, distance), np.full(reach.nnz, distance**-2.0)))
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def _relax(xy: np.ndarray, *pairs: np.ndarray) -> np.ndarray:
    """Move each node to the weighted mean of where its partners want it: z_j + d (z_i − z_j)/|z_i − z_j|."""
    moved, other, distance, weight = pairs
    mean = csr_array((weight / np.bincount(moved, weight)[moved], (moved, np.arange(len(moved))))).tocsr()
    z = xy[:, 0] + 1j * xy[:, 1]
    for _ in range(ROUNDS):
        apart = z[moved] - z[other]
        wanted = mean @ (z[other] + apart * (distance / np.maximum(np.abs(apart), 1e-9)))
        z = _DAMPING * z + (1 - _DAMPING) * wanted
    return np.column_stack([z.real, z.imag])


def _direction(angle: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)
