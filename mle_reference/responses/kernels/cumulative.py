"""The numba kernel: each row's log-probability, with derivatives that hold far into the tails, at every node.

Each link has a kernel of its own, so that a first fit compiles only what it uses.
"""

import math
from collections.abc import Callable
from functools import cache

from mle_reference.arrays import Array
from mle_reference.compiled import bare, part
from mle_reference.numerics.simd import WIDTH, Vector, anywhere, everywhere, filled, scalars, vectors, where
from mle_reference.numerics.tails import exponential, logarithm, mills

_inline = part(forceinline=True)

# A factor of p and the log of the rest; log p's derivatives by the upper and the lower bound; D of those two; and D² of
# them, where D = ∂u + ∂l moves both bounds at once. The mixed derivative ∂u∂l is minus the product of the first two.
Cell = tuple[Vector, Vector, Vector, Vector, Vector, Vector, Vector, Vector]

ACROSS = -1  # in place of a first row, where the last axis runs over the rows and not over a row's nodes
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@_inline
def _logit(upper: Vector, lower: Vector, gap: Vector) -> Cell:
    """p = F(u) (1 − F(l)) gap, in which nothing cancels."""
    small_u = exponential(-abs(upper))[0] if anywhere(upper < math.inf) else filled(0.0)
    small_l = exponential(-abs(lower))[0] if anywhere(lower > -math.inf) else filled(0.0)
    large_u, large_l = 1 / (1 + small_u), 1 / (1 + small_l)
    above = where(upper > 0, small_u * large_u, large_u)
    below = where(lower < 0, small_l * large_l, large_l)
    factor = gap * large_u * large_l
    rest = where(upper < 0, upper, 0.0) - where(lower > 0, lower, 0.0)
    odds, f_u, f_l = 1 / gap - 1, small_u * large_u * large_u, small_l * large_l * large_l
    return factor, rest, above + odds, -below - odds, -f_u, -f_l, f_u * (1 - 2 * above), f_l * (2 * below - 1)


@_inline
def _probit(upper: Vector, lower: Vector) -> Cell:
    """For a cell whose middle is at or below zero. Each tail is the density times Mills' ratio."""
    log_density = -0.5 * upper * upper - _LOG_ROOT_2PI
    lower = where(lower < -1e100, -1e100, lower)
    density, near = exponential(log_density)[0], mills(abs(upper))
    ratio = far = filled(0.0)
    if anywhere(lower > -1e100):
        ratio = exponential(0.5 * (upper - lower) * (upper + lower))[0]
        far = ratio * mills(-lower)
    across = upper > 0
    factor = where(across, 1 - density * (near + far), near - far)
    a = where(across, density, 1.0) / factor
    b = a * ratio
    rate_u, rate_l = b - a - upper, b - a - lower
    da, db = a * rate_u, b * rate_l
    curvature = 1 + da - db
    return (
        factor,
        where(across, 0.0, log_density),
        a,
        -b,
        da,
        -db,
        da * rate_u - a * curvature,
        b * curvature - db * rate_l,
    )


@_inline
def _cloglog(upper: Vector, lower: Vector, gap: Vector) -> Cell:
    """p = exp(−eˡ) (1 − exp(−Δ)), with Δ = eᵘ − eˡ."""
    hazard = where(lower > 708, math.inf, exponential(lower)[0])
    width = where(upper < 700, exponential(upper)[0] * gap, math.inf)
    narrow, wide = width < 1e-100, width > 700
    grown = exponential(width)[1]
    share = where(wide, 0.0, where(narrow, 1.0, width / grown))  # Δ / (exp(Δ) − 1)
    factor = where(wide, 1.0, where(narrow, gap, grown / (1 + grown)))
    a, whole = share / gap, where(wide, 0.0, share + width)
    b = hazard + a * (1 - gap)
    da, db = a * (1 - whole), b * (1 - share)
    da2 = da * (1 - whole) - a * whole * (1 - share)
    db2 = db * (1 - share) - where(wide, 0.0, b * share * (1 - whole))
    return factor, where(narrow, upper, 0.0) - hazard, a, -b, da, -db, da2, -db2


