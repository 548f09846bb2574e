"""The laws of a line or transformer as cuts: its drop in voltage, its losses and its rating."""

from typing import NamedTuple

import numpy as np

from optim.model.networks.power import LEAST_COSINE
from optim.planning.benders.blocks import Blocks
from optim.planning.benders.curves import Curves
from optim.planning.benders.cuts import FLOW_LAWS, BranchCut, Law, Within, least_at_ends, oriented

_RANGES = ("low", "high"), ("reactive_low", "reactive_high")
# On a route that is only partly built, a slope on the voltage costs more than it brings. From these shares it pays.
_BUILT_FOR_LOSS, _BUILT_FOR_RATING = 0.7, 0.9


def _mix(blocks: Blocks, shares: np.ndarray, name: str) -> np.ndarray:
    """A property of the variants, mixed as the solution mixes them."""
    return blocks.by_site((shares + 1e-12) * blocks.members[name]) / blocks.by_site(shares + 1e-12)


class VoltageDrop(NamedTuple):
    """u - w = 2 (r P + x Q), from below for sign 1 and from above for sign -1. Slopes: on P, Q, tail and head."""

    sign: int
    slack: float = 0.0

    def _curves(self, blocks: Blocks) -> list[Curves]:
        m, flat = blocks.members, np.zeros(len(blocks.members["r"]))
        return [
            Curves(2 * m[series], flat, flat - np.inf, *oriented(self.sign, m[low], m[high]))
            for series, (low, high) in zip("rx", _RANGES, strict=True)
        ]

    def deepest(self, blocks: Blocks, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        slopes = [
            curves.deepest_slope(blocks.member_starts, shares, self.sign * values[blocks.sites[name]])
            for curves, name in zip(self._curves(blocks), ("flow", "reactive"), strict=True)
        ]
        return np.array([*slopes, _mix(blocks, shares, "tail_gain"), _mix(blocks, shares, "head_gain")])

    def cut(self, blocks: Blocks, slopes: np.ndarray) -> BranchCut:
        s, m, site, sign = blocks.sites, blocks.members, blocks.members["site"], self.sign
        on_p, on_q, tail, head = slopes
        active, reactive = self._curves(blocks)
        other_ratio = least_at_ends(
            blocks, sign * (tail[site] - m["tail_gain"]), sign * (m["head_gain"] - head[site]), site
        )
        return BranchCut(
            [
                (s["tail"], sign * tail),
                (s["head"], -sign * head),
                (s["flow"], -sign * on_p),
                (s["reactive"], -sign * on_q),
            ],
            active.offset(on_p[site]) + reactive.offset(on_q[site]) + other_ratio,
            least_at_ends(blocks, sign * tail, -sign * head),
            s["reversible"] | (sign > 0),
        )


class _Potential(NamedTuple):
    """The mean of a site's two potentials, with the largest gains of its variants, so that none sees more."""

    tail: np.ndarray
    head: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks, gain: np.ufunc = np.maximum) -> "_Potential":
        tail, head = (
            gain.reduceat(blocks.members[f"{end}_gain"], blocks.member_starts[:-1]) / 2 for end in ("tail", "head")
        )
        return cls(tail, head, least_at_ends(blocks, tail, head), -least_at_ends(blocks, -tail, -head))

    def at(self, blocks: Blocks, values: np.ndarray) -> np.ndarray:
        return self.tail * values[blocks.sites["tail"]] + self.head * values[blocks.sites["head"]]

    def terms(self, blocks: Blocks, slope: np.ndarray) -> list[tuple[np.ndarray, np.ndarray | float]]:
        return [(blocks.sites["tail"], slope * self.tail), (blocks.sites["head"], slope * self.head)]


