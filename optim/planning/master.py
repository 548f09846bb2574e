"""The master problem of the improved GBD: the choices, each step's balances, and the networks where they matter."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from optim.planning.blocks import Block, Blocks
from optim.planning.choices import Choices
from optim.planning.clock import Clock, Stop
from optim.planning.cuts import Cut
from optim.planning.hourly import Hourly
from optim.planning.line_cuts import LINE_LAWS
from optim.planning.pipe_cuts import PIPE_LAWS
from optim.planning.programme import Programme
from optim.planning.task import Task

INF = np.inf
ROUGH, FINE = 2e-3, 1e-5  # tolerances of the cuts, at a fractional solution and at a plan
LAWS = {"power": LINE_LAWS, "gas": PIPE_LAWS, "heat": PIPE_LAWS}  # a checkpoint holds the laws' names


class KeptCut(NamedTuple):
    carrier: str
    law: str
    site: int
    slopes: tuple[float, ...]


class Master:
    """A relaxation of the task: every plan that the subproblem accepts is a solution here, at no higher cost."""

    def __init__(self, task: Task, clock: Clock) -> None:
        self.task, self.clock, self.lp = task, clock, Programme()
        self.choices = Choices(self.lp, task)
        self.hourly = [Hourly(self.lp, task, self.choices, stage) for stage in range(task.stages)]
        networks = task.district.networks
        self.networks = {name: Blocks(self.lp, task, net) for name, net in networks.items() if len(net.variants)}
        self.blocks: list[Block] = []
        self.cuts: list[KeptCut] = []
        for stage, now in enumerate(task.conditions):
            for name in self.networks:
                branches = now.carriers[name].branches
                too_small = (branches.low > branches.high * (1 + 1e-6) + 1e-9).any(axis=0)
                self.lp.narrow(self.hourly[stage].on[name][too_small], 0, 0)

    def add_block(self, block: Block) -> bool:
        """Whether the block was new."""
        network = self.networks.get(block.carrier)
        block = block._replace(weights=(1.0,)) if len(block.steps) == 1 else block
        if network is None or not block.steps or block in network.blocks:
            return False
        network.add(block, self.hourly[block.stage])
        self.blocks.append(block)
        return True

    def relax(self, tolerance: float, rounds: int = 100, cutoff: float = INF) -> float:
        """The cost, in money, with integrality relaxed, after cutting until the laws hold within `tolerance`."""
        while True:
            self.clock.check()
            value = self.lp.relax(self.clock.left)
            if value is None:
                raise Stop
            value, rounds = value * self.choices.money, rounds - 1
            if value >= cutoff or rounds < 0 or not self.separate(self.lp.values, tolerance):
                return value

    def separate(self, values: np.ndarray, tolerance: float) -> int:
        """Add the deepest cut of each law at each site where the solution breaks it, and count them."""
        before = len(self.cuts)
        for carrier, blocks in self.networks.items():
            if not blocks.blocks:
                continue
            shares = np.where(values[blocks.members["on"]] > 1e-9, values[blocks.members["on"]], 0)
            unused = 1 - blocks.by_site(shares)
            for name, law in LAWS[carrier].items():
                slopes = law.deepest(blocks, values, shares)
                cut = law.cut(blocks, slopes)
                asked = blocks.by_site(shares * cut.built) + unused * cut.unbuilt
                excess = asked - sum(values[columns] * weight for columns, weight in cut.terms)
                allowed = tolerance * (0.1 + law.slack * np.abs(values[cut.terms[0][0]]))
                broken = np.flatnonzero((excess > np.maximum(allowed, 5e-7)) & cut.applies)
                self._keep(blocks, name, cut, slopes, broken)
        return len(self.cuts) - before

    def _add(self, blocks: Blocks, cut: Cut, sites: np.ndarray) -> None:
        count = len(blocks.sites["flow"])
        row = np.full(count, -1)
        row[sites] = np.arange(len(sites))
        unbuilt, member_site = np.broadcast_to(cut.unbuilt, count), blocks.members["site"]
        # A link that is always in service has no unbuilt case; measuring from its first variant saves an entry.
        base = np.where(blocks.certain, cut.built[blocks.member_starts[:-1]], unbuilt)
        sizes = (row[member_site], blocks.members["on"], base[member_site] - cut.built)
        self.lp.rows(base[sites], INF, sizes, *((row, *term) for term in cut.terms))

    def _keep(self, blocks: Blocks, law: str, cut: Cut, slopes: np.ndarray, sites: np.ndarray) -> None:
        self._add(blocks, cut, sites)
        kept = zip(sites.tolist(), slopes[:, sites].T.tolist(), strict=True)
        self.cuts += [KeptCut(blocks.net.carrier, law, site, tuple(numbers)) for site, numbers in kept]

    def restore(self, cuts: Iterable[KeptCut]) -> None:
        """Add cuts of an earlier master that had the same blocks. They are priced anew for this one."""
        layers: dict[tuple[str, str, int], dict[int, tuple[float, ...]]] = defaultdict(dict)
        depth: dict[tuple[str, str, int], int] = defaultdict(int)
        for carrier, law, site, kept in cuts:
            layers[carrier, law, depth[carrier, law, site]][site] = kept
            depth[carrier, law, site] += 1
        for (carrier, law, _), layer in layers.items():
            blocks, numbers = self.networks[carrier], np.array(list(layer.values()))
            slopes, sites = np.ones((numbers.shape[1], len(blocks.sites["flow"]))), np.array(list(layer))
            slopes[:, sites] = numbers.T
            self._keep(blocks, law, LAWS[carrier][law].cut(blocks, slopes), slopes, sites)

    @contextmanager
    def seeded(self) -> Iterator[None]:
        """For a while, also the cuts that most plans need, because a search in HiGHS cannot ask for them."""
        with self.lp.passing_rows():
            for carrier, blocks in self.networks.items():
                for law in LAWS[carrier].values() if blocks.blocks else ():
                    for slopes, wanted in law.seeds(blocks):
                        cut = law.cut(blocks, slopes)
                        self._add(blocks, cut, np.flatnonzero(wanted & cut.applies & blocks.leading))
            yield

    def running_cost(self, stage: int) -> float:
        paid = self.hourly[stage].paid
        return float(self.lp.cost[paid] @ self.lp.values[paid]) * self.choices.money

    def price(self, on: np.ndarray, rounds: int = 100, cutoff: float = INF) -> float:
        """The master's cost of a plan, with every law in its blocks holding; inf if they cannot.

        With a `cutoff` it is a rough one, which may end as soon as it is that high.
        """
        lp, columns = self.lp, self.choices.on.ravel()
        if (on.ravel() > lp.high[columns]).any():
            return INF
        lp.bound(columns, on.ravel().astype(float), on.ravel().astype(float))
        try:
            return self.relax(ROUGH if cutoff < INF else FINE, rounds, cutoff)
        finally:
            lp.bound(columns, lp.low[columns], lp.high[columns])

    def start(self, on: np.ndarray | None) -> tuple[float, np.ndarray | None]:
        """A plan's price and, if the master accepts it, the values of all integer columns, to start a search from."""
        price = INF if on is None else self.price(on)
        return price, self.lp.whole_values() if price < INF else None

    def charge(self, stage: int, on: np.ndarray, cost: float) -> None:
        self.choices.charge(stage, on, cost, self.hourly[stage].paid)
