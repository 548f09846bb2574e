"""Run a case through the exact physics."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from iesenv._asked import Controls, Setpoints, control_columns, read_asked
from iesenv._initial import initial
from iesenv._result import Result
from iesenv.case import Case, load_case, timeline
from iesenv.physics.model import build
from iesenv.physics.run import run


def simulate(
    case: Case | str | os.PathLike[str],
    setpoints: Setpoints | None = None,
    start: Any = 0,
    hours: float | None = None,
    *,
    stored_kwh: Mapping[str, float] | None = None,
    controls: Controls | None = None,
    running_hours: Mapping[str, float] | None = None,
    running_kw: Mapping[str, float] | None = None,
    peak_kw: Mapping[str, float] | None = None,
) -> Result:
    """The steady state of all three networks in each step, for given set points.

    Args:
        case: A case, its path, or the name of a bundled one.
        setpoints: A table or CSV file with `time`, `id` and `kw`, or a dict from id to one number or to one
            for each simulated step. A device without one runs at its `setpoint_kw`; `pv` and `wind` give
            what they can, and sessions charge at once. Each is moved to the nearest that its device or session can
            follow, and `clipped` lists those. For a load, it is the kW to shed.
        start: The first row, or its time.
        hours: How long to run. By default, to the end of the profiles.
        stored_kwh: What the stores hold at the start, by id. Those left out are half full. For a session that is
            under way, what it has been charged; by default, its share for the time that it has stayed.
        controls: Reactive outputs and taps: a table or CSV file with `time`, `table`, `id`, `quantity` and `value`, or
            a dict like that of `setpoints`. Each is clipped to its range, and a tap is rounded. Without one, a device
            gives its `kvar`, and a tap is at 0.
        running_hours: How long each committed unit has been on, or off if negative. By default it is free to start.
        running_kw: The last set point of each that is on, from which its ramp counts. By default the first is free.
        peak_kw: The peak that each supply has reached so far in the period of its charge.
    """
    case = load_case(case)
    model, rows = build(case), timeline.window(case, start, hours)
    first = initial(model, rows, stored_kwh, running_hours, running_kw, peak_kw)
    asked = read_asked(model, rows, setpoints)
    regulators = control_columns(model, rows, {} if controls is None else controls)
    shed = None if asked.loads is None else np.nan_to_num(asked.loads)
    states = run(model, rows, np.hstack([asked.devices, regulators, asked.bays]), shed, state=first.state)
    return Result(states, first.peaks, asked)
