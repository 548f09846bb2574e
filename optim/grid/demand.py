"""What a district asks of its power network in some steps."""

from typing import NamedTuple

import numpy as np

from iesenv._graphs import incidence
from iesenv.physics.model import Model
from iesenv.physics.records import POWER
from iesenv.physics.states import States


class Demand(NamedTuple):
    """`load` and `other` are the complex kVA drawn [steps, buses]. The second holds devices, pumps and negative loads.

    Chargers are load. The reactive output of a device that regulates it, or holds its voltage, is in neither.
    """

    model: Model
    rows: np.ndarray
    load: np.ndarray
    other: np.ndarray

    @staticmethod
    def of(states: States, device_kw: np.ndarray | None = None) -> "Demand":
        """With the devices as they run in the `states`, or else at `device_kw`, whether or not they are connected."""
        model, rows, buses = states.model, states.rows, len(states.model.ids["buses"])
        kva = model.load_kw(rows) / model.load_efficiency(rows) + 1j * model.load_kvar(rows)
        loads = incidence(np.where(model.load_carrier == POWER, model.load_node, -1), buses)
        given = model.yields(rows)[..., POWER] * (states.device_kw if device_kw is None else device_kw)
        at_bus, charging = incidence(model.device_node[:, POWER], buses), -given * model.work.devices["charger"]
        given = given + charging + 1j * model.work.devices["kvar"] * ~regulating(model)
        other = np.where(kva.real < 0, kva, 0) @ loads - given @ at_bus
        pumps = model.work.supplies[model.work.supplies["pump_bus"] >= 0]
        at = np.argsort(model.position[:-1])[pumps["pump_bus"]]
        other += states.pump_kw[:, pumps["row"]] @ incidence(at, buses)
        return Demand(model, rows, np.where(kva.real < 0, 0, kva) @ loads + charging @ at_bus, other)

    @property
    def loaded(self) -> np.ndarray:
        """The buses that have a load in any step."""
        return self.load.real.sum(axis=0) > 0

    @property
    def kva(self) -> np.ndarray:
        return self.load + self.other


def regulating(model: Model) -> np.ndarray:
    """The devices whose reactive output is not fixed."""
    found = model.holds_voltage.copy()
    found[model.regulators.row[~model.regulators.whole]] = True
    return found
