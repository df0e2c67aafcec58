"""Counts that share an inverse Gaussian factor, and perhaps have one each of their own.

A row's arguments are each log μ_j, the predictor of each own τ_j if there are any, and that of the shared τ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent.response import Term
from mle_reference.responses.cells import BaseCells, pairs_of
from mle_reference.responses.inverse_gaussian import row_terms
from mle_reference.responses.kernels.inverse_gaussian import split_constants
from mle_reference.responses.kernels.own_factors import integrate_rows
from mle_reference.responses.predictors import Predictor

Derivatives = tuple[Array, Array, Array]  # (rows,), (rows, arguments), and the lower triangle of the second ones


@dataclass(frozen=True, eq=False)
class SeveralCounts:
    """A `Response`. A missing count is 0, and its log μ is −inf."""

    counts: Array  # (rows, counts)
    predictors: Sequence[Predictor]  # one for each argument

    @property
    def direction(self) -> Array:
        return 1.0 * (np.arange(len(self.predictors)) < self.counts.shape[1])

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.counts[rows], [predictor.take(rows) for predictor in self.predictors])

    def moved(self, shift: Array) -> Self:
        pairs = zip(self.predictors, self.direction, strict=True)
        return replace(self, predictors=[predictor.moved(share * shift) for predictor, share in pairs])

    def at(self, x: Array) -> "SeveralCells":
        width = self.counts.shape[1]
        log_means = np.column_stack([mean.linear(x) for mean in self.predictors[:width]])
        *own, shared = self.predictors[width:]
        links = [*(each.variance(x) for each in own), shared.root(x) if own else shared.variance(x)]
        terms = [predictor.term(k) for k, predictor in enumerate(self.predictors)]
        return SeveralCells(floats(self.counts), log_means, np.array(links), self.direction, terms)


@dataclass(frozen=True, eq=False)
class SeveralCells(BaseCells):
    counts: Array
    log_means: Array
    links: Array  # (factors, 3, rows): each τ, but √τ for a shared one beside others, and two derivatives
    direction: Array
    terms: Sequence[Term]
    concave = True

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        rows, width = slice(start, start + len(shift)), self.counts.shape[1]
        (spreads, slopes, bends), (later, earlier) = self.links[..., rows].swapaxes(0, 1), pairs_of(len(self.direction))
        rates, factors = np.hstack([np.ones((len(shift), width)), slopes.T]), np.arange(width, len(self.direction))
        derivatives = _own_factors if len(spreads) > 1 else _shared_factor
        for q, shifts in enumerate(shift.T):
            value, first, second = derivatives(self.counts[rows], self.log_means[rows] + shifts[:, None], spreads)
            firsts[:, 0, q], firsts[:, 1:, q] = value, first * rates
            if seconds.shape[1]:
                second[:, width:] *= rates[:, width:, None] * rates[:, None]
                second[:, factors, factors] += first[:, width:] * bends.T
                seconds[..., q] = second[:, later, earlier]


def own_integrals(counts: Array, means: Array, own: Array, taus: Array) -> tuple[Array, Array]:
    """log P and E[v | y] for counts with their own factors. A missing count has a count and a mean of 0."""
    rows, width = counts.shape
    out, first, none = np.empty((rows, 2)), np.empty((rows, 2 * width + 1)), np.empty((rows, 0, 0))
    integrate_rows(floats(counts), floats(means), floats(np.maximum(own, 0)), np.sqrt(taus), out, first, none)
    return out[:, 0], out[:, 1]


def _shared_factor(counts: Array, log_means: Array, spreads: Array) -> Derivatives:
    (value, d_t, d_tt, d_at, between, _), (shares, scores, within) = row_terms(
        counts, np.exp(log_means), spreads[0], log_means
    )
    width = counts.shape[1]
    second = np.zeros((width + 1, width + 1, len(counts)))
    second[:width, :width] = between * shares * shares[:, None]
    second[range(width), range(width)] = within
    second[width, :width], second[width, width] = d_at * shares, d_tt
    return value + split_constants(counts), np.vstack([scores, d_t]).T, second.transpose(2, 0, 1)


def _own_factors(counts: Array, log_means: Array, spreads: Array) -> Derivatives:
    rows, size = len(counts), 2 * counts.shape[1] + 1
    out, first, second = np.empty((rows, 2)), np.empty((rows, size)), np.empty((rows, size, size))
    integrate_rows(counts, np.exp(log_means), floats(spreads[:-1, 0]), floats(spreads[-1]), out, first, second)
    return out[:, 0], first, second
