"""What a branch law is given, and what it gives back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optim.model.district import Network
from optim.model.terms import Nodes
from optim.solvers import Affine, Expression, Problem, Variable


class Section(NamedTuple):
    """One carrier's network over some steps. `chosen` is 1 for each variant in service. Without it, all are.

    `copies` stand in for the potentials at each variant's two ends, where their prices are wanted.
    """

    problem: Problem
    net: Network
    nodes: Nodes
    potential: Variable
    chosen: Variable | None
    copies: list[Variable] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.potential), len(self.net.variants)

    @property
    def on(self) -> Affine:
        return np.ones(self.shape) if self.chosen is None else self.chosen.broadcast_to(self.shape)

    def ends(self) -> list[Variable]:
        """The potentials at each variant's two ends, times whether it is in service: exact where that is 0 or 1."""
        if self.copies:
            return self.copies
        ends = []
        for at in self.net.tail, self.net.head:
            ends.append(potential := self.potential[:, at])
            if self.chosen is not None:
                ends[-1] = copy = self.problem.variable("end_potential", shape=self.shape)
                for part, share in (copy, self.on), (potential - copy, 1 - self.on):
                    self.problem.add("end_potential", part >= self.nodes.floor[:, at] * share)
                    self.problem.add("end_potential", part <= self.nodes.ceiling[:, at] * share)
        return ends

    def inflow(self, at_tail: Affine, at_head: Affine) -> Expression:
        """[steps, nodes], from what each variant gives to its two ends."""
        return Expression.of(self.net.by_node(at_tail, self.net.tail)) + self.net.by_node(at_head, self.net.head)


def carried(flow: Expression, loss: Any = 0.0) -> tuple[Expression, Expression]:
    """What a flow at the middle gives to the two ends, with half of the loss drawn at each."""
    return -flow - loss / 2, flow - loss / 2


class Branching(NamedTuple):
    """What the branches of one network add to the problem, as [steps, variants]."""

    given: tuple[Expression, Expression]  # to the tail and to the head
    flow: Expression
    loss: Affine
    reactive_given: tuple[Expression, Expression] | None = None
    reactive: Any = None  # each line's flow, and its squared current
    current: Any = None


Law = Callable[[Section, Any], Branching]  # its second argument holds the branches' terms
