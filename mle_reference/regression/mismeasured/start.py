"""Where the search starts: the readings' own moments, and regression calibration of the naive fit."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import listing
from mle_reference.measurement.coordinates import TruthCoordinates
from mle_reference.measurement.statement import ContradictionError
from mle_reference.measurement.truth import Readings, Truth
from mle_reference.regression.problem import Problem

_LEAST_SD = 0.05  # of a random effect at the start
_MEDIAN_CHI_SQUARE = 0.455  # on one degree of freedom


class RegressionCalibration:
    """``errors`` is the typical error variance of each mean reading, and ``cov`` the true values' covariance."""

    def __init__(self, naive: Problem, x: Array, truths: TruthCoordinates, readings: Readings, weights: Array) -> None:
        """x is the naive problem's maximum, and ``weights`` are what its rows count in the population."""
        self.naive, self.x, self.truths = naive, x, truths
        scaling, rows = truths.scaling, readings.rows
        k = len(scaling.unit)
        self.share = weights / weights.sum()
        self.whole = 1 + np.sum(scaling.explained**2, axis=1)  # the readings' variance

        # The error variance of one reading: as it is stated, or from known true values, or from replicates.
        self.error_var = scaling.known + (1 - scaling.arrays.reliability) * self.whole
        for j in scaling.validated:
            self.error_var[j] = weights @ (rows.gaps[j] ** 2 / rows.shares[j]) / (weights @ (1 - rows.unknown[j]))
        if (errors := readings.errors) and errors.counts is not None and errors.within is not None:
            self.error_var[scaling.replicated] = weights @ errors.within / (weights @ (errors.counts - 1))

        # The true values' regression and covariance, with the rows weighted where their errors differ.
        by_row = rows.stated + self.error_var[:, None] * rows.shares
        self.gamma, self.errors = np.zeros((k, len(rows.basis))), by_row[:, 0].copy()
        self.cov = rows.residuals * self.share @ rows.residuals.T - np.diag(self.errors)
        for j in np.flatnonzero(np.ptp(by_row, axis=1) > 0):
            found = _weighted(rows.residuals[j], rows.basis, by_row[j], self.share)
            self.gamma[j], self.cov[j, j], self.errors[j] = found
        self.residuals = rows.residuals - self.gamma @ rows.basis
        if k > 1 and np.ptp(by_row, axis=1).any():
            weights = np.sqrt(self.share) / (np.maximum(np.diag(self.cov), 0)[:, None] + by_row)
            shared = (self.residuals * weights) @ (self.residuals * weights).T / (weights @ weights.T)
            self.cov = np.where(np.eye(k), self.cov, shared)
        for j in np.flatnonzero((rows.unknown == 0).any(axis=1)):  # true values that are known have a variance
            known = (self.residuals[j] - rows.gaps[j])[rows.unknown[j] == 0]
            self.cov[j, j] = max(self.cov[j, j], np.mean(known**2) / 2)
        self.slopes = scaling.slope_owners * truths.truth_slopes(x) @ rows.multipliers  # (k, rows or 1)

    def corrected(self, share: float = 1.0) -> tuple[Array, float]:
        """The rows' slopes with this share of the errors, and the mean variance that those add to the predictor."""
        errors = np.diag(share * self.errors)
        cov = self.cov + np.diag(self.errors) - errors
        if np.linalg.eigvalsh(cov)[0] < 1e-6 * np.diag(cov + errors).min():
            return self.slopes, np.inf
        slopes = np.linalg.solve(cov, (cov + errors) @ self.slopes)
        if self.truths.scaling.arrays.sharing.depth is not None:  # the naive fit took it for a random effect's
            return slopes, 0.0
        return slopes, float(np.sum(slopes * (errors @ self.slopes) * self.share))

    def start(self) -> Array:
        slopes, variance = self.corrected()
        factors, arrays = self.naive.factors, self.truths.scaling.arrays
        if np.isinf(variance):
            raise self.contradiction(f"leaves the true values of {listing(arrays.columns)} no variance")
        factor = factors.factor(self.x)
        # A variance of exactly 0 is a stationary point, whether or not it is the maximum.
        x = factors.with_factor(self.x, factor + np.diag(np.where(np.abs(np.diag(factor)) < _LEAST_SD, _LEAST_SD, 0)))
        x = self.naive.sharpened(x, ((slopes - self.slopes) * self.residuals).sum(axis=0), variance)
        truth = Truth(np.zeros(0), self.gamma, self.cov, self.error_var, np.zeros(len(arrays.at.shift)))
        return np.insert(x, self.truths.start, self.truths.of_truth(truth))

    def contradiction(self, what: str, scatter: float | None = None) -> ContradictionError:
        """The refusal, with the largest errors at which the calibrated slopes are finite.

        ``scatter`` is the naive fit's residual variance, where no link fixes that.
        """
        noise = self.naive.noise if scatter is None else scatter
        arrays = self.truths.scaling.arrays
        low, high = 0.0, 1.0  # a bisection for the share of the stated errors that is feasible
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if self.corrected(middle)[1] < noise else (low, middle)
        bounds = []
        for j, (name, way) in enumerate(zip(arrays.columns, arrays.ways, strict=True)):
            most = low * self.errors[j]
            if way == "reliability":
                bounds.append(f"the lowest feasible reliability of {name} is about {1 - most / self.whole[j]:.3g}")
            else:
                variance = most * self.truths.scaling.unit[j] ** 2
                bounds.append(f"the largest feasible error variance of {name} is about {variance:.3g}")
        result = ", so there is no finite slope" if scatter is None else ""
        known = f" Here {'; '.join(bounds)}." if low < 0.999 else ""
        return ContradictionError(
            f"The measurement error is too large for these data: it {what}{result}.{known} Check "
            "that the error is in these data's units and population. With few rows chance can do this too, and the "
            "posterior (``bm.sample``) is then still proper."
        )


def _weighted(residuals: Array, basis: Array, errors: Array, share: Array) -> tuple[Array, float, float]:
    """By Fisher scoring, one covariate's regression and true variance, with the typical one of its rows' errors."""
    typical = float(np.median(errors))
    variance = max(float(np.median(residuals**2)) / _MEDIAN_CHI_SQUARE - typical, 0.05 * typical, 1e-12)
    for _ in range(50):
        weights = share / (variance + errors)
        gamma = np.linalg.solve((basis * weights) @ basis.T, basis @ (weights * residuals))
        new = float(np.average((residuals - gamma @ basis) ** 2 - errors, weights=weights**2 / share))
        variance, last = max(new, variance / 4), variance
        if abs(new - last) < 0.01 * last or variance < 1e-6 * typical:
            break
    return gamma, new, float(weights @ errors / weights.sum())
