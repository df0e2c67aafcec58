"""Counts that share a factor, and perhaps have one each of their own. Random effects move all their means alike.

A row's arguments are each log μ_j, the predictor of each own τ_j if there are any, and that of the shared τ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats, quiet
from mle_reference.latent.response import Cells, Term
from mle_reference.responses.cells import BaseCells, pairs_of, visit
from mle_reference.responses.counts import CountDistribution, LogNormalCells
from mle_reference.responses.inverse_gaussian import log_mass, row_terms
from mle_reference.responses.kernels.inverse_gaussian import split_constants
from mle_reference.responses.kernels.own_factors import integrate_rows
from mle_reference.responses.predictors import Predictor


@dataclass(frozen=True, eq=False)
class SeveralCounts:
    """A `Response`. A missing count is 0, and its log μ is −inf."""

    distribution: CountDistribution
    counts: Array  # (rows, counts)
    predictors: Sequence[Predictor]  # one for each argument
    constants: Array  # what the counts alone add to the multinomial split of each row's total

    @classmethod
    def of(cls, distribution: CountDistribution, counts: Array, predictors: Sequence[Predictor]) -> Self:
        totals = counts.sum(axis=1)
        return cls(distribution, counts, predictors, split_constants(floats(counts)) - log_mass(totals, totals, 0.0))

    @property
    def direction(self) -> Array:
        return 1.0 * (np.arange(len(self.predictors)) < self.counts.shape[1])

    def take(self, rows: Array | slice) -> Self:
        predictors = [each.take(rows) for each in self.predictors]
        return replace(self, counts=self.counts[rows], predictors=predictors, constants=self.constants[rows])

    def moved(self, shift: Array) -> Self:
        pairs = zip(self.predictors, self.direction, strict=True)
        return replace(self, predictors=[predictor.moved(share * shift) for predictor, share in pairs])

    def at(self, x: Array) -> "SeveralCells":
        width = self.counts.shape[1]
        log_means = np.column_stack([mean.linear(x) for mean in self.predictors[:width]])
        *own, shared = self.predictors[width:]
        links = [*(each.variance(x) for each in own), shared.root(x) if own else shared.variance(x)]
        terms = [predictor.term(k) for k, predictor in enumerate(self.predictors)]
        fields = self.distribution, floats(self.counts), log_means, np.array(links), self.direction, terms
        return OwnFactorCells(*fields) if own else SharedFactorCells(*fields, self.constants)


@dataclass(frozen=True, eq=False)
class SeveralCells(BaseCells):
    distribution: CountDistribution
    counts: Array
    log_means: Array
    links: Array  # (factors, 3, rows): each τ, but √τ for a shared one beside others, and two derivatives
    direction: Array
    terms: Sequence[Term]
    concave = True

    @cached_property
    def log_totals(self) -> Array:
        """log M, where M = Σμ."""
        top = np.max(list(self.log_means.T), axis=0)
        return top + np.log(np.exp(self.log_means.T - top).sum(axis=0))

    @property
    def possible(self) -> bool:
        return bool(np.isfinite(self.log_totals).all() and np.isfinite(self.links).all())

    def guide(self) -> Cells | None:
        spread = self.links[-1, 0] if len(self.links) == 1 else self.links[-1, 0] ** 2 + self.links[:-1, 0].mean(axis=0)
        return LogNormalCells.if_far(self.counts.sum(axis=1), self.log_totals, spread, self.direction)


@dataclass(frozen=True, eq=False)
class SharedFactorCells(SeveralCells):
    """The total s is one count with the mean M. It is split as a multinomial with the shares π = μ/M."""

    constants: Array

    @cached_property
    def _total(self) -> Cells:
        return self.distribution.cells(self.counts.sum(axis=1), np.vstack([self.log_totals, self.links[0]]))

    @cached_property
    @quiet
    def _split(self) -> tuple[Array, Array]:
        """The shares, and the multinomial's log-probability: that of Poisson counts, over that of their total."""
        totals = self.counts.sum(axis=1)
        log_shares = self.log_means - self.log_totals[:, None]
        logs = np.log(totals)[:, None] + log_shares
        return np.exp(log_shares), row_terms(self.counts, np.exp(logs), 0.0, logs)[0][0] + self.constants

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        rows, width = slice(start, start + len(shift)), self.counts.shape[1]
        first, second = visit(self._total, 2, start, shift, bool(seconds.shape[1]))
        counts, shares = self.counts[rows, :, None], self._split[0][rows, :, None]
        totals, d_a = counts.sum(axis=1, keepdims=True), first[:, 1:2]
        firsts[:, 0] = first[:, 0] + self._split[1][rows, None]
        firsts[:, -1] = first[:, 2]
        firsts[:, 1:-1] = (counts - totals * shares) + shares * d_a
        if seconds.shape[1]:
            (later, earlier), rate = pairs_of(width), totals - d_a  # which is E[vM | y]
            apart = shares[:, later] * (shares[:, earlier] - (later == earlier)[:, None])
            seconds[:, : len(later)] = shares[:, later] * shares[:, earlier] * second[:, :1] + rate * apart
            seconds[:, len(later) : -1] = shares * second[:, 1:2]
            seconds[:, -1] = second[:, 2]


class OwnFactorCells(SeveralCells):
    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        rows, width = slice(start, start + len(shift)), self.counts.shape[1]
        spreads, slopes, curvatures = self.links[..., rows].swapaxes(0, 1)
        later, earlier = pairs_of(len(self.direction))
        rates = np.hstack([np.ones((len(shift), width)), slopes.T])
        factors = np.arange(width, len(self.direction))
        own = floats(spreads[:-1, 0])
        roots = floats(spreads[-1])
        size = rates.shape[1] if seconds.shape[1] else 0
        out = np.empty((len(shift), 2))
        first = np.empty(rates.shape)
        second = np.empty((len(shift), size, size))
        for q, shifts in enumerate(shift.T):
            means = np.exp(self.log_means[rows] + shifts[:, None])
            integrate_rows(self.counts[rows], means, own, roots, self.distribution.factor.gamma, out, first, second)
            impossible = ~np.isfinite(out[:, 0])
            out[impossible], first[impossible], second[impossible] = -np.inf, 0.0, 0.0
            firsts[:, 0, q], firsts[:, 1:, q] = out[:, 0], first * rates
            if size:
                second[:, width:] *= rates[:, width:, None] * rates[:, None]
                second[:, factors, factors] += first[:, width:] * curvatures.T
                seconds[..., q] = second[:, later, earlier]


def own_integrals(gamma: bool, counts: Array, means: Array, own: Array, taus: Array) -> tuple[Array, Array]:
    """log P and E[v | y] for counts with their own factors. A missing count has a count and a mean of 0."""
    rows, width = counts.shape
    out = np.empty((rows, 2))
    first = np.empty((rows, 2 * width + 1))
    none = np.empty((rows, 0, 0))
    integrate_rows(floats(counts), floats(means), floats(np.maximum(own, 0)), np.sqrt(taus), gamma, out, first, none)
    return out[:, 0], out[:, 1]
