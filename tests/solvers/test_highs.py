"""What the optimisers rely on in HiGHS, so that a release that behaves otherwise is noticed."""

import time

import numpy as np
import pytest

from optim.solvers.errors import OutOfTime, Unproven
from optim.solvers.highs import Highs
from optim.solvers.problem import INF, Problem, Solution
from optim.solvers.sifting import Sifted


def search_options(gap, seconds):
    return {"mip_rel_gap": gap, "time_limit": seconds}


def knapsacks(items, sacks):
    """Too hard to finish. The weights do not depend on the profits, and taking nothing is a solution."""
    rng, problem = np.random.default_rng(0), Problem()
    taken = problem.variable("taken", 0, 1, (items,), integer=True)
    problem.minimise((-1 - rng.random(items)) * taken)
    weights = rng.random((sacks, items))
    problem.add("room", (weights * taken).sum(1) <= weights.sum(axis=1) / 3)
    return Highs(problem)


def test_each_solve_gets_its_own_time_however_long_the_earlier_ones_took():
    highs = knapsacks(300, 150)
    while highs._highs.getRunTime() < 0.3:
        highs._highs.clearSolver()
        optimum = highs.solve().cost
    highs._highs.clearSolver()
    began = time.perf_counter()
    try:
        assert highs.solve(0.25).cost == pytest.approx(optimum)
    except OutOfTime:
        assert time.perf_counter() - began >= 0.25
    highs._highs.clearSolver()
    with pytest.raises(OutOfTime):
        highs.solve(0)


@pytest.mark.parametrize(
    ("enough", "seconds"), [(lambda bound: True, INF), (lambda bound: bound > -INF, INF), (None, 0)]
)
def test_a_search_that_is_cut_short_keeps_its_start_and_claims_no_more_than_it_has_proven(enough, seconds):
    highs = knapsacks(60, 15)
    start = np.floor(highs.solve().values + 1e-9)
    found = highs.branch(search_options(0.0, seconds), enough, Solution(0.0, start))
    costs = [solution.cost for solution in found.solutions]
    assert not found.finished
    assert costs == sorted(costs)
    assert costs[0] <= highs.problem.cost @ start + 1e-9
    assert found.bound < min(highs.branch(search_options(0.05, INF)).solutions[0].cost, costs[0])


def test_a_search_that_ends_at_its_gap_gives_the_bound_and_not_the_cost():
    highs = knapsacks(60, 15)
    found = highs.branch(search_options(0.3, INF))
    assert found.finished
    assert highs.solve().cost - 1e-6 <= found.bound < found.solutions[0].cost - 0.1


def test_an_error_in_the_callback_comes_out_of_the_search():
    with pytest.raises(ZeroDivisionError):
        knapsacks(60, 15).branch({}, lambda bound: 1 / 0)


def test_without_a_whole_solution_the_bound_is_infinite():
    problem = Problem()
    x = problem.variable("x", 0, 1, (2,), integer=True)
    problem.add("half", 2 * x.sum() == 1)
    problem.minimise(x.sum() + 7)
    assert Highs(problem).solve().cost == pytest.approx(7.5)
    assert Highs(problem).branch({}) == ([], INF, True)


def test_a_solution_keeps_its_duals_while_the_problem_grows_and_shrinks():
    problem = Problem()
    x, highs = problem.variable("x", 0, 10, (2,)), Highs(problem)
    problem.minimise(x * [3, 5])
    demand = problem.add("demand", x.sum() >= 4)
    first = highs.solve()
    with highs.temporarily():
        problem.add_soft("cap", x[0] <= 1, penalty=10)
        second = highs.solve()
    highs.bound(x[[1, 0, 1]], 3, 3)
    assert [each.cost for each in (first, second, highs.solve())] == pytest.approx([12, 18, 24])
    assert [first.duals[demand], second.duals[demand]] == pytest.approx([3, 5])
    highs.release(x)
    assert highs.solve().cost == pytest.approx(12)


@pytest.mark.parametrize("seed", range(5))
def test_with_most_columns_held_back_the_answers_are_those_of_the_whole_problem(seed):
    rng, problem = np.random.default_rng(seed), Problem()
    x = problem.variable("x", 0, 1, (300,))
    problem.minimise(rng.uniform(1, 2, 300) * x)
    problem.add("cover", (rng.random((12, 300)) ** 8 * x).sum(1) >= 3)
    whole, sifted = Highs(problem), Sifted(problem, x.columns[5:])
    for allowed in (1, 0.5, 0.3, 0.02):  # the last leaves no solution
        high = rng.random(300) < allowed
        for solver in (whole, sifted):
            solver.bound(x, 0, high)
        best = whole.solve().cost
        assert best >= sifted.solve(cutoff=min(0.9 * best, 1e3)).cost * (1 - 1e-9) >= min(0.9 * best, 1e3) * (1 - 1e-6)
        assert sifted.solve().cost == pytest.approx(best)
    assert best == INF


def test_a_solver_s_word_that_there_is_no_solution_is_not_believed(monkeypatch):
    problem = Problem()
    problem.add("half", problem.variable("x", 0, 1, (2,)).sum() >= 0.5)
    monkeypatch.setattr(Highs, "solve", lambda *_: Solution(INF, np.zeros(0)))
    monkeypatch.setattr(Highs, "ray", lambda _: np.ones(1))
    with pytest.raises(Unproven):
        Sifted(problem, np.zeros(0, int)).solve()
