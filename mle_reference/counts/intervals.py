"""Likelihood intervals for τ: the profile, and the profile adjusted for the coefficients that were estimated."""

from dataclasses import dataclass, replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.counts.spec import CountSpec
from mle_reference.errors import InputError
from mle_reference.numerics.optimise import Evaluation, Likelihood
from mle_reference.results.intervals import profile_limits
from mle_reference.results.small_sample import AdjustedProfiles, units_of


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
    taus, units = spec.arrays.tau_positions, units_of(spec, spec.levels)
    profiles = AdjustedProfiles(spec, found, lambda: spec.marginal(found), units, taus, found.sandwich_inference())
    ends = [profiles.interval(j, level) if j in taus else profile(spec, found, [j], level)[0] for j in which]
    return np.array(ends).reshape(-1, 2)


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
