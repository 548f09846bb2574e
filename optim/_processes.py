"""Tasks in local processes, which are restarted after a crash and end with their parent."""

import os
import pickle
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import cloudpickle
import psutil
from loky import ProcessPoolExecutor

from optim._executor import Executor, Outcome, Task, WorkerLost

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Processes(Executor):
    """A pool of loky's. It does not import the caller's script again, so that needs no `__main__` guard."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._folder = ""
        with suppress(OSError):
            self._folder = tempfile.mkdtemp(prefix="iesenv-")
        self._pool = self._start()

    def _start(self) -> Any:
        env = {name: os.environ.get(name, "1") for name in THREAD_LIMITS}
        # loky restarts a worker that has grown by 300 MB, which would throw away its cached models.
        env["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"
        return ProcessPoolExecutor(
            self.workers, initializer=_follow_parent, initargs=(os.getpid(), self._folder), env=env
        )

    def share(self, obj: Any) -> str | bytes:
        """A file's path. Where the temporary folder has no room, it is the pickle, which then goes with each task."""
        data = cloudpickle.dumps(obj)
        if self._folder:
            with suppress(OSError):
                with tempfile.NamedTemporaryFile(dir=self._folder, delete=False) as file:
                    file.write(data)
                return file.name
        return data

    def warm_up(self, function: Callable[[], object]) -> None:
        for _ in range(self.workers):
            self._pool.submit(function)

    def outcomes(self, function: Task, handle: Any, items: Iterable[Any]) -> Iterator[Outcome]:
        task = partial(_run_locally, function, handle)
        waiting: dict[int, Any] = {}
        coming = enumerate(items)
        while True:
            try:
                yield from self._drain(task, waiting, chain(list(waiting.items()), coming))
                return
            except BrokenExecutor:
                # Nobody knows which task killed the worker. Trying the oldest alone settles one per round.
                self._restart()
                oldest = min(waiting)
                try:
                    yield from self._drain(task, waiting, [(oldest, waiting[oldest])])
                except BrokenExecutor:
                    self._restart()
                    del waiting[oldest]
                    yield Outcome(oldest, error=WorkerLost())

    def _drain(
        self, task: Callable[[Any], Any], waiting: dict[int, Any], items: Iterable[tuple[int, Any]]
    ) -> Iterator[Outcome]:
        """Run these items, keeping each in `waiting` at its position until it is done."""
        futures = {}
        for position, item in items:
            waiting[position] = item
            futures[self._pool.submit(task, item)] = position
        # Leftovers are not cancelled: loky fails to kill its workers while a cancelled future is queued.
        for future in as_completed(futures):
            position, error = futures.pop(future), future.exception()
            if isinstance(error, BrokenExecutor):
                raise error
            del waiting[position]
            yield Outcome(position, None if error else future.result(), error)

    def _restart(self) -> None:
        self._pool.shutdown(kill_workers=True)
        self._pool = self._start()

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)
        shutil.rmtree(self._folder, ignore_errors=True)


def _follow_parent(parent: int, folder: str) -> None:
    """Leave Ctrl-C and SIGTERM to the parent, and end when it ends, however that comes about."""

    def watch() -> None:
        while _is_running(parent):
            time.sleep(0.2)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _is_running(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


@lru_cache(maxsize=16)
def _fetch(handle: str | bytes) -> Any:
    return pickle.loads(handle if isinstance(handle, bytes) else Path(handle).read_bytes())


def _run_locally(function: Task, handle: str | bytes, item: Any) -> Any:
    return function(_fetch(handle), item)
