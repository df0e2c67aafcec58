"""Kernels for whole clusters: the Cholesky factor of R_i, its smallest eigenvalue, and the cluster's equations.

The exchangeable and AR(1) matrices are a block diagonal plus the covariance of a hidden Markov chain of K − 1
states, so the innovations recursion gives their exact Cholesky factor in linear time. Unlike Woodbury's identity
it never inverts a diagonal block less B, which is often singular. Other structures are factored densely.
"""

import math

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import kernel

TRIGGER = 0.01  # an eigenvalue of any R_i under this calls for the repair
TARGET = 0.3  # the repair lifts each cluster's smallest eigenvalue to this

# How the blocks between rows are given: as a chain, in a table by times, or stacked with one for each pair of rows.
CHAIN, BY_TIMES, BY_PAIRS = range(3)


@kernel()
def _factor_chain(odds: Array, steps: Array, shift: float, table: Array, moves: Array, out: Array, work: Array) -> bool:
    """Factor R + shift·I, or return False where it is not positive definite.

    ``table`` is the chain's covariance and ``moves[steps[j]]`` its transition into row j; without moves it stands
    still. Row j's pivot, with its diagonal inverted, goes to ``out[j·m:, :m]``, and its gain beside it.
    """
    n, m = odds.shape
    for k in range(m):
        for h in range(m):
            work[k, h] = 0.0  # the part of the chain's covariance that earlier rows explain
    for j in range(n):
        if j and len(moves):
            for k in range(m):
                for h in range(m):
                    value = 0.0
                    for t in range(m):
                        value += moves[steps[j], k, t] * work[t, h]
                    work[m + k, h] = value
            for k in range(m):
                for h in range(m):
                    value = 0.0
                    for t in range(m):
                        value += work[m + k, t] * moves[steps[j], h, t]
                    work[k, h] = value
        at = j * m
        for k in range(m):
            for h in range(k + 1):
                value = (1 + shift if h == k else -odds[j, k] * odds[j, h]) - work[k, h]
                for t in range(h):
                    value -= out[at + k, t] * out[at + h, t]
                if h == k and not value > 0:
                    return False
                out[at + k, h] = 1 / math.sqrt(value) if h == k else value * out[at + h, h]
        for k in range(m):
            for h in range(m):
                value = table[k, h] - work[k, h]
                for t in range(h):
                    value -= out[at + k, m + t] * out[at + h, t]
                out[at + k, m + h] = value * out[at + h, h]
        for k in range(m):
            for h in range(k + 1):
                value = work[k, h]
                for t in range(m):
                    value += out[at + k, m + t] * out[at + h, m + t]
                work[k, h] = work[h, k] = value
    return True


@kernel(fastmath={"contract", "reassoc"})
def cholesky(out: Array, order: int) -> bool:
    """Factor the lower triangle of ``out`` in place, with the diagonal inverted. False if not positive definite."""
    for column in range(order):
        value = out[column, column]
        for t in range(column):
            value -= out[column, t] * out[column, t]
        if not value > 0:
            return False
        inverse = out[column, column] = 1 / math.sqrt(value)
        # Four rows at a time share their loads, and their sums do not wait for one another.
        for row in range(column + 1, order - 3, 4):
            a = out[row, column]
            b = out[row + 1, column]
            c = out[row + 2, column]
            d = out[row + 3, column]
            for t in range(column):
                known = out[column, t]
                a, b = a - out[row, t] * known, b - out[row + 1, t] * known
                c, d = c - out[row + 2, t] * known, d - out[row + 3, t] * known
            out[row, column], out[row + 1, column] = a * inverse, b * inverse
            out[row + 2, column], out[row + 3, column] = c * inverse, d * inverse
        for row in range(order - (order - column - 1) % 4, order):
            value = out[row, column]
            for t in range(column):
                value -= out[row, t] * out[column, t]
            out[row, column] = value * inverse
    return True


@kernel()
def _factor(
    form: int, odds: Array, steps: Array, shift: float, table: Array, moves: Array, out: Array, work: Array
) -> bool:
    """Factor one cluster's R + shift·I. Under `BY_PAIRS`, ``steps`` holds where each row's blocks begin."""
    if form == CHAIN:
        return _factor_chain(odds, steps, shift, table, moves, out, work)
    n, m = odds.shape
    for j in range(n):
        for i in range(j):
            top, left = (steps[j] * m, steps[i] * m) if form == BY_TIMES else ((steps[j] + i) * m, 0)
            for k in range(m):
                for h in range(m):
                    out[j * m + k, i * m + h] = table[top + k, left + h]
        for k in range(m):
            for h in range(k + 1):
                out[j * m + k, j * m + h] = 1 + shift if h == k else -odds[j, k] * odds[j, h]
    return cholesky(out, n * m)


