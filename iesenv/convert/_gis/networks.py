"""Where heat pumps and boilers draw: from the networks of a base case, or else from a node that stands for each."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from iesenv.case import Case
from iesenv.case.errors import refusal
from iesenv.case.schema import NODES
from iesenv.convert._gis import catalogue, projection
from iesenv.convert._gis.layers import Layer, some

LOW_VOLTAGE_KV = 1.0
FAR_M = 250.0  # A building this far from its node is probably beyond the network.
LOST_M = 10_000.0  # What lies this far from the rest is in another place, or in another coordinate system.


@dataclass
class Networks:
    """The nodes of a base case in the case's coordinates, and the `added` rows of each table."""

    base: Case
    nodes: dict[str, pd.DataFrame]
    added: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: defaultdict(list))

    def attach(self, carrier: str, layer: Layer, *, plant: bool = False) -> np.ndarray:
        """The node of each feature. Buildings take low voltage and plants a higher one, where there is a choice."""
        nodes = self.nodes[NODES[carrier]]
        if nodes.empty:
            return np.full(len(layer), self._copper_plate(carrier, plant), object)
        nodes = nodes.dropna(subset=["x", "y"])
        if carrier == "power" and (suitable := (nodes["base_kv"] > LOW_VOLTAGE_KV) == plant).any():
            nodes = nodes[suitable]
        tree = shapely.STRtree(shapely.points(nodes[["x", "y"]].to_numpy(float)))
        (_, nearest), metres = tree.query_nearest(layer.geometry, return_distance=True, all_matches=False)
        if metres.min() > LOST_M:
            message = f"its {NODES[carrier]} lie {metres.min() / 1000:,.0f} km from {layer.file}. Is its crs right?"
            raise refusal(self.base.name, message)
        layer.note(metres > FAR_M, f"attached to the {carrier} network, though up to {metres.max():,.0f} m from it.")
        return nodes["id"].to_numpy(object)[nearest]

    def _copper_plate(self, carrier: str, plant: bool) -> str:
        """A node with a supply and no limits."""
        supply = catalogue.PLANT_POWER if plant else catalogue.RETAIL[carrier]
        self.added[NODES[carrier]].append({"id": supply["node"]} | ({"base_kv": 0.4} if carrier == "power" else {}))
        self.added["supplies"].append(supply)
        return supply["node"]


def of_base(base: Case, streets_crs: CRS | None, crs: CRS | None, notes: list[str]) -> Networks:
    """A base case's networks, brought into `crs`. If it names no system, it is in the streets'."""
    if len(base.heat_nodes):
        raise refusal(base.name, "has a heat network already. A base case may have only power and gas networks.")
    own = projection.named(base.settings["crs"]) if base.settings["crs"] else streets_crs
    if base.settings["crs"] and crs is None:
        raise refusal(base.name, "has a coordinate system, but the layers name none. Give theirs with --crs.")
    tables = {name: base.table(name) for name in (NODES["power"], NODES["gas"])}
    for name, nodes in tables.items():
        placed = nodes[["x", "y"]].notna().all(axis=1)
        if len(nodes) and not placed.any():
            raise refusal(base.name, f"its {name} have no x and y, so no building can be attached to them.")
        if not placed.all():
            notes.append(f"{base.name}: {name} {some(nodes['id'][~placed])}: no x and y, so nothing is attached there.")
        if placed.any() and own != crs:
            points = gpd.GeoSeries.from_xy(nodes["x"][placed], nodes["y"][placed], crs=own).to_crs(crs)
            if not np.isfinite(points.x + points.y).all():
                raise refusal(base.name, f"its {name} are not in {own.name if own else ''}. Set its crs.")
            nodes.loc[placed, ["x", "y"]] = np.c_[points.x, points.y].round(2)
    if own and not base.settings["crs"] and any(map(len, tables.values())):
        notes.append(f"{base.name}: has no setting crs, and was read as {own.name}, like the streets.")
    if len(free := base.supplies["id"][base.supplies["price_per_kwh"].isna()]):
        notes.append(f"{base.name}: supplies {some(free)}: no price_per_kwh, so a plan heats with them for nothing.")
    return Networks(base, tables)
