"""What a plan is compared with: the cheapest sound plan found that builds no device but chargers, and changes
no building's heating, without a cap on CO2.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from iesenv.case import Case, assets
from iesenv.case.growth import Investment
from iesenv.case.kinds import CHARGERS, KINDS
from optim._executor import Executor
from optim.planning import economics
from optim.planning.economics import Horizon
from optim.planning.ledger import investment_ledger
from optim.planning.replay.records import StageReplay
from optim.planning.replay.stages import Replayer, yearly_running
from optim.planning.replay.violations import Rules
from optim.planning.running.clock import Clock
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.descent import begin, descend
from optim.planning.search.local import LocalSearch
from optim.solvers import OutOfTime

_BARRED = tuple(kind for kind in KINDS if kind not in CHARGERS)  # Vehicles need a charger as a load needs its route.


class Accounts(NamedTuple):
    """A plan, with the figures of a year in each stage. A checkpoint holds the baseline's as they are."""

    investments: list[Investment]
    running: list[float]
    co2_t: list[float]

    @staticmethod
    def of(case: Case, investments: list[Investment], stages: list[StageReplay]) -> "Accounts":
        tonnes = [stage.co2_kg * economics.profiles_per_year(case) / 1000 for stage in stages]
        return Accounts(investments, yearly_running(case, investments, stages).tolist(), tonnes)

    def total_cost(self, case: Case) -> float:
        invested = investment_ledger(case, self.investments)["present_value"].sum()
        return float(invested + Horizon(case).years @ self.running)

    def could_be_baseline(self, case: Case) -> bool:
        """Whether it builds no device but chargers, and changes no building's heating."""
        loads = assets.arrays(case, "loads")
        heated = [*loads["id"][loads["type"] != ""], *(item.id for item in self.investments if item.table == "loads")]
        types = assets.arrays(case, "device_types")
        built = {item.type for item in self.investments if item.table == "devices" and item.type}
        return len(set(heated)) == len(heated) and built <= set(types["id"][np.isin(types["kind"], CHARGERS)])


def differs(horizon: Horizon) -> bool:
    """Whether the baseline needs a search of its own, since devices, other heating or a cap are in question."""
    options = assets.offered(horizon.case, "devices")
    offered = (options["status"] == "candidate") & options["kind"].isin(_BARRED)
    loads = assets.arrays(horizon.case, "loads")
    changing = (loads["options"] != "") & ((loads["type"] != "") | (horizon.stages > 1))
    return bool(offered.any() or changing.any() or np.isfinite(horizon.co2_max_kg).any())


@dataclass
class BaselineSearch:
    """The planner's search, without a bound."""

    horizon: Horizon
    mu: float
    pool: Executor
    clock: Clock
    report: Callable[[str], None]
    search: LocalSearch | None = None

    def solve(self) -> None:
        self._report("")
        horizon = replace(self.horizon, capped=False)
        given = Catalogue(horizon, _BARRED, keeps_heating=True), Replayer(self.pool, horizon), self.clock
        begin(search := LocalSearch(*given, Rules(), self.mu, self._report))
        self.search = search
        try:
            descend(search)
        except OutOfTime:
            if search.replay_seconds < self.clock.limit - self.clock.seconds + 1:
                search.replay_current()
            raise

    def _report(self, activity: str) -> None:
        self.report(activity.replace("a plan", "the baseline") if "replaying" in activity else "planning the baseline")

    @property
    def result(self) -> Accounts | None:
        if not (self.search and (best := self.search.best)) or any(stage.unserved_kwh for stage in best.stages):
            return None
        return Accounts.of(self.horizon.case, self.search.catalogue.investments(best.layout), best.stages)
