"""The numba kernels: the movement of the modes, and sums over pairs of effects for Laplace's method."""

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
