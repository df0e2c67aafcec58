"""What a fit says of its clusters: their effects, their share of the variance, and their log-likelihoods."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, floats, quiet
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Pointwise
from mle_reference.errors import choose
from mle_reference.families.ordinal import layout
from mle_reference.families.ordinal.kernels import cells_at
from mle_reference.families.ordinal.quadrature import Integral
from mle_reference.families.ordinal.structure import Arrays
from mle_reference.numerics.links import link_named

if TYPE_CHECKING:
    from mle_reference.families.ordinal.spec import OrdinalSpec


class Conditional:
    """Accurate integrals as a function of the parameters. The nodes are chosen once, so that it is smooth."""

    def __init__(self, spec: "OrdinalSpec") -> None:
        self.problem, self._nodes = spec.problem, 0

    def _integral(self, x: Array, *wanted: str) -> Integral:
        if self._nodes:
            return self.problem.integral(x, self._nodes, *wanted)
        nodes, found, _ = self.problem.settle(x, *wanted)
        self._nodes = nodes if np.isfinite(found.value) else 0
        return found

    @quiet
    def log_likelihoods(self, params: Array) -> Array:
        """One for each outermost cluster."""
        return self._integral(self.problem.coordinates(params)).values[self.problem.folding.cluster_of]

    @quiet
    def effects(self, params: Array) -> tuple[Array, Array]:
        """Mean and covariance, given the data, of all effects that act in each innermost cluster.

        ``problem.spans`` says which entries belong to each level.
        """
        x = self.problem.coordinates(params)
        moments, loadings = self._integral(x, "moments").moments, self.problem.loadings(x)
        mean = moments[:, 0, 1:]
        spread = loadings @ (moments[:, 1:, 1:] - mean[:, :, None] * mean[:, None, :]) @ loadings.T
        return (mean @ loadings.T)[self.problem.folding.group_of], spread[self.problem.folding.group_of]


def innermost(arrays: Arrays, depth: int) -> Array:
    """For each cluster of a level, an innermost cluster that lies in it."""
    return arrays.levels[-1].codes[layout.members(arrays.levels[depth].codes)]


def effects_quantity(spec: "OrdinalSpec", group: str | None) -> Quantity:
    """One level's effects: a row for each cluster and a column for each effect."""
    depth = spec.arrays.depth_of(group)
    level, conditional, at = spec.arrays.levels[depth], Conditional(spec), innermost(spec.arrays, depth)
    span = conditional.problem.spans[depth]
    return Quantity(
        lambda params: conditional.effects(params)[0][at, span],
        level.labels,
        pd.Index(level.names, name="effect"),
        latent_variance=lambda params: np.maximum(np.einsum("kaa->ka", conditional.effects(params)[1])[at, span], 0),
        given_latent=lambda params, latent: latent[f"effect[{level.name}]"],
    )


def intraclass(arrays: Arrays) -> Quantity | None:
    """The latent correlation of two rows in one cluster, where slopes' and scale's covariates are 0."""
    levels = [level for level in arrays.levels if "Intercept" in level.names]
    at = [arrays.names.index(f"sd[Intercept|{level.name}]") for level in levels]
    error = link_named(arrays.link).variance

    def function(params: Array) -> Array:
        shared = np.cumsum(params[at] ** 2)
        return shared / (shared[-1] + error)

    return Quantity(function, pd.Index([level.name for level in levels], name="icc"), scale="logit") if at else None


def pointwise(spec: "OrdinalSpec", unit: str) -> Pointwise:
    """Rows are scored given a draw of the effects, and clusters with the effects integrated out."""
    choose("unit", unit, spec.units)
    arrays = spec.arrays
    if unit == "cluster":
        conditional = Conditional(spec)
        return Pointwise(
            lambda params, latent: conditional.log_likelihoods(params), arrays.cluster_weights, arrays.levels[0].labels
        )

    @quiet
    def by_row(params: Array, latent: Mapping[str, Array]) -> Array:
        parts, out = arrays.split(params), np.empty((7, len(arrays.codes)))
        eta = arrays.x @ parts.coefficients + arrays.offset
        for level in arrays.levels:
            eta = eta + np.einsum("ij,ij->i", level.z, latent[f"effect[{level.name}]"][level.codes])
        cuts = np.concatenate([[-np.inf], parts.thresholds, [np.inf]])
        shifts, spread = np.pad(parts.nominal.T, ((1, 1), (0, 0))), np.exp(arrays.scale @ parts.scale)
        upper, lower = (
            floats((cuts[at] - np.einsum("ij,ij->i", arrays.nominal, shifts[at]) - eta) / spread)
            for at in (arrays.codes + 1, arrays.codes)
        )
        cells_at(spec.link.code, np.array([upper, lower, -np.expm1(lower - upper)]), np.zeros(len(eta)), out)
        return np.where(upper > lower, out[0], -np.inf)

    return Pointwise(by_row, arrays.frequencies, spec.data.index)
