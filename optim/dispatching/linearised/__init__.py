"""The simulator to first order about some states, in time and memory that grow as the networks do.

With x the unknowns and u the inputs, the networks' equations are J dx + B du = 0, and results move by C dx + D du.
J is factorised once. One solve then gives what any move of the inputs does to all results, and one *adjoint* solve with
its transpose gives what each input does to any weighted sum of the results.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from iesenv.physics.records import GAS, HEAT, POWER
from iesenv.physics.states import States
from optim.dispatching.linearised.changes import UNKNOWNS, Change, Equations
from optim.dispatching.linearised.gas import add_gas
from optim.dispatching.linearised.heat import add_heat
from optim.dispatching.linearised.power import add_power

# Steps are independent and networks nearly trees, so the factors have no dense panels to look for.
_FACTORISING = {"permc_spec": "NATURAL", "diag_pivot_thresh": 1e-3, "relax": 1, "panel_size": 1}


class Linearised:
    """Of states in which no asset is out, with all devices held at their kW.

    The inputs are a kW of demand at each of the `nodes`, and then the controls: each device's set point, each store's
    charging, each regulator's value, and each load's shedding. The results are the supplies' `flows` and the limits'
    `States.margin`. The limits on exports and collapse do not move.
    """

    def __init__(self, states: States) -> None:
        model, equations = states.model, Equations(states)
        self.nodes, self._steps, self._supplies = len(model.node_network), len(states), len(model.supply_node)
        for carrier, add in (POWER, add_power), (GAS, add_gas), (HEAT, add_heat):
            if (model.supply_carrier == carrier).any():
                add(equations)
            else:
                equations.fix(np.ravel(equations.slot[equations.nodes[carrier], None] + np.arange(UNKNOWNS[carrier])))
        matrix = equations.matrix()
        self._unknowns, self._variables = matrix.shape
        self._by_input, self._factors = matrix[:, self._unknowns :], _factorised(matrix[:, : self._unknowns])
        self._flows, self._limits = equations.flows, model.work.limits
        self._margins = [
            (limits := model.limits_on(name), self._limits["column"][limits] - model.columns[name].start, change)
            for name, change in equations.results.items()
        ]

    def gradient(self, flow: np.ndarray, margin: np.ndarray | None = None) -> np.ndarray:
        """[steps, inputs]: the derivatives of each step's sum of flows and margins, with these weights.

        With a weight of 1 on a network's supplies, those at its nodes are the marginal loss factors.
        """
        parts = [change * flow[:, supplies] for supplies, change in self._flows]
        if margin is not None:
            for limits, item, change in self._margins:
                if (used := margin[:, limits].any(axis=0)).any():
                    parts.append(
                        change[item[used]] * (margin[:, limits[used]] * self._limits["per_unit"][limits[used]])
                    )
        weights = np.zeros(self._variables)
        for part in parts:
            weights += np.bincount(part.variables.ravel(), part.weights.ravel(), self._variables)
        adjoint = self._factors.solve(weights[: self._unknowns], "T")
        return np.reshape(weights[self._unknowns :] - adjoint @ self._by_input, (self._steps, -1))

    def moved(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a move [steps, inputs] adds to the flows and the margins."""
        move = np.append(-self._factors.solve(self._by_input @ inputs.ravel()), inputs)
        flow, margin = np.zeros((self._steps, self._supplies)), np.zeros((self._steps, len(self._limits)))
        for supplies, change in self._flows:
            flow[:, supplies] = _value(change, move)
        for limits, item, change in self._margins:
            margin[:, limits] = _value(change, move)[:, item]
        return flow, margin * self._limits["per_unit"]


def _value(change: Change, move: np.ndarray) -> np.ndarray:
    return np.asarray((change.weights * move[change.variables]).sum(axis=0))


def _factorised(matrix: sparse.csc_array) -> SuperLU:
    try:
        return splu(matrix, **_FACTORISING)
    except RuntimeError:  # Singular, as where a voltage is held across a line without reactance.
        return splu(sparse.csc_array(matrix + 1e-9 * sparse.eye_array(matrix.shape[0])), **_FACTORISING)
