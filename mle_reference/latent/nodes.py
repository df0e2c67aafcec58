"""The numba kernels of a `Sweep`. Wherever an array has nodes they are its last axis, which holds whole SIMD vectors.

``theta``, ``sums`` and ``features`` are (groups, ..., nodes) for one visit, whose first group is ``base``.
"""

import math

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import bare, part
from mle_reference.numerics.simd import WIDTH, Vector, View, filled, largest, scalars, sqrt, total, vectors, where
from mle_reference.numerics.tails import exponential

_entry, _inline = bare(), part(forceinline=True)

Three = tuple[Vector, Vector, Vector]


@_entry
def place(
    start: int, base: int, group: Array, v: Array, mode: Array, root: Array, grid: Array, theta: Array, shifts: Array
) -> None:
    """θ = m + S x for each group that begins among the rows from ``start``, and the rows' v'θ. ``grid`` is (1, x)."""
    groups, loads, points, out = scalars(group), scalars(v), vectors(grid), vectors(shifts)
    for i in range(len(out)):
        j = start + i
        g, own = groups[j], vectors(theta)[groups[j] - base]
        for a in range(len(own) if j == 0 or g != groups[j - 1] else 0):
            _scale(own[a], scalars(mode)[a, g], points[0])
            for k in range(a, len(own)):
                _add(own[a], scalars(root)[a, k, g], points[1 + k])
        for q in range(0, len(out[i]), 4 * WIDTH):
            s, t, u = _next(q, len(out[i]) - 1, WIDTH)
            first = second = third = fourth = filled(0.0)
            for a in range(len(own)):
                first, second = first + loads[a, j] * own[a, q], second + loads[a, j] * own[a, s]
                third, fourth = third + loads[a, j] * own[a, t], fourth + loads[a, j] * own[a, u]
            out[i, q], out[i, s], out[i, t], out[i, u] = first, second, third, fourth


@_entry
def accumulate(
    start: int,
    base: int,
    group: Array,
    edges: Array,
    weights: Array,
    direction: Array,
    chain: Array,
    route: Array,
    slots: Array,
    firsts: Array,
    sums: Array,
) -> None:
    """Add the ``firsts`` of the rows from ``start`` to their groups' ``sums``, whose last row is Σ w ℓ.

    Each line of ``route`` has a row of the ``chain``, the row of ``firsts`` that it multiplies, and the row of ``sums``
    that takes the product, unless that is the row's own in ``slots``. The ``firsts`` are weighted first, and ℓ gives
    its place to the derivative by η.
    """
    rows = vectors(firsts)
    lines = scalars(route)
    stop = start + len(firsts)
    last = firsts.shape[2] - WIDTH
    for g in range(scalars(group)[start], scalars(group)[stop - 1] + 1):
        own, low, high = vectors(sums)[g - base], scalars(edges)[g], scalars(edges)[g + 1]
        for k in range(len(own) if low >= start else 0):
            for q in range(0, last + 1, WIDTH):
                own[k, q] = 0.0
        low = low - start if low > start else 0
        high = high - start if high < stop else len(rows)
        for i in range(low, high):
            row, weight = rows[i], scalars(weights)[start + i]
            for q in range(0, last + 1, WIDTH):
                own[len(own) - 1, q] += weight * row[0, q]
                along = filled(0.0)
                for k in range(1, len(row)):
                    row[k, q] *= weight
                    along += scalars(direction)[k - 1] * row[k, q]
                row[0, q] = along
            for e in range(len(slots)):
                _add(own[scalars(slots)[e, start + i]], scalars(chain)[e, start + i], row[lines[e, 1]])
        for a in range(0, last + 1, 4 * WIDTH):
            b, c, d = _next(a, last, WIDTH)
            for e in range(len(slots), len(lines)):
                loads, k, out = scalars(chain)[lines[e, 0]], lines[e, 1], own[lines[e, 2]]
                first, second, third, fourth = out[a], out[b], out[c], out[d]
                for i in range(low, high):
                    load, row = loads[start + i], rows[i]
                    first, second = first + load * row[k, a], second + load * row[k, b]
                    third, fourth = third + load * row[k, c], fourth + load * row[k, d]
                out[a], out[b], out[c], out[d] = first, second, third, fourth


