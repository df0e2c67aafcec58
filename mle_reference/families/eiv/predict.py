"""The response expected at new readings, and draws of new data."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.families.eiv.structure import Structure
from mle_reference.measurement.normal import invert
from mle_reference.measurement.readings import Errors


def from_readings(structure: Structure, matrix: Array, means: Array, errors: Errors) -> Array:
    """E[y | x] for rows with this design, design of the true values' mean, and errors."""
    at, cov = structure.arrays.at, structure.sheared_cov(errors)
    measured = matrix[:, at.beta]
    # A reading far from its mean is likely to have a large error, which shows in the residual from the line.
    residual = np.einsum("a...,ab...,...b->...", cov[0, 1:], invert(cov[1:, 1:])[0], measured - means @ structure.gamma)
    return matrix[:, at.alpha] @ structure.alpha + measured @ structure.beta + residual


def scatter(structure: Structure, errors: Errors, ddof: int | None, *, measured: bool) -> Array:
    """(rows or 1,) the variance of a new response, given true values or ``measured`` ones.

    ``ddof`` is that of a fit, whose variance is raised to the divisor n − (number of coefficients).
    """
    arrays, n = structure.arrays, len(structure.arrays.y)
    lost = 0.0 if ddof is None else (arrays.coefficients - ddof) / (n - arrays.coefficients)
    if measured:
        return (1 + lost) / invert(structure.sheared_cov(errors))[0][0, 0]
    if structure.error_cov[0, 0] < 0:
        raise InputError("There is no prediction interval at true values, as residual_var is negative. See the notes.")
    return structure.errors(errors)[0, 0] + lost * np.median(structure.residuals()[1])


class Source:
    """The fitted rows at given parameters, ready for draws."""

    def __init__(self, structure: Structure) -> None:
        errors, self.mean = structure.arrays.errors, structure.mean()
        self.root, least = _roots(structure.observed_cov(errors))
        if not least >= -1e-8 or (structure.repeat_var < 0).any():
            raise InputError(
                "These parameters give the data no covariance matrix: check the variances and covariances."
            )
        if least < 1e-10:  # the line is so close that its scatter is lost in the covariance of (y, x)
            self.root = np.linalg.inv(structure.shear) @ _roots(structure.sheared_cov(errors))[0]

    def draw(self, rng: np.random.Generator) -> Array:
        """(1 + k, rows): y and the mean readings, given the exact covariates."""
        return self.mean + (self.root @ rng.standard_normal((*self.mean.T.shape, 1)))[..., 0].T


def _roots(covariances: Array) -> tuple[Array, float]:
    """(rows, p, p) roots of (p, p, rows) covariances, and the least eigenvalue of their correlations."""
    cov = np.moveaxis(covariances, -1, 0)
    sd = np.sqrt(cov.diagonal(0, 1, 2))[..., None]
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(np.nan_to_num(cov / (unit * unit.mT)))
    root = unit * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
    return root, np.nan if np.isnan(sd).any() else float(values.min())
