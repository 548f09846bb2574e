"""The search by itself. The master is left out, so that it can neither find a plan nor hide a poor one."""

import itertools

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from benchmarks.generated import district, town
from iesenv.case.growth import grow
from iesenv.case.warnings import find_warnings
from optim.planning.api import _in_order
from optim.planning.planner import Planner
from optim.planning.replay.stages import replay
from tests.planning.growing import growing
from tests.planning.test_plans import feeder, line
from tests.planning.tiny import cash_flow, every_plan, listed, tiny, true_costs


@pytest.fixture(autouse=True)
def without_master(monkeypatch):
    monkeypatch.setattr(Planner, "_bound", lambda *_: None)


def simulated(case, plan):
    """The cost of a plan for one stage of one year, in a case without devices. It is inf if the plan is unsound."""
    result = iesenv.simulate(grow(case, plan, 1))
    if len(result.violations) or result.unserved_kwh:
        return np.inf
    return cash_flow(case, plan) + result.cost * 8760 / len(case.profiles)


def hamlet(seed):
    """Four houses and a loop of routes. Only some sizes keep the pressure."""
    rng = np.random.default_rng(seed)
    routes = ["pa", "ab", "bc", "pc", "cd"]
    return iesenv.Case(
        {"planning": {"years_per_stage": 1}},
        heat_nodes=[{"id": node, "dp_min_bar": 0.5, "dp_max_bar": 3} for node in "pabcd"],
        heat_pipe_types=[
            {"id": f"d{bore}", "diameter_mm": bore, "roughness_mm": 0.05, "u_w_per_m_k": 0.2, "cost_per_m": 9 * bore}
            for bore in (25, 35, 60)
        ],
        heat_pipes=[
            {"id": a + b, "from": a, "to": b, "length_m": rng.uniform(80, 300)}
            | {"status": "candidate", "options": "d25|d35|d60"}
            for a, b in routes
        ],
        loads=[{"id": node, "carrier": "heat", "node": node, "kw": rng.uniform(30, 120)} for node in "abcd"],
        supplies=[{"id": "plant", "carrier": "heat", "node": "p", "price_per_kwh": 0.06}],
        profiles=pd.DataFrame({"time": pd.date_range("2030-01-01", periods=2, freq="h"), "flat": 1.0}),
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled(2)
def test_routes_and_sizes_under_a_pressure_limit_are_the_best_of_all(seed):
    case = hamlet(seed)
    trees = [[*kept, "cd"] for kept in itertools.combinations(["pa", "ab", "bc", "pc"], 3)]
    costs = [
        simulated(case, [(1, "heat_pipes", route, size) for route, size in zip(tree, sizes, strict=True)])
        for tree in trees
        for sizes in itertools.product(["d25", "d35", "d60"], repeat=4)
    ]
    assert 0 < np.isfinite(costs).mean() < 0.7
    assert optim.plan(case).total_cost == pytest.approx(min(costs), rel=1e-6)


@pytest.mark.parametrize("seed", range(15, 21))
@pytest.mark.sampled(6)
def test_a_district_with_devices_and_stages_is_near_the_best_of_all(seed):
    case = tiny(seed)
    cost = true_costs(case)
    assert cost(listed(optim.plan(case))) == pytest.approx(min(map(cost, every_plan(case))), rel=1e-3)


def lesser_plans(case, plan):
    """With one investment dropped, put off, or made in a cheaper size."""
    for item in plan:
        (stage, table, name, size), rest = item, [other for other in plan if other != item]
        yield rest
        for later in range(stage + 1, case.settings["planning.stages"] + 1):
            if not any(other[:3] == (later, table, name) for other in rest):
                yield [*rest, (later, table, name, size)]
        options = case.table(table).set_index("id")["options"][name].split("|")
        yield from ([*rest, (stage, table, name, cheaper)] for cheaper in options[: options.index(size)])


# In 29 a replaced pipe barely fails to pay, and in 110 a route leads only to a store that is there.
@pytest.mark.parametrize("seed", [*range(10, 14), 29, 110])
@pytest.mark.sampled(4)
def test_no_investment_can_be_dropped_made_smaller_or_put_off_at_a_gain(seed):
    case = _in_order(growing(seed))  # as the planner has it: the order of rows moves a dispatch by 1e-8
    plan, costs = optim.plan(case), []
    for lesser in [listed(plan), *lesser_plans(case, listed(plan))]:
        replayed = replay(case, pd.DataFrame(lesser, columns=["stage", "table", "id", "type"]))
        costs.append(np.inf if replayed.violations or replayed.unserved_kwh else replayed.total_cost)
    assert plan.total_cost == pytest.approx(costs[0], rel=1e-9)
    assert min(costs) >= plan.total_cost - 2e-6 * plan.costs["cost"].abs().sum()


@pytest.mark.parametrize("time_limit", [None, 1e-6])
def test_a_plant_that_pays_only_on_a_copper_plate_is_not_built(time_limit):
    """It would earn 2.1 million, if its line took more than a third of what it makes."""
    case = feeder(
        [line("s", "a", "60A")],
        {"s": {"kw": 3000}},
        {"years_per_stage": 1},
        device_types=[{"id": "big", "kind": "generator", "capacity_kw": 3000, "om_per_kwh": 0.02, "cost": 1.5e6}],
        devices=[{"id": "plant", "bus": "a", "status": "candidate", "options": "big"}],
    )
    plan = optim.plan(case, time_limit=time_limit)
    assert listed(plan) == []
    assert plan.total_cost == pytest.approx(3000 * 8760 * 0.1, rel=1e-6)


@pytest.mark.parametrize("time_limit", [None, 1e-6])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.sampled(2)
def test_a_town_gets_a_tree_whose_every_leaf_is_a_house(seed, time_limit):
    case = town(seed, 60)
    plan = optim.plan(case, time_limit=time_limit)
    pipes = case.heat_pipes.set_index("id").loc[plan.investments["id"]]
    degree = pd.concat([pipes["from"], pipes["to"]]).value_counts()
    assert plan.sound
    assert len(pipes) == len(degree) - 1
    assert set(degree.index[degree == 1]) - set(case.supplies["node"]) == set(case.loads["node"])


def test_a_cable_is_enlarged_to_draw_more_from_the_cheaper_of_two_supplies():
    """The load lies midway, so each supply gives half. With a quarter of the impedance, the cheap one gives 80 %."""
    case = feeder(
        [line("s", "a", "thin", "thick"), line("a", "t", "thin")],
        {"a": {"kw": 500}},
        {"years_per_stage": 1},
        line_types=[
            {"id": name, "r_ohm_per_km": ohm, "x_ohm_per_km": ohm, "max_a": 200, "cost_per_m": 50}
            for name, ohm in (("thin", 0.04), ("thick", 0.01))
        ],
        supplies=[
            {"id": "cheap", "carrier": "power", "node": "s", "price_per_kwh": 0.1},
            {"id": "dear", "carrier": "power", "node": "t", "price_per_kwh": 0.2},
        ],
    )
    plan = optim.plan(case)
    assert listed(plan) == [(1, "lines", "sa", "thick")]
    assert plan.total_cost == pytest.approx(50_000 + 8760 * (400 * 0.1 + 100 * 0.2), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "known"),
    [("rural_mv", 552_700), ("streets_959", 53_152_329), ("village", 13_585_785), ("paper_size", 48_841_029)],
)
@pytest.mark.slow
def test_a_reference_case_costs_no_more_than_a_plan_found_otherwise(shared, name, known):
    plan = optim.plan(shared / "cases" / name)
    assert plan.sound
    assert plan.total_cost <= known


def test_generated_districts_are_plausible_and_have_layouts_of_their_own():
    cases = [district(seed) for seed in range(3)]
    assert [warning for case in [*cases, town(0, 100)] for warning in find_warnings(case)] == []
    for one, other in itertools.combinations(cases, 2):
        assert len(set(one.gas_pipes["id"]) & set(other.gas_pipes["id"])) < len(one.gas_pipes) / 2
    assert district(0).lines.equals(cases[0].lines)