class Loss(NamedTuple):
    """loss >= series * (P^2 + Q^2) / v. Slopes: on P, on Q, on v, and the v at which the sizes are priced."""

    column: str
    series: str
    slack: float

    def _curves(self, blocks: Blocks, v: np.ndarray) -> list[Curves]:
        e = blocks.entries
        square = np.maximum(e[self.series], 0) / v[blocks.entry_site]
        flat = np.zeros(len(square))
        return [Curves(flat, square, flat - np.inf, e[low], np.maximum(e[high], e[low])) for low, high in _RANGES]

    def deepest(self, blocks: Blocks, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        v = _Potential.of(blocks).at(blocks, values)
        weight = shares[blocks.entries["member"]] * blocks.entries["weight"]
        slopes, lost = [], 0.0
        for curves, name in zip(self._curves(blocks, v), ("flow", "reactive"), strict=True):
            slopes.append(curves.deepest_slope(blocks.entry_starts, weight, values[blocks.sites[name]]))
            lost += curves.value(curves.best_flow(slopes[-1][blocks.entry_site]))
        used = blocks.by_site(shares)
        on_v = np.add.reduceat(weight * lost, blocks.entry_starts[:-1]) / v
        return np.array([*slopes, np.where(used > _BUILT_FOR_LOSS, on_v / np.maximum(used, _BUILT_FOR_LOSS), 0), v])

    def cut(self, blocks: Blocks, slopes: np.ndarray) -> BranchCut:
        s, site, potential = blocks.sites, blocks.entry_site, _Potential.of(blocks)
        on_p, on_q, on_v, v = slopes
        lost, gained = 0.0, 0.0
        for curves, slope in zip(self._curves(blocks, v), (on_p[site], on_q[site]), strict=True):
            flow = curves.best_flow(slope)
            lost, gained = lost + curves.value(flow), gained + slope * flow
        # The least over the flows is convex in v, so its tangent at `v` bounds it over all voltages.
        tilt = on_v[site] - lost / v[site]
        swing = np.minimum(tilt * (potential.floor - v)[site], tilt * (potential.ceiling - v)[site])
        return BranchCut(
            [(s[self.column], 1), (s["flow"], -on_p), (s["reactive"], -on_q), *potential.terms(blocks, on_v)],
            blocks.by_member(lost - gained + (on_v * v)[site] + swing) + blocks.members[f"{self.column}_low"],
            np.minimum(on_v * potential.floor, on_v * potential.ceiling),
        )


class Chord(NamedTuple):
    """The loss lies below its chord over the ranges of P and Q. Slopes: on P and on Q.

    Without this, losses that are not real would lower a voltage, or earn a negative price.
    """

    slack: float = 10.0

    def _squares(self, blocks: Blocks) -> np.ndarray:
        e, floor = blocks.entries, _Potential.of(blocks, np.minimum).floor
        return np.maximum(e["r"], 0) / (LEAST_COSINE * floor[blocks.entry_site])

    def deepest(self, blocks: Blocks, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        e, mix = blocks.entries, shares + 1e-12
        slopes = (blocks.by_member(self._squares(blocks) * (e[low] + e[high])) for low, high in _RANGES)
        return np.array([blocks.by_site(mix * slope) / blocks.by_site(mix) for slope in slopes])

    def cut(self, blocks: Blocks, slopes: np.ndarray) -> BranchCut:
        s, e, square = blocks.sites, blocks.entries, self._squares(blocks)
        on_p, on_q = (
            np.maximum(*((square * e[end] - slope[blocks.entry_site]) * e[end] for end in ends))
            for slope, ends in zip(slopes, _RANGES, strict=True)
        )
        terms: list[tuple[np.ndarray, np.ndarray | float]] = [
            (s["loss"], -1),
            (s["flow"], slopes[0]),
            (s["reactive"], slopes[1]),
        ]
        return BranchCut(terms, -blocks.by_member(on_p + on_q) - blocks.members["loss_shunt_high"])


class Rating(NamedTuple):
    """|P + jQ| <= I sqrt(v). Slopes: the direction of the flow, and that on v."""

    slack: float = 0.0

    def deepest(self, blocks: Blocks, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        angle = np.arctan2(values[blocks.sites["reactive"]], values[blocks.sites["flow"]])
        current = blocks.by_site(shares * np.sqrt(blocks.members["most_squared_current"]))
        on_v = current / (2 * np.sqrt(_Potential.of(blocks).at(blocks, values)))
        return np.array([angle, np.where(blocks.by_site(shares) > _BUILT_FOR_RATING, on_v, 0)])

    def cut(self, blocks: Blocks, slopes: np.ndarray) -> BranchCut:
        s, site, potential = blocks.sites, blocks.members["site"], _Potential.of(blocks)
        angle, on_v = slopes[0], np.abs(slopes[1])
        current = np.sqrt(blocks.members["most_squared_current"])
        v = np.clip((current / np.maximum(2 * on_v[site], 1e-30)) ** 2, potential.floor[site], potential.ceiling[site])
        return BranchCut(
            [(s["flow"], -np.cos(angle)), (s["reactive"], -np.sin(angle)), *potential.terms(blocks, on_v)],
            on_v[site] * v - current * np.sqrt(v),
            on_v * potential.floor,
        )


class LossRatio(NamedTuple):
    """Reactive loss comes with active loss. Without this, burning it would lower a voltage for nothing."""

    slack: float = 0.0

    def deepest(self, blocks: Blocks, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        ratio = _mix(blocks, shares, "x") / np.maximum(_mix(blocks, shares, "r"), 1e-12)
        return ratio.clip(0, 1e3)[None]

    def cut(self, blocks: Blocks, slopes: np.ndarray) -> BranchCut:
        s, m, ratio = blocks.sites, blocks.members, np.abs(slopes[0])
        mine = ratio[m["site"]]
        burnt = np.minimum(mine * m["r"] - m["x"], 0) * m["most_squared_current"]
        built = burnt + mine * m["loss_low"] - m["reactive_loss_shunt_high"]
        return BranchCut([(s["loss"], ratio), (s["reactive_loss"], -1)], built, applies=s["reversible"])


LINE_LAWS: dict[str, Law] = FLOW_LAWS | {
    "least_reactive_flow": Within("reactive", "reactive_low", 1),
    "most_reactive_flow": Within("reactive", "reactive_high", -1),
    "least_drop": VoltageDrop(1),
    "most_drop": VoltageDrop(-1),
    "least_loss": Loss("loss", "r", 10.0),
    "most_loss": Within("loss", "loss_high", -1),
    "loss_chord": Chord(),
    "least_reactive_loss": Loss("reactive_loss", "x", 100.0),
    "most_reactive_loss": Within("reactive_loss", "reactive_loss_high", -1),
    "loss_ratio": LossRatio(),
    "rating": Rating(),
}
