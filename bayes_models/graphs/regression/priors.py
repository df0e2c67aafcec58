"""A regression's priors, and its parameters as variables of a PyMC model.

A prior need not be that of the parameter as it is reported. It may be at the covariates' means, per unit of the latent
spread, for a random intercept at the slopes' means, or for a correlation in the place of a covariance.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor
from bayes_models.graphs.declare import Floors, Numbers, declare_all, use_softplus
from bayes_models.graphs.latent import priors as effects
from bayes_models.graphs.names import variable_name
from bayes_models.graphs.priors import Ordered, Prior, Priors, centring, draw_jointly
from bayes_models.graphs.regression.parameters import Parameters
from bayes_models.graphs.regression.predictors import Values
from mle_reference.errors import InputError


def default_priors(parameters: Parameters) -> dict[str, Prior]:
    described, measurement = parameters.described, parameters.measurement
    priors = (measurement.default_priors() if measurement else {}) | described.default_priors()
    if (scale := described.scale) and scale.means.any() and not described.data["offset"].any():
        per = dict(zip(scale.names, scale.means.tolist(), strict=True))
        priors |= {name: replace(priors[name], per=per) for name in parameters.per_spread}
    return {name: priors[name] for name in parameters.names}


def effective_priors(parameters: Parameters, priors: Priors) -> Priors:
    """One prior that is not per unit of the latent spread takes that unit from all."""
    if parameters.measurement:
        parameters.measurement.require_one_prior(priors)
    thresholds = [priors[name] for name in _ordered(parameters)]
    if any(chosen.joint for chosen in thresholds) and not all(chosen.joint for chosen in thresholds):
        raise InputError(
            "So many thresholds share one Dirichlet prior, which cannot be replaced for only some of them. Replace it "
            "for all, as with ``priors={'threshold': 'Normal(0, 5)'}``."
        )
    if any(priors[name].per != _per(parameters, priors) for name in parameters.per_spread):
        priors = {name: replace(chosen, per={}) for name, chosen in priors.items()}
    return effects.effective_priors(parameters.groupings, priors)


def rescaled(parameters: Parameters, priors: Priors, values: Numbers, power: int) -> dict[str, Any]:
    """Numbers from the units of the priors to the user's (+1), or back (−1)."""
    spread = np.exp(power * centring(_per(parameters, priors), values))
    return {**values, **{name: values[name] * spread for name in parameters.per_spread if name in values}}


def allowed(parameters: Parameters, params: Array) -> Array:
    """Which of (draws, parameters) have positive definite correlations, and thresholds that rise in every row."""
    named = dict(zip(parameters.names, params.T, strict=True))
    thresholds = parameters.described.thresholds
    found = np.ones(len(params), bool) & effects.allowed(parameters.groupings, named)
    return found & thresholds.rise(named) if thresholds and thresholds.may_cross else found


def prior_draws(parameters: Parameters, priors: Priors, count: int, rng: np.random.Generator) -> Array:
    """(count, parameters) draws from the joint prior that `declare_parameters` declares."""
    constraints: dict[str, Any] = {"ordered": _ordered(parameters), "allowed": partial(allowed, parameters)}
    if parameters.measurement:
        table = parameters.measurement.prior_draws(priors, count, rng, **constraints)
    else:
        table = draw_jointly(priors, parameters.bounds, count, rng, **constraints)
    named = effects.recentred(parameters.groupings, priors, dict(zip(parameters.names, table.T, strict=True)), -1)
    return np.column_stack(list(rescaled(parameters, priors, named, 1).values()))


def as_declared(parameters: Parameters, priors: Priors, draws: Numbers) -> Numbers:
    """Draws of the parameters as draws of what has their priors, but for any centres."""
    declared = effects.recentred(parameters.groupings, priors, rescaled(parameters, priors, draws, -1), 1)
    return declared | (parameters.measurement.prior_arguments(priors, draws) if parameters.measurement else {})


def declare_parameters(parameters: Parameters, priors: Priors, start: Numbers | None = None) -> Values:
    """With ``start`` they are declared for the sampler."""
    measurement, per = parameters.measurement, _per(parameters, priors)
    bounds = {name: parameters.bounds[name] for name in parameters.fixed}
    if measurement:
        bounds |= measurement.scalar_bounds(priors, parameters.names[len(bounds) : parameters.first_effect])
    labels = {name: f"{name} per spread" for name in parameters.per_spread if per}
    units = partial(rescaled, parameters, priors, power=-1)
    floors = _floors(parameters) if start else None
    named = declare_all(
        priors, bounds, ordered=_ordered(parameters), labels=labels, floors=floors, units=units, start=start
    )
    for name, ends in bounds.items():
        if start and ends == (0, np.inf) and not priors[name].centre:
            _use_softplus_if_needed(parameters, named[name], start[name])
    named |= measurement.declare_covariances(priors, named) if measurement else {}

    spread = pt.exp(centring(per, named)) if per else None
    named |= {name: pm.Deterministic(variable_name(name), spread * named[name]) for name in labels if name in named}
    factor = effects.declare_factor(parameters.groupings, priors, start, labels, spread, units)
    return parameters.values(named, factor)


def _use_softplus_if_needed(parameters: Parameters, variance: Tensor, start: float) -> None:
    if parameters.measurement and start > 0:
        use_softplus(
            variance, start / 3
        )  # the data fix sums of the variances, which are straight ridges on a linear scale
    elif parameters.competing_dispersion and start > 0:
        use_softplus(
            variance, start * (1 + 200 / parameters.described.weights.sum())
        )  # in few rows τ has a long tail too


def _floors(parameters: Parameters) -> Floors | None:
    data, thresholds = parameters.described.data, parameters.described.thresholds
    if not (thresholds and thresholds.may_cross and len(thresholds.names) > 1):
        return None
    uncensored = np.where(data["response"] == data.get("ceiling", thresholds.cuts), thresholds.cuts, data["response"])
    return partial(thresholds.least_gaps, uncensored)


def _ordered(parameters: Parameters) -> Ordered:
    thresholds = parameters.described.thresholds
    return thresholds.centres if thresholds and thresholds.ordered else ()


def _per(parameters: Parameters, priors: Priors) -> Mapping[str, float]:
    return priors[parameters.per_spread[0]].per if parameters.per_spread else {}
