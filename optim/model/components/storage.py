"""Stores, which the paper does not have.

    level[t] = keep * level[t - 1] + charge_hours * intake[t] - discharge_hours * output[t]
    0 <= level <= size * on        intake + output <= available * on

The last row lets a store share a step between charging and discharging, which is the hull of doing only one.

Where representative days stand for a sequence of others, a store carries energy along it (Kotzur et al., 2018). `level`
is then that of a day's emptiest occurrence, and each occurrence begins a `surplus` above it:

    start[next day] + surplus[next] = level[last step] + kept over the day * surplus
    0 <= surplus <= room of its day        level[t] + kept until t * room <= size
"""

from collections.abc import Collection

import numpy as np

from optim.model.components.devices import Devices
from optim.model.ledger import Injection, Ledger
from optim.model.terms import DeviceTerms
from optim.solvers import INF, Affine, Expression


class Stores:
    """The stores, whose discharging is the output of the devices numbered `which`.

    Each period may start at any level, until `cycle` or `run_through` is called.
    """

    def __init__(self, ledger: Ledger, terms: DeviceTerms, devices: Devices, share: Affine | None = None) -> None:
        problem, self._periods, self._problem = ledger.problem, ledger.periods, ledger.problem
        self.which = which = np.flatnonzero(ledger.places.is_store[devices.variant])
        variant, self.output = devices.variant[which], devices.output[:, which]
        self._ids, self._keep = ledger.places.device_id[variant], terms.keep[0, variant]
        self.intake = problem.variable("intake", 0, devices.most[:, which])
        self.level = problem.variable("level", 0, devices.largest(terms.size)[:, which])
        self.start = problem.variable("start", shape=(len(self._periods.lengths), len(which)))
        self.size = devices.in_service(terms.size[:1], share)[0, which]

        self.gained = terms.charge_hours[:, variant] * self.intake - terms.discharge_hours[:, variant] * self.output
        kept = terms.keep[:, variant] * self._periods.before(self.level, self.start)
        self.balance = problem.add("storage_balance", self.level == kept + self.gained)
        problem.add("storage_power", self.intake + self.output <= devices.in_service(terms.available)[:, which])
        if (optional := devices.optional[which]).any():
            problem.add("storage_size", self.level[:, optional] <= self.size[optional])

        ports = zip(devices.nodes[:, which], -devices.yields[..., which], strict=True)
        ledger.active += [Injection(node, self.intake, gain) for node, gain in ports]
        ledger.payments.append((self.intake, terms.upkeep[:, variant]))
        ledger.emissions.append((self.intake, terms.co2[:, variant]))

    def cycle(self, chained: Collection[str] = (), penalty: float | None = None) -> None:
        """From half full to at least half full."""
        self.run_through(self.size / 2, self.size / 2, chained, penalty)

    def run_through(
        self, first: Affine, final: Affine, chained: Collection[str] = (), penalty: float | None = None
    ) -> None:
        """From the level `first` to at least `final`, which may be missed at a `penalty`.

        Of a sequence of days, only the stores with `chained` ids follow it. The others are at one level every midnight.
        """
        problem, ends = self._problem, self.level[self._periods.last]
        if self._periods.sequence:
            long = np.isin(self._ids, list(chained))
            problem.add("storage_start", self.start[1:, ~long] == self.start[:1, ~long])
            problem.narrow(self.start, low=0)
            problem.add("storage_start", self.start[0, ~long] <= self.size[~long])
            lacking = [(self.start - ends)[:, ~long], final[long] - self._chain(long, first[long])]
        else:
            problem.add("storage_start", self.start == first)
            lacking = [final - ends]
        for short in lacking:
            if penalty is None:
                problem.add("storage_end", short <= 0)
            else:
                problem.add_soft("storage_end", short <= 0, penalty)

    def _chain(self, which: np.ndarray, first: Affine) -> Expression:
        """Follow the levels of some stores along the sequence of days. Returns those at its end."""
        problem, periods, day = self._problem, self._periods, np.array(self._periods.sequence)
        level, of_step = self.level[:, which], np.repeat(np.arange(len(periods.lengths)), periods.lengths)
        kept = self._keep[which] ** np.concatenate([np.arange(length) + 1 for length in periods.lengths])[:, None]
        room = problem.variable("storage_room", 0, INF, (len(periods.lengths), which.sum()))
        surplus = problem.variable("surplus", 0, INF, (len(day), which.sum()))
        problem.add("storage_size", level + kept * room[of_step] <= self.size[which])
        problem.add("storage_room", surplus <= room[day])
        begins, ends = self.start[:, which][day] + surplus, level[periods.last[day]] + kept[periods.last[day]] * surplus
        problem.add("storage_start", begins[0] == first)
        problem.add("storage_chain", begins[1:] == ends[:-1])
        return ends[-1]
