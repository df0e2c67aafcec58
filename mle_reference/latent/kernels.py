"""The numba kernels: sums over rows and nodes for quadrature, and over pairs of effects for Laplace's method."""

from mle_reference.arrays import Array
from mle_reference.compiled import UNCOUNTED, kernel

# The kernels allocate nothing, so they do without reference counts, which cost time to compile and to run.
BARE = {"error_model": "numpy", "no_cfunc_wrapper": True, **UNCOUNTED}
_summing = kernel(fastmath={"reassoc", "contract"}, **BARE)


@kernel(**BARE)
def shifts_at(start: int, group: Array, v: Array, theta: Array, out: Array) -> None:
    """v'θ, (rows, nodes), for the rows from ``start`` at their group's nodes ``theta``, (r, groups, nodes)."""
    for i in range(len(out)):
        g = group[start + i]
        for q in range(out.shape[1]):
            out[i, q] = 0.0
        for a in range(len(theta)):
            load = v[a, start + i]
            for q in range(out.shape[1]):
                out[i, q] += load * theta[a, g, q]


@kernel(**BARE)
def accumulate(
    start: int,
    firsts: Array,
    group: Array,
    weights: Array,
    direction: Array,
    chain: Array,
    v: Array,
    route: Array,
    theta: Array,
    scratch: Array,
    sums: Array,
) -> None:
    """Carry the ``firsts`` of the rows from ``start`` through a `Block`'s chain rule.

    Adds to ``sums``, (coordinates + r + 1, groups, nodes), the conditional score, its gradient by θ and the
    log-likelihood. ``scratch`` holds one row's derivatives by η and by v.
    """
    arguments, nodes = len(direction), theta.shape[2]
    for i in range(len(firsts)):
        j = start + i
        g, w = group[j], weights[j]
        for q in range(nodes):
            sums[len(sums) - 1, g, q] += w * firsts[i, 0, q]
            scratch[0, q] = 0.0
        for k in range(arguments):
            for q in range(nodes):
                scratch[0, q] += direction[k] * firsts[i, 1 + k, q]
        for a in range(len(theta)):
            for q in range(nodes):
                scratch[1 + a, q] = scratch[0, q] * theta[a, g, q]
        for e in range(len(chain) + len(v)):
            weight = w * (chain[e, j] if e < len(chain) else v[e - len(chain), j])
            source, target = route[0, e], route[1, e]
            if weight != 0 and source < arguments:
                for q in range(nodes):
                    sums[target, g, q] += weight * firsts[i, 1 + source, q]
            elif weight != 0:
                for q in range(nodes):
                    sums[target, g, q] += weight * scratch[source - arguments, q]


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
def average(start: int, group: Array, bends: Array, features: Array, out: Array) -> None:
    """Sum each row's ``bends`` over the nodes against each of its group's ``features``, (features, groups, nodes)."""
    for i in range(len(bends)):
        g = group[start + i]
        for k in range(bends.shape[1]):
            for f in range(len(features)):
                total = 0.0
                for q in range(bends.shape[2]):
                    total += bends[i, k, q] * features[f, g, q]
                out[start + i, k, f] = total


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
