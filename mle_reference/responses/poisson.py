"""The Poisson count, which any count's distribution is where τ is held at 0. A row's one argument is log μ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.compiled import kernel
from mle_reference.latent.response import Cells, Term
from mle_reference.responses.cells import BaseCells
from mle_reference.responses.counts import LogNormalCells
from mle_reference.responses.kernels.saddle_point import half_deviance, stirling_rest
from mle_reference.responses.predictors import Predictor

_HIGHEST = 200.0  # of a log mean. Beyond it the derivatives overflow, and the probability is taken as 0
_CANCELS_FROM = 1e4  # the count from which y log μ − μ loses digits that a search needs


@dataclass(frozen=True, eq=False)
class PoissonCells(BaseCells):
    counts: Array
    table: Array  # (3, rows): log μ, and the `_constants`
    terms: Sequence[Term]
    direction = np.ones(1)
    concave = True

    @property
    def possible(self) -> bool:
        return bool(np.isfinite(self.table).all())

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        _at_nodes(self.counts, self.table, start, shift, firsts, seconds)

    def along(self, shift: Array) -> tuple[Array, Array]:
        y = self.counts
        eta = self.table[0] + shift
        table = np.empty((3, 1, len(shift)))
        mean = np.exp(eta)
        table[0, 0], table[1:, 0] = y - mean, -mean
        return self.table[2] + y * (eta - self.table[1]) + table[0, 0], table

    def guide(self) -> Cells | None:
        return LogNormalCells.if_far(self.counts, self.table[0], 0.0, self.direction)


@dataclass(frozen=True, eq=False)
class PoissonRows:
    """A `Response`."""

    counts: Array
    mean: Predictor
    constants: Array
    direction = PoissonCells.direction

    @classmethod
    def of(cls, counts: Array, mean: Predictor) -> Self:
        return cls(counts, mean, _constants(floats(counts)))

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.counts[rows], self.mean.take(rows), self.constants[:, rows])

    def moved(self, shift: Array) -> Self:
        return replace(self, mean=self.mean.moved(shift))

    def at(self, x: Array) -> PoissonCells:
        table = floats(np.concatenate([self.mean.linear(x)[None], self.constants]))
        return PoissonCells(floats(self.counts), table, (self.mean.term(0),))


@kernel()
def _constants(counts: Array) -> Array:
    """(2, rows): log y, and the log-probability of y at a mean of y."""
    constants = np.zeros((2, len(counts)))
    for i, y in enumerate(counts):
        constants[0, i] = math.log(max(y, 1.0))
        constants[1, i] = -stirling_rest(y)
    return constants


@kernel()
def _at_nodes(counts: Array, table: Array, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
    for i in range(len(shift)):
        y = counts[start + i]
        eta = table[0, start + i]
        log_y = table[1, start + i]
        peak = table[2, start + i]
        for q in range(shift.shape[1]):
            here = eta + shift[i, q]
            possible = here < _HIGHEST
            mean = math.exp(here) if possible else 0.0
            firsts[i, 0, q] = peak + y * (here - log_y) + (y - mean) if possible else -math.inf
            if y > _CANCELS_FROM and abs(y - mean) < 0.1 * y:
                firsts[i, 0, q] = peak - half_deviance(y, mean, y - mean)
            firsts[i, 1, q] = y - mean if possible else 0.0
            if seconds.shape[1]:
                seconds[i, 0, q] = -mean
