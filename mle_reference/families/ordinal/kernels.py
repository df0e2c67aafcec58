"""The numba kernels: each row's log-probability, with derivatives that hold far into the tails, at every node.

Cells are worked a tile at a time. The logit's and the probit's have no branch and no call, so their loops vectorise.
Each link has its own kernels, so that a first fit compiles only what it uses.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import kernel, part
from mle_reference.latent.kernels import BARE
from mle_reference.numerics.tails import decay, logarithm, mills

helper, inline = part(), part(forceinline=True, fastmath={"contract"})

# A factor of p and the log of the rest; log p's derivatives by the upper and the lower bound; D of those two; and D² of
# them, where D = ∂u + ∂l moves both bounds at once. The mixed derivative ∂u∂l is minus the product of the first two.
Cell = tuple[float, float, float, float, float, float, float, float]

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_TILE = 264  # not a power of two, or the tile's rows would compete for the same lines of the cache
_LOWER, _GAP, _FACTOR, _LOG, _DU, _DL, _DU2, _DL2, _DU3, _DL3 = range(_TILE, 11 * _TILE, _TILE)


def new_tile() -> Array:
    """Rows of `_TILE` numbers: the upper bound, the lower one and the gap of each cell, and then its `Cell`.

    The gap is 1 − exp(lower − upper), which no random effect changes.
    """
    return np.empty(11 * _TILE)


@part(inline="always")
def _fill(link: int, tile: Array, size: int) -> None:
    """For p = F(upper) − F(lower). Callers hold ``link`` constant, so the other branches are never compiled."""
    if link == 0:
        _logits(tile, size)
    elif link == 1:
        _probits(tile, size)
    else:
        _extremes(tile, size, link == 3)
    for j in range(size):
        tile[_LOG + j] += logarithm(tile[_FACTOR + j])  # the second number is now the whole of log p


@helper
def _logits(tile: Array, size: int) -> None:
    for j in range(size):
        _store(tile, j, False, _logit(tile[j], tile[_LOWER + j], tile[_GAP + j]))


@helper
def _probits(tile: Array, size: int) -> None:
    for j in range(size):
        upper, lower = tile[j], tile[_LOWER + j]
        mirror = upper > -lower  # the normal's upper tail is its lower one
        _store(tile, j, mirror, _probit(-lower if mirror else upper, -upper if mirror else lower))


@helper
def _extremes(tile: Array, size: int, mirror: bool) -> None:
    """Mirrored, loglog is cloglog."""
    for j in range(size):
        upper, lower = (-tile[_LOWER + j], -tile[j]) if mirror else (tile[j], tile[_LOWER + j])
        _store(tile, j, mirror, _cloglog(upper, lower, tile[_GAP + j]))


@inline
def _store(tile: Array, j: int, mirrored: bool, cell: Cell) -> None:
    factor, rest, du, dl, du2, dl2, du3, dl3 = cell
    if mirrored:
        du, dl, du2, dl2, du3, dl3 = -dl, -du, dl2, du2, -dl3, -du3
    tile[_FACTOR + j], tile[_LOG + j], tile[_DU + j], tile[_DL + j] = factor, rest, du, dl
    tile[_DU2 + j], tile[_DL2 + j], tile[_DU3 + j], tile[_DL3 + j] = du2, dl2, du3, dl3


@inline
def _load(tile: Array, j: int) -> tuple[float, float, float, float, float]:
    """log p, and the first four derivatives of its `Cell`."""
    return tile[_LOG + j], tile[_DU + j], tile[_DL + j], tile[_DU2 + j], tile[_DL2 + j]


@inline
def _logit(upper: float, lower: float, gap: float) -> Cell:
    """p = F(u) (1 − F(l)) gap, in which nothing cancels."""
    small_u, small_l = decay(abs(upper)), decay(abs(lower))
    large_u, large_l = 1 / (1 + small_u), 1 / (1 + small_l)
    above = small_u * large_u if upper > 0 else large_u
    below = small_l * large_l if lower < 0 else large_l
    factor, rest = gap * large_u * large_l, (upper if upper < 0 else 0.0) - (lower if lower > 0 else 0.0)
    odds, f_u, f_l = 1 / gap - 1, small_u * large_u * large_u, small_l * large_l * large_l
    return factor, rest, above + odds, -below - odds, -f_u, -f_l, f_u * (1 - 2 * above), f_l * (2 * below - 1)


@inline
def _probit(upper: float, lower: float) -> Cell:
    """For a cell whose middle is at or below zero. Each tail is the density times Mills' ratio."""
    lower = -1e100 if lower < -1e100 else lower
    log_density, ratio = -0.5 * upper * upper - _LOG_ROOT_2PI, decay(0.5 * (lower - upper) * (upper + lower))
    density, near, far = decay(-log_density), mills(abs(upper)), ratio * mills(-lower)
    factor, rest = (1 - density * (near + far), 0.0) if upper > 0 else (near - far, log_density)
    a = (density if upper > 0 else 1.0) / factor
    b = a * ratio
    rate_u, rate_l = b - a - upper, b - a - lower
    da, db = a * rate_u, b * rate_l
    bend = 1 + da - db
    return factor, rest, a, -b, da, -db, da * rate_u - a * bend, b * bend - db * rate_l


