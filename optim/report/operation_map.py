"""The map of a simulation or dispatch, coloured by loading."""

from typing import Any

import numpy as np
import pandas as pd

from iesenv._digest import Digest
from iesenv.case.schema import BRANCHES, NODES
from iesenv.physics.states import States
from optim.report import style, words
from optim.report.atlas import SUPPLY_MARK, Atlas
from optim.report.content import Chart

UNRATED = "#8a96a3"
# The classes of loading on the map: name, upper end, colour and width.
LOADINGS = (
    ("Up to 25%", 0.25, "#a8c6e4", 2.0),
    ("25 to 50%", 0.5, "#5b93cc", 2.8),
    ("50 to 75%", 0.75, "#1f4f8a", 3.6),
    ("75 to 100%", 1 + 1e-4, "#eda22a", 4.4),
    ("Overloaded", np.inf, style.BAD, 5.5),
)


def loading_map(digest: Digest) -> Chart | None:
    case = digest.model.case
    if not any(len(digest.model.ids[table]) for table in BRANCHES):
        return None
    atlas = Atlas(case)
    branches = _peak_loadings(States.join([digest.lowest, digest.highest])).merge(atlas.branches, on=["table", "id"])
    rated = branches["loading"].notna()
    classes = np.searchsorted([upper for _, upper, _, _ in LOADINGS], branches["loading"])
    drawn = [
        (name, atlas.lines(branches[rated & (classes == nth)], colour, width))
        for nth, (name, _, colour, width) in enumerate(LOADINGS)
    ]
    traces = _unrated(atlas, branches) + [trace | {"name": name, "showlegend": True} for name, trace in drawn]
    traces += [atlas.nodes(carrier, color=style.MUTED, size=4 * atlas.size) for carrier in atlas.carriers]
    tips = [
        f"{asset}: up to {flow}" + (f", {share:.0%} of its rating" if words.known(share) else "")
        for asset, share, flow in zip(words.assets(branches, case), branches["loading"], branches["flow"], strict=True)
    ]
    traces += [atlas.midpoints(branches, tips), atlas.sources(), style.key("Supply", marker=SUPPLY_MARK)]
    traces += [*_broken_nodes(atlas, digest.worst_violations), atlas.node_labels()]
    note = "The highest loading of each branch in any step." if len(digest.rows) > 1 else ""
    return Chart("map", "Loading of the networks", atlas.figure(traces), (note + atlas.caveat).strip())


def _unrated(atlas: Atlas, branches: pd.DataFrame) -> list[dict[str, Any]]:
    """Branches without a rating are grey, and as wide as their share of the network's largest flow."""
    share = (branches["peak"] / branches.groupby("carrier")["peak"].transform("max")).fillna(0)
    widths = 1.5 + np.round(4 * np.sqrt(share)) * 1.4
    unrated = branches[branches["loading"].isna()]
    traces = [atlas.lines(own, UNRATED, width) for width, own in unrated.groupby(widths)]
    return [*traces, style.key("No rating; wider for more flow", line={"color": UNRATED})] if traces else []


def _broken_nodes(atlas: Atlas, violations: pd.DataFrame) -> list[dict[str, Any]]:
    if violations.empty:
        return []
    mark = {"symbol": "circle-open", "size": 13, "color": style.BAD, "line": {"width": 2}}
    broken = {c: violations.loc[violations["table"] == table, "id"].unique() for c, table in NODES.items()}
    traces = [atlas.nodes(carrier, ids, **mark) for carrier, ids in broken.items() if len(ids)]
    return [*traces, style.key("Node beyond a limit", marker=mark)] if traces else []


def _peak_loadings(states: States) -> pd.DataFrame:
    """Each branch in service with its highest loading (NaN without a rating) and its largest flow."""
    model, parts = states.model, []
    networks = (
        (("lines", "transformers"), states.power_loading, states.p_kw, "kW"),
        (("gas_pipes", "gas_regulators"), states.gas_loading, states.gas_flow_kw, "kW"),
        (("heat_pipes",), states.heat_loading, states.heat_flow_kg_per_s, "kg/s"),
    )
    for tables, loading, flow, unit in networks:
        part = pd.DataFrame([(table, id_) for table in tables for id_ in model.ids[table]], columns=["table", "id"])
        part["loading"] = np.fmax.reduce(loading, axis=0)
        part["peak"] = np.fmax.reduce(np.abs(flow), axis=0)
        part["flow"] = [f"{words.number(value, 3)} {unit}" for value in part["peak"]]
        parts += [part] if len(part) else []
    branches = pd.concat(parts, ignore_index=True)
    limited = model.limits.loc[model.limits["quantity"] == "loading", ["table", "id"]]
    rated = pd.MultiIndex.from_frame(branches[["table", "id"]]).isin(pd.MultiIndex.from_frame(limited))
    return branches.assign(loading=branches["loading"].where(rated))
