"""The operation of a district's equipment over some steps. Every optimiser starts from this, and adds its networks."""

from collections.abc import Sequence

import numpy as np

from iesenv import Case
from iesenv.physics.peaks import Peaks
from optim.model.components.charging import Charging, Stays
from optim.model.components.commitment import Commitment
from optim.model.components.devices import Devices
from optim.model.components.loads import Loads
from optim.model.components.peak_charges import PeakCharges
from optim.model.components.storage import Stores
from optim.model.components.supplies import Supplies
from optim.model.extra import Extra
from optim.model.horizon import LinkingRows, Periods
from optim.model.ledger import Ledger, Places
from optim.model.terms import Equipment
from optim.solvers import Affine, Expression, Problem, Variable, between, grouped


class Operation:
    """The components that every problem has. The methods add those that only some need.

    `on` is 1 for each variant of a device that is in service. Without it, all are. Where some are scalable, `shares`
    are the variants' shares of their type's kW and kWh.
    """

    charging: Charging | None = None

    def __init__(
        self,
        problem: Problem,
        places: Places,
        periods: Periods,
        terms: Equipment,
        on: Variable | None = None,
        *,
        shares: Sequence[Affine | None] = (None, None),
        shedding: bool = True,
        overdrawing: bool = True,
    ) -> None:
        self.problem, self.ledger, self._terms = problem, Ledger(problem, places, periods), terms
        self.devices = Devices(self.ledger, terms.devices, on, shares[0])
        self.stores = Stores(self.ledger, terms.devices, self.devices, shares[1])
        self.loads = Loads(self.ledger, terms.loads, terms.heating, shedding)
        self.supplies = Supplies(self.ledger, terms.supplies, overdrawing)
        intake = grouped(self.stores.intake, self.stores.which, len(self.devices.variant))
        self.setpoints = self.devices.output - intake
        self.measured = self.setpoints, self.stores.level, self.supplies.net  # the quantities of `LinkingRows`

    def charge(self, peaks: Peaks) -> PeakCharges:
        """Add the charges on the supplies' peaks. The caller puts their cost into the objective."""
        return PeakCharges(self.ledger, self.supplies, peaks)

    def commit(
        self, units: np.ndarray, step_hours: float, state: np.ndarray | None, on: np.ndarray | None = None
    ) -> Commitment:
        """Add unit commitment. Without it, units may run at any load, and start for free."""
        return Commitment(self.ledger, self.devices, units, step_hours, state, on)

    def plug_in(self, stays: Stays, is_charger: np.ndarray) -> Charging:
        """Add the vehicles' sessions. Without them, chargers may take what they like."""
        self.charging = Charging(self.ledger, self._terms.devices, self.devices, stays, is_charger)
        return self.charging

    def charge_all(self) -> None:
        """Require that every vehicle is charged in full."""
        if self.charging:
            self.problem.narrow(self.charging.missing, high=0)

    def rows_of(self, extra: Extra, case: Case, rows: np.ndarray) -> LinkingRows:
        """A user's own rows in this operation's quantities, given the profile's `rows` of its steps."""
        places, variant = self.ledger.places, self.devices.variant
        yields = self.devices.yields.transpose(1, 2, 0)
        return extra.rows(case, rows, places.device_id[variant], places.is_store[variant], yields)

    def link(self, rows: LinkingRows, penalty: np.ndarray | None = None) -> np.ndarray:
        """Add rows that link the steps, and book their costs. With a `penalty` for each, they may be missed at it."""
        if not len(rows.name):
            return np.zeros(0, int)
        ledger, unit_kw = self.ledger, self.ledger.places.unit_kw
        values = Expression.of(rows.values(self.measured, unit_kw))
        if rows.price.any():
            ledger.linked += grouped(values * rows.price, rows.booked, ledger.steps) * unit_kw / ledger.places.unit_cost
        limits = between(rows.low / unit_kw, values, rows.high / unit_kw)
        if penalty is None:
            return self.problem.add("linking_row", limits)
        return self.problem.add_soft("linking_row", limits, penalty, two_sided=True)
