import numpy as np
import pytest
from scipy.optimize import brentq

from iesenv import simulate
from iesenv.case import assets
from iesenv.physics import laws
from iesenv.physics.model import build
from iesenv.physics.run import run
from tests.districts import district
from tests.physics.small import network

BORE, DENSITY, VISCOSITY = 0.05, 980, 4.5e-4


def friction_factors(reynolds, roughness_mm=0.1, law="colebrook", fittings=0.0):
    """Darcy's factor, read back from the pressure drop of 1 km of pipe."""
    case = network(
        "heat",
        branch={"roughness_mm": roughness_mm, "loss_coefficient": fittings},
        settings={"heat.friction": law},
    )
    flow = np.asarray(reynolds, float) * np.pi * BORE * VISCOSITY / 4
    pascal = 1e5 * laws.heat_drop_bar(case, assets.resolved(case, "heat_pipes"), flow[:, None])[:, 0]
    velocity = flow / (DENSITY * np.pi * BORE**2 / 4)
    return pascal / (1000 / BORE * DENSITY * velocity**2 / 2)


@pytest.mark.parametrize("roughness_mm", [0, 0.001, 0.1, 2.5])
def test_turbulent_friction_solves_colebrook(roughness_mm):
    reynolds = np.geomspace(4000, 1e8, 20)
    right = [
        brentq(
            lambda f, re=re: f**-0.5 + 2 * np.log10(roughness_mm / 50 / 3.71 + 2.51 / (re * f**0.5)),
            1e-3,
            1,
            xtol=1e-16,
        )
        for re in reynolds
    ]
    assert friction_factors(reynolds, roughness_mm) == pytest.approx(right, rel=1e-9)


def test_the_other_friction_laws():
    reynolds = np.array([1.0, 500, 2299])
    assert friction_factors(reynolds) == pytest.approx(64 / reynolds)
    assert friction_factors(reynolds, law=0.03) == pytest.approx(0.03)
    assert friction_factors(reynolds, law=0.03, fittings=200) == pytest.approx(0.03 + 200 * BORE / 1000)
    assert friction_factors(reynolds, law="nikuradse") == pytest.approx(
        64 / reynolds + (2 * np.log10(3.71 * 500)) ** -2
    )
    assert friction_factors(reynolds, 0, "nikuradse") == pytest.approx(64 / reynolds)


def test_the_drop_rises_smoothly_through_the_transition():
    reynolds = np.arange(2000, 4500.0)
    slope = np.diff(friction_factors(reynolds) * reynolds**2)
    assert slope.min() > 0
    assert np.abs(np.diff(slope) / slope[1:]).max() < 0.01


def test_the_laws_describe_what_the_kernel_does():
    case = district(3, nodes=12, loops=2)
    states = run(build(case), range(24), 30.0)
    pipes, nodes = assets.resolved(case, "gas_pipes"), assets.resolved(case, "gas_nodes")
    start, end = (nodes.reset_index().set_index("id")["index"][pipes[name]].to_numpy() for name in ("from", "to"))
    height = nodes["height_m"].to_numpy()
    p1, p2 = ((states.p_bar + laws.air_bar(height))[:, at] for at in (start, end))
    mean = 2 / 3 * (p1 + p2 - p1 * p2 / (p1 + p2))
    factor = laws.gas_height_factor(case, height[end] - height[start], mean)
    assert p2**2 == pytest.approx(
        factor * p1**2 - factor**0.5 * laws.gas_squared_drop(case, pipes, states.gas_flow_kw, mean), rel=1e-11
    )

    devices = assets.resolved(case, "devices")
    assert laws.device_yields(case, devices) == pytest.approx(states.model.yields(range(24)))
    keep, _, discharge = states.model.storage([0])
    left = keep * states.model.capacity_kwh / 2 - discharge[0] * states.device_kw[0]
    assert states.stored_kwh[0] == pytest.approx(left)


def test_gas_pipe_by_hand():
    settings = {"gas.friction": 0.02, "gas.compressibility_per_bar": 0}
    result = simulate(network("gas", loads={"b": 2000}, settings=settings, branch={"max_kw": 4000}))
    mass = 2000 / 3600 / 13.2
    squared_drop = 16 * 0.02 * 1000 * 283.15 * 101325 * mass**2 / (np.pi**2 * 0.05**5 * 0.733 * 273.15)
    assert result.gas_nodes["p_bar"][1] == pytest.approx(np.sqrt(301325**2 - squared_drop) / 1e5 - 1.01325, rel=1e-12)
    assert result.gas_pipes["loading"][0] == pytest.approx(0.5)


def test_gas_lighter_than_air_gains_gauge_pressure_uphill():
    result = simulate(network("gas", node={"height_m": [0, 10]}, supply={"p_bar": 0.02}))
    gas = 0.733 * 1.03325 / 1.01325 * 273.15 / 283.15 / (1 - 0.0022 * 1.03325)
    assert 1e5 * (result.gas_nodes["p_bar"][1] - 0.02) == pytest.approx((1.225 - gas) * 9.81 * 10, rel=2e-3)
