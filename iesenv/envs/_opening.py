"""How an episode is to start: the options of `reset`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

from iesenv._errors import InputError
from iesenv._initial import initial
from iesenv.envs._task import Floats, Task

MEASURED = "stored_kwh", "running_hours", "running_kw", "peak_kw"
KEYS = "start", *MEASURED


class Opening(NamedTuple):
    row: int | None  # None: at random within the split
    state: NDArray[Any] | None = None  # None: the model's first
    peak_kw: Floats | float = 0.0  # of each charged supply


def read_opening(task: Task, options: Mapping[str, Any] | None) -> Opening:
    """Other keys are left alone, since wrappers pass their own options down."""
    start, *measured = ((options or {}).get(key) for key in KEYS)
    row = None if start is None else task.start_row(start)
    if all(each is None for each in measured):
        return Opening(row)
    if task.draw:
        raise InputError(f"This task draws its sizes in reset, which therefore takes none of {', '.join(MEASURED)}.")
    named = set(getattr(measured[0], "keys", tuple)()) & set(task.model.sessions.id)
    if named and row is None:
        raise InputError(f"stored_kwh names the session {min(named)!r}, so reset also needs the option start.")
    state, peaks = initial(task.model, range(row or 0, (row or 0) + 1), *measured)
    return Opening(row, state, peaks.reached_kw)
