"""Stores, which the paper does not have.

    level[t] = keep * level[t - 1] + charge_hours * intake[t] - discharge_hours * output[t]
    0 <= level <= size * on        intake + output <= available * on

The last row lets a store share a step between charging and discharging, which is the hull of doing only one.
"""

import numpy as np

from optim.model.components.devices import Devices
from optim.model.ledger import Injection, Ledger
from optim.model.terms import DeviceTerms


class Stores:
    """`which` are their set points among the devices'. Until it is told otherwise, each period starts at any level."""

    def __init__(self, ledger: Ledger, terms: DeviceTerms, devices: Devices) -> None:
        problem, self._periods, self._problem = ledger.problem, ledger.periods, ledger.problem
        self.which = which = np.flatnonzero(ledger.places.is_store[devices.variant])
        variant, self.output = devices.variant[which], devices.output[:, which]
        self.intake = problem.variable("intake", 0, devices.most[:, which])
        self.level = problem.variable("level", 0, devices.largest(terms.size)[:, which])
        self.start = problem.variable("start", shape=(len(self._periods.lengths), len(which)))
        self.size = devices.in_service(terms.size[:1])[0, which]

        self.gained = terms.charge_hours[:, variant] * self.intake - terms.discharge_hours[:, variant] * self.output
        kept = terms.keep[:, variant] * self._periods.before(self.level, self.start)
        self.balance = problem.add("storage_balance", self.level == kept + self.gained)
        problem.add("storage_power", self.intake + self.output <= devices.in_service(terms.available)[:, which])
        if (optional := devices.optional[which]).any():
            problem.add("storage_size", self.level[:, optional] <= self.size[optional])

        ports = zip(devices.nodes[:, which], -devices.yields[..., which], strict=True)
        ledger.active += [Injection(node, self.intake, gain) for node, gain in ports]
        ledger.payments.append((self.intake, terms.upkeep[:, variant]))

    def cycle(self) -> np.ndarray:
        """Each period starts half full, and ends at least so. Returns the rows for the ends."""
        self._problem.add("storage_start", self.start == self.size / 2)
        return self._problem.add("storage_end", self.level[self._periods.last] - self.size / 2 >= 0)
