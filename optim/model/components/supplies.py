"""Supplies: the purchases in the paper's (1), and exports.

    0 <= bought <= rated        0 <= sold <= most_export        0 <= excess <= most
    into the node: bought + excess - sold        cost: price * (bought + excess) - export_price * sold

The excess also counts as unserved. Where an export earns more than a purchase costs, the two may only share a step:

    bought / rated + sold / most_export <= 1
"""

import numpy as np

from optim.model.ledger import Injection, Ledger
from optim.model.terms import SupplyTerms
from optim.solvers import Affine


class Supplies:
    """Without `overdrawing`, there is no excess."""

    def __init__(self, ledger: Ledger, terms: SupplyTerms, overdrawing: bool) -> None:
        problem, node = ledger.problem, ledger.places.supply_node
        self.bought = problem.variable("bought", 0, terms.rated)
        self.sold = problem.variable("sold", 0, terms.most_export)
        flows = [(self.bought, 1.0, terms.price), (self.sold, -1.0, -terms.export_price)]
        self.excess: Affine = np.zeros(terms.most.shape)
        if overdrawing:
            self.excess = excess = problem.variable("excess", 0, terms.most)
            flows.append((excess, 1.0, terms.price))
            ledger.shortfalls.append(excess)
        ledger.active += [Injection(node, flow, sign) for flow, sign, _ in flows]
        ledger.payments += [(flow, price) for flow, _, price in flows]
        ledger.emissions += [(flow, terms.co2) for flow, sign, _ in flows if sign > 0]
        self.net = self.bought + excess - self.sold if overdrawing else self.bought - self.sold

        # Where it would pay to buy and sell at once.
        self.arbitrage = (terms.export_price > terms.price) & (terms.rated > 0) & (terms.most_export > 0)
        if (both := self.arbitrage & np.isfinite(terms.rated + terms.most_export)).any():
            shares = self.bought[both] / terms.rated[both] + self.sold[both] / terms.most_export[both]
            problem.add("supply_direction", shares <= 1)
