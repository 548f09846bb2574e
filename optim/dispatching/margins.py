"""The limits' margins, in a form that is nearly linear in the flows.

A gas pressure falls ever faster with its flow, so a tangent at a broken lower limit says little about where
the limit is met. The root of the drop in squared pressure is proportional to the flow, and takes its place.
It has the same value and slope at the limit, so tolerances and shadow prices keep their meaning.
"""

import numpy as np

from iesenv.case import assets
from iesenv.physics import laws
from iesenv.physics.gas import VACUUM_BAR
from iesenv.physics.model import Model
from iesenv.physics.records import GAS
from iesenv.physics.states import States


class Margins:
    """The simulator's margins, but for those of the lower limits on gas pressure."""

    def __init__(self, model: Model) -> None:
        limits, supplies = model.work.limits, model.work.supplies
        pressures = model.limits_on("extended_p_bar")
        self._floors = pressures[limits["per_unit"][pressures] < 0]
        floors = limits[self._floors]
        nodes = floors["column"].astype(int) - model.columns["extended_p_bar"].start
        self._floor_bar = floors["limit"] + laws.air_bar(assets.arrays(model.case, "gas_nodes")["height_m"][nodes])
        self._scale_bar = np.abs(1 / floors["per_unit"])
        held = supplies["potential"][model.supply_carrier[supplies["row"]] == GAS].max(initial=0)
        # From a little above the supplies' pressure, as the root is too steep there.
        self._at_floor = np.sqrt(1.05 * np.maximum(held - self._floor_bar**2, 1e-4))

    def of(self, states: States) -> np.ndarray:
        margin = states.margin.copy()
        if len(self._floors):
            _, root = self._roots(states)
            margin[:, self._floors] = (root - self._at_floor) * self._at_floor / (self._floor_bar * self._scale_bar)
        return margin

    def slopes(self, states: States) -> np.ndarray:
        """The derivatives of these margins by the simulator's own."""
        slopes, (bar, root) = np.ones_like(states.margin), self._roots(states)
        steepness = np.maximum(bar, VACUUM_BAR) / np.where(root > 0, root, np.inf)
        slopes[:, self._floors] = steepness * self._at_floor / self._floor_bar
        return slopes

    def _roots(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        """The absolute pressures that have a lower limit, and the roots that take their place."""
        bar = self._floor_bar - states.margin[:, self._floors] * self._scale_bar
        squared = bar**2 - np.minimum(bar - VACUUM_BAR, 0) ** 2  # undoes the simulator's tangent at vacuum
        return bar, np.sqrt(np.maximum(self._at_floor**2 + self._floor_bar**2 - squared, 0))
