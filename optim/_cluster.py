"""Tasks on a Dask cluster."""

import logging
import pickle
import threading
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import cloudpickle

from iesenv import InputError
from iesenv._extras import require
from optim._executor import Executor, Outcome, Task, WorkerLost

CONNECT_SECONDS = 10


class Cluster(Executor):
    """The cluster itself repeats the tasks of a worker that dies."""

    def __init__(self, scheduler: Any) -> None:
        self._dask = require("distributed", "dask")
        self._borrowed = isinstance(scheduler, self._dask.Client)
        self._client = scheduler if self._borrowed else self._connect(scheduler)
        threads = sum(self._client.nthreads().values())
        if not threads:
            warnings.warn("The Dask cluster has no workers yet. Waiting for them.", stacklevel=2)
        self.workers = max(threads, 1)

    def _connect(self, address: Any) -> Any:
        if not isinstance(address, str) or not address.strip():
            raise InputError(f"scheduler must be an address such as tcp://127.0.0.1:8786, not {address!r}.")
        try:
            return self._dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {error}") from error

    def share(self, obj: Any) -> Any:
        # A task, unlike scattered data, can be repeated after every worker that held its result has died.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(_Pickled, cloudpickle.dumps(obj), pure=False)

    def outcomes(self, function: Task, handle: Any, items: Iterable[Any]) -> Iterator[Outcome]:
        # Inside a partial, an item is safe from Dask's search for tasks in tuples, lists and dicts.
        futures = {
            self._client.submit(partial(_run_remotely, function, item), handle, pure=False): position
            for position, item in enumerate(items)
        }
        try:
            for future in self._dask.as_completed(list(futures), loop=self._client.loop):
                yield self._outcome(futures.pop(future), future)
        finally:
            for future in futures:
                future.release()

    def _outcome(self, position: int, future: Any) -> Outcome:
        try:
            return Outcome(position, future.result())
        except self._dask.KilledWorker:
            return Outcome(position, error=WorkerLost())
        except Exception as error:
            if future.cancelled() or self._client.status != "running":
                raise ConnectionError("The connection to the Dask scheduler was lost.") from error
            return Outcome(position, error=error)

    def close(self) -> None:
        if self._borrowed:
            return
        # A client that is closed while it tries to reconnect logs a traceback, beside the error we raise.
        log = logging.getLogger("distributed.client")
        was_disabled, log.disabled = log.disabled, True
        try:
            self._client.close()
        finally:
            log.disabled = was_disabled


class _Pickled:
    """A pickled object that each thread of a Dask worker unpacks once, for itself."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self._local = threading.local()

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Pickled, (self._payload,)

    def content(self) -> Any:
        if not hasattr(self._local, "content"):
            self._local.content = pickle.loads(self._payload)
        return self._local.content


def _run_remotely(function: Task, item: Any, shared: _Pickled) -> Any:
    return function(shared.content(), item)
