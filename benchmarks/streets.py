"""Lay a heat network on the same streets with iesenv and with DHNx, and price both in the simulator.

DHNx chooses routes and capacities in kW, at a price and a loss that are linear in the capacity. As in its own example,
both lines are fitted to the catalogue, whose sizes are rated by a pressure drop per metre. Each pipe then gets the
smallest size that has its capacity. HiGHS solves it.
"""

import argparse
import logging
import time

import dhnx
import numpy as np
import pandas as pd
from dhnx.optimization.optimization_models import setup_optimise_investment
from dhnx.optimization.precalc_hydraulic import calc_mass_flow, v_max_bisection
from oemof import solph

import iesenv
import optim
from benchmarks.generated import town
from benchmarks.harness import shared, show
from iesenv.case import timeline
from optim.planning import economics
from optim.planning.replay.stages import replay

PA_PER_M = (250, 200, 150, 100)  # DHNx is fitted at the first. The others are tried if its sizes are unsound.


def capacities_kw(case: iesenv.Case, pa_per_m: float) -> pd.Series:
    """Of each size, by DHNx's own hydraulics."""
    types, supply_c, return_c = case.heat_pipe_types, case.settings["heat.supply_c"], case.settings["heat.return_c"]
    mean_c, kg_per_s = (supply_c + return_c) / 2, []
    for size in types.itertuples():
        speed = v_max_bisection(size.diameter_mm / 1000, mean_c, k=size.roughness_mm, p_max=pa_per_m)
        kg_per_s.append(min(calc_mass_flow(speed, size.diameter_mm / 1000, mean_c), size.max_kg_per_s))
    kj_per_kg = case.settings["heat.heat_capacity_j_per_kg_k"] / 1000 * (supply_c - return_c)
    return pd.Series(kg_per_s, types["id"]) * kj_per_kg


def dhnx_network(case: iesenv.Case) -> dhnx.network.ThermalNetwork:
    names = {node: f"forks-{node}" for node in case.heat_nodes["id"]}
    names |= {node: f"consumers-{node}" for node in case.loads["node"]}
    names |= {node: f"producers-{node}" for node in case.supplies["node"]}
    network, pipes = dhnx.network.ThermalNetwork(), case.heat_pipes.set_index("id")
    ends = pipes[["from", "to"]].map(names.get).to_numpy()
    backwards = np.array([start.startswith("consumers") or end.startswith("producers") for start, end in ends])
    ends[backwards] = ends[backwards, ::-1]
    network.components["pipes"] = pd.DataFrame(ends, pipes.index, ["from_node", "to_node"]).assign(
        length=pipes["length_m"]
    )
    for kind in ("forks", "consumers", "producers"):
        nodes = pd.Index([node for node, name in names.items() if name.startswith(kind)], name="id")
        network.components[kind] = pd.DataFrame({"lat": 0.0, "lon": 0.0}, nodes)
    network.components["consumers"]["P_heat_max"] = case.loads.groupby("node")["kw"].sum()
    return network


def dhnx_options(case: iesenv.Case) -> dict:
    """In present values, for one step at the peak. A pipe loses heat all year, and is charged for that."""
    types, kw, settings = case.heat_pipe_types, capacities_kw(case, PA_PER_M[0]).to_numpy(), case.settings
    used = kw < 2 * case.loads["kw"].sum()
    warmer_k = settings["heat.supply_c"] + settings["heat.return_c"] - 2 * settings["heat.ground_c"]
    per_kw, fixed = np.polyfit(kw[used], types["cost_per_m"][used], 1)
    lost_per_kw, lost = np.polyfit(kw[used], types["u_w_per_m_k"][used] * warmer_k / 1000, 1)
    hours = economics.Horizon(case).profiles[0] * len(case.profiles) * timeline.step_hours(case)
    pipe = {"label_3": "pipe", "nonconvex": 1, "cap_min": 0, "cap_max": kw[used].max()}
    pipe |= {"capex_pipes": per_kw, "fix_costs": fixed, "l_factor": lost_per_kw, "l_factor_fix": lost}
    bus = pd.DataFrame([{"label_2": "heat", "excess": 0, "shortage": 0}])
    source = pd.DataFrame([{"label_2": "heat", "variable_costs": hours * case.supplies["price_per_kwh"].iloc[0]}])
    return {
        "network": {"pipes": pd.DataFrame([pipe])},
        "consumers": {"bus": bus, "demand": pd.DataFrame([{"label_2": "heat", "nominal_capacity": 1}])},
        "producers": {"bus": bus, "source": source},
    }


def run_dhnx(case: iesenv.Case, gap: float, seconds: float) -> pd.Series:
    """The capacity of each pipe that it lays."""
    network, options, start = dhnx_network(case), dhnx_options(case), time.perf_counter()
    design = setup_optimise_investment(network, options)
    # DHNx's own `solve` fails on HiGHS's statistics, so these are its steps without them.
    model, limits = solph.Model(design.es), {"mip_rel_gap": gap, "time_limit": seconds, "log_to_console": False}
    model.solve(solver="highs", cmdline_options=limits, allow_nonoptimal=True)
    solved = time.perf_counter() - start
    design.es.results = {"main": solph.processing.results(model)}
    capacity = design.get_results_edges()["capacity"]
    show(f"DHNx, to a gap of {gap:.1%}: seconds to solve; in all", f"{solved:.0f}; {time.perf_counter() - start:.0f}")
    return capacity[capacity > 1e-3]


def price(name: str, case: iesenv.Case, investments: pd.DataFrame) -> bool:
    """Says whether the network is sound."""
    replayed, metres = replay(case, investments), case.heat_pipes.set_index("id")["length_m"][investments["id"]].sum()
    sound = not (replayed.violations or replayed.unserved_kwh)
    show(f"{name}: cost; metres", f"{replayed.total_cost:,.0f}; {metres:,.0f}{'' if sound else '; NOT SOUND'}")
    return sound


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gap", type=float, default=0.01, help="for DHNx")
    parser.add_argument("--time-limit", type=float, default=900, help="seconds for DHNx's solver")
    options, case = parser.parse_args(), iesenv.load_case(shared("cases", "streets_959"))
    logging.disable(logging.WARNING)
    optim.plan(town(0, 50), gap=0.5)  # compiles, if need be
    plan = optim.plan(case, time_limit=60)
    first = plan.history.dropna(subset="best_cost").iloc[0]
    show("iesenv: seconds to the first plan; in all", f"{first['seconds']:.1f}; {plan.summary['seconds']:.0f}")
    show("iesenv, first plan: cost", f"{first['best_cost']:,.0f}")
    price("iesenv", case, plan.investments)

    needed = run_dhnx(case, options.gap, options.time_limit)
    for pa_per_m in PA_PER_M:
        offered = capacities_kw(case, pa_per_m)
        types = offered.index[np.searchsorted(offered, needed)]
        investments = pd.DataFrame({"stage": 1, "table": "heat_pipes", "id": needed.index, "type": types})
        if price(f"DHNx, sized for {pa_per_m} Pa/m", case, investments):
            break
    routed = case.replace(heat_pipes=case.heat_pipes[case.heat_pipes["id"].isin(needed.index)])
    price("DHNx's routes, sized by iesenv", case, optim.plan(routed, time_limit=20).investments)


if __name__ == "__main__":
    main()
