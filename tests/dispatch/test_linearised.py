"""The derivatives of the simulator, against its own finite differences."""

import os

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from benchmarks._regulated import tapped_feeder
from iesenv.physics.model import build
from iesenv.physics.run import probe
from optim.dispatching import sensitivities
from optim.dispatching.goal import refill
from optim.dispatching.linearised import Linearised
from optim.dispatching.window import Window, flows
from tests.dispatch.small import heat, power
from tests.districts import district, district_tables
from tests.pressure_levels import random_levels

SEEDS = range(40 if os.environ.get("IESENV_SLOW") else 2)


def several_lifts(seed):
    """One heat supply fixes its lift, and the others may be pushed backwards. In odd seeds they sell that heat."""
    settings, tables = district_tables(seed, loops=2, supplies=3)
    supplies = tables["supplies"]
    supplies["lift_bar"] = np.where(
        supplies["id"] == "heat-supply1", np.random.default_rng(seed).uniform(0.6, 2), np.nan
    )
    supplies.loc[supplies["carrier"] == "heat", "export_max_kw"] = 100.0 * (seed % 2)
    return iesenv.Case(settings, **tables)


def regulated(seed):
    """One device holds its voltage as far as it can, and the others' kvar are controls."""
    settings, tables = district_tables(seed, loops=seed % 3, carriers=["power"])
    devices, kvar = tables["devices"], 3000.0 if seed % 2 else 30.0
    devices = devices.assign(kvar_min=-kvar, kvar_max=kvar, v_pu=np.where(devices["id"] == "wind", 1.019, np.nan))
    return iesenv.Case(settings, **tables | {"devices": devices})


def unusual(seed):
    """Two supplies at each supply's node, and consumers with a fixed cooling or a return of their own."""
    settings, tables = district_tables(seed, loops=1)
    supplies, loads, third = tables["supplies"], tables["loads"], np.arange(len(tables["loads"])) % 3
    twins = supplies.assign(id=supplies["id"] + "-twin", max_kw=5000.0)
    loads["cooling_k"] = np.where((loads["carrier"] == "heat") & (third == 0), 25.0, np.nan)
    loads["return_c"] = np.where((loads["carrier"] == "heat") & (third == 1), 35.0, np.nan)
    return iesenv.Case(settings, **tables | {"supplies": pd.concat([supplies.assign(max_kw=2000.0), twins])})


def pressure_levels(seed):
    case = random_levels(seed + 1, 8, steps=2)
    return case.replace(gas_nodes=case.gas_nodes.assign(p_min_bar=0.02), profiles=case.profiles.assign(use=1.5))


