"""The numba kernels: a block's chain rule, and sums over pairs of effects for Laplace's method."""

from mle_reference.arrays import Array
from mle_reference.compiled import bare
from mle_reference.numerics.simd import scalars

_summing = bare(fastmath={"reassoc", "contract"})


@bare()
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
    eta, table, v, out = len(direction), scalars(table), scalars(v), scalars(out)
    direction, mode, bent, multiplier = scalars(direction), scalars(mode), scalars(bent), scalars(multiplier)
    for i in range(len(weights)):
        w, spread, along, slope, bend, by_eta = scalars(weights)[i], 0.0, 0.0, 0.0, 0.0, 0.0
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


@bare()
def sum_runs(values: Array, edges: Array, out: Array) -> None:
    """Sum each row of ``values`` between the ``edges``, two rows at a time. NumPy is slow with short runs."""
    values, edges, out = scalars(values), scalars(edges), scalars(out)
    for k in range(0, len(values), 2):
        other = k + (k + 1 < len(values))
        for g in range(len(edges) - 1):
            first = second = 0.0
            for i in range(edges[g], edges[g + 1]):
                first, second = first + values[k, i], second + values[other, i]
            out[k, g], out[other, g] = first, second


@_summing
def contract(
    chain: Array, route: Array, weights: Array, moments: Array, mixing: Array, local: Array, out: Array
) -> None:
    """See `Block.hessian`. ``local`` takes a tile of the rows' second derivatives by their local quantities."""
    chain, route, weights, moments = scalars(chain), scalars(route), scalars(weights), scalars(moments)
    mixing, local, out = scalars(mixing), scalars(local), scalars(out)
    for first in range(0, len(weights), len(local[0, 0])):
        size = len(local[0, 0]) if first + len(local[0, 0]) < len(weights) else len(weights) - first
        for a in range(len(local)):
            for b in range(a + 1):
                own = local[a, b]
                for i in range(size):
                    own[i] = 0.0
                for k in range(len(moments)):
                    load = mixing[a, b, k]
                    for i in range(size if load else 0):
                        own[i] += load * weights[first + i] * moments[k, first + i]
        for e in range(len(chain)):
            for f in range(e + 1):
                own = local[route[0, e], route[0, f]] if route[0, e] > route[0, f] else local[route[0, f], route[0, e]]
                total = 0.0
                for i in range(size):
                    total += chain[e, first + i] * chain[f, first + i] * own[i]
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
