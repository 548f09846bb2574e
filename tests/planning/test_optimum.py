import os

import numpy as np
import pytest

import optim
from optim.planning.benders import improved
from tests.planning.tiny import cash_flow, every_plan, listed, tiny, true_costs

# The replay dispatches more quickly than `true_costs`, and may differ from it by this share.
REPLAY_ERROR = 2e-3
# How many districts the improved method gets, and how many the others. IESENV_SLOW=1 gives all three methods 30.
SEEDS, SLOW_SEEDS = (30, 30) if os.environ.get("IESENV_SLOW") else (15, 2)


RUNS = [("improved", seed) for seed in range(SEEDS)]
RUNS += [(method, seed) for method in ("classical", "direct") for seed in range(SLOW_SEEDS)]


@pytest.mark.parametrize(("method", "seed"), RUNS)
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
    assert plan.total_cost == pytest.approx(best, rel=REPLAY_ERROR)
    assert plan.total_cost * (1 - 2e-5) <= plan.lower_bound <= plan.total_cost
    assert plan.investment_cost == pytest.approx(cash_flow(case, listed(plan)), rel=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_closing_a_wider_gap_first_ends_at_the_optimum_too(seed, monkeypatch):
    monkeypatch.setattr(improved, "_SMALL", 0)
    monkeypatch.setattr(improved, "_FIRST_GAP", 0.5)
    case = tiny(seed)
    cost, plan = true_costs(case), optim.plan(case, gap=1e-5)
    assert plan.status == "optimal" and plan.gap <= 2e-5
    assert cost(listed(plan)) == pytest.approx(min(map(cost, every_plan(case))), rel=1e-4)
