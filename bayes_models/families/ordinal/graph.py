"""Ordinal mixed regression (Hedeker and Gibbons 1994): P(Y ≤ k) = F((γ_k − x'β − w'α_k − z'Tθ) / exp(s'τ))."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.ordinal import integrated as marginal_form
from bayes_models.families.ordinal import priors as own_priors
from bayes_models.families.ordinal import sampled
from bayes_models.families.ordinal.basis import Basis
from bayes_models.families.ordinal.priors import declare_parameters, rescaled
from bayes_models.families.ordinal.rows import Rows, Values
from bayes_models.graphs.algebra import Array, Tensor, constant, total
from bayes_models.graphs.base import Graph, IncomparableError, LatentMeans, Prediction, Sampled
from bayes_models.graphs.data import Axes, Table
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent import variables
from bayes_models.graphs.latent.groupings import Copies, written_out
from bayes_models.graphs.latent.integrated import Marginal, laplace_note
from bayes_models.graphs.latent.priors import recentred
from bayes_models.graphs.latent.quadrature import shift_of
from bayes_models.graphs.latent.variables import random_effects
from bayes_models.graphs.names import unused
from bayes_models.graphs.priors import Prior, Priors, draw_jointly
from bayes_models.graphs.ratings import rating
from bayes_models.search.mode import Mode, climb
from bayes_models.search.surface import FixedPoint, Objective
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.model import Model
    from mle_reference.families.ordinal.arrays import Arrays
    from mle_reference.families.ordinal.coding import Covariates
    from mle_reference.families.ordinal.spec import OrdinalSpec  # noqa: F401
    from mle_reference.results.fit import Fit

_MOST_EVALUATED = 200_000  # rows by nodes, in an integrated graph that PyTensor is to evaluate without compiling it


class OrdinalGraph(Graph["OrdinalSpec"]):
    """The graph of an `OrdinalMixed` model. `Graph` says what each method must give."""

    def build(self, priors: Priors, table: Table, integrated: bool, within: pm.Model | None = None) -> pm.Model:
        basis, scope = self.basis, self.scope
        if integrated and self.groupings.levels:
            return self._build_integrated(priors, within)
        with pm.Model(model=within) as model:
            data = scope.declare(table)

            # The priors: thresholds γ, coefficients β, nominal effects α, scale effects τ, and the factor T.
            fixed, factor = declare_parameters(basis, priors)
            gamma, beta, alpha, tau = basis.split(fixed)

            # Each cluster has effects b = Tθ, with θ standard normal.
            z_b, unseen = random_effects(scope, self.groupings, self.copies, factor, data)

            location = data["offset"] + z_b + (data["x"] @ beta if "x" in data else 0.0)
            thresholds = gamma - (data["nominal"] @ alpha.reshape((-1, basis.free)) if "nominal" in data else 0.0)
            spread = pt.exp(data["scale"] @ tau) if "scale" in data else pt.ones_like(location)

            rating(
                scope.response(self.spec.response.name),
                basis.link,
                bounds=(basis.implied(thresholds) - location[:, None]) / spread[:, None],
                observed=data["response"],
                ceiling=data.get("ceiling"),
                weights=data["weight"],
                unseen=unseen and unseen.per(spread),
                dims=scope.row,
            )
        return model

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self.arrays = self.spec.arrays
        self.basis = Basis(self.arrays, self.names)
        self.groupings = self.basis.groupings
        self.sampled_units = self.arrays.sampled and options.get("cov", "observed") != "observed"
        self.marginal = Marginal(self.groupings, self.basis.rows, options.get("nodes", "auto"), self.sampled_units)
        self.plain = bool(self.arrays.levels) and options.get("adaptive") is False and options.get("nodes") != "auto"
        self._copies = written_out(self.basis.rows, self.groupings.nesting)
        if self._copies is None:
            self.integrated_only = "Fractional or huge cluster weights give the effects no meaning."

    @property
    def copies(self) -> Copies[Rows]:
        """The rows with each weighted cluster written out, unless the graph is `integrated_only`."""
        assert self._copies is not None
        return self._copies

    def table(self, integrated: bool) -> Table:
        arrays = self.arrays
        table = self._table(self.model.data.index, arrays, arrays.codes, arrays.censored, arrays.weights)
        if integrated and arrays.levels:
            return table.take(np.arange(0))
        return variables.with_fitted_clusters(table, self.groupings, self.copies)

    def new_table(self, new: "NewRows") -> Table:
        spec, levels, rows = self.spec, self.arrays.levels, self.spec.coding.new(new.frame)
        codes, censored = new.censored_codes(spec.categories, spec.options.get("censored"))
        table = self._table(new.frame.index, rows, codes, censored, 1.0 * new.present(spec.response.name))
        clusters = [new.clusters(spec.groupings, level, spec.covariates) for level in levels]
        return variables.with_clusters(table, levels, rows.z, clusters)

    def first_guess(self) -> Numbers:
        _, named = self.basis.searched(constant(self.start()), triangular=False)
        return dict(zip(named, fold(pt.stack(list(named.values()))), strict=True))

    def default_priors(self) -> dict[str, Prior]:
        return own_priors.default_priors(self.basis)

    def settled(self, priors: Priors) -> Priors:
        return own_priors.settled(self.basis, priors)

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        ordered = self.basis.threshold_centres()
        table = draw_jointly(priors, self.bounds, count, rng, ordered=ordered, allowed=self.allowed)
        named = recentred(self.groupings, priors, dict(zip(self.names, table.T, strict=True)), -1)
        return np.column_stack(list(rescaled(self.basis, priors, named, 1).values()))

    def prior_arguments(self, priors: Priors, draws: Numbers) -> dict[str, Array]:
        declared = recentred(self.groupings, priors, rescaled(self.basis, priors, draws, -1), 1)
        return super().prior_arguments(priors, declared)

    def allowed(self, params: Array) -> Array:
        return own_priors.allowed(self.basis, params)

    def start(self) -> Array:
        return self.basis.neutral()

    def objective(self, x: Tensor) -> Objective:
        nodes = self.options["nodes"] if self.plain else self.marginal.ladder[2]
        return marginal_form.objective(self.basis, self.marginal, x, nodes, adaptive=not self.plain)

    def find_mode(self) -> Mode:
        if self.plain:
            return climb(self.objective, self.start())
        return self.marginal.find_mode(partial(marginal_form.objective, self.basis, self.marginal), self.start())

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> Sampled:
        near = dict(fit.params) if fit is not None and fit.converged else self.first_guess()
        return sampled.for_sampling(self.basis, self.marginal, priors, near, fit)

    def latent_axes(self) -> dict[str, Axes]:
        return variables.effect_axes(self.groupings)

    def notes_on(self, params: Array) -> tuple[Note, ...]:
        crossed = 1 - self.allowed(params).mean() if self.arrays.nominal.size else 0
        note = Note(
            f"In {crossed:.1%} of the draws the nominal effects make thresholds cross in some row, at a category that "
            "the row did not take. Predictions give that category a probability of 0, and simulation skips those "
            "draws.",
            "draws_cross",
        )
        return (note,) if crossed else ()

    def linear_coordinates(self) -> Array:
        return np.arange(len(self.names)) < self.basis.edges[-2]  # all before the scale effects

    def derived(
        self, x: Tensor, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> Sequence[Prediction | LatentMeans]:
        values, _ = self.basis.searched(x, triangular=self.plain)
        return marginal_form.derived(self.basis, self.marginal, self.spec.response, values, mode, fixed_points, rng)

    def joint(self, x: Array, params: Numbers, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        values, _ = self.basis.searched(constant(x), triangular=self.plain)
        if self.integrated_only:
            if self.marginal.cells(self._built_nodes) > _MOST_EVALUATED:
                raise IncomparableError("with these weights it is integrated, and too large to evaluate")
            return {}, float(fold(self._log_likelihood(values, self._built_nodes)))
        named, effects, density = variables.some_effects(self.groupings, self.copies, values.factor, rng)
        parts = self.basis.cells(values, self.copies.rows.take(rows))
        terms = [
            pt.dot(part.logp(shift_of(part.rows, effects) if effects else None), part.rows.weights) for part in parts
        ]
        return named, density + float(fold(total(terms)))

    def shared_rule(self, fit: "Fit") -> dict[str, Any]:
        if self.groupings.joint:
            return {"nodes": fit.details["nodes"]}
        return {} if fit.options["adaptive"] else {key: fit.options[key] for key in ("nodes", "adaptive")}

    def remarks(self, fit: "Fit") -> tuple[Note, ...]:
        if self.groupings.joint:
            return (laplace_note(fit.details["nodes"]),)
        if not self.plain:
            return ()
        fixed = constant(fit.params[list(self.basis.fixed_names)])
        values = self.basis.values(fixed, self.groupings.factor_at(dict(fit.params)))
        accurate = float(fold(self._log_likelihood(values, self.marginal.ladder[2])))
        return (
            Note(
                f"The graph used the fit's own {self.options['nodes']} plain nodes. At the estimate they give a "
                f"log-likelihood {fit.llf - accurate:+.3f} from the accurate integral, {accurate:.3f}.",
                "plain_nodes",
            ),
        )

    def approximation(self, fit: "Fit") -> str | None:
        nodes = self.options.get("nodes", "auto")
        if self.plain or not self.arrays.levels or self.groupings.joint or nodes == "auto":
            return None
        used = "the Laplace approximation" if nodes == 1 else f"adaptive quadrature with {nodes} nodes"
        return f"The fit used {used}, while the graph integrates accurately. Refit with ``nodes='auto'``."

    def _build_integrated(self, priors: Priors, within: pm.Model | None) -> pm.Model:
        with pm.Model(model=within) as model:
            values = self.basis.values(*declare_parameters(self.basis, priors))
            pm.Potential(unused("likelihood"), self._log_likelihood(values, self._built_nodes))
        return model

    @cached_property
    def _built_nodes(self) -> int:
        return self.marginal.ladder[2 if self.groupings.dimension < 3 else 1]

    def _log_likelihood(self, values: Values, nodes: int) -> Tensor:
        return marginal_form.log_likelihood(self.basis, self.marginal, values, nodes)

    def _table(
        self, labels: pd.Index, rows: "Arrays | Covariates", codes: Array, censored: Array, weights: Array
    ) -> Table:
        arrays = self.arrays
        names = {"x": arrays.x_names, "nominal": arrays.nominal_names, "scale": arrays.scale_names}
        columns = {"response": codes, "weight": weights, "offset": rows.offset}
        columns |= {"x": rows.x, "nominal": rows.nominal, "scale": rows.scale}
        if "censored" in self.spec.options:
            columns["ceiling"] = np.where(censored, codes, self.basis.cuts)
        return Table(labels, columns, {key: (f"column[{key}]", own) for key, own in names.items()})
