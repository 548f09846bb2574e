"""Estimated sensitivities, for a power network with so many controls that probing each in each step is slow.

What a control does to the voltages V and to the flows P and Q hardly depends on the load. These *distribution factors*
are probed once, in the idle network. The chain rule gives the rest at any point, to within about a tenth:

    loading = |P + jQ| / (V rating)        loss = r (P^2 + Q^2) / V^2 + g V^2
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from iesenv._graphs import incidence
from iesenv.case import Case, assets
from iesenv.physics import laws
from iesenv.physics.model import Model, build
from iesenv.physics.records import POWER
from iesenv.physics.run import probe
from iesenv.physics.states import States
from optim._per_case import per_case
from optim.dispatching.sensitivities import lossless, shares_supplies
from optim.dispatching.window import Point, Window
from optim.solvers import grouped

MANY_CONTROLS = 16  # devices and regulators. With fewer, probing each is quick enough.
_NUDGE = 1e-3  # kW, kvar or positions
_NEGLIGIBLE = 2e-3  # of a limit's strongest sensitivity: smaller ones are dropped, to keep its row sparse
_AFFECTED = 0.2  # of a tap's greatest effect: the buses with less are not its to regulate
_TIE = 1e-12  # decides between equal margins, as on both sides of a switch


def can_estimate(model: Model, outages: np.ndarray | None = None) -> bool:
    """Whether estimates pay, and hold. They need many controls, and power networks alone, each with one supply.

    An outage would change the factors, and so would a device that holds a voltage until it meets its kvar limit.
    """
    plain = (model.supply_carrier == POWER).all() and not (shares_supplies(model) or model.holds_voltage.any())
    many = len(model.capacity_kw) + len(model.regulators.id) >= MANY_CONTROLS
    return bool(many and plain and outages is None and np.isfinite(_factors_of(model.case).by_device).all())


class _Factors:
    """The distribution factors [items, buses + 2 branches]: the change of each V, P and Q for a unit of an item."""

    def __init__(self, model: Model) -> None:
        case, self._model, self.buses = model.case, model, len(model.ids["buses"])
        tables = {table: assets.arrays(case, table) for table in ("lines", "transformers")}
        pi = laws.PowerBranches(*np.hstack([laws.power_branches(case, *each) for each in tables.items()]))
        self.r, self.g = pi.r / laws.BASE_KVA, pi.g * laws.BASE_KVA
        self.rating_kva = np.minimum(pi.max_current_from * pi.ratio, pi.max_current_to) * laws.BASE_KVA
        self.shunt_kw, ids = assets.arrays(case, "buses")["shunt_kw"], pd.Index(model.ids["buses"])
        self.start, self.end = (ids.get_indexer(np.hstack([t[at] for t in tables.values()])) for at in ("from", "to"))
        self.voltages, self.loadings = model.limits_on("v_pu"), model.limits_on("power_loading")
        column = model.work.limits["column"].astype(int)
        self.bus = column[self.voltages] - model.columns["v_pu"].start
        self.branch = column[self.loadings] - model.columns["power_loading"].start
        own, node = model.regulators, model.device_node[:, POWER]
        at = np.r_[node[own.row[~own.whole]], self.end[len(model.ids["lines"]) + own.row[own.whole]]]
        self.regulator_network, self.per_unit = model.node_network[at], model.work.limits["per_unit"].copy()
        self.neighbours = self._neighbours()

    def _neighbours(self) -> np.ndarray:
        """[limits, most]: the limits of the same kind at adjacent buses or branches, padded with the limit itself."""
        touches = incidence(self.start, self.buses) + incidence(self.end, self.buses)
        groups = [(self.loadings, (touches @ touches.T)[self.branch][:, self.branch])]
        for side in self.per_unit[self.voltages] > 0, self.per_unit[self.voltages] < 0:
            groups.append((self.voltages[side], (touches.T @ touches)[self.bus[side]][:, self.bus[side]]))
        limit, other = np.hstack([limits[np.array(near.nonzero())] for limits, near in groups])
        order = np.argsort(limit, kind="stable")
        place = np.arange(len(limit)) - np.searchsorted(limit[order], limit[order])
        table = np.arange(len(self.per_unit))[:, None].repeat(place.max(initial=0) + 1, axis=1)
        table[limit[order], place] = other[order]
        return table

    def _read(self, states: States) -> np.ndarray:
        values = np.nan_to_num(np.hstack([states.v_pu, states.p_kw, states.q_kvar]))
        return np.where(states.solved[:, None], values, np.nan)

    @cached_property
    def by_device(self) -> np.ndarray:
        """The factors of a kW given at each device's bus, and then those of each regulator."""
        model, own = self._model, self._model.regulators
        nodes, node = np.unique(model.device_node[:, POWER], return_inverse=True)
        inwards = np.where(own.default < own.high, _NUDGE, -_NUDGE)
        values = own.default + np.vstack([np.zeros((1 + len(nodes), len(inwards))), np.diag(inwards)])
        setpoints = np.hstack([np.zeros((len(values), len(node))), values])
        at, rows = np.r_[-1, nodes, np.full(len(inwards), -1)], np.zeros(len(values), int)
        found = self._read(probe(model, rows, setpoints, np.inf, -_NUDGE, at, balancing=False))
        factors = (found[1:] - found[0]) / np.r_[np.full(len(nodes), _NUDGE), inwards][:, None]
        return np.vstack([factors[node], factors[len(nodes) :]])

    @cached_property
    def by_load(self) -> np.ndarray:
        """The factors of a kW that is shed, at the power factor and efficiency of the load's peak."""
        model, kw = self._model, self._model.load_kw(range(self._model.steps))
        shed = np.where(np.eye(kw.shape[1], dtype=bool), kw.max(axis=0) - _NUDGE, np.inf)
        all_shed, some = (probe(model, kw.argmax(axis=0), 0.0, each, balancing=False) for each in (np.inf, shed))
        return np.nan_to_num(self._read(all_shed) - self._read(some)) / _NUDGE


