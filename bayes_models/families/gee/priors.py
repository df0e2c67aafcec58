"""The default priors of ordinal GEE."""

import numpy as np

from bayes_models.families.gee.basis import Basis
from bayes_models.graphs.priors import Prior, prior
from bayes_models.graphs.scaling import slope_priors
from bayes_models.responses import links


def default_priors(basis: Basis) -> dict[str, Prior]:
    """Half as wide as the two-level model's: U levels off far from the root, where a vague prior takes over."""
    arrays, names = basis.arrays, basis.names
    scale = links.SPREAD[basis.arrays.link]
    priors = {
        name: prior("Normal", np.median(arrays.offset), 2 * scale, centre=centre, where="at the covariates' means")
        for name, centre in basis.centres.items()
    }
    priors |= slope_priors(arrays.design, names[basis.common], basis.shares, scale)
    for own in basis.at_cut:
        priors |= slope_priors(arrays.nominal, arrays.nominal_names, basis.shares, scale, names[own])
    return {name: priors[name] for name in names}
