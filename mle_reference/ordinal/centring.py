"""Kernels that centre a cluster's nodes at its conditional mode, and differentiate through that centring.

With g(θ) = Σ w ℓ − |θ|²/2, mode m and curvature H = L L' there, the nodes are θ = m + S x with S = L⁻ᵀ (Liu and
Pierce 1994). With three levels H is an arrow: groups meet only in the shared effects, which come last. Each group
then works on its own small matrix, with its part of the shared effects' prior, and the shared corner is summed.

numba notices an edit only in the file of a cached function, so touch quadrature.py after changing this one.
"""

import math

from mle_reference.arrays import Array
from mle_reference.ordinal.cells import Cell, cell, helper
from mle_reference.ordinal.layout import Rows, Work


@helper
def at_effects(link: int, bounds: Array, v: Array, i: int, theta: Array) -> tuple[float, float, Cell]:
    """Row i's bounds given θ, and its `Cell`. An open end is returned as 0, as it only multiplies zeros."""
    shift = 0.0
    for a in range(len(theta)):
        shift += v[i, a] * theta[a]
    upper, lower = bounds[i, 0] - shift * bounds[i, 2], bounds[i, 1] - shift * bounds[i, 2]
    result = cell(link, upper, lower, bounds[i, 3])
    return upper if upper < math.inf else 0.0, lower if lower > -math.inf else 0.0, result


@helper
def scatter(rows: Rows, j: int, by_upper: float, by_lower: float, by_scale: float, by_v: Array, out: Array) -> None:
    """The chain rule: add to ``out``, by coordinate, derivatives by row j's unscaled bounds, its log scale and v."""
    code, at = rows.codes[j], 0
    for a in range(rows.nominal.shape[1]):
        if code < rows.cuts:
            out[at + code] += by_upper * rows.nominal[j, a]
        if code > 0:
            out[at + code - 1] += by_lower * rows.nominal[j, a]
        at += rows.cuts
    for a in range(rows.x.shape[1]):
        out[at + a] -= (by_upper + by_lower) * rows.x[j, a]
    at += rows.x.shape[1]
    for a in range(rows.scale.shape[1]):
        out[at + a] += by_scale * rows.scale[j, a]
    at += rows.scale.shape[1]
    for a in range(len(rows.elements)):
        out[at + a] += rows.z[j, rows.elements[a, 0]] * by_v[rows.elements[a, 1]]


@helper
def centre(rows: Rows, work: Work, first: int, count: int, adaptive: bool) -> None:
    """Set ``mode`` and ``root`` for the ``count`` groups from ``first``. g is concave, so halved Newton steps work."""
    r = work.mode.shape[1]
    for c in range(count):
        for a in range(r):
            work.mode[c, a] = work.step[c, a] = 0.0
            for b in range(r):
                work.root[c, a, b] = 1.0 if a == b else 0.0
    best, length = -math.inf, 1.0
    for _ in range(1000 if adaptive and r > 0 else 0):
        for c in range(count):
            for a in range(r):
                work.trial[c, a] = work.mode[c, a] + length * work.step[c, a]
        value = _expand(rows, work, first, count)
        if not value >= best - 1e-12 * (1 + abs(best)) or value == -math.inf:
            length /= 2
            if length < 1e-12:
                return
            continue
        best, length = value, 1.0
        _factorise(work.square, work.root, count, rows.own)
        _solve(work.root, work.pull, work.step, count, rows.own)
        promised = 0.0
        for c in range(count):
            for a in range(r):
                work.mode[c, a] = work.trial[c, a]
                promised += work.step[c, a] * work.pull[c, a]
        if not promised > 1e-18:
            return


@helper
def _expand(rows: Rows, work: Work, first: int, count: int) -> float:
    """g at ``trial``, with its gradient in ``pull`` and the lower triangle of H in ``square``."""
    r, base, value = work.mode.shape[1], rows.groups[first], 0.0
    for c in range(count):
        theta = work.trial[c]
        for a in range(r):
            prior = 1.0 if a < rows.own else 1 / count
            value -= 0.5 * prior * theta[a] * theta[a]
            work.pull[c, a] = -prior * theta[a]
            for b in range(a + 1):
                work.square[c, a, b] = prior if a == b else 0.0
        for j in range(rows.groups[first + c], rows.groups[first + c + 1]):
            i = j - base
            found = at_effects(rows.link, work.bounds, work.v, i, theta)[2]
            w, s = rows.weights[j], work.bounds[i, 2]
            value += w * found[0]
            for a in range(r):
                work.pull[c, a] -= w * s * (found[1] + found[2]) * work.v[i, a]
                for b in range(a + 1):
                    work.square[c, a, b] -= w * s * s * (found[3] + found[4]) * work.v[i, a] * work.v[i, b]
    return value


@helper
def _pool(values: Array, count: int, own: int) -> None:
    """Give every group the sum over groups of the shared entries of (groups, r) values."""
    for a in range(own, values.shape[1]):
        total = 0.0
        for c in range(count):
            total += values[c, a]
        for c in range(count):
            values[c, a] = total


