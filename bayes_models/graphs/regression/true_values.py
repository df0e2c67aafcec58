"""The true values of mismeasured covariates, as a latent variable of each row.

    u ~ normal, about a regression γ on the exact covariates,   x = u + d,   y ~ the response at u

The built graph writes p(u) p(x | u) as p(x) p(u | x). The posterior is the same, but a reading may then be exact, and
a new row's response is predicted from its readings.

The sampler draws deviations from a Gaussian that follows the parameters, for which each row's log-probability is
expanded about the η that the estimate gives it. That is only a change of variables, so the posterior is exact.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Array, Tensor, constant
from bayes_models.graphs.base import LatentMeans
from bayes_models.graphs.data import Scope
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent.groupings import by_cluster, within
from bayes_models.graphs.latent.integrated import RowRule
from bayes_models.graphs.latent.quadrature import Conditional, Quadrature, shift_of
from bayes_models.graphs.names import unused, variable_name
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.regression.parameters import Parameters
from bayes_models.graphs.regression.predictors import Data, Values
from bayes_models.graphs.regression.readings import NUDGE, GivenReadings, Measurement, readings_of
from bayes_models.graphs.regression.row_variables import Estimated, Mixture, RowVariables
from bayes_models.responses.base import Distribution, Observed
from bayes_models.responses.mismeasured import STEP_LIMITS, Mismeasured
from bayes_models.rows import Rows
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint, Objective, Surface
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.regression.mismeasured.spec import MismeasuredSpec
    from mle_reference.results.fit import Fit

MAX_TRUE_VALUES = 5_000  # in each draw, without random effects. A larger table is sampled with them integrated out.
_NOT_DRAWN = Note(
    f"The true values are integrated out, as there are over {MAX_TRUE_VALUES:,}.",
    "latent_not_drawn",
    advice="With this many rows, ``fit.true_values()`` gives practically the same.",
)
_LADDER = (7, 15, 31, 61, 121)
_REPORTED_NODES = 31  # the least for one row's true values
_ADDED = "added"  # may be named beside the parameters, with a further term of each row's log-likelihood


class TrueValues(RowVariables):
    """A row's "place" is its position among the fitted ones, and is negative for a new row."""

    def __init__(self, parameters: Parameters, scope: Scope, spec: "MismeasuredSpec", measurement: Measurement) -> None:
        super().__init__(parameters, scope, spec.data.index)
        self.spec, self.measurement, self.columns = spec, measurement, spec.arrays.columns
        further = readings_of(spec.arrays) | {"place": np.arange(len(self.labels))}
        self.rows = replace(self.rows, data={**self.rows.data, **further})
        labels = {"means": ["Intercept", *spec.coding.population.names], "stated variance": list(self.columns)}
        for j in measurement.replicates:
            labels |= {f"{key}[{self.columns[j]}]": list(measurement.shifts[j]) for key in ("shares", "deviations")}
        self.data_labels = self.data_labels | {key: (f"column[{key}]", own) for key, own in labels.items()}

        response, dimension = self.described.response, parameters.groupings.dimension
        self.rule = RowRule(
            _LADDER,
            21 if dimension < 2 else 13,
            lambda nodes: 1 if response.absorbs_normal else response.cost * (nodes + 2 * len(STEP_LIMITS)),
        )
        self._noise = scope.own("standardised")  # ε
        self._noise_axes = {"column[true]": pd.Index(self.columns), "fitted row": self.labels}
        if dimension or spec.arrays.x.size <= MAX_TRUE_VALUES:
            self.axes = {f"true[{name}]": {scope.row: self.labels} for name in self.columns}
            self.axes[self._noise] = self._noise_axes
        else:
            self.not_drawn = _NOT_DRAWN

    def read(self, new: "NewRows") -> tuple["NewRows", dict[str, Array]]:
        coding, (frame, errors) = self.spec.coding, new.readings(self.spec.measured)
        design, _ = coding.design.new(frame)
        arrays = replace(self.spec.arrays, design=design, means=coding.population.new(design, frame), errors=errors)
        return replace(new, frame=frame), readings_of(arrays) | {"place": -1 - np.arange(len(frame))}

    def declare(self, values: Values, data: Data, distribution: Distribution) -> tuple[Distribution, Unseen | None]:
        # Each mean reading is normal given those before it. Replicates scatter about it by the error.
        given, row = self.given_readings(values, data), self.scope.row
        for name, x, (mean, sd) in zip(self.columns, given.x, given.conditionals(), strict=True):
            pm.Normal(variable_name(f"observed[{name}]"), mean, sd, observed=x, dims=row)
        for j, replicates in given.replicates.items():
            replicates.observe(self.columns[j], given.error_var[j], given.changes[j], row)

        # The true values are normal given the readings. A new row has none in the graph, and draws its own.
        dims = tuple(self.scope.axis(*axis) for axis in self._noise_axes.items())
        standard, place = pm.Normal(self._noise, dims=dims), data["place"]
        noise = [standard[j][pt.maximum(place, 0)] * (place >= 0) for j in range(len(self.columns))]
        for name, true in zip(self.columns, given.true(noise), strict=True):
            pm.Deterministic(variable_name(f"true[{name}]"), true, dims=row)
        unseen = Unseen(pt.stack(given.loadings, axis=1), pt.stack([-1 - place] * len(self.columns), axis=1))
        return distribution._replace(eta=distribution.eta + given.mean + la.inner(given.loadings, noise)), unseen

    def joint(
        self, values: Values, rows: Rows, effects: list[Tensor], rng: np.random.Generator
    ) -> tuple[Numbers, float]:
        noise = rng.standard_normal((len(self.columns), len(self.labels)))
        density = -(noise**2 + np.log(2 * np.pi)).sum() / 2
        for part in self.observed(values, rows):
            given = self.given_readings(values, part.rows.data)
            shift = given.mean + la.inner(given.loadings, list(noise[:, part.rows.data["place"]]))
            density += fold(part.logp(shift + _z_b(part.rows, effects)) + given.log_density()).sum()
        return {self._noise: noise}, float(density)

    def integrated(
        self, values: Values, nodes: int, fixed_points: list[FixedPoint] | None, rows: Rows
    ) -> list[Mismeasured]:
        parts = []
        for part in self.observed(values, rows):
            given = self.given_readings(values, part.rows.data)
            added = values.named[_ADDED][part.rows.data["place"]] if _ADDED in values.named else 0.0
            parts.append(Mismeasured(part, given.mean, given.variance, given.log_density() + added, nodes))
        return parts

    def scored(self, mode: Mode, objective: Callable[[Tensor, Mapping[str, Tensor]], Objective]) -> Mode:
        """A reliability refers to the variance that the exact covariates explain, which is in each row's score."""
        arrays, size, unit = self.spec.arrays, len(mode.x), self.measurement.unit**2 / np.sqrt(len(self.labels))
        if "reliability" not in arrays.ways:
            return mode
        at, nudges = np.append(mode.x, 0 * unit), np.eye(size + len(unit))[:, size:]
        nudged = Surface(lambda x: objective(x[:size], {NUDGE: x[size:] * unit}), len(at))
        response = constant(-nudged.bending(at, nudges)[:size] / unit)
        explained = (arrays.means[:, 1:] @ mode.params[arrays.at.gamma[1:]]) ** 2
        shares = constant((explained - explained.mean(axis=0)) / len(explained))
        surface = Surface(lambda x: objective(x, {_ADDED: pt.dot(shares, pt.dot(x - mode.x, response))}), size)
        return replace(mode, surface=surface)

    def mixtures(self, values: Values, at: Array, variance: Tensor) -> list[Mixture]:
        """With the covariates of the model's table taken as true, and as measured."""
        given = self.given_readings(values, self.rows.take(at).data)
        beyond = [self.spec.data[name].to_numpy(float)[at] - x for name, x in zip(self.columns, given.x, strict=True)]
        return [
            Mixture.normal({"x": "true"}, la.inner(given.beta, beyond), variance),
            Mixture.normal({"x": "measured"}, given.mean, given.variance + (0.0 if variance is None else variance)),
        ]

    def given_data(self, values: Values, at: Array, mode: Mode, fixed_points: list[FixedPoint]) -> list[LatentMeans]:
        """The response bears on the true values only through η, on which they have a linear regression."""
        rows, groupings, rule, found = self.rows, self.parameters.groupings, None, []
        if values.factor:
            clusters = np.unique(rows.cluster[at])[: 3 if groupings.dimension == 1 else 1]
            rows, own, _ = within(rows, groupings.nesting, np.isin(np.arange(len(groupings.nesting.weights)), clusters))
            parts = self.integrated(values, mode.nodes, None, rows)
            rule = Quadrature(parts, values.factor, own, mode.nodes, True, fixed_points)
        chosen = rows.take(np.isin(rows.data["place"], at))
        for part in self.integrated(values, max(_REPORTED_NODES, mode.nodes), None, chosen):
            slope, bend = part.moments(shift_of(part.rows, rule.effects) if rule else None)
            if rule:
                slope, between = rule.mean_and_variance(slope, part.rows.cluster)
                bend = rule.mean_and_variance(bend, part.rows.cluster)[0] + between
            given = self.given_readings(values, part.rows.data)
            means, shared = given.true([each * slope for each in given.loadings]), given.moved(given.loadings)
            roots = la.transpose([given.moved(list(map(constant, row))) for row in np.eye(len(self.columns))])
            for j, name in enumerate(self.columns):
                before = la.inner(roots[j], roots[j])
                floor = 0.1 * pt.sqrt(before) + constant(1e-4 * self.measurement.unit[j])
                variance = before + shared[j] ** 2 * bend
                found.append(LatentMeans("true", name, part.rows.data["place"], means[j], variance, floor))
        return found

    def start(self, fit: "Fit | None") -> Numbers:
        guess = {"error_var": self.measurement.unit**2 / 4, "reliability": np.full(len(self.columns), 0.8)}
        stated = self.spec.assumed_errors(fit.estimate) if fit is not None and fit.converged else guess
        return {f"{way}[{name}]": stated[way][j] for way in guess for j, name in enumerate(self.columns)}

    def near_effects(self, values: Values, estimated: Estimated) -> Conditional:
        rows, nesting = self.rows, self.parameters.groupings.nesting
        given, _, pull, curvature = self._expansion(values, estimated)
        precision, count = 1 + curvature * given.variance, len(nesting.parent)  # the true values are integrated out
        pull, curvature = pull / precision, curvature / precision
        square = [[by_cluster(curvature * (a * b), rows.cluster, count) for b in rows.z.T] for a in rows.z.T]
        pulls = [by_cluster(pull * column, rows.cluster, count) for column in rows.z.T]
        return Conditional(square, pulls, values.factor, nesting)

    def sample(self, values: Values, rows: Rows, effects: list[Tensor], estimated: Estimated) -> dict[str, str]:
        given, mean, pull, curvature = self._expansion(values, estimated)
        z_b, precision = _z_b(self.rows, effects), 1 + curvature * given.variance
        deviation, root = pm.Flat(unused("deviation"), shape=(len(self.columns), len(self.labels))), pt.sqrt(precision)
        standard = [deviation[j] for j in range(len(self.columns))]
        along = (pull - curvature * z_b) if effects else pull
        along = along / precision - la.inner(given.loadings, standard) * curvature / (root * (root + 1))
        noise = [each + loading * along for each, loading in zip(standard, given.loadings, strict=True)]

        eta = mean + z_b + la.inner(given.loadings, noise)
        responses = la.total([part.logp(None).sum() for part in self._observed_at(values, eta)])
        pm.Potential(unused("likelihood"), responses + (given.log_density() - la.inner(noise, noise) / 2).sum())
        pm.Potential(unused("change of the true values"), -pt.log(root).sum())
        pm.Deterministic(self._noise, pt.stack(noise))
        for name, true in zip(self.columns, given.true(noise), strict=True):
            pm.Deterministic(variable_name(f"true[{name}]"), true)
        return {deviation.name: self._noise}

    def _expansion(self, values: Values, estimated: Estimated) -> tuple[GivenReadings, Tensor, Tensor, Tensor]:
        """For all rows: η's mean given the readings, from which a step s has about pull·s − curvature·s²/2."""
        peaks = np.zeros(len(self.labels))
        for part in self.integrated(estimated.values, 1, None, self.rows):
            z_b = constant(np.zeros(len(part.rows.weights))) + _z_b(part.rows, list(map(constant, estimated.effects)))
            peak = part.exact.distribution.eta + part.mean + z_b + part.mode(z_b)[0]
            peaks[part.rows.data["place"]] = np.nan_to_num(fold(peak))
        parts, given = self._observed_at(values, constant(peaks)), self.given_readings(values, self.rows.data)
        order = np.argsort(np.concatenate([part.rows.data["place"] for part in parts]))
        by_kind = zip(*(part.slope_and_curvature(None) for part in parts), strict=True)
        slope, curvature = (pt.concatenate(each)[order] for each in by_kind)
        mean, curvature = self.described.distribution(values, self.rows.data).eta + given.mean, pt.maximum(curvature, 0)
        return given, mean, slope + curvature * (peaks - mean), curvature

    def _observed_at(self, values: Values, eta: Tensor) -> list[Observed]:
        """All rows, with this for their whole η."""
        parts = self.observed(values, self.rows)
        return [replace(p, distribution=p.distribution._replace(eta=eta[p.rows.data["place"]])) for p in parts]

    def given_readings(self, values: Values, data: Data) -> GivenReadings:
        return GivenReadings(self.measurement, values.named, data)


def _z_b(rows: Rows, effects: Sequence[Tensor]) -> Tensor:
    return shift_of(rows, effects) if effects else 0.0
