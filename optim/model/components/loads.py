"""Loads. What is shed counts as unserved, and keeps its power factor: the paper's virtual sources (31).

    0 <= shed <= demand        into the node: shed - demand

A load that no supply reaches is unserved.
"""

import numpy as np

from optim.model.ledger import Injection, Ledger
from optim.model.terms import LoadTerms


class Loads:
    """Without `shedding`, `shed` has no columns."""

    def __init__(self, ledger: Ledger, terms: LoadTerms, shedding: bool) -> None:
        node, wanted = ledger.places.load_node, np.maximum(terms.active, 0)
        ledger.active.append(Injection(node, terms.active, -1.0))
        ledger.reactive.append(Injection(node, terms.reactive, -1.0))
        ledger.shortfalls.append(wanted[:, node < 0])
        self.shed = ledger.problem.variable("shed", 0, wanted * (node >= 0) if shedding else wanted[:, :0])
        if shedding:
            ledger.active.append(Injection(node, self.shed))
            ledger.reactive.append(Injection(node, self.shed, terms.reactive / np.where(wanted > 0, wanted, np.inf)))
            ledger.shortfalls.append(self.shed)