@kernel()
def smallest_eigenvalues(
    form: int,
    odds: Array,
    steps: Array,
    starts: Array,
    table: Array,
    moves: Array,
    ceilings: Array,
    radius: float,
    precision: float,
    out: Array,
    values: Array,
) -> None:
    """Replace the guesses in ``values`` by each cluster's smallest eigenvalue, or by its ceiling if that is lower.

    R − λI has a Cholesky factor just when λ is under the smallest eigenvalue, so bisection finds it, even where it
    is repeated thousands of times. The search first gallops out from the guess in strides of ``radius``.
    """
    work = np.empty((2 * odds.shape[1], odds.shape[1]))
    for i in range(len(values)):
        rows, when = odds[starts[i] : starts[i + 1]], steps[starts[i] : starts[i + 1]]
        low = -np.inf
        high = np.inf
        trial = values[i]
        stride = radius
        ceiling = ceilings[i]
        while low < ceiling and high - low > precision * max(1.0, -min(high, 0.0)) and high > -1e12:
            if _factor(form, rows, when, -trial, table, moves, out, work):
                low = trial
            else:
                high = trial
            if high == np.inf:
                trial = min(low + stride, ceiling)
            else:
                trial = high - stride if low == -np.inf else (low + high) / 2
            stride *= 4
        values[i] = ceiling if low >= ceiling else (low + high) / 2


@kernel()
def _whiten_chain(z: Array, n: int, steps: Array, moves: Array, out: Array, state: Array) -> None:
    m, width = len(state) // 2, z.shape[1]
    for k in range(m):
        for s in range(width):
            state[k, s] = 0.0
    for j in range(n):
        if j and len(moves):
            for k in range(m):
                for s in range(width):
                    state[m + k, s], state[k, s] = state[k, s], 0.0
            for k in range(m):
                for t in range(m):
                    for s in range(width):
                        state[k, s] += moves[steps[j], k, t] * state[m + t, s]
        at = j * m
        for k in range(m):
            for s in range(width):
                value = z[at + k, s] - state[k, s]
                for t in range(k):
                    value -= out[at + k, t] * z[at + t, s]
                z[at + k, s] = value * out[at + k, k]
        for k in range(m):
            for s in range(width):
                value = state[k, s]
                for t in range(m):
                    value += out[at + k, m + t] * z[at + t, s]
                state[k, s] = value


@kernel(fastmath={"contract"})
def _whiten_dense(z: Array, order: int, out: Array) -> None:
    """Solve by the factor in ``out``, four columns at a time. The width of ``z`` is a multiple of four."""
    for s in range(0, z.shape[1], 4):
        for row in range(order):
            a, b, c, d = z[row, s], z[row, s + 1], z[row, s + 2], z[row, s + 3]
            for t in range(row):
                known = out[row, t]
                a, b = a - known * z[t, s], b - known * z[t, s + 1]
                c, d = c - known * z[t, s + 2], d - known * z[t, s + 3]
            inverse = out[row, row]
            z[row, s] = a * inverse
            z[row, s + 1] = b * inverse
            z[row, s + 2] = c * inverse
            z[row, s + 3] = d * inverse


@kernel()
def correlated(
    form: int,
    rows: Array,
    design: Array,
    nominal: Array,
    steps: Array,
    starts: Array,
    weights: Array,
    ridge: Array,
    table: Array,
    moves: Array,
    out: Array,
    scores: Array,
    information: Array,
) -> bool:
    """Fill in u_i and the lower triangle of H_i, with R_i replaced by (R_i + cI)/(1 + c) for c in ``ridge``.

    ``rows`` stacks the arrays of `margins.standardise`. ``information`` has one matrix for each cluster, or a single
    one for their weighted sum. Returns False if some matrix is not positive definite.
    """
    residual, odds, up, down = rows[0], rows[1], rows[2], rows[3]
    m, q, p = odds.shape[1], design.shape[1], scores.shape[1]
    width = p + 1 if form == CHAIN else p // 4 * 4 + 4
    z = np.zeros((len(out), width))
    work = np.empty((2 * m, m))
    state = np.empty((2 * m, p + 1))
    summed = len(information) < len(weights)
    for i in range(len(weights)):
        first, n = starts[i], starts[i + 1] - starts[i]
        when = steps[first : first + n]
        if not _factor(form, odds[first : first + n], when, ridge[i], table, moves, out, work):
            return False
        for j in range(n):  # z is D beside y − π, both standardised
            for k in range(m):
                row = j * m + k
                for s in range(m):
                    z[row, s] = up[first + j, k] if s == k else -down[first + j, k] if s == k - 1 else 0.0
                for s in range(m, m + q):
                    z[row, s] = (down[first + j, k] - up[first + j, k]) * design[first + j, s - m]
                for c in range(nominal.shape[1]):
                    for s in range(m):
                        z[row, m + q + c * m + s] = -z[row, s] * nominal[first + j, c]
                z[row, p] = residual[first + j, k]
        if form == CHAIN:
            _whiten_chain(z, n, when, moves, out, state)
        else:
            _whiten_dense(z, n * m, out)
        slot, share = (0, weights[i]) if summed else (i, 1.0)
        for row in range(n * m):
            for s in range(p):
                value = (1 + ridge[i]) * z[row, s]
                scores[i, s] += value * z[row, p]
                value *= share
                for t in range(s + 1):
                    information[slot, s, t] += value * z[row, t]
    return True
