"""Windows in which the flows in heat pipes are pinned, as further limits.

A trickle arrives cold, so the heat that it carries first falls with its flow, and only then rises. The simulator's
state has cusps, folds and jumps there, and its slopes mean nothing. While the flow stays as it is, so does the pipe's
loss. A pinned trickle can therefore be treated as a pipe that loses nothing, which is smooth.
"""

import numpy as np

from iesenv.case import assets
from iesenv.physics import laws
from iesenv.physics.model import Model
from iesenv.physics.records import HEAT
from iesenv.physics.states import States
from optim.dispatching.margins import Margins
from optim.dispatching.slopes import Slopes
from optim.dispatching.window import Window

FREE = 1e3  # an allowed margin that no flow reaches
KW_PER_KG_PER_S = 150.0  # roughly; it only scales the pins
LOOSENESS = 10  # of a pin, against a limit; scans find the rest
STRAIN = 30  # what a kW off its pin costs, in the dearest of prices
ASIDE = 2e-3  # of the district's size


def trickle_kg_per_s(model: Model) -> np.ndarray:
    """For each pipe, the flow below which its water loses most of its warmth."""
    return laws.cooling_kg_per_s(model.case, assets.arrays(model.case, "heat_pipes"))


def in_trickles(states: States) -> np.ndarray:
    """Each flow's size as a multiple of its pipe's trickle. A pipe without loss has none."""
    trickle = trickle_kg_per_s(states.model)
    return np.where(trickle > 0, np.abs(states.heat_flow_kg_per_s) / np.where(trickle > 0, trickle, 1), np.inf)


def both_ways(flow: np.ndarray) -> np.ndarray:
    return np.hstack([flow, -flow])


class _WithFlows(Margins):
    def __init__(self, margins: Margins, per_kg_per_s: float) -> None:
        self._margins, self._per_kg_per_s = margins, per_kg_per_s

    def of(self, states: States) -> np.ndarray:
        return np.hstack([self._margins.of(states), both_ways(states.heat_flow_kg_per_s * self._per_kg_per_s)])


class WithFlows(Window):
    """The margins are followed by those of `both_ways` of the flows, which are free until they are pinned."""

    def __init__(self, window: Window) -> None:
        vars(self).update(vars(window))
        pins = 2 * len(window.model.ids["heat_pipes"])
        self.per_kg_per_s = KW_PER_KG_PER_S / (LOOSENESS * window.size_kw)
        self.pins = slice(window.allowed_margin.shape[1], None)
        self.margins = _WithFlows(window.margins, self.per_kg_per_s)
        self.allowed_margin = np.hstack([window.allowed_margin, np.full((window.steps, pins), FREE)])
        # A pin gives way before anything real does.
        self.pin_price = min(STRAIN * window.dearest, window.shed_price / 2) * LOOSENESS * window.size_kw
        self.margin_price = np.append(window.margin_price, np.full(pins, self.pin_price))


class Smoothed(WithFlows):
    """The `lossless` pipes [steps, pipes] lose nothing.

    Probes are taken with the heat sources turned down a little from `states`. That keeps them off the kinks at which a
    flow turns round, in these pipes or in a supply.
    """

    def __init__(self, window: Window, states: States, lossless: np.ndarray) -> None:
        super().__init__(window)
        self.cooling_kg_per_s = np.where(lossless, 0, trickle_kg_per_s(window.model))
        given_kw = np.maximum(states.device_kw * window.model.yields(window.rows)[:, :, HEAT], 0)
        less_kw = (lossless * states.heat_loss_kw).sum(axis=1) + lossless.any(axis=1) * ASIDE * window.size_kw
        share = np.minimum(less_kw / np.maximum(given_kw.sum(axis=1), 1e-9), 0.5)
        self.aside_kw = share[:, None] * np.where(given_kw > 0, states.device_kw, 0)

    def probe(self, steps: np.ndarray, setpoints: np.ndarray, *more: np.ndarray) -> States:
        return super().probe(steps, setpoints - self.aside_kw[steps], *more)

    def pin(self, slopes: Slopes, wanted: np.ndarray, kg_per_s: np.ndarray) -> np.ndarray:
        """Pin the `wanted` pipes [steps, pipes] at these flows, and return those that got a pin.

        Of flows that move as one, only the first gets one, as errors in the slopes would set two against each other.
        For the same reason, a supply that moves with a pinned flow is taken clear of backflow.
        """
        leads, pipes = np.zeros_like(wanted), wanted.shape[1]
        self.reserve_kw = self.reserve_kw.copy()
        for step in np.flatnonzero(wanted.any(axis=1)):
            rows = slopes.margin[step, :, self.pins][:, :pipes].T
            for pipe in sorted(np.flatnonzero(wanted[step]), key=lambda pipe: -np.abs(rows[pipe]).max()):
                leads[step, pipe] = rows[pipe].any() and not _spanned(rows[[pipe]], rows[leads[step]])[0]
            if leads[step].any():
                self.reserve_kw[step] -= _spanned(slopes.flow[step].T, rows[leads[step]]) * ASIDE * self.size_kw
        self.allowed_margin[:, self.pins] = np.where(np.tile(leads, 2), both_ways(kg_per_s * self.per_kg_per_s), FREE)
        return leads

    def shift(self, step: int, pipe: int, kg_per_s: float) -> np.ndarray:
        """What it adds to the allowed margins to move one pin by this much."""
        flow, margin = np.zeros((self.steps, len(self.model.ids["heat_pipes"]))), np.zeros(self.allowed_margin.shape)
        flow[step, pipe] = kg_per_s * self.per_kg_per_s
        margin[:, self.pins] = both_ways(flow)
        return margin


def _spanned(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Whether each row is all but a combination of those of the basis."""
    rest = rows - rows @ np.linalg.pinv(basis) @ basis
    return np.linalg.norm(rest, axis=1) < 0.1 * np.linalg.norm(rows, axis=1)


def held_trickles(window: Window, states: States) -> np.ndarray:
    """[steps, pipes]: the trickles that have something running on both sides, unlike an idle stub."""
    pipes = in_trickles(states) < 1
    if not pipes.any():
        return pipes
    aside = Smoothed(window, states, pipes).probe(np.arange(window.steps), states.device_kw, states.shed_kw)
    return pipes & (aside.heat_flow_kg_per_s != 0)
