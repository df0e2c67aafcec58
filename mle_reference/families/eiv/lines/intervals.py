"""What `LinearInference` needs of a line through fixed points: its covariance, df, angle and variance."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, special

from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.families.eiv.freedom import JackknifeFreedom
from mle_reference.families.eiv.inference import LinearInference, angles, described
from mle_reference.families.eiv.lines.arrays import LineArrays
from mle_reference.families.eiv.lines.likelihood import Scattered, York
from mle_reference.families.eiv.lines.points import Points
from mle_reference.families.eiv.variances import ChiSquareProfile
from mle_reference.numerics.inference import FixedFreedom, Freedom, Inference


def small_sample(arrays: LineArrays, found: Estimate) -> Inference:
    """See `Spec.inference`."""
    if not found.converged or not np.isfinite(found.covariance.root).all():
        return found.wald_inference()
    points = Points(arrays, found.values)
    axes = found.axes
    cov = found.options["cov"]
    count = arrays.coefficients
    freedom: Freedom | None = None if found.df_inference is None else FixedFreedom(found.df_inference)
    variances: dict[int, Callable[[float], Array]] = {}
    if arrays.kind == "proportional":
        variances[count] = partial(_cv_ends, arrays, found)
    elif arrays.kind == "scattered":
        profile = QProfile(arrays)
        variances[count] = profile.ends
        axes = profile.axes(float(np.linalg.norm(axes[-1]))) if cov == "normal" else axes
    if cov == "jackknife":
        freedom = JackknifeFreedom.at(points.adjusted_design(), *points.residuals(), axes)
    elif cov == "normal" and arrays.kind == "york":
        axes = _york_axes(arrays, found.values)
    errors = np.tensordot(1 / points.variance, points.errors, 1)
    return LinearInference(
        axes,
        described(freedom, arrays.columns),
        freedom,
        coefficients=count,
        slopes=arrays.slopes,
        asymmetry=angles(errors, found.values[arrays.slopes], np.linalg.norm(axes[arrays.slopes], axis=1), cov),
        variances=variances,
    )


def _york_axes(arrays: LineArrays, params: Array) -> Array:
    """York's covariance takes the adjusted points' spread as true, though some of it is error.

    That spread is the variance of the scores, and the curvature of S has the true one (Fuller 1987, section 1.3).
    """
    york = York(arrays)
    x = york.coordinates(params)
    return york.change @ np.linalg.solve(-york.evaluate(x).hessian, np.linalg.cholesky(york.information(x)))


def _cv_ends(arrays: LineArrays, found: Estimate, level: float) -> Array:
    """The square of cv is a mean square."""
    left, square = len(arrays.y) - arrays.coefficients, found.values[-1] ** 2
    profile = ChiSquareProfile(square, square, square * np.sqrt(2 / left), np.sqrt(2 / left))
    wider = max(2 * found.values[-1] * found.errors[-1] / profile.error, 1)
    return np.sqrt(profile.widened(wider).ends(level, left))


class QProfile:
    """A response with its own stated error and further scatter, allowing for the coefficients that were estimated.

    At the true further variance, the weighted sum of squares Q about the weighted line is a chi-square on the rows less
    the coefficients. That gives the variance an exact interval, Viechtbauer's Q-profile. The coefficients' covariance
    is taken where Q equals its mean, at Paule and Mandel's estimate, since the maximum of the likelihood lies too low.
    """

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
        axes = np.pad(self.likelihood.basis.axes @ np.linalg.inv(np.linalg.cholesky(information)).T, (0, 1))
        axes[-1, -1] = error
        return axes

    def _fitted(self, variance: float) -> tuple[float, Array]:
        """Q, and the coefficients' information in the basis' coordinates."""
        basis = self.likelihood.basis
        weights = 1 / (self.likelihood.stated + variance)
        information = basis.columns.T * weights @ basis.columns
        score = weights * basis.misfit @ basis.columns
        misfit = basis.misfit - basis.columns @ np.linalg.solve(information, score)
        return weights @ misfit**2, information

    def _variance_at(self, total: float) -> float:
        if self._fitted(0.0)[0] <= total:
            return 0.0
        most = 1.001 * np.sum(self.likelihood.basis.misfit**2) / total
        return optimize.brentq(
            lambda each: 1 / self._fitted(each)[0] - 1 / total, 0, most, xtol=1e-12 * most, rtol=1e-9
        )