@per_case
def _factors_of(case: Case) -> _Factors:
    return _Factors(build(case))


class Estimates:
    """Stands in for the `Sensitivities` of the first `width` controls."""

    networked = True

    def __init__(self, window: Window, point: Point, width: int) -> None:
        model, states, regulation = window.model, point.states, window.regulation
        self._grid = grid = _factors_of(model.case)
        by_device, by_regulator = np.split(grid.by_device, [window.devices])
        parts = [by_device, by_device[window.stores], by_regulator / regulation.unit[:, None]]
        self._factors = np.vstack(parts + [grid.by_load] if width > window.first_shed else parts)
        self._gain, yields = np.ones((window.steps, width)), window.device_terms.yields[..., POWER]
        self._gain[:, : window.first_regulator] = np.hstack([yields, -yields[:, window.stores]])
        self._gain *= (window.bottom < window.top)[:, :width] | (np.arange(width) >= window.first_shed)

        v, p, q = np.nan_to_num(states.v_pu, nan=1.0), states.p_kw, states.q_kvar
        lower = np.where(v[:, grid.start] < v[:, grid.end], grid.start, grid.end)  # where the current is greater
        v_low, v_end, apparent = np.take_along_axis(v, lower, 1), v[:, grid.end], np.hypot(p, q) + 1e-9
        per_flow = 2 * grid.r / v_end**2
        per_v = grouped(2 * grid.g * v_end - per_flow * apparent**2 / v_end, grid.end, grid.buses)
        loss = np.hstack([per_v + 2 * grid.shunt_kw * v, per_flow * p, per_flow * q])
        loss = np.einsum("tk,ck->tc", loss, self._factors) * self._gain  # BLAS would wake its threads.
        at_devices = model.device_network[:, POWER]
        network = np.r_[at_devices, at_devices[window.stores], grid.regulator_network, model.load_network][:width]
        self.flow = lossless(window, width).flow + loss[..., None] * (network[:, None] == model.supply_network)

        # Each margin moves with up to three columns of the factors: a voltage, and a branch's P and Q.
        shape, branch = (3, *point.margin.shape), grid.branch
        self._column, self._weight = np.zeros(shape, int), np.zeros(shape)
        self._column[0][:, grid.voltages], self._weight[0][:, grid.voltages] = grid.bus, 1
        self._column[0][:, grid.loadings] = lower[:, branch]
        self._column[1:, :, grid.loadings] = grid.buses + np.array([branch, len(grid.r) + branch])[:, None]
        per_kva = 1 / (apparent * v_low * grid.rating_kva)
        by_v_p_q = np.array([-states.power_loading / v_low, p * per_kva, q * per_kva])
        self._weight[..., grid.loadings] = by_v_p_q[..., branch]
        self._entry = self._column + self._factors.shape[1] * np.arange(window.steps)[:, None]
        self._weight *= grid.per_unit

    def of_limits(self, step: np.ndarray, limit: np.ndarray) -> np.ndarray:
        per_kw = np.einsum("kn,knc->nc", self._weight[:, step, limit], self._factors.T[self._column[:, step, limit]])
        size = np.abs(per_kw := per_kw * self._gain[step])
        return np.where(size > _NEGLIGIBLE * size.max(axis=1, keepdims=True, initial=0), per_kw, 0)

    def moved(self, move: np.ndarray) -> np.ndarray:
        change = sparse.csr_array(move * self._gain) @ self._factors
        return (self._weight * change.take(self._entry)).sum(axis=0)

    def are_peaks(self, margin: np.ndarray, step: np.ndarray, limit: np.ndarray) -> np.ndarray:
        """Whether each of these margins is the worst among its neighbours. Mending those mostly mends the others."""
        others = self._grid.neighbours[limit]
        return (margin[step[:, None], others] + _TIE * (others - limit[:, None])).max(axis=1) <= margin[step, limit]

    def voltage_taps(self, window: Window, point: Point) -> np.ndarray:
        """The controls, with the taps moved as little as keeps the voltage limits. Lower limits come first."""
        controls, voltages = point.controls.copy(), self._grid.voltages
        margin, floor = point.margin[:, voltages], self._grid.per_unit[voltages] < 0
        for gang in window.regulation.gangs:
            columns, unit = window.first_regulator + gang, window.regulation.unit[gang]
            slope = (unit @ self._factors[columns])[self._grid.bus] * self._grid.per_unit[voltages]
            acts = np.abs(slope) > max(_AFFECTED * np.abs(slope).max(initial=0), 1e-6)
            edge, move = -margin / np.where(acts, slope, 1), np.zeros(window.steps)
            for kind in acts & ~floor, acts & floor:
                move = np.maximum(move, np.ceil(edge[:, kind & (slope < 0)].max(axis=1, initial=-np.inf)))
                move = np.minimum(move, np.floor(edge[:, kind & (slope > 0)].min(axis=1, initial=np.inf)))
            least, most = ((side[:, columns] - controls[:, columns]) / unit for side in (window.bottom, window.top))
            move = np.rint(np.clip(move, least.max(axis=1), most.min(axis=1)))[:, None]
            controls[:, columns] += move * unit
            margin = margin + move * slope
        return controls
