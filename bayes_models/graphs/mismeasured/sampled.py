"""The true values and any random effects for the sampler, as deviations from a Gaussian that follows the parameters.

Each row's log-probability is expanded about the η that the estimate gives it. That is only a change of variables, so
the posterior is exact. It is then close to a standard normal.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.graphs import algebra as la
from bayes_models.graphs.algebra import Array, Tensor, constant
from bayes_models.graphs.latent.groupings import by_cluster
from bayes_models.graphs.latent.quadrature import Conditional, shift_of
from bayes_models.graphs.latent.variables import level_factors
from bayes_models.graphs.mismeasured.integrated import Likelihood
from bayes_models.graphs.mismeasured.truth import Given, Values
from bayes_models.graphs.names import unused, variable_name
from bayes_models.tape import fold


def peaks(likelihood: Likelihood, values: Values, effects: Sequence[Array]) -> Array:
    """Each row's likeliest η at constant ``values``, and at each centred column's effects by cluster."""
    found = np.zeros(len(likelihood.rows.weights))
    for part in likelihood.parts(values, 1, likelihood.rows):
        shift = constant(0 * part.rows.weights) + shift_of(part.rows, list(map(constant, effects))) if effects else None
        found[part.rows.position] = fold(part.given.mean + part.mode(shift)[0] + (0.0 if shift is None else shift))
    return np.nan_to_num(found)


def declare_latent(likelihood: Likelihood, values: Values, near: Array, name: str) -> dict[str, str]:
    """Declare the effects, the true values and the likelihood. Gives `Sampled.standardised`.

    ``near`` is each row's η to expand about, and ``name`` that of the built graph's standardised true values.
    """
    layout, response, n = likelihood.layout, likelihood.response, len(near)
    given, kinds = (
        Given(layout, values, layout.readings),
        [np.flatnonzero(response.kinds == k) for k in np.unique(response.kinds)],
    )
    back = np.argsort(np.concatenate(kinds))
    expanded = [response.slope_and_curvature(values.own, rows, constant(near[rows])) for rows in kinds]
    slope, curvature = (pt.concatenate(each)[back] for each in zip(*expanded, strict=True))
    # A step s of η from its mean has the log-probability pull·s − curvature·s²/2.
    pull, precision = slope + curvature * (near - given.mean), 1 + curvature * given.variance
    mean, names = given.mean, dict[str, str]()
    if values.factor:
        shift, names = _declare_effects(likelihood, values, pull / precision, curvature / precision)
        mean, pull = mean + shift, pull - curvature * shift

    deviation, root = pm.Flat(unused("deviation"), shape=(len(values.beta), n)), pt.sqrt(precision)
    standard = [deviation[j] for j in range(len(values.beta))]
    along = pull / precision - la.inner(given.loadings, standard) * curvature / (root * (root + 1))
    noise = [each + loading * along for each, loading in zip(standard, given.loadings, strict=True)]
    eta = mean + la.inner(given.loadings, noise)
    terms = [response.logp(values.own, rows, eta[rows]).sum() for rows in kinds]
    pm.Potential(unused("likelihood"), la.total(terms) + (given.log_density() - la.inner(noise, noise) / 2).sum())
    pm.Potential(unused("change of the true values"), -pt.log(root).sum())
    pm.Deterministic(name, pt.stack(noise))
    for column, true in zip(layout.arrays.columns, given.true(noise), strict=True):
        pm.Deterministic(variable_name(f"true[{column}]"), true)
    return names | {deviation.name: name}


def _declare_effects(
    likelihood: Likelihood, values: Values, pull: Tensor, curvature: Tensor
) -> tuple[Tensor, dict[str, str]]:
    """Each row's z'b, given its expansion with the true values integrated out."""
    groupings, rows = likelihood.groupings, likelihood.rows
    (level,), (root,) = groupings.levels, level_factors(groupings, values.factor)
    count = len(level.labels)
    square = [[by_cluster(curvature * (a * b), rows.cluster, count) for b in rows.z.T] for a in rows.z.T]
    pulls = [by_cluster(pull * column, rows.cluster, count) for column in rows.z.T]
    gaussian = Conditional(square, pulls, values.factor, groupings.nesting)
    deviation = pm.Flat(variable_name(f"deviation[{level.name}]"), shape=(len(pulls), count))
    _, theta = gaussian.place([deviation[j] for j in range(len(pulls))])
    pm.Potential(unused("effects"), -(la.inner(theta, theta) / 2 + la.log_diagonal(gaussian.inner_root)).sum())
    standard = pm.Deterministic(variable_name(f"standard[{level.name}]"), pt.stack(theta))
    pm.Deterministic(variable_name(f"effect[{level.name}]"), pt.dot(root, standard).T)
    return shift_of(rows, [la.inner(row, theta) for row in values.factor]), {deviation.name: standard.name}
