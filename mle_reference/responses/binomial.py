"""Successes out of some trials, each with the probability F(η). A row's one argument is η."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.compiled import kernel
from mle_reference.latent.response import Cells, Term
from mle_reference.responses.cells import BaseCells
from mle_reference.responses.kernels.links import CAUCHIT, CLOGLOG, LOGIT, LOGLOG, log_tails
from mle_reference.responses.kernels.saddle_point import half_deviance, stirling_rest
from mle_reference.responses.predictors import Predictor

_CANCELS_FROM = 1e4  # the number of trials from which the plain formula loses digits that a search needs
_FAR = 5.0  # in a double exponential tail, from where Newton's method crawls


@dataclass(frozen=True, eq=False)
class BinomialCells(BaseCells):
    link: int
    table: Array  # see `_table`
    eta: Array
    terms: Sequence[Term]
    direction = np.ones(1)

    @property
    def concave(self) -> bool:
        return self.link != CAUCHIT

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        _at_nodes(self.link, self.table, self.eta, start, shift, firsts, seconds)

    def along(self, shift: Array) -> tuple[Array, Array]:
        """As three more derivatives, since the one argument is the predictor."""
        firsts, higher = np.empty((len(shift), 2, 1)), np.empty((len(shift), 2, 1))
        self.at_nodes(0, floats(shift[:, None]), firsts, higher)
        return firsts[:, 0, 0], np.array([firsts[:, 1].T, higher[:, 0].T, higher[:, 1].T])

    def guide(self) -> Cells | None:
        far = (self.link == CLOGLOG and self.eta.max() > _FAR) or (self.link == LOGLOG and self.eta.min() < -_FAR)
        return replace(self, link=LOGIT) if far else None


@dataclass(frozen=True, eq=False)
class BinomialRows:
    """A `Response`. ``link`` is a `Link.code`."""

    link: int
    table: Array
    mean: Predictor
    direction = BinomialCells.direction

    @classmethod
    def of(cls, link: int, successes: Array, trials: Array, mean: Predictor) -> Self:
        return cls(link, _table(floats(successes), floats(trials)), mean)

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.link, floats(self.table[rows]), self.mean.take(rows))

    def moved(self, shift: Array) -> Self:
        return replace(self, mean=self.mean.moved(shift))

    def at(self, x: Array) -> BinomialCells:
        return BinomialCells(self.link, self.table, self.mean.linear(x), (self.mean.term(0),))


@kernel()
def _table(successes: Array, trials: Array) -> Array:
    """(rows, 4): the successes, the failures, their log-probability at their own share, and log(n choose k)."""
    table = np.zeros((len(trials), 4))
    for i, n in enumerate(trials):
        k, m = successes[i], n - successes[i]
        table[i, 0], table[i, 1] = k, m
        if k > 0 and m > 0:
            table[i, 2] = stirling_rest(n) - stirling_rest(k) - stirling_rest(m)
            table[i, 3] = table[i, 2] + k * math.log1p(m / k) + m * math.log1p(k / m)
    return table


@kernel()
def _at_nodes(link: int, table: Array, eta: Array, start: int, shift: Array, firsts: Array, higher: Array) -> None:
    """``higher`` takes as many of the second and the third derivative as it has room for."""
    for i in range(len(shift)):
        k = table[start + i, 0]
        m = table[start + i, 1]
        peak = table[start + i, 2]
        ways = table[start + i, 3]
        for q in range(shift.shape[1]):
            yes, no = log_tails(link, eta[start + i] + shift[i, q])
            value = ways + (k * yes[0] if k else 0.0) + (m * no[0] if m else 0.0)
            if k + m > _CANCELS_FROM and k and m and value > -1e3:
                hits, misses = (k + m) * math.exp(yes[0]), (k + m) * math.exp(no[0])
                gap = k - hits if k < m else misses - m
                value = peak - half_deviance(k, hits, gap) - half_deviance(m, misses, -gap)
            a, b = (k, m) if value > -math.inf else (0.0, 0.0)
            firsts[i, 0, q], firsts[i, 1, q] = value, a * yes[1] + b * no[1]
            for order in range(higher.shape[1]):
                higher[i, order, q] = a * yes[2 + order] + b * no[2 + order]
