"""Kernels for whole clusters: the Cholesky factor of R_i, its smallest eigenvalue, and the cluster's equations.

The exchangeable and AR(1) matrices are a block diagonal plus the covariance of a hidden Markov chain of K − 1
states, so the innovations recursion gives their exact Cholesky factor in linear time. Unlike Woodbury's identity
it never inverts a diagonal block less B, which is often singular. Other structures are factored densely.
"""

import math

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import kernel

# The forms in which the blocks between rows are given, by a ``table`` and each row's entry in ``steps``:
# CHAIN     the table is the chain's covariance, and ``transitions[steps[j]]`` leads into row j; with none it stays put;
# BY_TIMES  the table has a block for each pair of times, and ``steps`` holds the times;
# BY_PAIRS  the table stacks a block for each row with each earlier one, and ``steps`` says where a row's begin.
CHAIN, BY_TIMES, BY_PAIRS = range(3)


@kernel()
def _factor_chain(
    odds: Array, steps: Array, shift: float, table: Array, transitions: Array, factor: Array, work: Array
) -> bool:
    """Factor R + shift·I, or return False where it is not positive definite.

    Row j's pivot, with its diagonal inverted, goes to ``factor[j·m:, :m]``, and its Kalman gain beside it.
    """
    n, m = odds.shape
    for k in range(m):
        for h in range(m):
            work[k, h] = 0.0  # the part of the chain's covariance that earlier rows explain
    for j in range(n):
        if j and len(transitions):
            for k in range(m):
                for h in range(m):
                    value = 0.0
                    for t in range(m):
                        value += transitions[steps[j], k, t] * work[t, h]
                    work[m + k, h] = value
            for k in range(m):
                for h in range(m):
                    value = 0.0
                    for t in range(m):
                        value += work[m + k, t] * transitions[steps[j], h, t]
                    work[k, h] = value
        at = j * m
        for k in range(m):
            for h in range(k + 1):
                value = (1 + shift if h == k else -odds[j, k] * odds[j, h]) - work[k, h]
                for t in range(h):
                    value -= factor[at + k, t] * factor[at + h, t]
                if h == k and not value > 0:
                    return False
                factor[at + k, h] = 1 / math.sqrt(value) if h == k else value * factor[at + h, h]
        for k in range(m):
            for h in range(m):
                value = table[k, h] - work[k, h]
                for t in range(h):
                    value -= factor[at + k, m + t] * factor[at + h, t]
                factor[at + k, m + h] = value * factor[at + h, h]
        for k in range(m):
            for h in range(k + 1):
                value = work[k, h]
                for t in range(m):
                    value += factor[at + k, m + t] * factor[at + h, m + t]
                work[k, h] = work[h, k] = value
    return True


@kernel(fastmath={"contract", "reassoc"})
def cholesky(factor: Array, order: int) -> bool:
    """Factor the lower triangle of ``factor`` in place, with the diagonal inverted. False if not positive definite."""
    for column in range(order):
        value = factor[column, column]
        for t in range(column):
            value -= factor[column, t] * factor[column, t]
        if not value > 0:
            return False
        inverse = factor[column, column] = 1 / math.sqrt(value)
        # Four rows at a time share their loads, and their sums do not wait for one another.
        for row in range(column + 1, order - 3, 4):
            a = factor[row, column]
            b = factor[row + 1, column]
            c = factor[row + 2, column]
            d = factor[row + 3, column]
            for t in range(column):
                known = factor[column, t]
                a, b = a - factor[row, t] * known, b - factor[row + 1, t] * known
                c, d = c - factor[row + 2, t] * known, d - factor[row + 3, t] * known
            factor[row, column], factor[row + 1, column] = a * inverse, b * inverse
            factor[row + 2, column], factor[row + 3, column] = c * inverse, d * inverse
        for row in range(order - (order - column - 1) % 4, order):
            value = factor[row, column]
            for t in range(column):
                value -= factor[row, t] * factor[column, t]
            factor[row, column] = value * inverse
    return True


@kernel()
def _factor(
    form: int, odds: Array, steps: Array, shift: float, table: Array, transitions: Array, factor: Array, work: Array
) -> bool:
    """Factor one cluster's R + shift·I."""
    if form == CHAIN:
        return _factor_chain(odds, steps, shift, table, transitions, factor, work)
    n, m = odds.shape
    for j in range(n):
        for i in range(j):
            top, left = (steps[j] * m, steps[i] * m) if form == BY_TIMES else ((steps[j] + i) * m, 0)
            for k in range(m):
                for h in range(m):
                    factor[j * m + k, i * m + h] = table[top + k, left + h]
        for k in range(m):
            for h in range(k + 1):
                factor[j * m + k, j * m + h] = 1 + shift if h == k else -odds[j, k] * odds[j, h]
    return cholesky(factor, n * m)