CASES = {
    "radial": district,
    "meshed": lambda seed: district(seed, loops=3),
    "several supplies": lambda seed: district(seed, loops=2, supplies=3),
    "several lifts": several_lifts,
    "regulated": regulated,
    "taps": tapped_feeder,
    "unusual": unusual,
    "gas regulators": pressure_levels,
    "park": lambda _: iesenv.load_case("park"),
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", CASES)
def test_each_input_moves_the_flows_and_margins_as_in_the_simulator(kind, seed):
    model, rng, row = build(CASES[kind](seed)), np.random.default_rng(seed), 1
    (low,), (high,), own = *model.device_range([row]), model.regulators
    setpoints = np.r_[low + (high - low) * rng.uniform(0.1, 0.6, len(low)), rng.uniform(own.low, own.high) / 10]
    shed = model.load_kw([row])[0] / 10
    nodes, stores = len(model.node_network), np.flatnonzero(model.is_store)
    free = np.r_[model.node_network >= 0, high > 0.1, high[stores] > 0.1, own.low < own.high, shed > 0]
    nudge = np.r_[np.full(nodes + len(low) + len(stores), 1e-3), np.where(own.whole, 1e-5, 1e-3), 0 * shed + 1e-3]

    def nudged(times):
        """A step for each input."""
        move, rows = np.diag(times * nudge), np.full(len(nudge), row)
        demand, kw, charging, values, more = np.hsplit(move, np.cumsum([nodes, len(low), len(stores), len(own.id)]))
        kw[:, stores] -= charging
        at = np.where(demand.any(axis=1), demand.argmax(axis=1), -1)
        return probe(model, rows, setpoints + np.c_[kw, values], shed + more, demand.sum(axis=1), at, balancing=False)

    states, near, far = map(nudged, range(3))
    linear = Linearised(states)
    flow, margin, _ = np.hsplit(
        linear.moved(np.eye(len(nudge))), np.cumsum([len(model.supply_node), len(model.limits)])
    )
    # Heat jumps where a pipe starts to flow, and a loading has a kink there.
    smooth = free & (np.abs(flows(far) - 2 * flows(near) + flows(states)).max(axis=1) < 1e-2 * nudge)
    moving = (states.margin[0] > 1e-6 - 1) & ~model.limits["quantity"].isin(["export_max_kw", "collapse"]).to_numpy()
    assert smooth.sum() > free.sum() / 2
    for found, quantity, least in (flow, flows, 1e-2), (margin[:, moving], lambda each: each.margin[:, moving], 1e-5):
        difference = (4 * quantity(near) - quantity(far) - 3 * quantity(states)) / (2 * nudge[:, None])
        error = np.abs(found - difference).max(axis=1) / (np.abs(difference).max(axis=1) + least)
        assert error[smooth].max() < 2e-3

    by_flow, by_margin = rng.normal(size=flow.shape), 100 * rng.normal(size=margin.shape)
    weighed = (by_flow * flow).sum(axis=1) + (by_margin * margin).sum(axis=1)
    assert np.diag(linear.gradient(by_flow, by_margin)) == pytest.approx(weighed, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("kind", ["meshed", "regulated", "taps"])
def test_derived_sensitivities_agree_with_probed_ones(kind, monkeypatch):
    model, rng = build(CASES[kind](1)), np.random.default_rng(1)
    window = Window(model, range(2), refill(model))
    window.allow_shedding(np.ones(2, bool))
    point = window.replay(window.top * rng.uniform(0, 0.1, window.top.shape))
    monkeypatch.setattr(sensitivities, "MOST_PROBED", np.inf)
    probed = sensitivities.tangents(window, point)
    monkeypatch.setattr(sensitivities, "MOST_PROBED", 0)
    derived = sensitivities.tangents(window, point)
    assert isinstance(probed, sensitivities.Sensitivities) and isinstance(derived, sensitivities.Derived)
    free = (window.top > window.bottom)[:, : window.width]
    step, limit = np.nonzero((point.margin > 1e-3 - 1) & (model.limits["quantity"] != "collapse").to_numpy())
    move = free * rng.normal(size=free.shape)
    assert derived.flow[free] == pytest.approx(probed.flow[free], rel=1e-3, abs=1e-4)
    expected = probed.of_limits(step, limit)
    assert derived.of_limits(step, limit) * free[step] == pytest.approx(expected, rel=0.01, abs=1e-7)
    assert derived.moved(move)[step, limit] == pytest.approx(probed.moved(move)[step, limit], rel=0.01, abs=1e-5)


def test_an_overloaded_district_sheds_as_little_with_derived_sensitivities(monkeypatch):
    case = district(4, nodes=50, load=6.0, steps=2)
    derived = optim.dispatch(case)
    monkeypatch.setattr(sensitivities, "MOST_PROBED", np.inf)
    probed = optim.dispatch(case)
    assert derived.unserved_kwh > 100 and derived.violations.empty
    assert derived.cost == pytest.approx(probed.cost, rel=2e-4)


def loss_factors(case):
    states = probe(build(case), [0], None)
    linear = Linearised(states)
    return linear.gradient(np.ones_like(states.supply_kw))[0, : linear.nodes]


def test_the_loss_factor_behind_a_resistance():
    """Of P kW sent at 10 kV into 1 ohm, P - P^2 / 100,000 arrive. So 9,000 kW need 10,000, and the last kW 1.25."""
    assert loss_factors(power(kw=9000, line={})) == pytest.approx([1, 1.25])


@pytest.mark.parametrize("kw", [0.0, 200.0])
def test_a_node_on_still_water_has_the_loss_factor_of_the_nearest_warm_one(kw):
    assert loss_factors(heat([{"id": "boiler", "capacity_kw": 150}], kw=kw)) == pytest.approx([1, 1])
