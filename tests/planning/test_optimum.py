import os

import numpy as np
import pandas as pd
import pytest

import optim
from tests.planning import changing
from tests.planning.awkward import KINDS, awkward
from tests.planning.tiny import cash_flow, every_plan, listed, tiny, true_costs

# How many districts the improved method gets, and how many the others. IESENV_SLOW=1 gives all three methods 30.
SEEDS, SLOW_SEEDS = (30, 30) if os.environ.get("IESENV_SLOW") else (3, 1)
# One awkward district of each kind, or with IESENV_SLOW=1 twenty.
AWKWARD = range(5000, 5000 + len(KINDS) * (20 if os.environ.get("IESENV_SLOW") else 1))
CHANGING = range(5400, 5400 + len(changing.KINDS) * (5 if os.environ.get("IESENV_SLOW") else 1))

RUNS = [("improved", seed) for seed in range(SEEDS)]
RUNS += [(method, seed) for method in ("classical", "direct") for seed in range(SLOW_SEEDS)]


@pytest.mark.parametrize(("method", "seed"), RUNS)
@pytest.mark.sampled(5)
def test_each_proven_method_finds_the_optimum_of_trying_every_plan(method, seed):
    if method == "direct":
        pytest.importorskip("pyscipopt")
    case = tiny(seed)
    cost = true_costs(case)
    best = min(map(cost, every_plan(case)))
    assert np.isfinite(best)
    plan = optim.plan(case, gap=1e-5, method=method)
    assert (plan.status, plan.sound) == ("optimal", True)
    assert cost(listed(plan)) == pytest.approx(best, rel=1e-4)
    assert plan.total_cost == pytest.approx(best, rel=1e-4)
    assert plan.total_cost * (1 - 2e-5) <= plan.lower_bound <= plan.total_cost
    assert plan.investment_cost == pytest.approx(cash_flow(case, listed(plan)), rel=1e-9)


def assert_proves(plan, least_cost):
    assert (plan.status, plan.bound_kind, plan.sound) == ("optimal", "proven", True)
    assert plan.total_cost == pytest.approx(least_cost, rel=5e-3)
    assert plan.lower_bound <= least_cost + 1e-3 * abs(least_cost)


@pytest.mark.parametrize("seed", AWKWARD)
@pytest.mark.sampled(5)
def test_where_no_convex_model_is_near_the_physics_the_optimum_is_proven_all_the_same(seed):
    case = awkward(seed)
    least_cost, plan = min(map(true_costs(case), every_plan(case))), optim.plan(case, gap=1e-3)
    if np.isfinite(least_cost):
        assert_proves(plan, least_cost)
    else:
        assert not plan.sound and not plan.summary["notes"]


@pytest.mark.parametrize("seed", CHANGING)
@pytest.mark.sampled(5)
def test_so_it_is_where_prices_assets_and_rules_change_by_stage(seed):
    case = changing.changing(seed)
    cost, plan = true_costs(case), optim.plan(case, gap=1e-3)
    least_cost = min(map(cost, every_plan(case)))
    if not np.isfinite(least_cost):
        assert not plan.sound
        return
    assert plan.sound and plan.total_cost == pytest.approx(cost(listed(plan)), rel=1e-4)
    assert plan.lower_bound <= least_cost * 1.001 and plan.total_cost <= least_cost * 1.001
    # A network whose branches may go is bounded apart, which leaves its gap open.
    assert plan.status == "optimal" or "apart" in plan.summary["notes"][0]


@pytest.mark.parametrize(("method", "seed"), [("classical", 0), ("classical", 24), ("direct", 7), ("direct", 21)])
@pytest.mark.sampled(2)
def test_and_by_the_other_methods(method, seed):
    if method == "direct":
        pytest.importorskip("pyscipopt")
    case = changing.changing(seed)
    least_cost, plan = min(map(true_costs(case), every_plan(case))), optim.plan(case, gap=1e-3, method=method)
    assert plan.lower_bound <= least_cost * 1.001 and plan.total_cost == pytest.approx(least_cost, rel=1e-3)


def test_the_districts_that_once_had_false_bounds(shared):
    for name, least_cost, _ in pd.read_csv(shared / "faults" / "plans" / "answers.csv").to_numpy():
        assert_proves(optim.plan(shared / "faults" / "plans" / name, gap=1e-3), least_cost)


@pytest.mark.parametrize("seed", [2, 4, 8])
@pytest.mark.sampled(3)
def test_taking_options_away_never_lowers_a_proven_optimum(seed):
    case = awkward(seed)
    bound, tried = optim.plan(case, gap=1e-4).lower_bound, 0
    for table in ("lines", "gas_pipes", "heat_pipes", "devices"):
        rows = case.table(table)
        if rows["options"].str.contains("|", regex=False).any():
            fewer = optim.plan(
                case.replace(**{table: rows.assign(options=rows["options"].str.split("|").str[-1])}), gap=1e-4
            )
            assert fewer.total_cost >= bound - 1e-6 * abs(bound)
            tried += 1
    assert tried
