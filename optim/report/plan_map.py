"""The map of a plan, with a slider over its stages."""

import pandas as pd

from iesenv import Case
from iesenv.case import assets, growth
from optim.report import style, words
from optim.report.atlas import SUPPLY_MARK, Atlas
from optim.report.content import Chart, Trace
from optim.report.existing import service
from optim.report.timetable import Timetable

GLOW = "#bfe8cf"
OLD_DEVICE = {"symbol": "diamond", "size": 9, "color": "white", "line": {"color": style.MUTED, "width": 1.5}}
NEW_DEVICE = {"symbol": "diamond", "size": 14, "color": style.GOOD, "line": {"color": "white", "width": 1}}
REINFORCED = {
    "symbol": "circle-cross",
    "size": 11,
    "color": "white",
    "line": {"color": style.INK, "width": 1.5},
}
GONE = {"symbol": "x-thin", "size": 10, "line": {"color": style.BAD, "width": 2.5}}
OPEN = {"symbol": "square", "size": 9, "color": "white", "line": {"color": style.INK, "width": 2}}
MOST_LABELS = 14

Layer = tuple[Trace, int, int]  # with the first and last stage at which it shows. Stage 0 is today.


def plan_map(case: Case, investments: pd.DataFrame, whole: pd.DataFrame) -> Chart:
    """`investments` are as `described` gives them, and `whole` is the plan's own table, with its switching."""
    atlas, timetable = Atlas(case, planning=True), Timetable.of(case)
    last, existing = len(timetable.stages), _existing(case, investments, timetable)
    gone, bought = existing[existing["fate"] != ""], investments[investments["type"] != ""]
    layers: list[Layer] = []
    for stage, own in investments.groupby("stage"):
        layers += [(trace, stage, stage) for trace in _glow(atlas, own)]
    layers += [(trace, 0, last) for trace in _routes(atlas, case)]
    for (first, final), own in existing.groupby(["first", "last"]):
        layers += [(trace, first if first > 1 else 0, final) for trace in _standing(atlas, own)]
    for (final, rebuilt), own in gone.groupby(["last", "rebuilt"]):
        layers += [(trace, final + 1, rebuilt - 1) for trace in _gone(atlas, own)]
    for stage, own in bought.groupby("stage"):
        layers += [(trace, stage, last) for trace in _built(atlas, own, timetable.onset(stage))]
    switched = bool(case.lines["switchable"].any() or case.transformers["switchable"].any())
    for stage in range(last + 1) if switched else ():
        now = growth.grow(case, whole, stage) if stage else case
        layers += [(trace, stage, stage) for trace in _switches(atlas, now)]
    nodes = [atlas.nodes(carrier, color=style.colour(carrier)) for carrier in atlas.carriers]
    layers += [(trace, 0, last) for trace in [*nodes, atlas.sources(), *_legend(atlas, not gone.empty, switched)]]
    devices, names = bought[bought["table"] == "devices"], words.own_names(case, "devices")
    for stage, own in devices.groupby("stage") if len(devices) <= MOST_LABELS else ():
        labels = [names.get(id_, type_) for id_, type_ in zip(own["id"], own["type_name"], strict=True)]
        layers.append((atlas.device_labels(own["id"], labels), stage, last))
    layers.append((atlas.node_labels(), 0, last))
    layers = [layer for layer in layers if layer[0]["x"]]

    shown = [[bool(first <= stage <= final) for _, first, final in layers] for stage in range(last + 1)]
    traces = [trace | {"visible": on} for (trace, _, _), on in zip(layers, shown[last], strict=True)]
    margin = {"l": 10, "r": 10, "t": 30, "b": 70}
    figure = atlas.figure(traces, sliders=[style.stage_slider(dict(enumerate(shown)), timetable)], margin=margin)
    note = "Move the slider to see the district grow. Point at an asset for its details." + atlas.caveat
    return Chart("map", "The networks, stage by stage", figure, note)


def _existing(case: Case, investments: pd.DataFrame, timetable: Timetable) -> pd.DataFrame:
    """Each existing asset's time in service, with its `tip`."""
    lives, devices = service(case, investments), assets.arrays(case, "devices", assets.EXISTING)
    sizes = {
        ("devices", id_): f"{words.number(kw)} kW {words.name(kind)}, "
        for id_, kind, kw in zip(devices["id"], devices["kind"], devices["capacity_kw"], strict=True)
    }
    fates = {"retired": ", retired in {}", "ended": ", gone from {}", "": ""}
    tips = [
        f"{asset}: {sizes.get((table, id_), '')}{f'arrives in {timetable.onset(first)}' if first > 1 else 'existing'}"
        + fates[fate].format(timetable.onset(last + 1))
        for asset, (table, id_, first, last, fate, _) in zip(words.assets(lives, case), lives.to_numpy(), strict=True)
    ]
    return lives.assign(tip=tips)


