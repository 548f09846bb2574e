"""Quick settings of taps and reactive outputs, for a search that judges thousands of switchings.

A *zone* is what hangs together without the transformers that have a tap changer. Each of those centres the voltages of
the zone that it feeds. Where that is not enough, the devices pull their own voltage towards the middle.
"""

from collections.abc import Callable

import numpy as np

from iesenv.case import assets
from iesenv.physics.model import Model
from iesenv.physics.records import POWER
from iesenv.physics.states import States
from optim.grid import trees
from optim.grid.wiring import Wiring

_AMPLE_PU = 0.02  # the room that is sought, where a zone has a limit on one side only


class VoltageControl:
    def __init__(self, model: Model, wiring: Wiring) -> None:
        self._regulators, self._wiring, self._tap = model.regulators, wiring, model.regulators.whole
        if not len(self._tap):
            return
        buses, rows = assets.arrays(model.case, "buses"), model.regulators.row
        self._low, self._high = np.where(buses["v_min_pu"] > 0, buses["v_min_pu"], -np.inf), buses["v_max_pu"]
        self._branches = len(model.ids["lines"]) + rows[self._tap]
        ends = wiring.buses[self._branches]
        depth = wiring.tree(np.ones(len(wiring.ends), bool)).depth[wiring.node[ends]]
        feeds_to = depth[:, 0] <= depth[:, 1]
        self._bus = np.r_[model.device_node[rows[~self._tap], POWER], np.where(feeds_to, ends[:, 1], ends[:, 0])]
        step = assets.arrays(model.case, "transformers")["tap_step_percent"][rows[self._tap]] / 100
        self._rise_pu = np.where(feeds_to, -step, step)  # of that bus, for one position up

    def improve(self, states: States, closed: np.ndarray, run: Callable[[np.ndarray, np.ndarray], States]) -> None:
        """Where a flow breaks a limit, put a better one in its place in `states`.

        `run` solves flows with other settings.
        """
        if not (len(self._tap) and len(flows := np.flatnonzero(states.violation))):
            return
        now, linking = states[flows], closed[flows]
        linking[:, self._branches] = False
        zones = trees.islands(self._wiring.buses, self._wiring.source, linking)
        for rule in (self._taps, self._taps, self._kvar, self._taps):
            settings = rule(now, zones)
            if len(moved := np.flatnonzero((settings != now.regulators).any(axis=1) & (now.violation > 0))):
                now.values[moved] = run(flows[moved], settings[moved]).values
                better = now.violation < states.violation[flows]
                states.values[flows[better]] = now.values[better]

    def _beyond(self, states: States, zones: np.ndarray) -> np.ndarray:
        """[2, flows, regulators]: how far each one's zone is above its ceilings, and below its floors."""
        worst, at = np.full((2, zones.size), -np.inf), zones + zones.shape[1] * np.arange(len(zones))[:, None]
        for side, margin in zip(worst, (states.v_pu - self._high, self._low - states.v_pu), strict=True):
            np.maximum.at(side, at.ravel(), np.where(np.isnan(margin), -np.inf, margin).ravel())
        return worst[:, at[:, self._bus]]

    def _taps(self, states: States, zones: np.ndarray) -> np.ndarray:
        settings = states.regulators.copy()
        if self._tap.any():
            over, under = self._beyond(states, zones)[..., self._tap]
            rise = (np.maximum(under, -_AMPLE_PU - over.clip(0)) - np.maximum(over, -_AMPLE_PU - under.clip(0))) / 2
            settings[:, self._tap] += np.rint(rise / self._rise_pu) * (np.maximum(over, under) > 0)
        return settings.clip(self._regulators.low, self._regulators.high)

    def _kvar(self, states: States, zones: np.ndarray) -> np.ndarray:
        if self._tap.all():
            return states.regulators
        over, under = self._beyond(states, zones)
        level, low, high = states.v_pu[:, self._bus], self._regulators.low, self._regulators.high
        nearer_ceiling = self._high[self._bus] - level < level - self._low[self._bus]
        absorbs = (over > 0) & (nearer_ceiling | (under <= 0)) & np.isfinite(low) & ~self._tap
        gives = (under > 0) & np.isfinite(high) & ~self._tap
        return np.where(absorbs, low, np.where(gives, high, states.regulators))
