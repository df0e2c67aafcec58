"""One round of Newton's method for all clusters' conditional modes, in the notation of `centring`."""

import math

from mle_reference.arrays import Array
from mle_reference.compiled import bare
from mle_reference.numerics.lanes import plain

_TRIAL, MODE, _STEP, _PULL, _HALF = range(5)  # the (r, groups) vectors of a climb; the last two are ∇g and S'∇g
_CURVATURE, ROOT = range(2)  # its (r, r, groups) matrices, H and S


@bare(rolled=True)
def newton_round(
    logs: Array,
    table: Array,
    direction: Array,
    weights: Array,
    v: Array,
    groups: Array,
    clusters: Array,
    prior: Array,
    own: int,
    tol: float,
    vectors: Array,
    matrices: Array,
    best: Array,
    shift: Array,
) -> bool:
    """Judge each cluster's trial point by its rows' ``logs`` and ``table``, and set the next one and its ``shift``.

    True if all are at their modes, or if one's likelihood is zero, whose NaN then reaches the total.
    """
    logs, table, direction, weights, v = plain(logs), plain(table), plain(direction), plain(weights), plain(v)
    groups, clusters, prior, best, shift = plain(groups), plain(clusters), plain(prior), plain(best), plain(shift)
    vectors, matrices, r, arrived, lost = plain(vectors), plain(matrices), len(v), True, False
    for c in range(len(best)):
        first, last, value = clusters[c], clusters[c + 1], 0.0
        for g in range(first, last):
            for a in range(r):
                at = vectors[_TRIAL, a, g]
                vectors[_PULL, a, g] = -prior[a, g] * at
                value -= prior[a, g] * at * at / 2
                for b in range(r):
                    matrices[ROOT, a, b, g] = a == b
                    matrices[_CURVATURE, a, b, g] = prior[a, g] * (a == b)
            for i in range(groups[g], groups[g + 1]):
                value += weights[i] * logs[i]
                slope = bend = 0.0
                for k in range(len(direction)):
                    slope += direction[k] * table[0, k, i]
                    bend += direction[k] * table[1, k, i]
                for a in range(r):
                    load = weights[i] * v[a, i]
                    vectors[_PULL, a, g] += load * slope
                    for b in range(a, r):
                        matrices[_CURVATURE, a, b, g] -= load * bend * v[b, i]

        # S by symmetric elimination. A shared effect's row of H, and its entry of S'∇g, add up over the groups.
        decrement = 0.0
        for k in range(r):
            shared = k >= own
            for b in range(k, r if shared else k):
                total = 0.0
                for g in range(first, last):
                    total += matrices[_CURVATURE, k, b, g]
                for g in range(first, last):
                    matrices[_CURVATURE, k, b, g] = total
            total = 0.0
            for g in range(first, last):
                pivot, half = math.sqrt(matrices[_CURVATURE, k, k, g]), 0.0
                for a in range(k + 1):
                    matrices[ROOT, a, k, g] /= pivot
                    half += matrices[ROOT, a, k, g] * vectors[_PULL, a, g]
                for b in range(k + 1, r):
                    ratio = matrices[_CURVATURE, k, b, g] / pivot
                    for a in range(k + 1):
                        matrices[ROOT, a, b, g] -= matrices[ROOT, a, k, g] * ratio
                    for a in range(b, b if shared and g > first else r):  # the sum loses its part only once
                        matrices[_CURVATURE, b, a, g] -= ratio * matrices[_CURVATURE, k, a, g] / pivot
                vectors[_HALF, k, g] = half
                total += half if shared else half * half
            for g in range(first, last if shared else first):
                vectors[_HALF, k, g] = total
            decrement += total * total if shared else total

        rose = value >= best[c] - 1e-11 * (1 - best[c])
        best[c], arrived = value if rose else best[c], arrived and rose and not decrement > tol
        for g in range(first, last):
            for a in range(r):
                step = vectors[_STEP, a, g] / 2
                if rose:
                    vectors[MODE, a, g], step = vectors[_TRIAL, a, g], 0.0
                    for k in range(a, r):
                        step += matrices[ROOT, a, k, g] * vectors[_HALF, k, g]
                trial = vectors[MODE, a, g] + step
                vectors[_STEP, a, g], vectors[_TRIAL, a, g], lost = step, trial, lost or step != step
                for i in range(groups[g], groups[g + 1]):
                    shift[i] = v[a, i] * trial + (shift[i] if a else 0.0)
    return arrived or lost
