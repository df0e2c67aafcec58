"""A response with its own stated error and further scatter, allowing for the coefficients that were estimated.

At the true further variance, the weighted sum of squares Q about the weighted line is a chi-square on the rows less the
coefficients. That gives the variance an exact interval, Viechtbauer's Q-profile. The coefficients' covariance is taken
where Q equals its mean, at Paule and Mandel's estimate, since the maximum of the likelihood lies too low.
"""

import numpy as np
from scipy import optimize, special

from mle_reference.arrays import Array, tail_probability
from mle_reference.families.eiv.lines.arrays import LineArrays
from mle_reference.families.eiv.lines.likelihood import Scattered


class Restricted:
    """Q as a function of the further variance."""

    def __init__(self, arrays: LineArrays) -> None:
        self.likelihood = Scattered(arrays)
        self.left = len(arrays.y) - arrays.coefficients

    def ends(self, level: float) -> Array:
        """The variance's interval. However small Q is at 0, the upper end lies where it has fallen further."""
        tail = tail_probability(level)
        most, least = special.chdtri(self.left, [tail, 1 - tail])
        least = min(least, self._fitted(0.0)[0] * np.sqrt(least / self.left))
        return np.array([self._variance_at(most), self._variance_at(least)])

    def axes(self, error: float) -> Array:
        """A root of the covariance, in which the variance has this standard error."""
        information = self._fitted(self._variance_at(self.left))[1]
        axes = np.pad(self.likelihood.frame.axes @ np.linalg.inv(np.linalg.cholesky(information)).T, (0, 1))
        axes[-1, -1] = error
        return axes

    def _fitted(self, variance: float) -> tuple[float, Array]:
        """Q, and the coefficients' information in the frame's coordinates."""
        frame = self.likelihood.frame
        weights = 1 / (self.likelihood.stated + variance)
        information = frame.columns.T * weights @ frame.columns
        pull = weights * frame.misfit @ frame.columns
        misfit = frame.misfit - frame.columns @ np.linalg.solve(information, pull)
        return weights @ misfit**2, information

    def _variance_at(self, total: float) -> float:
        if self._fitted(0.0)[0] <= total:
            return 0.0
        most = 1.001 * np.sum(self.likelihood.frame.misfit**2) / total
        return optimize.brentq(
            lambda each: 1 / self._fitted(each)[0] - 1 / total, 0, most, xtol=1e-12 * most, rtol=1e-9
        )
