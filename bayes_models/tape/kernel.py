"""The interpreter: instructions on one flat array of values, and reverse-mode differentiation.

An instruction is a row of `FIELDS`. It writes ``size`` values from address ``out``. An operand is an address and a
step, which is 0 for a scalar. A function of one argument also stores its slope, at ``c``, for the backward sweep.
Addresses are unsigned, so that numba adds no wrap-around for negative ones and the loops vectorise.
"""

import math

import numpy as np
from numba import njit, uint64

from mle_reference.arrays import Array

FIELDS = ("op", "out", "size", "a", "step_a", "b", "step_b", "c", "step_c", "guard", "wanted")

ADD, SUB, MUL, DIV, LESS, LESS_EQUAL, EQUAL, SWITCH, COPY, GATHER, SCATTER, MATMUL, ROW_MAX, SOME, NOT_ALL = range(15)
EXP, LOG, SOFTPLUS, ERFC, SQRT, POWER, EXPM1, LOG1P, ERF, ERFCX, GAMMALN, DIGAMMA = range(15, 27)
SIGMOID, TANH, COSH, SINH, ARCTANH, ARCTAN, SIN, COS, ABS, FLOOR = range(27, 37)

_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)
_compiled = njit(cache=True, nogil=True, error_model="numpy")
# These allocate nothing, so they need no reference counting, which would cost more than a scalar instruction.
_inner = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, _nrt=False)
def _dot(left: Array, a: int, right: Array, b: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += left[a + i] * right[b + i]
    return total


@_inner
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


@_inner
def _function(op: int, x: float, power: float) -> tuple[float, float]:
    """The rarer functions, each with its slope."""
    if op == SQRT:
        y = math.sqrt(x)
        return y, 0.5 / y
    if op == POWER:
        return x**power, power * x ** (power - 1)
    if op == EXPM1:
        return math.expm1(x), math.exp(x)
    if op == LOG1P:
        return math.log1p(x), 1 / (1 + x)
    if op == ERF:
        return math.erf(x), _TWO_OVER_ROOT_PI * math.exp(-x * x)
    if op == ERFCX:
        t = 0.5 / (x * x)
        rest = t * (-1 + t * (3 + t * (-15 + t * (105 + t * (-945 + t * 10395)))))
        if x > 25:
            return _TWO_OVER_ROOT_PI / (2 * x) * (1 + rest), _TWO_OVER_ROOT_PI * rest
        y = math.exp(x * x) * math.erfc(x)
        return y, 2 * x * y - _TWO_OVER_ROOT_PI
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


@_inner
def _forward(code: Array, index: Array, v: Array, g: Array) -> None:
    for k in range(len(code)):
        op, o, n, a, sa, b, sb = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4], code[k, 5], code[k, 6]
        c, sc = code[k, 7], code[k, 8]
        if v[code[k, 9]] == 0:
            v[o] = 0.0  # which, where this is itself a guard, also shuts the branches within
            continue
        if code[k, 10]:
            for i in range(n):
                g[o + i] = 0.0
        if op == ADD:
            for i in range(n):
                v[o + i] = v[a + i] + (v[b + i] if sb else v[b])
        elif op == MUL:
            for i in range(n):
                v[o + i] = v[a + i] * (v[b + i] if sb else v[b])
        elif op == SUB:
            for i in range(n):
                v[o + i] = (v[a + i] if sa else v[a]) - (v[b + i] if sb else v[b])
        elif op == DIV:
            for i in range(n):
                v[o + i] = (v[a + i] if sa else v[a]) / (v[b + i] if sb else v[b])
        elif op == LESS:
            for i in range(n):
                v[o + i] = 1.0 if (v[a + i] if sa else v[a]) < (v[b + i] if sb else v[b]) else 0.0
        elif op == LESS_EQUAL:
            for i in range(n):
                v[o + i] = 1.0 if v[a + i * sa] <= v[b + i * sb] else 0.0
        elif op == EQUAL:
            for i in range(n):
                v[o + i] = 1.0 if v[a + i * sa] == v[b + i * sb] else 0.0
        elif op == SWITCH:
            for i in range(n):
                yes, no = v[a + i] if sa else v[a], v[b + i] if sb else v[b]
                v[o + i] = yes if v[c + i] != 0 else no
        elif op == COPY:
            for i in range(n):
                v[o + i] = v[a + i]
        elif op == GATHER:
            for i in range(n):
                v[o + i] = v[index[b + i]]
        elif op == SCATTER:
            for i in range(n):
                v[o + i] = 0.0
            for i in range(sb):
                v[o + index[b + i]] += v[a + i]
        elif op == MATMUL:  # (sa, sb) by (sb, sc)
            for i in range(sa):
                if sc == 1:
                    v[o + i] = _dot(v, a + i * sb, v, b, sb)
                    continue
                row = o + i * sc
                for j in range(sc):
                    v[row + j] = 0.0
                for m in range(sb):
                    factor, other = v[a + i * sb + m], b + m * sc
                    for j in range(sc):
                        v[row + j] += factor * v[other + j]
        elif op == ROW_MAX:
            for i in range(n):
                top = v[a + i * sb]
                for j in range(sb):
                    top = max(top, v[a + i * sb + j])
                v[o + i] = top
        elif op < EXP:
            count = uint64(0)
            for i in range(sb):
                count += uint64(v[a + i] != 0)
            v[o] = 1.0 if (count > 0 if op == SOME else count < sb) else 0.0
        elif op == EXP:
            for i in range(n):
                v[o + i] = v[c + i] = math.exp(v[a + i])
        elif op == LOG:
            for i in range(n):
                v[o + i], v[c + i] = math.log(v[a + i]), 1 / v[a + i]
        elif op == SOFTPLUS:
            for i in range(n):
                v[c + i] = math.exp(-abs(v[a + i]))
            for i in range(n):
                v[o + i] = math.log(1 + v[c + i])
            for i in range(n):
                x, e = v[a + i], v[c + i]
                # The second term restores what rounding took from 1 + e, and is faster than log1p.
                v[o + i] += (e - ((1 + e) - 1)) / (1 + e) + (x if x > 0 else 0.0)
                v[c + i] = (1.0 if x > 0 else e) / (1 + e)
        elif op == ERFC:
            for i in range(n):
                v[o + i] = math.erfc(v[a + i])
            for i in range(n):
                v[c + i] = -_TWO_OVER_ROOT_PI * math.exp(-v[a + i] * v[a + i])
        else:
            for i in range(n):
                v[o + i], v[c + i] = _function(op, v[a + i], v[b])


