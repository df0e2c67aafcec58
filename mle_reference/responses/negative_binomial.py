"""The negative binomial: a Poisson count with a gamma factor, whose variance is μ + τμ²."""

from functools import cached_property

import numpy as np
from scipy import special

from mle_reference.arrays import Array, floats, quiet
from mle_reference.responses.counts import (
    SUMMED,
    CountCells,
    CountDistribution,
    MixingDistribution,
    Random,
    draw_poisson,
)
from mle_reference.responses.kernels import negative_binomial as kernels

_LEAST_TAU = 1e-100  # stands for 0, so that the gamma's shape 1/τ is finite


class NegativeBinomialCells(CountCells):
    concave = True

    @cached_property
    def _peaks(self) -> Array:
        return kernels.peaks_of(self.counts, self.table[1])

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        kernels.at_nodes(self.counts, self.table, self._peaks, start, shift, firsts, seconds)

    def along(self, shift: Array) -> tuple[Array, Array]:
        (logs, d_a, d_t), (d_aa, d_at, _) = self.at_shift(shift, True)
        mean = np.exp(np.minimum(self.table[0] + shift, 300))
        _, tau, slope, _ = self.table
        shrink = 1 / (1 + tau * mean)
        d_aat = -mean * shrink * (self.counts * shrink + 2 * d_aa) * slope
        return logs, np.array([[d_a, d_t], [d_aa, d_at], [d_aa * (2 * shrink - 1), d_aat]])


@quiet
def log_mass(counts: Array | float, means: Array, taus: Array) -> Array:
    y, mean, tau = np.broadcast_arrays(counts, means, taus)
    table = np.array([np.log(mean.ravel()), tau.ravel(), *np.zeros((2, y.size))])
    values = NegativeBinomialCells(floats(y.ravel()), table).at_shift(np.zeros(y.size), False)[0][0]
    return np.where(np.isnan(mean + tau), np.nan, values.reshape(y.shape))


@quiet
def log_tails(counts: Array | float, means: Array, taus: Array) -> tuple[Array, Array]:
    """By the incomplete beta function, at whichever of its two arguments is the smaller."""
    y = np.add(counts, 1.0)
    odds = np.maximum(taus, _LEAST_TAU) * means
    shape = 1 / np.maximum(taus, _LEAST_TAU)
    low = odds < 1
    arguments = np.where(low, y, shape), np.where(low, shape, y), np.minimum(odds, 1) / (1 + odds)
    inner, outer = special.betainc(*arguments), special.betaincc(*arguments)
    below, above = np.where(low, outer, inner), np.where(low, inner, outer)
    if (poisson := taus * (y + means) < 1e-13).any():
        below = np.where(poisson, special.gammaincc(y, means), below)
        above = np.where(poisson, special.gammainc(y, means), above)
    return np.log(below), np.log(above)


@quiet
def quick_cdf(counts: Array | float, means: Array, taus: Array) -> Array:
    """A large count is taken as gamma, unless it is Poisson."""
    y, mean, tau = np.broadcast_arrays(np.add(counts, 1.0), means, taus)
    poisson, below = tau * (y + mean) < 1e-8, np.empty(y.shape)
    small, large = ~poisson & ~(y > SUMMED), ~poisson & (y > SUMMED)
    below[poisson] = special.gammaincc(y[poisson], mean[poisson])
    below[small] = special.betainc(1 / tau[small], y[small], 1 / (1 + tau[small] * mean[small]))
    scale = 1 + tau[large] * mean[large]
    below[large] = special.gammainc(mean[large] / scale, (y[large] - 0.5) / scale)
    return below


def log_zero(means: Array, taus: Array) -> Array:
    taus = np.maximum(taus, _LEAST_TAU)
    return -np.log1p(taus * means) / taus


def draw_factors(taus: Array, rng: Random) -> Array:
    taus = np.maximum(taus, _LEAST_TAU)
    return np.asarray(rng.gamma(1 / taus, taus))


def _log_density(w: Array, tau: Array) -> Array:
    return (w - np.expm1(w)) / tau


def _reach(tau: Array) -> tuple[Array, Array]:
    return np.maximum(-9 * np.sqrt(tau) - 40 * tau, -600), np.log1p(9 * np.sqrt(tau) + 45 * tau)


def draw_positive(means: Array, taus: Array, rng: Random) -> Array:
    """Take the count as events in unit time. Draw how much of μ has passed at the first, v given that, and the rest."""
    taus = np.maximum(taus, _LEAST_TAU)[:, None]
    hazard = -np.log1p(rng.uniform(size=means.shape) * np.expm1(log_zero(means, taus)))
    passed = np.expm1(taus * hazard) / taus
    return 1 + draw_poisson(np.maximum(means - passed, 0) * rng.gamma(1 / taus + 1, 1 / (1 / taus + passed)), rng)


def factor_given_counts(counts: Array, means: Array, taus: Array, probabilities: Array) -> Array:
    """It is gamma again."""
    shape, rate = (1 / np.maximum(taus, 1e-15) + each.sum(axis=1) for each in (counts, means))
    return np.column_stack([special.gammaincinv(shape, probabilities) / rate, shape / rate**2])


NEGATIVE_BINOMIAL = CountDistribution(
    key="negative_binomial",
    name="negative binomial",
    cells=NegativeBinomialCells,
    log_mass=log_mass,
    log_tails=log_tails,
    log_zero=log_zero,
    factor=MixingDistribution(draw_factors, _log_density, _reach, gamma=True),
    draw_positive=draw_positive,
    factor_given_counts=factor_given_counts,
    quick_cdf=quick_cdf,
)
