"""Ordinal GEE as the quasi-posterior of Chernozhukov and Hong (2003): log q = −½ U(θ)'W⁻¹U(θ) + log prior.

U is the estimating function, with D'V⁻¹ and W = Σ u_i u_i' held fixed at the root, which this side finds itself.
Each score u_i is corrected for its unit's leverage.
The mode under flat priors is then the GEE estimate, and the curvature there is the inverse default covariance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.families.gee import sampled
from bayes_models.families.gee.basis import Basis
from bayes_models.families.gee.integrated import UNSETTLED, QuasiLikelihood
from bayes_models.families.gee.priors import default_priors
from bayes_models.families.gee.sandwich import pearson_dispersion
from bayes_models.graphs.base import PREDICTED_ROWS, Graph, Prediction, Sampled, some
from bayes_models.graphs.data import Table
from bayes_models.graphs.declare import Numbers, declare_all
from bayes_models.graphs.observed import categories_of, observe_response
from bayes_models.graphs.priors import Prior, Priors, draw_jointly
from bayes_models.responses.base import PROBABILITY_FLOOR, Distribution
from bayes_models.responses.cumulative import Cumulative, probabilities
from bayes_models.search.mode import Mode, root_of, search_mode
from bayes_models.search.sandwich import CORRECTED, IntervalCovariance, covariance_root
from bayes_models.search.surface import FixedPoint, Objective, Term
from bayes_models.tape import fold
from mle_reference.errors import Note, repeated

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.model import Model
    from mle_reference.families.gee.arrays import GeeCovariates
    from mle_reference.families.gee.spec import GeeSpec  # noqa: F401
    from mle_reference.results.fit import Fit


class GeeGraph(Graph["GeeSpec"]):
    """The graph of an `OrdinalGEE` model. `Graph` says what each method must give."""

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self.arrays = self.spec.arrays
        self.basis = Basis(self.arrays, self.names)
        self.quasi = QuasiLikelihood(self.basis, options.get("update_every", 1))

    def build(self, priors: Priors, table: Table, integrated: bool, within: pm.Model | None = None) -> pm.Model:
        """There is no latent variable, so both forms are the same."""
        scope, basis = self.scope, self.basis
        with pm.Model(model=within) as model:
            data = scope.declare(table)

            # The priors: rising thresholds γ, coefficients β, and nominal effects α.
            params = pt.stack(list(declare_all(priors, self.bounds, ordered=basis.centres).values()))
            gamma, beta, alpha = params[: basis.m], params[basis.common], params[basis.common.stop :]

            # The fitted rows enter through the estimating equations alone.
            pm.Potential(scope.own("quasi-likelihood"), self.quasi.log_density(basis.coordinates(params)))

            # The marginal model, F(γ_k − w'α_k − x'β). It draws each row alone, and adds nothing to the density.
            location = data["offset"] + (data["x"] @ beta if "x" in data else 0.0)
            thresholds = gamma - (data["nominal"] @ alpha.reshape((-1, basis.m)) if "nominal" in data else 0.0)
            name = scope.response(self.spec.response.name)
            given = {"thresholds": pt.atleast_2d(thresholds)}
            ratings = Distribution(Cumulative(self.arrays.link, basis.m), location, given)
            scope.name_mean(location, ratings.mean(), categories_of(self.spec))
            observe_response(name, ratings, data["response"], weights=None, dims=scope.row)
        return model

    def table(self, integrated: bool) -> Table:
        return self._table(self.model.data.index, self.arrays, self.arrays.response)

    def new_table(self, new: "NewRows") -> Table:
        return self._table(new.frame.index, self.spec.coded(new.frame), new.codes(self.spec.response))

    def first_guess(self) -> Numbers:
        return dict(zip(self.names, self._at_root, strict=True))

    def default_priors(self) -> dict[str, Prior]:
        return default_priors(self.basis)

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        return draw_jointly(priors, self.bounds, count, rng, ordered=self.basis.centres, allowed=self.allowed)

    def allowed(self, params: Array) -> Array:
        return self.basis.rising(params) if self.arrays.nominal.size else super().allowed(params)

    def notes_on(self, params: Array) -> tuple[Note, ...]:
        crossed = 1 - self.allowed(params).mean()
        note = Note(
            f"In {crossed:.1%} of the draws the nominal effects make thresholds cross in some row. Predictions give "
            "the category between them a probability of 0, and simulation skips those draws.",
            "draws_cross",
        )
        return (note,) if crossed else ()

    def start(self) -> Array:
        return self.basis.neutral()

    def objective(self, x: Tensor) -> Objective:
        return Objective(self.basis.params(x), [Term.whole(self.quasi.log_density(x))])

    def find_mode(self) -> Mode:
        solution = self.quasi.solution
        mode = search_mode(self.objective, self.quasi.near_root())
        found = mode.converged and solution.settled and not (solution.separated or solution.crossed)
        reasons = () if solution.settled else repeated([UNSETTLED])
        return replace(mode, loglike=np.nan, converged=found, notes=(*mode.notes, *reasons))

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> Sampled:
        return sampled.for_sampling(self.quasi, priors, self.bounds, self.first_guess())

    def interval_covariance(self, fit: "Fit | None") -> IntervalCovariance | None:
        """W has the default covariance already, unless H stands in for it. The tails of t are still to come."""
        quasi = self.quasi
        root = root_of(quasi.meat)
        own = None if quasi.metric_is_information else root
        mode = replace(search_mode(self.objective, quasi.near_root()), x=quasi.solution.x, params=self._at_root)
        return IntervalCovariance(mode, quasi.units, root, quasi.units.source, own)

    @property
    def _at_root(self) -> Array:
        return fold(self.basis.params(constant(self.quasi.solution.x)))

    def covariance(self, mode: Mode) -> Array:
        kind, dispersion = self.options.get("cov", CORRECTED), self.options.get("dispersion", 1)
        if kind != "model":
            return covariance_root(self.quasi.units, kind)
        if dispersion == "pearson":
            dispersion = pearson_dispersion(self.quasi.clusters, self.quasi.solution)
        return self.quasi.units.axes * np.sqrt(dispersion)

    def derived(
        self, x: Tensor, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> Sequence[Prediction]:
        rows = some(len(self.arrays.response), PREDICTED_ROWS, rng)
        cells = probabilities(self.arrays.link, self.basis.traced_bounds(x, rows))
        return [Prediction({}, rows, cells, self.spec.response.positions.tolist(), floor=PROBABILITY_FLOOR)]

    def joint(self, x: Array, params: Numbers, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        return {}, float(fold(self.quasi.log_density(constant(x))))

    def remarks(self, fit: "Fit") -> tuple[Note, ...]:
        if (cov := fit.options["cov"]) == CORRECTED:
            return ()
        finding = f"The quasi-posterior's spread follows the default covariance, but this fit has ``cov={cov!r}``."
        return (Note(finding, "posterior_covariance"),)

    def approximation(self, fit: "Fit") -> str | None:
        if fit.details["repaired_clusters"] == round(self.quasi.solution.repaired):
            return None
        return "The engines repaired the working correlation in different clusters, so they solved different equations."

    def _table(self, labels: pd.Index, rows: "GeeCovariates", codes: Array) -> Table:
        columns = {"response": codes, "x": rows.design, "nominal": rows.nominal, "offset": rows.offset}
        names = {"x": self.names[self.basis.common], "nominal": self.arrays.nominal_names}
        return Table(labels, columns, {key: (f"column[{key}]", own) for key, own in names.items()})
