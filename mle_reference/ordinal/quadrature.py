"""The kernel of the marginal likelihood: nested Gauss-Hermite quadrature, cluster by cluster.

The score is the mean of the conditional score over the nodes, and the Hessian is the mean conditional Hessian plus
the score's variance (Louis 1982). All means are running sums, so no array has both rows and nodes.

A vector of sums holds the score; the Hessian, if asked for; and for each group E[∇g (x', 1)] and E[θ (θ', 1)].
"""

import math

from mle_reference.arrays import Array
from mle_reference.ordinal.cells import entry, helper
from mle_reference.ordinal.centring import at_effects, centre, follow_nodes, scatter
from mle_reference.ordinal.layout import Grid, Rows, Work

_NEGLIGIBLE = -45.0  # a node this far below another, on the log scale, adds nothing to a double


@entry
def integrate(
    rows: Rows,
    grid: Grid,
    work: Work,
    x: Array,
    start: int,
    stop: int,
    values: Array,
    sums: Array,
    scores: Array,
    moments: Array,
) -> None:
    """Each cluster's log-likelihood into ``values``; the weighted score, then the Hessian, added to ``sums``.

    The length of ``sums`` says whether the Hessian is wanted. ``scores`` (clusters, coordinates) and ``moments``
    (groups, r (r + 1)) are filled unless they have no rows.
    """
    head, size = len(sums), moments.shape[1]
    for k in range(start, stop):
        first = rows.clusters[k]
        count = rows.clusters[k + 1] - first
        values[k] = -math.inf
        if _prepare(rows, work, x, rows.groups[first], rows.groups[first + count]):
            centre(rows, work, first, count, grid.adaptive)
            values[k] = _cluster(rows, grid, work, first, count, head)
        if not values[k] > -math.inf:
            continue
        if grid.adaptive and size > 0:
            follow_nodes(rows, work, first, count, head)
        for a in range(head):
            sums[a] += rows.repeats[k] * work.total[a]
        for a in range(len(x) if len(scores) else 0):
            scores[k - start, a] = work.total[a]
        for c in range(count if len(moments) else 0):
            for a in range(size):
                moments[first + c, a] = work.total[head + (2 * c + 1) * size + a]


@helper
def _prepare(rows: Rows, work: Work, x: Array, start: int, stop: int) -> bool:
    """Fill ``bounds`` and ``v`` for a cluster's rows. False if a row's category has no width."""
    for j in range(start, stop):
        i, code, at = j - start, rows.codes[j], 0
        upper, lower = 0.0 if code < rows.cuts else math.inf, 0.0 if code > 0 else -math.inf
        eta, log_scale = rows.offset[j], 0.0
        for a in range(rows.nominal.shape[1]):
            if code < rows.cuts:
                upper += rows.nominal[j, a] * x[at + code]
            if code > 0:
                lower += rows.nominal[j, a] * x[at + code - 1]
            at += rows.cuts
        for a in range(rows.x.shape[1]):
            eta += rows.x[j, a] * x[at + a]
        at += rows.x.shape[1]
        for a in range(rows.scale.shape[1]):
            log_scale += rows.scale[j, a] * x[at + a]
        at += rows.scale.shape[1]
        for a in range(rows.z.shape[1]):
            work.v[i, a] = 0.0
        for a in range(len(rows.elements)):
            work.v[i, rows.elements[a, 1]] += rows.z[j, rows.elements[a, 0]] * x[at + a]
        s = math.exp(-log_scale) if log_scale != 0 else 1.0
        work.bounds[i, 0], work.bounds[i, 1], work.bounds[i, 2] = s * (upper - eta), s * (lower - eta), s
        work.bounds[i, 3] = -math.expm1(s * (lower - upper)) if 0 < code < rows.cuts else 1.0
        if not (work.bounds[i, 3] > 0 and 0 < s < math.inf):
            return False
    return True


