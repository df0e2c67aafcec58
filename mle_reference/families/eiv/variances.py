"""Intervals for variances that follow the likelihood, also from a boundary.

A variance is a mean square T less what other sources explain, and T has the log-likelihood −ν/2 (log T + T̂/T). The
profile of each variance is taken to be of that shape, with the ν, T̂ and shift that give it the right first three
derivatives at the estimate. That is exact for a mean square less a constant, and takes one more evaluation of the
likelihood, where a search for both ends takes dozens. The ends are those of the chi-square, in Wilson and Hilferty's
cube-root form.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mle_reference.arrays import Array, tail_probability
from mle_reference.numerics.covariance import generalised_inverse
from mle_reference.numerics.optimise import Evaluation

_STEP = 0.02  # in standard errors, to the point that gives the third derivative


class ChiSquareProfile(NamedTuple):
    """The likelihood of one variance. Its ``maximum`` is under ``estimate`` where that is on its bound."""

    estimate: float
    maximum: float
    error: float  # the standard error at the maximum
    skew: float  # √(2/ν), and negative where the long tail is the lower one

    def adjusted(self, divisor: float, lost: float) -> "ChiSquareProfile":
        """Correct the estimate's ``divisor`` for the degrees of freedom that are ``lost`` to other estimates."""
        growth = lost / (divisor - lost)
        mean_square = self.error / max(self.skew, np.sqrt(2 / divisor))
        wider = np.sqrt(1 + growth)
        maximum = self.maximum + growth * mean_square
        return ChiSquareProfile(self.estimate, maximum, self.error * wider**3, self.skew * wider)

    def widened(self, factor: float) -> "ChiSquareProfile":
        """With as many fewer degrees of freedom as make the standard error larger by ``factor``."""
        return self._replace(error=self.error * factor, skew=self.skew * factor)

    def ends(self, level: float, rows: float) -> Array:
        """The interval. The estimate is always inside it.

        Where a negative skew hides that of the mean square, the upper end still has that of ``rows`` squares.
        """
        z = -special.ndtri(tail_probability(level))
        skew = max(self.skew, np.sqrt(2 / rows))
        # From a bound above the maximum, the likelihood falls by as much again as it would from the maximum.
        beyond = 3 / skew * (1 - np.cbrt(1 + skew * max(self.estimate - self.maximum, 0) / self.error) ** -1)
        ends = self.maximum + self.error * np.array([_reach(-z, self.skew), _reach(np.hypot(z, beyond), skew)])
        return np.array([min(ends[0], self.estimate), max(ends[1], self.estimate)])


def profiles(
    value: Callable[[Array], float],
    report: Callable[[Array], Array],
    x: Array,
    at: Evaluation,
    change: Array,
    held: Array,
) -> list[ChiSquareProfile]:
    """``value`` is the log-likelihood, which is ``at`` its maximum x, with the ``held`` coordinates on their bounds.

    ``report`` gives (points, variances) for a stack of points, and ``change`` is its Jacobian at x.
    """
    free = ~held
    inverse = generalised_inverse(-at.hessian[np.ix_(free, free)])[0]
    directions = np.zeros_like(change)
    for direction, gradient in zip(directions, change, strict=True):
        if gradient[free].any():
            direction[free] = inverse @ gradient[free]
        else:  # the variance on its bound, which the others follow
            direction[held] = 1
            direction[free] = inverse @ (at.hessian[free] @ direction)
        direction /= np.sqrt(abs(direction @ at.hessian @ direction)) + abs(at.gradient @ direction)
    reported = report(x + _STEP * np.multiply.outer([-1, 0, 1], directions).reshape(-1, len(x)))
    each = zip(directions, reported.reshape(3, len(change), -1).diagonal(0, 1, 2).T, strict=True)
    return [_matched(at, direction, value(x + _STEP * direction), *steps) for direction, steps in each]


def _matched(
    at: Evaluation, direction: Array, height: float, below: float, estimate: float, above: float
) -> ChiSquareProfile:
    """From the log-likelihood one step along the profile's ``direction``, and the variance a step to each side."""
    first, second = at.gradient @ direction, direction @ at.hessian @ direction
    third = 6 * (height - at.value - first * _STEP - second * _STEP**2 / 2) / _STEP**3
    unit = (above - below) / (2 * _STEP)
    if abs(first) < 1e-3:  # an ordinary maximum, and no boundary
        third -= 3 * second * (above + below - 2 * estimate) / (_STEP**2 * unit)
        return ChiSquareProfile(estimate, estimate, unit / np.sqrt(-second), third / (4 * (-second) ** 1.5))
    # The three derivatives of the chi-square's likelihood at T satisfy third·T² + 4·second·T + 2·first = 0.
    third = third if second > 0 else max(third, 1e-3)
    mean_square = -first / (second + np.sqrt(max(second**2 - first * third / 2, 0)))
    half_df = -second * mean_square**2 - 2 * first * mean_square
    maximum = max(mean_square * (1 + first * mean_square / half_df), 1e-3 * mean_square)
    error = unit * maximum / np.sqrt(half_df)
    return ChiSquareProfile(estimate, estimate + unit * (maximum - mean_square), error, half_df**-0.5)


def _reach(z: float, skew: float) -> float:
    """In standard errors from the maximum, to where the signed root of the deviance is z."""
    cube_root = 1 - skew * z / 3 - skew**2 / 9
    if cube_root <= 0:
        return float(np.copysign(np.inf, skew))
    return float((cube_root**-3 - 1) / skew) if abs(skew) > 1e-6 else z
