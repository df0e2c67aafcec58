"""One count with the mean μ and the variance μ + τμ²: what its distribution supplies, and its rows as a response.

A row's arguments are log μ and the linear predictor of τ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent.response import Cells, Term
from mle_reference.responses.cells import BaseCells
from mle_reference.responses.predictors import Predictor

Random = np.random.Generator | np.random.RandomState

LEAST_MEAN = 1e-60  # what τ is divided by under a linear variance, where the mean is smaller still
SUMMED = 300  # the largest count whose `quick_cdf` is exact
_FAR = 3.0  # a log mean this far from the count's logarithm is a poor start for Newton's method
_NORMAL_FROM = 1e11  # NumPy's Poisson sampler loses digits here, and a Poisson's skewness is 3e-6


@dataclass(frozen=True, eq=False)
class CountCells(BaseCells):
    """A distribution adds `at_nodes`."""

    counts: Array
    table: Array  # (4, rows): log μ, τ, and the two derivatives of τ in its predictor
    terms: Sequence[Term] = ()
    direction = np.array([1.0, 0.0])

    @property
    def possible(self) -> bool:
        return bool(np.isfinite(self.table).all())

    def guide(self) -> Cells | None:
        return LogNormalCells.if_far(self.counts, self.table[0], self.table[1], self.direction)


@dataclass(frozen=True, eq=False)
class LogNormalCells(BaseCells):
    """A guide to the mode, which takes the log of a count as normal."""

    gap: Array  # between the count's logarithm and log μ
    precision: Array
    direction: Array
    terms = ()

    @classmethod
    def if_far(cls, counts: Array, log_means: Array, taus: Array | float, direction: Array) -> Self | None:
        gap = np.log(counts + 0.5) - log_means
        far = (np.abs(gap) > _FAR) & ((counts > 20) | (log_means > _FAR))
        return cls(gap, 1 / (1 / (counts + 0.5) + taus), direction) if far.any() else None

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        rows = slice(start, start + len(shift))
        gap = self.gap[rows, None] - shift
        precision = self.precision[rows, None]
        firsts[:], seconds[:] = 0.0, 0.0
        firsts[:, 0] = -precision * gap * gap / 2
        firsts[:, 1] = precision * gap
        seconds[:, :1] = -precision[:, None]


class MixingDistribution(NamedTuple):
    """The distribution of v, given its variance."""

    draw: Callable[[Array, Random], Array]
    log_density: Callable[[Array, Array], Array]  # of log v, but for a constant
    reach: Callable[[Array], tuple[Array, Array]]  # the ends of log v, beyond which its density adds nothing
    gamma: bool  # which of its two factors `kernels.own_factors` is to integrate


@dataclass(frozen=True, eq=False)
class CountDistribution:
    """A Poisson count whose mean is multiplied by a factor v, with the mean 1 and the variance τ.

    The functions broadcast their arguments, and must hold at τ = 0, which is the Poisson.
    """

    key: str  # the name of its response in both engines
    name: str  # what a comparison of models calls it
    cells: Callable[..., CountCells]  # from the fields of `CountCells`
    factor: MixingDistribution
    log_mass: Callable[..., Array]  # (counts, μ, τ) to log P(Y = count)
    log_tails: Callable[..., tuple[Array, Array]]  # the same to log P(Y ≤ count) and log P(Y > count)
    log_zero: Callable[[Array, Array], Array]  # (μ, τ) to log P(Y = 0)
    draw_positive: Callable[[Array, Array, Random], Array]  # as `draw`, given that the one count is not 0
    # From (rows, counts) counts and μ, and each row's τ and probability: (rows, 2), v's quantile and variance.
    factor_given_counts: Callable[[Array, Array, Array, Array], Array]
    quick_cdf: Callable[..., Array]  # (counts, μ, τ) to P(Y ≤ count), for quantiles. A large one may be off by 1
    quadratic: "CountDistribution | None" = None  # what `linear_variance` made this one from, if it did

    @property
    def power(self) -> int:
        """Of μ in the variance μ + τμ^power."""
        return 1 if self.quadratic else 2

    def factor_variance(self, means: Array, taus: Array) -> Array:
        """That of v."""
        return taus if self.power == 2 else taus / np.maximum(means, LEAST_MEAN)

    def draw(self, means: Array, taus: Array, rng: Random) -> Array:
        """Counts as floats, from (rows, counts) μ and each row's τ. Those of a row share one v."""
        return draw_poisson(means * self.factor.draw(self.factor_variance(means, taus[:, None]), rng), rng)

    def scores(self, counts: Array, means: Array, taus: Array) -> Array:
        """(2, rows): the derivatives of the log-probability by log μ and by τ."""
        table = np.array([np.log(means), taus, np.ones(len(taus)), np.zeros(len(taus))])
        return self.cells(floats(counts), table).at_shift(np.zeros(len(taus)), False)[0][1:]


@dataclass(frozen=True, eq=False)
class CountRows:
    """A `Response`."""

    distribution: CountDistribution
    counts: Array
    mean: Predictor
    dispersion: Predictor
    direction = CountCells.direction

    def take(self, rows: Array | slice) -> Self:
        return replace(self, counts=self.counts[rows], mean=self.mean.take(rows), dispersion=self.dispersion.take(rows))

    def moved(self, shift: Array) -> Self:
        return replace(self, mean=self.mean.moved(shift))

    def at(self, x: Array) -> CountCells:
        table = np.concatenate([self.mean.linear(x)[None], self.dispersion.variance(x)])
        return self.distribution.cells(floats(self.counts), table, (self.mean.term(0), self.dispersion.term(1)))


def log_complement(log_p: Array) -> Array:
    """log(1 − p)."""
    return np.where(log_p > -0.7, np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def draw_poisson(rates: Array, rng: Random) -> Array:
    """Poisson counts as floats, of any size."""
    huge = ~(rates < _NORMAL_FROM)
    counts = np.array(rng.poisson(np.where(huge, 0, rates)), float)
    counts[huge] = np.rint(rates[huge] * (1 + rng.standard_normal(int(huge.sum())) / np.sqrt(rates[huge])))
    return counts


def whole(counts: Array) -> Array:
    """Drawn counts as integers, unless one is missing or too large for them."""
    return counts.astype(np.int64) if (counts < 2.0**63).all() else counts
