"""Ctrl-C, in solvers that take it for themselves.

ECOS, SCS and SCIP put in a handler of their own for the length of a solve, and then put back the one that they found.
If two solves overlap, the later one finds the earlier one's handler, and leaves it in place for good.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_HANDLER = threading.Lock()


@contextmanager
def borrowing_ctrl_c(*, wait: bool = True) -> Iterator[bool]:
    """Lets one solver at a time replace the handler. Says whether this one may, as it always may if it waits."""
    granted = _HANDLER.acquire(blocking=wait)
    try:
        yield granted
    finally:
        if granted:
            _HANDLER.release()
