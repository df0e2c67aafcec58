"""The negative binomial: a Poisson count with a gamma factor, whose variance is μ + τμ².

Its log-probability is that at μ = y, less half the deviance. Both are written so that nothing cancels, whether the
count is vast or τ is 0. With g = (y − μ)/(1 + τμ), which is the score for log μ, and h(r) = (r − log(1 + r))/r²,
half the deviance is g²(h(−g/y)/y + τh(τg)), and its derivative by τ is −g²h(τg).
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from mle_reference.arrays import Array, floats, quiet
from mle_reference.compiled import kernel
from mle_reference.responses.counts import CountCells, CountDistribution, Random, draw_poisson
from mle_reference.responses.kernels.saddle_point import stirling_rest

_LEAST_TAU = 1e-100  # stands for 0, so that the gamma's shape 1/τ is finite


class NegativeBinomialCells(CountCells):
    concave = True

    @cached_property
    def _peaks(self) -> Array:
        return _peaks(self.counts, self.table[1])

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        _at_nodes(self.counts, self.table, self._peaks, start, shift, firsts, seconds)


@kernel()
def _at_nodes(
    counts: Array, table: Array, peaks: Array, start: int, shift: Array, firsts: Array, seconds: Array
) -> None:
    for i in range(len(shift)):
        j = start + i
        y, tau, slope, bend = counts[j], table[1, j], table[2, j], table[3, j]
        log_y, log_top = math.log(max(y, 1.0)), math.log1p(tau * y)
        for q in range(shift.shape[1]):
            eta = table[0, j] + shift[i, q]
            mean = math.exp(eta)
            ratio = 1 + tau * mean
            g, share, log_gain = (y - mean) / ratio, mean / ratio, log_top - math.log1p(tau * mean)
            h, h_slope = _curve(tau * g, log_gain)
            poisson = g * g / y * _curve(-g / y, eta + log_gain - log_y)[0] if y else -g
            value, d_t = peaks[0, j] - poisson - tau * g * g * h, peaks[1, j] + g * g * h
            d_tt = peaks[2, j] + g * g * (g * h_slope / ratio - 2 * share * h)
            if not math.isfinite(value + d_tt):
                value, g, share, ratio, d_t, d_tt = -math.inf, 0.0, 0.0, 1.0, 0.0, 0.0
            firsts[i, 0, q], firsts[i, 1, q], firsts[i, 2, q] = value, g, d_t * slope
            if seconds.shape[1]:
                seconds[i, 0, q], seconds[i, 1, q] = -share * (1 + tau * y) / ratio, -share * g * slope
                seconds[i, 2, q] = d_tt * slope * slope + d_t * bend


@kernel()
def _curve(r: float, logarithm: float) -> tuple[float, float]:
    """h(r) and its derivative. The caller knows the ``logarithm`` of 1 + r even where r rounds to −1."""
    if abs(r) > 0.03:
        h = (r - (logarithm if r < -0.5 else math.log1p(r))) / (r * r)
        return h, ((math.exp(-logarithm) if r < -0.5 else 1 / (1 + r)) - 2 * h) / r
    h = slope = 0.0
    for k in range(11, 1, -1):
        h, slope = 1 / k - r * h, -h - r * slope
    return h, slope


@kernel()
def _peaks(counts: Array, taus: Array) -> Array:
    """(3, rows): the log-probability at μ = y, and its two derivatives by τ."""
    peaks = np.zeros((3, len(counts)))
    for i, y in enumerate(counts):
        if y:
            shrink = 1 / (1 + y * taus[i])
            (top, top_1, top_2), (base, base_1, base_2) = _stirling_error(taus[i] * shrink), _stirling_error(taus[i])
            peaks[0, i] = top - base - stirling_rest(y) - math.log1p(y * taus[i]) / 2
            peaks[1, i] = top_1 * shrink**2 - base_1 - y * shrink / 2
            peaks[2, i] = (top_2 * shrink - 2 * y * top_1) * shrink**3 - base_2 + (y * shrink) ** 2 / 2
    return peaks


@kernel()
def _stirling_error(u: float) -> tuple[float, float, float]:
    """log x! less Stirling's formula at x = 1/u, and its two derivatives by u. A recurrence leads to the series."""
    value = first = second = 0.0
    at, rate = u, 1.0  # 1/(x + k), and the root of its derivative by u
    bend = 0.0
    while 0.04 < at < math.inf:
        log = math.log1p(at)
        step_1 = (1 + at / 2) / (at * (1 + at)) - log / (at * at)
        step_2 = 2 * log / at**3 - (2 + at * (3 + at / 2)) / (at * (1 + at)) ** 2
        value += (1 / at + 0.5) * log - 1
        first, second = first + step_1 * rate**2, second + step_2 * rate**4 + step_1 * bend
        at, rate = at / (1 + at), rate / (1 + at)
        bend = -2 * rate**2 * (1 - rate) / u
    s = at * at
    series_1 = 1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132)))
    series_2 = -at * (1 / 60 - s * (1 / 63 - s * (1 / 40 - s * 2 / 33)))
    value += at * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    return value, first + series_1 * rate**2, second + series_2 * rate**4 + series_1 * bend


@quiet
def log_mass(counts: Array | float, means: Array, taus: Array) -> Array:
    y, mean, tau = np.broadcast_arrays(counts, means, taus)
    table = np.array([np.log(mean.ravel()), tau.ravel(), *np.zeros((2, y.size))])
    values = NegativeBinomialCells(floats(y.ravel()), table).at_shift(np.zeros(y.size), False)[0][0]
    return np.where(np.isnan(mean + tau), np.nan, values.reshape(y.shape))


@quiet
def log_tails(counts: Array | float, means: Array, taus: Array) -> tuple[Array, Array]:
    """By the incomplete beta function, at whichever of its two arguments is the smaller."""
    y, odds, shape = np.add(counts, 1.0), np.maximum(taus, _LEAST_TAU) * means, 1 / np.maximum(taus, _LEAST_TAU)
    low = odds < 1
    arguments = np.where(low, y, shape), np.where(low, shape, y), np.minimum(odds, 1) / (1 + odds)
    inner, outer = special.betainc(*arguments), special.betaincc(*arguments)
    below, above = np.where(low, outer, inner), np.where(low, inner, outer)
    if (poisson := taus * (y + means) < 1e-13).any():
        below = np.where(poisson, special.gammaincc(y, means), below)
        above = np.where(poisson, special.gammainc(y, means), above)
    return np.log(below), np.log(above)


def log_zero(means: Array, taus: Array) -> Array:
    taus = np.maximum(taus, _LEAST_TAU)
    return -np.log1p(taus * means) / taus


def draw(means: Array, taus: Array, rng: Random) -> Array:
    taus = np.maximum(taus, _LEAST_TAU)[:, None]
    return draw_poisson(means * rng.gamma(1 / taus, taus), rng)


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
    draw=draw,
    draw_positive=draw_positive,
    factor_given_counts=factor_given_counts,
)
