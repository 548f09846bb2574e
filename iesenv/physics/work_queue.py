"""How threads share out the independent steps of a batch.

Each thread works through a queue of its own, which keeps its steps' memory in its own cache, and then helps with the
others' queues. So a thread that is slow, or late to wake, holds nobody up.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from numba.extending import intrinsic, overload

from iesenv.physics.jit import OPTIONS, kernel

_NEXT, _END = 0, 1
_QUEUE_WIDTH = 16  # keeps each queue off the others' cache lines


class WorkQueue(NamedTuple):
    queues: np.ndarray  # a row for each thread, or none where one thread takes the steps in order
    taken_by: np.ndarray  # the thread of each step, or -1


def make_queue(steps: int, threads: int) -> WorkQueue:
    if threads == 1:
        return WorkQueue(np.zeros((0, _QUEUE_WIDTH), np.int64), np.zeros(steps, np.int64))
    queues, ends = np.zeros((threads, _QUEUE_WIDTH), np.int64), np.arange(threads + 1) * steps // threads
    queues[:, _NEXT], queues[:, _END] = ends[:-1], ends[1:]
    return WorkQueue(queues, np.full(steps, -1, np.int64))


@kernel
def take(work: WorkQueue, thread: int, last: int) -> int:
    """The step for this thread to do after `last`, or -1 once none is left."""
    threads = len(work.queues)
    if not threads:
        return last + 1 if last + 1 < len(work.taken_by) else -1
    for k in range(thread, thread + threads):
        queue = work.queues[k % threads]
        step = _count_up(queue)
        if step < queue[_END]:
            work.taken_by[step] = thread
            return step
    return -1


def _count_up(counter: np.ndarray) -> int:
    """Add 1 to the first entry, and return what it was. Compiled, this is atomic."""
    counter[_NEXT] += 1
    return int(counter[_NEXT]) - 1


def _atomic_add(_: Any, counter: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", first, context.get_constant(counter.dtype, 1), "monotonic")

    return counter.dtype(counter), build


_atomic_count_up: Any = intrinsic(_atomic_add)


@overload(_count_up, jit_options=cast(Any, OPTIONS), strict=False)
def _compiled_count_up(counter: Any) -> Any:
    return lambda counter: _atomic_count_up(counter)
