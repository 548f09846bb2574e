"""Other histories of one asset. A *history* is its variant in each stage."""

import numpy as np

from optim.planning.search.catalogue import Catalogue


def lesser_histories(catalogue: Catalogue, layout: np.ndarray, among: slice) -> tuple[np.ndarray, np.ndarray]:
    """The asset, and the history [stages, n], of each way to build less or later."""
    sites, histories = [], []
    stages, assets = np.nonzero(catalogue.builds(layout)[:, among])
    for stage, asset in zip(stages.tolist(), (assets + among.start).tolist(), strict=True):
        history = layout[:, asset].tolist()
        built, before = history[stage], history[stage - 1] if stage else int(catalogue.existing[asset])
        stop = next((later for later in range(stage, len(history)) if history[later] != built), len(history))
        spells = [[before] * delay + [built] * (stop - stage - delay) for delay in range(1, stop - stage + 1)]
        spells += [
            [cheaper] * (stop - stage) for cheaper in range(catalogue.options(asset).start, catalogue.template[built])
        ]
        spells += [[history[stop]] * (stop - stage)] if stop < len(history) else []  # build once, not twice
        sites += [asset] * len(spells)
        histories += [history[:stage] + spell + history[stop:] for spell in spells]
    return np.array(sites, int), np.array(histories, int).reshape(-1, len(layout)).T


def stronger_histories(catalogue: Catalogue, history: np.ndarray, stage: int, variant: int) -> list[np.ndarray]:
    """With at least this variant from a stage on. What is built by then may also be it from the start."""
    later = np.r_[history[:stage], np.maximum(history[stage:], variant)]
    if history[stage] < 0 or not catalogue.offered[history[stage]]:
        return [later]
    return [later, np.where(history == history[stage], variant, later)]
