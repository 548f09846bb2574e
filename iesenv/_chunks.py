"""A run in chunks of consecutive steps, so that its memory need not grow with its length."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from iesenv import _tables
from iesenv._asked import Asked, Schedule, clipped
from iesenv._entries import Entries
from iesenv.physics.model import Model
from iesenv.physics.run import run_on
from iesenv.physics.states import States

CHUNK_BYTES = 32 * 2**20  # of states. Smaller chunks pay more for pandas, and larger ones are no quicker.
Progress: TypeAlias = Callable[[int, int], None]


@dataclass
class Chunk:
    steps: slice  # among those of the run
    states: States
    asked: Asked | None

    @cached_property
    def violations(self) -> pd.DataFrame:
        return _tables.violations(self.states)

    @cached_property
    def clipped(self) -> pd.DataFrame:
        return clipped(self.states, self.asked)


def spans(model: Model, steps: int) -> Iterator[slice]:
    """The same for a run in memory and on disk, so that their sums agree to the last digit."""
    length = max(CHUNK_BYTES // model.work.blank.nbytes, 1)
    return (slice(first, min(first + length, steps)) for first in range(0, steps, length))


class Simulation(NamedTuple):
    """All that decides a run."""

    model: Model
    rows: range
    setpoints: Schedule
    controls: Entries
    first_state: np.ndarray

    def chunks(self, values: np.ndarray | None = None) -> Iterator[Chunk]:
        """Simulate each in turn. With `values` [steps, columns], their states are views of that."""
        model, state = self.model, self.first_state.copy()
        for steps in spans(model, len(self.rows)):
            asked = self.setpoints.during(steps)
            wanted = np.hstack([asked.devices, self.controls.dense(steps, len(model.regulators.id)), asked.bays])
            shed = None if asked.loads is None else np.nan_to_num(asked.loads)
            into = None if values is None else values[steps]
            yield Chunk(steps, run_on(model, self.rows[steps], wanted, shed, state, into), asked)

    def states(self, progress: Progress | None) -> States:
        values = np.empty((len(self.rows), len(self.model.work.blank)))
        for chunk in self.chunks(values):
            if progress:
                progress(chunk.steps.stop, len(self.rows))
        return States(self.model, self.rows, values)
