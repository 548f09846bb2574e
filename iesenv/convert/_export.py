"""A case in the formats of other tools."""

import os
import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from iesenv._errors import InputError
from iesenv._extras import require
from iesenv._folders import user_path
from iesenv._output import PathLike
from iesenv._publish import check_out, publish
from iesenv.case import Case, assets, growth, load_case
from iesenv.case.errors import hint, quoted
from iesenv.case.growth import Investment
from iesenv.case.operating import is_committed
from iesenv.convert import _features, _maps, _to_pandapipes, _to_pandapower
from iesenv.convert._snapshot import Snapshot, snapshots

FORMATS = ("pandapower", "pandapipes", *_maps.FILES)
_TOOLS = {"power": "pandapower", "gas": "pandapipes", "heat": "pandapipes"}
_CONVERTERS = {"power": _to_pandapower.convert, "gas": _to_pandapipes.gas, "heat": _to_pandapipes.heat}


def to_networks(
    case: Case | PathLike, *, start: Any = None, setpoints: Any = None, controls: Any = None
) -> dict[str, Any]:
    """One step of each carrier, by its name: "power" for pandapower, "gas" and "heat" for pandapipes.

    The step is `start`, a row or a time, or else that carrier's peak among the steps that `setpoints` cover.
    Devices and taps are as the simulator runs them under `setpoints` and `controls`. Each is a long table, a CSV
    file or a dict of one value by id.
    """
    district = growth.changed(load_case(case))
    networks = _networks(snapshots(district, start, setpoints, controls), FORMATS)
    for note in _beyond_one_step(district):
        warnings.warn(note, stacklevel=2)
    return networks


def _beyond_one_step(case: Case) -> list[str]:
    """What links the steps, and has no place in the other tools."""
    devices, notes = assets.arrays(case, "devices"), []
    if len(assets.arrays(case, "sessions")["id"]):
        notes.append("The sessions are left out. Each charger draws what it does in the exported step.")
    if len(units := devices["id"][is_committed(devices)]):
        rules = "Start costs, least times and ramps are left out of the networks"
        notes.append(f"{rules}. Each of these stays off or on, as in the exported step: {', '.join(units)}.")
    return notes


def _networks(steps: Mapping[str, Snapshot], tools: Collection[str]) -> dict[str, Any]:
    networks = {carrier: _CONVERTERS[carrier](step) for carrier, step in steps.items() if _TOOLS[carrier] in tools}
    for carrier, net in networks.items():
        if code := re.fullmatch(r"(?i)EPSG:(\d+)", steps[carrier].case.settings["crs"]):
            net["gis_epsg_code"] = int(code[1])
    return networks


def export(
    case: Case | PathLike,
    out: PathLike,
    *,
    formats: str | Iterable[str] | None = None,
    start: Any = None,
    setpoints: Any = None,
    plan: Any = None,
    stage: int | None = None,
    controls: Any = None,
) -> list[Path]:
    """Write power.json, gas.json and heat.json as `to_networks` gives them, map.geojson and map.gpkg.

    `formats` picks from "pandapower", "pandapipes", "geojson" and "geopackage". By default, what cannot be
    written in full is written in part or left out, with a warning. `plan` is a plan of this case, or its
    `investments`. They are made up to `stage`, by default the last, and marked in the maps.
    `start`, `setpoints` and `controls` are as in `to_networks`. Returns the files written.
    """
    chosen = FORMATS if formats is None else [formats] if isinstance(formats, str) else list(formats)
    for name in chosen:
        if name not in FORMATS:
            raise InputError(f"There is no format {quoted(name)}.{hint(str(name), FORMATS)}")
    today = load_case(case)
    district, made = _staged(today, plan, stage)
    check_out(out, *(item for item in (case, setpoints, controls) if isinstance(item, str | Path)))
    maps = _maps.choose(district, None if formats is None else [name for name in chosen if name in _maps.FILES])
    steps = snapshots(district, start, setpoints, controls)
    absent = sorted({_TOOLS[carrier] for carrier in steps if formats is None and not find_spec(_TOOLS[carrier])})
    networks = _networks(steps, [name for name in chosen if name not in absent])
    if not networks and not maps.frames:
        raise InputError(f"{district.name} has no network for {' or '.join(chosen) or 'an empty list of formats'}.")
    with publish(out) as folder:
        for carrier, net in networks.items():
            text = require(_TOOLS[carrier], "convert").to_json(net)
            (folder / f"{carrier}.json").write_text(text, encoding="utf-8")
        if maps.frames:
            maps.write(district, _features.properties(district, today, made, steps), folder)
    left_out = f'There are no files for {" and ".join(absent)}. For them, run: pip install "iesenv[convert]"'
    for note in [left_out] * bool(absent) + maps.notes + _beyond_one_step(district):
        warnings.warn(note, stacklevel=2)
    names = [f"{carrier}.json" for carrier in networks] + [_maps.FILES[name] for name in maps.frames]
    return [user_path(out) / name for name in names]


def _staged(case: Case, plan: Any, stage: int | None) -> tuple[Case, list[Investment]]:
    """The case in the stage to be exported, and the investments made by then."""
    if plan is None and stage is None:
        return growth.changed(case), []
    if isinstance(plan, str | os.PathLike):
        raise InputError("plan takes a plan, not its folder. Open it with optim.load_plan.")
    stage = case.settings["planning.stages"] if stage is None else stage
    investments = growth.read_investments(getattr(plan, "investments", plan))
    grown = growth.grow(case, investments, stage).replace({"name": f"{case.name}, stage {stage}"})
    return growth.changed(grown), [item for item in investments if item.stage <= stage]
