"""Working arrays in memory that is used again and again. Fresh memory would cost a page fault for every 512 numbers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mle_reference.arrays import Array

_SIZE = 500_000  # numbers in a buffer that is kept
LINE = 8  # numbers in a line of the cache. A vector load that straddles two takes twice as long.
_free: list[Array] = []


@contextmanager
def scratch(*shapes: tuple[int, ...]) -> Iterator[list[Array]]:
    """Arrays of these shapes with any contents, which nothing may refer to afterwards."""
    sizes = [math.prod(shape) for shape in shapes]
    needed = sum(sizes) + LINE * len(sizes)
    try:
        buffer = _free.pop() if needed <= _SIZE else _aligned(needed)
    except IndexError:
        buffer = _aligned(_SIZE)
    arrays, start = [], 0
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(buffer[start : start + size].reshape(shape))
        start += size + -size % LINE
    yield arrays
    if len(buffer) == _SIZE:
        _free.append(buffer)


def _aligned(size: int) -> Array:
    room = np.empty(size + LINE)
    return room[-room.ctypes.data // 8 % LINE :][:size]
