"""Kernels that rake a table of associations to two rows' probabilities, which gives their joint table.

Raking scales the rows and the columns of exp(A) in turn until its margins are right, and keeps its odds ratios.
"""

import math

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import kernel
from mle_reference.families.gee.whitening import cholesky

SMALLEST = 1e-100  # margins are raised to this, so that an empty category stays out of the way
_TOLERANCE = 1e-9  # relative, in each margin
_BATCH = 128  # pairs that are raked side by side, so that the processor's vector units serve
_SWEEPS = 80  # a pair that needs more has a strong association, and goes to Newton's method
_NEAR_CERTAIN = 0.999  # from here on, three digits of a covariance P − ππ' cancel


@kernel()
def rake(association: Array, rows: Array, columns: Array, effects: Array, joint: Array, tolerance: float) -> None:
    """Fill in one ``joint`` table by Newton's method on the columns' log ``effects``, which hold the start.

    A step of range δ is shortened by log(1 + δ)/δ, which for this objective always gains.
    """
    size = len(rows)
    found, step, factor = np.empty(size), np.empty(size), np.empty((size, size))
    for iteration in range(1000):
        found[:] = 1e-300
        for a in range(size):
            top, total = -np.inf, 0.0
            for b in range(size):
                top = max(top, association[a, b] + effects[b])
            for b in range(size):
                joint[a, b] = math.exp(association[a, b] + effects[b] - top)
                total += joint[a, b]
            for b in range(size):
                joint[a, b] *= rows[a] / total
                found[b] += joint[a, b]
        error = 0.0
        for b in range(size):
            error = max(error, abs(math.log(found[b] / columns[b])))
        if error < tolerance:
            return
        if error > 0.1 and iteration % 2 == 0:  # a plain sweep brings the smallest columns near at once
            for b in range(size):
                effects[b] += math.log(columns[b] / found[b])
            continue
        # The Hessian, scaled by the margins, with the direction that shifts all effects alike made regular.
        for b in range(size):
            for c in range(b + 1):
                value = found[b] * found[c]
                for a in range(size):
                    value -= joint[a, b] * joint[a, c] / rows[a]
                factor[b, c] = value / math.sqrt(found[b]) / math.sqrt(found[c])
            factor[b, b] += 1 + 1e-13
        cholesky(factor, size)
        for b in range(size):  # forward and then back substitution
            step[b] = (columns[b] - found[b]) / math.sqrt(found[b])
            for c in range(b):
                step[b] -= factor[b, c] * step[c]
            step[b] *= factor[b, b]
        for b in range(size - 1, -1, -1):
            for c in range(b + 1, size):
                step[b] -= factor[c, b] * step[c]
            step[b] *= factor[b, b]
        low, high = np.inf, -np.inf
        for b in range(size):
            step[b] /= math.sqrt(found[b])
            low, high = min(low, step[b]), max(high, step[b])
        spread = max(high - low, 1e-300)
        for b in range(size):
            effects[b] += step[b] * math.log1p(spread) / spread


@kernel()
def rake_tables(associations: Array, rows: Array, columns: Array, effects: Array, joints: Array) -> None:
    """`rake` for a stack of tables."""
    for t in range(len(joints)):
        rake(associations[t], rows[t], columns[t], effects[t], joints[t], 1e-11)


@kernel(fastmath={"contract"})
def _sweep(odds: Array, known: Array, margins: Array, scales: Array, sums: Array, unmet: Array, count: int) -> None:
    """Set one side's ``scales`` to meet its ``margins``, given the other side's. Count in ``unmet`` those that moved.

    The last axis runs over pairs of rows. ``odds`` is exp(A), which is symmetric and so serves both sides.
    """
    for a in range(len(known)):
        for pair in range(count):
            sums[pair] = odds[a, 0, pair] * known[0, pair] + odds[a, 1, pair] * known[1, pair]
        for b in range(2, len(known)):
            for pair in range(count):
                sums[pair] += odds[a, b, pair] * known[b, pair]
        for pair in range(count):
            scale = margins[a, pair] / sums[pair]
            unmet[pair] += 0.0 if abs(scale - scales[a, pair]) < _TOLERANCE * scale else 1.0
            scales[a, pair] = scale


