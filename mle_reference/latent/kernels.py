"""The numba kernels: a block's chain rule, and sums over pairs of effects for Laplace's method."""

from mle_reference.arrays import Array
from mle_reference.compiled import bare
from mle_reference.numerics.simd import WIDTH, filled, scalars, total, vectors

_summing = bare(fastmath={"reassoc", "contract"})


@bare()
def movement(
    table: Array,
    direction: Array,
    weights: Array,
    v: Array,
    mode: Array,
    adjoint_v: Array,
    multiplier: Array,
    held: float,
    out: Array,
) -> None:
    """See `Block.movement`."""
    eta, table, v, out = len(direction), scalars(table), scalars(v), scalars(out)
    direction, mode, adjoint_v, multiplier = scalars(direction), scalars(mode), scalars(adjoint_v), scalars(multiplier)
    for i in range(len(weights)):
        w = scalars(weights)[i]
        spread, along, slope, curvature, by_eta = 0.0, 0.0, 0.0, 0.0, 0.0
        for a in range(len(v)):
            spread += adjoint_v[a, i] * v[a, i]
            along += multiplier[a, i] * v[a, i]
        for k in range(eta):
            out[k, i] = w * (held * table[0, k, i] + along * table[1, k, i] - spread * table[2, k, i])
            by_eta += direction[k] * out[k, i]
            slope += direction[k] * table[0, k, i]
            curvature += direction[k] * table[1, k, i]
        out[eta, i] = by_eta
        for a in range(len(v)):
            out[eta + 1 + a, i] = w * (slope * multiplier[a, i] - 2 * curvature * adjoint_v[a, i]) + by_eta * mode[a, i]


@bare()
def add_scores(
    local: Array, chain: Array, route: Array, slots: Array, group: Array, cluster: Array, copies: Array, out: Array
) -> None:
    """See `Block.scores`. The first entries of the ``chain`` go to each row's own ``slots``."""
    local, chain, route, slots = scalars(local), scalars(chain), scalars(route), scalars(slots)
    group, cluster, copies, out = scalars(group), scalars(cluster), scalars(copies), scalars(out)
    for i in range(len(group)):
        g = group[i]
        for e in range(len(chain)):
            slot = slots[e, i] if e < len(slots) else route[1, e]
            out[slot, cluster[g]] += copies[g] * chain[e, i] * local[route[0, e], i]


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
    chain: Array,
    route: Array,
    places: Array,
    weights: Array,
    moments: Array,
    mixing: Array,
    local: Array,
    layout: tuple[int, int, int],
    inner: Array,
    border: Array,
) -> None:
    """See `Block.add_hessian`. ``local`` takes a tile of the rows' second derivatives by their local quantities.

    With the ``layout`` (a, b, c), the entry of the places i and j goes to ``inner[a i + b j]``. That of another
    coordinate i and any j goes to ``border[i − c, j]``.
    """
    chain, route, weights = scalars(chain), scalars(route), scalars(weights)
    moments, places, mixing = scalars(moments), scalars(places), scalars(mixing)
    local, inner, border = scalars(local), scalars(inner), scalars(border)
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
                twice, left, right = 2.0 if f < e else 1.0, chain[e], chain[f]
                if e < len(places):
                    for i in range(first, first + size):
                        at = layout[0] * places[e, i] + layout[1] * places[f, i]
                        inner[at] += twice * left[i] * right[i] * own[i - first]
                elif f < len(places):
                    out = border[route[1, e] - layout[2]]
                    for i in range(first, first + size):
                        out[places[f, i]] += twice * left[i] * right[i] * own[i - first]
                else:
                    both = 0.0
                    for i in range(size):
                        both += left[first + i] * right[first + i] * own[i]
                    border[route[1, e] - layout[2], route[1, f]] += twice * both


@bare()
def number_slots(places: Array, starts: Array, latest: Array, slots: Array, coordinates: Array) -> int:
    """Fill the ``slots`` and ``coordinates`` of `Slots`, and give the most slots of any cluster.

    ``latest`` begins at −1, and holds the last slot that each threshold was given.
    """
    places, starts, latest = scalars(places), scalars(starts), scalars(latest)
    slots, coordinates = scalars(slots), scalars(coordinates)
    most = 0
    for c in range(len(coordinates)):
        used = 0
        for i in range(starts[c], starts[c + 1]):
            for e in range(len(places)):
                place = places[e, i]
                if latest[place] < 0 or coordinates[c, latest[place]] != place:
                    latest[place], coordinates[c, used] = used, place
                    used += 1
                slots[e, i] = latest[place]
        most = used if used > most else most
    return most


@bare()
def scatter_products(edges: Array, coordinates: Array, left: Array, right: Array, triangle: bool, out: Array) -> None:
    """Add each cluster's products of the rows of ``left`` and ``right``, between its ``edges``, at its ``coordinates``.

    With ``triangle`` the two are the same, and each pair of mirrored entries goes to one of them.
    """
    edges, coordinates, ones = scalars(edges), scalars(coordinates), vectors(left)
    others, out = vectors(right), scalars(out)
    for c in range(len(coordinates)):
        for a in range(len(ones)):
            if coordinates[c, a] < 0:
                continue
            for b in range(a + 1 if triangle else len(others)):
                if coordinates[c, b] >= 0:
                    sums = filled(0.0)
                    for q in range(edges[c], edges[c + 1], WIDTH):
                        sums += ones[a, q] * others[b, q]
                    out[coordinates[c, a], coordinates[c, b]] += total(sums) * (2.0 if triangle and b < a else 1.0)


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
                summed = value * lower[row, row]
                for f in range(starts[i], e):
                    entry = lower[row, columns[f]]
                    summed += left[a, f] * entry
                    out[a, f] += value * entry
                out[a, e] += summed
