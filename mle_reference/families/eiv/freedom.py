"""The degrees of freedom of a jackknife: few, where a few rows decide a combination of the coefficients.

To first order a combination is Σ a_i e_i, and its jackknife variance is Σ (d_i r_i)², with d = a/(1 − leverage) and the
residuals r. Satterthwaite's rule is applied to that sum twice: for normal errors as the model states them (Bell and
McCaffrey 2002), and to the sum's own terms, which shows errors that grow with the level. The fewer are used.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mle_reference.arrays import Array

# Bell and McCaffrey's rule is for an unbiased variance, and the jackknife's errs on the large side. This factor offsets
# that in part. With 8 rows, a larger one would cover too seldom where the errors grow with the level.
_FOR_BIAS = 1.15
# The most influential rows that count, with 10 more for each coefficient. The others hardly lower the df.
_LEADING_ROWS = 200
_BATCH = 2_000


@dataclass(frozen=True, eq=False)
class JackknifeFreedom:
    """A `Freedom`. What is no combination of the coefficients has the rows less the coefficients."""

    basis: Array  # (leading rows, coefficients) of the design, orthonormal over all rows
    residuals: Array  # of those rows, in standard deviations
    expected: Array  # (coefficients, coefficients): the sum's mean over all rows, as a quadratic form
    observed: Array  # and the sum itself
    to_basis: Array  # (axes, coefficients): from loadings to weights on ``basis``
    most: float

    @staticmethod
    def at(design: Array, residuals: Array, variance: Array, axes: Array) -> "JackknifeFreedom":
        """From the design at the adjusted points, the residuals with their variance, and `Inference.axes`."""
        (n, count), sd = design.shape, np.sqrt(variance)
        design, residuals = design / sd[..., None], residuals / sd
        triangle = np.linalg.qr(design, "r")
        basis = design @ np.linalg.inv(triangle)
        rest = np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 1e-9)
        leading, most = np.arange(n), _LEADING_ROWS + 10 * count
        if n > most:
            leading = np.argpartition((rest - 1) * (1 + residuals**2), most)[:most]
        expected, observed = (basis.T * weights @ basis for weights in (1 / rest, (residuals / rest) ** 2))
        to_basis = np.linalg.pinv(triangle @ axes[:count])
        return JackknifeFreedom(basis[leading], residuals[leading], expected, observed, to_basis, n - count)

    def of(self, loadings: Array) -> Array:
        weights = loadings @ self.to_basis
        inside = among_coefficients(loadings, self.to_basis)
        found = np.full(len(loadings), float(self.most))
        for rows in np.array_split(np.flatnonzero(inside), 1 + len(loadings) // _BATCH):
            found[rows] = np.fmin(self._satterthwaite(weights[rows]), self.most)
        return found

    def joint(self, loadings: Array) -> tuple[float, float]:
        """F on the harmonic mean over contrasts that no choice of coding changes."""
        weights = np.linalg.qr((loadings @ self.to_basis).T)[0].T
        each = weights @ self.basis.T
        turn = np.linalg.eigh(each * np.sum(each * each, axis=0) @ each.T)[1]
        return 1.0, float(1 / np.mean(1 / np.fmin(self._satterthwaite(turn.T @ weights), self.most)))

    @cached_property
    def _hat(self) -> tuple[Array, Array]:
        """The hat matrix's diagonal, and the squared entries of the identity less that matrix."""
        hat = self.basis @ self.basis.T
        return hat.diagonal(), (np.eye(len(hat)) - hat) ** 2

    def _satterthwaite(self, weights: Array) -> Array:
        weights = weights / np.linalg.norm(weights, axis=1, keepdims=True)
        leverage, pairs = self._hat
        squares = (weights @ self.basis.T / np.maximum(1 - leverage, 1e-9)) ** 2
        mean, total = (np.sum(weights @ form * weights, axis=1) for form in (self.expected, self.observed))
        under_model = mean**2 / np.sum(squares @ pairs * squares, axis=1) * _FOR_BIAS
        # A normal term's square has the variance 2σ⁴, of which two thirds of its fourth power is an unbiased estimate.
        return np.fmin(under_model, 3 * total**2 / (squares**2 @ self.residuals**4) - 2)


def among_coefficients(loadings: Array, span: Array) -> Array:
    """Which loadings lie in the (axes, coefficients) ``span``, so that no other parameter enters."""
    basis = np.linalg.qr(span)[0]
    size = np.linalg.norm(loadings, axis=1)
    return np.linalg.norm(loadings - loadings @ basis @ basis.T, axis=1) < 1e-3 * size
