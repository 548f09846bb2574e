"""Published and measured answers."""

import numpy as np
import pandas as pd
import pytest

from iesenv import Case, simulate
from tests.physics.small import by_id, feeder

# The share of the friction by which we may differ. Near the laminar transition, friction laws are far apart.
STANET = {"pipe_1": 5e-4, "pipe_2": 5e-4, "H_net": 5e-4, "parallel": 0.05}
STANET |= dict.fromkeys(["square", "two_pipes", "t_cross1", "t_cross2"], 0.25)


def test_barry_island(shared):
    result, data = simulate(shared / "cases/barry_island"), shared / "data/barry_island"
    flows = pd.read_csv(data / "published_mass_flows.csv", dtype={"pipe": str})
    ours = by_id(result.heat_pipes, "flow_kg_per_s")[flows["pipe"]]
    assert ours.to_numpy() == pytest.approx(flows["mass_flow_kg_s"], abs=0.002)
    nodes = pd.read_csv(data / "published_temperatures_digitised.csv", dtype={"node": str}).set_index("node")
    assert by_id(result.heat_nodes, "supply_c")[nodes.index].to_numpy() == pytest.approx(
        nodes["t_supply_c"].to_numpy(), abs=0.02
    )
    back = nodes["t_return_c"].drop("1")  # The plotted value there disagrees with the article's own flow and heat.
    assert by_id(result.heat_nodes, "return_c")[back.index].to_numpy() == pytest.approx(back.to_numpy(), abs=0.01)
    assert by_id(result.supplies, "kw")["source2-heat"] == pytest.approx(810.0, abs=0.1)


def test_destest(shared):
    result = simulate(shared / "cases/destest")
    dp_bar = by_id(result.heat_nodes, "dp_bar")
    assert 308.2 <= result.supplies["kw"][0] <= 314.3
    assert 22.4 <= 100 * (dp_bar["i"] - dp_bar["e"]) / 2 <= 25.4
    assert 69.43 <= by_id(result.heat_nodes, "supply_c")["SimpleDistrict_1"] <= 69.48


def test_verbier(shared):
    result, meters = simulate(shared / "cases/verbier"), pd.read_csv(shared / "data/verbier/measurements.csv")
    meters = meters[meters["kind"] != "plant"]
    missed = by_id(result.heat_nodes, "supply_c")[meters["node"]].to_numpy() - meters["t_supply_c"]
    assert result.heat_pipes["loss_kw"].sum() == pytest.approx(297, abs=0.5)
    assert missed.abs().median() == pytest.approx(0.84, abs=0.005)


@pytest.mark.parametrize(
    ("name", "loss_kw", "lowest"),
    [("case33bw", 202.677, 0.91309), ("case69", 224.992, 0.909188), ("case141", 632.696, 0.927862)],
)
def test_feeders(shared, name, loss_kw, lowest):
    result = simulate(feeder(shared / "data/feeders", name))
    assert result.lines["loss_kw"].sum() == pytest.approx(loss_kw, abs=1e-3)
    assert result.buses["v_pu"].min() == pytest.approx(lowest, abs=1e-6)
    peer = pd.read_csv(shared / "data/feeders/computed_voltages.csv").query("case == @name")
    assert result.buses["v_pu"].to_numpy() == pytest.approx(peer["vm_pu"].to_numpy(), abs=1e-6)
    assert result.buses["angle_degree"].to_numpy() == pytest.approx(peer["va_degree"].to_numpy(), abs=1e-5)


def stanet(shared, name, friction="colebrook"):
    """Our result, and STANET's nodes and pipes."""
    nodes, pipes, fluid = (
        pd.read_csv(shared / f"data/gas_stanet/stanet_{part}.csv") for part in ("nodes", "pipes", "fluids")
    )
    nodes, pipes, fluid = (table[table["case"] == name] for table in (nodes, pipes, fluid))
    ids, held = nodes["node"].astype(str), nodes["p_set_barg"].notna()
    settings = {
        "gas.friction": friction,
        "gas.heating_value_kwh_per_kg": 10,
        "gas.normal_density_kg_per_m3": fluid["normal_density_kg_m3"].item(),
        "gas.viscosity_pa_s": fluid["viscosity_pa_s"].item(),
        "gas.compressibility_per_bar": fluid["z_slope_per_bar"].item(),
        "gas.temperature_c": nodes["t_k"].mean() - 273.15,
    }
    names = {"pipe": "id", "from_node": "from", "to_node": "to", "inner_diameter_mm": "diameter_mm"}
    case = Case(
        settings,
        gas_nodes=pd.DataFrame({"id": ids, "height_m": nodes["height_m"]}),
        gas_pipes=pipes.drop(columns=["case", "v_stanet_m_s"]).rename(columns=names),
        supplies=pd.DataFrame({"id": ids, "carrier": "gas", "node": ids, "p_bar": nodes["p_set_barg"]})[held],
        loads=pd.DataFrame({"id": ids, "carrier": "gas", "node": ids, "kw": 36000 * nodes["demand_kg_s"]}),
    )
    return simulate(case), nodes, pipes


@pytest.mark.parametrize(("name", "share"), STANET.items())
def test_stanet_pressures(shared, name, share):
    """They are published to 0.1 mbar."""
    (ours, nodes, _), (frictionless, _, _) = (stanet(shared, name, friction) for friction in ("colebrook", 1e-9))
    theirs = nodes["p_stanet_barg"].to_numpy()
    error, friction = (np.abs(each.gas_nodes["p_bar"].to_numpy() - theirs).max() for each in (ours, frictionless))
    assert error <= 5e-5 + share * friction < friction / 2


def test_stanet_shares_a_laminar_flow_round_a_loop_as_we_do(shared):
    """The pressures of `delta` are equal to all their digits. Its velocities are published to 0.1 mm/s."""

    def error(friction):
        ours, _, pipes = stanet(shared, "delta", friction)
        area = pipes["inner_diameter_mm"].to_numpy() ** 2
        theirs, flow = pipes["v_stanet_m_s"].to_numpy(), ours.gas_pipes["flow_kw"].to_numpy()
        return np.abs(flow / area * (theirs[0] * area[0] / flow[0]) - theirs).max()

    assert error("colebrook") < 6e-5 < error(0.02)
