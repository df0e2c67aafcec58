"""The rank of a design matrix, and the coordinates in which it is well scaled."""

from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.numerics.optimise import inverse_root

_ALIASED = 1e-8  # what is left of a column after the earlier ones, relative to its spread
_ROUNDING = 1e-14  # relative, of a number that was computed or written with 15 digits


def independent_columns(matrix: Array, has_intercept: bool) -> tuple[Array, Array]:
    """The columns that earlier ones do not explain, and the other columns as combinations of them."""
    rows, count = matrix.shape
    products = matrix.T @ matrix
    size = np.sqrt(np.diag(products))
    # Cross-products square the condition number, so they can only clear a design that is far from aliased.
    if count and size.min() > 1e-140 and np.linalg.eigvalsh(products / np.outer(size, size))[0] > 1e-7:
        return np.arange(count), np.zeros((count, 0))
    triangle = triangular_factor(matrix)
    spread = np.linalg.norm(triangle[1:], axis=0) if has_intercept else size
    basis, kept = np.zeros((len(triangle), 0)), []
    for j in range(count):
        rest = triangle[:, j] - basis @ (basis.T @ triangle[:, j])
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > max(_ALIASED * spread[j], 1e-14 * np.sqrt(rows) * size[j]):
            kept.append(j)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    others = np.delete(triangle, kept, axis=1)
    return np.array(kept, np.int64), np.linalg.solve(basis.T @ triangle[:, kept], basis.T @ others)


def in_span(design: Array, wanted: Array) -> Array:
    """Which columns of ``wanted`` are combinations of those of ``design``, which may be aliased.

    What is left of one is held against its own spread and the rounding of the combination. Its size is no measure,
    or a far origin would make any column a constant.
    """
    sizes = np.linalg.norm(design, axis=0)
    unit = design[:, sizes > 0] / sizes[sizes > 0]
    weights = np.zeros((unit.shape[1], wanted.shape[1]))
    for _ in range(2):  # the second pass removes the solver's own rounding
        weights += np.linalg.lstsq(unit, wanted - unit @ weights, rcond=_ROUNDING)[0]
    rest, spread = (np.linalg.norm(each, axis=0) for each in (wanted - unit @ weights, wanted - wanted.mean(axis=0)))
    return rest <= _ALIASED * spread + _ROUNDING * (np.linalg.norm(wanted, axis=0) + np.abs(weights).sum(axis=0))


def offset_gap(one: Array, other: Array) -> Array:
    """The difference of two offsets, without what is only their rounding."""
    return np.where(np.isclose(one, other, rtol=_ROUNDING, atol=1e-12), 0.0, one - other)


def triangular_factor(*matrices: Array) -> Array:
    """R of the QR decomposition of the matrices side by side, taken in blocks of rows that stay in the cache."""
    step, parts = max(4_096, 8 * sum(matrix.shape[1] for matrix in matrices)), list[Any]()
    for start in range(0, len(matrices[0]), step):
        block = np.concatenate([matrix[start : start + step].T for matrix in matrices]).T
        parts.append(np.linalg.qr(block, mode="r"))
    return np.asarray(parts[0] if len(parts) == 1 else np.linalg.qr(np.vstack(parts), mode="r"))


def block_diagonal(*blocks: Array) -> Array:
    """As SciPy's ``block_diag``, whose checks of its arguments cost as much as a small likelihood."""
    matrix = np.zeros((sum(block.shape[0] for block in blocks), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix


def standardiser(matrix: Array) -> Array:
    """The upper triangular W for which ``matrix @ W`` has orthogonal columns with mean square 1.

    Searching over b, with β = W b, makes a fit blind to the covariates' units, origins and correlation.
    """
    products = matrix.T @ matrix / len(matrix)
    # Cross-products square the condition number, so they serve only where that is small.
    root = inverse_root(-products) if products.size else None
    if root is not None and np.vdot(root * products.diagonal(), root) < 1e3:
        return root.T
    triangle = triangular_factor(matrix) / np.sqrt(len(matrix))
    return np.triu(np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]))


def in_axes(axes: Array, directions: Array) -> Array:
    """The weights with which the columns of ``axes`` make up the ``directions``, whatever the rows' units."""
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    lengths = np.where(lengths > 0, lengths, 1.0)
    return np.linalg.lstsq(axes / lengths, directions / lengths, rcond=1e-15)[0]
