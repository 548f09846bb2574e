"""Layouts with one branch made stronger, where the simulator shows a limit broken or holding the dispatch back."""

from collections.abc import Iterator

import numpy as np

from iesenv.case import schema
from iesenv.physics.states import States
from optim.planning.replay import violations
from optim.planning.search.histories import stronger_histories
from optim.planning.search.local import LocalSearch


def reinforcements(search: LocalSearch, congestion_cost: np.ndarray) -> Iterator[np.ndarray]:
    """Layouts with one stronger branch, the cheapest for what they relieve first.

    In a sound layout it must cost less than the congestion of the stages that it changes. In an unsound one, every
    branch that bears on a broken limit is tried.
    """
    catalogue, current = search.catalogue, search.current
    found: dict[tuple[int, bytes], tuple[float, np.ndarray]] = {}
    for stage, states in enumerate(search.designer.states):
        if not current.sound and not current.severity[stage]:
            continue
        for asset, variant in _stronger(search, stage, states):
            for trial in stronger_histories(catalogue, current.layout[:, asset], stage, variant):
                more = float(np.diff(catalogue.investment_costs(np.c_[current.layout[:, asset], trial]))[0])
                relieved = congestion_cost[trial != current.layout[:, asset]].sum()
                if not current.sound or more < relieved:
                    found[asset, trial.tobytes()] = more / relieved if current.sound else more, trial
    for (asset, _), (_, history) in sorted(found.items(), key=lambda item: item[1][0]):
        layout = current.layout.copy()
        layout[:, asset] = history
        yield layout


def _stronger(search: LocalSearch, stage: int, states: States) -> Iterator[tuple[int, int]]:
    """For each branch that bears on a limit: its next size, its largest, and the least with `mu` times the need."""
    layout, limits = search.current.layout, states.model.limits.assign(margin=states.margin.max(axis=0))
    held_back = search.current.sound or search.catalogue.has_sessions  # Vehicles go short before a limit breaks.
    limits = limits[limits["margin"] > (violations.AT_LIMIT if held_back else 0)]
    for name, network in search.networks.items():
        mine = limits[limits["table"].map(violations.carrier_of) == name]
        names = [search.catalogue.names[variant][:2] for variant in search.catalogue.first[network.assets]]
        loading = dict(zip(zip(mine["table"], mine["id"], strict=True), 1 + mine["margin"], strict=True))
        need = np.array([loading.get(branch, 0.0) for branch in names])
        at_limit = np.zeros(network.source + 1, bool)
        at_limit[: network.nodes] = network.carrier.nodes["id"].isin(mine["id"][mine["table"] == schema.NODES[name]])
        if network.switchboard:
            if not search.current.sound:  # What pays is for its own search to find.
                yield from network.switchboard.stronger(layout, stage, need > 0, at_limit[: network.nodes])
            continue
        bearing = (need > 0) | network.leading_to(layout, at_limit[:, None])[0, : network.branches]
        if len(mine) or (name == "power" and not states.solved.all()):
            bearing |= network.meshed[: network.branches]
        choice, rating = network.choice(layout)[stage], network.graph.variants["rating"]
        for branch in np.flatnonzero(bearing & (choice[: network.branches] >= 0)).tolist():
            dearer = np.arange(choice[branch] + 1, network.graph.first_variant[branch + 1])
            dearer = dearer[~search.catalogue.retires[network.variants.start + dearer]]
            enough = dearer[rating[dearer] >= search.mu * need[branch] * min(rating[choice[branch]], 1e30)]
            for variant in {*dearer[:1], *enough[:1], *dearer[-1:]}:
                yield network.assets.start + branch, network.variants.start + variant