@cache
def for_link(link: int, scaled: bool) -> Callable[..., None]:
    """``scaled`` says whether the rows have a third argument, their log scale."""

    def cells(
        bounds: Array, start: int, shift: Array, firsts: Array, seconds: Array, higher: Array, room: Array
    ) -> None:
        """As `Cells.at_nodes`, for `WIDTH` nodes or more. ``bounds`` is as in `RatingCells`, and ``room`` (2, nodes).

        ``higher``, unless it is empty, takes the last two parts of the table of `Cells.along`.
        """
        shifts, table, held = vectors(shift), vectors(higher), vectors(room)
        for i in range(len(shifts)):
            first = vectors(firsts)[i]
            second = vectors(seconds)[i]
            last = len(shifts[i]) - 1
            for step in range(0, last + WIDTH, WIDTH):
                q = step if step < last else last  # the last vectors may overlap those before them
                if start == ACROSS:
                    rows = vectors(bounds)
                    u, d, gap, s = rows[0, q], rows[1, q], rows[2, q], rows[3, q]
                else:
                    row, j = scalars(bounds), start + i
                    u = filled(row[0, j])
                    d = filled(row[1, j])
                    gap = filled(row[2, j])
                    s = filled(row[3, j])
                s = s if scaled else filled(1.0)
                upper, lower = u - s * shifts[i, q], d - s * shifts[i, q]

                if link == 0:
                    factor, rest, du, dl, du2, dl2, du3, dl3 = _logit(upper, lower, gap)
                else:
                    # The normal's upper tail is its lower one, and loglog is cloglog in a mirror.
                    mirror = upper > -lower if link == 1 else filled(link) > 2
                    u, d = where(mirror, -lower, upper), where(mirror, -upper, lower)
                    factor, rest, a, b, a2, b2, a3, b3 = _probit(u, d) if link == 1 else _cloglog(u, d, gap)
                    du, du2, du3 = where(mirror, -b, a), where(mirror, b2, a2), where(mirror, -b3, a3)
                    dl, dl2, dl3 = where(mirror, -a, b), where(mirror, a2, b2), where(mirror, -a3, b3)
                live = where(rest > -1e100, factor, 0.0) > 1e-300
                if not everywhere(live) and not len(table):
                    factor, rest = where(live, factor, 0.0), where(live, rest, 0.0)
                    du, dl = where(live, du, 0.0), where(live, dl, 0.0)
                    du2, dl2 = where(live, du2, 0.0), where(live, dl2, 0.0)

                held[0, q], held[1, q] = factor, rest
                first[1, q] = s * du
                first[2, q] = s * dl
                if scaled:  # an open end only ever multiplies zeros
                    upper, lower = where(upper < math.inf, upper, 0.0), where(lower > -math.inf, lower, 0.0)
                    first[3, q] = -upper * du - lower * dl
                if len(second):
                    ul = -du * dl
                    uu, ll = du2 - ul, dl2 - ul
                    second[0, q], second[1, q], second[2, q] = s * s * uu, s * s * ul, s * s * ll
                    if scaled:
                        us, ls = du + upper * uu + lower * ul, dl + upper * ul + lower * ll
                        second[3, q], second[4, q], second[5, q] = -s * us, -s * ls, upper * us + lower * ls
                if len(table):
                    table[0, 0, q], table[1, 0, q] = -s * s * du2, s * s * s * du3
                    table[0, 1, q], table[1, 1, q] = -s * s * dl2, s * s * s * dl3
                    if scaled:
                        table[0, 2, q] = s * (du + dl + upper * du2 + lower * dl2)
                        table[1, 2, q] = -s * s * (2 * (du2 + dl2) + upper * du3 + lower * dl3)
            for step in range(0, last + WIDTH, WIDTH):  # a processor overlaps the turns of two short loops better
                q = step if step < last else last
                first[0, q] = logarithm(held[0, q]) + held[1, q]

    cells.__qualname__ += f"_{link}{'_scaled' * scaled}"  # numba names its files so
    return bare()(cells)
