"""The ordinal model with its effects integrated out: the likelihood, and the predictions that follow."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayes_models.families.ordinal.basis import Basis
from bayes_models.families.ordinal.rows import Rows, Values, predictor
from bayes_models.graphs import algebra as la
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Tensor, constant
from bayes_models.graphs.base import PREDICTED_ROWS, LatentMeans, Prediction, some
from bayes_models.graphs.latent.integrated import Marginal
from bayes_models.graphs.ratings import predicted, probabilities
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint, Objective

if TYPE_CHECKING:
    from mle_reference.tables.factors import Ordered

_GRID = np.linspace(-8, 8, 641)  # of a standard normal; even steps resolve the link also under a wide effect


def objective(basis: Basis, marginal: Marginal[Rows], x: Tensor, nodes: int, adaptive: bool = True) -> Objective:
    """The likelihood at search coordinates."""
    values, named = basis.searched(x, triangular=not adaptive)
    fixed_points: list[FixedPoint] = []
    terms = marginal.terms(partial(basis.cells, values), values.factor, nodes, adaptive, fixed_points)
    return Objective(pt.stack([named[name] for name in basis.names]), terms, None, fixed_points)


def log_likelihood(basis: Basis, marginal: Marginal[Rows], values: Values, nodes: int) -> Tensor:
    """The likelihood as one closed expression, which a PyMC model can hold."""
    return la.total([term.total for term in marginal.terms(partial(basis.cells, values), values.factor, nodes)])


def derived(
    basis: Basis,
    marginal: Marginal[Rows],
    response: "Ordered",
    values: Values,
    mode: Mode,
    fixed_points: list[FixedPoint],
    rng: np.random.Generator,
) -> list[Prediction | LatentMeans]:
    """Predictions for a typical cluster, for the population and for known clusters, and those clusters' effects."""
    link, at = basis.link, some(len(basis.rows.codes), PREDICTED_ROWS, rng)
    rows = basis.rows.take(at)
    bounds, scale = _bounds(rows, values, basis.cuts)
    typical = predicted(response, {"kind": "typical"}, at, probabilities(link, bounds / scale))
    if not values.factor:
        return [typical]

    loadings = [la.inner(list(map(constant, rows.z.T)), column) for column in la.transpose(values.factor)]
    shifts = constant(_GRID[:, None]) * pt.sqrt(la.inner(loadings, loadings))
    chances = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
    averaged = (chances[:, None, None] * probabilities(link, (bounds - shifts[:, :, None]) / scale)).sum(axis=0)
    population = predicted(response, {"kind": "population"}, at, averaged)

    parts = partial(basis.cells, values)
    effects, at, mean, variance = marginal.given_data(parts, values.factor, mode, fixed_points, rng)
    bounds, scale = _bounds(basis.rows.take(at), values, basis.cuts)
    bounds = (bounds - mean[:, None]) / scale
    density = links.pdf(link, bounds) / scale
    slopes = pt.concatenate([density[:, :1], density[:, 1:] - density[:, :-1], density[:, -1:]], axis=1)
    known = predicted(response, {"kind": "group"}, at, probabilities(link, bounds), slopes**2 * variance[:, None])
    return [typical, population, known, *effects]


def _bounds(rows: Rows, values: Values, cuts: int) -> tuple[Tensor, Tensor]:
    """The (rows, cuts) bounds at effects of zero, of which none lies under an earlier one, and the latent spread."""
    bounds = values.thresholds - predictor(rows, values)[:, None]
    if rows.nominal.size:
        crossing = bounds - pt.dot(constant(rows.nominal), values.nominal)
        bounds = pt.stack([crossing[:, : k + 1].max(axis=1) for k in range(cuts)], axis=1)
    return bounds, pt.exp(pt.dot(constant(rows.scale), values.scale))[:, None]
