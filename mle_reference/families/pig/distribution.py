"""The Poisson-inverse-Gaussian distribution in its own right, in the manner of scipy.stats."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.errors import InputError
from mle_reference.responses import inverse_gaussian
from mle_reference.responses.counts import whole


class JointCounts:
    """Counts that share one inverse Gaussian factor, from ``poisson_invgauss.joint``.

    Parameters
    ----------
    mu : array_like
        The means. The last axis runs over the counts, as it does in every value.
    tau : array_like
        The factor's variance: one number, or one for each row of ``mu``.
    """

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
        """The joint log-probability.

        Parameters
        ----------
        counts : array_like
            A NaN is a count that was not observed, and is summed out.

        Returns
        -------
        float or ndarray
        """
        values = np.array(counts, float, ndmin=1)
        width = self.mu.shape[-1]
        if values.shape[-1] != width:
            raise InputError(f"There are {width} means, so the last axis must hold {width} counts.")
        values, means, taus = np.broadcast_arrays(values, self.mu, self.tau[..., None])
        valid = (values >= 0) & (values % 1 == 0)
        known, their_means = (np.where(valid, array, 0).reshape(-1, width) for array in (values, means))
        result = inverse_gaussian.log_probability(known, their_means, taus[..., 0].ravel())
        return np.where((valid | np.isnan(values)).all(axis=-1), result.reshape(values.shape[:-1]), -np.inf)[()]

    @quiet
    def pmf(self, counts: ArrayLike) -> Any:
        """The joint probability.

        Parameters
        ----------
        counts : array_like
            A NaN is a count that was not observed, and is summed out.

        Returns
        -------
        float or ndarray
        """
        return np.exp(self.logpmf(counts))

    def mean(self) -> Array:
        """Each count's mean, μ."""
        return self.mu.copy()

    def var(self) -> Array:
        """Each count's variance, μ + τμ²."""
        return self.mu + self.tau[..., None] * self.mu**2

    def cov(self) -> Array:
        """The counts' covariance matrix, diag(μ) + τμμ'."""
        return self.mu[..., None] * (np.eye(self.mu.shape[-1]) + (self.tau[..., None] * self.mu)[..., None, :])

    def marginal(self, which: int) -> Any:
        """The distribution of one of the counts.

        Parameters
        ----------
        which : int
            Its position on the last axis.

        Returns
        -------
        A frozen `poisson_invgauss`.
        """
        return poisson_invgauss(self.mu[..., which], self.tau)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Array:
        """Random counts.

        Parameters
        ----------
        size : int or tuple of int, optional
        random_state : int or Generator, optional

        Returns
        -------
        ndarray
            Of shape ``size`` by the number of counts. Floats if a count is too large for 64 bits.
        """
        shape = self.tau.shape if size is None else tuple(np.atleast_1d(size))
        means = np.broadcast_to(self.mu, (*shape, self.mu.shape[-1]))
        return whole(inverse_gaussian.draw(means, self.tau, generator(random_state)))

    def __repr__(self) -> str:
        return f"poisson_invgauss.joint(mu={self.mu}, tau={self.tau})"


class PoissonInvGauss(stats.rv_discrete):
    """A count with mean ``mu`` and variance ``mu + tau * mu**2``. ``tau = 0`` is the Poisson.

    It has every method of a discrete distribution in scipy.stats. `joint` gives several related counts.

    Examples
    --------
    >>> import mle_reference as mle
    >>> float(mle.poisson_invgauss(3.0, 0.5).logpmf(0))
    -2.0
    """

    def joint(self, mu: ArrayLike, tau: ArrayLike) -> JointCounts:
        """The joint distribution of counts that share one factor.

        Parameters
        ----------
        mu : array_like
            The counts' means, along the last axis.
        tau : array_like
            The factor's variance.

        Returns
        -------
        JointCounts
        """
        return JointCounts(mu, tau)

    def rvs(self, *args: Any, **keywords: Any) -> Any:
        """Random counts.

        Parameters
        ----------
        mu, tau : array_like
        size : int or tuple of int, optional
        random_state : int or Generator, optional

        Returns
        -------
        int or ndarray
            Integers, or floats if a count is too large for 64 bits.
        """
        # rv_discrete's own method casts to 64 bits, which turns a count over 9e18 negative.
        counts = whole(np.asarray(super(stats.rv_discrete, self).rvs(*args, **keywords), float))
        return counts if counts.ndim else counts.item()

    @quiet
    def _argcheck(self, mu: Array, tau: Array) -> Array:
        return (mu >= 0) & (tau >= 0) & np.isfinite(mu) & (tau <= 1e200) & np.isfinite(2 * mu * tau)

    @quiet
    def _logpmf(self, k: Array, mu: Array, tau: Array) -> Array:
        return np.where(np.isfinite(k), inverse_gaussian.log_mass(k, mu, tau), -np.inf)

    @quiet
    def _pmf(self, k: Array, mu: Array, tau: Array) -> Array:
        return np.exp(self._logpmf(k, mu, tau))

    def _logcdf(self, k: Array, mu: Array, tau: Array) -> Array:
        return inverse_gaussian.log_tails(np.floor(k), mu, tau)[0]

    def _logsf(self, k: Array, mu: Array, tau: Array) -> Array:
        return inverse_gaussian.log_tails(np.floor(k), mu, tau)[1]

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
        share = x / (1 + x)  # of the variance, that is not the Poisson's
        spread = tau + 1 / mu  # the squared coefficient of variation
        skewness = np.sqrt(spread) * (1 + share + share**2)
        kurtosis = spread * (1 + 4 * share + 7 * share**2 + 3 * share**3)
        return mu, mu * (1 + x), skewness, kurtosis

    def _rvs(self, mu: Array, tau: Array, size: Any = None, random_state: Any = None) -> Array:
        return inverse_gaussian.draw(np.broadcast_to(mu, size)[..., None], tau, random_state)[..., 0]


poisson_invgauss = PoissonInvGauss(name="poisson_invgauss", shapes="mu, tau")


@quiet
def _first_count(reached: Callable[[Array], Array], guess: Array) -> Array:
    """The least count at which a rising condition holds, by doubling and then bisection."""
    low, high = np.full(guess.shape, -1.0), guess
    while (short := ~reached(high) & np.isfinite(high)).any():
        low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
    while True:
        middle = np.floor(low / 2 + high / 2)
        undecided = (low < middle) & (middle < high)
        if not undecided.any():
            break
        enough = reached(np.maximum(middle, 0))
        low = np.where(undecided & ~enough, middle, low)
        high = np.where(undecided & enough, middle, high)
    return high
