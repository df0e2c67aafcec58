"""Small covariance matrices that differ from row to row."""

import numpy as np

from mle_reference.arrays import Array


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log-determinants of (p, p, rows) matrices, by sweeping. The latter is NaN unless positive."""
    swept, log_det = matrices.copy(), np.zeros(matrices.shape[2:], matrices.dtype)
    for j in range(len(swept)):
        pivot = swept[j, j].copy()
        log_det += np.log(pivot)
        row = swept[j] / pivot
        swept -= swept[j][:, None] * row
        swept[j] = swept[:, j] = row
        swept[j, j] = -1 / pivot
    return -swept, log_det


def cholesky(matrices: Array) -> Array:
    """The lower factors of (p, p, rows) matrices. They are NaN unless positive."""
    lower = np.zeros_like(matrices)
    for j in range(len(matrices)):
        column = matrices[j:, j] - (lower[j:, :j] * lower[j, :j]).sum(axis=1)
        lower[j:, j] = column / np.sqrt(column[0])
    return lower
