"""What `LinearInference` needs of a line through fixed points: its covariance, df, angle and variance."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.families.eiv.inference import LinearInference, angles, described, jackknife_freedom
from mle_reference.families.eiv.lines.arrays import LineArrays
from mle_reference.families.eiv.lines.likelihood import York
from mle_reference.families.eiv.lines.points import Points
from mle_reference.families.eiv.lines.restricted import Restricted
from mle_reference.families.eiv.variances import Profile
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
        restricted = Restricted(arrays)
        variances[count] = restricted.ends
        axes = restricted.axes(float(np.linalg.norm(axes[-1]))) if cov == "normal" else axes
    if cov == "jackknife":
        design = arrays.design.copy()
        design[:, arrays.slopes] = points.adjusted[:, 1:]
        freedom = jackknife_freedom(found, design, *points.residuals())
    elif cov == "normal" and arrays.kind == "york":
        axes = _york_axes(arrays, found.values)
    errors = np.tensordot(1 / points.variance, points.errors, 1)
    return LinearInference(
        axes,
        described(freedom, arrays.columns),
        freedom,
        coefficients=count,
        slopes=arrays.slopes,
        ratios=angles(errors, found.values[arrays.slopes], np.linalg.norm(axes[arrays.slopes], axis=1), cov),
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
    profile = Profile(square, square, square * np.sqrt(2 / left), np.sqrt(2 / left))
    wider = max(2 * found.values[-1] * found.errors[-1] / profile.error, 1)
    return np.sqrt(profile.widened(wider).ends(level, left))
