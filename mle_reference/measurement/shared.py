"""True values that the rows of a cluster share, as further effects of that cluster.

Given its readings, a cluster's true values are their means plus Lε, where LL' = D − DPD and ε is standard normal. So
each ε moves a row's predictor by its *load*, an entry of L'b. The letters are those of `truth`.
"""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.measurement.derivatives import ReadingDerivatives
from mle_reference.measurement.normal import cholesky, invert
from mle_reference.measurement.truth import GivenReadings

_IMAGINARY = 1e-30  # a step that gives a derivative with no rounding
_STEP = 1e-5  # of a variance, for second derivatives


def root_of(given: GivenReadings) -> Array:
    """L, (k, k, rows or 1)."""
    return _root(given, _variances(given))


class Loadings:
    """The (effects, rows) ``values``, and their (effects, natural parameters, rows) ``slopes``."""

    def __init__(self, given: ReadingDerivatives) -> None:
        self.given = given
        self._variances = _variances(given)
        rows = given.r.shape[1]
        self._owners, self._multipliers = given.readings.scaling.arrays.owners, given.readings.rows.multipliers
        # L has no derivative at an error variance of 0, which is then a stated one.
        self._free = np.flatnonzero(np.append(np.ones(len(given.of_cov)), given.truth.error_var))
        self._at = np.append(given.of_cov, given.of_variance)[self._free]
        root, self._changes = _root(given, self._variances), self._root_changes(self._variances)
        self.values = np.broadcast_to((root * given.slopes[:, None]).sum(axis=0), (len(root), rows))
        self.slopes = np.zeros((len(root), len(given.of_c), rows))
        self.slopes[:, : len(self._owners)] = (root[self._owners] * self._multipliers[:, None]).swapaxes(0, 1)
        self.slopes[:, self._at] = (self._changes * given.slopes[:, None]).sum(axis=1).swapaxes(0, 1)

    def hessian(self, by_loads: Array) -> Array:
        """Theirs, times the log-likelihood's (effects, rows) derivatives by them."""
        half = np.zeros([self.slopes.shape[1]] * 2)
        by_root = self.given.slopes[:, None] * by_loads
        crossed = self._changes[:, self._owners] * (self._multipliers[:, None] * by_loads)
        half[self._at, : len(self._owners)] = crossed.sum(axis=(2, 3))
        truth = self.given.truth
        sizes = np.append(np.full(len(self.given.of_cov), np.linalg.eigvalsh(truth.cov)[0]), truth.error_var)
        for at, move in zip(self._at, np.diag(_STEP * sizes)[self._free], strict=True):
            seconds = (self._root_changes(self._variances + move) - self._changes) / move.sum()
            half[at, self._at] = (seconds * by_root).sum(axis=(1, 2, 3)) / 2
        return half + half.T

    def _root_changes(self, variances: Array) -> Array:
        moves = 1j * _IMAGINARY * np.eye(len(variances))[self._free]
        return np.array([_root(self.given, variances + move).imag for move in moves]) / _IMAGINARY


def _variances(given: GivenReadings) -> Array:
    """All that L depends on: Σ's lower triangle, and the error variances."""
    cov = given.truth.cov
    return np.append(cov[np.tri(len(cov), dtype=bool)], given.truth.error_var)


def _root(given: GivenReadings, variances: Array) -> Array:
    """√D times an upper triangular root of I − √D P √D, which is positive even where a true value is known."""
    rows, k = given.readings.rows, len(given.truth.cov)
    cov = np.zeros((k, k), variances.dtype)
    lower = np.tri(k, dtype=bool)
    identity = np.eye(k)[..., None]
    cov[lower] = cov.T[lower] = variances[:-k]
    sd = np.sqrt(rows.stated + variances[-k:, None] * rows.shares) * rows.unknown
    precision = invert(cov[..., None] + identity * sd**2)[0]
    return sd[:, None] * cholesky((identity - sd[:, None] * precision * sd)[::-1, ::-1])[::-1, ::-1]
