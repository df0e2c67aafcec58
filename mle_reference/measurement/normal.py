"""Small covariance matrices that differ from row to row."""

import numpy as np

from mle_reference.arrays import Array


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log-determinants of (p, p, rows) matrices, by sweeping. The latter is NaN unless positive."""
    swept, log_det = matrices.copy(), np.zeros(matrices.shape[2:])
    for j in range(len(swept)):
        pivot = swept[j, j].copy()
        log_det += np.log(pivot)
        row = swept[j] / pivot
        swept -= swept[j][:, None] * row
        swept[j] = swept[:, j] = row
        swept[j, j] = -1 / pivot
    return -swept, log_det
