"""Every layout of a power network that has few options."""

import math
from itertools import combinations_with_replacement

import numpy as np

from optim.planning.grid.switchboard import Switchboard
from optim.planning.search.catalogue import FORBIDDEN

_MOST_SETS, _MOST_LAYOUTS = 300, 50_000  # of branches that could stand in one stage, and over all stages


def every_history(board: Switchboard) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The assets that have options, their variants [layouts, stages, assets], and each layout's investment cost.

    None if there are too many. A branch is replaced only by a dearer one.
    """
    catalogue = board.catalogue
    assets = [asset for asset in range(board.assets.start, board.assets.stop) if len(catalogue.options(asset))]
    choices = [[int(catalogue.existing[asset]), *catalogue.options(asset)] for asset in assets]
    layouts = math.prod(math.comb(len(each) + catalogue.stages - 1, catalogue.stages) for each in choices)
    if not assets or math.prod(map(len, choices)) > _MOST_SETS or layouts > _MOST_LAYOUTS:
        return None
    histories = [np.array(list(combinations_with_replacement(each, catalogue.stages))) for each in choices]
    picks = np.indices([len(each) for each in histories]).reshape(len(assets), -1)
    costs = np.sum(
        [catalogue.investment_costs(own.T)[pick] for own, pick in zip(histories, picks, strict=True)], axis=0
    )
    variants = np.stack([own[pick] for own, pick in zip(histories, picks, strict=True)], axis=2)
    return np.array(assets), variants[costs < FORBIDDEN / 2], costs[costs < FORBIDDEN / 2]