@helper
def _cluster(rows: Rows, grid: Grid, work: Work, first: int, count: int, head: int) -> float:
    """Integrate over the shared effects, given which the groups are independent. The means go to ``total``."""
    r, p, nested = work.mode.shape[1], len(work.score), len(grid.shared) > 1
    length, sums, result = head + count * 2 * r * (r + 1), work.outer if nested else work.total, -math.inf
    for q in range(len(grid.shared)):
        value = grid.shared[q, r - rows.own]
        for a in range(rows.own, r):
            work.small[0, a] = grid.shared[q, a - rows.own]
            value += math.log(work.root[0, a, a])
        for a in range(length):
            sums[a] = 0.0
        for c in range(count):
            value += _group(rows, grid, work, first, c, count, head, sums)
        if not nested:
            return value
        if not value > result + _NEGLIGIBLE:
            continue
        if head > p:
            _add_square(sums, sums, p, 1.0)
        fresh = result == -math.inf
        result = (value if value > result else result) + math.log1p(math.exp(-abs(value - result)))
        share = math.exp(value - result)
        for a in range(length):
            work.total[a] = sums[a] if fresh else work.total[a] + share * (sums[a] - work.total[a])
    if head > p:
        _add_square(work.total, work.total, p, -1.0)
    return result


@helper
def _add_square(sums: Array, score: Array, p: int, weight: float) -> None:
    """Add ``weight`` times the outer product of a score to the Hessian in ``sums``."""
    for a in range(p):
        if score[a] != 0:
            _add(sums[p * (a + 1) : p * (a + 2)], score, weight * score[a])


@helper
def _add(target: Array, source: Array, weight: float) -> None:
    for a in range(len(target)):
        target[a] += weight * source[a]


@helper
def _group(rows: Rows, grid: Grid, work: Work, first: int, c: int, count: int, head: int, sums: Array) -> float:
    """Integrate over group c's own effects at the shared node in ``small``, and add its means to ``sums``."""
    r, p, inner = work.mode.shape[1], len(work.score), work.inner
    start, stop, base = rows.groups[first + c], rows.groups[first + c + 1], rows.groups[first]
    node, theta, pull = work.small[0], work.small[1], work.small[2]
    size, each = r * (r + 1), (3 + r) * (3 + r)
    tail = head + 2 * size
    length = tail + (each * (stop - start) if head > p else 0)
    for a in range(length):
        inner[a] = 0.0
    unit, mass = -math.inf, 0.0
    for q in range(len(grid.own)):
        value = grid.own[q, rows.own]
        for a in range(rows.own):
            node[a] = grid.own[q, a]
        for a in range(r):
            theta[a] = work.mode[c, a]
            for b in range(a, r):
                theta[a] += work.root[c, a, b] * node[b]
            pull[a] = -theta[a] if a < rows.own else -theta[a] / count
            value += 0.5 * pull[a] * theta[a]
        value += _node(rows, work, start, stop, base)
        if not value > unit + _NEGLIGIBLE:
            continue
        if value > unit + 100:
            shrink, unit = math.exp(unit - value), value
            mass *= shrink
            for a in range(length):
                inner[a] = inner[a] * shrink if shrink > 0 else 0.0
        share = math.exp(value - unit)
        mass += share
        _add(inner[:p], work.score, share)
        for a in range(r):
            for b in range(r + 1):
                inner[head + a * (r + 1) + b] += share * pull[a] * (node[b] if b < r else 1.0)
                inner[head + size + a * (r + 1) + b] += share * theta[a] * (theta[b] if b < r else 1.0)
        if head > p:
            if len(grid.own) > 1:
                _add_square(inner, work.score, p, share)
            _add_bends(inner[tail:length], work.bends, theta, share)
    if mass == 0:
        return -math.inf
    if head > p:
        if len(grid.own) > 1:
            _add_square(inner, inner, p, -1 / mass)
        for j in range(start, stop):
            _add_hessian(rows, work, j, inner[tail + each * (j - start) : length])
    _add(sums[:head], inner, 1 / mass)
    _add(sums[head + 2 * c * size : head + 2 * (c + 1) * size], inner[head:tail], 1 / mass)
    for a in range(rows.own):
        mass *= work.root[c, a, a]
    return unit + math.log(mass)


