"""The numba kernels: a block's chain rule, and sums over pairs of effects for Laplace's method."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import UNCOUNTED, kernel

# The kernels allocate nothing, so they do without reference counts, which cost time to compile and to run.
BARE = {"error_model": "numpy", "no_cfunc_wrapper": True, **UNCOUNTED}
_summing = kernel(fastmath={"reassoc", "contract"}, **BARE)


@kernel(**BARE)
def movement(
    table: Array,
    direction: Array,
    weights: Array,
    v: Array,
    mode: Array,
    bent: Array,
    multiplier: Array,
    held: float,
    out: Array,
) -> None:
    """See `Block.movement`."""
    eta = len(direction)
    for i in range(len(weights)):
        w, spread, along, slope, bend, by_eta = weights[i], 0.0, 0.0, 0.0, 0.0, 0.0
        for a in range(len(v)):
            spread += bent[a, i] * v[a, i]
            along += multiplier[a, i] * v[a, i]
        for k in range(eta):
            out[k, i] = w * (held * table[0, k, i] + along * table[1, k, i] - spread * table[2, k, i])
            by_eta += direction[k] * out[k, i]
            slope += direction[k] * table[0, k, i]
            bend += direction[k] * table[1, k, i]
        out[eta, i] = by_eta
        for a in range(len(v)):
            out[eta + 1 + a, i] = w * (slope * multiplier[a, i] - 2 * bend * bent[a, i]) + by_eta * mode[a, i]


@kernel(**BARE)
def sum_runs(values: Array, edges: Array, out: Array) -> None:
    """Sum each row of ``values`` between the ``edges``. NumPy is slow with short runs."""
    for k in range(len(values)):
        for g in range(len(edges) - 1):
            total = 0.0
            for i in range(edges[g], edges[g + 1]):
                total += values[k, np.uint32(i)]
            out[k, g] = total


@_summing
def contract(
    chain: Array, route: Array, weights: Array, moments: Array, mixing: Array, local: Array, out: Array
) -> None:
    """See `Block.hessian`. ``local`` takes a tile of the rows' second derivatives by their local quantities."""
    for first in range(0, len(weights), local.shape[2]):
        size = local.shape[2] if first + local.shape[2] < len(weights) else len(weights) - first
        for a in range(len(local)):
            for b in range(a + 1):
                for i in range(size):
                    local[a, b, i] = 0.0
                for k in range(mixing.shape[2]):
                    for i in range(size if mixing[a, b, k] else 0):
                        row = np.uint32(first + i)
                        local[a, b, i] += mixing[a, b, k] * weights[row] * moments[row, k]
        for e in range(len(chain)):
            for f in range(e + 1):
                a, b = (route[0, e], route[0, f]) if route[0, e] > route[0, f] else (route[0, f], route[0, e])
                total = 0.0
                for i in range(size):
                    row = np.uint32(first + i)
                    total += chain[e, row] * chain[f, row] * local[a, b, i]
                out[route[1, e], route[1, f]] += total
                out[route[1, f], route[1, e]] += total if f < e else 0.0


@_summing
def subtract_products(starts: Array, columns: Array, left: Array, right: Array, out: Array) -> None:
    """Take left' right from the lower triangle of ``out``.

    Both are sparse, with (r, entries) values. Cluster i has the entries from ``starts[i]``, in rising ``columns``.
    """
    for i in range(len(starts) - 1):
        for a in range(len(left)):
            for e in range(starts[i], starts[i + 1]):
                row, value = columns[e], left[a, e]
                for f in range(starts[i], e + 1):
                    out[row, columns[f]] -= value * right[a, f]


@_summing
def sparse_product(starts: Array, columns: Array, left: Array, lower: Array, out: Array) -> None:
    """Add to ``out`` the product of a sparse matrix with a symmetric one, at the sparse one's own entries."""
    for i in range(len(starts) - 1):
        for a in range(len(left)):
            for e in range(starts[i], starts[i + 1]):
                row, value = columns[e], left[a, e]
                total = value * lower[row, row]
                for f in range(starts[i], e):
                    entry = lower[row, columns[f]]
                    total += left[a, f] * entry
                    out[a, f] += value * entry
                out[a, e] += total
