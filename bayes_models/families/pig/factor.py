"""A row's factor v given its counts, which is generalised inverse Gaussian.

With s = Σy and M = Σμ its density is proportional to v^(s − 3/2) exp(−(av + b/v)/2), for a = 2M + 1/τ and b = 1/τ.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp

from bayes_models.families.pig.distribution import PoissonInverseGaussian
from bayes_models.graphs.algebra import Array, Tensor


def factor_given_counts(name: str, counts: Tensor, means: Tensor, tau: Tensor, dims: str) -> Tensor:
    """Declare v by Bayes' rule. A missing count has ``counts`` and ``means`` of 0."""

    def logp(v: Tensor, s: Tensor, mean: Tensor, tau: Tensor) -> Tensor:
        # The total is sufficient for v.
        prior = pm.logp(pm.Wald.dist(mu=1.0, lam=1 / tau), v)
        likelihood = s * pt.log(v * mean) - v * mean - pt.gammaln(s + 1)
        return prior + likelihood - pm.logp(PoissonInverseGaussian.dist(mean, tau), s)

    def random(s: Array, mean: Array, tau: Array, rng: np.random.Generator, size: Any = None) -> Array:
        return draw_factors(s if size is None else np.broadcast_to(s, size), mean, tau, rng)

    return pm.CustomDist(
        name,
        counts.sum(axis=1).astype("float64"),
        pt.maximum(means.sum(axis=1), np.float64(1e-100)),
        tau,
        logp=logp,
        random=random,
        support_point=lambda variable, *_: pt.ones_like(variable),
        transform=pm.distributions.transforms.log,
        dims=dims,
    )


def draw_factors(s: Array, mean: Array, tau: Array, rng: np.random.Generator) -> Array:
    """Exact draws by rejection. log v has a concave log-density, which lies under its peak and under two tangents."""
    peak, a, b = np.broadcast_arrays(*_about_peak(s, mean, tau))
    found, left = np.zeros(peak.size), np.arange(peak.size)
    while len(left):
        above, below = a.ravel()[left], b.ravel()[left]
        reach = _width(above, below)
        ends = np.array([reach, -reach])
        heights = _log_kernel(ends, above, below)
        slopes = np.abs(above * np.expm1(ends) - below * np.expm1(-ends)) / 2
        areas = np.cumsum([*(np.exp(heights) / slopes), 2 * reach], axis=0)
        piece, fall = rng.random(len(left)) * areas[2], rng.exponential(size=len(left))
        tails = [piece < areas[0], piece < areas[1]]
        t = np.select(tails, [reach + fall / slopes[0], -reach - fall / slopes[1]], rng.uniform(-reach, reach))
        envelope = np.select(tails, list(heights - fall), 0.0)
        rejected = envelope - rng.exponential(size=len(left)) > _log_kernel(t, above, below)
        found[left], left = t, left[rejected]
    return peak * np.exp(found.reshape(peak.shape))


def log_density(v: Array, s: Array, mean: Array, tau: Array) -> Array:
    """Normalised by the trapezoid rule, and so without the counts' own distribution."""
    peak, a, b = _about_peak(s, mean, tau)
    step = _width(a, b) / 10
    whole = logsumexp(_log_kernel(np.arange(-300, 301)[:, None] * step, a, b), axis=0) + np.log(step)
    return _log_kernel(np.log(v / peak), a, b) - whole - np.log(v)


def _about_peak(s: Array, mean: Array, tau: Array | float) -> tuple[Array, Array, Array]:
    """The v at which log v is most likely, and a and b for v in units of it."""
    power, a, b = s - 0.5, 2 * mean + 1 / tau, 1 / tau
    root = np.sqrt(power**2 + a * b)
    peak = np.where(power > 0, (power + root) / a, b / (root + np.abs(power)))
    return peak, a * peak, b / peak


def _width(a: Array, b: Array) -> Array:
    """About how far log v goes from its peak before its log-density has fallen by 1."""
    return 2 * np.arcsinh(1 / np.sqrt(a + b))


def _log_kernel(t: Array, a: Array, b: Array) -> Array:
    return -(a * (np.expm1(t) - t) + b * (np.expm1(-t) + t)) / 2
