"""What could be built against a limit that a switching breaks, or for load that it leaves cut off."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from optim.grid.flows import Switching
from optim.grid.switching import Operator
from optim.planning.grid.switchboard import Switchboard

_OPENINGS = 2  # that are tried for each tie, beside those of the branches that are overloaded


class Remedy(NamedTuple):
    built: np.ndarray  # the numbers of the branches
    closed: np.ndarray


class Remedies:
    """For one stage of a layout, `chosen`, whose branches an operator has switched as they are `now`."""

    def __init__(
        self, board: Switchboard, stage: int, chosen: np.ndarray, operator: Operator, now: Switching, wanted: np.ndarray
    ) -> None:
        self._board, self._stage, self._chosen, self._wiring = board, stage, chosen, board.wiring
        self._operator, self._now, self._wanted = operator, now, wanted
        self._standing = np.isin(np.arange(len(now.closed)), chosen - board.variants.start) & board.allowed[stage]

    def all(self, barred: np.ndarray) -> list[Remedy]:
        """Those that build none of the `barred` branches. For a sound switching, all that could change its cost."""
        wiring, now, board = self._wiring, self._now, self._board
        routes = board.cheapest(self._standing | barred, self._stage)
        corridors = wiring.corridors(now.closed)
        if (dead := self._wanted & ~wiring.live(now.closed)).any():
            out = wiring.corridors(self._standing & ~self._operator.standing)
            switched = _distinct(
                [*self._connections(routes, dead), *self._upgrades(out & ~corridors, barred | self._replacing())]
            )
            found = switched.copy()
        else:
            bearing = corridors
            if not now.sound and now.states.solved.all():
                bearing = self._operator.bearing(wiring.tree(corridors), *self._operator.grid.broken(now))
            beside = wiring.corridors(self._standing & ~self._operator.standing) & corridors
            switched = _distinct([Remedy(routes[:0], now.closed), *self._ties(routes, bearing)])
            found = [*self._upgrades(bearing | beside, barred | self._replacing()), *switched]
            found += self._strongest(bearing, barred | self._replacing())
        found += self._relieved(
            switched, barred | np.isin(board.asset, board.asset[self._standing & ~self._operator.standing])
        )
        return _distinct(each for each in found if len(each.built))

    def _relieved(self, remedies: list[Remedy], barred: np.ndarray) -> Iterator[Remedy]:
        """Each with every branch that it overloads made large enough, or else as large as can be."""
        grid, board = self._operator.grid, self._board
        if not remedies:
            return
        states = grid.solve([each.closed for each in remedies], self._now.states.regulators).states
        loadings = states.power_loading.reshape(len(remedies), len(grid.steps), -1).max(axis=1) / grid.loading
        upgrades = board.upgrades(self._chosen, self._stage, np.ones(len(self._wiring.ends), bool))
        upgrades = upgrades[~barred[upgrades]]
        for remedy, loading in zip(remedies, loadings, strict=True):
            larger = []
            for branch in np.flatnonzero(loading > 1):
                beside = upgrades[self._wiring.corridor[upgrades] == self._wiring.corridor[branch]]
                beside = beside[~remedy.closed[beside]]
                kva = grid.rating_kva[beside] + grid.rating_kva[branch] * (board.asset[beside] != board.asset[branch])
                lacking = np.maximum(loading[branch] * grid.rating_kva[branch] - kva, 0)
                larger += beside[np.lexsort((board.price[beside], lacking))[:1]].tolist()
            closed = self._board.replaced(remedy.closed, np.array(larger, int))
            yield Remedy(np.flatnonzero(closed & ~self._standing), closed)

    def _replacing(self) -> np.ndarray:
        """The variants of the branch that is out, and of those that are open."""
        return np.isin(self._board.asset, self._board.asset[self._standing & ~self._now.closed])

    def _upgrades(self, corridors: np.ndarray, barred: np.ndarray) -> Iterator[Remedy]:
        variants = self._board.upgrades(self._chosen, self._stage, corridors)
        for variant in variants[~barred[variants], None]:
            yield Remedy(variant, self._board.replaced(self._now.closed, variant))

    def _strongest(self, corridors: np.ndarray, barred: np.ndarray) -> list[Remedy]:
        """All at once, for where no single one shows a gain."""
        variants = self._board.upgrades(self._chosen, self._stage, corridors)
        variants = variants[~barred[variants]]
        variants = variants[np.diff(self._board.asset[variants], append=-1) != 0]
        return [] if self._now.sound else [Remedy(variants, self._board.replaced(self._now.closed, variants))]

    def _connections(self, routes: np.ndarray, dead: np.ndarray) -> Iterator[Remedy]:
        """The cheapest routes to the dead buses, with each route that touches a dead bus in turn."""
        touching = ~self._wiring.live(self._now.closed)[self._wiring.buses[routes]].all(axis=1)
        for first in routes[touching]:
            yield from self._sized(
                self._board.extended(self._now.closed, self._operator.standing, np.r_[first, routes])
            )

    def _ties(self, routes: np.ndarray, bearing: np.ndarray) -> Iterator[Remedy]:
        """Exchanges as though every route stood, with the buses that are dead hung on by the cheapest."""
        operator, wiring = self._operator, self._wiring
        closed = self._board.extended(self._now.closed, operator.standing, routes)
        further = Operator(
            operator.grid, operator.standing | np.isin(np.arange(len(closed)), routes), operator.original
        )
        may_open = operator.may_open & wiring.corridors(self._now.closed)
        found = further.exchanges(self._now._replace(closed=closed), bearing=bearing, may_open=may_open)
        tried = np.zeros(len(bearing), int)
        broken = wiring.corridors(operator.grid.broken(self._now)[0])
        for tie, opened in zip(found.tie.tolist(), found.opened.tolist(), strict=True):
            if tried[tie] < _OPENINGS or broken[opened]:
                tried[tie] += 1
                yield from self._sized(further.exchanged(closed, tie, opened))

    def _sized(self, closed: np.ndarray) -> Iterator[Remedy]:
        """The new routes that this switching needs, in their cheapest and in their dearest form."""
        closed = self._board.pruned(closed, self._now.closed, self._wanted)
        new = np.flatnonzero(closed & ~self._standing)
        yield Remedy(new, closed)
        dearest = np.append(self._board.first[1:], len(closed))[self._board.asset[new]] - 1
        yield Remedy(dearest, self._board.replaced(closed, dearest))


def _distinct(remedies: Iterable[Remedy]) -> list[Remedy]:
    return list({each.closed.tobytes(): each for each in remedies}.values())
