"""Special functions for the tape, each with its slope.

The C library's exp, log and erfc are calls, which no compiler can vectorise. These three are straight-line code, so a
loop over them handles four or more numbers at a time. They are accurate to a few units in the last place.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from scipy import special

from mle_reference.compiled import part

EXP, LOG, SOFTPLUS, ERFC, SQRT, POWER, EXPM1, LOG1P, ERF, ERFCX, GAMMALN, DIGAMMA = range(15, 27)
SIGMOID, TANH, COSH, SINH, ARCTANH, ARCTAN, SIN, COS, ABS, FLOOR = range(27, 37)

TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has 32 bits, so its multiples are exact
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_LOG_SERIES = tuple(2 / n for n in range(21, 0, -2))


def _erfcx_series() -> tuple[float, ...]:
    """(1 + 2x) erfcx(x) is nearly constant and smooth in t = (x − 4)/(x + 4) (Shepherd and Laframboise 1981)."""

    def scaled(t: Any) -> Any:
        x = 4 * (1 + t) / (1 - t)
        return (1 + 2 * x) * special.erfcx(x)

    return tuple(np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, 21))[::-1].tolist())


_ERFCX_SERIES = _erfcx_series()
_inline = part(fastmath={"contract"}, forceinline=True)
_called = part()


@intrinsic
def _bits(_: Any, value: Any) -> Any:
    """A float's bits as an integer, or the reverse."""
    other = types.int64 if value == types.float64 else types.float64
    return other(value), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(other))


@intrinsic
def _horner(_: Any, series: Any, x: Any) -> Any:
    """A polynomial, highest power first, written out so that no loop is left to stop vectorisation.

    Its odd and even terms make two chains, which a processor runs side by side. The last two, the largest, come after.
    """

    def write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def step(total: Any, factor: Any, term: Any) -> Any:
            return builder.fadd(builder.fmul(total, factor, flags=("contract",)), term, flags=("contract",))

        terms = [builder.extract_value(args[0], n) for n in range(len(series))]
        square = builder.fmul(args[1], args[1])
        for n in range(2, len(terms) - 2):
            terms[n] = step(terms[n - 2], square, terms[n])
        total = terms[-4]
        for term in terms[-3:]:
            total = step(total, args[1], term)
        return total

    return types.float64(series, x), write


@_inline
def exp(x: float) -> float:
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    rounded = x * 1.4426950408889634 + _ROUNDER
    whole = rounded - _ROUNDER
    series = _horner(_EXP_SERIES, x - whole * _LN2_HIGH - whole * _LN2_LOW)
    # Two half powers of two, so that the result can underflow gradually and overflow to infinity.
    half = _bits(whole * 0.5 + _ROUNDER)
    return series * _bits((half + 1023) << 52) * _bits((_bits(rounded) - half + 1023) << 52)


@_inline
def log(x: float) -> float:
    tiny = x < 1e-300
    bits = _bits(x * 2.0**100 if tiny else x) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    fraction = _bits((bits & 0x000FFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD)  # from √½ to √2
    power = _bits(((bits >> 52) & 0x7FF) | 0x4330000000000000) - (2.0**52 + 1023) - (100.0 if tiny else 0.0)
    s = (fraction - 1) / (fraction + 1)
    result = power * _LN2_HIGH + (s * _horner(_LOG_SERIES, s * s) + power * _LN2_LOW)
    result = result if x < math.inf else x
    result = -math.inf if x == 0 else result
    return math.nan if x < 0 else result


@_inline
def erfc(x: float) -> tuple[float, float]:
    size = 30.0 if abs(x) > 30.0 else abs(x)
    bell, shared = exp(-size * size), 1 / ((size + 4) * (1 + 2 * size))
    tail = bell * (_horner(_ERFCX_SERIES, (size - 4) * (1 + 2 * size) * shared) * (size + 4) * shared)
    return 2 - tail if x < 0 else tail, -TWO_OVER_ROOT_PI * bell


@_called
def _polygamma(x: float) -> tuple[float, float]:
    """ψ and ψ′ for x > 0, by recurrence up to where the asymptotic series holds."""
    if not x > 0:
        return math.nan, math.nan
    first = second = 0.0
    while x < 14:
        first, second, x = first - 1 / x, second + 1 / (x * x), x + 1
    t = 1 / (x * x)
    first += math.log(x) - 0.5 / x - t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t / 132))))
    return first, second + t / 2 + (1 + t * (1 / 6 - t * (1 / 30 - t * (1 / 42 - t * (1 / 30 - t * 5 / 66))))) / x


@_called
def other(op: int, x: float, power: float) -> tuple[float, float]:
    """The rarer functions, each with its slope."""
    if op == POWER:
        return x**power, power * x ** (power - 1)
    if op == EXPM1:
        return math.expm1(x), math.exp(x)
    if op == LOG1P:
        return math.log1p(x), 1 / (1 + x)
    if op == ERF:
        return math.erf(x), TWO_OVER_ROOT_PI * math.exp(-x * x)
    if op == ERFCX:
        t = 0.5 / (x * x)
        rest = t * (-1 + t * (3 + t * (-15 + t * (105 + t * (-945 + t * 10395)))))
        if x > 25:
            return TWO_OVER_ROOT_PI / (2 * x) * (1 + rest), TWO_OVER_ROOT_PI * rest
        y = math.exp(x * x) * math.erfc(x)
        return y, 2 * x * y - TWO_OVER_ROOT_PI
    if op == GAMMALN:
        return math.lgamma(x), _polygamma(x)[0]
    if op == DIGAMMA:
        return _polygamma(x)
    if op == SIGMOID:
        e = math.exp(-abs(x))
        return (1 if x > 0 else e) / (1 + e), e / ((1 + e) * (1 + e))
    if op == TANH:
        return math.tanh(x), 1 / math.cosh(x) ** 2
    if op == COSH:
        return math.cosh(x), math.sinh(x)
    if op == SINH:
        return math.sinh(x), math.cosh(x)
    if op == ARCTANH:
        return math.atanh(x), 1 / (1 - x * x)
    if op == ARCTAN:
        return math.atan(x), 1 / (1 + x * x)
    if op == SIN:
        return math.sin(x), math.cos(x)
    if op == COS:
        return math.cos(x), -math.sin(x)
    if op == ABS:
        return abs(x), np.sign(x)
    return np.floor(x), 0.0