@helper
def _pool_corner(squares: Array, count: int, own: int) -> None:
    """The same for the shared corner of (groups, r, r) matrices."""
    for a in range(own, squares.shape[1]):
        for b in range(own, squares.shape[1]):
            total = 0.0
            for c in range(count):
                total += squares[c, a, b]
            for c in range(count):
                squares[c, a, b] = total


@helper
def _factorise(square: Array, root: Array, count: int, own: int) -> None:
    """Overwrite H with L, and put S in ``root``. The groups' Schur complements add up to the shared one."""
    r = square.shape[1]
    for k in range(r):
        if k == own:
            _pool_corner(square, count, own)
        for c in range(count):
            pivot = math.sqrt(square[c, k, k])
            for a in range(k, r):
                square[c, a, k] /= pivot
            for a in range(k + 1, r):
                for b in range(k + 1, a + 1):
                    square[c, a, b] -= square[c, a, k] * square[c, b, k]
    for c in range(count):
        for a in range(r):
            for b in range(a, r):
                rest = 1.0 if a == b else 0.0
                for k in range(a, b):
                    rest -= square[c, b, k] * root[c, a, k]
                root[c, a, b] = rest / square[c, b, b]


@helper
def _solve(root: Array, right: Array, out: Array, count: int, own: int) -> None:
    """``out`` = H⁻¹ ``right`` = S S' ``right``, where the shared entries of ``right`` are spread over the groups."""
    r = root.shape[1]
    for c in range(count):
        for a in range(r):
            out[c, a] = 0.0
            for k in range(a + 1):
                out[c, a] += root[c, k, a] * right[c, k]
    _pool(out, count, own)
    for c in range(count):
        for a in range(r):
            total = 0.0
            for k in range(a, r):
                total += root[c, a, k] * out[c, k]
            out[c, a] = total


@helper
def follow_nodes(rows: Rows, work: Work, first: int, count: int, head: int) -> None:
    """Add to the score in ``total`` what the nodes' own movement contributes, so that it is the exact gradient.

    The integral changes by a'dm + tr(B dH), with a = E[∇g]. Both dm and dH are sums over rows, and the multiplier
    λ = H⁻¹ (a − Σ w ℓ‴ (v'Bv) v) carries dm's share back to them.
    """
    r, base, by_v = work.mode.shape[1], rows.groups[first], work.small[3]
    _curvature_adjoint(work, count, rows.own, head)
    for final in range(2):
        if final:
            _solve(work.root, work.pull, work.step, count, rows.own)
        for c in range(count):
            for j in range(rows.groups[first + c], rows.groups[first + c + 1]):
                i = j - base
                upper, lower, found = at_effects(rows.link, work.bounds, work.v, i, work.mode[c])
                _, du, dl, du2, dl2, du3, dl3 = found
                w, s, spread, along = rows.weights[j], work.bounds[i, 2], 0.0, 0.0
                for a in range(r):
                    by_v[a] = 0.0
                    for b in range(r):
                        by_v[a] += work.square[c, a, b] * work.v[i, b]
                    spread += by_v[a] * work.v[i, a]
                    along += work.step[c, a] * work.v[i, a]
                if not final:
                    for a in range(r):
                        work.pull[c, a] += w * spread * s * s * s * (du3 + dl3) * work.v[i, a]
                    continue
                slope, bend = -w * s * (du + dl), w * s * s * (du2 + dl2)
                by_upper = -w * s * s * (spread * s * du3 + along * du2)
                by_lower = -w * s * s * (spread * s * dl3 + along * dl2)
                by_scale = 2 * spread * bend - along * slope - (upper * by_upper + lower * by_lower) / s
                for a in range(r):
                    by_v[a] = slope * work.step[c, a] - 2 * bend * by_v[a] - (by_upper + by_lower) * work.mode[c, a]
                scatter(rows, j, by_upper, by_lower, by_scale, by_v, work.total)


@helper
def _curvature_adjoint(work: Work, count: int, own: int, head: int) -> None:
    """Put a in ``pull`` and B = −S G S' in ``square``: G is half the upper triangle of S' E[∇g x'] + I, mirrored."""
    r, root, square, row = work.mode.shape[1], work.root, work.square, work.small[3]
    for c in range(count):
        at = head + c * 2 * r * (r + 1)
        for a in range(r):
            work.pull[c, a] = work.total[at + a * (r + 1) + r]
            for b in range(a, r):
                total = 0.0 if a != b else 1.0 if a < own else 1 / count
                for k in range(a + 1):
                    total += root[c, k, a] * work.total[at + k * (r + 1) + b]
                square[c, a, b] = square[c, b, a] = -0.5 * total
    _pool_corner(square, count, own)
    for c in range(count):
        # Twice over, multiply the rows by S' and transpose.
        for _ in range(2):
            for a in range(r):
                for b in range(r):
                    row[b] = 0.0
                    for k in range(b, r):
                        row[b] += square[c, a, k] * root[c, b, k]
                for b in range(r):
                    square[c, a, b] = row[b]
            for a in range(r):
                for b in range(a):
                    square[c, a, b], square[c, b, a] = square[c, b, a], square[c, a, b]
