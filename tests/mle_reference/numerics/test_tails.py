"""The straight-line special functions."""

import mpmath
import numba
import numpy as np

from mle_reference.numerics.tails import decay, logarithm, mills


@numba.njit
def both(x):
    return decay(x), mills(x)


def test_they_hold_to_the_last_digits():
    """Outside figure: mpmath at 60 digits."""
    with mpmath.workdps(60):
        for x in [*np.linspace(0, 12, 301), *np.geomspace(1e-18, 707, 200), 1e5, 1e12]:
            exact = mpmath.mpf(x)
            wanted = [float(mpmath.exp(-exact)), float(mpmath.ncdf(-exact) / mpmath.npdf(exact))]
            np.testing.assert_allclose(both(x), wanted, rtol=5e-16)


def test_the_ends_of_their_range():
    """Identity: M(x) tends to 1/x, and NaN stays NaN."""
    assert both(np.inf)[0] == 0 and both(1e100) == (0, 1e-100)
    assert np.isnan(both(np.nan)).all()


def test_the_logarithm():
    """Outside figure: NumPy's, also just beside 1."""
    compiled = numba.njit(lambda x: logarithm(x))
    points = [*np.geomspace(1e-299, 1e3, 500), *(1 - np.geomspace(1e-16, 0.5, 200)), 1.0, 0.5**0.5]
    np.testing.assert_allclose([compiled(x) for x in points], np.log(points), rtol=5e-16)
    assert compiled(0.0) == -np.inf and np.isnan([compiled(-1e-9), compiled(np.nan)]).all()
