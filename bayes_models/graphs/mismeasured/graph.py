"""Ratings or a count with mismeasured covariates (Carroll, Ruppert, Stefanski and Crainiceanu 2006), in PyMC.

    u ~ normal, about a regression γ on the exact covariates,   x = u + d,   y ~ the family's model at u

The graph writes p(u) p(x | u) as p(x) p(u | x). The posterior is the same, but a reading may then be exact, and a new
row's response is predicted from its readings.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.graphs import algebra as la
from bayes_models.graphs.algebra import Array, Tensor, constant
from bayes_models.graphs.base import Graph, LatentMeans, Prediction, Sampled
from bayes_models.graphs.data import Axes, Table
from bayes_models.graphs.declare import Numbers, declare_all, soften
from bayes_models.graphs.latent import priors as effects
from bayes_models.graphs.latent import variables
from bayes_models.graphs.latent.groupings import written_out
from bayes_models.graphs.latent.quadrature import shift_of
from bayes_models.graphs.mismeasured import reported, sampled
from bayes_models.graphs.mismeasured.integrated import Likelihood
from bayes_models.graphs.mismeasured.response import Response
from bayes_models.graphs.mismeasured.truth import Given, Layout, Readings, Values
from bayes_models.graphs.names import unused, variable_name
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.priors import Bounds, Prior, Priors
from bayes_models.graphs.readings import Replicates
from bayes_models.search.mode import Mode
from bayes_models.search.sandwich import Units
from bayes_models.search.surface import FixedPoint, Objective
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.model import Model
    from mle_reference.mismeasured.spec import Mismeasured  # noqa: F401
    from mle_reference.results.fit import Fit

MAX_TRUE_VALUES = 5_000  # in each draw, without random effects. A larger table is sampled with them integrated out.
_NOT_DRAWN = Note(
    f"The true values are integrated out, as there are over {MAX_TRUE_VALUES:,}.",
    "latent_not_drawn",
    advice="With this many rows, ``fit.true_values()`` gives practically the same.",
)


class MeasuredGraph(Graph["Mismeasured"]):
    """A family's subclass supplies the `Response`. `Graph` says what each other method must give."""

    def build(self, priors: Priors, table: Table, integrated: bool, within: pm.Model | None = None) -> pm.Model:
        scope, columns = self.scope, self.arrays.columns
        if integrated:
            return self._build_integrated(priors, within)
        with pm.Model(model=within) as model:
            data = scope.declare(table)

            # The priors: the family's own, the true values' mean and covariance, and the variances of the errors.
            values = self._declare_parameters(priors)

            # Each mean reading is normal given those before it. Replicates scatter about it by the error.
            given = Given(self.layout, values, self._readings_in(data))
            for name, x, (mean, sd) in zip(columns, given.readings.x, given.conditionals(), strict=True):
                pm.Normal(variable_name(f"observed[{name}]"), mean, sd, observed=x, dims=scope.row)
            for j, replicates in given.readings.replicates.items():
                replicates.observe(columns[j], values.error_var[j], values.changes[j], scope.row)

            # The true values are normal given the readings. A new row has none in the graph, and draws its own.
            dims = tuple(scope.axis(*axis) for axis in self._noise_axes.items())
            standard, place = pm.Normal(self._noise, dims=dims), data["place"]
            noise = [standard[j][pt.maximum(place, 0)] * (place >= 0) for j in range(len(columns))]
            for name, true in zip(columns, given.true(noise), strict=True):
                pm.Deterministic(variable_name(f"true[{name}]"), true, dims=scope.row)
            unseen = Unseen(pt.stack(given.loadings, axis=1), pt.stack([-1 - place] * len(columns), axis=1))

            # Each cluster has effects b = Tθ, with θ standard normal.
            z_b, clusters = variables.random_effects(scope, self.groupings, self.copies, values.factor, data)
            if clusters:
                unseen = Unseen(*(pt.concatenate(pair, axis=1) for pair in zip(unseen, clusters, strict=True)))

            self.response.observe(scope, values.own, given.mean + la.inner(given.loadings, noise) + z_b, data, unseen)
        return model

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self.arrays, self.response = self.spec.arrays, self.make_response()
        self.groupings, self.layout = self.response.groupings, Layout(self.arrays, self.bounds, self.response)
        self.likelihood = Likelihood(self.layout)
        copies = written_out(self.likelihood.rows, self.groupings.nesting)
        assert copies is not None
        self.copies = copies
        self._noise = self.scope.own("standardised")
        self._noise_axes = {"column[true]": pd.Index(self.arrays.columns), "fitted row": model.data.index}
        self._drawn = bool(self.arrays.levels) or self.arrays.x.size <= MAX_TRUE_VALUES

    @abstractmethod
    def make_response(self) -> Response:
        """The family's part."""

    def table(self, integrated: bool) -> Table:
        n = len(self.arrays.x)
        table = self._table(self.model.data.index, self.layout.readings, self.response.values, np.ones(n), np.arange(n))
        return (
            table.take(np.arange(0))
            if integrated
            else variables.with_fitted_clusters(table, self.groupings, self.copies)
        )

    def new_table(self, new: "NewRows") -> Table:
        spec, coding, levels = self.spec, self.spec.coding, self.arrays.levels
        frame, errors = new.readings(spec.measured)
        design, offset = coding.design.new(frame)
        rows = replace(
            self.arrays, design=design, offset=offset, means=coding.population.new(design, frame), errors=errors
        )
        weights, places = 1.0 * new.present(spec.responses[0]), -1 - np.arange(len(frame))
        table = self._table(frame.index, Readings.of(rows), self.response.new_values(new), weights, places)
        z = [np.hstack([design.new(frame)[0] for design in own]) for own in coding.random]
        clusters = [new.clusters(coding.groupings, level, spec.covariates) for level in levels]
        return variables.with_clusters(table, levels, z, clusters)

    def first_guess(self) -> Numbers:
        named, _ = self.layout.searched(constant(self.start()))
        guess = dict(zip(named, fold(pt.stack(list(named.values()))), strict=True))
        for name, unit in zip(self.arrays.columns, self.layout.unit, strict=True):
            guess = {f"error_var[{name}]": unit**2 / 4, f"reliability[{name}]": 0.8} | guess
        return guess

    def default_priors(self) -> dict[str, Prior]:
        priors = self.layout.default_priors() | self.response.default_priors()
        return {name: priors[name] for name in self.names}

    def optional_priors(self) -> dict[str, Bounds]:
        return self.layout.optional()

    def settled(self, priors: Priors) -> Priors:
        self.layout.require_one_prior(priors)
        return effects.settled(self.groupings, priors)

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        table = self.layout.prior_draws(priors, count, rng, self.response.ordered, self._allowed_effects)
        named = effects.recentred(self.groupings, priors, dict(zip(self.names, table.T, strict=True)), -1)
        return np.column_stack(list(named.values()))

    def prior_arguments(self, priors: Priors, draws: Numbers) -> dict[str, Array]:
        declared = effects.recentred(self.groupings, priors, draws, 1)
        return super().prior_arguments(priors, declared) | self.layout.prior_arguments(priors, draws)

    def allowed(self, params: Array) -> Array:
        return self.layout.allowed(params) & self._allowed_effects(params)

    def start(self) -> Array:
        return self.layout.start()

    def objective(self, x: Tensor) -> Objective:
        return self.likelihood.objective(x, self.likelihood.ladder[2])

    def find_mode(self) -> Mode:
        return self.likelihood.find_mode(self.likelihood.objective, self.start())

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> Sampled:
        start, groupings, centres = dict(self.first_guess()), self.groupings, []
        if fit is not None and fit.converged:
            stated = self.spec.assumed_errors(fit.estimate)
            for way in ("error_var", "reliability"):
                start |= {f"{way}[{name}]": stated[way][j] for j, name in enumerate(self.arrays.columns)}
            start |= dict(fit.params) | {
                name: max(fit.params[name], start[name] / 100) for name in self.response.spreads
            }
            for level in groupings.levels:
                table = fit.random_effects(level.name)  # type: ignore[attr-defined]
                centres = groupings.moved(list(table["estimate"].to_numpy().T), 1)
        start = effects.off_boundary(groupings, priors, start)
        if not self._drawn:
            return Sampled(self._build_integrated(priors, None, start), start, notes=(_NOT_DRAWN,))
        at_start = self.layout.values({name: constant(start[name]) for name in self.names}, [])
        with pm.Model(model=None) as model:
            values, near = self._declare_parameters(priors, start), sampled.peaks(self.likelihood, at_start, centres)
            standardised = sampled.declare_latent(self.likelihood, values, near, self._noise)
        return Sampled(model, start, standardised, tuple(self.latent_axes()))

    def latent_axes(self) -> dict[str, Axes]:
        true = {f"true[{name}]": {self.scope.row: self.model.data.index} for name in self.arrays.columns}
        return {**variables.effect_axes(self.groupings), **true, self._noise: self._noise_axes} if self._drawn else {}

    def units(self, mode: Mode, leverages: bool = True) -> Units:
        return super().units(self.likelihood.scored(mode), leverages)

    def linear_coordinates(self) -> Array:
        own = super().linear_coordinates()[self.arrays.naive_at]  # the response's coordinates come first
        return np.pad(own, (0, len(self.names) - len(own)))

    def derived(
        self, x: Tensor, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> Sequence[Prediction | LatentMeans]:
        values = self.layout.values(*self.layout.searched(x))
        return reported.derived(self.likelihood, values, self.model.data, mode, fixed_points, rng)

    def joint(self, x: Array, params: Numbers, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        factor, noise = self.layout.searched(constant(x))[1], rng.standard_normal(self.arrays.x.T.shape)
        values = self.layout.values({name: constant(value) for name, value in params.items()}, factor)
        named, drawn, density = variables.some_effects(self.groupings, self.copies, factor, rng)
        for part in self.likelihood.parts(values, 1, self.likelihood.rows.take(rows)):
            given, at = part.given, part.rows.position
            eta = (
                given.mean + la.inner(given.loadings, list(noise[:, at])) + (shift_of(part.rows, drawn) if drawn else 0)
            )
            density += fold(self.response.logp(values.own, at, eta) + given.log_density()).sum()
        return {**named, self._noise: noise}, float(density - (noise**2 + np.log(2 * np.pi)).sum() / 2)

    def approximation(self, fit: "Fit") -> str | None:
        if (nodes := self.options.get("nodes", "auto")) == "auto":
            return None
        return f"The fit used {nodes} nodes, while the graph integrates accurately. Refit with ``nodes='auto'``."

    def _declare_parameters(self, priors: Priors, start: Numbers | None = None) -> Values:
        """With ``start`` they are for the sampler."""
        layout, apart = self.layout, {name for block in self.groupings.blocks for name in block.names}
        bounds = {name: ends for name, ends in (layout.bounds | layout.optional()).items() if name in priors}
        bounds = {name: ends for name, ends in bounds.items() if name not in apart | set(layout.pairs)}
        named = declare_all(priors, bounds, ordered=self.response.ordered)
        for name, ends in bounds.items() if start else ():
            # The data fix sums of these variances, which are straight ridges only on a linear scale.
            if ends == (0, np.inf) and start and not priors[name].centre and start[name] > 0:
                soften(named[name], start[name] / 3)
        named |= layout.declare_covariances(priors, named)
        return layout.values(named, effects.declare_factor(self.groupings, priors, start))

    def _build_integrated(self, priors: Priors, within: pm.Model | None, start: Numbers | None = None) -> pm.Model:
        nodes = 21 if self.groupings.dimension < 2 else self.likelihood.ladder[1]
        with pm.Model(model=within) as model:
            terms = self.likelihood.units(self._declare_parameters(priors, start), nodes)
            pm.Potential(unused("likelihood"), la.total([term.total for term in terms]))
        return model

    def _allowed_effects(self, params: Array) -> Array:
        return np.ones(len(params), bool) & effects.allowed(
            self.groupings, dict(zip(self.names, params.T, strict=True))
        )

    def _table(self, labels: pd.Index, readings: Readings, values: Array, weights: Array, places: Array) -> Table:
        """``places`` are the rows' positions among the fitted ones, and negative for new rows."""
        arrays, coding = self.arrays, self.spec.coding
        columns = {"response": values, "weight": weights, "place": places, "offset": readings.offset}
        columns |= {f"value[{name}]": x for name, x in zip(arrays.columns, readings.x, strict=True)}
        columns |= {"exact": readings.exact, "means": readings.means, "stated variance": readings.stated}
        axes = {
            "exact": [name for name in coding.design.names if name not in arrays.columns],
            "means": ["Intercept", *coding.population.names],
            "stated variance": list(arrays.columns),
        }
        for j, replicates in readings.replicates.items():
            columns |= replicates.columns(arrays.columns[j])
            axes |= {f"{key}[{arrays.columns[j]}]": list(self.layout.shifts[j]) for key in ("shares", "deviations")}
        return Table(labels, columns, {key: (f"column[{key}]", own) for key, own in axes.items()})

    def _readings_in(self, data: Mapping[str, Tensor]) -> Readings:
        """The table's variables, as `Given` takes them."""
        columns, fitted = self.arrays.columns, self.layout.readings
        replicates = {j: Replicates.among(data, columns[j]) for j in fitted.replicates}
        x, exact = [data[f"value[{name}]"] for name in columns], data.get("exact", fitted.exact)
        return Readings(x, exact, data["means"], data["offset"], data["stated variance"], replicates)
