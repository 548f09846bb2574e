"""Drawn sessions, against the published ones."""

import pandas as pd
import pytest
from pytest import approx
from scipy.stats import ks_2samp

import iesenv
from tests.operation import observed
from tests.operation.hubs import hub


@pytest.fixture(scope="module")
def spring():
    """Eight weeks in which the clocks change."""
    case = hub(0, sessions=1).replace(sessions=None)
    profiles = pd.concat([case.profiles] * 56).assign(
        time=pd.date_range("2025-03-03", periods=56 * 24, freq="h", tz="Europe/Berlin")
    )
    return case.replace(profiles=profiles, devices=case.devices.assign(capacity_kw=5000))


@pytest.mark.parametrize("fleet", ["workplace", "depot"])
def test_drawn_sessions_follow_the_published_ones(spring, shared, fleet):
    table, seen = iesenv.draw_sessions(spring, "yard", fleet, 150, seed=1), getattr(observed, fleet)(shared)
    arrival, stay = table["arrival"].dt, table["departure"] - table["arrival"]
    drawn = pd.DataFrame(
        {"hour": arrival.hour + arrival.minute / 60, "hours": stay / pd.Timedelta(hours=1), "kwh": table["kwh"]}
    )
    for name in drawn:
        assert ks_2samp(drawn[name], seen[name]).statistic < 0.06
        assert drawn[name].mean() == approx(seen[name].mean(), rel=0.04)
    assert drawn.corr("spearman").to_numpy() == approx(seen[list(drawn)].corr("spearman").to_numpy(), abs=0.05)
    weekend = (seen["weekday"] > 4).mean() if fleet == "workplace" else 2 / 7
    assert (arrival.weekday > 4).mean() == approx(weekend, abs=0.015)


@pytest.mark.parametrize("fleet", ["workplace", "depot"])
def test_drawn_sessions_repeat_and_can_all_be_charged(spring, fleet):
    table = iesenv.draw_sessions(spring, "yard", fleet, 5, seed=3, max_kw=7)
    assert table.equals(iesenv.draw_sessions(spring, "yard", fleet, 5, seed=3, max_kw=7))
    assert not table.equals(iesenv.draw_sessions(spring, "yard", fleet, 5, seed=4, max_kw=7))
    result = iesenv.simulate(spring.replace(sessions=table))
    assert len(result.sessions) == len(table) > 150
    assert result.unserved_kwh == 0


@pytest.mark.parametrize(
    ("change", "message"), [({"fleet": "depots"}, "'depot'"), ({"per_day": 2.5}, "per_day"), ({"max_kw": 0}, "max_kw")]
)
def test_bad_arguments_are_named(spring, change, message):
    with pytest.raises(iesenv.InputError, match=message):
        iesenv.draw_sessions(spring, "yard", **{"fleet": "depot", "per_day": 2} | change)
