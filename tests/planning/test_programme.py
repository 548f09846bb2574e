"""What the planner relies on in HiGHS, so that a release that behaves otherwise is noticed."""

import time

import numpy as np
import pytest

from optim.planning.programme import Programme

INF = np.inf


def knapsacks(items, sacks):
    """Too hard to finish. The weights do not depend on the profits, and taking nothing is a solution."""
    rng, lp = np.random.default_rng(0), Programme()
    taken = lp.columns(0, 1, -1 - rng.random(items), integer=True)
    weights = rng.random((sacks, items))
    lp.rows(np.full(sacks, -INF), weights.sum(axis=1) / 3, (np.arange(sacks)[:, None], taken, weights))
    return lp


def test_each_relaxation_gets_its_own_time_however_long_the_earlier_ones_took():
    lp = knapsacks(300, 150)
    while lp.highs.getRunTime() < 0.3:
        lp.highs.clearSolver()
        optimum = lp.relax()
    lp.highs.clearSolver()
    began = time.perf_counter()
    value = lp.relax(0.25)
    assert value == pytest.approx(optimum) or (value is None and time.perf_counter() - began >= 0.25)
    lp.highs.clearSolver()
    assert lp.relax(0) is None


@pytest.mark.parametrize(
    ("enough", "limits"),
    [
        (lambda bound: True, {}),
        (lambda bound: bound > -INF, {}),
        (lambda bound: False, {"seconds": 0}),
    ],
)
def test_a_search_that_is_cut_short_keeps_its_start_and_claims_no_more_than_it_has_proven(enough, limits):
    lp = knapsacks(60, 15)
    lp.relax()
    start = np.floor(lp.values + 1e-9)
    found = lp.search(0.0, enough, start=start, **limits)
    costs = [lp.cost @ values for values in found.solutions]
    assert not found.finished
    assert costs == sorted(costs)
    assert costs[0] <= lp.cost @ start + 1e-9
    known = lp.cost @ lp.search(0.05, lambda bound: False).solutions[0]
    assert found.bound < min(known, costs[0])


def test_a_search_that_ends_at_its_gap_gives_the_bound_and_not_the_cost():
    lp = knapsacks(60, 15)
    found = lp.search(0.3, lambda bound: False)
    assert found.finished
    assert lp.relax() - 1e-6 <= found.bound < lp.cost @ found.solutions[0] - 0.1


def test_an_error_in_the_callback_comes_out_of_the_search():
    with pytest.raises(ZeroDivisionError):
        knapsacks(60, 15).search(0.0, lambda bound: 1 / 0)


def test_without_a_whole_solution_the_bound_is_infinite():
    lp = Programme()
    lp.rows(1, 1, (0, lp.columns(0, 1, [1, 1], integer=True), 2))
    assert lp.relax() == pytest.approx(0.5)
    assert lp.search(0.0, lambda bound: False) == ([], INF, True)


def test_a_column_may_be_named_twice_in_narrowing():
    lp = Programme()
    lp.narrow(lp.columns(0, 1, [3, 5])[[1, 0, 1]], 1, 1)
    assert lp.relax() == 8
