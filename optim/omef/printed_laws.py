"""The branch laws as the paper prints them. Flows are in the district's unit of power."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from iesenv.physics import laws
from optim.omef.district import series
from optim.omef.frame import Branching, Frame, rotated_cone
from optim.omef.graph import incidence
from optim.omef.reference import Reference
from optim.omef.terms import Conditions, Lines, Pipes

_STAGNANT_KG_PER_S = 1e-3
_USUAL_M_PER_S = 1.0


class Direction(NamedTuple):
    """The flows of the pipes that can reverse, and the binaries of (5): 1 for away from the supply."""

    forward: cp.Variable
    flow: cp.Expression

    def rounded(self) -> cp.Constraint:
        return cp.constraints.Zero(self.forward - (np.asarray(self.flow.value) > -1e-7))


class PrintedLaws:
    """The laws of some rows. Without `integer`, the direction binaries may lie between 0 and 1."""

    def __init__(self, numbers: Conditions, rows: np.ndarray, reference: Reference, *, integer: bool) -> None:
        self._numbers, self._rows, self._reference, self._integer = numbers, rows, reference, integer
        self.directions: list[Direction] = []

    def power(self, frame: Frame, carrier: str, potential: cp.Expression) -> Branching:
        """(2) and (3), at a reference voltage of 1 pu. There is no line charging and no reactive loss.

        loss >= r (P^2 + Q^2)        V_tail - V_head = r P + x Q        P^2 + Q^2 <= S^2
        """
        net, (nodes, _, _, lines) = frame.district.networks[carrier], self._numbers.carriers[carrier]
        assert isinstance(lines, Lines)
        p, q, squared = (cp.Variable(lines.r.shape) for _ in range(3))
        voltage = cp.Variable(potential.shape)
        tail = cp.multiply(np.sqrt(lines.tail_gain), voltage @ net.tails.T)
        head = cp.multiply(np.sqrt(lines.head_gain), voltage @ net.heads.T)
        rules = [
            rotated_cone(squared, np.ones(squared.shape), p, q),
            tail - head == cp.multiply(lines.r, p) + cp.multiply(lines.x, q),
        ]
        rating = np.minimum(np.minimum(lines.tail_current, lines.head_current), 2 * lines.high + 1e-3)
        limits = [squared <= rating**2, voltage >= np.sqrt(nodes.floor), voltage <= np.sqrt(nodes.ceiling)]
        loss, across = cp.multiply(lines.r, squared), net.heads - net.tails
        return Branching(p @ across - loss @ net.heads, q @ across, p, loss, rules, limits)

    def gas(self, frame: Frame, carrier: str, potential: cp.Expression) -> Branching:
        """(4) and (5): in the direction of flow, the squared pressure falls by at least the friction."""
        net, pipes = frame.district.networks[carrier], self._numbers.carriers[carrier].branches
        assert isinstance(pipes, Pipes)
        most = np.maximum(np.abs(pipes.low), np.abs(pipes.high))
        (out, back), rules = self._flows(frame, carrier, potential, pipes, most)
        flow = out - back
        return Branching(flow @ (net.heads - net.tails), None, flow, 0 * flow, rules, [])

    def heat(self, frame: Frame, carrier: str, potential: cp.Expression) -> Branching:
        """(10) to (13), linear in the heat flow Phi and the mass flow D. Only the supply pipe loses heat.

            loss = kappa (Phi - c D T_ground) / (c + kappa)        kappa = U L / m0        drop >= k D^2

        The reference flow m0 is each pipe's greatest in the reference, or 1 m/s where that leaves it idle.
        The variables are the heat above the return temperature, and D in the heat that it can carry at most.
        """
        case, net = frame.district.case, frame.district.networks[carrier]
        pipes, data = self._numbers.carriers[carrier].branches, net.variants
        assert isinstance(pipes, Pipes)
        c = case.settings["heat.heat_capacity_j_per_kg_k"]
        hot = series(case, net.supplies["supply_c"], self._rows).max(axis=1, keepdims=True)
        back, ground = (
            series(case, np.array([case.settings[f"heat.{name}_c"]], object), self._rows)
            for name in ("return", "ground")
        )
        spread = np.maximum(hot - back, 1.0)
        kg_per_s = 1000 * frame.district.unit_kw / (c * spread)
        m0 = np.abs(self._reference.of_variants(net, self._reference.states.heat_flow_kg_per_s)).max(axis=0)
        area = np.pi / 4 * (laws.numbers(data, "diameter_mm") / 1000) ** 2
        usual = _USUAL_M_PER_S * area * case.settings["heat.density_kg_per_m3"]
        m0 = np.where(m0 > _STAGNANT_KG_PER_S, m0, usual)
        kappa = c * laws.cooling_kg_per_s(case, data) / m0
        lost = np.broadcast_to(kappa / (c + kappa), pipes.low.shape)
        square = 2 * laws.heat_drop_bar(case, data, m0) / m0**2 * kg_per_s**2
        size = np.maximum(np.abs(pipes.low), np.abs(pipes.high))
        most = np.minimum(laws.numbers(data, "max_kg_per_s") / kg_per_s, 2 * size.max(axis=1, keepdims=True))
        friction = pipes._replace(linear=0 * square, square=square)
        waters, rules = self._flows(frame, carrier, potential, friction, most)

        inflow = loss = cp.Constant(0)
        for water, inlets, outlets in zip(waters, (net.tails, net.heads), (net.heads, net.tails), strict=True):
            heat = cp.Variable(water.shape)
            gone = cp.multiply(lost, heat) + cp.multiply(lost * (back - ground) / spread, water)
            rules += [heat <= water, heat >= gone]
            inflow, loss = inflow + (heat - gone) @ outlets - heat @ inlets, loss + gone
        # A consumer takes at least the water that could carry its heat, and a bare junction takes none.
        flow = waters[0] - waters[1]
        taken = flow @ (net.heads - net.tails)
        bare = np.ones(len(net.nodes), bool)
        devices = frame.district.device_at(carrier)
        bare[np.r_[net.load_at, net.supply_at, devices[devices >= 0]]] = False
        rules.append(taken[:, ~bare] >= inflow[:, ~bare])
        if bare.any():
            rules.append(taken[:, bare] == 0)
        return Branching(inflow, None, flow, loss, rules, [])

    def _flows(
        self, frame: Frame, carrier: str, potential: cp.Expression, pipes: Pipes, most: np.ndarray
    ) -> tuple[list[cp.Expression], list[cp.Constraint]]:
        """The flows away from and towards the supply. Each has its own drop, and a binary allows one."""
        net, nodes = frame.district.networks[carrier], self._numbers.carriers[carrier].nodes
        reversible, forward = np.flatnonzero(net.variants["reversible"]), cp.Constant(np.ones(most.shape))
        flows: list[cp.Expression] = []
        drops, rules = [], []
        if len(reversible):
            binary = cp.Variable((frame.steps, len(reversible)), boolean=self._integer)
            forward -= (1 - binary) @ incidence(reversible, most.shape[1])
        reach = 2 * nodes.ceiling.max()
        for allowed in forward, 1 - forward:
            share, squared, drop = (cp.Variable(most.shape, nonneg=True) for _ in range(3))
            friction = cp.multiply(pipes.linear * most, share) + cp.multiply(pipes.square * most**2, squared)
            rules += [share <= allowed, squared <= 1, drop <= reach * allowed, drop >= friction]
            rules.append(rotated_cone(squared, np.ones(most.shape), share))
            flows.append(cp.multiply(most, share))
            drops.append(drop)
        fall = cp.multiply(pipes.gain, potential @ net.tails.T) - potential @ net.heads.T
        if len(reversible):
            self.directions.append(Direction(binary, (flows[0] - flows[1])[:, reversible]))
        return flows, [*rules, fall == drops[0] - drops[1]]
