"""A few of the benchmark's random days."""

import pytest

import iesenv
import optim
from benchmarks._days import random_day
from iesenv.physics.model import build
from optim.dispatching.days import dispatch_day


@pytest.fixture(scope="module", params=["park", "campus"])
def base(request):
    name = request.param
    return iesenv.load_case(name if name == "park" else request.getfixturevalue("shared") / "cases" / name)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_day_holds_and_is_near_its_bound(base, seed):
    day = random_day(base, seed)
    found = optim.dispatch(day.case, day.start)
    replay = iesenv.simulate(day.case, found.setpoints, day.start, 24)
    assert replay.violations.empty
    assert replay.cost == pytest.approx(found.cost, rel=1e-12)
    assert found.lower_bound <= found.cost
    if day.radial and day.positive_prices:
        assert found.summary["gap"] < 1e-3
    model = build(day.case)
    assert (found._states.stored_kwh[-1] >= model.capacity_kwh / 2 - 1e-3).all()

    quick = dispatch_day(build(day.case), range(day.start, day.start + 24))
    assert not quick.violations.any()
    assert quick.cost.sum() == pytest.approx(found.cost, rel=3e-3)
