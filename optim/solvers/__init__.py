"""Private. One builder of variables, rows and cones, and one link to each solver: `highs`, `conic` and `scip`."""

from optim.solvers.errors import Infeasible, OutOfTime, SolverError, Unproven
from optim.solvers.expressions import Affine, Constraint, Expression, Variable, between, filled, grouped, largest
from optim.solvers.problem import INF, NO_SOLUTION, Problem, Solution
