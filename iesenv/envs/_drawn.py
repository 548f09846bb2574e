"""A batch in which each district has a case of its own, drawn anew for each episode."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iesenv.envs._batch import Batch
from iesenv.envs._opening import Opening
from iesenv.envs._task import Floats, Task


class DrawnBatch(Batch):
    """The districts are stepped one by one, each in a batch of its own. This one gathers their outputs."""

    def __init__(self, task: Task, size: int) -> None:
        super().__init__(task, size)
        self._own: dict[int, Batch] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return DrawnBatch, (self.task, self.size), self._own

    def __setstate__(self, own: Any) -> None:
        self._own = own
        self._gather()

    def district(self, i: int) -> tuple[Batch, int]:
        return self._own[i], 0

    def reset(self, chosen: Sequence[tuple[int, np.random.Generator, Opening]]) -> None:
        for i, random, opening in chosen:
            self._own[i] = Batch(self.task.redrawn(random), 1)
            self._own[i].reset([(0, random, opening)])
        self._gather()

    def step(self, actions: Floats) -> None:
        for i, own in self._own.items():
            own.step(actions[i : i + 1])
        self._gather()

    def made_safe(
        self, actions: NDArray[Any], regulator_weight: float = 1.0
    ) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
        found = (self._own[i].made_safe(actions[i : i + 1], regulator_weight) for i in range(self.size))
        safe, moved = map(np.concatenate, zip(*found, strict=True))
        return safe, moved

    def _gather(self) -> None:
        for i, own in self._own.items():
            for name in ("observations", "figures", "reports", "intervened"):
                getattr(self, name)[i] = getattr(own, name)[0]
            self.episodes.start[i], self.episodes.step[i] = own.episodes.start[0], own.episodes.step[0]
