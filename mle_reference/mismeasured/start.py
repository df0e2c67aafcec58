"""Where the search starts: the readings' own moments, and regression calibration of the naive fit."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import listing
from mle_reference.measurement.statement import ContradictionError
from mle_reference.mismeasured.problem import Problem


class Calibration:
    """``errors`` is the typical error variance of each mean reading, and ``cov`` the true values' covariance."""

    def __init__(self, problem: Problem, naive: Array) -> None:
        """``naive`` are the naive model's estimates."""
        self.problem, arrays, scaling, readings = problem, problem.arrays, problem.scaling, problem.readings
        k, self.repeat_var = len(scaling.unit), np.zeros(0)
        if readings.counts is not None and readings.within is not None:
            self.repeat_var = readings.within.sum(axis=0) / (readings.counts - 1).sum(axis=0)
        self.whole = 1 + np.sum(scaling.explained**2, axis=1)  # the readings' variance
        own = scaling.known + (1 - arrays.reliability) * self.whole
        own[scaling.replicated] = self.repeat_var
        by_row = readings.stated + own[:, None] * readings.shares
        self.gamma, self.errors = np.zeros((k, len(readings.basis))), by_row[:, 0].copy()
        self.cov = readings.residuals @ readings.residuals.T / len(problem.offset) - np.diag(self.errors)
        for j in np.flatnonzero(np.ptp(by_row, axis=1) > 0):
            self.gamma[j], self.cov[j, j], self.errors[j] = _weighted(readings.residuals[j], readings.basis, by_row[j])
        self.residuals = readings.residuals - self.gamma @ readings.basis
        if k > 1 and np.ptp(by_row, axis=1).any():
            weights = 1 / (np.maximum(np.diag(self.cov), 0)[:, None] + by_row)
            shared = (self.residuals * weights) @ (self.residuals * weights).T / (weights @ weights.T)
            self.cov = np.where(np.eye(k), self.cov, shared)
        self.params = np.zeros(problem.size)
        self.params[arrays.naive_at] = naive
        self.slopes = self.params[arrays.coefficients[arrays.slopes]] * scaling.unit

    def corrected(self, share: float = 1.0) -> tuple[Array, float]:
        """The slopes with this share of the errors, and the variance that those add to the predictor."""
        errors = np.diag(share * self.errors)
        cov = self.cov + np.diag(self.errors) - errors
        if np.linalg.eigvalsh(cov)[0] < 1e-6 * np.diag(cov + errors).min():
            return self.slopes, np.inf
        beta = np.linalg.solve(cov, (cov + errors) @ self.slopes)
        return beta, float(beta @ errors @ self.slopes)

    def start(self) -> Array:
        problem, (beta, variance) = self.problem, self.corrected()
        if np.isinf(variance):
            raise self.contradiction(f"leaves the true values of {listing(problem.arrays.columns)} no variance")
        x = problem.coordinates(self.params)
        own, stretch, shift = problem.part.sharpened(x[problem.parts[0]], variance)
        added = (beta - self.slopes) @ self.residuals + shift
        coefficients = stretch * (x[problem.parts[1]] + problem.design @ added / len(added))
        middle = self.gamma.ravel(), self.cov[problem.triangle], self.repeat_var, np.zeros(len(problem.arrays.at.shift))
        factor = problem.factors.factor(x)
        # A variance of exactly 0 is a stationary point, whether or not it is the maximum.
        factor += np.diag(np.where(np.diag(factor) < 0.05, 0.05, 0))
        return problem.factors.with_factor(np.concatenate([own, coefficients, *middle]), stretch * factor)

    def contradiction(self, what: str) -> ContradictionError:
        """The refusal, with the largest errors at which the calibrated slopes are finite."""
        arrays, low, high = self.problem.arrays, 0.0, 1.0
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if self.corrected(middle)[1] < self.problem.part.noise else (low, middle)
        bounds = []
        for j, (name, way) in enumerate(zip(arrays.columns, arrays.ways, strict=True)):
            most = low * self.errors[j]
            if way == "reliability":
                bounds.append(f"the lowest feasible reliability of {name} is about {1 - most / self.whole[j]:.3g}")
            else:
                variance = most * self.problem.scaling.unit[j] ** 2
                bounds.append(f"the largest feasible error variance of {name} is about {variance:.3g}")
        known = f" Here {'; '.join(bounds)}." if low < 0.999 else ""
        return ContradictionError(
            f"The measurement error is too large for these data: it {what}, so there is no finite slope.{known} Check "
            "that the error is in these data's units and population. With few rows chance can do this too, and the "
            "posterior (``bm.sample``) is then still proper."
        )


def _weighted(residuals: Array, basis: Array, errors: Array) -> tuple[Array, float, float]:
    """By Fisher scoring, one covariate's regression and true variance, with the typical one of its rows' errors."""
    variance = max(float(np.median(residuals**2) / 0.455 - np.median(errors)), 0.05 * float(np.median(errors)), 1e-12)
    for _ in range(50):
        weights = 1 / (variance + errors)
        gamma = np.linalg.solve((basis * weights) @ basis.T, basis @ (weights * residuals))
        new = float(weights**2 @ ((residuals - gamma @ basis) ** 2 - errors) / (weights @ weights))
        variance, last = max(new, variance / 4), variance
        if abs(new - last) < 0.01 * last or variance < 1e-6 * np.median(errors):
            break
    return gamma, new, float(weights @ errors / weights.sum())
