"""Devices: the paper's (14) and (26) to (28), for converters, sources and sinks alike.

    must_run * available * on <= output <= available * on        kvar_min * on <= reactive <= kvar_max * on
    into each carrier: yield * output        cost: upkeep * output

`on` is 1 for each variant in service. For a scalable one, its share of the type's capacity stands in the first row. A
store's output is what it discharges. A device that holds a voltage may give any reactive power within its limits.
"""

import numpy as np

from optim.model.ledger import Injection, Ledger
from optim.model.terms import DeviceTerms
from optim.solvers import Affine, Variable, grouped, largest


class Devices:
    """The set points of all devices. Options of one site that differ only in size share a set point.

    Arrays are by set point, and `variant` is one variant of each. Those that are `optional` may be out of service.
    """

    def __init__(self, ledger: Ledger, terms: DeviceTerms, on: Variable | None, share: Affine | None = None) -> None:
        problem, places = ledger.problem, ledger.places
        self._share, self._control = on if share is None else share, places.control
        self.variant = variant = np.unique(places.control, return_index=True)[1]
        self.optional = np.zeros(len(variant), bool) if self._share is None else problem.least(self._share)[variant] < 1
        self.most = self.largest(terms.available)
        alone = np.bincount(places.control, minlength=len(variant)) == 1
        self.output = problem.variable("output", terms.least[:, variant] * (alone & ~self.optional), self.most)
        if self._share is not None and (bound := self.largest(terms.least) > 0).any():
            problem.add("must_run", self.output[bound] >= self.in_service(terms.least)[bound])
        if (limited := (self.most > 0) & self.optional & ~places.is_store[variant]).any():
            problem.add("device_capacity", self.output[limited] <= self.in_service(terms.available)[limited])

        self.nodes, self.yields = places.device_node[variant].T, terms.yields[:, variant].transpose(2, 0, 1)
        ledger.active += [Injection(at, self.output, gain) for at, gain in zip(self.nodes, self.yields, strict=True)]
        self.reactive = self._reactive(ledger, terms, on)
        ledger.payments.append((self.output, terms.upkeep[:, variant]))
        ledger.emissions.append((self.output, terms.co2[:, variant]))

    @staticmethod
    def _reactive(ledger: Ledger, terms: DeviceTerms, on: Variable | None) -> Affine:
        """By variant."""
        low, high, problem = terms.reactive_low, terms.reactive_high, ledger.problem
        if not (low.any() or high.any()):
            return low
        given = low * (1 if on is None else on)
        if len(free := np.flatnonzero((low < high).any(axis=0))):
            more = problem.variable("reactive_output", 0, (high - low)[:, free])
            if on is not None:
                problem.add("reactive_range", more <= (high - low)[:, free] * on[free])
            given = given + grouped(more, free, low.shape[1])
        ledger.reactive.append(Injection(ledger.places.device_node[:, 0], given))
        return given

    def in_service(self, values: np.ndarray, share: Affine | None = None) -> Affine:
        """For each set point, the one of its variants' `values` that is in service, or 0."""
        if self._share is None:
            return self.largest(values)
        return grouped((self._share if share is None else share) * values, self._control, len(self.variant))

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each set point, the largest of its variants' `values`."""
        return values if len(self.variant) == len(self._control) else largest(values, self._control)
