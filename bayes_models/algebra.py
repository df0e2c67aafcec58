"""Linear algebra on small matrices, written out entry by entry.

A matrix is a list of rows of tensors, all scalars or all of one shape, so one call factors a whole batch.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad

Array = NDArray[Any]
Tensor = Any
Matrix = list[list[Tensor]]


def constant(values: Any) -> Tensor:
    """A float64 constant. PyTensor would store a bare Python float in single precision."""
    return pt.constant(np.asarray(values, dtype=float))


def placeholder(*shape: int) -> Tensor:
    """A float64 input of a graph."""
    return pt.tensor(shape=shape, dtype="float64")


def by_name(names: Sequence[str], vector: Tensor) -> dict[str, Tensor]:
    return {name: vector[j] for j, name in enumerate(names)}


def slices(sizes: Iterable[int]) -> list[slice]:
    """Where pieces of these sizes lie, once they are joined."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(map(int, sizes), initial=0))]


def as_float(values: Tensor) -> Tensor:
    """An array or a tensor of whole numbers as a float64 tensor."""
    return constant(values) if isinstance(values, np.ndarray) else values.astype("float64")


def take(values: Tensor, at: Tensor) -> Tensor:
    """``values[at]``. Given a bare array of positions, PyTensor would inspect each of them in Python."""
    return values[at if isinstance(values, np.ndarray) else pt.as_tensor_variable(at)]


def total(terms: Sequence[Tensor]) -> Tensor:
    """A sum that adds nothing needless to the graph. The sum of nothing is 0.0."""
    return reduce(add, terms) if len(terms) else 0.0


def is_zero(entry: Tensor) -> bool:
    """Whether an entry is zero by construction."""
    return isinstance(entry, float | int) and entry == 0


def inner(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """Σ left·right over the shorter of the two, without the entries that are zero by construction."""
    return total([a * b for a, b in zip(left, right, strict=False) if not (is_zero(a) or is_zero(b))])


def transpose(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def product(left: Matrix, right: Matrix) -> Matrix:
    return [[inner(row, column) for column in transpose(right)] for row in left]


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor. Only the lower triangle is read."""
    size = len(matrix)
    lower: Matrix = [[0.0] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = _minus(matrix[i][j], inner(lower[i][:j], lower[j]))
            if i == j:
                lower[i][j] = pt.sqrt(rest)
            elif not is_zero(rest):
                lower[i][j] = rest / lower[j][j]
    return lower


def solve_lower(lower: Matrix, vector: Sequence[Tensor]) -> list[Tensor]:
    """L⁻¹ v."""
    solution: list[Tensor] = []
    for i, row in enumerate(lower):
        solution.append(_minus(vector[i], inner(row, solution)) / row[i])
    return solution


def solve_upper(lower: Matrix, vector: Sequence[Tensor]) -> list[Tensor]:
    """L⁻ᵀ v."""
    flipped = [row[::-1] for row in transpose(lower)[::-1]]
    return solve_lower(flipped, vector[::-1])[::-1]


def log_diagonal(lower: Matrix) -> Tensor:
    """log |L|, which is half the log-determinant of LL'."""
    return total([pt.log(row[i]) for i, row in enumerate(lower)])


def log_sum_exp(values: Tensor, axis: int) -> Tensor:
    """Stable as written, without PyTensor's rewrites."""
    top = disconnected_grad(values.max(axis=axis, keepdims=True))
    return pt.log(pt.exp(values - top).sum(axis=axis)) + top.sum(axis=axis)


def softmax(logs: Tensor, axis: int = -1) -> Tensor:
    return pt.exp(logs - pt.expand_dims(log_sum_exp(logs, axis), axis))


def spread_like(value: Tensor, other: Tensor) -> Tensor:
    """Add trailing axes, for the nodes of a quadrature."""
    return pt.shape_padright(value, other.ndim - value.ndim) if other.ndim > value.ndim else value


def triangle_of(matrix: Array) -> Array:
    """The upper triangular R with R'R = matrix'matrix, in NumPy."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _minus(value: Tensor, amount: Tensor) -> Tensor:
    return value if is_zero(amount) else value - amount