@_entry
def complete(base: int, elements: Array, factor: Array, prior: Array, theta: Array, sums: Array) -> None:
    """Make ``sums`` the conditional score, then ∇g, then g.

    They come without the scores of T, and with the derivatives by the effects Tθ in the place of ∇g.
    """
    r, places, loads = len(factor), scalars(elements), scalars(factor)
    count = sums.shape[1] - r - 1
    for g in range(len(sums)):
        own, at = vectors(sums)[g], vectors(theta)[g]
        for e in range(len(places[0])):
            _multiply(own[count - len(places[0]) + e], own[count + places[0, e]], at[places[1, e]])
        for b in range(r):
            precision = scalars(prior)[b, base + g]
            for q in range(0, len(at[b]), WIDTH):
                gradient = -precision * at[b, q]
                own[count + r, q] += gradient * at[b, q] * 0.5
                for a in range(b, r):
                    gradient += loads[a, b] * own[count + a, q]
                own[count + b, q] = gradient


@_entry
def weigh(
    edges: Array,
    repeats: Array,
    copies: Array,
    inner: Array,
    outer: Array,
    sums: Array,
    work: Array,
    totals: Array,
    deviations: Array,
) -> float:
    """Add a visit to its clusters' ``totals``, (clusters, coordinates + 1): the mean score and the log integral.

    Here ``sums`` is (groups, ..., shared nodes, own nodes), and ``edges`` are the clusters' first groups. ``inner`` and
    ``outer`` are the log weights of the own nodes and of the shared ones. Earlier visits count as one more shared node,
    and the result is their share of the last total. Each g becomes its node's share. The outer products of the
    ``deviations`` add up to the scores' variance. A group's integral is raised to the power of its ``copies``.
    """
    shared = sums.shape[2]
    count = totals.shape[1] - 1
    last = sums.shape[1] - 1
    column = np.int64(0)
    means = scalars(work)
    found = scalars(totals)
    shares = vectors(work)[count]
    for c in range(len(found)):
        low = scalars(edges)[c] - scalars(edges)[0]
        high = scalars(edges)[c + 1] - scalars(edges)[0]
        repeat = scalars(repeats)[c]
        for j in range(count + 1):
            for s in range(0, len(outer), WIDTH):
                vectors(work)[j, s] = 0.0
            means[j, shared] = found[c, j]
        for g in range(low, high):
            for s in range(shared):
                means[count, s] += scalars(copies)[g] * _normalise(vectors(sums)[g, last, s], vectors(inner))
        found[c, count] = _normalise(shares, vectors(outer))

        for g in range(low, high):
            for s in range(shared):
                own, share, times = vectors(sums)[g], means[count, s], scalars(copies)[g]
                _roots(vectors(deviations), column, share * repeat * times, own[last, s])
                for j in range(count):
                    means[j, s] += times * _centre(own[j, s], own[last, s], vectors(deviations), j, column)
                _scale(own[last, s], share, own[last, s])
                column += len(inner)
        _roots(vectors(deviations), column, repeat, shares)
        for j in range(count):
            found[c, j] = _centre(vectors(work)[j], shares, vectors(deviations), j, column)
        column += len(outer)
    return means[count, shared]


@_entry
def summarise(kept: float, grid: Array, theta: Array, sums: Array, features: Array, gradient_moments: Array) -> None:
    """Update the groups' E[∇g (1, x)'], of which the share ``kept`` stays.

    Fill ``features``, unless it has none, with the nodes' shares times the products of `block.feature_pairs`.
    """
    r, last = theta.shape[1], sums.shape[1] - 1
    for g in range(len(sums)):
        own = vectors(features)[g]
        at = vectors(theta)[g]
        shares = vectors(sums)[g, last]
        f = 1 + r
        for a in range(r):
            for b in range(gradient_moments.shape[2]):
                gradient = vectors(sums)[g, last - r + a]
                point = vectors(grid)[b]
                mean = filled(0.0)
                for q in range(0, len(shares), WIDTH):
                    mean += shares[q] * gradient[q] * point[q]
                scalars(gradient_moments)[g, a, b] = kept * scalars(gradient_moments)[g, a, b] + total(mean)
        if len(own):
            _scale(own[0], 1.0, shares)
            for a in range(r):
                _multiply(own[1 + a], shares, at[a])
                for b in range(a, r):
                    _multiply(own[f], own[1 + a], at[b])
                    f += 1


