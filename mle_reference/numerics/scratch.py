"""Working arrays in memory that is used again and again. Fresh memory would cost a page fault for every 512 numbers."""

import math

import numpy as np

from mle_reference.arrays import Array

_SIZE = 500_000  # numbers in a buffer that is kept
_LINE = 8  # numbers in a line of the cache. A vector load that straddles two takes twice as long.
_free: list[Array] = []


class Scratch:
    """A context that gives arrays of these shapes with any contents, which nothing may refer to afterwards."""

    def __init__(self, *shapes: tuple[int, ...]) -> None:
        self._shapes = shapes

    def __enter__(self) -> list[Array]:
        starts = [0]
        for shape in self._shapes:
            starts.append(starts[-1] - math.prod(shape) // -_LINE * _LINE)
        try:
            self._buffer = _free.pop() if starts[-1] <= _SIZE else _aligned(starts[-1])
        except IndexError:
            self._buffer = _aligned(_SIZE)
        return [np.ndarray(shape, float, self._buffer, 8 * at) for shape, at in zip(self._shapes, starts, strict=False)]

    def __exit__(self, *error: object) -> None:
        if len(self._buffer) == _SIZE:
            _free.append(self._buffer)


def _aligned(size: int) -> Array:
    room = np.empty(size + _LINE)
    return room[-room.ctypes.data // 8 % _LINE :][:size]
