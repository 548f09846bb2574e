"""Solvers, arguments and files."""

import json

import cvxpy as cp
import pandas as pd
import pytest

import iesenv
import optim
from optim.dispatching import relaxation
from optim.solvers import conic
from tests.dispatch.small import amperes, generator, power, profiles
from tests.districts import district


@pytest.fixture
def case():
    return power([generator(200, 0.5)], 1500, line={"max_a": amperes(1000)}, series=profiles(flat=[1.0] * 30))


@pytest.mark.parametrize("solver", ["clarabel", "SCS"])
def test_any_cone_solver_gives_the_same_bound(case, solver):
    bounds = [optim.dispatch(case, hours=2, solver=name).lower_bound for name in (None, solver)]
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_clarabel_steps_in_when_ecos_stops_short(case, monkeypatch):
    pytest.importorskip("ecos")
    monkeypatch.setitem(conic._OPTIONS, cp.ECOS, {"max_iters": 2})
    day = optim.dispatch(case, hours=2, solver="ECOS")  # A failure of both would warn.
    assert day.lower_bound == pytest.approx(day.cost, rel=1e-5)


def test_without_cones_the_bound_is_that_of_the_linear_rows(case, monkeypatch):
    monkeypatch.setitem(conic._OPTIONS, cp.ECOS, {"max_iters": 2})
    monkeypatch.setitem(conic._OPTIONS, cp.CLARABEL, {"max_iter": 2})
    with pytest.warns(UserWarning, match="may be loose"):
        day = optim.dispatch(case, hours=2, solver="CLARABEL")
    assert 0.99 * day.cost < day.lower_bound < day.cost
    with pytest.raises(optim.SolverError):
        optim.dispatch(case, hours=2, formulation="paper")


def test_a_failed_relaxation_gives_no_bound(monkeypatch):
    monkeypatch.setitem(relaxation._SIMPLEX, "simplex_iteration_limit", 0)
    with pytest.warns(UserWarning, match="no lower bound"):
        day = optim.dispatch(district(0, steps=4))
    assert day.lower_bound is None and day.summary["gap"] is None


@pytest.mark.parametrize(
    "options",
    [{"solver": "none"}, {"formulation": "dc"}, {"start": 99}, {"hours": 0}, {"stored_kwh": {"engine": 1}}],
)
def test_bad_arguments_are_refused(case, options):
    with pytest.raises(iesenv.InputError):
        optim.dispatch(case, **options)


def test_by_default_a_day_or_what_remains_is_dispatched(case):
    assert [optim.dispatch(case, start).summary["hours"] for start in (0, 28)] == [24, 2]


def test_saved_set_points_replay_to_the_saved_cost(case, tmp_path):
    day = optim.dispatch(case, hours=2)
    day.save(tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["lower_bound"], summary["sound"]) == (day.lower_bound, False)
    assert iesenv.simulate(case, tmp_path / "out" / "setpoints.csv", hours=2).cost == summary["cost"]
    for name in "prices", "binding", "shortfalls":
        saved = pd.read_csv(tmp_path / "out" / f"{name}.csv")
        assert len(saved) and saved.shape == getattr(day, name).shape
