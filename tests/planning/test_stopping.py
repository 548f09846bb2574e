"""Stopping at any time, going on, and reading what an earlier release wrote."""

import json
import shutil
import signal
import threading
from pathlib import Path

import pandas as pd
import pytest

import iesenv
import optim
from optim.planning import api, planner
from optim.planning.benders import subproblem
from optim.planning.benders.tree import BranchAndCut
from optim.planning.replay.stages import replay
from optim.planning.results.tables import assemble
from optim.planning.search.local import LocalSearch
from tests.planning.tiny import listed, tiny

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format1"


@pytest.fixture(scope="module")
def case():
    return tiny(2, everywhere=True)


@pytest.fixture(scope="module")
def optimum(case):
    return optim.plan(case, gap=1e-4)


@pytest.mark.parametrize("method", ["improved", "classical"])
def test_with_no_time_at_all_the_plan_is_sound_and_its_gap_is_true(case, optimum, method):
    plan = optim.plan(case, time_limit=1e-6, method=method)
    assert (plan.status, plan.sound) == ("time_limit", True)
    assert plan.lower_bound <= optimum.total_cost < plan.total_cost
    assert plan.gap * plan.total_cost == pytest.approx(plan.summary["gap_cost"])


@pytest.mark.parametrize("activity", ["relaxing", "pricing", "branching"])
def test_ctrl_c_returns_the_best_so_far(case, optimum, activity):
    pressed = []

    def press(event):
        if event.activity.startswith(activity) and not pressed:
            pressed.append(event)
            signal.raise_signal(signal.SIGINT)

    plan = optim.plan(case, gap=0, progress=press)
    assert (plan.status, plan.summary["interrupted"], plan.sound) == ("time_limit", True, True)
    assert plan.lower_bound <= optimum.total_cost * (1 + 1e-3)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_after_the_tables_are_made_is_still_told_of(case, monkeypatch):
    """A sweep would else go on to its next variant."""

    def pressed_last(*outcomes):
        made = assemble(*outcomes)
        signal.raise_signal(signal.SIGINT)
        return made

    monkeypatch.setattr(api, "assemble", pressed_last)
    assert optim.plan(case).summary["interrupted"]


def ctrl_c_in_the_cone_solver(monkeypatch, times):
    """A solver may take the signal for itself, as SCIP does, so that it comes out of `solve` as an exception."""
    solve, presses = subproblem.solve, [KeyboardInterrupt] * times

    def pressed(*problem):
        if presses:
            raise presses.pop()
        return solve(*problem)

    monkeypatch.setattr(subproblem, "solve", pressed)


def test_ctrl_c_in_the_cone_solver_still_returns_a_plan(case, monkeypatch):
    ctrl_c_in_the_cone_solver(monkeypatch, 1)
    try:
        plan = optim.plan(case, gap=0, method="classical")
    except KeyboardInterrupt:
        pytest.fail("The first Ctrl-C aborted the run.")
    assert (plan.summary["interrupted"], plan.sound) == (True, True)


def test_a_second_ctrl_c_aborts():
    presses = [signal.SIGINT] * 2

    def press(event):
        while presses:
            signal.raise_signal(presses.pop())

    with pytest.raises(KeyboardInterrupt):
        optim.plan(tiny(0), progress=press)


def test_a_solver_that_will_not_stop_holds_up_neither_progress_nor_the_plan(case, monkeypatch):
    stuck, released, heard = threading.Event(), threading.Event(), []

    def deaf_solver(bounding):
        stuck.set()
        released.wait(120)
        stuck.clear()

    def press_at_the_third(event):
        heard.extend([event] * stuck.is_set())
        if len(heard) == 3 and stuck.is_set():
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setitem(planner.METHODS, "improved", deaf_solver)
    try:
        plan = optim.plan(case, progress=press_at_the_third)
        assert (stuck.is_set(), plan.sound, plan.summary["interrupted"]) == (True, True, True)
    finally:
        released.set()


def test_each_best_cost_is_that_of_a_sound_plan_in_the_checkpoint(case, tmp_path):
    path, kept = tmp_path / "checkpoint.json", {}

    def keep(event):
        if event.best_cost:
            kept.setdefault(event.best_cost, json.loads(path.read_text())["searches"][0])

    optim.plan(case, checkpoint=path, progress=keep)
    assert len(kept) > 1 and list(kept) == sorted(kept, reverse=True)
    for cost, state in kept.items():
        stages = [set(), *({tuple(state["variants"][k][:3]) for k in stage} for stage in state["best"])]
        built = [(stage, *name) for stage in (1, 2) for name in stages[stage] - stages[stage - 1]]
        replayed = replay(case, pd.DataFrame(built, columns=["stage", "table", "id", "type"]))
        assert (replayed.violations, replayed.unserved_kwh, replayed.total_cost) == (0, 0, pytest.approx(cost))


