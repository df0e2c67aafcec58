"""The interpreter: instructions on one flat array of values, and reverse-mode differentiation.

An instruction is a row of `FIELDS`. It writes ``size`` values from address ``out``. An operand is an address and a
step, which is 0 for a scalar. A function of one argument also stores its slope, at ``c``, for the backward sweep.
It works on bare pointers, whose loops vectorise and which compile in half the time of arrays.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from bayes_models.tape import special
from bayes_models.tape.special import ERFC, EXP, LOG, SOFTPLUS, SQRT
from mle_reference.compiled import c_function, part

Array = NDArray[Any]
Pointer = Any

FIELDS = ("op", "out", "size", "a", "step_a", "b", "step_b", "c", "step_c", "guard", "wanted")
_WIDTH = len(FIELDS)
LINE = 8  # numbers in a line of the cache. Runs that start on one load and store faster.

ADD, SUB, MUL, DIV, LESS, LESS_EQUAL, EQUAL, SWITCH, COPY, GATHER, SCATTER, MATMUL, ROW_MAX, SOME, NOT_ALL = range(15)

# A frame is all that `_run` needs besides its points, as integers: arrays by their addresses.
FRAME = ("code", "count", "index", "v", "g", "at", "wanted", "outputs", "rows", "whitened", "shift", "factor", "rank")


@part(fastmath={"reassoc", "contract"})
def _dot(left: Pointer, a: int, right: Pointer, b: int, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += left[a + i] * right[b + i]
    return total


@part()
def _forward(code: Pointer, count: int, index: Pointer, v: Pointer, g: Pointer) -> None:
    for k in range(0, count * _WIDTH, _WIDTH):
        op, o, n, a, sa = code[k], code[k + 1], code[k + 2], code[k + 3], code[k + 4]
        b, sb, c, sc = code[k + 5], code[k + 6], code[k + 7], code[k + 8]
        if v[code[k + 9]] == 0:
            v[o] = 0.0  # which, where this is itself a guard, also shuts the branches within
            continue
        if code[k + 10]:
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
                    top = v[a + i * sb + j] if v[a + i * sb + j] > top else top
                v[o + i] = top
        elif op < EXP:
            found = 0
            for i in range(sb):
                found += v[a + i] != 0
            holds = found > 0 if op == SOME else found < sb
            v[o] = 1.0 if holds else 0.0
        else:
            _function(op, v, o, n, a, v[b], c)


@part()
def _function(op: int, v: Pointer, o: int, n: int, a: int, power: float, c: int) -> None:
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
            root = math.sqrt(v[a + i])
            v[o + i], v[c + i] = root, 0.5 / root
    else:
        for i in range(n):
            v[o + i], v[c + i] = special.other(op, v[a + i], power)


@part(fastmath={"reassoc", "contract"})
def _pass_back(g: Pointer, to: int, step: int, o: int, n: int, v: Pointer, by: int, step_by: int, sign: float) -> None:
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


@part()
def _backward(code: Pointer, count: int, index: Pointer, v: Pointer, g: Pointer) -> None:
    """Address 0 holds the constant 1. Bits 1 and 2 of ``wanted`` say whether a and b need an adjoint."""
    zero, one = np.int64(0), np.int64(1)  # a literal would compile `_pass_back` once more
    for k in range((count - 1) * _WIDTH, -1, -_WIDTH):
        if code[k + 10] == 0 or v[code[k + 9]] == 0:
            continue
        op, o, n, a, sa = code[k], code[k + 1], code[k + 2], code[k + 3], code[k + 4]
        b, sb, c, sc = code[k + 5], code[k + 6], code[k + 7], code[k + 8]
        left, right = code[k + 10] & 1, code[k + 10] > 1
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


@intrinsic
def _pointer(_: Any, address: Any, element: Any) -> Any:
    """An integer as a pointer to a NumPy type."""
    pointer = types.CPointer(element.dtype)
    return pointer(address, element), lambda context, builder, _, args: builder.inttoptr(
        args[0], context.get_value_type(pointer)
    )


def _run(size: int, x: Pointer, out: Pointer, value: Pointer, frame: Pointer) -> int:
    """Run a `FRAME` at ``rows`` points. The first ``whitened`` inputs are ``shift + factor @ x``, and the rest are x.

    With a ``rank``, the factor is given in rows: a diagonal, and then the two sides of each outer product added to it.

    With ``outputs``, ``out`` gets that many ``wanted`` values for each point. Without, ``value`` gets the first wanted
    value and ``out`` its gradient, and the result is 0 if both are finite. This is the signature that nutpie calls.
    """
    code = _pointer(frame[0], np.int64)
    count = frame[1]
    index = _pointer(frame[2], np.uint32)
    v = _pointer(frame[3], np.float64)
    g = _pointer(frame[4], np.float64)
    at = frame[5]
    wanted = _pointer(frame[6], np.int64)
    outputs = frame[7]
    rows = frame[8]
    whitened = frame[9]
    shift, factor = _pointer(frame[10], np.float64), _pointer(frame[11], np.float64)
    rank = frame[12]
    for row in range(rows):
        for i in range(size):
            v[at + i], g[at + i] = x[row * size + i], 0.0
        for i in range(whitened):
            v[at + i] = shift[i] + (
                factor[i] * v[at + i] if rank else _dot(factor, i * whitened, x, row * size, whitened)
            )
        for k in range(rank):
            along = _dot(factor, (2 * k + 2) * whitened, x, row * size, whitened)
            for i in range(whitened):
                v[at + i] += along * factor[(2 * k + 1) * whitened + i]
        _forward(code, count, index, v, g)
        for j in range(outputs):
            out[row * outputs + j] = v[wanted[j]]
    if outputs:
        return 0
    g[wanted[0]] = 1.0
    _backward(code, count, index, v, g)
    for j in range(whitened):
        out[j] = factor[j] * g[at + j] if rank else 0.0
    for j in range(whitened, size):
        out[j] = g[at + j]
    for k in range(rank):
        along = _dot(factor, (2 * k + 1) * whitened, g, at, whitened)
        for j in range(whitened):
            out[j] += along * factor[(2 * k + 2) * whitened + j]
    for i in range(0 if rank else whitened):
        for j in range(whitened):
            out[j] += factor[i * whitened + j] * g[at + i]
    value[0] = v[wanted[0]]
    finite = abs(value[0]) < math.inf
    for j in range(size):
        finite &= abs(out[j]) < math.inf
    return 0 if finite else 1


@functools.cache
def entry() -> Any:
    """`_run` as a C function. The first call ever compiles it."""
    numbers = types.CPointer(types.float64)
    return c_function(_run, types.int64(types.int64, numbers, numbers, numbers, types.CPointer(types.int64)))
