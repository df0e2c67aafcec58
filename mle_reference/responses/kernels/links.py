"""The logarithm of each link's distribution function F, with three derivatives that hold far into the tails."""

import math

from mle_reference.compiled import part

LOGIT, PROBIT, CLOGLOG, LOGLOG, CAUCHIT = range(5)  # as `Link.code`

Tail = tuple[float, float, float, float]  # the logarithm of a tail's probability, and its derivatives

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)
_SERIES_BELOW = -30.0  # from here down a series takes over, whose error is under 1e-12
_OVERFLOW = 200.0  # exp(−exp(x)) is taken as 0 beyond this


@part()
def log_tails(link: int, x: float) -> tuple[Tail, Tail]:
    """log F(x) and log(1 − F(x)). Where one is −inf, its derivatives are 0."""
    if link == LOGIT:
        small = math.exp(-abs(x))
        large, rest = 1 / (1 + small), math.log1p(small)
        below, above = (large, small * large) if x > 0 else (small * large, large)
        second = -below * above
        third = second * (above - below)
        return (min(x, 0.0) - rest, above, second, third), (min(-x, 0.0) - rest, -below, second, third)
    mirror = link
    if link in (CLOGLOG, LOGLOG):
        mirror = LOGLOG if link == CLOGLOG else CLOGLOG
    value, first, second, third = _log_cdf(mirror, -x)
    return _log_cdf(link, x), (value, -first, second, -third)


@part()
def _log_cdf(link: int, x: float) -> Tail:
    """With r = f/F and s = f′/f, the derivatives are r, r(s − r) and r′(s − 2r) + rs′."""
    if link == LOGLOG:
        ratio = math.exp(-x) if x > -_OVERFLOW else 0.0
        return -ratio if x > -_OVERFLOW else -math.inf, ratio, -ratio, ratio
    if link == CLOGLOG:
        rate = math.exp(min(x, _OVERFLOW))
        if x < _SERIES_BELOW:
            return x - rate / 2, 1 - rate / 2, -rate / 2, -rate / 2
        value = math.log(-math.expm1(-rate)) if x < 0 else math.log1p(-math.exp(-rate))
        ratio, curvature = rate / math.expm1(rate), -rate
        gap = 1 - rate - ratio
    elif link == CAUCHIT:
        tail, flat = math.atan2(1.0, abs(x)) / math.pi, 1 / (1 + x * x)
        value = math.log1p(-tail) if x > 0 else math.log(tail)
        ratio = flat / (math.pi * (1 - tail if x > 0 else tail))
        curvature = 2 * flat * (1 - 2 * flat)
        gap = -2 * x * flat - ratio
    elif x < _SERIES_BELOW:
        t = 1 / (x * x)
        gap = (1 + t * (-2 + t * (10 + t * (-74 + t * 706)))) / x
        curvature = -1.0
        ratio = -x - gap
        value = -0.5 * x * x - _LOG_ROOT_2PI - math.log(ratio)
    else:
        tail = 0.5 * math.erfc(abs(x) * _ROOT_HALF)
        value = math.log1p(-tail) if x > 0 else math.log(tail)
        ratio, curvature = math.exp(-0.5 * x * x - _LOG_ROOT_2PI - value), -1.0
        gap = -x - ratio
    return value, ratio, ratio * gap, ratio * (gap * (gap - ratio) + curvature)
