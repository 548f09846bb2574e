import json

import pandas as pd
import psutil
import pytest

import iesenv
import optim
from iesenv._output import read_csv
from optim.planning import api
from tests.sweep.town import WITH_ENGINE, WITHOUT_ENGINE, town

PRICES = {"factor.price": [1, 2]}
GRID = {"factor.price": [1, 2, 3], "factor.cost": [1, 0.5]}


@pytest.fixture(scope="module")
def two_prices():
    return optim.sweep(town(), PRICES, gap=1e-4)


@pytest.fixture(scope="module")
def one_process():
    return optim.sweep(town(), GRID)


@pytest.fixture
def planned(monkeypatch):
    """The prices that the planner was called with. At those in `faults` it raises instead."""
    real = api.plan

    def plan(case, **options):
        price = round(case.supplies.at[0, "price_per_kwh"], 6)
        plan.prices.append(price)
        if price in plan.faults:
            raise plan.faults[price]
        return real(case, **options)

    plan.prices, plan.faults = [], {}
    monkeypatch.setattr(api, "plan", plan)
    return plan


def assert_same(one, other):
    pd.testing.assert_frame_equal(*(sweep.variants.drop(columns="seconds") for sweep in (one, other)))
    for table in ("investments", "choices", "regrets"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table))


def test_each_variant_costs_what_it_does_by_hand(two_prices):
    variants = two_prices.variants
    assert variants["total_cost"].tolist() == pytest.approx([WITHOUT_ENGINE[0.2], WITH_ENGINE[0.4]], rel=1e-4)
    assert variants["plan"].tolist() == [1, 2] and variants["sound"].all()


def test_the_line_is_shared_and_the_engine_is_not(two_prices):
    choices = two_prices.choices[["id", "variants", "first_stage", "shared"]]
    assert choices.to_numpy().tolist() == [["school", 2, 2, True], ["site", 1, 1, False]]


def test_each_plan_is_priced_under_the_other_variant(two_prices):
    costs = [WITHOUT_ENGINE[0.2], WITH_ENGINE[0.2], WITHOUT_ENGINE[0.4], WITH_ENGINE[0.4]]
    assert two_prices.regrets["total_cost"].tolist() == pytest.approx(costs, rel=1e-4)
    assert two_prices.regrets["regret"].tolist() == pytest.approx([0, 42_320, 273_040, 0], rel=1e-3)


def test_a_plan_for_a_shorter_horizon_does_not_hold_in_a_longer_one():
    regrets = optim.sweep(town(), {"planning.stages": [1, 2]}).regrets
    assert regrets["sound"].tolist() == [True, True, False, True]
    assert regrets["unserved_kwh"][2] > 0


def test_a_variant_can_be_handed_to_the_dispatch(two_prices):
    grown = two_prices.case_at("factor.price=2", 2)
    assert optim.dispatch(grown).cost == pytest.approx(100 * 0.1 + 50 * 0.4, rel=1e-4)


def test_the_saved_tables_are_the_results(two_prices, tmp_path):
    two_prices.save(tmp_path / "out")
    assert read_csv(tmp_path / "out/regrets.csv")["regret"].tolist() == two_prices.regrets["regret"].tolist()
    assert json.loads((tmp_path / "out/summary.json").read_text())["shared_investments"] == 1


def test_an_invalid_variant_is_refused_before_any_work(planned):
    with pytest.raises(iesenv.InputError, match="planning.stages=0 is not a valid case"):
        optim.sweep(town(), {"planning.stages": [1, 0]})
    assert planned.prices == []


def test_a_failure_loses_no_other_variant_and_is_tried_again(planned, two_prices, tmp_path):
    options = {"gap": 1e-4, "checkpoint": tmp_path / "checkpoint.json"}
    planned.faults[0.2] = optim.SolverError("gave up")
    first = optim.sweep(town(), PRICES, **options)
    assert first.variants["status"].tolist() == ["failed", "optimal"]
    assert "gave up" in first.variants.at[0, "error"]
    first.save(tmp_path / "out")
    assert "1 variant failed" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    planned.faults.clear()
    assert_same(optim.sweep(town(), PRICES, resume=True, **options), two_prices)
    assert planned.prices == [0.2, 0.4, 0.2]


def test_an_error_of_every_variant_is_raised():
    with pytest.raises(iesenv.InputError, match="method"):
        optim.sweep(town(), PRICES, method="guess")


def test_an_interrupted_sweep_resumes_also_over_a_wider_grid(planned, tmp_path):
    checkpoint = tmp_path / "checkpoint.json"
    planned.faults[0.4] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        optim.sweep(town(), PRICES, checkpoint=checkpoint)
    planned.faults.clear()
    resumed = optim.sweep(town(), {"factor.price": [3, 2, 1]}, checkpoint=checkpoint, resume=True)
    assert planned.prices == [0.2, 0.4, 0.6, 0.4]
    assert resumed.variants["plan"].tolist() == [1, 1, 2]


def test_a_checkpoint_of_other_work_is_refused_and_kept(tmp_path):
    checkpoint = tmp_path / "checkpoint.json"
    optim.sweep(town(), {"factor.price": [1]}, checkpoint=checkpoint)
    saved = checkpoint.read_text()
    with pytest.raises(iesenv.InputError, match="case has changed"):
        optim.sweep(town(school="college"), PRICES, checkpoint=checkpoint, resume=True)
    with pytest.raises(iesenv.InputError, match="myopic=False"):
        optim.sweep(town(), PRICES, myopic=True, checkpoint=checkpoint, resume=True)
    assert checkpoint.read_text() == saved
    for text in (saved[:50], "[]", '{"format": 1}'):
        checkpoint.write_text(text)
        with pytest.raises(iesenv.InputError, match="checkpoint of a sweep"):
            optim.sweep(town(), PRICES, checkpoint=checkpoint, resume=True)


@pytest.mark.slow
def test_two_workers_give_the_results_of_one(one_process):
    assert_same(optim.sweep(town(), GRID, workers=2), one_process)


@pytest.mark.slow
def test_a_cluster_gives_the_results_of_one_process(one_process, cluster):
    assert_same(optim.sweep(town(), GRID, scheduler=cluster.scheduler_address), one_process)


def test_a_cluster_gives_the_dispatch_of_one_process(cluster):
    here = optim.dispatch("park", hours=24 * 9)
    there = optim.dispatch("park", hours=24 * 9, scheduler=cluster.scheduler_address)
    pd.testing.assert_frame_equal(here.setpoints, there.setpoints)
    assert (there.cost, there.lower_bound) == pytest.approx((here.cost, here.lower_bound), rel=1e-9)


@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(one_process, cluster):
    victim = psutil.Process(next(iter(cluster.workers.values())).pid)
    killed_at = []

    def kill_after_the_first_plan(done, total):
        if done == 1:
            victim.kill()
            killed_at.append(total)

    swept = optim.sweep(town(), GRID, scheduler=cluster.scheduler_address, progress=kill_after_the_first_plan)
    assert killed_at == [6]
    assert_same(swept, one_process)
