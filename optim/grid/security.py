"""The N-1 rule for a district as it stands: which outages count, in which steps, and from which state."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from iesenv._graphs import components
from iesenv.case import Case, assets, growth, timeline
from iesenv.physics.model import Model
from iesenv.physics.run import probe
from iesenv.physics.sessions import find_sessions
from optim.dispatching.optimise import nearest_safe
from optim.grid.demand import Demand
from optim.grid.flows import Grid, Limit
from optim.grid.outages import Restorer
from optim.grid.wiring import TABLES, Wiring

Branch = tuple[str, str]  # table and id
_WORST = 2.0  # of an outage's severity


def has_rule(case: Case) -> bool:
    """Whether N-1 is asked for, and there is a power network that it could apply to."""
    if case.settings["planning.n_minus_1_kv"] == np.inf or "power" not in assets.arrays(case, "supplies")["carrier"]:
        return False
    return any(len(case._content.tables[table]["id"]) for table in TABLES)


def outage_limit(table: str, name: str) -> Limit:
    """The rule for one branch, as a limit that a plan can waive."""
    return "outages", name, table


def critical_rows(case: Case) -> np.ndarray:
    """The steps of greatest load and of greatest infeed, each also less the other. Vehicles charge evenly."""
    load, infeed = growth.load_and_infeed_kw(case)
    load = load + find_sessions(case).even_kw(len(load), timeline.step_hours(case)).sum(axis=1)
    totals = (load, infeed, load - infeed, infeed - load) if infeed.any() else (load,)
    return np.unique([total.argmax() for total in totals])


def find_stubs(case: Case) -> set[Branch]:
    """The branches beyond which nothing could be fed in another way, whatever is switched or built."""
    wiring = Wiring(case, {table: assets.arrays(case, table, assets.ANY_STATUS) for table in TABLES})
    status, due = wiring.column("status"), wiring.column("from_stage") <= 1
    there = due & ((status == "existing") | ((status == "open") & wiring.switchable))
    offered = due & (status == "candidate") & (wiring.column("options") != "")
    if offered.any():  # One that cannot be switched needs a loop that can be opened elsewhere.
        count, nodes, ends = wiring.count(there | offered), wiring.source + 1, wiring.ends[wiring.corridor]
        on_loop = wiring.tree(count > 0).on_loop[wiring.corridor] & (there | offered)
        fixed, loops = (components(nodes, ends[each])[ends] for each in (there & ~wiring.switchable, on_loop))
        opens = (fixed[:, 0] != fixed[:, 1]) & np.isin(loops[:, 0], loops[on_loop & wiring.switchable, 0])
        offered &= wiring.switchable | (count > 1)[wiring.corridor] | opens | ~on_loop
    stubs = wiring.stubs(there | offered)
    return set(zip(wiring.table[stubs], wiring.column("id")[stubs], strict=True))


def ruled(wiring: Wiring, case: Case, waived: Collection[Limit]) -> np.ndarray:
    """The branches whose loss must be survived. Without the setting, those are all."""
    least_kv = case.settings["planning.n_minus_1_kv"]
    found = wiring.kv >= (least_kv if least_kv < np.inf else 0) * (1 - 1e-9)
    if waived:
        found &= [outage_limit(*name) not in waived for name in zip(wiring.table, wiring.column("id"), strict=True)]
    return found


def among(wiring: Wiring, branches: Collection[Branch]) -> np.ndarray:
    return np.array([name in branches for name in zip(wiring.table, wiring.column("id"), strict=True)], bool)


def emergency(grid: Grid) -> Grid:
    share = grid.demand.model.case.settings["planning.emergency_loading"]
    return grid.carrying(np.full(len(grid.loading), share))


class Security:
    """The N-1 check of a model.

    Before an outage, devices run at the case's own set points, or as near to them as the limits allow.
    """

    def __init__(self, model: Model, stubs: Collection[Branch], waived: Collection[Limit] = ()) -> None:
        case = model.case
        self.wiring = wiring = Wiring(case, {table: assets.standing(case, table) for table in TABLES})
        closed, self._stubs, self._waived = wiring.column("status") == "existing", among(wiring, stubs), waived
        states = probe(model, rows := critical_rows(case), None)
        self.grid = Grid(wiring, Demand.of(states), wiring.column("max_loading"), waived)
        self.normal = self.grid.solve([closed]).best
        if self.normal.violation and len(model.default_kw):
            wanted = zip(rows.tolist(), np.c_[states.device_kw, states.regulators], strict=True)
            states = probe(model, rows, [nearest_safe(model, row, kw, model.capacity_kwh / 2) for row, kw in wanted])
            self.grid = Grid(wiring, Demand.of(states), wiring.column("max_loading"), waived)
            self.normal = self.grid.solve([closed], self.grid.settings(states)).best

    def excuse_broken_limits(self) -> list[Limit]:
        """Leave out of the check the limits that are broken without any outage, and return them."""
        states = self.normal.states
        broken = (states.margin.max(axis=0) > states.model.work.limits["tolerance"]) & states.solved.all()
        if not broken.any():
            return []
        self.grid.waive(broken)
        self.normal = self.grid.solve([self.normal.closed], states.regulators).best
        return [limit for limit, flag in zip(self.grid.limits, broken, strict=True) if flag]

    @cached_property
    def restorer(self) -> Restorer:
        return Restorer(emergency(self.grid), np.ones(len(self._stubs), bool), self.normal, self._stubs)

    @property
    def branches(self) -> np.ndarray:
        """The numbers of the branches that are in service, and under the rule."""
        live = self.wiring.live(self.normal.closed)[self.wiring.buses[:, 0]]
        return np.flatnonzero(self.normal.closed & live & ruled(self.wiring, self.grid.demand.model.case, self._waived))

    def failures(self) -> dict[Limit, float]:
        """The outages that fail, with their severity. If the intact network breaks a limit, that is all of them."""
        found = dict.fromkeys(self.branches.tolist(), _WORST)
        if not self.normal.violation:
            found = {each.branch: each.severity for each in self.restorer.outages(self.branches) if each.severity}
        ids = self.wiring.column("id")
        return {outage_limit(self.wiring.table[branch], ids[branch]): value for branch, value in found.items()}