def _split(atlas: Atlas, rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The branches with their ends, and the devices."""
    return rows.merge(atlas.branches, on=["table", "id"]), rows[rows["table"] == "devices"]


def _dotted(atlas: Atlas, branches: pd.DataFrame) -> list[Trace]:
    by_carrier = branches.groupby("carrier", sort=False)
    return [atlas.lines(own, style.faded(style.colour(carrier), 0.45), 1, "dot") for carrier, own in by_carrier]


def _routes(atlas: Atlas, case: Case) -> list[Trace]:
    unused = atlas.branches[atlas.branches["status"] != "existing"]
    tips = [f"{asset}: {status}" for asset, status in zip(words.assets(unused, case), unused["status"], strict=True)]
    return [*_dotted(atlas, unused), atlas.midpoints(unused, tips)]


def _standing(atlas: Atlas, existing: pd.DataFrame) -> list[Trace]:
    branches, devices = _split(atlas, existing)
    by_carrier = branches.groupby("carrier", sort=False)
    return [
        *(atlas.lines(own, style.faded(style.colour(carrier), 0.75), 1.8) for carrier, own in by_carrier),
        atlas.midpoints(branches, branches["tip"]),
        *atlas.devices(devices["id"], devices["tip"], **OLD_DEVICE),
    ]


def _switches(atlas: Atlas, case: Case) -> list[Trace]:
    """The ties that have been closed by this stage, and a mark on each power branch that is open."""
    rows = pd.concat([case.table(table)[["id", "status"]].assign(table=table) for table in ("lines", "transformers")])
    branches = atlas.branches.merge(rows, on=["table", "id"], suffixes=("", "_now"))
    closed = branches[(branches["status"] == "open") & (branches["status_now"] == "existing")]
    opened = branches[branches["status_now"] == "open"]
    return [
        atlas.lines(closed, style.faded(style.colour("power"), 0.75), 1.8),
        atlas.midpoints(opened, [f"{asset}: open" for asset in words.assets(opened, case)], **OPEN),
    ]


def _gone(atlas: Atlas, gone: pd.DataFrame) -> list[Trace]:
    branches, devices = _split(atlas, gone)
    return [
        *_dotted(atlas, branches),
        atlas.midpoints(branches, branches["tip"], **GONE),
        *atlas.devices(devices["id"], devices["tip"], **GONE),
    ]


def _glow(atlas: Atlas, built: pd.DataFrame) -> list[Trace]:
    branches, devices = _split(atlas, built)
    return [
        atlas.lines(branches, GLOW, 15),
        atlas.devices(devices["id"], [], size=28, color=GLOW)[1] | {"hoverinfo": "skip"},
    ]


def _built(atlas: Atlas, built: pd.DataFrame, when: str) -> list[Trace]:
    tips = [
        f"{asset}: {'reinforced with' if action == 'replace' else 'new'} {type_} in {when}, {size}"
        for asset, action, type_, size in built[["asset", "action", "type_name", "size"]].to_numpy()
    ]
    branches, devices = _split(atlas, built.assign(tip=tips))
    new, replaced = (branches[branches["action"] == action] for action in ("build", "replace"))
    return [
        *(atlas.lines(own, style.colour(c), 4.5) for c, own in branches.groupby("carrier", sort=False)),
        atlas.midpoints(new, new["tip"]),
        atlas.midpoints(replaced, replaced["tip"], **REINFORCED | {"size": 11 * atlas.size**0.5}),
        *atlas.devices(devices["id"], devices["tip"], **NEW_DEVICE),
    ]


def _legend(atlas: Atlas, any_gone: bool, switched: bool) -> list[Trace]:
    return [
        *(style.key(words.label(c), line={"color": style.colour(c), "width": 2}) for c in atlas.carriers),
        style.key("Built", line={"color": style.MUTED, "width": 4.5}),
        style.key("Reinforced", marker=REINFORCED),
        style.key("Unused route", line={"color": style.MUTED, "width": 1, "dash": "dot"}),
        style.key("Supply", marker=SUPPLY_MARK),
        style.key("Device", marker=OLD_DEVICE),
        style.key("New device", marker=NEW_DEVICE),
        *[style.key("Retired or ended", marker=GONE)] * any_gone,
        *[style.key("Open", marker=OPEN)] * switched,
        style.key("In this stage", marker={"size": 15, "color": GLOW}),
    ]
