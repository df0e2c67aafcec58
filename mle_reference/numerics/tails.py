"""exp(−x), log and the normal's Mills ratio for numba kernels, in straight-line code that a loop can vectorise.

The C library's functions are calls, which take one number at a time. These are as accurate, to an ulp or two.
"""

import math

import numpy as np

from mle_reference.compiled import part

_inline = part(forceinline=True, fastmath={"contract"})

_LOG_2 = (0.693147180369123816490, 1.90821492927058770002e-10)  # in two parts; the first times any halving is exact
_TAYLOR = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])
_ODD = np.array([2 / power for power in range(21, 1, -2)])

# (1 + x) M(x) in powers of t = (x − 5)/(x + 5), highest first: its interpolant at 24 Chebyshev points, from 60 digits.
_MILLS = np.array(
    [
        *(-9.99802240829343e-10, -7.077031841982677e-10, 1.1281645525139734e-08, 9.094218432472913e-09),
        *(-7.821049220473805e-08, -6.589393318333421e-08, 4.92889412763629e-07, 3.2054886338682205e-07),
        *(-3.2780889332747656e-06, -1.7633721137504215e-07, 2.2710081536644496e-05, -2.4805835828998953e-05),
        *(-0.00013437445842160464, 0.00045704392266072, 1.9530682704042314e-05, -0.0042012903289861386),
        *(0.016348231274349995, -0.03802659218586716, 0.06150504584074597, -0.06617760077909461),
        *(0.02507217930161715, 0.07778159886873764, -0.2294875382521129, 1.1568486282918946),
    ]
)


@_inline
def decay(x: float) -> float:
    """exp(−x) for x ≥ 0. It is 0 beyond 708, where the normal floats end."""
    halvings = np.int32((x if 0 < x < 708 else 0.0) * 1.4426950408889634 + 0.5)
    rest = halvings * _LOG_2[0] - x + halvings * _LOG_2[1]
    square, odd, even = rest * rest, _TAYLOR[0], _TAYLOR[1]
    for k in range(2, 12, 2):  # in two chains, which a processor runs side by side
        odd, even = odd * square + _TAYLOR[k], even * square + _TAYLOR[k + 1]
    total = 1 + (rest + square * (odd * rest + even))
    total *= np.int64((1_023 - halvings) << 52).view(np.float64)
    return 0.0 if x >= 708 else total


@_inline
def logarithm(x: float) -> float:
    """log x for a finite x. It is −inf under 1e-300, and NaN for a negative x."""
    doublings = (np.float64(x * 1.4142135623730951).view(np.int64) >> 52) - 1_023
    near_one = x * np.int64((1_023 - doublings) << 52).view(np.float64)
    t, total = (near_one - 1) / (near_one + 1), 0.0
    for k in range(10):
        total = (total + _ODD[k]) * (t * t)
    value = np.int32(doublings) * _LOG_2[0] + (2 * t + (total * t + np.int32(doublings) * _LOG_2[1]))
    return value if x > 1e-300 else -math.inf if x >= 0 else math.nan


@_inline
def mills(x: float) -> float:
    """M(x) = (1 − Φ(x)) / φ(x) for 0 ≤ x ≤ 1e150."""
    t, odd, even = (x - 5) / (x + 5), _MILLS[0], _MILLS[1]
    for k in range(2, 24, 2):
        odd, even = odd * (t * t) + _MILLS[k], even * (t * t) + _MILLS[k + 1]
    return (odd * t + even) / (1 + x)
