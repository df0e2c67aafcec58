"""The numba kernels: each row's log-probability, with derivatives that hold far into the tails, at every node."""

import math

import numba

from mle_reference.arrays import Array
from mle_reference.compiled import kernel
from mle_reference.latent.kernels import BARE

helper = numba.njit(no_cpython_wrapper=True, **BARE)
entry = kernel(**BARE)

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
def along(link: int, bounds: Array, shift: Array, logs: Array, table: Array) -> None:
    """See `Cells.along`. ``bounds`` is as in `RatingCells`."""
    for j in range(len(shift)):
        s = bounds[3, j]
        upper, lower = bounds[0, j] - s * shift[j], bounds[1, j] - s * shift[j]
        logs[j], du, dl, du2, dl2, du3, dl3 = cell(link, upper, lower, bounds[2, j])
        table[0, 0, j], table[1, 0, j], table[2, 0, j] = s * du, -s * s * du2, s * s * s * du3
        table[0, 1, j], table[1, 1, j], table[2, 1, j] = s * dl, -s * s * dl2, s * s * s * dl3
        if table.shape[1] > 2:
            # An open end only ever multiplies zeros.
            upper, lower = upper if upper < math.inf else 0.0, lower if lower > -math.inf else 0.0
            table[0, 2, j] = -upper * du - lower * dl
            table[1, 2, j] = s * (du + dl + upper * du2 + lower * dl2)
            table[2, 2, j] = -s * s * (2 * (du2 + dl2) + upper * du3 + lower * dl3)


@entry
def at_nodes(link: int, bounds: Array, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
    """See `Cells.at_nodes`."""
    scaled, curved = firsts.shape[1] > 3, seconds.shape[1] > 0
    for i in range(len(shift)):
        top, bottom, gap, s = bounds[0, start + i], bounds[1, start + i], bounds[2, start + i], bounds[3, start + i]
        for q in range(shift.shape[1]):
            upper, lower = top - s * shift[i, q], bottom - s * shift[i, q]
            value, du, dl, du2, dl2, _, _ = cell(link, upper, lower, gap)
            if not value > -1e100:
                value, du, dl, du2, dl2 = -math.inf, 0.0, 0.0, 0.0, 0.0
            firsts[i, 0, q], firsts[i, 1, q], firsts[i, 2, q] = value, s * du, s * dl
            ul = -du * dl
            uu, ll = du2 - ul, dl2 - ul
            if curved:
                seconds[i, 0, q], seconds[i, 1, q], seconds[i, 2, q] = s * s * uu, s * s * ul, s * s * ll
            if scaled:
                upper, lower = upper if upper < math.inf else 0.0, lower if lower > -math.inf else 0.0
                firsts[i, 3, q] = -upper * du - lower * dl
                if curved:
                    us, ls = du + upper * uu + lower * ul, dl + upper * ul + lower * ll
                    seconds[i, 3, q], seconds[i, 4, q], seconds[i, 5, q] = -s * us, -s * ls, upper * us + lower * ls
