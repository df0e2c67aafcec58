"""The Poisson-inverse-Gaussian count: its probabilities, tail areas and draws, on arrays that have been checked."""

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
    log_complement,
)
from mle_reference.responses.kernels import inverse_gaussian as kernels
from mle_reference.responses.kernels.own_factors import factor_given_counts

_STEP = 0.1  # of the trapezoid rule for a tail
_HERMITE = np.polynomial.hermite_e.hermegauss(10)
_LAGUERRE = np.polynomial.laguerre.laggauss(16)
_NARROW = 30  # the variance of v over that of a count's logarithm, from which ten nodes serve
_FAR, _UNDERFLOWING = 4.4, -600.0  # standard deviations, and a log-probability
_BLOCK = 2_000  # rows integrated at once
_CONTINUOUS_FROM = 1e15  # about where doubles stop holding every whole number


class InverseGaussianCells(CountCells):
    concave = True

    def at_nodes(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        kernels.at_nodes(self.counts, self.table, start, shift, firsts, seconds)

    def along(self, shift: Array) -> tuple[Array, Array]:
        logs, table = np.empty(len(shift)), np.empty((3, 2, len(shift)))
        kernels.along(self.counts, self.table, floats(shift), logs, table)
        return logs, table


@quiet
def row_terms(counts: Array, means: Array, tau: float | Array, log_means: Array | None = None) -> tuple[Array, Array]:
    """The two tables of `kernels.row_terms`, for (rows, responses) counts and means."""
    by_row, by_count = np.empty((6, len(counts))), np.empty((3, *counts.shape[::-1]))
    logs = np.log(means) if log_means is None else log_means
    kernels.row_terms(floats(counts), floats(means), floats(logs), np.full(len(counts), tau, float), by_row, by_count)
    return by_row, by_count


@quiet
def log_probability(counts: Array, means: Array, tau: float | Array) -> Array:
    """The joint log-probability of each row. A missing count has a count and a mean of 0."""
    logs = np.log(means)
    values = row_terms(counts, means, tau, logs)[0][0]
    impossible = ((np.isneginf(logs) & (counts > 0)) | np.isinf(means)).any(axis=1)
    return np.where(impossible, -np.inf, values + kernels.split_constants(floats(counts)))


@quiet
def log_mass(counts: Array | float, means: Array | float, tau: Array | float) -> Array:
    """log P(Y = count) for one count, broadcast."""
    k, mu, taus = np.broadcast_arrays(counts, means, tau)
    values = log_probability(k.reshape(-1, 1), mu.reshape(-1, 1), taus.ravel()).reshape(k.shape)
    if (vast := (k >= _CONTINUOUS_FROM) & (k * taus > 1e100) & (mu > 0)).any():
        # The kernel's squares would overflow, and nothing is left but the inverse Gaussian's density.
        w = np.log(k) - np.log(mu)
        density = -(np.log(2 * np.pi * taus) + w) / 2 - np.log(k) - 2 * np.sinh(w / 2) ** 2 / taus
        values = np.where(vast, density, values)
    return values


@quiet
def log_tails(counts: Array | float, means: Array | float, tau: Array | float) -> tuple[Array, Array]:
    """log P(Y ≤ count) and log P(Y > count) for one count of 0 or more, each accurate far into its own tail."""
    shape = np.broadcast(counts, means, tau).shape
    k, mu, taus = (floats(np.broadcast_to(a, shape)).ravel() for a in (counts, means, tau))
    tails = np.empty((2, len(k)))
    poisson = (taus == 0) & (k < _CONTINUOUS_FROM)
    tails[:, poisson] = _poisson_tails(k[poisson] + 1, mu[poisson])
    if not poisson.all():
        tails[:, ~poisson] = _mixed_tails(k[~poisson], mu[~poisson], taus[~poisson])
    return tails[0].reshape(shape), tails[1].reshape(shape)


def _poisson_tails(shape: Array, mean: Array) -> Array:
    """Those of a gamma variable. In a far tail, where SciPy's underflow or stop short, Laguerre's rule serves."""
    lower = shape < mean
    tail = np.zeros(len(shape))
    finite = (mean > 0) & (mean < np.inf)
    far = ((mean - shape) ** 2 > _FAR**2 * mean) & (shape > SUMMED) & finite
    for at, function in ((lower & ~far, special.gammaincc), (~lower & ~far, special.gammainc)):
        tail[at] = np.log(function(shape[at], mean[at]))
    far |= (tail < _UNDERFLOWING) & finite
    if far.any():
        shape, mean = shape[far], mean[far]
        u = _LAGUERRE[0] / (mean - shape)[:, None]
        integral = np.exp(mean[:, None] * (u - np.expm1(u))) @ _LAGUERRE[1] / np.abs(mean - shape)
        tail[far] = log_mass(shape, mean, 0.0) + np.log(shape * integral)
    return np.where(lower, [tail, log_complement(tail)], [log_complement(tail), tail])


def _mixed_tails(k: Array, mu: Array, taus: Array) -> tuple[Array, Array]:
    small = k < kernels.LARGE
    below = np.where(small, log_mass(0, mu, taus), 0 * mu)
    for count in range(1, int(k[small].max(initial=0)) + 1):
        at = np.flatnonzero(small & (k >= count))
        below[at] = np.logaddexp(below[at], log_mass(count, mu[at], taus[at]))
    below = np.minimum(below, 0)
    above = log_complement(below)
    # The sum gives a small upper tail only as a difference from 1.
    hard = np.flatnonzero((mu > 0) & (~small | ((k > 0) & (above < -9))))
    # A vast count over its mean is v itself, with the Poisson's variance added to τ.
    vast = k[hard] >= _CONTINUOUS_FROM
    at, hard = hard[vast], hard[~vast]
    log_ratio = np.where(k[at] < mu[at] / 2, np.log(k[at]) - np.log(mu[at]), np.log1p((k[at] - mu[at]) / mu[at]))
    below[at], above[at] = (
        _log_mixing_tail(log_ratio, taus[at] + 1 / mu[at], lower) for lower in (np.True_, np.False_)
    )
    narrow = (k[hard] > SUMMED) & (k[hard] * taus[hard] > _NARROW)
    for alike in (hard[narrow], hard[~narrow]):  # `_log_tail` takes one rule for all its rows
        for start in range(0, len(alike), _BLOCK):
            at = alike[start : start + _BLOCK]
            lower = k[at] + 1 < mu[at]
            tail = np.minimum(_log_tail(k[at, None] + 1, mu[at, None], taus[at, None], lower[:, None]), 0)
            below[at], above[at] = np.where(lower, [tail, log_complement(tail)], [log_complement(tail), tail])
    return below, above


@quiet
def quick_cdf(counts: Array | float, means: Array, tau: Array) -> Array:
    """A large count is taken as inverse Gaussian, unless it is Poisson."""
    k, mu, taus = np.broadcast_arrays(counts, means, tau)
    large, below = (k > SUMMED) & (mu > 0), np.empty(k.shape)
    below[~large] = np.exp(kernels.lower_tails(*(floats(each[~large]) for each in (k, mu, taus))))
    poisson, mixed = large & (taus == 0), large & (taus != 0)
    below[poisson] = special.gammaincc(k[poisson] + 1, mu[poisson])
    ratio, taus = (k[mixed] + 0.5) / mu[mixed], taus[mixed] + 1 / mu[mixed]
    a, b = np.array([ratio - 1, ratio + 1]) / np.sqrt(2 * ratio * taus)
    below[mixed] = (special.erfc(-a) + special.erfcx(b) * np.exp(-a * a)) / 2
    return below


def _log_tail(shape: Array, mean: Array, tau: Array, lower: Array) -> Array:
    """P(Y ≤ k) = P(v < G/μ) with G ~ Gamma(k + 1), or its complement, by quadrature over w = log(G/μ).

    Nodes crowd about the saddle point, on the scale of the narrower of the two laws, and thin out by a sinh.
    Where G is much the narrower, the integrand is all but normal, and Gauss and Hermite's rule serves.
    """
    tau = np.maximum(tau, 1e-14 / np.minimum((shape - mean) ** 2 + mean + 1, 1e280))  # no double tells this from τ = 0
    r2 = 1 + 2 * tau * mean
    rho = np.hypot(shape * tau, np.sqrt(r2))
    v = (shape * tau + rho) / r2
    centre = np.where(np.abs(v - 1) < 0.5, np.log1p(2 * tau * (shape - mean) / (r2 + 1 / v)), np.log(v))
    width = np.sqrt(tau / rho)
    if (shape > SUMMED).all() and (shape * tau > _NARROW).all():
        u, weights = _HERMITE[0], _HERMITE[1] * np.exp(_HERMITE[0] ** 2 / 2)
    else:
        reach = np.arcsinh((10 / np.sqrt(shape) + 40 / shape) / width)
        half = int(np.ceil(reach.max() / _STEP))
        grid = reach * np.linspace(-1, 1, 2 * half + 1)
        u, weights = np.sinh(grid), np.cosh(grid) * reach / half
    w = centre + width * u
    t = w + np.where(mean > shape / 2, np.log1p((mean - shape) / shape), np.log(mean / shape))
    peak = np.log(shape) + log_mass(shape, shape, 0.0)  # the density of log G at its mode
    terms = peak + shape * (t - np.expm1(t)) + _log_mixing_tail(w, tau, lower)
    return special.logsumexp(terms + np.log(width * weights), axis=1)


def _log_mixing_tail(w: Array, tau: Array, lower: Array | np.bool_) -> Array:
    """log P(v < e^w), or log P(v > e^w), for the inverse Gaussian. Scaled error functions absorb its e^(2/τ)."""
    a, b = np.sinh(w / 2) * np.sqrt(2 / tau), np.cosh(w / 2) * np.sqrt(2 / tau)
    outer = np.log(np.maximum(special.erfcx(np.abs(a)) - np.where(a < 0, -1, 1) * special.erfcx(b), 0) / 2) - a * a
    return np.where((a < 0) == lower, outer, log_complement(np.minimum(outer, 0)))


def log_zero(means: Array, tau: Array) -> Array:
    """log P(Y = 0)."""
    return -2 * means / (1 + np.sqrt(1 + 2 * tau * means))


def draw_factors(tau: Array, rng: Random) -> Array:
    """Inverse Gaussian draws with mean 1 and these variances."""
    # Michael, Schucany and Haas (1976). The two roots are reciprocal, and only the larger is free of cancellation.
    half = tau * rng.standard_normal(tau.shape) ** 2 / 2
    root = 1 + half + np.sqrt(half) * np.sqrt(half + 2)
    return np.where(rng.uniform(size=tau.shape) * (1 + root) < 1, root, 1 / root)


@quiet
def draw(means: Array, tau: float | Array, rng: Random) -> Array:
    """Counts, as floats, whose last axis shares one v."""
    return draw_poisson(means * draw_factors(np.broadcast_to(tau, means.shape[:-1]), rng)[..., None], rng)


def draw_positive(means: Array, tau: Array, rng: Random) -> Array:
    """(rows, 1) counts given that they are not 0, however likely a 0 is.

    Take the count as events in unit time. Draw how much of μ has passed at the first one, then v given that, whose
    reciprocal is inverse Gaussian, and then the other events.
    """
    tau = tau[:, None]
    hazard = -np.log1p(rng.uniform(size=means.shape) * np.expm1(log_zero(means, tau)))
    passed, r = hazard * (1 + tau * hazard / 2), 1 + tau * hazard
    return 1 + draw_poisson(np.maximum(means - passed, 0) / (r * draw_factors(tau / r, rng)), rng)


def _log_density(w: Array, tau: Array) -> Array:
    return -w / 2 - 2 * np.sinh(w / 2) ** 2 / tau


def _reach(tau: Array) -> tuple[Array, Array]:
    reach = np.arccosh(1 + 40 * tau) + np.sqrt(tau)
    return -reach, reach


def _factor_given_counts(counts: Array, means: Array, taus: Array, probabilities: Array) -> Array:
    return factor_given_counts(counts, means, np.zeros(counts.shape[1]), np.sqrt(taus), False, probabilities)


INVERSE_GAUSSIAN = CountDistribution(
    key="inverse_gaussian",
    name="Poisson-inverse-Gaussian",
    cells=InverseGaussianCells,
    log_mass=log_mass,
    log_tails=log_tails,
    log_zero=log_zero,
    factor=MixingDistribution(draw_factors, _log_density, _reach, gamma=False),
    draw_positive=draw_positive,
    factor_given_counts=_factor_given_counts,
    quick_cdf=quick_cdf,
)
