"""What a fit says of its clusters: their effects, their share of the variance, and their log-likelihoods."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Pointwise
from mle_reference.families.ordinal.arrays import Arrays
from mle_reference.families.ordinal.cells import RatingCells
from mle_reference.families.ordinal.likelihood import Problem
from mle_reference.latent.effects import Conditional, shifts
from mle_reference.numerics.links import link_named


def effects_quantity(problem: Problem, group: str | None) -> Quantity:
    """One level's effects: a row for each cluster and a column for each effect."""
    depth, conditional = problem.arrays.depth_of(group), Conditional(problem)
    level = problem.levels[depth]
    return Quantity(
        lambda params: conditional.means(params)[depth],
        level.labels,
        pd.Index(level.names, name="effect"),
        latent_variance=lambda params: conditional.variances(params, depth),
        given_latent=lambda params, latent: latent[f"effect[{level.name}]"],
    )


def intraclass(arrays: Arrays) -> Quantity | None:
    """The latent correlation of two rows that share one cluster, where slopes' and scale's covariates are 0.

    They then share the clusters around it, and no others.
    """
    levels = {depth: level for depth, level in enumerate(arrays.levels) if "Intercept" in level.names}
    at = [arrays.names.index(f"sd[Intercept|{level.name}]") for level in levels.values()]
    shared = np.array([[other in (depth, *level.within) for other in levels] for depth, level in levels.items()])
    error, index = link_named(arrays.link).variance, pd.Index([level.name for level in levels.values()], name="icc")

    def function(params: Array) -> Array:
        variances = params[at] ** 2
        return shared @ variances / (variances.sum() + error)

    return Quantity(function, index, scale="logit", follows_likelihood=True) if at else None


def by_cluster(problem: Problem) -> Pointwise:
    """Each outermost cluster's log-likelihood, with the effects integrated out."""
    conditional, weights = Conditional(problem), problem.arrays.cluster_weights
    return Pointwise(lambda params, latent: conditional.log_likelihoods(params), weights, problem.levels[0].labels)


def by_row(arrays: Arrays, index: pd.Index) -> Pointwise:
    """Each row's log-likelihood, given a draw of the effects."""
    z, clusters = [level.z for level in arrays.levels], [level.codes for level in arrays.levels]
    link, ends = link_named(arrays.link).code, (arrays.tops + 1, arrays.codes)

    @quiet
    def function(params: Array, latent: Mapping[str, Array]) -> Array:
        parts, effects = arrays.implied(params), [latent[f"effect[{level.name}]"] for level in arrays.levels]
        eta = arrays.x @ parts.coefficients + arrays.offset + shifts(effects, z, clusters)
        cuts = np.concatenate([[-np.inf], parts.thresholds, [np.inf]])
        nominal, spread = np.pad(parts.nominal.T, ((1, 1), (0, 0))), np.exp(arrays.scale @ parts.scale)
        upper, lower = ((cuts[at] - np.einsum("ij,ij->i", arrays.nominal, nominal[at]) - eta) / spread for at in ends)
        cells = RatingCells(link, 2, np.array([upper, lower, -np.expm1(lower - upper), np.ones(len(eta))]), [])
        return np.where(upper > lower, cells.along(np.zeros(len(eta)))[0], -np.inf)

    return Pointwise(function, arrays.frequencies, index)
