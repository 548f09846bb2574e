"""A layout's power network as sets of branches, and back. Each variant is a branch of the wiring."""

from collections.abc import Iterator

import numpy as np

from iesenv.case import merging
from optim.grid import trees
from optim.grid.security import has_rule
from optim.grid.wiring import TABLES, Wiring
from optim.model.forms import asset_forms, values_in
from optim.planning.search.catalogue import FORBIDDEN, Catalogue
from optim.planning.search.histories import stronger_histories


def tapped(catalogue: Catalogue) -> np.ndarray:
    """Whether each variant of a line or transformer has a tap changer."""
    forms = catalogue.forms["power"]
    return (forms["least_tap"] < forms["most_tap"]).to_numpy(bool)


def needs_switchboard(catalogue: Catalogue) -> bool:
    forms = catalogue.forms["power"]
    branches = forms.drop_duplicates("asset")
    corridor = np.sort(branches[["from", "to"]].to_numpy(str), axis=1)
    _, number, count = np.unique(corridor, axis=0, return_inverse=True, return_counts=True)
    parallel = branches["offered"].to_numpy(bool) & (count > 1)[number.ravel()]
    offers_taps = (tapped(catalogue) & forms["offered"].to_numpy(bool)).any()
    return bool(
        len(forms) and (has_rule(catalogue.case) or len(catalogue.forms["switches"]) or parallel.any() or offers_taps)
    )


