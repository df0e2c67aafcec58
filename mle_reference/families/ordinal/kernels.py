"""The numba kernels: each row's log-probability, with derivatives that hold far into the tails, at every node."""

import math

import numba

from mle_reference.arrays import Array
from mle_reference.compiled import kernel

# The kernels allocate nothing, so they do without reference counts, which cost time to compile and to run.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
helper = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
entry = kernel(**_OPTIONS)

# log p; its derivatives by the upper and the lower bound; D of those two; and D² of them, where D = ∂u + ∂l moves
# both bounds at once. The mixed derivative ∂u∂l is minus the product of the first two.
Cell = tuple[float, float, float, float, float, float, float]

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)


@helper
def cell(link: int, upper: float, lower: float, gap: float) -> Cell:
    """For p = F(upper) − F(lower). ``gap`` is 1 − exp(lower − upper), which no random effect changes."""
    if link == 0:
        return _logit(upper, lower, gap)
    # Mirrored, loglog is cloglog, and the normal's upper tail is its lower one.
    mirror = link == 3 or (link == 1 and upper > -lower)
    if mirror:
        upper, lower = -lower, -upper
    value, du, dl, du2, dl2, du3, dl3 = _probit(upper, lower) if link == 1 else _cloglog(upper, lower, gap)
    if mirror:
        return value, -dl, -du, dl2, du2, -dl3, -du3
    return value, du, dl, du2, dl2, du3, dl3


@helper
def _logit(upper: float, lower: float, gap: float) -> Cell:
    """p = F(u) (1 − F(l)) gap, in which nothing cancels."""
    small_u = math.exp(-abs(upper)) if upper < math.inf else 0.0
    small_l = math.exp(-abs(lower)) if lower > -math.inf else 0.0
    large_u, large_l = 1 / (1 + small_u), 1 / (1 + small_l)
    above = small_u * large_u if upper > 0 else large_u
    below = small_l * large_l if lower < 0 else large_l
    value = math.log(gap * large_u * large_l) + (upper if upper < 0 else 0.0) - (lower if lower > 0 else 0.0)
    odds, f_u, f_l = 1 / gap - 1, small_u * large_u * large_u, small_l * large_l * large_l
    return value, above + odds, -below - odds, -f_u, -f_l, f_u * (1 - 2 * above), f_l * (2 * below - 1)


@helper
def _probit(upper: float, lower: float) -> Cell:
    """For a cell whose middle is at or below zero, so that ``upper`` is finite."""
    closed = lower > -math.inf
    if upper > -25:
        p = 0.5 * (math.erfc(-upper * _ROOT_HALF) - (math.erfc(-lower * _ROOT_HALF) if closed else 0.0))
        value, a = math.log(p), math.exp(-0.5 * upper * upper - _LOG_ROOT_2PI) / p
        b = math.exp(-0.5 * lower * lower - _LOG_ROOT_2PI) / p if closed else 0.0
    else:
        ratio = math.exp(0.5 * (upper - lower) * (upper + lower))
        a = 1 / (_mills(-upper) - ratio * _mills(-lower))
        value, b = -0.5 * upper * upper - _LOG_ROOT_2PI - math.log(a), a * ratio
    rate_u, rate_l = b - a - upper, (b - a - lower if closed else 0.0)
    da, db = a * rate_u, b * rate_l
    bend = 1 + da - db
    return value, a, -b, da, -db, da * rate_u - a * bend, b * bend - db * rate_l


@helper
def _mills(x: float) -> float:
    """(1 − Φ(x)) / φ(x) by its continued fraction, exact to rounding from x = 25."""
    return 1 / (x + 1 / (x + 2 / (x + 3 / (x + 4 / (x + 5 / (x + 6 / (x + 7 / x)))))))


