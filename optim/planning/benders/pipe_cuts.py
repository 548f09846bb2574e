"""The law of a gas or heat pipe as cuts: its drop in pressure."""

from typing import NamedTuple

import numpy as np

from optim.model.terms import KNEE
from optim.planning.benders.blocks import Blocks
from optim.planning.benders.curves import Curves
from optim.planning.benders.cuts import FLOW_LAWS, BranchCut, Law, least_at_ends, oriented


class PipeDrop(NamedTuple):
    """The drop in potential, from below for sign 1 and from above for sign -1."""

    sign: int
    slack: float = 0.0

    def _curves(self, blocks: Blocks) -> Curves:
        e = blocks.entries
        low, high = oriented(self.sign, e["low"], e["high"])
        return Curves(e["linear"], e["square"], KNEE * np.maximum(-low, 0), low, high)

    def deepest(self, blocks: Blocks, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        weight = shares[blocks.entries["member"]] * blocks.entries["weight"]
        flow = self.sign * values[blocks.sites["flow"]]
        return self._curves(blocks).deepest_slope(blocks.entry_starts, weight, flow)[None]

    def cut(self, blocks: Blocks, slopes: np.ndarray) -> BranchCut:
        s, sign = blocks.sites, self.sign
        gain = blocks.members["gain"][blocks.member_starts[:-1]]
        return BranchCut(
            [(s["tail"], sign * gain), (s["head"], -sign), (s["flow"], -sign * slopes[0])],
            blocks.by_member(self._curves(blocks).offset(slopes[0][blocks.entry_site])) - blocks.members["slack"],
            least_at_ends(blocks, sign * gain, np.full(len(gain), -sign)),
            s["reversible"] | (sign > 0),
        )


PIPE_LAWS: dict[str, Law] = FLOW_LAWS | {"least_drop": PipeDrop(1), "most_drop": PipeDrop(-1)}
