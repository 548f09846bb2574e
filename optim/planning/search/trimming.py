"""Layouts with one investment dropped, made smaller or put off: all that the quick models cannot rule out."""

from collections.abc import Iterator

import numpy as np

from optim.planning.grid import proposal as grid
from optim.planning.search.histories import lesser_histories
from optim.planning.search.local import LocalSearch

_MODEL_ERROR = 0.1  # by which a quick model may misjudge a change in the running cost
_HANDFUL = 30  # layouts that may be sound, up to which all are tried whatever the model makes of their losses
_FEW = 100  # investments, up to which all are tried where load may be shed, which the model of a tree cannot judge

Tried = set[tuple[int, bytes]]  # assets with their histories


def branch_savings(search: LocalSearch, helpers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The branches' lesser histories, and the most that each could save with the devices `helpers` in service."""
    catalogue, layout = search.catalogue, search.current.layout
    asset, history = lesser_histories(catalogue, layout, slice(0, catalogue.assets["devices"].start))
    gain = catalogue.investment_costs(layout[:, asset]) - catalogue.investment_costs(history)
    if len(asset) and not (search.rules.shedding and catalogue.builds(layout).sum() <= _FEW):
        costs, stages = search.designer.running_costs(helpers), np.arange(len(layout))[:, None]
        dearer = np.where(history >= 0, costs[history, stages] - costs[layout[:, asset], stages], 0).sum(axis=0)
        if (switched := asset < (catalogue.assets["power"].stop if grid.applies(search) else 0)).any():
            dearer[switched] = grid.dearer(search, search.designer, asset[switched], history[:, switched])
        hopeful = dearer * np.where(dearer > 0, 1 - _MODEL_ERROR - search.sample_error, 1 + _MODEL_ERROR)
        if np.isfinite(dearer).sum() <= _HANDFUL:
            hopeful[np.isfinite(dearer) & (dearer > 0)] = 0
        networks = search.networks.values()
        meshed = np.concatenate([network.meshed[: network.branches] for network in networks])
        to_loads = np.hstack([net.leading_to(layout, net.loaded(layout))[:, : net.branches] for net in networks])
        missing = (history < 0) & (layout[:, asset] >= 0)
        gain -= np.where((meshed[asset] | missing.any(axis=0)) & ~switched, 0, hopeful)
        gain[(missing & to_loads[:, asset]).any(axis=0) & ~switched] = 0
    return asset, history, gain


def trimmed_branches(search: LocalSearch, tried: Tried) -> Iterator[np.ndarray]:
    """Layouts with a branch dropped, smaller or later, the greatest possible saving first."""
    layout = search.current.layout
    asset, history, gain = branch_savings(search, search.designer.built(layout))
    for trial in _untried(layout, asset, history, gain - search.least_gain, tried):
        if search.connects(search.tidy(trial)) or search.rules.shedding:
            yield trial


def trimmed_devices(search: LocalSearch, tried: Tried) -> Iterator[np.ndarray]:
    """Layouts with a device dropped, smaller or later. Those are skipped that would not gain even on a copper plate."""
    catalogue, current = search.catalogue, search.current
    asset, history = lesser_histories(catalogue, current.layout, catalogue.assets["devices"])
    for trial in map(search.tidy, _untried(current.layout, asset, history, np.ones(len(asset)), tried)):
        changed = (trial != current.layout).any(axis=1)
        ours, theirs = (
            np.array([operation.cost for operation in search.designer.on_copper_plates(layout)]) @ changed
            for layout in (current.layout, trial)
        )
        hopeful = theirs - (_MODEL_ERROR + search.sample_error) * abs(theirs - ours)
        if catalogue.investment_costs(trial).sum() + hopeful < current.investment + current.running @ changed:
            yield trial


def _untried(
    layout: np.ndarray, asset: np.ndarray, history: np.ndarray, gain: np.ndarray, tried: Tried
) -> Iterator[np.ndarray]:
    for k in np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > 0)]:
        if (key := (int(asset[k]), history[:, k].tobytes())) not in tried:
            tried.add(key)
            trial = layout.copy()
            trial[:, asset[k]] = history[:, k]
            yield trial
