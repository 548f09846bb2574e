"""The executor that `workers` and `scheduler` ask for."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from numbers import Integral
from typing import Any

from iesenv import InputError
from optim._executor import Executor


@contextmanager
def executor(workers: int = 1, scheduler: Any = None) -> Iterator[Executor]:
    """An executor on `workers` local processes, or on the Dask `scheduler` (an address or a `Client`)."""
    if isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1:
        raise InputError(f"workers must be a whole number of at least 1, not {workers!r}.")
    if scheduler is not None and workers > 1:
        raise InputError("Give either a number of local workers or a scheduler, not both.")
    if scheduler is not None:
        from optim._cluster import Cluster

        chosen: Executor = Cluster(scheduler)
    elif workers > 1:
        from optim._processes import Processes

        chosen = Processes(int(workers))
    else:
        chosen = Executor()
    with closing(chosen):
        yield chosen
