"""Likelihood intervals for τ: the profile, and the profile adjusted for the coefficients that were estimated."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from mle_reference.arrays import Array, tail_probability
from mle_reference.contract.estimate import Estimate
from mle_reference.counts.spec import CountSpec
from mle_reference.errors import Doubt, InputError, warn_of
from mle_reference.numerics.optimise import Evaluation, Likelihood, maximise_holding
from mle_reference.results.intervals import profile_limits

_FARTHEST = 16.0  # of τ's coordinate, where τ times a typical count is over 1e13


def profile(spec: CountSpec, found: Estimate, which: list[int], level: float) -> Array:
    """(len(which), 2) ends. A variant's τ is a square in its search, so its root is profiled, as an sd would be."""
    if spec.arrays.is_plain:
        return profile_limits(spec, found, which, level)
    squared = np.isin(np.arange(len(found.values)), spec.arrays.tau_positions)
    roots = np.where(squared, np.sqrt(np.abs(found.values)), found.values)
    slopes = np.where(squared, 1 / (2 * roots), 1.0)
    covariance = replace(found.covariance, stated=found.covariance.matrix * np.outer(slopes, slopes))
    likelihood = _Rooted(spec.likelihood(found), squared)
    limits = profile_limits(spec, replace(found, values=roots, covariance=covariance), which, level, likelihood)
    return np.where(squared[which, None], limits**2, limits)


def adjusted(spec: CountSpec, found: Estimate, which: list[int], level: float) -> Array:
    """Cox and Reid's (1987) adjusted profile for each τ, and the plain profile for any other parameter.

    The fitted means follow the counts, which then scatter too little about them, so τ's profile lies too low. Taking
    off half the log-determinant of the coefficients' information allows for that, as REML does for a variance.
    """
    if not found.converged:
        raise InputError("An adjusted interval needs a converged fit with finite estimates. See the fit's notes.")
    arrays, limits = spec.arrays, np.empty((len(which), 2))
    likelihood = spec.marginal(found)[0]
    is_tau = np.isin(which, arrays.tau_positions)
    limits[~is_tau] = profile(spec, found, [j for j in which if j not in arrays.tau_positions], level)
    for row in np.flatnonzero(is_tau):
        x = likelihood.coordinates(found.values)
        try:
            limits[row] = _adjusted_ends(likelihood, x, which[row], arrays.blocks[-1].stop, level)
        except FloatingPointError:
            limits[row] = np.nan
            doubt = Doubt(
                f"The search for the adjusted interval of {found.names[which[row]]} failed, so it is NaN.",
                "interval_failed",
                parameters=found.names[which[row]],
            )
            warn_of([doubt])
    return limits


def _adjusted_ends(likelihood: Likelihood, x: Array, j: int, coefficients: int, level: float) -> tuple[float, float]:
    """τ is a function of coordinate j alone, and the first coordinates are the coefficients."""
    from scipy.optimize import brentq, minimize_scalar  # slow to import

    drop = special.ndtri(tail_probability(level)) ** 2 / 2
    free = np.arange(len(x)) != j
    start = np.where(x == 0, 0.01, x)  # another τ that is exactly 0 would stay there

    @cache
    def height(t: float) -> float:
        at = maximise_holding(likelihood.evaluate, np.where(free, start, t), free, tol=1e-4).at
        if not at.usable:
            raise FloatingPointError
        return at.value - np.linalg.slogdet(-at.hessian[:coefficients, :coefficients])[1] / 2

    def tau(t: float) -> float:
        return float(likelihood.report(np.where(free, x, t))[j])

    # Walk up to the peak and down its far side. Far out the function may level off, or even rise again.
    grid, step = [0.0, abs(float(x[j]))], 0.25
    while len(grid) < 3 or (height(grid[-1]) > max(map(height, grid)) - drop and grid[-1] < _FARTHEST):
        grid, step = [*grid, grid[-1] + step], 1.5 * step
    best = next((k for k in range(1, len(grid) - 1) if height(grid[k]) > height(grid[k + 1])), len(grid) - 2)
    inner = minimize_scalar(lambda t: -height(t), bounds=(grid[best - 1], grid[best + 1]), options={"xatol": 1e-4}).x
    peak = max((0.0, grid[best], float(inner)), key=height)

    def excess(t: float) -> float:
        return height(t) - height(peak) + drop

    lower = 0.0 if excess(0.0) >= 0 else tau(brentq(excess, 0, peak, xtol=1e-7))
    return lower, np.inf if excess(grid[-1]) > 0 else tau(brentq(excess, peak, grid[-1], xtol=1e-7))


@dataclass(frozen=True)
class _Rooted:
    """A `Likelihood` that reports the square roots of the parameters that ``squared`` marks."""

    inner: Likelihood
    squared: Array
    lower = None

    def evaluate(self, x: Array) -> Evaluation:
        return self.inner.evaluate(x)

    def report(self, x: Array) -> Array:
        params = self.inner.report(x)
        return np.where(self.squared, np.sqrt(np.abs(params)), params)

    def coordinates(self, params: Array) -> Array:
        return self.inner.coordinates(np.where(self.squared, params**2, params))
