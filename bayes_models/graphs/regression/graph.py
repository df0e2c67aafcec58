"""Ratings or counts as a PyMC graph: y ~ a response at η = x'β + offset + z'b and at its other predictors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pymc as pm

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.graphs.base import Graph, IncomparableError, LatentMeans, Prediction, Sampled
from bayes_models.graphs.data import Axes, Table
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent import variables
from bayes_models.graphs.latent.groupings import Copies
from bayes_models.graphs.latent.integrated import laplace_note
from bayes_models.graphs.names import unused
from bayes_models.graphs.observed import categories_of, observe_response
from bayes_models.graphs.priors import Bounds, Prior, Priors
from bayes_models.graphs.regression import predictions, sampled
from bayes_models.graphs.regression import priors as own_priors
from bayes_models.graphs.regression.description import describe
from bayes_models.graphs.regression.factor import InverseGaussianFactor
from bayes_models.graphs.regression.integrated import Likelihood
from bayes_models.graphs.regression.parameters import Parameters
from bayes_models.graphs.regression.predictors import stacked
from bayes_models.graphs.regression.priors import declare_parameters
from bayes_models.graphs.regression.readings import Measurement
from bayes_models.graphs.regression.row_variables import RowVariables
from bayes_models.graphs.regression.shared_factor import SharedFactor
from bayes_models.graphs.regression.shared_values import SharedValues
from bayes_models.graphs.regression.true_values import TrueValues
from bayes_models.responses.inverse_gaussian import InverseGaussian
from bayes_models.responses.several_counts import Independent, Joint
from bayes_models.search.mode import Mode
from bayes_models.search.replicates import replicated
from bayes_models.search.sandwich import Units
from bayes_models.search.surface import FixedPoint, Objective
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.model import Model
    from mle_reference.contract.spec import Spec  # noqa: F401
    from mle_reference.regression.mismeasured.spec import MismeasuredSpec
    from mle_reference.regression.spec import RegressionSpec
    from mle_reference.results.fit import Fit

_MOST_EVALUATED = 1_000_000  # rows by nodes, in an integrated graph that PyTensor is to evaluate without compiling it
_MOST_CHEAP = 200_000  # rows by nodes, in one that is evaluated at each of a posterior's draws


class RegressionGraph(Graph["Spec"]):
    """`Graph` says what each method must give."""

    def build(self, priors: Priors, table: Table, integrated: bool, within: pm.Model | None = None) -> pm.Model:
        scope, described = self.scope, self.described
        if integrated and self.likelihood.needs_quadrature:
            return self._build_integrated(priors, within)
        with pm.Model(model=within) as model:
            data = scope.declare(table)

            # The priors: of the predictors' coefficients, the response's own parameters, and the effects' factor T.
            values = declare_parameters(self.parameters, priors)

            # The response's distribution in each row, at its linear predictors.
            distribution, unseen = described.distribution(values, data), None

            # A row may have a latent variable of its own: its true covariates, or a factor of its counts.
            if not integrated:
                distribution, unseen = self.latent.declare(values, data, distribution)

            # Each cluster has effects b = Tθ, with θ standard normal, which add z'b to η.
            if self.groupings.levels:
                z_b, new_clusters = variables.random_effects(scope, self.groupings, self._copies, values.factor, data)
                distribution = distribution._replace(eta=distribution.eta + z_b)
                unseen = new_clusters.beside(unseen)

            # η and the mean are named, and the response is observed.
            axis = described.labels.get("response") or categories_of(self.spec)
            scope.name_mean(described.reported_predictor(values, distribution), distribution.mean(), axis)
            name, dims = described.variable(scope)
            observe_response(name, distribution, data["response"], weights=data["weight"], unseen=unseen, dims=dims)
        return model

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        measured = cast("MismeasuredSpec", self.spec) if self.spec.variant == "mismeasured" else None
        self.described = describe(measured.naive if measured else self.spec)
        self.measurement = Measurement(measured.arrays, self.bounds) if measured else None
        self.groupings = self.described.groupings
        self.parameters = Parameters(self.described, self.bounds, self.measurement)
        self.latent = self._row_variables(measured)
        self.likelihood = Likelihood(self.latent, options, cast("RegressionSpec", self.spec))
        self.sampled_units = self.likelihood.sampled
        self.integrated_only = self.latent.refusal if self.latent.copies is None else None

    def _row_variables(self, measured: "MismeasuredSpec | None") -> RowVariables:
        response = self.described.response
        arguments = (self.parameters, self.scope, self.model.data.index)
        if measured and self.measurement:
            own = TrueValues if measured.arrays.sharing.depth is None else SharedValues
            return own(self.parameters, self.scope, measured, self.measurement)
        if isinstance(response, Independent) and ("tau" in self.described.variances or self.described.vanishing):
            return SharedFactor(*arguments, response)
        count = response.count if isinstance(response, Joint) else response
        sole_factor = isinstance(count, InverseGaussian) and not self.groupings.levels
        return InverseGaussianFactor(*arguments) if sole_factor else RowVariables(*arguments)

    def table(self, integrated: bool) -> Table:
        labels, axes = self.model.data.index, self.latent.data_labels
        if integrated:
            table = Table(labels, {**self.latent.rows.data, "weight": self.latent.rows.weights}, axes)
            return table.take(np.arange(0)) if self.likelihood.needs_quadrature else table
        rows, levels, source = self._copies.rows, self.groupings.levels, self._copies.source
        table = Table(labels[source], {**rows.data, "weight": rows.weights}, axes)
        clusters = [members[rows.cluster] for members in self._copies.nesting.members]
        return variables.with_clusters(table, levels, [level.z[source] for level in levels], clusters)

    def new_table(self, new: "NewRows") -> Table:
        new, further = self.latent.read(new)
        data, z, clusters = self.described.read(new)
        table = Table(new.frame.index, data | further, self.latent.data_labels)
        return variables.with_clusters(table, self.groupings.levels, z, clusters)

    def first_guess(self) -> Numbers:
        params = fold(stacked(self.parameters.searched(constant(self.start())).named, self.names))
        return {**self.latent.start(None), **dict(zip(self.names, params, strict=True))}

    def further_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        return self.latent.further_draws(draws, rng)

    def default_priors(self) -> dict[str, Prior]:
        return own_priors.default_priors(self.parameters)

    def optional_priors(self) -> dict[str, Bounds]:
        return self.measurement.optional() if self.measurement else {}

    def effective_priors(self, priors: Priors) -> Priors:
        return own_priors.effective_priors(self.parameters, priors)

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        return own_priors.prior_draws(self.parameters, priors, count, rng)

    def prior_arguments(self, priors: Priors, draws: Numbers) -> dict[str, Array]:
        return super().prior_arguments(priors, own_priors.as_declared(self.parameters, priors, draws))

    def allowed(self, params: Array) -> Array:
        found = own_priors.allowed(self.parameters, params)
        return found & self.measurement.allowed(params) if self.measurement else found

    @property
    def integrates_cheaply(self) -> bool:  # type: ignore[override]
        marginal = self.likelihood.marginal
        exact = not self.groupings.joint and marginal.groupings.dimension < 3
        return not self.likelihood.needs_quadrature or (exact and marginal.cells(marginal.fixed_nodes) <= _MOST_CHEAP)

    def start(self) -> Array:
        return self.parameters.neutral()

    def objective(self, x: Tensor) -> Objective:
        return self.likelihood.objective(x, self.likelihood.plain_nodes or self.likelihood.marginal.fixed_nodes)

    def find_mode(self) -> Mode:
        return self.likelihood.find_mode()

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> Sampled:
        return sampled.for_sampling(self.likelihood, priors, self.first_guess(), fit)

    def latent_axes(self) -> dict[str, Axes]:
        return variables.effect_axes(self.groupings) | self.latent.axes

    def notes_on(self, params: Array) -> tuple[Note, ...]:
        thresholds = self.described.thresholds
        crossed = 1 - self.allowed(params).mean() if thresholds and thresholds.may_cross else 0
        note = Note(
            f"In {crossed:.1%} of the draws the nominal effects make thresholds cross in some row, at a category that "
            "the row did not take. Predictions give that category a probability of 0, and simulation skips those "
            "draws.",
            "draws_cross",
        )
        return (note,) if crossed else ()

    def units(self, mode: Mode, leverages: bool = True) -> Units:
        mode, survey = self.likelihood.scored(mode), self.spec.survey
        if survey is None or survey.replicates is None:
            return replace(super().units(mode, leverages), strata=survey.strata if survey else None)
        units, surface = super().units(mode, leverages=False), mode.surface
        found = replicated(survey.replicates, surface.reweighted(), lambda x: surface.report(x)[0], mode.x, units.axes)
        return replace(units, replicated=found)

    def linear_coordinates(self) -> Array:
        return self.parameters.linear(self.likelihood.vanished)

    def derived(
        self, x: Tensor, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> Sequence[Prediction | LatentMeans]:
        return predictions.derived(self.likelihood, self.likelihood.values(x), mode, fixed_points, rng)

    def joint(self, x: Array, params: Numbers, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        values = self.likelihood.values(constant(x))
        marginal = self.likelihood.marginal
        values = values._replace(named={name: constant(value) for name, value in params.items()})
        if self.integrated_only and self.likelihood.needs_quadrature:
            if marginal.cells(marginal.fixed_nodes) > _MOST_EVALUATED:
                raise IncomparableError("with these weights it is integrated, and too large to evaluate")
            return {}, float(fold(self.likelihood.expression(values)))
        if self.integrated_only:
            return self.latent.joint(values, self.latent.rows.take(rows), [], rng)
        named, effects, density = variables.some_effects(self.groupings, self._copies, values.factor, rng)
        by_row, rest = self.latent.joint(values, self._copies.rows.take(rows), effects, rng)
        return {**named, **by_row}, density + rest

    def shared_rule(self, fit: "Fit") -> dict[str, Any]:
        if self.groupings.joint:
            return {"nodes": fit.details["nodes"]}
        return {} if fit.options.get("adaptive", True) else {key: fit.options[key] for key in ("nodes", "adaptive")}

    def remarks(self, fit: "Fit") -> tuple[Note, ...]:
        if self.groupings.joint:
            return (laplace_note(fit.details["nodes"]),)
        if not self.likelihood.plain_nodes:
            return ()
        values = self.parameters.constants(dict(fit.params))._replace(factor=self.groupings.factor_at(dict(fit.params)))
        accurate = float(fold(self.likelihood.expression(values, self.likelihood.marginal.node_counts[2])))
        finding = (
            f"The graph used the fit's own {self.options['nodes']} non-adaptive nodes. At the estimate they give a "
            f"log-likelihood {fit.llf - accurate:+.3f} from the accurate integral, {accurate:.3f}."
        )
        return (Note(finding, "plain_nodes"),)

    def approximation(self, fit: "Fit") -> str | None:
        nodes = self.options.get("nodes", "auto")
        repeated = self.likelihood.plain_nodes or self.groupings.joint
        if nodes == "auto" or repeated or not self.likelihood.needs_quadrature:
            return None
        used = "the Laplace approximation" if nodes == 1 else f"adaptive quadrature with {nodes} nodes"
        return f"The fit used {used}, while the graph integrates accurately. Refit with ``nodes='auto'``."

    def _build_integrated(self, priors: Priors, within: pm.Model | None) -> pm.Model:
        with pm.Model(model=within) as model:
            pm.Potential(unused("likelihood"), self.likelihood.expression(declare_parameters(self.parameters, priors)))
        return model

    @property
    def _copies(self) -> Copies:
        """Of a graph that is not `integrated_only`."""
        assert self.latent.copies is not None
        return self.latent.copies
