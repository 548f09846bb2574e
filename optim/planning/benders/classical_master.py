"""The paper's master (29): the investments, and a column for the cost of each stage's operation."""

import numpy as np

from optim.planning.benders.bounding import Bounding, Priced, Rejection
from optim.planning.benders.instance import Instance, add_operation
from optim.solvers import Problem


class ClassicalMaster:
    def __init__(self, bounding: Bounding) -> None:
        instance, self.problem = bounding.instance, Problem()
        self._learnt: set[bytes] = set()
        self.investments = instance.add_investments(self.problem)
        self.least = np.array([_least_cost(instance, stage) for stage in range(instance.stages)])
        self.running = self.problem.variable("running_cost", self.least)
        self.problem.minimise(self.running)
        self._rejections = 0
        self._exclude(bounding.rejected)

    def _exclude(self, rejected: list[Rejection]) -> None:
        for rejection in rejected[self._rejections :]:
            self.investments.exclude(*rejection)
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
                self.investments.charge(stage, on, priced.charged[stage], self.running[stage])
            else:
                self.investments.exclude(stage, on)
        return True


def _least_cost(instance: Instance, stage: int) -> float:
    """What a stage would cost if it earned all that can be earned, and paid for nothing."""
    problem, district, now = Problem(), instance.district, instance.conditions[stage]
    on = problem.variable("on", 0, 1, (len(district.variants),))
    ledger = add_operation(problem, district, now, instance.extras[stage], instance.sample.periods, on).ledger
    return float(instance.weights[stage] @ problem.least(ledger.cost())) / instance.money