def test_a_replay_that_cannot_fit_is_announced_before_it_begins(case, monkeypatch):
    monkeypatch.setattr(LocalSearch, "replay_seconds", 100.0)
    warned_by_then = []
    with pytest.warns(UserWarning, match="about 100 s") as warned:
        plan = optim.plan(case, time_limit=30, progress=lambda e: e.best_cost and warned_by_then.append(len(warned)))
    assert plan.sound and all(warned_by_then) and "about 100 s" in plan.summary["notes"][0]


class Killed(BaseException):
    pass


def kill_at(activity, stage=None):
    def kill(event):
        if event.activity.startswith(activity) and event.best_cost and event.stage == stage:
            raise Killed

    return kill


@pytest.mark.parametrize("myopic", [False, True])
@pytest.mark.sampled(2)
def test_a_killed_run_resumes_with_its_plan_and_its_blocks(case, myopic, tmp_path):
    path, events = tmp_path / "checkpoint.json", []
    options = {"gap": 1e-4, "myopic": myopic, "checkpoint": path}
    with pytest.raises(Killed):
        optim.plan(case, progress=kill_at("branching", 2 if myopic else None), **options)
    kept = json.loads(path.read_text())["searches"][-1]
    assert kept["best"]
    assert kept["method"]["steps"]
    resumed = optim.plan(case, resume=True, progress=events.append, **options)
    assert not any("first plan" in event.activity for event in events)
    assert resumed.total_cost == pytest.approx(optim.plan(case, gap=1e-4, myopic=myopic).total_cost, rel=2e-4)


def test_resuming_refuses_another_case_other_options_and_a_damaged_file(tmp_path):
    path = tmp_path / "checkpoint.json"
    optim.plan(tiny(0), checkpoint=path)
    with pytest.raises(iesenv.InputError, match="case has changed"):
        optim.plan(tiny(0).replace({"planning.discount_rate": 0.01}), checkpoint=path, resume=True)
    with pytest.raises(iesenv.InputError, match="myopic = False"):
        optim.plan(tiny(0), checkpoint=path, resume=True, myopic=True)
    for damaged in (path.read_text()[:-40], path.read_text().replace('"weights"', '"wei"')):
        path.write_text(damaged)
        with pytest.raises(iesenv.InputError, match="damaged"):
            optim.plan(tiny(0), checkpoint=path, resume=True)


def test_two_workers_find_the_same_plan(case, optimum):
    plan = optim.plan(case, gap=1e-4, workers=2)
    assert (listed(plan), plan.total_cost) == (listed(optimum), optimum.total_cost)


def test_a_saved_plan_reads_back_whole(optimum, tmp_path):
    optimum.save(tmp_path / "plan")
    read = optim.load_plan(tmp_path / "plan")
    assert read.summary == optimum.summary
    for table in ("investments", "costs", "days", "history", "energy", "limits"):
        pd.testing.assert_frame_equal(
            getattr(read, table), getattr(optimum, table).reset_index(drop=True), check_dtype=False
        )
    assert iesenv.simulate(read.case_at(2)).cost == iesenv.simulate(optimum.case_at(2)).cost


def test_a_plan_and_a_checkpoint_of_format_1_still_open(tmp_path):
    plan = optim.load_plan(FORMAT_1 / "plan")
    assert listed(plan) == list(pd.read_csv(FORMAT_1 / "plan" / "investments.csv").iloc[:, :4].itertuples(index=False))
    assert iesenv.simulate(plan.case_at(2)).unserved_kwh == 0
    path, events = shutil.copy(FORMAT_1 / "plan" / "checkpoint.json", tmp_path), []
    resumed = optim.plan(plan.case, gap=1e-4, checkpoint=path, resume=True, progress=events.append)
    assert not any("first plan" in event.activity for event in events)
    assert resumed.total_cost == pytest.approx(plan.total_cost, rel=1e-3)


def test_a_solver_s_failure_costs_neither_the_plan_nor_the_bound_so_far(case, optimum, monkeypatch):
    def fail(tree):
        raise optim.SolverError("Numerical trouble.")

    monkeypatch.setattr(BranchAndCut, "grow", fail)
    plan = optim.plan(case, gap=0)
    assert (plan.status, plan.sound, plan.bound_kind) == ("stalled", True, "proven")
    assert 0.9 * optimum.total_cost < plan.lower_bound <= optimum.total_cost
    assert "Numerical trouble" in plan.summary["notes"][0]


def test_the_first_release_s_bound_is_called_an_estimate_and_is_not_taken_up(tmp_path):
    plan, saved = optim.load_plan(FORMAT_1 / "plan"), json.loads((FORMAT_1 / "plan" / "checkpoint.json").read_text())
    assert plan.bound_kind == "estimated"
    saved["searches"][0]["bound"] *= 2
    (path := tmp_path / "checkpoint.json").write_text(json.dumps(saved))
    resumed = optim.plan(plan.case, gap=0.05, checkpoint=path, resume=True)
    assert resumed.lower_bound < resumed.total_cost
