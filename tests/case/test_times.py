"""Stamps: their spellings, time zones, daylight saving and leap years."""

import pandas as pd
import pytest

import iesenv
from iesenv.case import timeline
from iesenv.case.setpoints import read_setpoints
from iesenv.case.warnings import find_warnings
from tests.case.conftest import only_problem, problems


def case_of(stamps, **settings):
    return iesenv.Case(settings, profiles={"time": list(stamps), "n": range(len(stamps))})


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%dT%H:%M:%S.000", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d.%m.%y, %H:%M", "%d/%m/%Y %H:%M"]
    + ["%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M", "%a, %B %d, %Y %H:%M", "%Y%m%dT%H%M"],
)
def test_spellings(form):
    times = pd.date_range("2025-03-04", periods=48, freq="h")
    assert timeline.times(case_of(times.strftime(form))).equals(times)


def test_a_bare_date_is_midnight_and_so_is_24_00():
    case = case_of(["2024-02-28 12:00", "2024-02-29", "2024-02-29 12:00", "2024-02-29 24:00"])
    assert (timeline.times(case)[-1], timeline.step_hours(case)) == (pd.Timestamp("2024-03-01"), 12)


def test_one_row_is_one_hour():
    assert timeline.step_hours(case_of(["2025-01-01"])) == 1


def test_date_and_time_in_two_columns():
    case = iesenv.Case(profiles={"Date": ["31.12.2024", "01.01.2025"], "Time": ["23:45", "00:00"], "kw": [1, 2]})
    assert (list(case.profiles), timeline.step_hours(case)) == (["time", "kw"], 0.25)


@pytest.mark.parametrize(
    "stamps", [["03/04/2025 00:00", "03/04/2025 01:00"], ["01/01/2025", "02/01/2025", "03/01/2025"]]
)
def test_day_and_month_are_not_guessed(stamps):
    assert "day first" in only_problem(lambda: case_of(stamps)).message


def test_rows_are_put_in_the_order_of_time():
    assert case_of(["2025-01-03", "2025-01-01", "2025-01-02"]).profiles["n"].tolist() == [1, 2, 0]


def test_a_missing_leap_day_is_a_gap():
    assert "gap" in only_problem(lambda: case_of(["2024-02-27", "2024-02-28", "2024-03-01"])).message


@pytest.mark.parametrize("zone", ["Europe/Paris", "Europe/Lisbon", "America/Chicago", "Australia/Sydney"])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M%z"])
def test_a_leap_year_of_local_time(zone, form):
    times = pd.date_range("2024-01-01", periods=8784, freq="h", tz=zone)
    case = case_of(times.strftime(form))
    assert (timeline.step_hours(case), case.profiles["n"].tolist()) == (1, list(range(8784)))
    assert timeline.times(case).tz_localize(None).equals(times.tz_localize(None))
    assert timeline.window(case, "2024-07-01 12:00", 1)[0] == times.get_loc(pd.Timestamp("2024-07-01 12:00", tz=zone))
    assert any("daylight saving" in warning.message for warning in find_warnings(case)) == ("%z" not in form)


AUTUMN = [f"2025-10-26 {hour:02}:00" for hour in (1, 2, 2, 3)]


def test_the_repeated_hour_also_when_the_newest_row_comes_first():
    assert case_of(AUTUMN[::-1]).profiles["n"].tolist() == [3, 2, 1, 0]


def test_set_points_in_the_repeated_hour(hamlet):
    case = hamlet.replace(profiles=hamlet.profiles.assign(time=AUTUMN))
    assert read_setpoints(case, {"time": AUTUMN, "id": ["roof"] * 4, "kw": [0] * 4})[0].tolist() == [
        0,
        1,
        2,
        3,
    ]


def test_a_stated_zone():
    case = case_of(["2025-07-01T00:00Z", "2025-07-01T01:00Z"], time_zone="Asia/Kolkata")
    assert str(timeline.times(case)[0]) == "2025-07-01 05:30:00+05:30"
    assert "skips" in only_problem(lambda: case_of(["2025-03-30 02:00"], time_zone="Europe/Berlin")).message
    assert "'Europe/Berlin'" in only_problem(lambda: case_of(AUTUMN, time_zone="Europe/Berlinn")).message


def test_a_missing_hour_on_another_night_is_a_gap():
    assert "gap" in only_problem(lambda: case_of([f"2025-03-23 0{hour}:00" for hour in (0, 1, 3, 4)])).message


def test_offsets_on_some_stamps_only():
    assert "offset" in problems(lambda: case_of(["2025-01-01 00:00", "2025-01-01 01:00+01:00"]))[0].message
