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


@kernel()
def _factor_dense(odds: Array, times: Array, shift: float, table: Array, out: Array) -> bool:
    """The same where ``table`` holds the block for each pair of times."""
    n, m = odds.shape
    for j in range(n):
        for k in range(m):
            row = j * m + k
            for i in range(j + 1):
                for h in range(m if i < j else k + 1):
                    column = i * m + h
                    if i < j:
                        value = table[times[j] * m + k, times[i] * m + h]
                    else:
                        value = 1 + shift if h == k else -odds[j, k] * odds[j, h]
                    for t in range(column):
                        value -= out[row, t] * out[column, t]
                    if row == column and not value > 0:
                        return False
                    out[row, column] = 1 / math.sqrt(value) if row == column else value * out[column, column]
    return True


@kernel()
def _factor(odds: Array, steps: Array, shift: float, table: Array, moves: Array, out: Array, work: Array) -> bool:
    if len(table) > odds.shape[1]:
        return _factor_dense(odds, steps, shift, table, out)
    return _factor_chain(odds, steps, shift, table, moves, out, work)


@kernel()
def smallest_eigenvalues(
    odds: Array,
    steps: Array,
    starts: Array,
    table: Array,
    moves: Array,
    ceiling: float,
    radius: float,
    precision: float,
    out: Array,
    values: Array,
) -> None:
    """Replace the guesses in ``values`` by each cluster's smallest eigenvalue, or by ``ceiling`` if that is lower.

    R − λI has a Cholesky factor just when λ is under the smallest eigenvalue, so bisection finds it, even where it
    is repeated thousands of times. The search first gallops out from the guess in strides of ``radius``.
    """
    work = np.empty((2 * odds.shape[1], odds.shape[1]))
    for i in range(len(values)):
        rows, when = odds[starts[i] : starts[i + 1]], steps[starts[i] : starts[i + 1]]
        low, high, trial, stride = -np.inf, np.inf, values[i], radius
        while low < ceiling and high - low > precision * max(1.0, -min(high, 0.0)) and high > -1e12:
            if _factor(rows, when, -trial, table, moves, out, work):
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


@kernel()
def correlated(
    rows: Array,
    design: Array,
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
    m, p = odds.shape[1], scores.shape[1]
    z, work, state = np.empty((len(out), p + 1)), np.empty((2 * m, m)), np.empty((2 * m, p + 1))
    summed = len(information) < len(weights)
    for i in range(len(weights)):
        first, n = starts[i], starts[i + 1] - starts[i]
        when = steps[first : first + n]
        if not _factor(odds[first : first + n], when, ridge[i], table, moves, out, work):
            return False
        for j in range(n):  # z is D beside y − π, both standardised
            for k in range(m):
                row = j * m + k
                for s in range(m):
                    z[row, s] = up[first + j, k] if s == k else -down[first + j, k] if s == k - 1 else 0.0
                for s in range(m, p):
                    z[row, s] = (down[first + j, k] - up[first + j, k]) * design[first + j, s - m]
                z[row, p] = residual[first + j, k]
        if len(table) > m:
            for row in range(n * m):
                for s in range(p + 1):
                    value = z[row, s]
                    for t in range(row):
                        value -= out[row, t] * z[t, s]
                    z[row, s] = value * out[row, row]
        else:
            _whiten_chain(z, n, when, moves, out, state)
        slot, share = (0, weights[i]) if summed else (i, 1.0)
        for row in range(n * m):
            for s in range(p):
                value = (1 + ridge[i]) * z[row, s]
                scores[i, s] += value * z[row, p]
                value *= share
                for t in range(s + 1):
                    information[slot, s, t] += value * z[row, t]
    return True
