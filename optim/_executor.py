"""One way to run independent tasks: in this process, in local processes, or on a Dask cluster.

    with optim._workers.executor(workers=2) as pool:
        handle = pool.share(case)
        results = list(pool.map(function, handle, items))  # function(case, item) for each item

A task may run twice, when its worker dies, so it must depend on its arguments alone. Each worker thread has a
copy of the shared object to itself, and may keep a cache on it. `items` may be a generator: workers start on the first
while the later ones are still being made.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

Task = Callable[[Any, Any], Any]


class WorkerLost(RuntimeError):
    """A task ended the process of its worker each time it was tried."""

    def __init__(self, message: str = "A worker process died repeatedly, perhaps for lack of memory.") -> None:
        super().__init__(message)


class Outcome(NamedTuple):
    """What became of the item at `position`: its task's value, or else its error."""

    position: int
    value: Any = None
    error: BaseException | None = None


class Executor:
    """Runs tasks one after another in this process. The subclasses run them elsewhere."""

    workers = 1

    def share(self, obj: Any) -> Any:
        """A handle by which each worker fetches `obj`, once."""
        return obj

    def warm_up(self, function: Callable[[], object]) -> None:
        """Have the workers start now and call `function`, without waiting for them."""

    def outcomes(self, function: Task, handle: Any, items: Iterable[Any]) -> Iterator[Outcome]:
        """Yield the outcome of `function(obj, item)` for each item, as they finish."""
        for position, item in enumerate(items):
            try:
                outcome = Outcome(position, function(handle, item))
            except Exception as error:
                outcome = Outcome(position, error=error)
            yield outcome

    def map(self, function: Task, handle: Any, items: Iterable[Any]) -> Iterator[Any]:
        """Yield `function(obj, item)` for each item, in order. A task's error is raised in its turn."""
        early: dict[int, Outcome] = {}
        turn = 0
        for outcome in self.outcomes(function, handle, items):
            early[outcome.position] = outcome
            while turn in early:
                _, value, error = early.pop(turn)
                if error is not None:
                    raise error
                yield value
                turn += 1

    def close(self) -> None:
        """Drop all unfinished work, and release the workers."""
