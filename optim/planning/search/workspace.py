"""What every part of the search works with: the options, the networks, the representative days and the judge."""

import numpy as np

from optim.planning.replay.days import Sample
from optim.planning.replay.violations import Rules
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.design import Designer
from optim.planning.search.judge import Judge, Verdict
from optim.planning.search.network import Network


class Workspace:
    """`current` is the layout that the moves start from."""

    def __init__(self, catalogue: Catalogue, sample: Sample, judge: Judge, rules: Rules) -> None:
        self.catalogue, self.sample, self.judge, self.rules = catalogue, sample, judge, rules
        self.networks = {name: Network(catalogue, name) for name in catalogue.carriers}
        self.current: Verdict = None  # type: ignore[assignment]

    def tidy(self, layout: np.ndarray) -> np.ndarray:
        """Without the routes that lead nowhere, and with each existing device wherever its nodes are connected."""
        layout, catalogue = layout.copy(), self.catalogue
        there = np.flatnonzero(~catalogue.offered[catalogue.variants["devices"]])
        running = np.ones((len(layout), len(there)), bool)
        for network in self.networks.values():
            if network.route.any():
                network.prune(layout)
            running &= (network.device_at[there] < 0) | network.connected(layout)[network.device_at[there]].T
        variants = catalogue.variants["devices"].start + there
        layout[:, catalogue.asset[variants]] = np.where(running, variants, -1)
        return layout

    def connects(self, layout: np.ndarray) -> bool:
        """Whether its routes reach each of its devices, and each load that routes can reach."""
        return not any((net.needed(layout) & ~net.connected(layout)).any() for net in self.networks.values())

    def observe(self, layout: np.ndarray, margin: float = 0.0) -> Designer:
        states = self.judge.all_states(layout, self.sample)
        shedding = self.rules.shedding
        return Designer(self.catalogue, self.networks, self.sample, layout, states, shedding=shedding, margin=margin)
