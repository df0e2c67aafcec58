"""The true values of mismeasured covariates, as a latent variable of each row.

    u ~ normal, about a regression γ on the exact covariates,   x = u + d,   y ~ the response at u

The built graph writes p(u) p(x | u) as p(x) p(u | x). The posterior is the same, but a reading may then be exact, and
a new row's response is predicted from its readings.

The sampler draws deviations from a Gaussian that follows the parameters, for which each row's log-probability is
expanded about the η that the estimate gives it. That is only a change of variables, so the posterior is exact.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.base import LatentMeans
from bayes_models.graphs.data import Scope
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent.groupings import Copies, by_cluster, within, written_out
from bayes_models.graphs.latent.integrated import KnownClusters, RowRule
from bayes_models.graphs.latent.quadrature import Conditional, Part, Quadrature, plus_identity, shift_of
from bayes_models.graphs.names import unused, variable_name
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.regression.parameters import Parameters
from bayes_models.graphs.regression.predictors import Data, Values
from bayes_models.graphs.regression.readings import NUDGE, GivenReadings, Measurement
from bayes_models.graphs.regression.row_variables import Estimated, Mixture, RowVariables, log_likelihood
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
_MOST_REPEATS = 10_000  # that weights may add to the rows which have true values
_NOT_DRAWN = Note(
    f"The true values are integrated out, as there are over {MAX_TRUE_VALUES:,} or the weights are not small integers.",
    "latent_not_drawn",
    advice="With many rows, ``fit.true_values()`` gives practically the same.",
)
_NODE_COUNTS = (7, 15, 31, 61, 121)
_FIXED_NODES = 13  # for a row, where the nodes of its random effects do not say how many
_REPORTED_NODES = 31  # the least for one row's true values
_ADDED = "added"  # may be named beside the parameters, with a further term of each row's log-likelihood


class _RowQuadratics(NamedTuple):
    """Each copy's log-probability gains about score·s − curvature·s²/2, at s from η's ``mean`` given the readings."""

    given: GivenReadings
    mean: Tensor
    score: Tensor
    curvature: Tensor
    root: Matrix  # by true value: the lower factor of ε's precision, given the responses and the effects


class TrueValues(RowVariables):
    """A row's "place" is its position among the fitted ones, and its "owner" that of its true values among those of
    the `copies`. Both are negative for a new row.
    """

    def __init__(self, parameters: Parameters, scope: Scope, spec: "MismeasuredSpec", measurement: Measurement) -> None:
        super().__init__(parameters, scope, spec.data.index)
        self.spec, self.measurement, self.columns = spec, measurement, spec.arrays.columns
        further = measurement.data(spec.arrays) | {"place": np.arange(len(self.labels))}
        self.rows = replace(self.rows, data={**self.rows.data, **further})
        labels = {"means": ["Intercept", *spec.coding.population.names], "stated variance": list(self.columns)}
        labels["multipliers"] = measurement.slopes
        for j in measurement.replicates:
            labels |= {f"{key}[{self.columns[j]}]": list(measurement.shifts[j]) for key in ("shares", "deviations")}
        self.data_labels = self.data_labels | {key: (f"column[{key}]", own) for key, own in labels.items()}

        response, groupings = self.described.response, parameters.groupings
        self.rule = RowRule(
            _NODE_COUNTS,
            21 if groupings.dimension < 2 else 13,
            lambda nodes: 1 if response.absorbs_normal else response.cost * (self._nodes(nodes) + 2 * len(STEP_LIMITS)),
        )
        self._noise = scope.own("standardised")  # ε
        if self.copies and (groupings.dimension or len(self.copies.source) * len(self.columns) <= MAX_TRUE_VALUES):
            self.axes = {f"true[{name}]": {scope.row: self.labels} for name in self.columns}
            self.axes[self._noise] = self._noise_axes
        else:
            self.not_drawn = _NOT_DRAWN

    def given_readings(self, values: Values, data: Data) -> GivenReadings:
        return GivenReadings(self.measurement, values.named, data)

    # The built graph

    @cached_property
    def copies(self) -> Copies | None:
        """Each repeat of a row has true values of its own, and the first copies keep their places."""
        copies = written_out(self.rows, self.described.groupings.nesting)
        if copies is None or ((weights := copies.rows.weights) % 1).any():
            return None
        if weights.sum() > len(self.labels) + _MOST_REPEATS:
            return None
        each = np.arange(len(weights))
        each = np.append(each, each.repeat(weights.astype(np.int64) - 1))
        rows = copies.rows.take(each)
        rows = replace(rows, weights=np.ones(len(each)), data={**rows.data, "owner": np.arange(len(each))})
        return copies._replace(rows=rows, source=copies.source[each])

    @property
    def refusal(self) -> str:
        return f"True values for each row need whole weights that add at most {_MOST_REPEATS:,} repeats."

    @property
    def _copies(self) -> Copies:
        assert self.copies is not None
        return self.copies

    @property
    def _noise_axes(self) -> dict[str, pd.Index]:
        return {"column[true]": pd.Index(self.columns), "fitted row": self.labels[self._copies.source]}

    def read(self, new: "NewRows") -> tuple["NewRows", dict[str, Array]]:
        frame, errors = new.readings(self.spec.measured)
        data = self.measurement.data(self.spec.coding.new(self.spec.arrays, frame, errors))
        own = -1 - np.arange(len(frame))
        return replace(new, frame=frame), data | {"place": own, "owner": own}

    def declare(self, values: Values, data: Data, distribution: Distribution) -> tuple[Distribution, Unseen | None]:
        given = self.given_readings(values, data)
        dims = [self.scope.axis(*axis) for axis in self._noise_axes.items()]
        self._observe(values, given, dims[1])

        # The true values are normal given the readings. A new row has none in the graph, and draws its own.
        standard = pm.Normal(self._noise, dims=tuple(dims))
        owner = data["owner"]
        noise = [standard[j][pt.maximum(owner, 0)] * (owner >= 0) for j in range(len(self.columns))]
        for name, true in zip(self.columns, given.true(noise), strict=True):
            pm.Deterministic(variable_name(f"true[{name}]"), true, dims=self.scope.row)
        unseen = Unseen(pt.stack(given.loadings, axis=1), pt.stack([-1 - owner] * len(self.columns), axis=1))
        return distribution._replace(eta=distribution.eta + given.mean + la.inner(given.loadings, noise)), unseen

    def _observe(self, values: Values, given: GivenReadings, owners: str) -> None:
        """Declare the readings. ``owners`` is the dimension of the true values."""
        given.observe(self.scope.row)

    def _readings_density(self, values: Values, rows: Rows) -> Tensor:
        """Of those that a built graph with these rows observes."""
        return self.given_readings(values, rows.data).log_density().sum()

    def joint(
        self, values: Values, rows: Rows, effects: list[Tensor], rng: np.random.Generator
    ) -> tuple[Numbers, float]:
        noise = rng.standard_normal([len(axis) for axis in self._noise_axes.values()])
        density = fold(self._readings_density(values, rows)) - (noise**2 + np.log(2 * np.pi)).sum() / 2
        for part in self.observed(values, rows):
            given = self.given_readings(values, part.rows.data)
            shift = given.mean + la.inner(given.loadings, list(noise[:, part.rows.data["owner"]]))
            density += fold(part.logp(shift + _z_b(part.rows, effects))) @ part.rows.weights
        return {self._noise: noise}, float(density)

    # The integrated form

    def _nodes(self, nodes: int) -> int:
        return _FIXED_NODES if self.parameters.groupings.joint else nodes

    def integrated(
        self, values: Values, nodes: int, fixed_points: list[FixedPoint] | None, rows: Rows
    ) -> Sequence[Part]:
        return self._blurred(values, self._nodes(nodes), rows, self.parameters.groupings.joint)

    def _blurred(self, values: Values, nodes: int, rows: Rows, exact_slopes: bool = False) -> list[Mismeasured]:
        parts = []
        for part in self.observed(values, rows):
            given = self.given_readings(values, part.rows.data)
            density = self._density_by_row(values, given, part.rows)
            parts.append(Mismeasured(part, given.mean, given.variance, density, nodes, exact_slopes=exact_slopes))
        return parts

    def _density_by_row(self, values: Values, given: GivenReadings, rows: Rows) -> Tensor:
        density = given.log_density()
        return density + values.named[_ADDED][rows.data["place"]] if _ADDED in values.named else density

    def scored(self, mode: Mode, objective: Callable[[Tensor, Mapping[str, Tensor]], Objective]) -> Mode:
        """A reliability refers to the variance that the exact covariates explain, which is in each row's score."""
        arrays, size = self.spec.arrays, len(mode.x)
        if "reliability" not in arrays.ways:
            return mode
        unit = self.measurement.unit**2 / np.sqrt(len(self.labels))
        at = np.append(mode.x, 0 * unit)
        nudges = np.eye(size + len(unit))[:, size:]
        nudged = Surface(lambda x: objective(x[:size], {NUDGE: x[size:] * unit}), len(at))
        by_explained = constant(-nudged.curvature_along(at, nudges)[:size] / unit)
        explained = (arrays.means[:, 1:] @ mode.params[arrays.at.gamma[1:]]) ** 2
        shares = constant((explained - self.measurement.shares @ explained) / arrays.sharing.weights.sum())
        surface = Surface(lambda x: objective(x, {_ADDED: pt.dot(shares, pt.dot(x - mode.x, by_explained))}), size)
        return replace(mode, surface=surface)

    def mixtures(self, values: Values, at: Array, variance: Tensor) -> list[Mixture]:
        """With the covariates of the model's table taken as true, and as measured."""
        given = self.given_readings(values, self.rows.take(at).data)
        beyond = [self.spec.data[name].to_numpy(float)[at] - x for name, x in zip(self.columns, given.x, strict=True)]
        return [
            Mixture.normal({"x": "true"}, la.inner(given.beta, beyond), variance),
            Mixture.normal({"x": "measured"}, given.mean, given.variance + (0.0 if variance is None else variance)),
        ]

    def given_data(
        self, values: Values, at: Array, mode: Mode, fixed_points: list[FixedPoint], known: KnownClusters | None
    ) -> list[LatentMeans]:
        """The response bears on the true values only through η, on which they have a linear regression."""
        rows, groupings = self.rows, self.parameters.groupings
        rule = None
        if values.factor and not groupings.joint:
            nesting = groupings.nesting
            most = 3 if groupings.dimension == 1 else 1  # clusters, as each is an integral over its rows' integrals
            outer = np.unique(nesting.parent[rows.cluster[at]])[:most]
            rows, own, _ = within(rows, nesting, np.isin(np.arange(len(nesting.weights)), outer))
            parts = self._blurred(values, mode.nodes, rows)
            rule = Quadrature(parts, values.factor, own, mode.nodes, True, fixed_points)
        found = []
        chosen = rows.take(np.isin(rows.data["place"], at))
        for part in self._blurred(values, max(_REPORTED_NODES, mode.nodes), chosen):
            if rule:
                slope, second = part.moments(shift_of(part.rows, rule.effects))
                slope, between = rule.mean_and_variance(slope, part.rows.cluster)
                second = rule.mean_and_variance(second, part.rows.cluster)[0] + between
            else:  # about the effects' joint mode, if there are any
                shift, spread = known.moments(part.rows) if known else (None, 0.0)
                slope, second = part.moments(shift)
                second = second + second**2 * spread
            given = self.given_readings(values, part.rows.data)
            means = given.true([each * slope for each in given.loadings])
            shared = given.moved(given.loadings)
            for j, roots in enumerate(given.roots()):
                variance = la.inner(roots, roots) + shared[j] ** 2 * second
                found.append(self._latent_means(j, part.rows, means[j], variance, roots))
        return found

    def _latent_means(self, j: int, rows: Rows, mean: Tensor, variance: Tensor, roots: list[Tensor]) -> LatentMeans:
        floor = 0.1 * pt.sqrt(la.inner(roots, roots)) + constant(1e-4 * self.measurement.unit[j])
        return LatentMeans("true", self.columns[j], rows.data["place"], mean, variance, floor)

    # The sampled form

    def start(self, fit: "Fit | None") -> Numbers:
        guess = {"error_var": self.measurement.unit**2 / 4, "reliability": np.full(len(self.columns), 0.8)}
        stated = self.spec.assumed_errors(fit.estimate) if fit is not None and fit.converged else guess
        return {f"{way}[{name}]": stated[way][j] for way in guess for j, name in enumerate(self.columns)}

    def _by_owner(self, values: Tensor) -> Tensor:
        """Add up over the copies' rows that have one true value."""
        return values

    def _to_rows(self, values: Tensor) -> Tensor:
        """From the true values to those rows."""
        return values

    def near_effects(self, values: Values, estimated: Estimated) -> Conditional | None:
        """With the true values integrated out, which takes a Schur complement from each cluster's curvature."""
        if not self.axes or self.parameters.groupings.joint:
            return None
        rows, nesting, *_ = self._copies
        near = self._quadratics(values, estimated)
        count = len(nesting.parent)
        owner_clusters = rows.cluster[np.unique(rows.data["owner"], return_index=True)[1]]

        def whitened(by_row: Tensor) -> list[Tensor]:
            return la.solve_lower(near.root, [self._by_owner(by_row * each) for each in near.given.loadings])

        def added(by_row: Tensor, lost: Tensor) -> Tensor:
            return by_cluster(by_row, rows.cluster, count) - by_cluster(lost, owner_clusters, count)

        columns = [(z, whitened(near.curvature * z)) for z in rows.z.T]
        score = whitened(near.score)
        square = [[added(near.curvature * (a * b), la.inner(one, other)) for b, other in columns] for a, one in columns]
        linear = [added(near.score * z, la.inner(own, score)) for z, own in columns]
        return Conditional(square, linear, values.factor, nesting)

    def sample(self, values: Values, rows: Rows, effects: list[Tensor], estimated: Estimated) -> dict[str, str]:
        if not self.axes:
            parts = self._blurred(values, _FIXED_NODES, rows)
            pm.Potential(unused("likelihood"), log_likelihood(parts, effects))
            return {}
        given, mean, score, curvature, root = self._quadratics(values, estimated)
        z_b = _z_b(rows, effects)
        deviation = pm.Flat(unused("deviation"), shape=tuple(len(axis) for axis in self._noise_axes.values()))
        centre = la.solve_lower(root, [self._by_owner((score - curvature * z_b) * each) for each in given.loadings])
        noise = la.solve_upper(root, [each + deviation[j] for j, each in enumerate(centre)])

        by_row = list(map(self._to_rows, noise))
        parts_at = self._observed_at(values, mean + z_b + la.inner(given.loadings, by_row))
        responses = la.total([pt.dot(part.logp(None), part.rows.weights) for part in parts_at])
        readings = self._readings_density(values, rows)
        pm.Potential(unused("likelihood"), responses + readings - la.inner(noise, noise).sum() / 2)
        pm.Potential(unused("change of the true values"), -la.log_diagonal(root).sum())
        pm.Deterministic(self._noise, pt.stack(noise))
        for name, true in zip(self.columns, given.true(by_row), strict=True):
            pm.Deterministic(variable_name(f"true[{name}]"), true[: len(self.labels)])
        return {deviation.name: self._noise}

    def _eta_at_modes(self, estimated: Estimated) -> Array:
        """Each fitted row's η, at the estimate and the modes of its effects and true values."""
        at_modes = np.zeros(len(self.labels))
        for part in self._blurred(estimated.values, 1, self.rows):
            z_b = constant(np.zeros(len(part.rows.weights))) + _z_b(part.rows, list(map(constant, estimated.effects)))
            at_modes[part.rows.data["place"]] = fold(part.exact.distribution.eta + part.mean + z_b + part.mode(z_b)[0])
        return at_modes

    def _quadratics(self, values: Values, estimated: Estimated) -> _RowQuadratics:
        rows = self._copies.rows
        at_modes = np.nan_to_num(self._eta_at_modes(estimated))[self._copies.source]
        parts = self._observed_at(values, constant(at_modes))
        given = self.given_readings(values, rows.data)
        order = np.argsort(np.concatenate([part.rows.data["copy"] for part in parts]))
        by_kind = zip(*(part.slope_and_curvature(None) for part in parts), strict=True)
        slope, curvature = (pt.concatenate(each)[order] * rows.weights for each in by_kind)
        mean = self.described.distribution(values, rows.data).eta + given.mean
        curvature = pt.maximum(curvature, 0)
        loads = given.loadings
        square = [[self._by_owner(curvature * a * b) for b in loads[: i + 1]] for i, a in enumerate(loads)]
        root = la.cholesky(plus_identity(square))
        return _RowQuadratics(given, mean, slope + curvature * (at_modes - mean), curvature, root)

    def _observed_at(self, values: Values, eta: Tensor) -> list[Observed]:
        """All the copies' rows, with this for their whole η."""
        rows = self._copies.rows
        parts = self.observed(values, replace(rows, data={**rows.data, "copy": np.arange(len(rows.weights))}))
        return [replace(p, distribution=p.distribution._replace(eta=eta[p.rows.data["copy"]])) for p in parts]


def _z_b(rows: Rows, effects: Sequence[Tensor]) -> Tensor:
    return shift_of(rows, effects) if effects else 0.0
