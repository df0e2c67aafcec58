"""A hurdle for any response: P(0) = ν, and P(y) = (1 − ν)p(y)/(1 − p(0))."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.response import Cells, Response
from mle_reference.responses.cells import chained, visit
from mle_reference.responses.counts import log_complement
from mle_reference.responses.zeros import ZeroCells, ZeroRows

_SURELY_ZERO = -1e-90  # a log p(0) above this leaves no digits for a positive count, which is taken as impossible


@dataclass(frozen=True, eq=False)
class HurdleCells(ZeroCells):
    at_zero: Cells

    def amend(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        zero = visit(self.at_zero, len(self.direction) - 1, start, shift, bool(seconds.shape[1]))
        log_zero = np.minimum(zero[0][:, 0], _SURELY_ZERO)
        odds = 1 / np.expm1(-log_zero)
        slopes, bends = chained(*zero, odds, odds * (1 + odds))
        firsts[:, 0] -= np.where(log_zero < _SURELY_ZERO, log_complement(log_zero), np.inf)
        firsts[:, 1:-1] += slopes
        seconds[:, : bends.shape[1]] += bends
        zeros = np.flatnonzero(self.is_zero[start : start + len(shift)])
        firsts[zeros], seconds[zeros] = 0.0, 0.0
        firsts[zeros, 0], firsts[zeros, -1] = self.logit[start + zeros, None], 1.0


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
