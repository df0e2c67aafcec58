"""What the graph predicts for some rows, and the latent variables given the data, for the cross-check."""

from functools import partial

import numpy as np
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Array, Tensor, constant
from bayes_models.graphs.base import PREDICTED_ROWS, LatentMeans, Prediction, some
from bayes_models.graphs.latent.correction import loads_of
from bayes_models.graphs.regression.integrated import Likelihood
from bayes_models.graphs.regression.predictors import Values
from bayes_models.graphs.regression.row_variables import Mixture, RowVariables
from bayes_models.responses.base import Distribution, Predicted
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint

_STEP = 1e-3  # in η, for the slopes of predictions


def derived(
    likelihood: Likelihood, values: Values, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
) -> list[Prediction | LatentMeans]:
    """With random effects: for a typical cluster, for the population and for known clusters."""
    latent = likelihood.latent
    at, predictions = some(len(latent.labels), PREDICTED_ROWS, rng), partial(_predictions, latent, values)
    found: list[Prediction | LatentMeans] = [*predictions("typical", at)]
    if values.factor:
        loads, parts = loads_of(latent.rows.z[at], values.factor), partial(latent.integrated, values, mode.nodes, None)
        effects, known, mean, doubt = likelihood.marginal.given_data(parts, values.factor, mode, fixed_points, rng)
        found += predictions("population", at, variance=la.inner(loads, loads))
        found += [*predictions("group", known, mean, doubt=doubt), *effects]
    return [*found, *latent.given_data(values, at, mode, fixed_points)]


def _predictions(
    latent: RowVariables,
    values: Values,
    effects: str,
    at: Array,
    shift: Tensor = 0.0,
    variance: Tensor = None,
    doubt: Tensor = None,
) -> list[Prediction]:
    """The random effects add ``shift`` to η, which is known to within ``doubt``, or else they add a ``variance``."""
    described, found = latent.described, []
    distribution = described.distribution(values, latent.rows.take(at).data)
    for mixture in latent.mixtures(values, at, variance):
        steps = [0.0] if doubt is None else [0.0, -_STEP, _STEP]
        near = [_averaged(distribution, mixture, shift + constant(step)) for step in steps]
        for each, *sides in zip(*near, strict=True):
            added = ((sides[1].values - sides[0].values) / (2 * _STEP)) ** 2 * doubt[:, None] if sides else 0.0
            keywords = {**each.keywords, described.effects_keyword: effects, **mixture.keywords}
            columns = each.columns or described.predicted_columns
            found.append(Prediction(keywords, at, each.values, columns, added, each.floor))
    return found


def _averaged(distribution: Distribution, mixture: Mixture, shift: Tensor) -> list[Predicted]:
    """Each prediction as (rows, columns)."""

    def average(values: Tensor) -> Tensor:
        return (values * pt.shape_padright(mixture.chances, values.ndim - 2)).sum(axis=1)

    eta, given = distribution._replace(eta=distribution.eta + shift).shifted(mixture.shifts)
    predicted = distribution.response.predictions(eta, given, average)
    return [each._replace(values=pt.atleast_2d(each.values, left=False)) for each in predicted]
