"""Run a case through the exact physics."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from iesenv._asked import Setpoints, read_schedule
from iesenv._chunks import Progress, Simulation
from iesenv._controls import Controls, control_entries
from iesenv._errors import InputError
from iesenv._initial import initial
from iesenv._publish import claim
from iesenv._result import Result, StreamedResult
from iesenv.case import Case, load_case, timeline
from iesenv.physics.model import build
from iesenv.physics.peaks import Peaks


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
    out: str | os.PathLike[str] | None = None,
    format: str = "csv",
    tables: Iterable[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """The steady state of all three networks in each step, for given set points.

    Args:
        case: A case, its path, or the name of a bundled one.
        setpoints: A table, CSV or Parquet file with `time`, `id` and `kw`, or a dict from id to one number or to one
            for each simulated step. A device without one runs at its `setpoint_kw`; `pv` and `wind` give
            what they can, and sessions charge at once. Each is moved to the nearest that its device or session can
            follow, and `clipped` lists those. For a load, it is the kW to shed.
        start: The first row, or its time.
        hours: How long to run. By default, to the end of the profiles.
        stored_kwh: What the stores hold at the start, by id. Those left out are half full. For a session that is
            under way, what it has been charged; by default, its share for the time that it has stayed.
        controls: Reactive outputs and taps: a table or file with `time`, `table`, `id`, `quantity` and `value`, or
            a dict like that of `setpoints`. Each is clipped to its range, and a tap is rounded. Without one, a device
            gives its `kvar`, and a tap is at 0.
        running_hours: How long each committed unit has been on, or off if negative. By default it is free to start.
        running_kw: The last set point of each that is on, from which its ramp counts. By default the first is free.
        peak_kw: The peak that each supply has reached so far in the period of its charge.
        out: A folder to write to as the run goes, in memory that does not grow with it. The files are those of
            `Result.save`. The result then holds the totals, and simulates again for any table that has `time`.
        format: Of the tables in `out`: `csv` or `parquet`.
        tables: The names of those to write. By default, all.
        progress: Called now and then with the steps that are done, and their total.
    """
    if out is None and (format != "csv" or tables is not None):
        raise InputError("format and tables say what to write to out. Give out too, or give them to the result's save.")
    now = {"stored_kwh": stored_kwh, "running_hours": running_hours, "running_kw": running_kw, "peak_kw": peak_kw}
    simulation, peaks = prepare(load_case(case), setpoints, start, hours, controls, **now)
    if out is None:
        return Result(simulation.states(progress), peaks, simulation.setpoints)
    result = StreamedResult(simulation, peaks)
    with claim(out, *(item for item in (case, setpoints, controls) if isinstance(item, str | os.PathLike))):
        result._save(out, result._choose(format, tables), progress)
    return result


def prepare(
    case: Case, setpoints: Setpoints | None, start: Any, hours: float | None, controls: Controls | None, **now: Any
) -> tuple[Simulation, Peaks]:
    """Read and check the arguments of `simulate`."""
    model, rows = build(case), timeline.window(case, start, hours)
    first, schedule = initial(model, rows, **now), read_schedule(model, rows, setpoints)
    regulators = control_entries(model, rows, {} if controls is None else controls)
    return Simulation(model, rows, schedule, regulators, first.state), first.peaks
