"""What differs between the carriers in the model of a tree: the laws, the limits, and how to read the simulator.

Flows are per unit on 1,000 kVA for power, kW for gas, and kg/s for heat.
"""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, growth, schema, timeline
from iesenv.physics import formulas, laws
from iesenv.physics.accounts import TOLERANCE
from iesenv.physics.gas import VACUUM_BAR
from iesenv.physics.states import States
from optim.model.forms import asset_forms, usable_loading
from optim.model.networks.heat import kj_per_kg_k, nominal
from optim.planning.search.radial import LINE, REGULATOR, VARIANT

LEEWAY = 0.9 * TOLERANCE  # the share by which the model lets a limit be passed, so that what is sound is so here too


class Carrier(ABC):
    """Its `loads` include each heating type by which a building could draw from it."""

    name: str

    def __init__(self, case: Case) -> None:
        self.case, self.nodes = case, assets.resolved(case, schema.NODES[self.name])
        supplies, loads = assets.resolved(case, "supplies"), asset_forms(case, "loads", True)
        self.supplies, self.loads = (rows[rows["carrier"] == self.name] for rows in (supplies, loads))

    def in_case(self, case: Case) -> "Carrier":
        """The same carrier with the values of another stage's case."""
        return self if case is self.case else type(self)(case)

    @abstractmethod
    def variants(self, forms: pd.DataFrame) -> np.ndarray:
        """Records with each form's law and rating."""

    @abstractmethod
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's floor and ceiling of the potential."""

    @abstractmethod
    def held(self) -> np.ndarray:
        """The potential that each supply holds. NaN for a lift that is just enough."""

    @abstractmethod
    def read(self, states: States) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes' potentials, and the flows and loadings of the branches in service, by step."""

    def set_points(self, forms: pd.DataFrame) -> np.ndarray:
        """The potential that each form holds at its second end, or NaN."""
        return np.full(len(forms), np.nan)

    def flow_per_kw(self, rows: np.ndarray) -> np.ndarray:
        """By step, the flow that one kW makes at a device or a supply."""
        return np.ones(len(rows))

    def load_flows(self, rows: np.ndarray) -> np.ndarray:
        """[steps, loads] at a profile of 1."""
        return np.outer(self.flow_per_kw(rows), self.loads["kw"] + 1j * self.loads["kvar"] * (self.name == "power"))

    def load_shapes(self, stage: int, rows: np.ndarray) -> np.ndarray:
        """[steps, loads]: what each draws for one of its `kw`, with its growth. Stages count from 0."""
        return growth.draw_shapes(self.case, self.loads, rows) * growth.load_factors(self.case, stage + 1, self.loads)

    def draws(self, stage: int, rows: np.ndarray) -> np.ndarray:
        """[steps, loads]: the flow that each draws, with its growth."""
        flows, grown = self.load_flows(rows), growth.load_factors(self.case, stage + 1, self.loads)
        reactive = timeline.table(self.case, self.loads["kvar_profile"], rows) * grown
        return self.load_shapes(stage, rows) * flows.real + 1j * reactive * flows.imag

    def idle_weight(self, rows: np.ndarray) -> np.ndarray:
        """The kW lost in each step for each unit of a variant's `idle`."""
        return np.ones(len(rows))

    def _column(self, name: str) -> np.ndarray:
        return self.nodes[name].to_numpy(float)


def _pipes(records: np.ndarray, scale: float, rating: pd.Series) -> np.ndarray:
    variants = np.zeros(len(records), VARIANT)
    for name in records.dtype.names or ():
        variants[name] = records[name] * (scale if name in ("per_friction", "per_fittings") else 1)
    variants["rating"] = rating
    return variants


