"""The response expected at new readings, and draws of new data."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.families.eiv.arrays import EivArrays
from mle_reference.families.eiv.structure import Structure
from mle_reference.measurement.normal import covariance_roots, invert
from mle_reference.measurement.readings import Errors


def expected_residuals(structure: Structure, rows: EivArrays) -> Array:
    """E[y | x] less the line at x. A reading far from its mean is likely to have a large error, which shows in that."""
    cov = structure.sheared_cov(rows.errors)
    deviations = rows.x - rows.means @ structure.gamma
    return np.einsum("a...,ab...,...b->...", cov[0, 1:], invert(cov[1:, 1:])[0], deviations)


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


class Simulator:
    """The fitted rows at given parameters, ready for draws."""

    def __init__(self, structure: Structure) -> None:
        errors = structure.arrays.errors
        self.mean = structure.mean()
        self.root, least = covariance_roots(np.moveaxis(structure.observed_cov(errors), -1, 0))
        if not least >= -1e-8 or (structure.repeat_var < 0).any():
            raise InputError(
                "These parameters give the data no covariance matrix: check the variances and covariances."
            )
        if least < 1e-10:  # the line is so close that its scatter is lost in the covariance of (y, x)
            sheared = covariance_roots(np.moveaxis(structure.sheared_cov(errors), -1, 0))[0]
            self.root = np.linalg.inv(structure.shear) @ sheared

    def draw(self, rng: np.random.Generator) -> Array:
        """(1 + k, rows): y and the mean readings, given the exact covariates."""
        return self.mean + (self.root @ rng.standard_normal((*self.mean.T.shape, 1)))[..., 0].T
