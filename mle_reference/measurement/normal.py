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


def as_correlations(cov: Array) -> tuple[Array, Array]:
    """The standard deviations and the correlations of (..., p, p) covariances. An exact variable has a row of zeros."""
    sd = np.sqrt(cov.diagonal(0, -2, -1))
    unit = np.where(sd > 0, sd, 1.0)
    return sd, cov / (unit[..., None, :] * unit[..., None])


def covariance_roots(cov: Array) -> tuple[Array, float]:
    """Roots of (rows, p, p) covariances that may be singular, and the least eigenvalue of their correlations."""
    sd, correlations = as_correlations(cov)
    values, vectors = np.linalg.eigh(np.nan_to_num(correlations))
    roots = sd[..., None] * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
    return roots, np.nan if np.isnan(sd).any() else float(values.min())
