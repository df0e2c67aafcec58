"""Exact draws of the true values, given the data and a draw of the parameters."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_models.families.eiv.density import Rows, error_root
from bayes_models.graphs.algebra import Array

if TYPE_CHECKING:
    from mle_reference.families.eiv.arrays import EivArrays

_CELLS = 1_000_000


def draw_true_values(
    arrays: "EivArrays", rows: Rows, params: Array, error_var: Array, rng: np.random.Generator
) -> Array:
    """(draws, rows, k). ``error_var`` is (draws, k), and NaN where only `EivArrays` states the error.

    Simulate the errors and the data afresh, and move the errors by their regression on the data's departure from
    the simulated data (Matheron's rule). That needs no root of a conditional covariance, which may be singular.
    """
    at, (n, k) = arrays.at, arrays.x.shape
    root, shared = error_root(arrays, ~np.isnan(error_var[0]))
    known_root = np.vstack([root, shared])
    result, step = np.empty((len(params), n, k)), max(1, _CELLS // (n * (k + 1) ** 2))
    for start in range(0, len(params), step):
        some, own = params[start : start + step], np.nan_to_num(error_var[start : start + step, None]) / rows.readings
        count, beta = len(some), some[:, at.beta]
        rest = np.broadcast_to(some[:, at.residual_var, None, None] - shared @ shared, (*own.shape[:2], 1))
        own = np.concatenate([own, np.maximum(rest, 0)], axis=-1) + rows.stated
        loading = np.concatenate([np.broadcast_to(np.eye(k), (count, k, k)), beta[..., None]], axis=-1)
        true_root = np.linalg.cholesky(some[:, at.true_cov]).mT @ loading
        error_cov = known_root @ known_root.T + own[..., None] * np.eye(k + 1)
        errors = rng.standard_normal((count, n, k)) @ known_root.T + np.sqrt(own) * rng.standard_normal(
            (count, n, k + 1)
        )
        gap = rows.values - rows.means @ some[:, at.gamma] @ loading - errors
        gap -= rng.standard_normal((count, n, k)) @ true_root
        gap[..., k] -= some[:, at.alpha] @ rows.exact.T
        weights = np.linalg.solve((true_root.mT @ true_root)[:, None] + error_cov, error_cov[..., :k])
        result[start : start + step] = arrays.x - errors[..., :k] - (gap[..., None] * weights).sum(axis=-2)
    return result
