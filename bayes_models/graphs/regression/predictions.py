"""What the graph predicts for some rows, and the latent variables given the data, for the cross-check."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Array, Tensor
from bayes_models.graphs.base import PREDICTED_ROWS, LatentMeans, Prediction, some
from bayes_models.graphs.latent.correction import loads_of
from bayes_models.graphs.regression.integrated import Likelihood
from bayes_models.graphs.regression.predictors import Values
from bayes_models.graphs.regression.row_variables import Mixture, RowVariables
from bayes_models.responses.base import Distribution, Predicted
from bayes_models.responses.count import MixedPoisson
from bayes_models.responses.linear_variance import LinearVariance
from bayes_models.responses.several_counts import Joint
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint

_WITH_FACTOR = (MixedPoisson, LinearVariance, Joint)  # the responses whose rows each have one random factor


def derived(
    likelihood: Likelihood, values: Values, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
) -> list[Prediction | LatentMeans]:
    """With random effects: for a typical cluster, for the population and for known clusters."""
    latent = likelihood.latent
    at = some(len(latent.labels), PREDICTED_ROWS, rng)
    predictions = partial(_predictions, latent, values)
    found: list[Prediction | LatentMeans] = [*predictions("typical", at, latent.mixtures(values, at, None))]
    known = None
    if values.factor:
        loads = loads_of(latent.rows.z[at].T, values.factor)
        parts = partial(latent.integrated, values, mode.nodes, None)
        effects, known = likelihood.marginal.given_data(parts, latent.factor(values), mode, fixed_points, rng)
        score = la.placeholder()
        found += predictions("population", at, latent.mixtures(values, at, la.inner(loads, loads)))
        for mixture, mean, variance in latent.in_clusters(values, known):
            shift = mean + score * pt.sqrt(pt.maximum(variance, 0))
            found += [replace(each, score=score) for each in predictions("group", known.at, [mixture], shift)]
        found += effects
    elif isinstance(latent.described.response, _WITH_FACTOR) and latent.parameters.measurement is None:
        found += _given_counts(latent, values, at)
    return [*found, *latent.given_data(values, at, mode, fixed_points, known)]


def _predictions(
    latent: RowVariables, values: Values, effects: str, at: Array, mixtures: list[Mixture], shift: Tensor = 0.0
) -> list[Prediction]:
    """The effects of known clusters add ``shift`` to η."""
    described, found = latent.described, []
    distribution = described.distribution(values, latent.rows.take(at).data)
    distribution = distribution._replace(eta=distribution.eta + shift)
    for mixture in mixtures:
        for each in _averaged(distribution, mixture):
            keywords = {**each.keywords, described.effects_keyword: effects, **mixture.keywords}
            if all(keywords[word] == value for word, value in each.keywords.items()):
                table = pt.atleast_2d(each.values, left=False)
                columns = each.columns or described.predicted_columns
                found.append(Prediction(keywords, at, table, columns, floor=each.floor))
    return found


def _averaged(distribution: Distribution, mixture: Mixture) -> list[Predicted]:
    def average(values: Tensor) -> Tensor:
        return (values * pt.shape_padright(mixture.chances, values.ndim - 2)).sum(axis=1)

    link = distribution.response.linear(*distribution.shifted(mixture.centre + pt.zeros_like(distribution.eta)))
    predicted = distribution.response.predictions(*distribution.shifted(mixture.shifts), average)
    return [*predicted, Predicted({"kind": "link"}, link)]


def _given_counts(latent: RowVariables, values: Values, at: Array) -> list[Prediction]:
    """μ times a row's own factor v. For any mixed Poisson count, E[μv | y] is (y + 1) P(y + 1) / P(y)."""
    data = latent.rows.data
    at = at[data["seen"][at, 0] > 0] if "seen" in data else at
    if not len(at):
        return []
    data = latent.rows.take(at).data
    response, eta, given = latent.described.distribution(values, data)
    y = latent.described.outcome(data)
    first = data["response"][:, 0]
    one_more = np.eye(1, data["response"].shape[1], dtype=np.int64)[0]
    logp = [response.logp(pt.as_tensor(y + k * one_more), eta, given) for k in range(3)]
    mean = pt.exp(logp[1] - logp[0]) * (first + 1)
    square = pt.exp(logp[2] - logp[0]) * (first + 1.0) * (first + 2)
    logs = pt.atleast_2d(response.linear(eta, given), left=False)
    shares, variance = pt.exp(logs - logs[:, :1]), pt.maximum(square - mean**2, 0)
    floor = 1e-3 * float(np.sqrt(first.max() + 1))  # where τ is 0, that variance is a rounding error
    return [Prediction({"kind": "conditional"}, at, mean[:, None] * shares, None, variance[:, None] * shares**2, floor)]
