"""Run a ``nogil`` kernel over chunks of work, on threads where that pays.

The chunks depend on the data alone and results come back in order, so sums do not depend on the number of
threads. A pool lives for one call, which keeps forked workers and other libraries' threads safe.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from mle_reference.arrays import Array

_T = TypeVar("_T")

# In units of about one special function. A chunk is then a millisecond or so, ten times a thread's start.
_CHUNK_WORK = 25_000
_MOST_CHUNKS = 64


def thread_count() -> int:
    """The usable cores, or the number in ``NUMBA_NUM_THREADS``, which joblib sets in its workers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, int(asked)) if asked.isdigit() else cores


def map_chunks(
    kernel: Callable[[int, int], _T], work: Array | int, cost: float = 1.0, *, few: bool = False
) -> list[_T]:
    """Call ``kernel(start, stop)`` over all units.

    ``work`` is a number of equal units, or the cumulative size of unequal ones with a leading 0 (the row at
    which each cluster starts). ``cost`` is the work for each of size 1. A kernel with much Python in it asks for
    ``few`` chunks, whose size then grows as fast as their number.
    """
    total = int(work[-1]) if isinstance(work, np.ndarray) else work
    count = int(max(1, total * cost // _CHUNK_WORK))
    count = min(_MOST_CHUNKS, 2 ** (count.bit_length() // 2) if few else count)
    if count == 1 and total:
        return [kernel(0, int(work.searchsorted(total)) if isinstance(work, np.ndarray) else total)]
    marks = np.arange(count + 1) * total // count
    edges = np.unique(np.searchsorted(work, marks) if isinstance(work, np.ndarray) else marks).tolist()
    threads = min(thread_count(), len(edges) - 1)
    if threads < 2:
        return list(map(kernel, edges[:-1], edges[1:]))
    handling = np.geterr()  # of floating-point events, which each thread has for itself
    with ThreadPoolExecutor(threads, initializer=lambda: np.seterr(**handling)) as pool:
        return list(pool.map(kernel, edges[:-1], edges[1:]))