def _widened(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return low - LEEWAY * np.abs(low), high + LEEWAY * np.abs(high)


class PowerCarrier(Carrier):
    name = "power"
    _COLLAPSE_PU = 0.6  # stands in for a missing floor, since the model has no nose

    def variants(self, forms: pd.DataFrame) -> np.ndarray:
        variants = np.zeros(len(forms), VARIANT)
        variants["law"], variants["r"], variants["x"] = LINE, forms["r"], forms["x"]
        variants["tap"], variants["idle"] = 1 - 1 / forms["ratio"] ** 2, forms["g"] * laws.BASE_KVA
        share = min(self.case.settings["planning.safety_threshold"], 1.0)
        variants["rating"] = share * np.minimum(forms["max_current_from"] * forms["ratio"], forms["max_current_to"])
        return variants

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = _widened(self._column("v_min_pu"), self._column("v_max_pu"))
        return np.where(low > 0, low, self._COLLAPSE_PU) ** 2, high**2

    def held(self) -> np.ndarray:
        return self.supplies["v_pu"].to_numpy(float) ** 2

    def read(self, states: States) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        flow = (states.p_kw - states.loss_kw / 2 + 1j * states.q_kvar) / laws.BASE_KVA
        return states.v_pu**2, flow, usable_loading(states, "power")

    def flow_per_kw(self, rows: np.ndarray) -> np.ndarray:
        return np.full(len(rows), 1 / laws.BASE_KVA)


class GasCarrier(Carrier):
    name = "gas"

    def variants(self, forms: pd.DataFrame) -> np.ndarray:
        bar = np.sqrt(self.held().max(initial=1.0))
        z = formulas.compressibility(self.case.settings["gas.compressibility_per_bar"], bar)
        variants = _pipes(laws.gas_pipes(self.case, forms), z, forms["max_kw"])
        variants["law"][np.isfinite(self.set_points(forms))] = REGULATOR
        return variants

    def set_points(self, forms: pd.DataFrame) -> np.ndarray:
        """A regulator that no supply can bring to its set point holds nothing."""
        outlet = pd.Index(self.nodes["id"]).get_indexer(forms["to"])
        potential = (forms["p_bar"].to_numpy(float) + self._air_bar[outlet]) ** 2
        return np.where(potential < self.held().max(initial=0), potential, np.nan)

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = _widened(self._column("p_min_bar"), self._column("p_max_bar"))
        return np.maximum(low + self._air_bar, VACUUM_BAR) ** 2, (high + self._air_bar) ** 2

    def held(self) -> np.ndarray:
        at = pd.Index(self.nodes["id"]).get_indexer(self.supplies["node"])
        return (self.supplies["p_bar"].to_numpy(float) + self._air_bar[at]) ** 2

    def read(self, states: States) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        bar = states.extended_p_bar + self._air_bar
        return np.where(bar > VACUUM_BAR, bar**2, np.nan), states.gas_flow_kw, usable_loading(states, "gas")

    @property
    def _air_bar(self) -> np.ndarray:
        return laws.air_bar(self._column("height_m"))


class HeatCarrier(Carrier):
    name = "heat"

    def variants(self, forms: pd.DataFrame) -> np.ndarray:
        variants = _pipes(laws.heat_pipes(self.case, forms), 2, forms["max_kg_per_s"])
        variants["idle"] = laws.cooling_kg_per_s(self.case, forms) * kj_per_kg_k(self.case)
        return variants

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self._column("dp_min_bar"), self._column("dp_max_bar") * (1 + LEEWAY)

    def held(self) -> np.ndarray:
        return self.supplies["lift_bar"].to_numpy(float)

    def read(self, states: States) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return states.dp_bar, states.heat_flow_kg_per_s, usable_loading(states, "heat")

    def flow_per_kw(self, rows: np.ndarray) -> np.ndarray:
        return 1 / nominal(self.case, rows).kw_per_kg_per_s[:, 0]

    def load_flows(self, rows: np.ndarray) -> np.ndarray:
        return self.loads["kw"].to_numpy(complex) / (
            kj_per_kg_k(self.case) * nominal(self.case, rows, self.loads).cooling_k
        )

    def idle_weight(self, rows: np.ndarray) -> np.ndarray:
        hot, back, ground, *_ = nominal(self.case, rows)
        return np.maximum(hot + back - 2 * ground, 0)[:, 0]


CARRIERS: dict[str, type[Carrier]] = {"power": PowerCarrier, "gas": GasCarrier, "heat": HeatCarrier}
