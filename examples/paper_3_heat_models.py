"""The paper's three heat models (Table IV, Figs. 8 and 10), beside the simulator's exact steady state.

The dynamic model is the reference, and is itself checked against a week of DESTEST. See docs/paper.md.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import plotly.express as px
from _destest_week import BYPASS_KG_PER_S, published, week_case
from _experiment import SHARED, arguments, campus, paper_case, plan_row, show, timed, with_outside_heat
from _heat_models import Flows, Tree, exact, grey_grades, heat_flow, kirchhoff, pressure_drop_bar, read_tree
from _plug_flow import plug_flow

import iesenv
import optim
from optim.planning.replay.stages import replay

SCORED = slice(24, 48)  # the first day only fills the pipes
SHOWN_HOUR = 13


def two_days(case: iesenv.Case, start: str) -> iesenv.Case:
    """48 hours from `start`, a shorter profile repeated, with the supplies as the only sources of heat."""
    profiles = case.profiles
    first = np.flatnonzero(pd.to_datetime(profiles.time) == start)[0]
    rows = profiles.iloc[(first + np.arange(48)) % len(profiles)]
    rows = rows.assign(time=pd.date_range(start, periods=48, freq="h"))
    return with_outside_heat(case).replace(profiles=rows, devices=case.devices.iloc[:0])


def solve_models(case: iesenv.Case) -> tuple[Tree, dict[str, tuple[Flows, float]]]:
    """Each model's flows and CPU seconds. The simulator's time includes power and gas."""
    iesenv.simulate(case)
    result, simulator_seconds = timed(iesenv.simulate, case)
    tree = read_tree(case, result)
    steady = exact(case, tree, result)
    return tree, {
        "dynamic": timed(plug_flow, tree),
        "Kirchhoff": timed(kirchhoff, tree),
        "heat flow": timed(heat_flow, tree, steady.flow_kg_per_s.mean(axis=0)),
        "exact": (steady, simulator_seconds),
    }


def curves(case: iesenv.Case, tree: Tree, flows: Flows, nodes: np.ndarray) -> dict[str, np.ndarray]:
    """What Fig. 8 draws, for the pipes that feed `nodes`: c m T at the node, and the pressure lost."""
    carried = tree.c * flows.flow_kg_per_s
    by_name = {
        "supply kW": carried * flows.supply_c,
        "return kW": carried * flows.return_c,
        "drop bar": pressure_drop_bar(case, tree, flows),
    }
    return {name: values[SCORED][:, nodes] for name, values in by_name.items()}


def mean_error_percent(values: np.ndarray, reference: np.ndarray) -> float:
    return 100 * abs(values - reference).sum() / abs(reference).sum()


def compare(case: iesenv.Case, figure: Path) -> pd.DataFrame:
    tree, solved = solve_models(case)
    dynamic = solved["dynamic"][0]
    nodes = np.flatnonzero((tree.parent >= 0) & dynamic.flow_kg_per_s.all(axis=0))
    drawn = {name: curves(case, tree, flows, nodes) for name, (flows, _) in solved.items()}
    draw(drawn, [tree.nodes[node] for node in nodes], figure)
    reference = drawn.pop("dynamic")
    grades = [grey_grades(reference[what], [model[what] for model in drawn.values()]) for what in reference]
    grade = {"dynamic": 1.0, **dict(zip(drawn, np.mean(grades, axis=0), strict=True))}
    rows = {
        name: {
            "grade %": 100 * grade[name],
            "supply error K": abs(flows.supply_c - dynamic.supply_c)[SCORED][:, nodes].mean(),
            "drop error %": mean_error_percent(drawn.get(name, reference)["drop bar"], reference["drop bar"]),
            "source error %": mean_error_percent(flows.source_kw[SCORED], dynamic.source_kw[SCORED]),
            "loss kWh": round(flows.loss_kw[SCORED].sum(), 3),
            "cpu ms": 1000 * cpu_seconds,
        }
        for name, (flows, cpu_seconds) in solved.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def draw(drawn: dict[str, dict[str, np.ndarray]], nodes: list[str], path: Path) -> None:
    points = pd.concat(
        pd.DataFrame({"model": model, "quantity": what, "node": nodes, "value": values[SHOWN_HOUR]})
        for model, by_name in drawn.items()
        for what, values in by_name.items()
    )
    figure = px.bar(points, x="node", y="value", color="model", facet_row="quantity", barmode="group")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.update_yaxes(matches=None, title=None).update_layout(title=f"At {SHOWN_HOUR}:00").write_html(path)


def destest_week(folder: Path) -> dict[str, dict]:
    def row(source_kwh: float, loss_kwh: float, coldest_c: float) -> dict:
        return {"put in kWh": source_kwh, "lost kWh": loss_kwh, "coldest C": coldest_c}

    rows = {}
    for name, table in published(folder).items():
        source_kwh, loss_kwh = table[["source_kw", "loss_kw"]].rolling(2).mean().sum() / 4
        rows[name] = row(source_kwh, loss_kwh, table.coldest_c.min())
    case = week_case(folder)
    result = iesenv.simulate(case)
    tree = read_tree(case, result)
    ours = {
        "dynamic": plug_flow(tree),
        "dynamic, with a bypass": plug_flow(tree, bypass_kg_per_s=BYPASS_KG_PER_S),
        "exact steady state": exact(case, tree, result),
    }
    for name, flows in ours.items():
        hours = tree.row_s / 3600
        rows[name] = row(flows.source_kw.sum() * hours, flows.loss_kw.sum() * hours, flows.supply_c.min())
    return rows


def plan_and_replay(planned: iesenv.Case, real: iesenv.Case, time_limit: float) -> dict:
    plan, seconds = timed(optim.plan, planned, myopic=True, gap=0.005, time_limit=time_limit)
    found = replay(real, plan.investments)
    outcome = {"replayed": found.total_cost, "unserved kWh": found.unserved_kwh, "violations": found.violations}
    return plan_row(plan, seconds) | outcome | {"sound": not (found.unserved_kwh or found.violations)}


def plans(case: iesenv.Case, time_limit: float) -> dict[str, dict]:
    """Table IV's cost column: a stage-by-stage plan under each model, and what it costs in the simulator.

    The lossless plan is made on pipes that lose nothing, so that the planner's own replay does not mend it.
    """
    lossless = case.replace(heat_pipe_types=case.heat_pipe_types.assign(u_w_per_m_k=0))
    return {
        "Kirchhoff": plan_and_replay(lossless, case, time_limit),
        "heat flow": plan_and_replay(case, case, time_limit),
    }


def main() -> None:
    options = arguments(__doc__, time_limit=40)
    days = {"yang2020": two_days(paper_case(), "2020-01-15")}
    if not options.quick and (real := campus()):
        days |= {"campus_winter": two_days(real, "2018-01-16"), "campus_summer": two_days(real, "2018-07-17")}
    for name, case in days.items():
        show(f"{name}: against the dynamic model", compare(case, options.out / f"paper_3_{name}.html"))
    if not options.quick and (SHARED / "data/destest").is_dir():
        show("The first week of DESTEST", destest_week(SHARED / "data/destest"))
    if options.time_limit > 0:
        show("Plans, in $", plans(paper_case(options.quick), options.time_limit))


if __name__ == "__main__":
    main()
