"""Horizons of many windows."""

import numpy as np
import pytest
from scipy import optimize

import iesenv
import optim
from tests.dispatch.small import amperes, battery, column, power, profiles

HOURS = 24 * 16


def tariff(seed):
    hours = np.arange(HOURS)
    week = 0.06 * np.sin(2 * np.pi * hours / 110)
    return 0.2 + week + 0.05 * np.sin(2 * np.pi * hours / 24) + np.random.default_rng(seed).normal(0, 0.01, HOURS)


def one_programme(price, kwh):
    """The whole horizon at once, for a 50 kW battery of efficiency 0.9 beside a load of 100 kW."""
    so_far = np.tril(np.ones((HOURS, HOURS)))
    gained = np.hstack([0.9 * so_far, -so_far / 0.9])
    found = optimize.linprog(
        np.append(price, -price),
        np.vstack([gained, -gained, -gained[-1:]]),
        np.append(np.full(2 * HOURS, kwh / 2), 0),
        bounds=(0, 50),
    )
    return found.fun + 100 * price.sum()


@pytest.mark.parametrize("kwh", [200, 4000])
def test_windows_find_the_optimum_of_the_whole_horizon_and_bound_it(kwh):
    price = tariff(0)
    case = power([battery(50, kwh)], grid={"price_per_kwh": "price"}, series=profiles(price=price))
    reports = []
    days = optim.dispatch(case, hours=HOURS, progress=lambda done, total: reports.append(done / total))
    best = one_programme(price, kwh)
    assert days.cost == pytest.approx(best, rel=1e-5)
    assert best * (1 - 5e-4) <= days.lower_bound <= best
    assert column(days.devices, "battery", "stored_kwh")[-1] >= kwh / 2 - 1e-6
    assert reports == sorted(reports) and (reports[0], reports[-1]) == (0, 1) and len(reports) > 5


def test_seams_give_way_where_the_network_cannot_meet_them():
    """Without the network, the store would fill in the cheap days faster than the line allows."""
    price = tariff(1)
    line, series = {"max_a": amperes(110)}, profiles(price=price)
    days = optim.dispatch(
        power([battery(50, 2000)], line=line, grid={"price_per_kwh": "price"}, series=series), hours=HOURS
    )
    assert days.sound
    assert column(days.devices, "battery", "stored_kwh")[-1] >= 1000 - 1e-3
    assert days.lower_bound <= days.cost < 100.1 * price.sum()
    assert iesenv.simulate(days.case, days.setpoints).cost == pytest.approx(days.cost, rel=1e-12)


def test_a_store_is_kept_full_for_a_shortage_that_only_the_network_has():
    demand = np.ones(HOURS)
    demand[[hour for day in range(1, 10) for hour in (24 * day + 12, 24 * day + 13)]] = 1.5
    series = profiles(price=0.2 + 0.1 * (np.arange(HOURS) % 24 == 11), demand=demand)
    case = power(
        [battery(100, 100)],
        line={"max_a": amperes(115)},
        grid={"price_per_kwh": "price"},
        load={"profile": "demand"},
        series=series,
    )
    assert optim.dispatch(case, hours=HOURS).sound


def test_the_result_does_not_depend_on_the_number_of_workers():
    case = power([battery()], line={}, grid={"price_per_kwh": "price"}, series=profiles(price=tariff(2)))
    one, two = (optim.dispatch(case, hours=HOURS, workers=workers) for workers in (1, 2))
    assert one.setpoints.equals(two.setpoints) and one.prices.equals(two.prices)
    assert one.lower_bound == two.lower_bound
