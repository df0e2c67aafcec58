"""exp, log and the normal's Mills ratio for the SIMD vectors of numba kernels, in straight-line code.

The C library's functions are calls, which take one number at a time. These are as accurate, to an ulp or two.
"""

import math

from mle_reference.compiled import part
from mle_reference.numerics.simd import BIAS, Vector, exponent, polynomial, two_to_the, where

_inline = part(forceinline=True)

_LOG_2 = (0.693147180369123816490, 1.90821492927058770002e-10)  # in two parts; the first times any halving is exact
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, 1, -1))
_ODD = tuple(2 / power for power in range(21, 1, -2))

# (1 + x) M(x) in powers of t = (x − 5)/(x + 5), highest first: its interpolant at 24 Chebyshev points, from 60 digits.
_MILLS = (
    *(-9.99802240829343e-10, -7.077031841982677e-10, 1.1281645525139734e-08, 9.094218432472913e-09),
    *(-7.821049220473805e-08, -6.589393318333421e-08, 4.92889412763629e-07, 3.2054886338682205e-07),
    *(-3.2780889332747656e-06, -1.7633721137504215e-07, 2.2710081536644496e-05, -2.4805835828998953e-05),
    *(-0.00013437445842160464, 0.00045704392266072, 1.9530682704042314e-05, -0.0042012903289861386),
    *(0.016348231274349995, -0.03802659218586716, 0.06150504584074597, -0.06617760077909461),
    *(0.02507217930161715, 0.07778159886873764, -0.2294875382521129, 1.1568486282918946),
)


@_inline
def exponential(x: Vector) -> tuple[Vector, Vector]:
    """exp(x) and exp(x) − 1, for x under 708. The first is 0 below −708, where the normal floats end."""
    coded = x * 1.4426950408889634 + BIAS
    rest = x - (coded - BIAS) * _LOG_2[0] - (coded - BIAS) * _LOG_2[1]
    excess = rest + rest * rest * polynomial(_TAYLOR, rest)
    scale = two_to_the(coded)
    return where(x < -708, 0.0, excess * scale + scale), excess * scale + (scale - 1)


@_inline
def logarithm(x: Vector) -> Vector:
    """log x for a finite x. It is −inf within 1e-300 of 0, and NaN below that."""
    doublings = exponent(x * 1.4142135623730951) - BIAS
    near_one = x * two_to_the(BIAS - doublings)
    t = (near_one - 1) / (near_one + 1)
    value = doublings * _LOG_2[0] + (2 * t + (t * t * polynomial(_ODD, t * t) * t + doublings * _LOG_2[1]))
    return where(x > 1e-300, value, where(x > -1e-300, -math.inf, math.nan))


@_inline
def mills(x: Vector) -> Vector:
    """M(x) = (1 − Φ(x)) / φ(x) for 0 ≤ x ≤ 1e150."""
    return polynomial(_MILLS, (x - 5) / (x + 5)) / (1 + x)
