"""Weighted sums of a smooth function over many points in the plane, from its values at a few.

The function is interpolated at Chebyshev's nodes in the square [−1, 1]². A sum is then that of its coefficients times
the points' *moments*: the weighted sums of the polynomials themselves (Trefethen 2013, chapters 3 and 8).
"""

from functools import lru_cache

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import bare

_TILE = 128  # points whose polynomials stay in the processor's cache


def nodes(count: int) -> Array:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def coefficients(values: Array) -> Array:
    """From a function's (sets, first nodes, second nodes, outcomes) values, its coefficients in the same shape."""
    sets, first, second, _ = values.shape
    return (_transform(first) @ (_transform(second) @ values).reshape(sets, first, -1)).reshape(values.shape)


def moments(points: Array, counts: tuple[int, int], starts: Array, members: Array, weights: Array) -> Array:
    """(sets, sums, *counts) for (2, sets, points) coordinates. The last three are a sparse (sums, points) matrix."""
    found = np.zeros((points.shape[1], len(starts) - 1, *counts))
    first, second = (np.empty((count + 1, _TILE)) for count in counts)
    _add_moments(points, starts.astype(np.int64), members.astype(np.int64), weights, first, second, found)
    return found


@lru_cache(maxsize=32)
def _transform(count: int) -> Array:
    matrix = np.polynomial.chebyshev.chebvander(nodes(count), count - 1).T * 2 / count
    matrix[0] /= 2
    return matrix


@bare(fastmath=True)
def _add_moments(
    points: Array, starts: Array, members: Array, weights: Array, first: Array, second: Array, found: Array
) -> None:
    for s in range(found.shape[0]):
        for g in range(found.shape[1]):
            for start in range(starts[g], starts[g + 1], _TILE):
                size = min(_TILE, starts[g + 1] - start)
                for axis in range(2):
                    # The first axis's polynomials carry the weights. The table's last row holds the coordinate.
                    table = first if axis == 0 else second
                    last = len(table) - 1
                    for i in range(size):
                        table[0, i] = weights[start + i] if axis == 0 else 1.0
                        table[last, i] = points[axis, s, members[start + i]]
                    for j in range(1, last):
                        x, before, twice_before, own = table[last], table[j - 1], table[max(j - 2, 0)], table[j]
                        times, less = (1.0, 0.0) if j == 1 else (2.0, 1.0)
                        for i in range(size):
                            own[i] = times * x[i] * before[i] - less * twice_before[i]
                for j in range(found.shape[2]):
                    for k in range(found.shape[3]):
                        total = 0.0
                        for i in range(size):
                            total += first[j, i] * second[k, i]
                        found[s, g, j, k] += total
