"""One carrier's nodes and branches as the graph of the compiled model."""

from functools import cached_property

import numpy as np
import pandas as pd

from iesenv._graphs import components, incidence, reachable
from iesenv.case import growth, schema, timeline
from iesenv.case.kinds import KINDS
from optim.planning.grid.switchboard import Switchboard, needs_switchboard
from optim.planning.search import radial
from optim.planning.search.carriers import CARRIERS, LEEWAY
from optim.planning.search.catalogue import Catalogue
from optim.planning.search.radial import SUPPLY, VARIANT, RouteGraph, Tree
from optim.planning.search.trees import beyond, root_of, span, spanning_forest


class TreeNetwork:
    """The case's nodes come first, then an end for each chord, and last the source.

    The case's branches are followed by one from the source to each *root*, which is a node with a supply. A *chord* is
    an existing branch that closes a loop or joins two supplies. It leads to an end of its own, so that the graph of
    what exists is a tree, and it keeps the flow that the simulator last found in it.

    A power network with a `switchboard` is no tree that could be sized, and its branches are left to `planning.grid`.
    """

    def __init__(self, catalogue: Catalogue, name: str) -> None:
        self.name, self.catalogue, self.carrier = name, catalogue, CARRIERS[name](catalogue.horizon.case_in(0))
        self.assets, self.variants = catalogue.assets[name], catalogue.variants[name]
        ids, forms = pd.Index(self.carrier.nodes["id"]), catalogue.forms[name]
        branches, devices = forms.drop_duplicates("asset"), catalogue.forms["devices"]
        self.nodes, self.branches = len(ids), len(branches)
        self.load_at = ids.get_indexer(self.carrier.loads["node"])
        self.stages = [self.carrier.in_case(catalogue.horizon.case_in(stage)) for stage in range(catalogue.stages)]
        # Of the loads: those that are always there, and the catalogue's heating types with their variants.
        self.plain = ~self.carrier.loads["heated"].to_numpy(bool)
        variant = pd.Index(catalogue.forms["loads"]["form"]).get_indexer(self.carrier.loads["form"])
        self.heatings = np.flatnonzero(variant >= 0)
        self.heating_variants = catalogue.variants["loads"].start + variant[self.heatings]
        self.roots, self.supply_root = np.unique(ids.get_indexer(self.carrier.supplies["node"]), return_inverse=True)
        ports = np.array([name in KINDS[kind].carriers for kind in devices["kind"]], bool)
        ports &= ~devices["retires"].to_numpy(bool)
        self.device_at = np.where(ports, ids.get_indexer(devices[schema.PORTS[name]]), -1)  # by variant

        self.route = np.r_[branches["offered"].to_numpy(bool), np.zeros(len(self.roots), bool)]
        feeds = np.c_[np.full(len(self.roots), self.nodes), self.roots]
        ends = np.r_[np.c_[ids.get_indexer(branches["from"]), ids.get_indexer(branches["to"])], feeds]
        self._absent = np.c_[catalogue.absent[:, self.variants], np.zeros((catalogue.stages, len(self.roots)), bool)]
        self.switchboard = Switchboard(catalogue) if name == "power" and needs_switchboard(catalogue) else None
        # Whether an existing branch comes, ends, or may be retired or opened.
        self.varies = bool(self._absent.any() or self.switchboard)
        # The spanning forest takes the supplies, lasting branches, passing ones, and routes. The rest are chords.
        passing = np.r_[catalogue.absent[:, catalogue.first[self.assets]].any(axis=0), np.zeros(len(self.roots), bool)]
        passing[: self.branches] |= (branches["status"] == "open").to_numpy(bool)
        rank = np.where(np.arange(len(ends)) < self.branches, 1 + passing + 3 * self.route, 0).astype(float)
        # Regulators come after all pipes, from the highest pressure down, so that the tree passes them forwards.
        self.set_points = self.carrier.set_points(branches)
        self.one_way = np.r_[(branches["table"] == "gas_regulators").to_numpy(bool), np.zeros(len(self.roots), bool)]
        stations = np.flatnonzero(self.one_way & ~self.route)
        by_pressure = np.lexsort((passing[stations], -np.nan_to_num(self.set_points[stations], nan=np.inf)))
        rank[stations[by_pressure]] = np.linspace(3, 4, len(stations), endpoint=False)
        self.chords = np.flatnonzero(~spanning_forest(ends, self.nodes + 1, rank) & ~self.route)
        self._closing, self.joins = ends[self.chords], ends.copy()
        self.source = self.nodes + len(self.chords)
        ends[self.chords, 1], ends[self.branches :, 0] = np.arange(self.nodes, self.source), self.source
        self.graph = self._graph(ends, forms)
        self.is_root = np.isin(np.arange(self.source + 1), self.roots)
        self.branch = np.repeat(np.arange(len(ends)), np.diff(self.graph.first_variant))  # of each variant
        self.load_places, self.device_places = (
            incidence(at, self.source + 1).T.tocsr() for at in (self.load_at, self.device_at)
        )

    def _graph(self, ends: np.ndarray, forms: pd.DataFrame) -> RouteGraph:
        catalogue, own = self.catalogue, self.variants
        variants = np.r_[self.carrier.variants(forms), np.zeros(len(self.roots), VARIANT)]
        real, feeds = np.split(variants, [len(forms)])
        real["price"], real["offered"] = catalogue.price[own], catalogue.offered[own]
        # A supply's flow is counted in kW. One alone gives what it must, whatever the routes.
        limits = [timeline.table(now.case, now.supplies["max_kw"]).max(axis=0) for now in self.stages]
        most = np.bincount(self.supply_root, np.max(limits, axis=0)) if len(self.roots) > 1 else np.inf
        feeds["law"], feeds["rating"] = SUPPLY, most
        variants["rating"] *= 1 + LEEWAY
        first = np.r_[catalogue.first[self.assets] - own.start, len(forms) + np.arange(len(self.roots) + 1)]
        by_node = np.argsort(ends.ravel(), kind="stable")
        first_link = np.searchsorted(ends.ravel()[by_node], np.arange(self.source + 2))
        spells = np.pad(catalogue.spell_costs[own], ((0, len(self.roots)), (0, 0), (0, 0)))
        absent = np.ascontiguousarray(self._absent.T)
        return RouteGraph(np.ascontiguousarray(ends), first, variants, first_link, by_node // 2, spells, absent)

    @cached_property
    def reached(self) -> np.ndarray:
        """The nodes that some plan can feed."""
        return radial.grow(self.graph, np.ones(len(self.route), bool)).parent >= 0

    @cached_property
    def reachable(self) -> np.ndarray:
        """[nodes, stages]: those that some plan can feed in each stage, by the branches that can be there in it."""
        allowed = np.c_[
            self.catalogue.costs.allowed[:, self.variants], np.ones((len(self._absent), len(self.roots)), bool)
        ]
        if not len(self.route):
            return np.zeros((self.source + 1, len(allowed)), bool)
        return self._fed_by(np.logical_or.reduceat(allowed & ~self._absent, self.graph.first_variant[:-1], axis=1))

    def _fed_by(self, there: np.ndarray) -> np.ndarray:
        """[nodes, stages] from the branches that are `there[stages, branches]`. A chord feeds its true ends.

        Gas does not pass a regulator backwards.
        """
        if not self.varies:
            return np.column_stack([radial.grow(self.graph, stage).parent >= 0 for stage in there])
        fed = np.zeros((self.source + 1, len(there)), bool)
        for stage, branches in enumerate(there):
            arcs = np.r_[self.joins[branches], self.joins[branches & ~self.one_way, ::-1]]
            fed[: self.nodes, stage] = np.isin(np.arange(self.nodes), reachable(self.nodes + 1, arcs, self.roots))
        fed[self.nodes : self.source] = fed[self._closing[:, 0]] & there[:, self.chords].T
        return fed

    @cached_property
    def fed(self) -> np.ndarray:
        """The nodes that are fed today."""
        return radial.grow(self.graph, ~self.route).parent >= 0

    @cached_property
    def root_zone(self) -> np.ndarray:
        """A number for each root, the same for those that existing branches join."""
        joined = root_of(radial.grow(self.graph, ~self.route))[self._closing]
        return np.unique(components(self.nodes, joined)[self.roots], return_inverse=True)[1]

    @cached_property
    def meshed(self) -> np.ndarray:
        """The branches of the existing loops, whose flows depend on their sizes."""
        meshed = self._on_loops(radial.grow(self.graph, ~self.route), self._closing)
        meshed[self.chords] = True
        return meshed

    @cached_property
    def contested(self) -> np.ndarray:
        """The routes that a plan has a choice about."""
        chosen = span(self.graph, ~self.route)
        spare = ~chosen & self.reached[self.graph.ends[:, 0]]
        return self.route & (spare | self._on_loops(radial.grow(self.graph, chosen), self.graph.ends[spare]))

    @cached_property
    def spanning_tree(self) -> Tree:
        """A tree of all nodes that can be reached, without the chords."""
        chosen = span(self.graph, ~self.route)
        chosen[self.chords] = False
        return radial.grow(self.graph, chosen)

    @cached_property
    def bridges(self) -> np.ndarray:
        """The branches that are the only way to what lies beyond them."""
        chosen = np.isin(np.arange(len(self.route)), self.spanning_tree.branch)
        return chosen & ~self._on_loops(self.spanning_tree, self.joins[~chosen & self.reached[self.joins[:, 0]]])

    def _on_loops(self, tree: Tree, closing: np.ndarray) -> np.ndarray:
        """The branches of a tree that lie on the loops which some `closing` branches make.

        Such a branch has just one end of a closing branch beyond it. The two ends get opposite random marks, so the
        marks beyond it do not add up to 0.
        """
        marks, values = np.zeros(self.source + 1), np.random.default_rng(0).integers(1, 2**30, len(closing))
        np.add.at(marks, closing, np.c_[values, -values])
        on_loop = np.zeros(len(self.route), bool)
        on_loop[tree.branch[tree.order[1:]]] = beyond(tree, marks[:, None])[tree.order[1:], 0] != 0
        return on_loop

    @cached_property
    def live(self) -> np.ndarray:
        """[stages, loads]: whether each would draw anything."""
        live = []
        for stage, now in enumerate(self.stages, 1):
            loads = now.loads
            draws = {
                name: timeline.series(now.case, name).any() for name in {*loads["profile"], *loads["kvar_profile"]}
            }
            active, reactive = (
                (loads[size] != 0).to_numpy(bool) & np.array([draws[name] for name in loads[profile]], bool)
                for size, profile in (("kw", "profile"), ("kvar", "kvar_profile"))
            )
            there = growth.load_factors(now.case, stage, loads) != 0
            live.append((active | (reactive & (self.name == "power"))) & there)
        return np.array(live)

    def loads_on(self, layout: np.ndarray) -> np.ndarray:
        """[stages, loads]: the plain ones, and the heating types that the layout has."""
        on = np.tile(self.plain, (len(layout), 1))
        on[:, self.heatings] = self.catalogue.has(layout, self.heating_variants)
        return on

    def drawing(self, layout: np.ndarray) -> np.ndarray:
        """[nodes, stages]: where a load is."""
        return self.load_places @ (self.live & self.loads_on(layout)).T.astype(float) > 0

    def loaded(self, layout: np.ndarray) -> np.ndarray:
        """[nodes, stages]: where a load within reach is or has been. A route that is built stays."""
        return np.logical_or.accumulate(self.drawing(layout) & self.reachable, axis=1)

    def needed(self, layout: np.ndarray) -> np.ndarray:
        """[nodes, stages]: those that are fed today, or must be for a load or one of the layout's devices."""
        equipped = np.logical_or.accumulate(self._equipped(layout) & self.reachable, axis=1)
        return self.loaded(layout) | self.fed[:, None] | equipped

    def connects(self, layout: np.ndarray) -> bool:
        """Whether a supply reaches each of the layout's devices, and each load that it could reach."""
        return not (self.wanted(layout) & ~self.connected(layout)).any()

    def wanted(self, layout: np.ndarray) -> np.ndarray:
        """[nodes, stages]: where a layout has a load or a device that a supply could reach."""
        return (self.drawing(layout) | self._equipped(layout)) & self.reachable

    def _equipped(self, layout: np.ndarray) -> np.ndarray:
        needed = np.zeros((self.source + 1, len(layout)), bool)
        devices = self.catalogue.templates(layout[:, self.catalogue.assets["devices"]])
        stage, site = np.nonzero(devices >= 0)
        at = self.device_at[devices[stage, site] - self.catalogue.variants["devices"].start]
        needed[at[at >= 0], stage[at >= 0]] = True
        return needed

    def in_use(self, layout: np.ndarray) -> np.ndarray:
        """The branches that a layout has in the end."""
        return self.choice(layout)[-1] >= 0

    def choice(self, layout: np.ndarray) -> np.ndarray:
        """[stages, branches]: a layout's variants in the graph's own numbers, with the branches to the supplies."""
        own = layout[:, self.assets]
        feeds = np.tile(self.graph.first_variant[self.branches : -1], (len(layout), 1))
        return np.ascontiguousarray(np.c_[np.where(own >= 0, own - self.variants.start, -1), feeds])

    def put(self, choice: np.ndarray, layout: np.ndarray) -> None:
        """Write a `choice` into a layout."""
        own = choice[:, : self.branches]
        layout[:, self.assets] = np.where(own >= 0, own + self.variants.start, -1)

    def placed(self, choice: np.ndarray, layout: np.ndarray) -> np.ndarray:
        """A copy of a layout with a `choice` written into it."""
        self.put(choice, layout := layout.copy())
        return layout

    def connected(self, layout: np.ndarray) -> np.ndarray:
        """[nodes, stages]: those that a supply reaches."""
        return self._fed_by(self.in_service(layout))

    def in_service(self, layout: np.ndarray) -> np.ndarray:
        """[stages, branches]: those that stand and are closed."""
        choice = self.choice(layout)
        found = (choice >= 0) & ~np.take_along_axis(self._absent, choice.clip(0), axis=1)
        if self.switchboard:
            found[:, : self.branches] &= self.switchboard.switched_on(layout)
        return found

    def leading_to(self, layout: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """[stages, branches]: those on the way from a supply to any of the `nodes[nodes, stages]`."""
        tree, leading = radial.grow(self.graph, self.in_use(layout)), np.zeros((len(layout), len(self.route)), bool)
        leading[:, tree.branch[tree.order[1:]]] = beyond(tree, nodes)[tree.order[1:]].T > 0
        return leading

    def tidy(self, layout: np.ndarray) -> None:
        """In place: take out the routes that lead nowhere, and retire no branch while a load needs it."""
        if self.switchboard:
            self.switchboard.tidy(layout, self.wanted(layout))
            return
        self._keep_serving(layout)
        if self.route.any():
            self._prune(layout)

    def _prune(self, layout: np.ndarray) -> None:
        """Take out each route in the stages in which it leads nowhere."""
        ever = np.logical_or.accumulate(self.connected(layout), axis=1)
        useful = self.leading_to(layout, self.needed(layout) & ever)
        self.put(np.where(self.route & ~useful, -1, self.choice(layout)), layout)

    def _keep_serving(self, layout: np.ndarray) -> None:
        """Put off the retirement of each branch until no load needs it."""
        own = layout[:, self.assets]
        if (retired := np.append(self.catalogue.retires, False)[own]).any():
            serving = (self.leading_to(layout, self.drawing(layout)) & ~self.meshed)[:, : self.branches]
            needed = np.logical_or.accumulate(serving[::-1])[::-1]
            for stage in range(len(own)):
                before = own[stage - 1] if stage else self.catalogue.existing[self.assets]
                own[stage] = np.where(retired[stage] & needed[stage], before, own[stage])