class Switchboard:
    """Sets of branches are [stages, variants], and of buses [nodes, stages], as a `TreeNetwork` has them."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue, self.assets, self.variants = catalogue, catalogue.assets["power"], catalogue.variants["power"]
        case, forms, tables = catalogue.case, catalogue.forms["power"], {}
        for table in TABLES:
            frame, rows = asset_forms(case, table, True), forms["form"][forms["table"] == table].to_numpy(int)
            tables[table] = merging.take({name: frame[name].to_numpy() for name in frame}, rows)
        self.wiring = wiring = Wiring(case, tables)
        self.asset = catalogue.asset[self.variants] - self.assets.start  # of each variant
        self.first = catalogue.first[self.assets] - self.variants.start  # the first variant of each asset
        self.retires, self.price = catalogue.retires[self.variants], catalogue.price[self.variants]
        self.allowed = catalogue.costs.allowed[:, self.variants] & ~catalogue.absent[:, self.variants]
        self._given = wiring.column("status")[self.first] != "open"
        self._switched = np.flatnonzero(values_in(case, forms, "switchable")[self.first] > 0)
        today = catalogue.layout([])
        self.original = [wiring.corridors(closed) for closed in self.closed(today)]
        self._fixed_today = wiring.corridors(self.standing(today)[0] & ~wiring.switchable)

    def standing(self, layout: np.ndarray) -> np.ndarray:
        chosen = layout[:, self.assets][:, self.asset] == np.arange(self.variants.start, self.variants.stop)
        return chosen & ~self.catalogue.absent[:, self.variants]

    def switched_on(self, layout: np.ndarray) -> np.ndarray:
        """[stages, assets]: whether each is closed if it stands."""
        on, switches = np.tile(self._given, (len(layout), 1)), layout[:, self.catalogue.assets["switches"]]
        opens = self.catalogue.first[self.catalogue.assets["switches"]]
        on[:, self._switched] = np.where(switches < 0, on[:, self._switched], switches > opens)
        return on

    def closed(self, layout: np.ndarray) -> np.ndarray:
        return self.standing(layout) & self.switched_on(layout)[:, self.asset]

    def put(self, closed: np.ndarray, layout: np.ndarray) -> None:
        """Set the switches of a layout, in place. None is touched before it must be, or while nothing stands."""
        stands, on = (np.logical_or.reduceat(each, self.first, axis=1) for each in (self.standing(layout), closed))
        state, touched = self._given[self._switched], np.zeros(len(self._switched), bool)
        opens = self.catalogue.first[self.catalogue.assets["switches"]]
        for stage in range(len(layout)):
            wanted = np.where(stands[stage, self._switched], on[stage, self._switched], state)
            state, touched = wanted, touched | (wanted != state)
            layout[stage, self.catalogue.assets["switches"]] = np.where(touched, opens + state, -1)

    def moved(self, closed: np.ndarray, before: np.ndarray, standing: np.ndarray) -> np.ndarray:
        """A switching of the branches that stood `before`, for those of one stage now. What is new is closed."""
        on, stood = (np.logical_or.reduceat(each, self.first) for each in (closed, before))
        return standing & (on | ~stood)[self.asset]

    def looping(self, standing: np.ndarray, stage: int) -> np.ndarray:
        """The branches that a plan has built into a loop which no switch can open."""
        wiring, fixed = self.wiring, standing & ~self.wiring.switchable
        corridors = np.flatnonzero(wiring.corridors(fixed) & (self._fixed_today | ~self.original[stage]))
        kept = wiring.closing(
            corridors[np.argsort(~self.original[stage][corridors], kind="stable")], self.original[stage]
        )
        return fixed & ~(kept | self.original[stage])[wiring.corridor]

    def invested(self, layout: np.ndarray) -> float:
        return float(self.catalogue.investment_costs(layout[:, self.assets]).sum())

    def allows(self, layout: np.ndarray) -> bool:
        looping = (self.looping(own, stage).any() for stage, own in enumerate(self.standing(layout)))
        return self.invested(layout) < FORBIDDEN / 2 and not any(looping)

    def built(self, layout: np.ndarray, stage: int, branches: np.ndarray) -> np.ndarray:
        """A copy of the layout in which these branches stand by a stage."""
        catalogue, layout = self.catalogue, layout.copy()
        for variant in (self.variants.start + branches).tolist():
            history = layout[:, catalogue.asset[variant]]
            if not catalogue.offered[variant]:  # It has been retired.
                history[: stage + 1] = variant
                continue
            histories = np.transpose(stronger_histories(catalogue, history, stage, variant))
            history[:] = histories[:, catalogue.investment_costs(histories).argmin()]
        return layout

    def replaced(self, closed: np.ndarray, branches: np.ndarray) -> np.ndarray:
        """A switching with these numbered branches closed, in the place of their assets' other variants."""
        closed = closed & ~np.isin(self.asset, self.asset[branches])
        closed[branches] = True
        return closed

    def tidy(self, layout: np.ndarray, wanted: np.ndarray) -> None:
        """In place: no new loop, and each wanted bus switched in if it can be."""
        for stage, standing in enumerate(self.standing(layout)):
            late = self.assets.start + self.asset[self.looping(standing, stage)]
            layout[: stage + 1, late] = self.catalogue.existing[late]
        stages = zip(
            self.closed(layout), self.standing(layout), self.original, wanted[: self.wiring.source].T, strict=True
        )
        self.put(np.array([self.wiring.repaired(*each) for each in stages]), layout)

    def cheapest(self, standing: np.ndarray, stage: int) -> np.ndarray:
        """For each corridor in which nothing stands, the cheapest branch that could be built."""
        wiring = self.wiring
        free = (
            self.allowed[stage] & self.catalogue.offered[self.variants] & ~wiring.corridors(standing)[wiring.corridor]
        )
        variants = np.flatnonzero(free)[np.argsort(self.price[free], kind="stable")]
        return variants[np.sort(np.unique(wiring.corridor[variants], return_index=True)[1])]

    def extended(self, closed: np.ndarray, standing: np.ndarray, further: np.ndarray) -> np.ndarray:
        """With the standing branches, and then the numbered `further` ones, that reach a bus which is dead so far."""
        wiring, now = self.wiring, self.wiring.corridors(closed)
        order = np.r_[np.flatnonzero(now), np.flatnonzero(wiring.corridors(standing)), wiring.corridor[further]]
        new = (wiring.closing(order, np.zeros_like(now)) & ~now)[wiring.corridor]
        return closed | (new & (standing | np.isin(np.arange(len(closed)), further)))

    def pruned(self, closed: np.ndarray, kept: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The `closed` branches without those that lead to no wanted bus, unless they are to be `kept`."""
        tree = self.wiring.tree(self.wiring.corridors(closed))
        return closed & (kept | trees.leading_to(tree, self.wiring.nodes(wanted))[self.wiring.corridor])

    def reach(self, layout: np.ndarray, wanted: np.ndarray) -> None:
        """Build, in place, cheap routes to the wanted buses that no supply reaches."""
        for stage in range(len(layout)):
            closed, standing = self.closed(layout)[stage], self.standing(layout)[stage]
            reaching = self.extended(closed, standing, self.cheapest(standing, stage))
            new = np.flatnonzero(self.pruned(reaching, closed, wanted[: self.wiring.source, stage]) & ~standing)
            at = self.assets.start + self.asset[new]
            layout[stage:, at] = np.maximum(layout[stage:, at], self.variants.start + new)

    def upgrades(self, chosen: np.ndarray, stage: int, corridors: np.ndarray) -> np.ndarray:
        """The dearer variants in these corridors than those `chosen` by one stage of a layout, second branches too."""
        now = chosen[self.assets][self.asset] - self.variants.start
        retired = (now >= 0) & self.retires[now.clip(0)]
        dearer = np.where(retired, np.arange(len(now)) < now, np.arange(len(now)) > now)
        return np.flatnonzero(dearer & self.allowed[stage] & corridors[self.wiring.corridor])

    def stronger(
        self, layout: np.ndarray, stage: int, loaded: np.ndarray, buses: np.ndarray
    ) -> Iterator[tuple[int, int]]:
        """The asset and variant of each upgrade for these `loaded` assets, or on the way to these buses."""
        wiring, closed = self.wiring, self.closed(layout)[stage]
        corridors = trees.leading_to(wiring.tree(wiring.corridors(closed)), wiring.nodes(buses))
        for variant in self.upgrades(layout[stage], stage, corridors | wiring.corridors(loaded[self.asset])).tolist():
            yield self.assets.start + self.asset[variant], self.variants.start + variant
