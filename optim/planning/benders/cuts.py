"""A branch's law as cuts on the master's blocks, with an exact multiplier for every size.

A law turns a few numbers per site, its slopes, into a cut that holds for every plan, whatever the slopes. `deepest`
finds the slopes that the master's present solution breaks most.
"""

from typing import NamedTuple, Protocol

import numpy as np

from optim.planning.benders.blocks import Blocks


class BranchCut(NamedTuple):
    """For each site: the sum of the terms >= `built` of the variant in service, or `unbuilt` where there is none."""

    terms: list[tuple[np.ndarray, np.ndarray | float]]
    built: np.ndarray
    unbuilt: np.ndarray | float = 0.0
    applies: np.ndarray | bool = True


class Law(Protocol):
    @property
    def slack(self) -> float:
        """How far the law may be missed, in tolerances times its first term. A loss needs less care than a limit."""

    def deepest(self, blocks: Blocks, values: np.ndarray, shares: np.ndarray) -> np.ndarray: ...

    def cut(self, blocks: Blocks, slopes: np.ndarray) -> BranchCut: ...


class Within(NamedTuple):
    """sign * a site's column >= sign * a bound of the variant in service."""

    column: str
    bound: str
    sign: int
    slack: float = 0.0

    def deepest(self, blocks: Blocks, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.zeros((0, len(blocks.sites["flow"])))

    def cut(self, blocks: Blocks, slopes: np.ndarray) -> BranchCut:
        return BranchCut([(blocks.sites[self.column], self.sign)], self.sign * blocks.members[self.bound])


FLOW_LAWS: dict[str, Law] = {"least_flow": Within("flow", "low", 1), "most_flow": Within("flow", "high", -1)}


def oriented(sign: int, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of sign * a flow."""
    return (low, high) if sign > 0 else (-high, -low)


def least_at_ends(
    blocks: Blocks, tail: np.ndarray, head: np.ndarray, site: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The least of tail * the tail's potential + head * the head's, within their limits."""
    s = blocks.sites
    at_tail, at_head = (
        np.minimum(weight * s[f"{end}_floor"][site], weight * s[f"{end}_ceiling"][site])
        for end, weight in (("tail", tail), ("head", head))
    )
    return at_tail + at_head
