"""The Poisson-inverse-Gaussian distribution in its own right, in the manner of scipy.stats."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.errors import InputError
from mle_reference.families.pig import probability


class JointCounts:
    """Counts that share one inverse Gaussian factor. The last axis of ``mu`` and of a value runs over the counts."""

    def __init__(self, mu: ArrayLike, tau: ArrayLike) -> None:
        try:
            means, taus = np.broadcast_arrays(np.array(mu, float, ndmin=1), np.array(tau, float)[..., None])
        except (TypeError, ValueError):
            raise InputError("mu must be numbers, one for each count, and tau one number or one a row.") from None
        for name, values in (("mu", means), ("tau", taus)):
            if not values.size or not (np.isfinite(values) & (values >= 0)).all():
                raise InputError(f"{name} must be finite and at least 0.")
        self.mu, self.tau = means.copy(), taus[..., 0].copy()

    @quiet
    def logpmf(self, counts: ArrayLike) -> Any:
        """The joint log-probability. A NaN is a count that was not observed, and is summed out."""
        values, width = np.array(counts, float, ndmin=1), self.mu.shape[-1]
        if values.shape[-1] != width:
            raise InputError(f"There are {width} means, so the last axis must hold {width} counts.")
        values, means, taus = np.broadcast_arrays(values, self.mu, self.tau[..., None])
        valid = (values >= 0) & (values % 1 == 0)
        rows = (np.where(valid, array, 0).reshape(-1, width) for array in (values, means))
        result = probability.log_probability(next(rows), next(rows), taus[..., 0].ravel())
        return np.where((valid | np.isnan(values)).all(axis=-1), result.reshape(values.shape[:-1]), -np.inf)[()]

    @quiet
    def pmf(self, counts: ArrayLike) -> Any:
        """The joint probability."""
        return np.exp(self.logpmf(counts))

    def mean(self) -> Array:
        return self.mu.copy()

    def var(self) -> Array:
        return self.mu + self.tau[..., None] * self.mu**2

    def cov(self) -> Array:
        """diag(μ) + τμμ'."""
        return self.mu[..., None] * (np.eye(self.mu.shape[-1]) + (self.tau[..., None] * self.mu)[..., None, :])

    def marginal(self, which: int) -> Any:
        """The distribution of one of the counts, by its position."""
        return poisson_invgauss(self.mu[..., which], self.tau)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Array:
        """Random counts, of shape ``size`` by the number of counts."""
        shape = self.tau.shape if size is None else tuple(np.atleast_1d(size))
        means = np.broadcast_to(self.mu, (*shape, self.mu.shape[-1]))
        return probability.whole(probability.draw(means, self.tau, generator(random_state)))

    def __repr__(self) -> str:
        return f"poisson_invgauss.joint(mu={self.mu}, tau={self.tau})"


class PoissonInvGauss(stats.rv_discrete):
    """A count with mean ``mu`` and variance ``mu + tau * mu**2``. ``tau = 0`` is the Poisson.

    It has every method of a discrete distribution in scipy.stats. `joint` gives several related counts.
    """

    def joint(self, mu: ArrayLike, tau: ArrayLike) -> JointCounts:
        """The joint distribution of counts with the means ``mu`` that share one factor of variance ``tau``."""
        return JointCounts(mu, tau)

    def _argcheck(self, mu: Array, tau: Array) -> Array:
        return (mu >= 0) & (tau >= 0) & np.isfinite(mu) & np.isfinite(tau)

    @quiet
    def _logpmf(self, k: Array, mu: Array, tau: Array) -> Array:
        return np.where(np.isfinite(k), probability.log_mass(k, mu, tau), -np.inf)

    @quiet
    def _pmf(self, k: Array, mu: Array, tau: Array) -> Array:
        return np.exp(self._logpmf(k, mu, tau))

    def _logcdf(self, k: Array, mu: Array, tau: Array) -> Array:
        return probability.log_tails(np.floor(k), mu, tau)[0]

    def _logsf(self, k: Array, mu: Array, tau: Array) -> Array:
        return probability.log_tails(np.floor(k), mu, tau)[1]

    @quiet
    def _cdf(self, k: Array, mu: Array, tau: Array) -> Array:
        return np.exp(self._logcdf(k, mu, tau))

    @quiet
    def _sf(self, k: Array, mu: Array, tau: Array) -> Array:
        return np.exp(self._logsf(k, mu, tau))

    def _ppf(self, q: Array, mu: Array, tau: Array) -> Array:
        return _first_count(lambda k: self._cdf(k, mu, tau) >= q * (1 - 1e-14), np.ceil(mu + 0 * q))

    def _isf(self, q: Array, mu: Array, tau: Array) -> Array:
        return _first_count(lambda k: self._sf(k, mu, tau) <= q * (1 + 1e-14), np.ceil(mu + 0 * q))

    @quiet
    def _stats(self, mu: Array, tau: Array) -> tuple[Array, Array, Array, Array]:
        # The factorial cumulants of a mixed Poisson are the cumulants of its rate: μ, τμ², 3τ²μ³ and 15τ³μ⁴.
        x = tau * mu
        variance = mu * (1 + x)
        third, fourth = mu * (1 + 3 * x + 3 * x**2), mu * (1 + 7 * x + 18 * x**2 + 15 * x**3)
        return mu, variance, third / variance**1.5, fourth / variance**2

    def _rvs(self, mu: Array, tau: Array, size: Any = None, random_state: Any = None) -> Array:
        return probability.draw(np.broadcast_to(mu, size)[..., None], tau, random_state)[..., 0]


def _first_count(reached: Any, guess: Array) -> Array:
    """The least count at which a rising condition holds, by doubling and then bisection."""
    low, high = np.full(guess.shape, -1.0), guess
    while (short := ~reached(high) & (high < 1e100)).any():
        low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
    while (open_ := (low < (middle := np.floor((low + high) / 2))) & (middle < high)).any():
        enough = reached(np.maximum(middle, 0))
        low, high = np.where(open_ & ~enough, middle, low), np.where(open_ & enough, middle, high)
    return high


poisson_invgauss = PoissonInvGauss(name="poisson_invgauss", shapes="mu, tau")
