"""A hurdle for any response: P(0) = ν, and P(y) = (1 − ν)p(y)/(1 − p(0))."""

import math
from dataclasses import dataclass, replace
from typing import Self

from mle_reference.arrays import Array
from mle_reference.compiled import kernel
from mle_reference.latent.response import Cells, Response
from mle_reference.responses.cells import visit
from mle_reference.responses.zeros import ZeroCells, ZeroRows

_SURELY_ZERO = -1e-90  # a log p(0) above this leaves no digits for a positive count, which is taken as impossible


@dataclass(frozen=True, eq=False)
class HurdleCells(ZeroCells):
    at_zero: Cells

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        own, zero = (
            visit(cells, len(self.direction) - 1, start, shift, bool(seconds.shape[1]))
            for cells in (self.inner, self.at_zero)
        )
        _truncate(self.table[start : start + len(shift)], *own, *zero, firsts, seconds)


@kernel()
def _truncate(
    table: Array, own: Array, own_seconds: Array, zero: Array, zero_seconds: Array, firsts: Array, seconds: Array
) -> None:
    """``own`` and ``zero`` hold log p(y) and log p(0), each with its first derivatives."""
    size, pairs = own.shape[1] - 1, own_seconds.shape[1]
    firsts[:], seconds[:] = 0.0, 0.0
    for i in range(len(table)):
        is_zero, logit, log_rest, nu, spread = table[i, 0], table[i, 1], table[i, 2], table[i, 3], table[i, 4]
        for q in range(firsts.shape[2]):
            firsts[i, 0, q], firsts[i, size + 1, q] = logit + log_rest, is_zero - nu
            if pairs:
                seconds[i, pairs + size, q] = -spread
            if is_zero:
                continue
            k = 0
            odds = 1 / math.expm1(min(-min(zero[i, 0, q], _SURELY_ZERO), 700.0))
            firsts[i, 0, q] = own[i, 0, q] + math.log1p(odds) + log_rest if zero[i, 0, q] < _SURELY_ZERO else -math.inf
            for a in range(size):
                gradient = odds * zero[i, 1 + a, q]
                firsts[i, 1 + a, q] = own[i, 1 + a, q] + gradient
                for b in range(a + 1 if pairs else 0):
                    curvature = odds * zero_seconds[i, k, q] + gradient * (1 + odds) * zero[i, 1 + b, q]
                    seconds[i, k, q] = own_seconds[i, k, q] + curvature
                    k += 1


@dataclass(frozen=True, eq=False)
class Hurdle(ZeroRows):
    """A `Response`."""

    at_zero: Response  # the same rows, each with a response of 0

    def take(self, rows: Array | slice) -> Self:
        return replace(super().take(rows), at_zero=self.at_zero.take(rows))

    def moved(self, shift: Array) -> Self:
        return replace(super().moved(shift), at_zero=self.at_zero.moved(shift))

    def at(self, x: Array) -> HurdleCells:
        return HurdleCells(*self.parts(x), self.at_zero.at(x))
