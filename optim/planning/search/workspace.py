"""What every part of the search works with: the options, the networks, the representative days and the judge."""

from collections.abc import Sequence

import numpy as np

from iesenv.physics.states import States
from optim.planning.replay.sample import Sample
from optim.planning.replay.violations import Rules
from optim.planning.running.clock import Clock
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.chargers import LeastSizes
from optim.planning.search.design import Designer, DesignTerms
from optim.planning.search.judge import Judge, Verdict
from optim.planning.search.network import TreeNetwork


class Workspace:
    """`current` is the layout that the moves start from."""

    def __init__(self, catalogue: Catalogue, sample: Sample, judge: Judge, rules: Rules, clock: Clock) -> None:
        self.catalogue, self.sample, self.judge, self.rules, self.clock = catalogue, sample, judge, rules, clock
        self.networks = {name: TreeNetwork(catalogue, name) for name in catalogue.carriers}
        # Hashes of the starts that two slow moves have had, so that neither is repeated.
        self.heating_starts: set[int] = set()
        self.grid_starts: set[int] = set()
        self.least_sizes = LeastSizes(catalogue)
        self.rng = np.random.default_rng(0)
        self.current: Verdict = None  # type: ignore[assignment]

    def tidy(self, layout: np.ndarray) -> np.ndarray:
        """The layout without dead-end routes or new loops, and with each existing device wherever it is connected."""
        layout, catalogue = self.least_sizes.applied(self.catalogue.allowed(layout)), self.catalogue
        there = np.flatnonzero(~catalogue.offered[catalogue.variants["devices"]])
        running = np.ones((len(layout), len(there)), bool)
        for network in self.networks.values():
            network.tidy(layout)
            running &= (network.device_at[there] < 0) | network.connected(layout)[network.device_at[there]].T
        variants = catalogue.variants["devices"].start + there
        standing = layout[:, catalogue.asset[variants]]
        layout[:, catalogue.asset[variants]] = np.where(standing > variants, standing, np.where(running, variants, -1))
        return layout

    def connects(self, layout: np.ndarray) -> bool:
        """Whether it heats each building, and its routes reach its devices and each load that they can."""
        return self.catalogue.heats_all(layout) and all(net.connects(layout) for net in self.networks.values())

    def cuts_off(self, layout: np.ndarray) -> bool:
        """Whether a load is left without supply by a branch that has gone, or by its heating, against the rules."""
        doubtful = (net for net in self.networks.values() if net.varies or self.catalogue.chooses_heating)
        return not (self.rules.shedding or all(net.connects(layout) for net in doubtful))

    def fitted_designer(self, layout: np.ndarray, margin: float = 0.0) -> Designer:
        """The quick model around a layout, fitted to the simulator. Flows are raised by the share `margin`."""
        return self._designer_of(layout, self.judge.all_states(layout, self.sample), margin)

    def lossless_designer(self, layout: np.ndarray, margin: float = 0.0) -> Designer:
        """The quick model of a layout that has not been simulated, which knows of no losses."""
        return self._designer_of(layout, (), margin)

    def _designer_of(self, layout: np.ndarray, states: Sequence[States], margin: float) -> Designer:
        terms = DesignTerms(self.rules.shedding, self.judge.caps(self.sample), margin)
        return Designer(self.catalogue, self.networks, self.sample, layout, states, terms)