@helper
def _cloglog(upper: float, lower: float, gap: float) -> Cell:
    """p = exp(−eˡ) (1 − exp(−Δ)), with Δ = eᵘ − eˡ."""
    hazard = math.exp(lower)
    width = math.exp(upper) * gap if upper < 700 else math.inf
    if width > 700:
        return -hazard, 0.0, -hazard, 0.0, -hazard, 0.0, -hazard
    value, share = upper + math.log(gap) if width < 1e-100 else 0.0, 1.0  # share is Δ / (exp(Δ) − 1)
    if width >= 1e-100:
        grown = math.expm1(width)
        value, share = math.log(grown / (1 + grown)), width / grown
    a = share / gap
    b, whole = hazard + a * (1 - gap), share + width
    da, db = a * (1 - whole), b * (1 - share)
    da2, db2 = da * (1 - whole) - a * whole * (1 - share), db * (1 - share) - b * share * (1 - whole)
    return value - hazard, a, -b, da, -db, da2, -db2


@entry
def cells_at(link: int, bounds: Array, shift: Array, out: Array) -> None:
    """Each row's `Cell`, (7, rows), with both bounds lowered by ``shift``. ``bounds`` is as in `Block`."""
    for j in range(len(shift)):
        found = cell(link, bounds[0, j] - shift[j], bounds[1, j] - shift[j], bounds[2, j])
        out[0, j], out[1, j], out[2, j], out[3, j], out[4, j], out[5, j], out[6, j] = found


@entry
def sweep(
    link: int,
    start: int,
    bounds: Array,
    group: Array,
    chain: Array,
    route: Array,
    theta: Array,
    slopes: Array,
    sums: Array,
    bends: Array,
) -> None:
    """Visit the rows from ``start`` at their group's nodes ``theta``, (r, groups, nodes).

    Adds to ``sums``, (coordinates + r + 1, groups, nodes), the conditional score, its gradient by θ and the
    log-likelihood. Fills ``bends``, (rows, 0, 3 or 6, nodes), with the second derivatives uu, ul, ll, uσ, lσ and σσ.
    ``slopes`` is scratch for one row's first derivatives; the last r rows of ``chain`` are v.
    """
    r, nodes, kept = len(theta), theta.shape[2], bends.shape[1]
    for i in range(len(bends)):
        j = start + i
        g, s, w = group[j], bounds[3, j], bounds[4, j]
        for q in range(nodes):
            shift = 0.0
            for a in range(r):
                shift += s * chain[len(chain) - r + a, j] * theta[a, g, q]
            upper, lower = bounds[0, j] - shift, bounds[1, j] - shift
            value, du, dl, du2, dl2, _, _ = cell(link, upper, lower, bounds[2, j])
            if not value > -1e100:
                value, du, dl, du2, dl2 = -math.inf, 0.0, 0.0, 0.0, 0.0
            # An open end only ever multiplies zeros.
            upper, lower = upper if upper < math.inf else 0.0, lower if lower > -math.inf else 0.0
            sums[len(sums) - 1, g, q] += w * value
            slopes[0, q], slopes[1, q], slopes[2, q] = s * du, s * dl, -upper * du - lower * dl
            slopes[3, q] = -s * (du + dl)
            for a in range(r):
                slopes[4 + a, q] = -s * (du + dl) * theta[a, g, q]
            ul = -du * dl
            if kept > 0:
                bends[i, 0, q], bends[i, 1, q], bends[i, 2, q] = s * s * (du2 - ul), s * s * ul, s * s * (dl2 - ul)
            if kept > 3:
                us, ls = du + upper * (du2 - ul) + lower * ul, dl + upper * ul + lower * (dl2 - ul)
                bends[i, 3, q], bends[i, 4, q], bends[i, 5, q] = -s * us, -s * ls, upper * us + lower * ls
        for e in range(len(chain)):
            weight, source, target = w * chain[e, j], route[0, e], route[1, e]
            if weight != 0:
                for q in range(nodes):
                    sums[target, g, q] += weight * slopes[source, q]


@kernel(fastmath={"reassoc", "contract"}, **_OPTIONS)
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
