"""A replay in the simulator, from which the convex model takes what it holds fixed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from iesenv.physics.states import States
from optim.model.district import Network


class Reference(NamedTuple):
    """States of the same nodes and steps as the model's, though perhaps with other branches."""

    states: States

    def of_variants(self, net: Network, values: np.ndarray, *, signed: bool = False) -> np.ndarray:
        """Values by replayed branch as values by variant: NaN where a branch was not there."""
        ids = self.states.model.ids
        tables = ("lines", "transformers") if net.carrier == "power" else (f"{net.carrier}_pipes",)
        place = {key: k for k, key in enumerate((table, name) for table in tables for name in ids[table])}
        frame: pd.DataFrame = net.variants
        columns = [place.get(key, -1) for key in zip(frame["table"], frame["id"], strict=True)]
        found = np.c_[values, np.full(len(values), np.nan)][:, columns]
        return np.where(frame["flipped"], -found, found) if signed else found
