"""Probabilities, tail areas and random draws, on plain arrays that the caller has checked."""

import numpy as np
from scipy import special

from mle_reference.arrays import Array, floats, quiet
from mle_reference.families.pig import kernels

_STEP = 0.1  # of the trapezoid rule for a tail
_BLOCK = 2_000  # rows integrated at once
_CONTINUOUS_FROM = 1e15  # about where doubles stop holding every whole number
_NORMAL_FROM = 1e11  # NumPy's Poisson sampler loses digits here, and a Poisson's skewness is 3e-6


@quiet
def row_terms(counts: Array, means: Array, tau: float | Array, log_means: Array | None = None) -> tuple[Array, Array]:
    """The two tables of `kernels.row_terms`, for (rows, responses) counts and means."""
    by_row, by_count = np.empty((6, len(counts))), np.empty((3, *counts.shape[::-1]))
    logs = np.log(means) if log_means is None else log_means
    kernels.row_terms(floats(counts), floats(means), floats(logs), np.full(len(counts), tau, float), by_row, by_count)
    return by_row, by_count


@quiet
def log_probability(counts: Array, means: Array, tau: float | Array, log_means: Array | None = None) -> Array:
    """The joint log-probability of each row. A missing count has a count and a mean of 0."""
    logs = np.log(means) if log_means is None else log_means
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
    small = k < kernels.LARGE
    below = np.where(small, log_mass(0, mu, taus), 0 * mu)
    for count in range(1, int(k[small].max(initial=0)) + 1):
        at = np.flatnonzero(small & (k >= count))
        below[at] = np.logaddexp(below[at], log_mass(count, mu[at], taus[at]))
    below = np.minimum(below, 0)
    above = _log_complement(below)
    # The sum gives a small upper tail only as a difference from 1.
    hard = np.flatnonzero((mu > 0) & (~small | ((k > 0) & (above < -9))))
    # A vast count over its mean is v itself, with the Poisson's variance added to τ.
    vast = k[hard] >= _CONTINUOUS_FROM
    at, hard = hard[vast], hard[~vast]
    log_ratio = np.where(k[at] < mu[at] / 2, np.log(k[at]) - np.log(mu[at]), np.log1p((k[at] - mu[at]) / mu[at]))
    below[at], above[at] = (
        _log_mixing_tail(log_ratio, taus[at] + 1 / mu[at], lower) for lower in (np.True_, np.False_)
    )
    for start in range(0, len(hard), _BLOCK):
        at = hard[start : start + _BLOCK]
        lower = k[at] + 1 < mu[at]
        tail = np.minimum(_log_tail(k[at, None] + 1, mu[at, None], taus[at, None], lower[:, None]), 0)
        below[at], above[at] = np.where(lower, [tail, _log_complement(tail)], [_log_complement(tail), tail])
    return below.reshape(shape), above.reshape(shape)


def _log_complement(log_p: Array) -> Array:
    return np.where(log_p > -0.7, np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def _log_tail(shape: Array, mean: Array, tau: Array, lower: Array) -> Array:
    """P(Y ≤ k) = P(v < G/μ) with G ~ Gamma(k + 1), or its complement, by quadrature over w = log(G/μ).

    Nodes crowd about the saddle point, on the scale of the narrower of the two laws, and thin out by a sinh.
    """
    tau = np.maximum(tau, 1e-14 / np.minimum((shape - mean) ** 2 + mean + 1, 1e280))  # no double tells this from τ = 0
    r2 = 1 + 2 * tau * mean
    rho = np.hypot(shape * tau, np.sqrt(r2))
    v = (shape * tau + rho) / r2
    centre = np.where(np.abs(v - 1) < 0.5, np.log1p(2 * tau * (shape - mean) / (r2 + 1 / v)), np.log(v))
    width = np.sqrt(tau / rho)
    reach = np.arcsinh((10 / np.sqrt(shape) + 40 / shape) / width)
    half = int(np.ceil(reach.max() / _STEP))
    u = reach * np.linspace(-1, 1, 2 * half + 1)
    w = centre + width * np.sinh(u)
    t = w + np.where(mean > shape / 2, np.log1p((mean - shape) / shape), np.log(mean / shape))
    peak = np.log(shape) + log_mass(shape, shape, 0.0)  # the density of log G at its mode
    terms = peak + shape * (t - np.expm1(t)) + _log_mixing_tail(w, tau, lower)
    return special.logsumexp(terms + np.log(width * np.cosh(u) * reach / half), axis=1)


def _log_mixing_tail(w: Array, tau: Array, lower: Array | np.bool_) -> Array:
    """log P(v < e^w), or log P(v > e^w), for the inverse Gaussian. Scaled error functions absorb its e^(2/τ)."""
    a, b = np.sinh(w / 2) * np.sqrt(2 / tau), np.cosh(w / 2) * np.sqrt(2 / tau)
    outer = np.log(np.maximum(special.erfcx(np.abs(a)) - np.where(a < 0, -1, 1) * special.erfcx(b), 0) / 2) - a * a
    return np.where((a < 0) == lower, outer, _log_complement(np.minimum(outer, 0)))


@quiet
def draw(means: Array, tau: float | Array, rng: np.random.Generator | np.random.RandomState) -> Array:
    """Counts, as floats, whose last axis shares one v."""
    # Michael, Schucany and Haas (1976). The two roots are reciprocal, and only the larger is free of cancellation.
    half = tau * rng.standard_normal(means.shape[:-1]) ** 2 / 2
    root = 1 + half + np.sqrt(half) * np.sqrt(half + 2)
    rates = means * np.where(rng.uniform(size=means.shape[:-1]) * (1 + root) < 1, root, 1 / root)[..., None]
    huge = ~(rates < _NORMAL_FROM)
    counts = np.array(rng.poisson(np.where(huge, 0, rates)), float)
    counts[huge] = np.rint(rates[huge] * (1 + rng.standard_normal(int(huge.sum())) / np.sqrt(rates[huge])))
    return counts


def whole(counts: Array) -> Array:
    """Drawn counts as integers, unless one is missing or too large for them."""
    return counts.astype(np.int64) if (counts < 2.0**63).all() else counts
