"""A case's coordinates: whether they are degrees, their scale, and whether its networks share one system."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from iesenv import _positions as positions
from iesenv.case import Case, merging
from iesenv.case.schema import BRANCHES, HEATING_PORTS, NODES, PORTS

DEGREE_M = 111_195.0  # of latitude
_DEGREES_WITHIN = 5  # In degrees, the branches' lengths are within this factor of the distances between their ends.
_MOST_WINDING = 1.5  # To scale, the upper quartile of length over distance is within this factor of the lower one.
_METRES = (0.98, 1.25)  # In metres, that lower quartile lies in this range: lengths are rounded, and routes bend.
_FAR = 50  # Networks are in different systems if the gap between them is so many times the size of the larger.


@dataclass(frozen=True)
class Layout:
    """A network's nodes [nodes, 2], NaN without coordinates, and the ends and lengths of its lines or pipes."""

    xy: np.ndarray
    edges: np.ndarray
    length_m: np.ndarray

    @property
    def given(self) -> np.ndarray:
        return self.xy[np.isfinite(self.xy).all(axis=1)]

    @property
    def in_degrees(self) -> bool:
        """Whether the coordinates can be longitude and latitude, and the branches' lengths bear that out."""
        if not positions.fits_degrees(self.given):
            return False
        ratios = self._ratios()
        if not len(ratios):
            return bool((self.given % 1).any())
        return bool(1 / _DEGREES_WITHIN < np.median(ratios) / DEGREE_M < _DEGREES_WITHIN)

    @property
    def metres_per_unit(self) -> float | None:
        """Northwards, as the lengths of the straighter branches have it. None for a sketch that is not to scale."""
        if self.in_degrees:
            return DEGREE_M
        if not len(ratios := self._ratios()):
            return None
        straight, winding = np.quantile(ratios, [0.25, 0.75])
        if winding > _MOST_WINDING * straight:
            return None
        return 1.0 if _METRES[0] < straight < _METRES[1] else float(straight)

    def _ratios(self) -> np.ndarray:
        """Each branch's length over the distance between its ends."""
        distance = np.linalg.norm(self.xy[self.edges[:, 0]] - self.xy[self.edges[:, 1]], axis=1)
        usable = (distance > 0) & (self.length_m > 0)
        return self.length_m[usable] / distance[usable]

    def at(self, xy: np.ndarray) -> "Layout":
        return replace(self, xy=xy)


def layouts(case: Case) -> dict[str, Layout]:
    """By carrier, for the networks that have any coordinates."""
    tables, found = case._content.tables, {}
    for table, carrier in BRANCHES.items():
        nodes, branches = tables[NODES[carrier]], tables[table]
        if "length_m" in branches:
            edges = np.column_stack([merging.positions(nodes["id"], branches[end]) for end in ("from", "to")])
            found[carrier] = Layout(np.column_stack([nodes["x"], nodes["y"]]), edges, branches["length_m"])
    return {carrier: layout for carrier, layout in found.items() if len(layout.given)}


def strays(networks: Mapping[str, Layout]) -> list[str]:
    """The networks that cannot share a map with the main one, which is the largest in degrees or else the largest."""
    main = max(networks.values(), key=lambda layout: (layout.in_degrees, len(layout.given)), default=None)
    return [carrier for carrier, layout in networks.items() if main and apart(layout, main)]


def apart(one: Layout, other: Layout) -> bool:
    """Whether two networks are in different coordinate systems."""
    a, b = one.given, other.given
    gap = np.maximum(a.min(axis=0) - b.max(axis=0), b.min(axis=0) - a.max(axis=0)).max()
    size = max(np.ptp(a, axis=0).max(), np.ptp(b, axis=0).max())
    return one.in_degrees != other.in_degrees or bool(gap > _FAR * size > 0)


def places(case: Case, table: str, xy: Mapping[str, np.ndarray]) -> np.ndarray:
    """[rows, 2] of a table of nodes, devices, supplies or loads, from each carrier's `xy`. NaN for none.

    A building lies at its heat node, or else at its bus or gas node. A device lies at the first of its nodes.
    """
    tables = case._content.tables
    rows = tables[table]
    found = np.full((len(rows["id"]), 2), np.nan)
    for carrier in ("power", "gas", "heat") if table == "devices" else ("heat", "power", "gas"):
        if table == "devices":
            ids = rows[PORTS[carrier]]
        elif "carrier" in rows:
            other = rows[HEATING_PORTS[carrier]] if table == "loads" and carrier != "heat" else ""
            ids = np.where(rows["carrier"] == carrier, rows["node"], other)
        else:
            ids = np.where(table == NODES[carrier], rows["id"], "")
        if carrier in xy:
            points = np.vstack([xy[carrier], [np.nan, np.nan]])[merging.positions(tables[NODES[carrier]]["id"], ids)]
            found = np.where(np.isnan(found).any(axis=1, keepdims=True), points, found)
    return found


def ends(case: Case, table: str, xy: Mapping[str, np.ndarray]) -> np.ndarray:
    """[rows, 2 ends, 2] of a table of branches."""
    tables, carrier = case._content.tables, BRANCHES[table]
    nodes = tables[NODES[carrier]]["id"]
    points = xy.get(carrier, np.full((len(nodes), 2), np.nan))
    return np.stack([points[merging.positions(nodes, tables[table][end])] for end in ("from", "to")], axis=1)