@helper
def _cloglog(upper: float, lower: float, gap: float) -> Cell:
    """p = exp(−eˡ) (1 − exp(−Δ)), with Δ = eᵘ − eˡ."""
    hazard = math.exp(lower)
    width = math.exp(upper) * gap if upper < 700 else math.inf
    if width > 700:
        return 1.0, -hazard, 0.0, -hazard, 0.0, -hazard, 0.0, -hazard
    factor, rest, share = gap, upper, 1.0  # share is Δ / (exp(Δ) − 1)
    if width >= 1e-100:
        grown = math.expm1(width)
        factor, rest, share = grown / (1 + grown), 0.0, width / grown
    a = share / gap
    b, whole = hazard + a * (1 - gap), share + width
    da, db = a * (1 - whole), b * (1 - share)
    da2, db2 = da * (1 - whole) - a * whole * (1 - share), db * (1 - share) - b * share * (1 - whole)
    return factor, rest - hazard, a, -b, da, -db, da2, -db2


@inline
def _closed(tile: Array, j: int) -> tuple[float, float]:
    """A cell's bounds with 0 for an open end, which only ever multiplies zeros."""
    upper, lower = tile[j], tile[_LOWER + j]
    return upper if upper < math.inf else 0.0, lower if lower > -math.inf else 0.0


class Kernels(NamedTuple):
    """See `Cells`. Both take ``bounds`` as in `RatingCells`, and a `new_tile`."""

    along: Callable[..., None]
    at_nodes: Callable[..., None]


@cache
def for_link(link: int, scaled: bool) -> Kernels:
    """``scaled`` says whether the rows have a third argument, their log scale."""

    def along(bounds: Array, shift: Array, tile: Array, logs: Array, table: Array) -> None:
        for first in range(0, len(shift), _TILE):
            size = _TILE if first + _TILE < len(shift) else len(shift) - first
            for j in range(size):
                i = np.uint32(first + j)
                move = bounds[3, i] * shift[i]
                tile[j], tile[_LOWER + j], tile[_GAP + j] = bounds[0, i] - move, bounds[1, i] - move, bounds[2, i]
            _fill(link, tile, size)
            for j in range(size):
                i, du3, dl3 = np.uint32(first + j), tile[_DU3 + j], tile[_DL3 + j]
                s = bounds[3, i]
                logs[i], du, dl, du2, dl2 = _load(tile, j)
                table[0, 0, i], table[1, 0, i], table[2, 0, i] = s * du, -s * s * du2, s * s * s * du3
                table[0, 1, i], table[1, 1, i], table[2, 1, i] = s * dl, -s * s * dl2, s * s * s * dl3
                if scaled:
                    upper, lower = _closed(tile, j)
                    table[0, 2, i] = -upper * du - lower * dl
                    table[1, 2, i] = s * (du + dl + upper * du2 + lower * dl2)
                    table[2, 2, i] = -s * s * (2 * (du2 + dl2) + upper * du3 + lower * dl3)

    def at_nodes(bounds: Array, start: int, shift: Array, tile: Array, firsts: Array, seconds: Array) -> None:
        # A tile holds whole rows, or a run of one row's nodes. Unsigned indices let the loops over them vectorise.
        rows, nodes = shift.shape
        width = _TILE if nodes > _TILE else nodes
        height = _TILE // width
        for top in range(0, rows, height):
            bottom = top + height if top + height < rows else rows
            for left in range(0, nodes, width):
                run = width if left + width < nodes else nodes - left
                for i in range(top, bottom):
                    row = start + i
                    upper, lower, gap, s = bounds[0, row], bounds[1, row], bounds[2, row], bounds[3, row]
                    for k in range(run):
                        j, move = np.uint32((i - top) * run + k), s * shift[i, np.uint32(left + k)]
                        tile[j], tile[_LOWER + j], tile[_GAP + j] = upper - move, lower - move, gap
                _fill(link, tile, (bottom - top) * run)
                for i in range(top, bottom):
                    s = bounds[3, start + i]
                    for k in range(run):
                        j, q = np.uint32((i - top) * run + k), np.uint32(left + k)
                        value, du, dl, du2, dl2 = _load(tile, j)
                        if not value > -1e100:
                            value, du, dl, du2, dl2 = -math.inf, 0.0, 0.0, 0.0, 0.0
                        firsts[i, 0, q], firsts[i, 1, q], firsts[i, 2, q] = value, s * du, s * dl
                        ul = -du * dl
                        uu, ll = du2 - ul, dl2 - ul
                        if seconds.shape[1]:
                            seconds[i, 0, q], seconds[i, 1, q], seconds[i, 2, q] = s * s * uu, s * s * ul, s * s * ll
                        if scaled:
                            upper, lower = _closed(tile, j)
                            firsts[i, 3, q] = -upper * du - lower * dl
                            if seconds.shape[1]:
                                us, ls = du + upper * uu + lower * ul, dl + upper * ul + lower * ll
                                seconds[i, 3, q], seconds[i, 4, q] = -s * us, -s * ls
                                seconds[i, 5, q] = upper * us + lower * ls

    for function in (along, at_nodes):
        function.__qualname__ += f"_{link}{'_scaled' * scaled}"  # numba names its files so
    return Kernels(kernel(**BARE)(along), kernel(**BARE)(at_nodes))
