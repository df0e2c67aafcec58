"""The interpreter: instructions on one flat array of values, and reverse-mode differentiation.

An instruction is a row of `FIELDS`. It writes ``size`` values from address ``out``. An operand is an address and a
step, which is 0 for a scalar. A function of one argument also stores its slope, at ``c``, for the backward sweep.
Addresses are unsigned, so that numba adds no wrap-around for negative ones and the loops vectorise.
"""

from typing import Any

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from bayes_models.tape import special
from bayes_models.tape.special import ERFC, EXP, LOG, SOFTPLUS, SQRT
from mle_reference.compiled import UNCOUNTED, kernel

Array = NDArray[Any]

FIELDS = ("op", "out", "size", "a", "step_a", "b", "step_b", "c", "step_c", "guard", "wanted")

ADD, SUB, MUL, DIV, LESS, LESS_EQUAL, EQUAL, SWITCH, COPY, GATHER, SCATTER, MATMUL, ROW_MAX, SOME, NOT_ALL = range(15)

_compiled = kernel()
# These allocate nothing, so they need no reference counting, which would cost more than a scalar instruction.
_inner = kernel(**UNCOUNTED)


@kernel(fastmath={"reassoc", "contract"}, **UNCOUNTED)
def _dot(left: Array, a: int, right: Array, b: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += left[a + i] * right[b + i]
    return total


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
        if op == ADD and sb:
            for i in range(n):
                v[o + i] = v[a + i] + v[b + i]
        elif op == MUL and sb:
            for i in range(n):
                v[o + i] = v[a + i] * v[b + i]
        elif op == SUB and sa and sb:
            for i in range(n):
                v[o + i] = v[a + i] - v[b + i]
        elif op <= MUL:  # with a scalar, each of the three is slope · x + rest
            source, slope, rest = a, 1.0, v[b]
            if op == MUL:
                slope, rest = v[b], 0.0
            elif op == SUB:
                source, slope, rest = (a, 1.0, -v[b]) if sa else (b, -1.0, v[a])
            for i in range(n):
                v[o + i] = slope * v[source + i] + rest
        elif op == DIV and sa and sb:
            for i in range(n):
                v[o + i] = v[a + i] / v[b + i]
        elif op == DIV:
            for i in range(n):
                v[o + i] = v[a + i * sa] / v[b + i * sb]
        elif op == LESS and sa and sb:
            for i in range(n):
                v[o + i] = 1.0 if v[a + i] < v[b + i] else 0.0
        elif op == LESS:
            source, sign, limit = (a, 1.0, v[b]) if sa else (b, -1.0, -v[a])
            for i in range(n):
                v[o + i] = 1.0 if sign * v[source + i] < limit else 0.0
        elif op == LESS_EQUAL:
            for i in range(n):
                v[o + i] = 1.0 if v[a + i * sa] <= v[b + i * sb] else 0.0
        elif op == EQUAL:
            for i in range(n):
                v[o + i] = 1.0 if v[a + i * sa] == v[b + i * sb] else 0.0
        elif op == SWITCH and sa and sb:
            for i in range(n):
                yes, no = v[a + i], v[b + i]
                v[o + i] = yes if v[c + i] != 0 else no
        elif op == SWITCH and (sa or sb):
            source, fixed, taken = (a, v[b], 1.0) if sa else (b, v[a], 0.0)
            for i in range(n):
                value = v[source + i]
                v[o + i] = value if v[c + i] == taken else fixed
        elif op == SWITCH:
            for i in range(n):
                v[o + i] = v[a] if v[c + i] != 0 else v[b]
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
        else:
            _function(op, v, o, n, a, v[b], c)


@_inner
def _function(op: int, v: Array, o: int, n: int, a: int, power: float, c: int) -> None:
    if op == EXP:
        for i in range(n):
            v[o + i] = v[c + i] = special.exp(v[a + i])
    elif op == LOG:
        for i in range(n):
            v[o + i], v[c + i] = special.log(v[a + i]), 1 / v[a + i]
    elif op == SOFTPLUS:
        for i in range(n):
            v[c + i] = special.exp(-abs(v[a + i]))
        for i in range(n):
            x, e = v[a + i], v[c + i]
            share = 1 / (1 + e)
            # The second term restores what rounding took from 1 + e.
            v[o + i] = special.log(1 + e) + (e - ((1 + e) - 1)) * share + (x if x > 0 else 0.0)
            v[c + i] = (1.0 if x > 0 else e) * share
    elif op == ERFC:
        for i in range(n):
            v[o + i], v[c + i] = special.erfc(v[a + i])
    elif op == SQRT:
        for i in range(n):
            root = np.sqrt(v[a + i])
            v[o + i], v[c + i] = root, 0.5 / root
    else:
        for i in range(n):
            v[o + i], v[c + i] = special.other(op, v[a + i], power)


@kernel(fastmath={"reassoc", "contract"}, **UNCOUNTED)
def _pass_back(g: Array, to: int, step: int, o: int, n: int, v: Array, by: int, step_by: int, sign: float) -> None:
    """Add sign · adjoint · factor to an operand's adjoint. A zero adjoint stays zero, even by an infinite factor."""
    total, factor = 0.0, sign * v[by]
    if step and step_by:
        for i in range(n):
            term = sign * g[o + i] * v[by + i]
            g[to + i] += term if g[o + i] != 0 else 0.0
    elif step:
        for i in range(n):
            g[to + i] += factor * g[o + i] if g[o + i] != 0 else 0.0
    elif step_by:
        for i in range(n):
            term = g[o + i] * v[by + i]
            total += term if g[o + i] != 0 else 0.0
        g[to] += sign * total
    else:
        for i in range(n):
            total += g[o + i]
        g[to] += factor * total if total != 0 else 0.0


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
                share = g[o + i] / v[b + i * sb]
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
