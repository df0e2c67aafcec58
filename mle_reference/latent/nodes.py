"""The numba kernels of a `Sweep`. Wherever an array has nodes they are its last axis, so the inner loops vectorise.

``theta``, ``sums`` and ``features`` are (groups, ..., nodes) for one visit, whose first group is ``base``.
"""

import math

from mle_reference.arrays import Array
from mle_reference.compiled import kernel, part
from mle_reference.latent.kernels import BARE
from mle_reference.numerics.tails import decay

_entry, _loop = kernel(**BARE), part(fastmath={"reassoc", "contract"})
_step = part(inline="always")
_inline = part(fastmath={"reassoc", "contract"}, forceinline=True)

Four = tuple[float, float, float, float]


@_entry
def place(
    start: int, base: int, group: Array, v: Array, mode: Array, root: Array, grid: Array, theta: Array, shifts: Array
) -> None:
    """θ = m + S x for each group that begins among the rows from ``start``, and the rows' v'θ. ``grid`` is (1, x)."""
    for i in range(len(shifts)):
        j = start + i
        g = group[j]
        for a in range(len(v)):
            own = theta[g - base, a]
            if j == 0 or g != group[j - 1]:
                _set(own, mode[a, g], grid[0])
                for k in range(a, len(v)):
                    _add(own, root[a, k, g], grid[1 + k])
            if a:
                _add(shifts[i], v[a, j], own)
            else:
                _set(shifts[i], v[a, j], own)


@_entry
def accumulate(
    start: int,
    base: int,
    group: Array,
    weights: Array,
    direction: Array,
    chain: Array,
    route: Array,
    firsts: Array,
    sums: Array,
) -> None:
    """Add the ``firsts`` of the rows from ``start`` to their groups' ``sums``, whose last row is Σ w ℓ.

    Each line of ``route`` has a row of the ``chain``, the row of ``firsts`` that it multiplies, and the row of ``sums``
    that takes the product. Once ℓ is added, its place in ``firsts`` goes to the derivative by η.
    """
    for i in range(len(firsts)):
        j = start + i
        row, own = firsts[i], sums[group[j] - base]
        for k in range(len(own) if j == 0 or group[j] != group[j - 1] else 0):
            for q in range(own.shape[1]):
                own[k, q] = 0.0
        _add(own[len(own) - 1], weights[j], row[0])
        _set(row[0], direction[0], row[1])
        for k in range(1, len(direction)):
            _add(row[0], direction[k], row[1 + k])
        for e in range(len(route)):
            load = weights[j] * chain[route[e, 0], j]
            if load != 0:
                _add(own[route[e, 2]], load, row[route[e, 1]])


@_entry
def digest(
    base: int,
    edges: Array,
    repeats: Array,
    elements: Array,
    factor: Array,
    prior: Array,
    grid: Array,
    inner: Array,
    outer: Array,
    theta: Array,
    sums: Array,
    work: Array,
    deviations: Array,
    features: Array,
    totals: Array,
    pulls: Array,
    moments: Array,
    spread: Array,
) -> float:
    """Weigh a tile's nodes by their ``sums``, and update the last four arguments, which are means over the nodes.

    Gives the share of the earlier tiles in the last cluster's integral.
    """
    _complete(base, elements, factor, prior, theta, sums)
    kept = _weigh(edges, repeats, inner, outer, sums, work, totals, deviations)
    _summarise(kept, grid, theta, sums, features, pulls, moments)
    for j in range(0, len(spread), 4):
        _products(deviations[j : j + 4], deviations[: j + 4], kept, spread[j : j + 4])
    for j in range(len(spread)):
        for k in range(j):
            spread[k, j] = spread[j, k]
    return kept


@_step
def _complete(base: int, elements: Array, factor: Array, prior: Array, theta: Array, sums: Array) -> None:
    """Make ``sums`` the conditional score, then ∇g, then g.

    They come without the scores of T, and with the derivatives by the effects Tθ in the place of ∇g.
    """
    r, count = len(factor), sums.shape[1] - len(factor) - 1
    for g in range(len(sums)):
        own, at = sums[g], theta[g]
        for e in range(elements.shape[1]):
            _multiply(own[count - elements.shape[1] + e], own[count + elements[0, e]], at[elements[1, e]])
        for b in range(r):
            diagonal, precision = factor[b, b], prior[b, base + g]
            for q in range(at.shape[1]):
                own[count + b, q] = diagonal * own[count + b, q] - precision * at[b, q]
                own[count + r, q] -= precision / 2 * at[b, q] * at[b, q]
            for a in range(b + 1, r):
                _add(own[count + b], factor[a, b], own[count + a])


