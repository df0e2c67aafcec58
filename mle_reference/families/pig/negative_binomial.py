"""The count with a gamma factor in place of the inverse Gaussian: the negative binomial, which `compare` fits.

Its variance is μ + τμ² too, so it takes the same linear predictors, zeros and random effects.
"""

from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.families.pig import kernels

_STEP = 3e-4  # of a difference in τ, relative to the distance over which the log-probability bends


class Derivatives(NamedTuple):
    """The log-probability, and its derivatives by a = log μ and by τ."""

    value: Array
    a: Array
    t: Array
    aa: Array
    at: Array
    tt: Array
    aaa: Array
    aat: Array


def derivatives(counts: Array, means: Array, taus: Array) -> Derivatives:
    """The arguments are broadcast. Differences in τ avoid the digamma functions, which cancel near the Poisson."""
    y, mean, tau = np.broadcast_arrays(counts, means, taus)

    def value_at(tau: Array) -> Array:
        flat = (floats(each.ravel()) for each in (y, mean, 1 / np.maximum(tau, 1e-30)))
        return kernels.negative_binomial(*flat).reshape(y.shape)

    step = _STEP * (tau + 1 / (1 + y + mean))
    centre = np.maximum(tau, step)  # so that no step passes below 0
    below, middle, above = (value_at(centre + k * step) for k in (-1, 0, 1))
    bend, ratio = (above - 2 * middle + below) / step**2, 1 + tau * mean
    score, share = (y - mean) / ratio, mean / ratio
    curvature = -share * (1 + tau * y) / ratio
    return Derivatives(
        value=middle if (centre == tau).all() else value_at(tau),
        a=score,
        t=(above - below) / (2 * step) + bend * (tau - centre),
        aa=curvature,
        at=-share * score,
        tt=bend,
        aaa=curvature * (2 / ratio - 1),
        aat=-share * (y / ratio + 2 * curvature),
    )
