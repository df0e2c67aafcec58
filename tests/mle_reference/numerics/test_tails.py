"""The straight-line special functions."""

import mpmath
import numba
import numpy as np

from mle_reference.numerics.simd import WIDTH, vectors
from mle_reference.numerics.tails import exponential, logarithm, mills


@numba.njit
def _all(x, out):
    for q in range(0, len(x), WIDTH):
        own, found = vectors(x)[q], vectors(out)
        (found[0, q], found[1, q]), found[2, q], found[3, q] = exponential(own), mills(own), logarithm(own)


def at(*points):
    """exp, exp − 1, Mills' ratio and log."""
    x, out = np.repeat(np.array(points, float), WIDTH), np.empty((4, WIDTH * len(points)))
    _all(x, out)
    return out[:, ::WIDTH]


def test_they_hold_to_the_last_digits():
    """Outside figure: mpmath at 60 digits."""
    points = [*np.linspace(0, 12, 301), *np.geomspace(1e-18, 707, 200)]
    with mpmath.workdps(60):
        both = [*points, *np.negative(points)]
        np.testing.assert_allclose(at(*both)[0], [float(mpmath.exp(x)) for x in both], rtol=5e-16)
        np.testing.assert_allclose(at(*both)[1], [float(mpmath.expm1(x)) for x in both], rtol=5e-16)
        points = [mpmath.mpf(x) for x in (*points, 1e5, 1e12)]
        np.testing.assert_allclose(
            at(*points)[2], [float(mpmath.ncdf(-x) / mpmath.npdf(x)) for x in points], rtol=5e-16
        )


def test_the_ends_of_their_range():
    """Identity: exp(−x) tends to 0 and M(x) to 1/x, and NaN stays NaN."""
    assert not at(-np.inf, -1e100, -1e12, -1e5)[0].any() and at(1e100)[2] == 1e-100
    assert np.isnan(at(np.nan)).all()


def test_the_logarithm():
    """Outside figure: NumPy's, also just beside 1."""
    points = [*np.geomspace(1e-299, 1e3, 500), *(1 - np.geomspace(1e-16, 0.5, 200)), 1.0, 0.5**0.5]
    np.testing.assert_allclose(at(*points)[3], np.log(points), rtol=5e-16)
    assert at(0.0)[3] == -np.inf and np.isnan(at(-1e-9)[3])