@_entry
def average(edges: Array, kept: float, values: Array, features: Array, out: Array, triangle: bool) -> None:
    """Update the means of the ``values``, (quantities, nodes), times each of their group's ``features``.

    ``edges`` are the groups' first quantities. With ``triangle``, only the lower one of ``out`` is sure to be filled.
    Four rows meet three, so that each load serves several sums. A last row fills any gap.
    """
    left, means = vectors(values), scalars(out)
    for g in range(len(features)):
        right, stop = vectors(features)[g], scalars(edges)[g + 1]
        for a in range(scalars(edges)[g], stop, 4):
            b, c, d = _next(a, stop - 1, 1)
            for e in range(0, d + 1 if triangle else len(right), 3):
                f, h, _ = _next(e, len(right) - 1, 1)
                first = second = third = fourth = filled(0.0), filled(0.0), filled(0.0)
                for q in range(0, len(left[a]), WIDTH):
                    column = right[e, q], right[f, q], right[h, q]
                    first, second = _plus(first, left[a, q], column), _plus(second, left[b, q], column)
                    third, fourth = _plus(third, left[c, q], column), _plus(fourth, left[d, q], column)
                found = _updated(means[a], e, f, h, kept, first), _updated(means[b], e, f, h, kept, second)
                others = _updated(means[c], e, f, h, kept, third), _updated(means[d], e, f, h, kept, fourth)
                (means[a, e], means[a, f], means[a, h]), (means[b, e], means[b, f], means[b, h]) = found
                (means[c, e], means[c, f], means[c, h]), (means[d, e], means[d, f], means[d, h]) = others


@_inline
def _next(start: int, last: int, step: int) -> tuple[int, int, int]:
    """The three places after ``start``, none of them beyond the ``last``."""
    second = start + step * (start < last)
    third = second + step * (second < last)
    return second, third, third + step * (third < last)


@_inline
def _plus(sums: Three, weight: Vector, values: Three) -> Three:
    return sums[0] + weight * values[0], sums[1] + weight * values[1], sums[2] + weight * values[2]


@_inline
def _updated(means: View, e: int, f: int, h: int, kept: float, sums: Three) -> tuple[float, float, float]:
    return kept * means[e] + total(sums[0]), kept * means[f] + total(sums[1]), kept * means[h] + total(sums[2])


@_inline
def _scale(out: View, weight: float, values: View) -> None:
    for q in range(0, len(out), WIDTH):
        out[q] = weight * values[q]


@_inline
def _add(out: View, weight: float, values: View) -> None:
    for q in range(0, len(out), WIDTH):
        out[q] += weight * values[q]


@_inline
def _multiply(out: View, left: View, right: View) -> None:
    for q in range(0, len(out), WIDTH):
        out[q] = left[q] * right[q]


@_inline
def _roots(deviations: View, column: int, weight: float, shares: View) -> None:
    """Put the roots of the weighted shares into the last row of the ``deviations``, if there are any."""
    for q in range(0, len(shares) if len(deviations) else 0, WIDTH):
        deviations[len(deviations) - 1, column + q] = sqrt(weight * shares[q])


@_inline
def _centre(values: View, shares: View, deviations: View, row: int, column: int) -> float:
    """The mean of the values. Their deviations from it, times the `_roots`, go to a row: the last row last."""
    sums = filled(0.0)
    for q in range(0, len(values), WIDTH):
        sums += shares[q] * values[q]
    mean = total(sums)
    for q in range(0, len(values) if len(deviations) else 0, WIDTH):
        deviations[row, column + q] = deviations[len(deviations) - 1, column + q] * (values[q] - mean)
    return mean


@part()
def _normalise(logs: View, log_weights: View) -> float:
    """The log of the weighted sum of exponentials. Each log becomes its term's share of that."""
    tops, sums = filled(-1e300), filled(0.0)
    for q in range(0, len(logs), WIDTH):
        logs[q] += log_weights[q]
        tops = where(logs[q] > tops, logs[q], tops)
    top = largest(tops)
    for q in range(0, len(logs), WIDTH):
        logs[q] = exponential(logs[q] - top)[0]
        sums += logs[q]
    whole = total(sums)
    _scale(logs, 1 / whole if whole > 0 else 0.0, logs)
    return top + math.log(whole)
