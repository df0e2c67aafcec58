"""The straight-line special functions."""

import mpmath
import numba
import numpy as np

from mle_reference.numerics.tails import decay, mills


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
