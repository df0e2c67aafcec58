"""Deming's line through two columns, by its principal axes: the general estimate in a few sums, for many replicates.

With y over √λ, both errors have one variance. The line is the long axis of the covariance, at the angle φ, and that
variance is the short axis' own. Under normal theory φ, the two variances l₁ > l₂ and the means are independent, with
var(l) = 2l²/m and var(φ) = l₁l₂/(m(l₁ − l₂)²) for the divisor m.
"""

import math

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.eiv import downdate
from mle_reference.families.eiv.arrays import EivArrays
from mle_reference.families.eiv.sample import StandardisedSample


def applies(sample: StandardisedSample) -> bool:
    """Whether the model is an intercept and one covariate, with a ratio of variances and nothing else stated."""
    arrays = sample.arrays
    alone = sample.has_intercept and arrays.means.shape[1] == 1 and arrays.ways == ("variance_ratio",)
    return alone and arrays.uniform and not arrays.known.any()


def fit(arrays: EivArrays, ddof: int, jackknife: bool) -> tuple[Array, Array] | None:
    """The estimates and their standard errors, or None for points that are nearly collinear or uncorrelated."""
    n, ratio = len(arrays.y), float(arrays.ratio[0])
    m, x, y = n - ddof, arrays.x[:, 0], arrays.y
    mean_x, mean_y = x.sum() / n, y.sum() / n
    x, y = x - mean_x, (y - mean_y) / math.sqrt(ratio)
    xx, yy, xy = float(x @ x) / m, float(y @ y) / m, float(x @ y) / m
    # The general estimate guards against a correlation near 0 or ±1, and against overflow.
    if not (1e-8 * xx * yy < xy * xy < (1 - 1e-8) * xx * yy and 1e-100 < xx < 1e100 and 1e-100 < yy < 1e100):
        return None
    gap = math.hypot(yy - xx, 2 * xy)  # l₁ − l₂
    tangent = (gap + (yy - xx)) / (2 * xy) if yy > xx else 2 * xy / (gap + (xx - yy))
    misfit, secant2 = y - tangent * x, 1 + tangent * tangent
    scatter = float(misfit @ misfit) / m
    short, true_var, slope = scatter / secant2, gap / secant2, tangent * math.sqrt(ratio)
    long = short + gap
    angle_var = long * short / (m * gap * gap)
    slope_var = ratio * secant2 * secant2 * angle_var

    at = arrays.at
    both = np.empty((5, 2))  # each parameter's estimate and its variance
    both[at.alpha[0]] = mean_y - slope * mean_x, ratio * scatter / n + mean_x * mean_x * slope_var
    both[at.beta[0]] = slope, slope_var
    both[at.gamma[0, 0]] = mean_x, xx / n
    spread_var = 2 * (long * long + short * short) / (m * secant2 * secant2) + (2 * tangent * true_var) ** 2 * angle_var
    both[at.true_cov[0, 0]] = true_var, spread_var
    both[at.residual_var] = ratio * short, 2 * (ratio * short) ** 2 / m
    if jackknife:
        both[:, 1] = (n - 1) * downdate.changes(arrays, both[:, 0], ddof).var(axis=0)
    return (both[:, 0], np.sqrt(both[:, 1])) if np.isfinite(both).all() else None
