"""The ordinal model's priors, and its parameters as variables of a PyMC model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.ordinal.basis import Basis
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, Matrix, Tensor
from bayes_models.graphs.declare import Numbers, declare_all
from bayes_models.graphs.latent import priors as effects
from bayes_models.graphs.names import variable_name
from bayes_models.graphs.priors import Prior, Priors, prior, shift_of
from bayes_models.graphs.scaling import slope_priors


def default_priors(basis: Basis) -> dict[str, Prior]:
    """In units of the latent error's standard deviation, and of each covariate's."""
    arrays, unit, weights = basis.arrays, links.SPREAD[basis.link], basis.frequencies
    priors = {
        name: prior("Normal", basis.offset_mean, 4 * unit, centre=centre, where="at the covariates' means")
        for name, centre in basis.threshold_centres().items()
    }
    priors |= slope_priors(arrays.x, arrays.x_names, weights, 2 * unit)
    for k in range(basis.free):
        names = basis.nominal_names[k :: basis.free]
        priors |= slope_priors(arrays.nominal, arrays.nominal_names, weights, 2 * unit, names)
    priors |= slope_priors(arrays.scale, arrays.scale_names, weights, 0.5, basis.scale_names)
    priors |= effects.default_priors(basis.groupings, 1.5 * unit)
    if basis.scale_mean.any() and not arrays.offset.any():
        per = dict(zip(basis.scale_names, basis.scale_mean.tolist(), strict=True))
        priors |= {name: replace(priors[name], per=per) for name in basis.linear}
    return {name: priors[name] for name in basis.names}


def settled(basis: Basis, priors: Priors) -> Priors:
    """One prior that is not per unit of the latent spread takes that unit from all."""
    if any(priors[name].per != _per(basis, priors) for name in basis.linear):
        priors = {name: replace(chosen, per={}) for name, chosen in priors.items()}
    return effects.settled(basis.groupings, priors)


def rescaled(basis: Basis, priors: Priors, values: Numbers, power: int) -> dict[str, Any]:
    """Numbers from the units of the priors to the user's (+1), or back (−1)."""
    spread = np.exp(power * shift_of(_per(basis, priors), values))
    return {name: value * spread if name in basis.linear else value for name, value in values.items()}


def allowed(basis: Basis, params: Array) -> Array:
    """Which of (draws, parameters) have positive definite correlations, and thresholds that rise in every row."""
    found = np.ones(len(params), bool) & effects.allowed(basis.groupings, dict(zip(basis.names, params.T, strict=True)))
    if basis.nominal_names:
        patterns = pd.DataFrame(basis.arrays.nominal).drop_duplicates().to_numpy()
        for i, row in enumerate(params):
            thresholds, _, nominal, _ = basis.split(row)
            found[i] &= (np.diff(thresholds) > patterns @ np.diff(nominal.reshape(-1, basis.free))).all()
    return found


def declare_parameters(basis: Basis, priors: Priors, start: Numbers | None = None) -> tuple[Tensor, Matrix]:
    """The fixed parameters as a vector, and T for the centred columns. With ``start`` they are for the sampler."""
    per, units = _per(basis, priors), partial(rescaled, basis, priors, power=-1)
    labels = {name: f"{name} per spread" for name in basis.linear if per}
    floors = basis.least_gaps if start and basis.nominal_names and basis.free > 1 else None
    bounds = dict.fromkeys(basis.fixed_names, (-np.inf, np.inf))
    fixed = declare_all(priors, bounds, ordered=basis.threshold_centres(), labels=labels, floors=floors, units=units)
    spread = pt.exp(shift_of(per, fixed)) if per else None
    fixed |= {name: pm.Deterministic(variable_name(name), spread * fixed[name]) for name in labels if name in fixed}
    factor = effects.declare_factor(basis.groupings, priors, start, labels=labels, spread=spread, units=units)
    return pt.stack(list(fixed.values())), factor


def _per(basis: Basis, priors: Priors) -> Mapping[str, float]:
    return priors[basis.linear[0]].per
