"""The simulator to first order about some states, in time and memory that grow as the networks do.

With x the unknowns and u the inputs, the networks' equations are J dx + B du = 0, and results move by C dx + D du.
J is factorised once. One solve then gives what any move of the inputs does to all results, and one *adjoint* solve with
its transpose gives what each input does to any weighted sum of the results.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from iesenv.physics.records import GAS, HEAT, POWER
from iesenv.physics.states import States
from optim.dispatching.linearised.changes import UNKNOWNS, Equations
from optim.dispatching.linearised.gas import add_gas
from optim.dispatching.linearised.heat import add_heat
from optim.dispatching.linearised.power import add_power

# Steps are independent and networks nearly trees, so the factors have no dense panels to look for.
_FACTORISING = {"permc_spec": "NATURAL", "diag_pivot_thresh": 1e-3, "relax": 1, "panel_size": 1}


class Linearised:
    """Of states in which no asset is out, with all devices held at their kW.

    The *inputs* are a kW of demand at each of the `nodes`, and then the controls: each device's set point, each store's
    charging, each regulator's value, and each load's shedding. Those that are `stranded` [steps, inputs] would have to
    start a flow of heat first. The *results* are the supplies' `flows`, the limits' `States.margin`, and the heat
    pipes' flows. The limits on exports and collapse do not move.

    With `hold_trickles`, nor does the loss of the `trickles` [steps, heat pipes], whose water arrives colder than
    the return.
    """

    def __init__(self, states: States, *, hold_trickles: bool = False) -> None:
        model, equations = states.model, Equations(states)
        for carrier, add in (POWER, add_power), (GAS, add_gas), (HEAT, partial(add_heat, hold_trickles=hold_trickles)):
            if (model.supply_carrier == carrier).any():
                add(equations)
            else:
                equations.fix(np.ravel(equations.slot[equations.nodes[carrier], None] + np.arange(UNKNOWNS[carrier])))
        matrix = equations.matrix()
        self._unknowns, self._variables = matrix.shape
        self._by_input, self._factors = matrix[:, self._unknowns :].T, _factorised(matrix[:, : self._unknowns])
        self.nodes, self.stranded, self._results = len(model.node_network), equations.stranded, equations.results
        self.trickles = equations.trickles
        self.shape = len(states), equations.first_pipe + len(model.ids["heat_pipes"])  # of the results

    def gradient(self, *weights: np.ndarray) -> np.ndarray:
        """[steps, inputs]: the derivatives of each step's sum of the results times `weights`, which may stop short.

        With a weight of 1 on a network's supplies, those at its nodes are the marginal loss factors.
        """
        by_result, by_variable, used = np.hstack(weights), np.zeros(self._variables), np.zeros(self.shape[1], bool)
        used[: by_result.shape[1]] = (by_result != 0).any(axis=0)
        for results, change in self._results:
            if (own := np.flatnonzero(used[results])).size:
                part = change[own] * by_result[:, results[own]]
                np.add.at(by_variable, part.variables.ravel(), part.weights.ravel())
        adjoint = self._factors.solve(by_variable[: self._unknowns], "T")
        return np.reshape(by_variable[self._unknowns :] - self._by_input @ adjoint, self.stranded.shape)

    def moved(self, inputs: np.ndarray) -> np.ndarray:
        """[steps, results]: what a move [steps, inputs] adds to them."""
        move, moved = np.append(-self._factors.solve(inputs.ravel() @ self._by_input), inputs), np.zeros(self.shape)
        for results, change in self._results:
            moved[:, results] = (change.weights * move[change.variables]).sum(axis=0)
        return moved


def _factorised(matrix: sparse.csc_array) -> SuperLU:
    try:
        return splu(matrix, **_FACTORISING)
    except RuntimeError:  # Singular, as where a voltage is held across a line without reactance.
        return splu(sparse.csc_array(matrix + 1e-9 * sparse.eye_array(matrix.shape[0])), **_FACTORISING)
