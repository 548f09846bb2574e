import os

import numpy as np
import pytest

import iesenv
import optim
from tests.planning.tiny import every_plan, listed, true_costs
from tests.pressure_levels import branch, load, network, pipe

PIPES = [{"id": f"dn{mm}", "diameter_mm": mm, "cost_per_m": mm, "life_years": 40} for mm in (50, 80, 125)]
STATIONS = [{"id": f"{kw}", "max_kw": kw, "cost": 20 * kw, "life_years": 30} for kw in (1000, 2500)]


def growing_town(seed):
    """A street outgrows its station and its pipes. An estate gets a pipe from that street, or a station of its own."""
    rng, new = np.random.default_rng(seed), {"status": "candidate"}
    pipes = [
        pipe("gate", "main", rng.uniform(1000, 5000), None, type="dn50", options="dn80"),
        pipe("out", "street", rng.uniform(100, 400), None, type="dn80", options="dn125"),
        pipe("street", "estate", rng.uniform(50, 400), None, options="dn80", **new),
    ]
    regulators = [
        branch("main", "out", p_bar=0.05, type="1000", options="2500"),
        branch("main", "estate", p_bar=0.05, options="1000", **new),
    ]
    return network(
        pipes,
        regulators,
        [
            load("street", rng.uniform(500, 900), growth_per_stage=0.5),
            load("estate", rng.uniform(200, 700), from_stage=2),
        ],
        floors={"main": 1.5, "street": 0.025, "estate": 0.025},
        settings={"planning.stages": 2, "planning.years_per_stage": 5, "planning.discount_rate": 0.05},
        profiles={"time": ["2030-01-01 00:00", "2030-01-01 12:00"]},
        gas_pipe_types=PIPES,
        gas_regulator_types=STATIONS,
    )


@pytest.mark.parametrize("seed", range(12 if os.environ.get("IESENV_SLOW") else 1))
def test_the_plan_is_the_best_of_all_and_its_bound_is_true(seed):
    case = growing_town(seed)
    cost, plan = true_costs(case), optim.plan(case, gap=1e-4)
    routes = {"street-estate", "main-estate"}  # Both would close a loop.
    least = min(cost(each) for each in every_plan(case) if not routes <= {item[2] for item in each})
    assert plan.sound and plan.total_cost == pytest.approx(cost(listed(plan)), rel=1e-6)
    assert plan.lower_bound <= least * (1 + 1e-6) and plan.total_cost == pytest.approx(least, rel=1e-4)
    assert "has pressure regulators" in plan.summary["notes"][0]


def test_a_regulator_that_a_route_could_pass_backwards_is_refused():
    case = growing_town(0)
    case = case.replace(gas_pipes=case.gas_pipes.assign(status="candidate", type=""))
    with pytest.raises(iesenv.InputError, match="'main-out' in gas_regulators"):
        optim.plan(case.replace(gas_pipes=[*case.gas_pipes.to_dict("records"), pipe("gate", "out", 10, 50)]))


def planned(pipes, regulators, loads, stages=2, **tables):
    tables = {"profiles": {"time": ["2030-01-01 00:00", "2030-01-01 12:00"]}} | tables
    settings = {"planning.stages": stages, "planning.years_per_stage": 5, "planning.discount_rate": 0.05}
    types = {"gas_pipe_types": PIPES, "gas_regulator_types": STATIONS}
    return optim.plan(network(pipes, regulators, loads, settings=settings, **types, **tables))


@pytest.mark.parametrize(
    ("fate", "built"),
    [
        ({"retire_cost": 10, "om_per_m_year": 40}, []),
        ({"to_stage": 1, "options": "dn80"}, [(2, "gas_pipes", "gate-a", "dn80")]),
    ],
)
def test_a_load_before_a_station_is_not_taken_to_be_fed_backwards_through_it(fate, built):
    """The pipe to `a` costs more than leaving its load unserved would."""
    pipes = [pipe("gate", "a", 5000, None, type="dn50", **fate), pipe("gate", "b", 500, 80), pipe("w", "e", 200, 80)]
    stations = [branch("a", "w", p_bar=0.05), branch("b", "e", p_bar=0.05)]
    plan = planned(pipes, stations, [load("w", 500), load("a", 0.1)])
    assert plan.sound and listed(plan) == built


def test_of_two_stations_that_share_a_street_only_the_overloaded_one_is_replaced():
    """Flows go as 1 / sqrt(length), so of the 1,885 kW in stage 2 the west station gives 1,104 and the east 781."""
    pipes = [
        pipe(end, "street", metres, None, type="dn80", options="dn125") for end, metres in (("w", 200), ("e", 400))
    ]
    stations = [branch("gate", end, p_bar=0.05, type="1000", options="2500") for end in "we"]
    plan = planned(pipes, stations, [load("street", 1300, growth_per_stage=0.45)], floors={"street": 0.025})
    assert plan.sound and listed(plan) == [(2, "gas_regulators", "gate-w", "2500")]


def test_a_device_that_prevents_backflow_through_a_station_has_that_as_its_reason():
    plan = planned(
        [pipe("out", "street", 100, 80)],
        [branch("gate", "out", p_bar=0.05)],
        [load("street", 100), load("out", -150, profile="feed")],
        stages=1,
        profiles={"time": ["2030-01-01 00:00", "2030-01-01 12:00"], "feed": [0, 1]},
        device_types=[{"id": "flare", "kind": "gas_sink", "capacity_kw": 100, "cost": 5000}],
        devices=[{"id": "flare", "gas_node": "street", "status": "candidate", "options": "flare"}],
    )
    assert plan.sound and plan.investments["needed_for"].tolist() == ["preventing backflow through gate-out"]
