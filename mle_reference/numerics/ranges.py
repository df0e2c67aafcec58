"""The studentized range, for Tukey's comparisons.

Each comparison has its own degrees of freedom, and SciPy's distribution takes a double integral for each value, and
many for each quantile. Here the normal range's tail is tabulated once, which leaves one sum over the scale.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from mle_reference.arrays import Array

_WIDEST = 54.0  # a normal range beyond which the tail underflows
_MOST_STEPS = 800
_DEGREE = 32  # of the polynomial that gives the quantiles for many degrees of freedom


def range_tail(ranges: Array, means: int, df: Array) -> Array:
    """The chance that the range of ``means`` normals, over an estimated standard deviation, exceeds each value."""
    ranges = np.minimum(ranges, 1e100)[:, None]
    df = np.minimum(df, 1e12)[:, None]
    # The trapezoid rule in the logarithm of the scale, about the peak that the integrand has for two means.
    peak, width = -np.log1p(ranges**2 / (2 * df)) / 2, 8 / np.sqrt(df) + 25 / df
    steps = np.max(2 * width / np.minimum(0.2 / np.sqrt(df), 0.03), initial=1, where=df > 0)
    usual = width * np.linspace(-1, 1, int(min(steps, _MOST_STEPS)) + 1)
    logs = peak + usual
    density, total = (df * (u - np.expm1(2 * u) / 2) for u in (logs, usual))
    tails = _log_normal_tail(means)(np.minimum(ranges * np.exp(logs), _WIDEST))
    return np.minimum(np.exp(density + tails).sum(axis=1) / np.exp(total).sum(axis=1), 1)


def range_quantile(tail: float, means: int, df: Array) -> Array:
    """The studentized ranges that are exceeded with the chance ``tail``, for each of ``df``."""
    if len(df) <= 2 * _DEGREE:
        return _solved(tail, means, df)
    # The logarithm is all but linear in 1/df.
    curve = np.polynomial.Chebyshev.interpolate(
        lambda inverse: np.log(_solved(tail, means, 1 / inverse)), _DEGREE, (1 / df.max(), 1 / df.min() + 1e-6)
    )
    return np.exp(curve(1 / df))


def _solved(tail: float, means: int, df: Array) -> Array:
    from scipy.optimize.elementwise import find_root  # slow to import

    # They lie between the quantile of one pair and Bonferroni's bound.
    low, high = (-np.sqrt(2) * special.stdtrit(df, tail / count) for count in (1.9, 1.1 * means * (means - 1)))
    return find_root(
        lambda q, own: range_tail(q, means, own) - tail, (low, high), args=(df,), tolerances={"xrtol": 1e-12}
    ).x


@lru_cache(maxsize=16)
def _log_normal_tail(means: int) -> Any:
    """log P(range > w) for standard normals, as a spline in w."""
    from scipy.interpolate import CubicSpline  # slow to import

    widths = np.append(np.arange(0, 12, 0.02), np.arange(12, _WIDEST + 0.1, 0.25))
    least = np.linspace(-9, 9, 181) - widths[:, None] / 2
    # Given the least value, some other lies more than w above it.
    above = special.log_ndtr(-least)
    beyond = np.exp(special.log_ndtr(-least - widths[:, None]) - above)
    with np.errstate(divide="ignore"):
        logs = (means - 1) * above - least**2 / 2 + np.log(-np.expm1((means - 1) * np.log1p(-beyond)))
    return CubicSpline(widths, special.logsumexp(logs, axis=1) + np.log(0.1 * means / np.sqrt(2 * np.pi)))
