"""The errors-in-variables priors, and the parameters as variables of a PyMC model."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.eiv.layout import Layout
from bayes_models.graphs.algebra import Array, Tensor, constant, inner
from bayes_models.graphs.declare import Numbers, as_prior, declare, declare_all, declare_correlations
from bayes_models.graphs.names import unused, variable_name
from bayes_models.graphs.priors import Prior, Priors, draw_jointly, prior
from bayes_models.graphs.readings import replicates_of
from bayes_models.graphs.scaling import slope_priors

ANY_CORRELATION = prior("Uniform", -1, 1, where="on the correlation")


def coefficient_priors(design: Array, y: Array, names: list[str], sd_y: float) -> dict[str, Prior]:
    """For the columns of a design, of which any intercept is the first."""
    if names[0] != "Intercept" or np.ptp(design[:, 0]):
        # Without an intercept the coefficients also carry the response's level.
        sizes = np.linalg.norm(np.linalg.inv(np.linalg.qr(design, mode="r")), axis=1) * np.linalg.norm(y)
        return {name: prior("Normal", 0, 5 * size) for name, size in zip(names, sizes, strict=True)}
    centre = dict(zip(names[1:], design[:, 1:].mean(axis=0), strict=True))
    level = prior("Normal", y.mean(), 2.5 * sd_y, centre=centre, where="at the covariates' means")
    return {"Intercept": level} | slope_priors(design[:, 1:], names[1:], np.ones(len(y)), 5 * sd_y)


def default_priors(layout: Layout) -> dict[str, Prior]:
    """A variance is exponential about twice that of its variable, and so nearly flat where it can lie."""
    arrays, at, names = layout.arrays, layout.arrays.at, layout.names
    sd_y, sd_x, design = arrays.y.std(), arrays.x.std(axis=0), np.column_stack([arrays.exact, arrays.x])
    priors = coefficient_priors(design, arrays.y, [names[i] for i in (*at.alpha, *at.beta)], sd_y)
    reach = np.linalg.norm(layout.coordinates.basis, axis=1)
    for j, column in enumerate(arrays.columns):
        for i, position in enumerate(at.gamma[:, j]):
            priors[names[position]] = prior("Normal", 0 if i else arrays.x[:, j].mean(), 2.5 * sd_x[j] * reach[i])
        priors[layout.variances[j]] = priors[f"error_var[{column}]"] = prior("Exponential", 0.5 / sd_x[j] ** 2)
    for j, replicates in replicates_of(arrays.errors, arrays.ways).items():
        single = sd_x[j] ** 2 + replicates.squares.sum() / replicates.count.sum()
        priors |= {
            name: prior("Normal", base, 2.5 * single**0.5) for name, base in layout.coordinates.shifts[j].items()
        }
        priors[f"error_var[{arrays.columns[j]}]"] = prior("Exponential", 0.5 / single)
    priors["residual_var"] = prior("Exponential", 0.5 / sd_y**2)
    return {name: priors.get(name, ANY_CORRELATION) for name in names}


def prior_draws(layout: Layout, priors: Priors, count: int, rng: np.random.Generator) -> Array:
    """(count, parameters) draws from the joint prior."""
    scaled = [name for name in layout.pairs if on_correlation(priors[name])]

    def covariances(table: Array) -> Array:
        table, values = table.copy(), dict(zip(layout.names, table.T, strict=True))
        for name in scaled:
            table[:, layout.names.index(name)] *= layout.sd_product(name, values)
        return table

    if len(scaled) < len(layout.pairs) or not scaled:
        allowed = lambda table: layout.allowed(covariances(table))  # noqa: E731
        return covariances(draw_jointly(priors, layout.bounds, count, rng, allowed=allowed))
    # Uniform correlations are those of a Wishart matrix with k + 1 degrees of freedom; few would pass by chance.
    table, k = draw_jointly(priors, layout.bounds, count, rng), len(layout.variances)
    vectors = rng.standard_normal((count, k, k + 1))
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    for name, (i, j) in layout.pairs.items():
        table[:, layout.names.index(name)] = (vectors[:, i] * vectors[:, j]).sum(axis=-1)
    return covariances(table)


def declare_parameters(layout: Layout, priors: Priors) -> dict[str, Tensor]:
    """The parameters and optional errors. Covariances are declared as correlations, which keeps them valid."""
    bounds = {name: ends for name, ends in (layout.bounds | layout.optional()).items() if name in priors}
    floor = bounds["residual_var"][0]
    shifted = ["residual_var"] if floor and priors["residual_var"].flat else []
    values = declare_all(priors, {n: b for n, b in bounds.items() if n not in (*layout.pairs, *shifted)})
    for name in shifted:
        excess = declare(
            f"{name} above its bound", priors[name], (0.0, np.inf), lambda given: given["residual_var"] - floor
        )
        values[name] = pm.Deterministic(name, constant(floor) + excess)
    if layout.pairs:
        sources = [partial(correlation, layout, name) for name in layout.pairs]
        root = declare_correlations(unused("correlations"), [ANY_CORRELATION] * len(sources), sources)
        for name, (i, j) in layout.pairs.items():
            scale = layout.sd_product(name, values)
            values[name] = pm.Deterministic(variable_name(name), inner(root[i], root[j]) * scale)
            if not on_correlation(priors[name]):
                log_prior = priors[name].logp(values[name]) + pt.log(scale)
                as_prior(pm.Potential(variable_name(f"prior of {name}"), log_prior))
    return values


def correlation(layout: Layout, name: str, values: Numbers) -> Any:
    """The correlation that goes with the covariance of this name."""
    return values[name] / layout.sd_product(name, values)


def on_correlation(chosen: Prior) -> bool:
    """Whether a covariance's prior is that of its correlation."""
    return chosen.flat or chosen.where == ANY_CORRELATION.where