@kernel()
def smallest_eigenvalues(
    form: int,
    odds: Array,
    steps: Array,
    starts: Array,
    table: Array,
    transitions: Array,
    ceilings: Array,
    radius: float,
    precision: float,
    factor: Array,
    values: Array,
) -> None:
    """Replace the guesses in ``values`` by each cluster's smallest eigenvalue, or by its ceiling if that is lower.

    R − λI has a Cholesky factor just when λ is under the smallest eigenvalue, so bisection finds it, even where it
    is repeated thousands of times. The search first brackets it, in strides from the guess that begin at ``radius``.
    """
    work = np.empty((2 * odds.shape[1], odds.shape[1]))
    for i in range(len(values)):
        rows, own_steps = odds[starts[i] : starts[i + 1]], steps[starts[i] : starts[i + 1]]
        low, high = -np.inf, np.inf
        trial, stride, ceiling = values[i], radius, ceilings[i]
        # The precision is relative under −1, and the last test ends the search where the matrix is not finite.
        while low < ceiling and high - low > precision * max(1.0, -min(high, 0.0)) and high > -1e12:
            if _factor(form, rows, own_steps, -trial, table, transitions, factor, work):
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
def _whiten_chain(z: Array, n: int, steps: Array, transitions: Array, factor: Array, state: Array) -> None:
    """Solve by the factor from `_factor_chain`, in place. ``state`` is the chain's prediction from earlier rows."""
    m, width = len(state) // 2, z.shape[1]
    for k in range(m):
        for s in range(width):
            state[k, s] = 0.0
    for j in range(n):
        if j and len(transitions):
            for k in range(m):
                for s in range(width):
                    state[m + k, s], state[k, s] = state[k, s], 0.0
            for k in range(m):
                for t in range(m):
                    for s in range(width):
                        state[k, s] += transitions[steps[j], k, t] * state[m + t, s]
        at = j * m
        for k in range(m):
            for s in range(width):
                value = z[at + k, s] - state[k, s]
                for t in range(k):
                    value -= factor[at + k, t] * z[at + t, s]
                z[at + k, s] = value * factor[at + k, k]
        for k in range(m):
            for s in range(width):
                value = state[k, s]
                for t in range(m):
                    value += factor[at + k, m + t] * z[at + t, s]
                state[k, s] = value


@kernel(fastmath={"contract"})
def _whiten_dense(z: Array, order: int, factor: Array) -> None:
    """Solve by the factor from `cholesky`, in place and four columns at a time. The width of ``z`` must allow that."""
    for s in range(0, z.shape[1], 4):
        for row in range(order):
            a, b, c, d = z[row, s], z[row, s + 1], z[row, s + 2], z[row, s + 3]
            for t in range(row):
                known = factor[row, t]
                a, b = a - known * z[t, s], b - known * z[t, s + 1]
                c, d = c - known * z[t, s + 2], d - known * z[t, s + 3]
            inverse = factor[row, row]
            z[row, s] = a * inverse
            z[row, s + 1] = b * inverse
            z[row, s + 2] = c * inverse
            z[row, s + 3] = d * inverse


@kernel()
def correlated(
    rows: tuple[Array, Array, Array, Array],
    design: Array,
    nominal: Array,
    starts: Array,
    weights: Array,
    ridge: Array,
    form: int,
    steps: Array,
    table: Array,
    transitions: Array,
    factor: Array,
    summed: bool,
    scores: Array,
    information: Array,
) -> bool:
    """Fill in u_i and the lower triangle of H_i, with R_i replaced by (R_i + cI)/(1 + c) for c in ``ridge``.

    ``rows`` are those of `equations.Standardised`. ``information`` has one matrix for each cluster or, if ``summed``,
    a single one for their weighted sum. Returns False if some matrix is not positive definite.
    """
    residual, odds, up, down = rows
    m, q, p = odds.shape[1], design.shape[1], scores.shape[1]
    width = p + 1 if form == CHAIN else 4 * math.ceil((p + 1) / 4)
    z = np.zeros((len(factor), width))
    work = np.empty((2 * m, m))
    state = np.empty((2 * m, p + 1))
    for i in range(len(weights)):
        first, n = starts[i], starts[i + 1] - starts[i]
        own_steps = steps[first : first + n]
        if not _factor(form, odds[first : first + n], own_steps, ridge[i], table, transitions, factor, work):
            return False
        for j in range(n):  # z is D beside y − π, both standardised
            for k in range(m):
                row = j * m + k
                for s in range(m):
                    z[row, s] = up[first + j, k] if s == k else 0.0
                if k:
                    z[row, k - 1] = -down[first + j, k]
                for s in range(m, m + q):
                    z[row, s] = (down[first + j, k] - up[first + j, k]) * design[first + j, s - m]
                for c in range(nominal.shape[1]):
                    for s in range(m):
                        z[row, m + q + c * m + s] = -z[row, s] * nominal[first + j, c]
                z[row, p] = residual[first + j, k]
        if form == CHAIN:
            _whiten_chain(z, n, own_steps, transitions, factor, state)
        else:
            _whiten_dense(z, n * m, factor)
        slot, share = (0, weights[i]) if summed else (i, 1.0)
        for row in range(n * m):
            for s in range(p):
                value = (1 + ridge[i]) * z[row, s]
                scores[i, s] += value * z[row, p]
                value *= share
                for t in range(s + 1):
                    information[slot, s, t] += value * z[row, t]
    return True
