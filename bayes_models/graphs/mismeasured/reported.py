"""Predictions, random effects and true values at the graph's own parameters, for the cross-check."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_models.graphs import algebra as la
from bayes_models.graphs.algebra import Array, Tensor, constant
from bayes_models.graphs.base import PREDICTED_ROWS, LatentMeans, Prediction, some
from bayes_models.graphs.latent.groupings import within
from bayes_models.graphs.latent.quadrature import Quadrature, shift_of
from bayes_models.graphs.mismeasured.integrated import Likelihood
from bayes_models.graphs.mismeasured.truth import Given, Values
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint

_STEP = 1e-3  # in η, for the slopes of predictions
_ROW_NODES = 31


def derived(
    likelihood: Likelihood,
    values: Values,
    data: pd.DataFrame,
    mode: Mode,
    fixed_points: list[FixedPoint],
    rng: np.random.Generator,
) -> list[Prediction | LatentMeans]:
    """See `Graph.derived`. ``data`` are the model's rows."""
    at, predictions = some(len(data), PREDICTED_ROWS, rng), partial(_predictions, likelihood, values, data)
    found: list[Prediction | LatentMeans] = [*predictions("typical", at)]
    if values.factor:
        z = list(map(constant, likelihood.rows.z[at].T))
        loadings = [la.inner(z, column) for column in la.transpose(values.factor)]
        parts = partial(likelihood.parts, values, mode.nodes)
        effects, known, mean, doubt = likelihood.given_data(parts, values.factor, mode, fixed_points, rng)
        found += predictions("population", at, spread=la.inner(loadings, loadings))
        found += [*predictions("group", known, mean, doubt=doubt), *effects]
    return [*found, *_true_values(likelihood, values, at, mode, fixed_points)]


def _predictions(
    likelihood: Likelihood,
    values: Values,
    data: pd.DataFrame,
    effects: str,
    at: Array,
    shift: Tensor = 0.0,
    spread: Tensor = 0.0,
    doubt: Tensor = None,
) -> list[Prediction]:
    """At true and at measured values. The effects add ``shift`` to η, known to within ``doubt``, or a ``spread``."""
    layout, response, found = likelihood.layout, likelihood.response, []
    readings = layout.readings.take(at)
    given, as_true = Given(layout, values, readings), [data[name].to_numpy(float)[at] for name in layout.arrays.columns]
    line = layout.predictor(values, replace(readings, x=as_true))
    for x, mean, variance in (("true", line, constant(np.zeros(len(at)))), ("measured", given.mean, given.variance)):
        steps = [0.0] if doubt is None else [0.0, -_STEP, _STEP]
        near = [response.predictions(values.own, mean + shift + constant(step), variance + spread) for step in steps]
        for each, *sides in zip(*near, strict=True):
            added = ((sides[1].values - sides[0].values) / (2 * _STEP)) ** 2 * doubt[:, None] if sides else 0.0
            keywords = {**each.keywords, response.effects_keyword: effects, "x": x}
            found.append(Prediction(keywords, at, each.values, each.columns, added, each.floor))
    return found


def _true_values(
    likelihood: Likelihood, values: Values, at: Array, mode: Mode, fixed_points: list[FixedPoint]
) -> list[LatentMeans]:
    """The response bears on the true values only through η, on which they have a linear regression."""
    rows, nesting, rule = likelihood.rows, likelihood.groupings.nesting, None
    if values.factor:
        clusters = np.unique(rows.cluster[at])[: 3 if likelihood.groupings.dimension == 1 else 1]
        rows, own, _ = within(rows, nesting, np.isin(np.arange(len(nesting.weights)), clusters))
        rule = Quadrature(
            likelihood.parts(values, mode.nodes, rows), values.factor, own, mode.nodes, True, fixed_points
        )
    found, k = list[LatentMeans](), len(values.beta)
    for part in likelihood.parts(values, max(_ROW_NODES, mode.nodes), rows.take(np.isin(rows.position, at))):
        slope, bend = part.moments(shift_of(part.rows, rule.effects) if rule else None)
        if rule:
            slope, between = rule.mean_and_variance(slope, part.rows.cluster)
            bend = rule.mean_and_variance(bend, part.rows.cluster)[0] + between
        given = part.given
        means, shared = given.true([each * slope for each in given.loadings]), given.moved(given.loadings)
        roots = la.transpose([given.moved(list(map(constant, row))) for row in np.eye(k)])
        for name, mean, own, root in zip(likelihood.layout.arrays.columns, means, shared, roots, strict=True):
            before = la.inner(root, root)
            floor = 0.1 * pt.sqrt(before) + constant(1e-4 * likelihood.layout.unit[len(found) % k])
            found.append(LatentMeans("true", name, part.rows.position, mean, before + own**2 * bend, floor))
    return found
