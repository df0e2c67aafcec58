"""The errors-in-variables priors, and the parameters as variables of a PyMC model."""

import numpy as np
import pymc as pm

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.families.eiv.parameters import EivParameters
from bayes_models.graphs.declare import declare, declare_all
from bayes_models.graphs.priors import Prior, Priors, prior
from bayes_models.graphs.scaling import slope_priors


def coefficient_priors(design: Array, y: Array, names: list[str], sd_y: float) -> dict[str, Prior]:
    """For the columns of a design, of which any intercept is the first."""
    if names[0] != "Intercept" or np.ptp(design[:, 0]):
        # Without an intercept the coefficients also carry the response's level.
        sizes = np.linalg.norm(np.linalg.inv(np.linalg.qr(design, mode="r")), axis=1) * np.linalg.norm(y)
        return {name: prior("Normal", 0, 5 * size) for name, size in zip(names, sizes, strict=True)}
    centre = dict(zip(names[1:], design[:, 1:].mean(axis=0), strict=True))
    level = prior("Normal", y.mean(), 2.5 * sd_y, centre=centre, where="at the covariates' means")
    return {"Intercept": level} | slope_priors(design[:, 1:], names[1:], np.ones(len(y)), 5 * sd_y)


def default_priors(parameters: EivParameters) -> dict[str, Prior]:
    """Those of the true values' population, with the line's own."""
    arrays, at, names = parameters.arrays, parameters.arrays.at, parameters.names
    sd_y = arrays.y.std()
    design = np.column_stack([arrays.exact, arrays.x])
    coefficients = [names[i] for i in (*at.alpha, *at.beta)]
    priors = parameters.default_priors() | coefficient_priors(design, arrays.y, coefficients, sd_y)
    priors["residual_var"] = prior("Exponential", 0.5 / sd_y**2)
    return {name: priors[name] for name in names}


def declare_parameters(parameters: EivParameters, priors: Priors) -> dict[str, Tensor]:
    """The parameters and optional errors."""
    bounds = {name: ends for name, ends in (parameters.bounds | parameters.optional()).items() if name in priors}
    floor = bounds["residual_var"][0]  # under a flat prior, the variable is its excess over that
    shifted = ["residual_var"] if floor and priors["residual_var"].flat else []
    values = declare_all(priors, {n: b for n, b in bounds.items() if n not in (*parameters.pairs, *shifted)})
    for name in shifted:
        excess = declare(
            f"{name} above its bound", priors[name], (0.0, np.inf), lambda given: given["residual_var"] - floor
        )
        values[name] = pm.Deterministic(name, constant(floor) + excess)
    return values | parameters.declare_covariances(priors, values)