@kernel()
def _mend_near_certain(covariance: Array, a: int, b: int) -> None:
    """Take a near-certain category's row ``a`` or column ``b`` as minus the others' sum. −1 stands for none."""
    size = len(covariance)
    for k in range(size if a >= 0 else 0):
        covariance[a, k] = 0.0
        for h in range(size):
            covariance[a, k] -= covariance[h, k] if h != a else 0.0
    for k in range(size if b >= 0 else 0):
        covariance[k, b] = 0.0
        for h in range(size):
            covariance[k, b] -= covariance[k, h] if h != b else 0.0


@kernel()
def correlation_blocks(
    cells: Array, pairs: Array, associations: Array, tables: Array, inverse_sd: Array, guesses: Array, out: Array
) -> None:
    """Fill in ``out``, (pairs, K − 1, K − 1), with the correlations of two rows' indicators.

    ``cells`` are the rows' K probabilities. Each of ``pairs`` is two rows and the number of their table in
    ``associations``, whose exponentials are ``tables``. ``guesses`` carries the columns' scales from call to call.
    """
    size = cells.shape[1]
    odds, sums, unmet = np.empty((size, size, _BATCH)), np.empty(_BATCH), np.empty(_BATCH)
    rows, columns = np.empty((size, _BATCH)), np.empty((size, _BATCH))
    row_scales, column_scales = np.zeros((size, _BATCH)), np.empty((size, _BATCH))
    joint, effects = np.empty((size, size)), np.empty(size)
    loaded = np.full(_BATCH, -1)  # the table that each place in ``odds`` holds
    for first in range(0, len(pairs), _BATCH):
        count = min(_BATCH, len(pairs) - first)
        for pair in range(count):
            j, i, table = pairs[first + pair, 0], pairs[first + pair, 1], pairs[first + pair, 2]
            for a in range(size):
                rows[a, pair], columns[a, pair] = cells[j, a], cells[i, a]
                column_scales[a, pair] = guesses[first + pair, a]
            if loaded[pair] != table:
                loaded[pair] = table
                for a in range(size):
                    for b in range(size):
                        odds[a, b, pair] = tables[table, a, b]
        for _ in range(_SWEEPS):
            _sweep(odds, column_scales, rows, row_scales, sums, unmet, count)
            unmet[:] = 0.0
            _sweep(odds, row_scales, columns, column_scales, sums, unmet, count)
            if not unmet[:count].any():
                break
        for pair in range(count):
            at = first + pair
            j, i = pairs[at, 0], pairs[at, 1]
            if unmet[pair]:
                for b in range(size):
                    effects[b] = math.log(column_scales[b, pair]) if 0 < column_scales[b, pair] < np.inf else 0.0
                rake(associations[pairs[at, 2]], cells[j], cells[i], effects, joint, _TOLERANCE)
                for b in range(size):
                    guesses[at, b] = math.exp(effects[b])
            else:
                for a in range(size):
                    guesses[at, a] = column_scales[a, pair]
                    for b in range(size):
                        joint[a, b] = row_scales[a, pair] * odds[a, b, pair] * column_scales[b, pair]
            certain_row = certain_column = -1
            for a in range(size):
                certain_row = a if rows[a, pair] > _NEAR_CERTAIN else certain_row
                certain_column = a if columns[a, pair] > _NEAR_CERTAIN else certain_column
                for b in range(size):
                    joint[a, b] -= rows[a, pair] * columns[b, pair]
            if max(certain_row, certain_column) >= 0:
                _mend_near_certain(joint, certain_row, certain_column)
            for a in range(size - 1):
                for b in range(size - 1):
                    out[at, a, b] = joint[a, b] * inverse_sd[j, a] * inverse_sd[i, b]
