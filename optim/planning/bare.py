"""The paper's master (29), with the choices alone, and its subproblem with every option in it."""

import cvxpy as cp
import numpy as np

from optim.omef.district import District
from optim.omef.frame import Frame
from optim.omef.operation import Operation
from optim.omef.terms import Conditions
from optim.planning.bounding import Bounding, Priced, Rejection
from optim.planning.choices import Choices
from optim.planning.programme import Programme
from optim.planning.subproblem import unreachable


class BareMaster:
    """The choices, and a column `running[stage]` for the cost of each stage's operation."""

    def __init__(self, bounding: Bounding) -> None:
        task = bounding.task
        self.lp = Programme()
        self._learnt: set[bytes] = set()
        self.choices = Choices(self.lp, task)
        least = [worth @ _least_cost(now) for worth, now in zip(task.worth, task.conditions, strict=True)]
        self.running = self.lp.columns(np.array(least) / task.money, np.inf, 1.0)
        self._rejections = 0
        self._exclude(bounding.rejected)

    def _exclude(self, rejected: list[Rejection]) -> None:
        for rejection in rejected[self._rejections :]:
            self.choices.exclude(*rejection)
        self._rejections = len(rejected)

    def learn(self, priced: Priced, rejected: list[Rejection]) -> bool:
        """Rule out the stages that fail, and fix the price of the others.

        False if the plan has been here before, which only a solver's tolerance can bring about.
        """
        if priced.on.tobytes() in self._learnt:
            return False
        self._learnt.add(priced.on.tobytes())
        self._exclude(rejected)
        for stage, on in enumerate(priced.on):
            if priced.served[stage]:
                self.choices.charge(stage, on, priced.charged[stage], self.running[[stage]])
            else:
                self.choices.exclude(stage, on)
        return True


def _least_cost(now: Conditions) -> np.ndarray:
    """What a step would cost if it earned all that can be earned, and paid for nothing."""
    cost = (np.minimum(now.devices.upkeep, 0) * now.devices.available).sum(axis=1)
    for carrier in now.carriers.values():
        s = carrier.supplies
        cost += (2 * np.minimum(s.price, 0) * s.most - np.maximum(s.export_price, 0) * s.most_export).sum(axis=1)
    return cost


def with_options(district: District, conditions: Conditions, chosen: cp.Expression) -> tuple[Operation, cp.Expression]:
    """A day's operation for any choice of variants, and in each step the power that it leaves unserved within reach."""
    operation = Operation(Frame(district, conditions, chosen=chosen))
    operation.cycle_stores()
    return operation, operation.unserved - unreachable(district, conditions)
