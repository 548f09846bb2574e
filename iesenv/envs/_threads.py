"""The threads that help a batch with its step."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadPool:
    """Its threads start when they are first needed."""

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None
        self._process = 0

    def run(self, job: Callable[[int], None], threads: int) -> None:
        """Call `job` with each thread's number. Any one call must be able to do all the work.

        The first is made in the caller's thread, and those that have not begun when it ends are dropped.
        """
        # A forked process inherits the pool but none of its threads.
        if self._pool is None or self._process != os.getpid():
            self._pool, self._process = ThreadPoolExecutor(threads - 1, "iesenv"), os.getpid()
        helping = [self._pool.submit(job, thread) for thread in range(1, threads)]
        try:
            job(0)
        finally:
            helping = [helper for helper in helping if not helper.cancel()]
            errors = [helper.exception() for helper in helping]  # waits for each
        for error in errors:
            if error is not None:
                raise error

    def close(self) -> None:
        if self._pool is not None and self._process == os.getpid():
            self._pool.shutdown()
        self._pool = None
