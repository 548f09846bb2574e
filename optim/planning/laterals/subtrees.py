"""Every way to feed an area of new nodes, as a recursion whose linear programme has whole solutions.

An *arc* is a route together with the nodes that it feeds and the existing node, its *root*, at which its feeder starts.
A *need* is a connected area that must be fed from one node, or from any existing ones. It is met by the arc that feeds
the area's first load. That leaves further needs: what the arc's head must feed, and the rest of the area.

Areas with ten loops have a few thousand arcs at most, where their trees run to millions. Sets of nodes are bit masks.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optim.model.orientation import Orientation
from optim.solvers import grouped

_ANY = -1  # existing node


class TooMany(Exception):
    pass


class Subtrees(NamedTuple):
    """A *split* meets one need by one arc. The needs of whole areas are those that no split leaves."""

    root: np.ndarray  # by arc
    link: np.ndarray
    beyond: np.ndarray  # [arcs, nodes]
    meets: np.ndarray  # by split: its need,
    arc: np.ndarray  # and its arc
    left_by: np.ndarray  # pairs of a split
    left: np.ndarray  # and a need that it leaves,
    onward: np.ndarray  # and whether that lies beyond its arc

    def sum_beyond(self, values: np.ndarray, extreme: np.ufunc) -> np.ndarray:
        """For each arc, the `np.maximum` or `np.minimum` over the trees that its head can feed, of the sum of values
        [steps, arcs] >= 0.
        """
        splits, order = len(self.arc), np.argsort(self.meets, kind="stable")
        met, starts = np.unique(self.meets[order], return_index=True)
        by_need = np.zeros((len(values), np.r_[self.meets, self.left].max() + 1))
        for _ in range(self.beyond.sum(axis=1).max()):  # Each split feeds one more node.
            by_split = values[:, self.arc] + grouped(by_need[:, self.left], self.left_by, splits)
            by_need[:, met] = extreme.reduceat(by_split[:, order], starts, axis=1)
        onward = grouped(by_need[:, self.left] * self.onward, self.left_by, splits)
        return onward[:, np.unique(self.arc, return_index=True)[1]]


def subtrees(graph: Orientation, areas: list[np.ndarray], loaded: np.ndarray, most: int) -> Subtrees:
    """Nodes that are not `loaded` may stay unfed. Raises `TooMany` beyond the `most` splits for one area."""
    walk = _Walk(graph, _mask(np.flatnonzero(loaded)))
    for area in areas:
        walk.meet((_ANY, _ANY, _mask(area)), len(walk.splits) + most)
    arcs, nodes = list(walk.arcs), len(loaded)
    packed = np.frombuffer(b"".join(fed.to_bytes(nodes // 8 + 1, "little") for *_, fed in arcs), np.uint8)
    beyond = np.unpackbits(packed.reshape(len(arcs), nodes // 8 + 1), axis=1, count=nodes, bitorder="little") > 0
    root, link = np.array([arc[:2] for arc in arcs], int).reshape(-1, 2).T
    (meets, arc), left = np.array(walk.splits, int).reshape(-1, 2).T, np.array(walk.left, int).reshape(-1, 3).T
    return Subtrees(root, link, beyond, meets, arc, left[0], left[1], left[2] > 0)


def _mask(nodes: np.ndarray) -> int:
    return sum(1 << node for node in nodes.tolist())


def _members(nodes: int) -> Iterator[int]:
    while nodes:
        yield (nodes & -nodes).bit_length() - 1
        nodes &= nodes - 1


Need = tuple[int, int, int]  # the root, the node to feed from, and the area


class _Walk:
    def __init__(self, graph: Orientation, loaded: int) -> None:
        self._loaded = loaded
        self._leaving: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
        self._neighbours: dict[int, int] = defaultdict(int)
        for link, (tail, head) in enumerate(zip(graph.tail.tolist(), graph.head.tolist(), strict=True)):
            self._leaving[_ANY if graph.fed[tail] else tail].append((link, tail, head))
            self._neighbours[tail] |= 1 << head
            self._neighbours[head] |= 1 << tail
        self._needs: dict[Need, int] = {}
        self.arcs: dict[tuple[int, int, int], int] = {}
        self.splits: list[tuple[int, int]] = []
        self.left: list[tuple[int, int, bool]] = []

    def meet(self, whole: Need, most: int) -> None:
        self._needs[whole], waiting = len(self._needs), [whole]
        while waiting:
            need = waiting.pop()
            for arc, others in self._splits(*need, most):
                for other in others:
                    if other not in self._needs:
                        self._needs[other] = len(self._needs)
                        waiting.append(other)
                    self.left.append((len(self.splits), self._needs[other], bool(other[2] & arc[2])))
                self.splits.append((self._needs[need], self.arcs.setdefault(arc, len(self.arcs))))
                if len(self.splits) > most:
                    raise TooMany

    def _splits(self, root: int, source: int, area: int, most: int) -> Iterator[tuple[Need, list[Need]]]:
        ways = [way for way in self._leaving[source] if area >> way[2] & 1]
        entries, first = sum({1 << head for *_, head in ways}), next(_members(area & self._loaded))
        for link, tail, head in ways:
            own_root = tail if root == _ANY else root
            for fed in self._shares(area, head, entries, most):
                if fed >> first & 1:
                    onward = [(own_root, head, part) for part in self._parts(fed & ~(1 << head)) if part & self._loaded]
                    yield (own_root, link, fed), onward + [(root, source, part) for part in self._parts(area & ~fed)]

    def _shares(self, area: int, head: int, entries: int, most: int) -> Iterator[int]:
        """The connected parts of an area around `head` that leave each other load one of the `entries`."""

        def closed(fed: int) -> int:
            return fed | sum(part for part in self._parts(area & ~fed) if not (part & entries and part & self._loaded))

        waiting = [closed(1 << head) if entries & ~(1 << head) else area]
        seen = set(waiting)
        while waiting:
            yield (fed := waiting.pop())
            larger = {closed(fed | 1 << node) for node in _members(area & ~fed) if self._neighbours[node] & fed} - seen
            waiting += sorted(larger)
            seen |= larger
            if len(seen) > most:
                raise TooMany

    def _parts(self, nodes: int) -> Iterator[int]:
        """The connected components."""
        while nodes:
            part = newest = nodes & -nodes
            while newest:
                around = 0
                for node in _members(newest):
                    around |= self._neighbours[node]
                newest = around & nodes & ~part
                part |= newest
            yield part
            nodes &= ~part
