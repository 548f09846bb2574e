"""Expressions against NumPy, and the links to the solvers against one another and against hand results."""

import numpy as np
import pandas as pd
import pytest

from iesenv import InputError
from optim.solvers import conic
from optim.solvers.errors import Infeasible
from optim.solvers.expressions import between, grouped
from optim.solvers.highs import Highs
from optim.solvers.problem import Problem
from optim.solvers.scip import Scip

GROUP = np.array([2, -1, 0, 2])
STEPS = {  # each takes and gives [3, 4], and is written alike for an array and an expression
    "scale": lambda x, a: a * x / 2 - a,
    "mirror": lambda x, a: 1 - x[::-1] + x,
    "rows": lambda x, a: x.sum(1)[:, None] * a,
    "columns": lambda x, a: x - x.sum(0) * a[0],
    "all": lambda x, a: x + x.sum() / 10,
    "pick": lambda x, a: x[[2, 2, 0]][:, [3, 1, 1, 0]],
    "mask": lambda x, a: x + x[a > 0].sum(),
    "cube": lambda x, a: (x[:, None, :] * a).sum(1),
    "running": lambda x, a: x + x[1].cumsum(),
    "series": lambda x, a: (
        x + np.asarray(pd.Series(a[0]) * x[0]) if isinstance(x, np.ndarray) else x + pd.Series(a[0]) * x[0]
    ),
    "group": lambda x, a: x @ (GROUP[:, None] == np.arange(4)) if isinstance(x, np.ndarray) else grouped(x, GROUP, 4),
}


@pytest.mark.parametrize("seed", range(40))
def test_an_expression_has_the_value_that_numpy_gives(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=12)
    array, expression = values.reshape(3, 4), Problem().variable("x", shape=(3, 4))
    for name in rng.choice(list(STEPS), 5):
        numbers = rng.normal(size=(3, 4))
        array, expression = STEPS[name](array, numbers), STEPS[name](expression, numbers)
    assert expression.at(values) == pytest.approx(array)


def test_what_is_not_linear_is_refused():
    x = Problem().variable("x", shape=(2,))
    for wrong in lambda: x * x, lambda: x / x, lambda: 0 <= x <= 1:
        with pytest.raises(TypeError):
            wrong()


@pytest.mark.parametrize("seed", range(10))
def test_the_cone_solver_and_highs_agree_on_a_linear_problem_and_its_duals(seed):
    rng, problem = np.random.default_rng(seed), Problem()
    size = 10.0 ** rng.integers(-2, 2, 8)
    x = problem.variable("x", np.r_[size[0] / 2, -size[1:]], np.r_[size[0] / 2, size[1:]])
    rows, inside = rng.normal(size=(6, 8)) / size * 10.0 ** rng.integers(-2, 1, (6, 1)), size / 2
    body, there = (rows * x).sum(1) + 3, rows @ inside + 3
    problem.add("equal", body[:2] == there[:2])
    problem.add("range", between(there[2:4] - 0.01, body[2:4], there[2:4] + 0.01))
    problem.add("least", body[4:] >= there[4:])
    problem.minimise(rng.normal(size=8) / size * x + 1)
    ours, theirs = conic.solve(problem), Highs(problem).solve()
    assert ours.cost == pytest.approx(theirs.cost, abs=1e-5)
    assert ours.duals == pytest.approx(theirs.duals, rel=1e-3, abs=1e-3)


def disc(integer=False):
    """The most of 3 x + 4 y within x^2 + y^2 <= 2 * 3.125 is 12.5, and 11 in whole numbers."""
    problem = Problem()
    x = problem.variable("x", -9, 9, (2, 1), integer=integer)
    problem.add_cone("disc", np.full(1, 2.0), np.full(1, 3.125), x[0], x[1])
    problem.minimise(100 - (x[:, 0] * [3, 4]).sum())
    return problem


@pytest.mark.parametrize("name", ["ECOS", "CLARABEL"])
def test_a_cone_is_a_cone_to_each_solver(name):
    pytest.importorskip(name.lower())
    assert conic.solve(disc(), name).cost == pytest.approx(87.5)


def test_a_cone_may_have_integers():
    pytest.importorskip("pyscipopt")
    found = Scip(disc(integer=True)).branch(0, 60)
    assert [found.bound, found.solutions[0].cost, conic.solve(disc(True), "SCIP").cost] == pytest.approx([89] * 3)


def test_a_row_that_fixed_columns_break_is_infeasible():
    problem = disc()
    problem.add("impossible", problem.variable("fixed", 1, 1, (1,)) >= 2)
    with pytest.raises(Infeasible):
        conic.solve(problem)


def test_without_ecos_clarabel_is_the_default(monkeypatch):
    monkeypatch.setattr(conic, "find_spec", lambda name: True)
    assert conic.solver_name(None) == "ECOS"
    monkeypatch.setattr(conic, "find_spec", lambda name: None)
    assert conic.solver_name(None) == "CLARABEL"
    with pytest.raises(InputError, match="ECOS is not installed.*Clarabel takes its place"):
        conic.solve(disc(), "ecos")