@_step
def _weigh(
    edges: Array,
    repeats: Array,
    inner: Array,
    outer: Array,
    sums: Array,
    work: Array,
    totals: Array,
    deviations: Array,
) -> float:
    """Add a visit to its clusters' ``totals``, (clusters, coordinates + 1): the mean score and the log integral.

    ``edges`` are the clusters' first groups. ``inner`` and ``outer`` are the log weights of the groups' own nodes and
    of the shared ones; earlier visits count as one more shared node, and the result is their share of the last total.
    Each g becomes its node's share. The outer products of the ``deviations`` add up to the scores' variance.
    """
    size, shared, count, last = len(inner), len(outer) - 1, totals.shape[1] - 1, sums.shape[1] - 1
    shares, column = work[count, : shared + 1], 0
    for c in range(len(totals)):
        groups = range(edges[c] - edges[0], edges[c + 1] - edges[0])
        for j in range(count + 1):
            for s in range(shared):
                work[j, s] = 0.0
            work[j, shared] = totals[c, j]
        for g in groups:
            for s in range(shared):
                shares[s] += _normalise(sums[g, last, s * size : (s + 1) * size], inner)
        totals[c, count] = _normalise(shares, outer)

        for g in groups:
            for s in range(shared):
                at = slice(s * size, (s + 1) * size)
                given, roots = sums[g, last, at], work[count + 1, :size]
                _roots(roots, shares[s] * repeats[c], given)
                for j in range(count):
                    work[j, s] += _centre(sums[g, j, at], given, roots, deviations[j, column:])
                for q in range(size):
                    given[q] *= shares[s]
                column += size
        roots = work[count + 1, : shared + 1]
        _roots(roots, repeats[c], shares)
        for j in range(count):
            totals[c, j] = _centre(work[j, : shared + 1], shares, roots, deviations[j, column:])
        column += shared + 1
    for j in range(count):
        for q in range(column, deviations.shape[1]):
            deviations[j, q] = 0.0
    return shares[shared]


@_step
def _summarise(
    kept: float, grid: Array, theta: Array, sums: Array, features: Array, pulls: Array, moments: Array
) -> None:
    """Update the groups' E[∇g (1, x)'] and the means of their features, of which the share ``kept`` stays.

    Fill ``features`` with the nodes' shares times the products of `block.feature_pairs`.
    """
    r, last = theta.shape[1], sums.shape[1] - 1
    for g in range(len(sums)):
        own, shares, f = features[g], sums[g, last], 1 + r
        for a in range(r):
            _multiply(own[a], sums[g, last - r + a], shares)
        _products(own[:r], grid, kept, pulls[g])
        _set(own[0], 1.0, shares)
        for a in range(r):
            _multiply(own[1 + a], shares, theta[g, a])
            for b in range(a, r):
                _multiply(own[f], own[1 + a], theta[g, b])
                f += 1
        _products(grid[: moments.shape[1]], own, kept, moments[g])


@_entry
def average(edges: Array, kept: float, bends: Array, features: Array, out: Array) -> None:
    """Update the means of the ``bends``, (rows × pairs, nodes), times each of their group's ``features``."""
    for g in range(len(features)):
        _products(bends[edges[g] : edges[g + 1]], features[g], kept, out[edges[g] : edges[g + 1]])


@_loop
def _set(out: Array, weight: float, values: Array) -> None:
    for q in range(len(out)):
        out[q] = weight * values[q]


@_loop
def _add(out: Array, weight: float, values: Array) -> None:
    for q in range(len(out)):
        out[q] += weight * values[q]


@_loop
def _multiply(out: Array, left: Array, right: Array) -> None:
    for q in range(len(out)):
        out[q] = left[q] * right[q]


@_loop
def _roots(out: Array, weight: float, values: Array) -> None:
    for q in range(len(out)):
        out[q] = math.sqrt(weight * values[q])


@_loop
def _centre(values: Array, shares: Array, roots: Array, out: Array) -> float:
    """The mean of the values. Their deviations from it, times ``roots``, go to ``out``."""
    mean = 0.0
    for q in range(len(values)):
        mean += shares[q] * values[q]
    for q in range(len(values)):
        out[q] = roots[q] * (values[q] - mean)
    return mean


@_loop
def _normalise(logs: Array, log_weights: Array) -> float:
    """The log of the weighted sum of exponentials. Each log becomes its term's share of that."""
    top, total = -1e300, 0.0
    for q in range(len(logs)):
        logs[q] += log_weights[q]
        top = logs[q] if logs[q] > top else top
    for q in range(len(logs)):
        logs[q] = decay(top - logs[q])
        total += logs[q]
    scale = 1 / total if total > 0 else 0.0
    for q in range(len(logs)):
        logs[q] *= scale
    return top + math.log(total)


@_loop
def _products(left: Array, right: Array, kept: float, out: Array) -> None:
    """out = kept out + left right', four rows by four, so that each load serves four sums. A last row fills any gap."""
    for i in range(0, len(left), 4):
        a, b, c, d = _four(i, len(left))
        for j in range(0, len(right), 4):
            e, f, g, h = _four(j, len(right))
            first = second = third = fourth = (0.0, 0.0, 0.0, 0.0)
            for q in range(left.shape[1]):
                column = right[e, q], right[f, q], right[g, q], right[h, q]
                first, second = _plus(first, left[a, q], column), _plus(second, left[b, q], column)
                third, fourth = _plus(third, left[c, q], column), _plus(fourth, left[d, q], column)
            found = first, second, third, fourth
            for m in range(d - i + 1):
                for n in range(h - j + 1):
                    out[i + m, j + n] = kept * out[i + m, j + n] + found[m][n]


@_inline
def _four(start: int, stop: int) -> tuple[int, int, int, int]:
    second = start + (start + 1 < stop)
    third = second + (second + 1 < stop)
    return start, second, third, third + (third + 1 < stop)


@_inline
def _plus(sums: Four, weight: float, values: Four) -> Four:
    a, b, c, d = values
    return sums[0] + weight * a, sums[1] + weight * b, sums[2] + weight * c, sums[3] + weight * d
