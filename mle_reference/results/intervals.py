"""Intervals for the parameters themselves: the default ones, Wald's, and the profile likelihood's."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.rowwise import Function
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, warn_of
from mle_reference.numerics.bordered import Reduced
from mle_reference.numerics.inference import Inference
from mle_reference.numerics.optimise import Likelihood
from mle_reference.numerics.profile import Profiled, profile_ends
from mle_reference.results.delta import Linearised, linearise


def default_limits(spec: Spec, found: Estimate, inference: Inference, which: list[int], level: float) -> Array:
    """(len(which), 2) ends that agree with the fit's p-values, cut off at each parameter's range."""
    below, above = parameter_errors(found, inference).reach(level)
    limits = np.column_stack([found.values - below, found.values + above])
    limits[found.marked("unbounded")] = -np.inf, np.inf
    for j in which:
        if (own := inference.own_interval(j, level)) is not None:
            limits[j] = own
    return np.clip(limits, spec.bounds[:, :1], spec.bounds[:, 1:])[which]


def likelihood_limits(
    spec: Spec, found: Estimate, inference: Inference, function: Function, level: float
) -> Iterator[tuple[int, Array]]:
    """Each value of a function that has an interval by the likelihood, with its ends.

    A value that one parameter decides takes that parameter's ends. Any other must be a share of the variance: it
    follows the variances' likelihood, and what the other parameters add is added on the logit scale.
    """
    if inference.profiles is None:
        return
    values, bounds = found.values, spec.bounds
    inside = np.where(values == 0, 0.1, values)  # a variance of 0 would hide the others' part in a share
    moved = (inside * (1 - np.eye(1, len(values), j)[0] / 10) for j in range(len(values)))
    depends = np.array([function(params) for params in moved]) != function(inside)  # (parameters, values)
    is_variance = np.isfinite(bounds[:, 0])
    for row, used in enumerate(depends.T):
        following = used & is_variance if used.sum() > 1 else used
        value = partial(_element, function, row, values, following)
        if following.sum() > 1:
            ends = inference.profiles.share(value, level)
        elif (ends := inference.own_interval(int(following.argmax()), level)) is not None:
            ends = np.sort([value(np.full(len(values), end)) for end in np.clip(ends, -1e100, 1e100)])
        if ends is None or not following.any():
            continue
        if (used & ~following).any() and 0 < (share := value(values)) < 1:
            others = linearise(found, inference, bounds, partial(_element, function, row, values, ~following))
            added = others.reach(level)[0] / (share * (1 - share))
            centre = special.logit(share)
            ends = special.expit(centre + np.hypot(special.logit(ends.clip(0, 1)) - centre, added) * [-1, 1])
        yield row, ends


def _element(function: Function, row: int, held: Array, moving: Array, params: Array) -> Any:
    """One value of a function, with all but the ``moving`` parameters held."""
    return function(np.where(moving, params, held))[row]


def parameter_errors(found: Estimate, inference: Inference) -> Linearised:
    """The parameters as combinations of themselves."""
    return Linearised(inference, inference.axes, found.errors)


def wald_limits(spec: Spec, found: Estimate, which: list[int], level: float) -> Array:
    """(len(which), 2) ends, cut off at each parameter's range."""
    half = found.critical(level) * found.errors
    low, high = spec.bounds.T
    return np.column_stack([np.maximum(found.values - half, low), np.minimum(found.values + half, high)])[which]


def profile_limits(
    spec: Spec,
    found: Estimate,
    which: list[int],
    level: float,
    likelihood: Likelihood | None = None,
    widening: float = 1.0,
) -> Array:
    """(len(which), 2) ends. An end that the likelihood never reaches is the parameter's bound, or infinite.

    Where the errors are a corrected sandwich, the deviance is divided by the parameter's design effect. Otherwise its
    root is divided by ``widening``.
    """
    likelihood = likelihood or spec.likelihood(found)
    if not found.at_supremum:
        raise InputError("A profile interval needs a converged fit. See the fit's notes.")
    x, limits = likelihood.coordinates(found.values), np.empty((len(which), 2))
    at_maximum = likelihood.evaluate(x)
    for row, j in enumerate(which):
        parameter = spec.parameters[j]
        stretch = widening
        if found.by_sandwich and found.covariance.leverages and np.isfinite(found.errors[j]):
            stretch = found.covariance.leverages.stretch(j, level)
        if np.isnan(stretch):  # the fit's notes say why
            limits[row] = np.nan
            continue
        error = float(found.errors[j]) / max(stretch, 1.0)
        start = likelihood, x, at_maximum
        if at_maximum.minor is not None:
            profiled = Profiled(likelihood, x, Reduced.of(at_maximum.hessian, at_maximum.minor[at_maximum.minor != j]))
            start = profiled, x[profiled.reduced.major], profiled.evaluate(x[profiled.reduced.major])
        limits[row] = profile_ends(*start, j, error, parameter.bounds, level, stretch)
        if np.isnan(limits[row]).any():
            finding = f"The search for the profile interval of {parameter.name} failed at an end, shown as NaN."
            warn_of([Doubt(finding, "interval_failed", parameters=parameter.name)])
    return limits
