"""Linear rows on what a power network loses, which hold at every point of the branch-flow cone in `power.py`.

Weigh each bus's balances by loss factors, `active` and `reactive`, which are 1 and 0 at a supply. Add each branch's
voltage drop times any number, and take away a weight of at least 0 times a tangent of its cone,

    l >= 2 a P + 2 b Q - (a^2 + b^2) m        where m = (u + w) / 2 - |z|^2 l / 4

which holds for any a and b. What remains is

    the sum over the buses of active * p + reactive * q >= a linear function of P, Q, l and the potentials

and each of those has a range. So the row is valid whatever the numbers are. A few sweeps choose them such that the
function's slopes vanish. On a tree the row is then the losses' tangent. Loops share their flow so as to lose least.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from iesenv._graphs import incidence
from iesenv.physics import laws
from optim.model.district import District, Network
from optim.model.networks import power
from optim.model.ranges import Range
from optim.model.terms import Lines, NetworkTerms
from optim.solvers import grouped

_FLOW_SWEEPS = 3  # The losses then have three digits, and a tangent's error is the square of that.
_FACTOR_SWEEPS, _SETTLED = 12, 1e-6  # at the most; and the slope and change of the factors at which they stop
_LEAST_RESISTANCE = 1e-5  # of the largest, in sharing a loop's flow


class LossCuts:
    """Arrays are [steps, buses or branches]. The tangents touch at the `potential` given, such as a replay's."""

    def __init__(self, district: District, net: Network, terms: NetworkTerms, potential: np.ndarray) -> None:
        assert isinstance(terms.branches, Lines)
        self._net, self._nodes, self._lines = net, terms.nodes, terms.branches
        self._shunts, self._gains = power.shunts(district, net), power.gains(net, terms.branches)
        self._potential = np.fmin(np.fmax(potential, terms.nodes.floor), terms.nodes.ceiling)
        self._sharing = _distribution_factors(net) if len(net.variants) else ()

    def losses(self) -> Range:
        """[steps, islands]: the range of what the branches and shunts draw."""
        net, lines, (floor, ceiling) = self._net, self._lines, self._nodes
        on_branch = power.drawn_by(lines.g, *power.mean_potentials(net, self._gains, self._nodes))
        in_series = power.drawn_by(lines.r, 0 * lines.r, lines.most_squared_current)
        sides = zip(power.drawn_by(self._shunts[0], floor, ceiling), on_branch, in_series, strict=True)
        return Range(*(self._by_island(at_bus, own + series) for at_bus, own, series in sides))

    def tangent(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The loss factors where the buses inject p + jq, and the least of their weighted sum [steps, islands]."""
        net, lines = self._net, self._lines
        r, x, quarter = lines.r, lines.x, (lines.r**2 + lines.x**2) / 4
        a, b = aim = self._currents(p, q)
        active, reactive, drop = np.ones(p.shape), np.zeros(p.shape), np.zeros(r.shape)
        cone = np.maximum(r, 0)
        for _ in range(_FACTOR_SWEEPS):
            before = active
            active = 1 + self._across(2 * (cone * aim[0] - r * drop))
            reactive = self._across(2 * (cone * aim[1] - x * drop))
            on_current = r * self._mean(active) + x * self._mean(reactive)
            cone = np.maximum(on_current, 0) / np.maximum(1 - quarter * (a**2 + b**2), 0.5)
            # Round a loop the factors cannot rise as the aim has it, so the tangent follows them.
            a, b = (
                np.divide(self._risen(factor) / 2 + own * drop, cone, out=aimed.copy(), where=cone > 0)
                for factor, own, aimed in zip((active, reactive), (r, x), aim, strict=True)
            )
            ends = self._on_ends(active, reactive, cone * (a**2 + b**2))
            at_bus = active * self._shunts[0] + reactive * self._shunts[1]
            slope = at_bus + self._at_buses((ends[0] + drop) * lines.tail_gain, (ends[1] - drop) * lines.head_gain)
            if np.abs(slope[:, net.unsupplied]).max() + np.abs(active - before).max() < _SETTLED:
                break
            drop = drop + self._carrying(slope)

        (tail_gain, head_gain), least = self._gains, lambda slope, low, high: power.drawn_by(slope, low, high).low
        at_bus += self._at_buses(least(ends[0] + drop, *tail_gain), least(ends[1] - drop, *head_gain))
        on_branch = least(on_current - cone * (1 - quarter * (a**2 + b**2)), 0 * r, lines.most_squared_current)
        on_branch += least(2 * (cone * a - r * drop) - self._risen(active), lines.low, lines.high)
        on_branch += least(2 * (cone * b - x * drop) - self._risen(reactive), lines.reactive_low, lines.reactive_high)
        return active * net.live, reactive, self._by_island(least(at_bus, *self._nodes), on_branch)

    def _currents(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P / m and Q / m of the flows that lose least."""
        net, lines, potential = self._net, self._lines, self._potential
        u, w = lines.tail_gain * potential[:, net.tail], lines.head_gain * potential[:, net.head]
        room, current = (u + w) / 2, np.zeros(u.shape)
        for _ in range(_FLOW_SWEEPS):
            flows = []
            for given, shunt, own, series in zip(
                (p, q), self._shunts, (lines.g, -lines.b), (lines.r, lines.x), strict=True
            ):
                lost = self._at_buses(own * u + series * current, own * w + series * current) / 2
                flows.append(self._carrying(shunt * potential + lost - given))
            current = np.minimum((flows[0] ** 2 + flows[1] ** 2) / room, lines.most_squared_current)
            room = np.maximum((u + w) / 2 - (lines.r**2 + lines.x**2) / 4 * current, (u + w) / 4)
        return flows[0] / room, flows[1] / room

    def _on_ends(self, active: np.ndarray, reactive: np.ndarray, saved: np.ndarray) -> list[np.ndarray]:
        """The slopes in u and w, but for the voltage drop's."""
        ends = self._net.tail, self._net.head
        return [(active[:, at] * self._lines.g - reactive[:, at] * self._lines.b - saved) / 2 for at in ends]

    def _carrying(self, drawn: np.ndarray) -> np.ndarray:
        """The flows that bring each bus what it draws."""
        return (self._sharing[0] @ (self._sharing[1] @ drawn.T)).T

    def _across(self, rise: np.ndarray) -> np.ndarray:
        """Values by bus that are 0 at the supplies and have this `rise` along each branch, or come nearest to it."""
        return (self._sharing[2] @ (self._sharing[3] @ rise.T)).T

    def _risen(self, values: np.ndarray) -> np.ndarray:
        return values[:, self._net.head] - values[:, self._net.tail]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return (values[:, self._net.head] + values[:, self._net.tail]) / 2

    def _at_buses(self, at_tail: np.ndarray, at_head: np.ndarray) -> np.ndarray:
        return self._net.by_node(at_tail, self._net.tail) + self._net.by_node(at_head, self._net.head)

    def _by_island(self, at_bus: np.ndarray, on_branch: np.ndarray) -> np.ndarray:
        island = self._net.fed_island
        return grouped(at_bus + self._net.by_node(on_branch, self._net.head), island, island.max() + 1)


@lru_cache(maxsize=1)
def _distribution_factors(net: Network) -> tuple[sparse.csr_array, ...]:
    """Two matrices whose product [branches, buses] gives the flows that lose least, and two for its transpose.

    They hold the inverses of the Laplacian's triangular factors. Those are sparse, and SuperLU's own solve is slow
    for many steps at once, as it wakes the threads of BLAS.
    """
    r = laws.numbers(net.variants, "r")
    conductance = 1 / np.maximum(r / max(r.max(), 1e-30), _LEAST_RESISTANCE)
    buses = incidence(np.flatnonzero(net.unsupplied), len(net.nodes))
    rise = (incidence(net.head, len(net.nodes)) - incidence(net.tail, len(net.nodes))) @ buses.T
    shared = sparse.diags_array(conductance) @ rise
    factors = splu((rise.T @ shared).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    lower = sparse.csr_array(-sparse.tril(factors.L, -1))
    inverse = incidence(np.argsort(factors.perm_c), buses.shape[0])
    while lower.nnz:  # 1 / (1 - N) = (1 + N) (1 + N^2) (1 + N^4) ...
        inverse, lower = inverse + lower @ inverse, lower @ lower
    left, right = shared @ inverse.T @ sparse.diags_array(1 / factors.U.diagonal()), inverse @ buses
    return tuple(sparse.csr_array(each) for each in (left, right, right.T, left.T))
