"""The estimates without each row in change, in closed form, for one covariate with a known error variance or ratio.

Leaving a row out takes one outer product off the sums of squares, so the whole jackknife costs one pass over the rows.
The sums are of x and of the residual v about the fitted line, which keeps the digits of a very close line.
"""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.eiv.arrays import EivArrays


def applies(arrays: EivArrays, has_intercept: bool) -> bool:
    """Whether `changes` serves this model, given that its own estimate is in closed form."""
    stated_alone = not arrays.known[0].any() and arrays.uniform
    enough = len(arrays.y) > arrays.coefficients + 1
    return has_intercept and stated_alone and enough and arrays.ways in (("variance_ratio",), ("error_var",))


def changes(arrays: EivArrays, params: Array, ddof: int) -> Array:
    """(rows, parameters), with NaN for a row without which a variance would be negative or a coefficient lost."""
    at, x, n = arrays.at, arrays.x[:, 0], len(arrays.y)
    slope, gamma, ratio = params[at.beta[0]], params[at.gamma[:, 0]], arrays.ratio[0]
    v, x = arrays.y - arrays.exact @ params[at.alpha] - slope * x, x - arrays.means @ gamma
    inverse = np.linalg.inv(np.linalg.qr(arrays.means, "r"))
    basis = inverse.T @ arrays.means.T
    rest = 1 - np.sum(basis * basis, axis=0)  # one less the leverage
    rest[rest < 1e-9] = np.nan
    vv, vx, xx = ((a @ b - a * b / rest) / (n - 1 - ddof) for a, b in ((v, v), (v, x), (x, x)))

    known = arrays.known[1, 1]
    is_deming = np.isfinite(ratio) and not known
    change = deming_change(vv, vx, xx, slope, ratio) if is_deming else (vx + slope * known) / (xx - known)  # of β
    scatter, squared = vv - change * (2 * vx - change * xx), (slope + change) ** 2
    error_var = known + scatter / (ratio + squared)
    residual_var = scatter - squared * known if np.isinf(ratio) else ratio * error_var

    # Least squares on `means` without each row. The exact covariates are its columns, not centred.
    influence, to_exact = inverse @ basis / rest, np.eye(len(gamma))
    to_exact[0, 1:] = -arrays.exact[:, 1:].mean(axis=0)
    result = np.empty((len(params), n))
    result[at.gamma[:, 0]] = -influence * x
    result[at.alpha] = to_exact @ (influence * (change * x - v) - np.outer(gamma, change))
    result[at.beta[0]] = change
    result[at.true_cov[0, 0]] = xx - error_var - params[at.true_cov[0, 0]]
    result[at.residual_var] = residual_var - params[at.residual_var]
    feasible = (xx - error_var > 1e-12 * (x @ x) / n) & ((residual_var > 0) | np.isfinite(ratio))
    result[:, ~feasible] = np.nan
    return result.T


def deming_change(vv: Array, vx: Array, xx: Array, slope: float, ratio: float) -> Array:
    """Deming's slope less ``slope``, from the moments of x and v = y − slope·x. ``ratio`` is σ_ee/σ_dd."""
    # It is the root of aδ² + bδ = c at which the slope has the sign of a, the covariance of x and y.
    a = vx + slope * xx
    b = (ratio + slope**2) * xx - vv
    c = (ratio + slope**2) * vx + slope * vv
    scale = np.abs(b) + np.sqrt(np.abs(a)) * np.sqrt(np.abs(c))
    root = scale * np.sqrt((b / scale) ** 2 + 4 * (a / scale) * (c / scale))
    return np.where(b > 0, 2 * c / (b + root), (root - b) / (2 * a))
