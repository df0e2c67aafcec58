"""The parts of Loader's (2000) form of a count's log-probability, in which the large terms cancel on paper."""

import math

from mle_reference.compiled import kernel

_SERIES_FROM = 40
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

# A value, its derivatives in a = log μ and in τ, and then the second ones: aa, aτ, ττ.
Jet = tuple[float, float, float, float, float, float]


@kernel()
def stirling_rest(y: float) -> float:
    """log y! − y log y + y, which grows only as ½ log y."""
    if y < _SERIES_FROM:
        return math.lgamma(y + 1) - y * math.log(y) + y if y > 0 else 0.0
    inverse = 1 / (y * y)
    return (
        _HALF_LOG_2PI + 0.5 * math.log(y) + (1 / 12 - (1 / 360 - (1 / 1260 - inverse / 1680) * inverse) * inverse) / y
    )


@kernel()
def half_deviance(y: float, mean: float, gap: float) -> float:
    """y log(y / mean) − gap, where the caller knows gap = y − mean more exactly than their difference."""
    if y == 0:
        return mean
    ratio = gap / (y + mean)
    if not abs(ratio) < 0.05:
        return y * math.log(y / mean) - gap
    square, series = ratio * ratio, 0.0
    for odd in range(13, 1, -2):
        series = (series + 1 / odd) * square
    return ratio * (gap + 2 * y * series)
