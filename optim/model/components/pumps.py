"""The pumps of the heat networks, each at a bus of its own.

    out of the bus: per_lift * lift + rest

The lift is the pressure difference that the supply holds. `networks/heat.py` fits the two numbers to a replay.
"""

import numpy as np

from optim.model.ledger import Injection, Ledger
from optim.model.terms import PumpTerms
from optim.solvers import Expression


def pumps(ledger: Ledger, terms: PumpTerms, bus: np.ndarray, lift: Expression) -> Expression:
    """Returns their power [steps, heat supplies]. A supply whose `bus` is -1 pumps for free."""
    ledger.active += [Injection(bus, lift, -terms.per_lift), Injection(bus, terms.rest, -1.0)]
    return (terms.per_lift * lift + terms.rest) * (bus >= 0)
