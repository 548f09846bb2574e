"""What the methods on an instance share: its plans, as the master has them and as the search does."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from optim.model.district import District
from optim.planning.benders.gap import Gap
from optim.planning.benders.instance import Instance
from optim.planning.benders.known import Priced
from optim.planning.search import radial
from optim.planning.search.descent import follow_up
from optim.planning.search.local import LocalSearch
from optim.solvers import INF

_AMPLE = 1.01  # The master's free sizes only just keep a limit or a cap. Where they fail, this factor is tried.


class Bounding(Gap):
    """A gap with the `instance` that its master is built from.

    It translates plans between the master and the search.
    """

    def __init__(self, search: LocalSearch, district: District, gap: float, report: Callable[[str], None]) -> None:
        self.instance = Instance(district.waiving(search.rules.waived), search.catalogue, search.sample, search.rules)
        self.pool, self.mu = search.replayer.pool, search.mu
        self.priced: list[Priced] = []  # the stages that the simulator has judged for the master
        # What a method goes on from when it is run again. A checkpoint keeps both, as JSON.
        self.cuts: list[Sequence[Any]] = []  # the classical method's, each a `BendersCut`
        self.steps: list[tuple[str, int, int]] = []  # the improved master's `steps`
        super().__init__(search, gap, self.instance.money, report)

    def follow_days(self) -> None:
        if self.outdated:
            self.instance = replace(self.instance, sample=self.search.sample)
        super().follow_days()

    @property
    def incumbent(self) -> np.ndarray | None:
        """The search's best plan."""
        return self.as_variants(self.search.best.layout) if self.search.best else None

    def as_variants(self, layout: np.ndarray) -> np.ndarray:
        """A layout as the master has it: with a direction for each route, and without what no supply reaches."""
        district, numbers = self.instance.district, self.instance.numbers[:-1]
        on = self.search.catalogue.templates(layout)[:, self.search.catalogue.asset[numbers]] == numbers
        for name, net in district.networks.items():
            if net.apart:
                continue
            network, graph = self.search.networks[name], net.graph
            parent = radial.grow(network.graph, network.in_use(layout)).parent
            along = ~graph.route | (parent[graph.head] == graph.tail)
            on[:, district.parts[name]] &= (along & network.connected(layout)[graph.tail].T)[:, net.link]
        return on

    def layout(self, on: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
        """A master's plan as the search has it. What it leaves out stays as the search has it now."""
        layout, left_out = self.instance.layout(on, sizes), np.ones(len(self.search.catalogue.existing), bool)
        left_out[self.search.catalogue.asset[self.instance.numbers[:-1]]] = False
        return np.where(left_out, self.search.current.layout, layout)

    def offer(self, on: np.ndarray, model_cost: float, sizes: np.ndarray | None = None) -> list[Priced]:
        """Have the simulator price each stage of a master's plan, and the search mend and polish it.

        Returns the stages whose price holds for every plan with those variants: the ones without a scalable device.
        """
        found = self.price(on, sizes)
        running = sum(stage.cost for stage in found)
        self.hand_over(
            self.layout(on, sizes if running < INF or sizes is None else _AMPLE * sizes), running, model_cost
        )
        return [stage for stage in found if not stage.on[self.instance.scalable].any()]

    def suggest(self, on: np.ndarray, model_cost: float, sizes: np.ndarray | None) -> None:
        """Have the search make what it can of a plan that need not even be sound."""
        self.report("following up a plan")
        self._refuted.add(model_cost)
        follow_up(self.search, self.layout(on, sizes))
        self._settle()

    def price(self, on: np.ndarray, sizes: np.ndarray | None = None) -> list[Priced]:
        """Have the simulator price each stage of a master's plan."""
        self.report("pricing a plan")
        known = {(priced.stage, priced.on.tobytes()): priced for priced in self.priced}
        verdict, found = self.search.judge.verdict(self.layout(on, sizes), self.sample), []
        for stage, variants in enumerate(on):
            if (priced := known.get((stage, variants.tobytes()))) is None:
                priced = Priced(stage, variants, self.stage_cost(verdict, stage))
                if not variants[self.instance.scalable].any():
                    self.priced.append(priced)
            found.append(priced)
        return found