@helper
def _node(rows: Rows, work: Work, start: int, stop: int, base: int) -> float:
    """A group's conditional log-likelihood at θ, with its ``score``, its part of ∇g, and its rows' ``bends``."""
    theta, pull, by_v, bends, value = work.small[1], work.small[2], work.small[3], work.bends, 0.0
    for a in range(len(work.score)):
        work.score[a] = 0.0
    for j in range(start, stop):
        i, k = j - base, j - start
        upper, lower, found = at_effects(rows.link, work.bounds, work.v, i, theta)
        w, s = rows.weights[j], work.bounds[i, 2]
        du, dl, ul = w * found[1], w * found[2], -w * found[1] * found[2]
        value += w * found[0]
        for a in range(len(theta)):
            by_v[a] = -s * (du + dl) * theta[a]
            pull[a] -= s * (du + dl) * work.v[i, a]
        scatter(rows, j, s * du, s * dl, -upper * du - lower * dl, by_v, work.score)
        uu, ll = w * found[3] - ul, w * found[4] - ul
        us, ls = du + upper * uu + lower * ul, dl + upper * ul + lower * ll
        bends[k, 0], bends[k, 1], bends[k, 2] = s * s * uu, s * s * ul, s * s * ll
        bends[k, 3], bends[k, 4], bends[k, 5] = -s * us, -s * ls, upper * us + lower * ls
    return value


@helper
def _add_bends(sums: Array, bends: Array, theta: Array, share: float) -> None:
    """For each row, add the upper triangle of its Hessian by the upper bound, the lower one, the log scale and v."""
    r = len(theta)
    d = 3 + r
    for k in range(len(sums) // (d * d)):
        at = k * d * d
        uu, ul, ll = share * bends[k, 0], share * bends[k, 1], share * bends[k, 2]
        us, ls = share * bends[k, 3], share * bends[k, 4]
        sums[at] += uu
        sums[at + 1] += ul
        sums[at + 2] += us
        sums[at + d + 1] += ll
        sums[at + d + 2] += ls
        sums[at + 2 * d + 2] += share * bends[k, 5]
        for a in range(r):
            sums[at + 3 + a] -= (uu + ul) * theta[a]
            sums[at + d + 3 + a] -= (ul + ll) * theta[a]
            sums[at + 2 * d + 3 + a] -= (us + ls) * theta[a]
            for b in range(a, r):
                sums[at + (3 + a) * d + 3 + b] += (uu + 2 * ul + ll) * theta[a] * theta[b]


@helper
def _add_hessian(rows: Rows, work: Work, j: int, bends: Array) -> None:
    """Carry row j's summed bends M to the coordinates: add J' M J to the Hessian in ``inner``, a row of J at a time."""
    p, by_v, left, right = len(work.score), work.small[3], work.chain[0], work.chain[1]
    d = 3 + len(by_v)
    for n in range(d):
        if n == 2 and rows.scale.shape[1] == 0:
            continue
        for a in range(n):
            bends[n * d + a] = bends[a * d + n]
        for a in range(p):
            left[a] = right[a] = 0.0
        for a in range(len(by_v)):
            by_v[a] = 1.0 if a + 3 == n else 0.0
        scatter(rows, j, 1.0 if n == 0 else 0.0, 1.0 if n == 1 else 0.0, 1.0 if n == 2 else 0.0, by_v, left)
        scatter(rows, j, bends[n * d], bends[n * d + 1], bends[n * d + 2], bends[n * d + 3 : (n + 1) * d], right)
        for a in range(p):
            if left[a] != 0:
                _add(work.inner[p * (a + 1) : p * (a + 2)], right, left[a])