@_inner
def _pass_back(g: Array, to: int, step: int, o: int, n: int, v: Array, by: int, step_by: int, sign: float) -> None:
    """Add sign · adjoint · factor to an operand's adjoint. A zero adjoint stays zero, even by an infinite factor."""
    if step:
        for i in range(n):
            term = sign * g[o + i] * (v[by + i] if step_by else v[by])
            g[to + i] += term if g[o + i] != 0 else 0.0
    else:
        total = 0.0
        for i in range(n):
            total += g[o + i] * v[by + i * step_by] if g[o + i] != 0 else 0.0
        g[to] += sign * total


@_inner
def _backward(code: Array, index: Array, v: Array, g: Array) -> None:
    """Address 0 holds the constant 1. Bits 1 and 2 of ``wanted`` say whether a and b need an adjoint."""
    zero, one = uint64(0), uint64(1)
    for k in range(len(code) - 1, -1, -1):
        if code[k, 10] == 0 or v[code[k, 9]] == 0:
            continue
        op, o, n, a, sa, b, sb = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4], code[k, 5], code[k, 6]
        c, sc, left, right = code[k, 7], code[k, 8], code[k, 10] & one, code[k, 10] > one
        if op <= MUL:
            if left:
                _pass_back(g, a, sa, o, n, v, b if op == MUL else zero, sb if op == MUL else zero, 1.0)
            if right:
                sign = -1.0 if op == SUB else 1.0
                _pass_back(g, b, sb, o, n, v, a if op == MUL else zero, sa if op == MUL else zero, sign)
        elif op >= EXP:
            _pass_back(g, a, one, o, n, v, c, one, 1.0)
        elif op == DIV:
            for i in range(n):
                share = g[o + i] / (v[b + i] if sb else v[b])
                g[o + i] = share if g[o + i] != 0 else 0.0
            if left:
                _pass_back(g, a, sa, o, n, v, zero, zero, 1.0)
            if right:
                _pass_back(g, b, sb, o, n, v, o, one, -1.0)
        elif op == SWITCH:
            if left:
                _pass_back(g, a, sa, o, n, v, c, one, 1.0)
            if right:
                for i in range(n):
                    g[o + i] = 0.0 if v[c + i] != 0 else g[o + i]
                _pass_back(g, b, sb, o, n, v, zero, zero, 1.0)
        elif op == GATHER:
            for i in range(n):
                g[index[b + i]] += g[o + i]
        elif op == SCATTER:
            for i in range(sb):
                g[a + i] += g[o + index[b + i]]
        elif op == MATMUL:
            for i in range(sa):
                if sc == 1:
                    if left:
                        for m in range(sb):
                            g[a + i * sb + m] += g[o + i] * v[b + m]
                    if right:
                        for m in range(sb):
                            g[b + m] += g[o + i] * v[a + i * sb + m]
                    continue
                for m in range(sb):
                    if left:
                        g[a + i * sb + m] += _dot(g, o + i * sc, v, b + m * sc, sc)
                    if right:
                        factor = v[a + i * sb + m]
                        for j in range(sc):
                            g[b + m * sc + j] += factor * g[o + i * sc + j]
        elif op == ROW_MAX:
            for i in range(n):
                for j in range(sb):
                    if v[a + i * sb + j] == v[o + i]:
                        g[a + i * sb + j] += g[o + i]
                        break


@_compiled
def differentiate(
    code: Array, index: Array, v: Array, g: Array, at: int, target: int, shift: Array, factor: Array, x: Array
) -> tuple[float, Array]:
    """The value at ``target`` and its gradient. The first inputs are ``shift + factor @ x``, the rest x itself."""
    mixed = len(shift)
    for i in range(len(x)):
        value = x[i]
        if i < mixed:
            value = shift[i]
            for j in range(mixed):
                value += factor[i, j] * x[j]
        v[at + i], g[at + i] = value, 0.0
    _forward(code, index, v, g)
    g[target] = 1.0
    _backward(code, index, v, g)
    gradient = np.empty(len(x))
    for j in range(len(x)):
        slope = g[at + j]
        if j < mixed:
            slope = 0.0
            for i in range(mixed):
                slope += factor[i, j] * g[at + i]
        gradient[j] = slope
    return v[target], gradient


@_compiled
def evaluate(code: Array, index: Array, v: Array, g: Array, at: int, wanted: Array, points: Array, out: Array) -> None:
    """Fill ``out`` with the values at the ``wanted`` addresses, for each row of ``points``."""
    for row in range(len(points)):
        for i in range(points.shape[1]):
            v[at + i] = points[row, i]
        _forward(code, index, v, g)
        for j in range(len(wanted)):
            out[row, j] = v[wanted[j]]
