"""Poisson-inverse-Gaussian regression as a PyMC graph.

    v_i ~ inverse Gaussian with mean 1 and variance τ
    y_ij | v_i ~ Poisson(v_i μ_ij),   log μ_ij = x_ij'β_j + offset_ij + z_i'b

A count may have a second factor of its own, or extra zeros. The integral over a count's innermost factor has a closed
form, which the mode search and the sampler both use.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.pig import factor, predictions, sampled, shared
from bayes_models.families.pig.basis import Basis
from bayes_models.families.pig.factor import factor_given_counts
from bayes_models.families.pig.integrated import Likelihood
from bayes_models.families.pig.observed import counts_with_zeros, own_counts, sharing_counts
from bayes_models.families.pig.priors import declare_parameters, default_priors
from bayes_models.families.pig.rows import Rows, Values, cells_of
from bayes_models.graphs.algebra import Array, Tensor, constant, total
from bayes_models.graphs.base import MOST_FURTHER, Graph, IncomparableError, LatentMeans, Prediction, Sampled
from bayes_models.graphs.data import Axes, Table
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent import priors as effect_priors
from bayes_models.graphs.latent import variables
from bayes_models.graphs.latent.groupings import Copies, written_out
from bayes_models.graphs.latent.integrated import laplace_note
from bayes_models.graphs.latent.quadrature import shift_of
from bayes_models.graphs.latent.variables import random_effects
from bayes_models.graphs.names import unused
from bayes_models.graphs.priors import Prior, Priors
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint, Objective
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.model import Model
    from mle_reference.families.pig.arrays import CountArrays
    from mle_reference.families.pig.spec import CountSpec  # noqa: F401
    from mle_reference.results.fit import Fit

_MOST_FACTORS = 2_000_000
_MOST_REPEATS = 10_000  # that weights may add to the shared factors which are sampled
_MOST_EVALUATED = 200_000  # counts by nodes, in an integrated graph that PyTensor is to evaluate without compiling it


class PigGraph(Graph["CountSpec"]):
    """The graph of a `PoissonInverseGaussian` model. `Graph` says what each method must give."""

    def build(self, priors: Priors, table: Table, integrated: bool, within: pm.Model | None = None) -> pm.Model:
        arrays, scope = self.arrays, self.scope
        if integrated and self._needs_quadrature:
            return self._build_integrated(priors, within)
        with pm.Model(model=within) as model:
            data = scope.declare(table)
            values = self.basis.values(*declare_parameters(self.basis, priors, self.bounds))
            tau, seen = values.taus(data.get("dispersion")), data["seen"]

            # Each cluster has effects b = Tθ, with θ standard normal.
            z_b, unseen = random_effects(scope, self.groupings, self._copies, values.factor, data)

            # log μ = x'β + offset + z'b, with covariates and coefficients of its own for each count.
            keys = [f"x[{name}]" for name in arrays.responses]
            linear = [
                data["offset"][:, j] + z_b + (data[key] @ beta if key in data else 0.0)
                for j, (key, beta) in enumerate(zip(keys, values.coefficients, strict=True))
            ]
            means = pt.exp(pt.stack(linear, axis=1) * data["wanted"]) * data["wanted"]

            dims = (scope.row, scope.axis("response", arrays.responses))
            rows = {"observed": data["counts"], "weights": data["weight"], "dims": dims}
            if arrays.zero:
                counts_with_zeros(means, tau, data["zero"] @ values.zero, seen, arrays.hurdle, **rows)
            elif self.likelihood.shares:
                # A fitted row has its place among the shared factors. A new row draws one.
                ((axis, labels),) = self.latent_axes()["factor"].items()
                v, known = pm.Wald("factor", 1.0, 1 / tau, dims=scope.axis(axis, labels)), data["place"] >= 0
                given = means * pt.switch(known, v[data["place"]], 1.0)[:, None]
                own_counts(given, values.own, tau * ~known, seen, **rows)
            elif arrays.own:
                own_counts(means, values.own, tau, seen, **rows)
            else:
                sharing_counts(means, tau, seen, unseen=unseen, **rows)

            # p(v) p(y | v) is written as p(y) p(v | y). The posterior is the same, but a row then has a
            # log-likelihood that ArviZ can leave out, and a new row can be predicted without a factor.
            if self._sole_factor and not integrated:
                factor_given_counts("factor", data["counts"], means * seen, tau, dims=scope.row)
        return model

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self.arrays = arrays = self.spec.arrays
        self.basis = Basis(arrays, self.names)
        self.groupings = self.basis.groupings
        groups = None if options.get("cov") in (None, "observed") else self._unit_of_row
        self.likelihood = Likelihood(self.basis, groups, options.get("nodes", "auto"))
        self._needs_quadrature = bool(arrays.levels) or self.likelihood.shares
        self._sole_factor = not (arrays.own or arrays.held or arrays.zero or arrays.levels)
        self._has_factors = self._sole_factor or self.likelihood.shares
        most = _MOST_FACTORS if self._sole_factor else len(arrays.weights) + _MOST_REPEATS
        if self._has_factors and ((arrays.weights % 1).any() or arrays.weights.sum() > most):
            self.integrated_only = f"A factor for each row needs whole weights that add up to at most {most:,}."

    def table(self, integrated: bool) -> Table:
        """A missing count is 0, and is drawn as 0. Each repeat of a weighted row has a factor, and so a row."""
        arrays = self.arrays
        table = self._table(self.model.data.index, arrays, arrays.observed)
        if integrated:
            return table.take(np.arange(0)) if self._needs_quadrature else table
        if not self._has_factors:
            return variables.with_fitted_clusters(table, self.groupings, self._copies)
        table, count = table.take(self._repeats), len(self._repeats)
        places = {"place": np.arange(count)} if self.likelihood.shares else {}
        return replace(table, columns={**table.columns, "weight": np.ones(count), **places})

    def new_table(self, new: "NewRows") -> Table:
        coding, levels, count = self.spec.coding, self.arrays.levels, len(new.frame)
        arrays = replace(
            coding.new(new.frame),
            counts=np.column_stack([new.counts(name) for name in self.arrays.responses]),
            observed=np.column_stack([new.present(name) for name in self.arrays.responses]),
            weights=np.ones(count),
        )
        table = self._table(new.frame.index, arrays, np.ones_like(arrays.observed))
        if self.likelihood.shares:
            return replace(table, columns={**table.columns, "place": np.full(count, -1)})
        clusters = [new.clusters(coding.groupings, level, self.spec.covariates) for level in levels]
        return variables.with_clusters(table, levels, coding.z(new.frame), clusters)

    def first_guess(self) -> Numbers:
        return dict(zip(self.names, fold(self.basis.searched(constant(self.start()))[1]), strict=True))

    def further_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        arrays, params = self.arrays, np.column_stack([draws[name] for name in self.names])
        if not self._sole_factor or self.integrated_only or len(params) * arrays.weights.sum() > MOST_FURTHER:
            return {}
        rows, found = self._repeats, []
        for part in np.array_split(params, 1 + len(params) * len(rows) // 200_000):
            means, tau = np.zeros((len(part), len(rows))), part[:, self.basis.at.tau]
            for j, (design, at) in enumerate(zip(arrays.designs, arrays.blocks, strict=True)):
                eta = part[:, at] @ design[rows].T + arrays.offsets[rows, j]
                means += np.where(arrays.observed[rows, j], np.exp(eta), 0)
            tau = np.exp(tau @ arrays.dispersion.matrix[rows].T) if arrays.dispersion else tau
            found.append(factor.draw_factors(arrays.counts[rows].sum(axis=1), means, tau, rng))
        return {"factor": np.vstack(found)}

    def default_priors(self) -> dict[str, Prior]:
        return default_priors(self.basis)

    def settled(self, priors: Priors) -> Priors:
        return effect_priors.settled(self.groupings, priors)

    def prior_draws(self, priors: Priors, count: int, rng: np.random.Generator) -> Array:
        declared = dict(zip(self.names, super().prior_draws(priors, count, rng).T, strict=True))
        return np.column_stack(list(effect_priors.recentred(self.groupings, priors, declared, -1).values()))

    def prior_arguments(self, priors: Priors, draws: Numbers) -> dict[str, Array]:
        return super().prior_arguments(priors, effect_priors.recentred(self.groupings, priors, draws, 1))

    def allowed(self, params: Array) -> Array:
        named = dict(zip(self.names, params.T, strict=True))
        return np.ones(len(params), bool) & effect_priors.allowed(self.groupings, named)

    def start(self) -> Array:
        return self.basis.start()

    def objective(self, x: Tensor) -> Objective:
        return self.likelihood.objective(x, self.likelihood.closed_nodes, ())

    def find_mode(self) -> Mode:
        return self.likelihood.find_mode()

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> Sampled:
        repeats = self.basis.rows.take(self._repeats) if "factor" in self.latent_axes() else None
        return sampled.for_sampling(self.likelihood, priors, self.bounds, self.first_guess(), fit, repeats)

    def latent_axes(self) -> dict[str, Axes]:
        if self.likelihood.shares and not self.integrated_only:
            return {"factor": {self.scope.own("fitted row"): self.model.data.index[self._repeats]}}
        return variables.effect_axes(self.groupings)

    def linear_coordinates(self) -> Array:
        linear = np.arange(len(self.names)) < len(self.basis.fixed_names)
        linear[self.basis.spreads] = False
        for side in self.likelihood.vanished:
            linear[side.at] = False
        return linear

    def derived(
        self, x: Tensor, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> Sequence[Prediction | LatentMeans]:
        return predictions.derived(self.likelihood, self._values(x), mode, fixed_points, rng)

    def joint(self, x: Array, params: Numbers, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        values = self._values(constant(x))
        if self.groupings.levels:
            named, effects, density = variables.some_effects(self.groupings, self._copies, values.factor, rng)
            cells = cells_of(values, self.basis.rows.take(rows))
            return named, density + float(
                fold(total([c.logp(shift_of(c.rows, effects)) @ c.rows.weights for c in cells]))
            )
        if self.likelihood.shares:
            return self._joint_with_shared(values, rows, rng)
        latent = self._sole_factor and not self.integrated_only
        part = self.basis.rows.take(self._repeats[rows]).each_alone() if latent else self.basis.rows.take(rows)
        density = sum(float(fold(logp @ own.weights)) for own, logp in self.likelihood.logps(values, part, 0, None))
        if not latent or not np.isfinite(density):
            return {}, density
        means = total([np.exp(fold(values.log_mean(part, j))) * seen for j, seen in enumerate(part.seen.T)])
        given = part.counts.sum(axis=1), means, fold(values.taus(part.dispersion))
        v = factor.draw_factors(*given, rng)
        return {"factor": v}, density + factor.log_density(v, *given).sum()

    def shared_rule(self, fit: "Fit") -> dict[str, Any]:
        return {"nodes": fit.details["nodes"]} if self.groupings.joint else {}

    def remarks(self, fit: "Fit") -> tuple[Note, ...]:
        return (laplace_note(fit.details["nodes"]),) if self.groupings.joint else ()

    def approximation(self, fit: "Fit") -> str | None:
        nodes = self.options.get("nodes", "auto")
        if not self.groupings.levels or self.groupings.joint or nodes == "auto":
            return None
        used = "the Laplace approximation" if nodes == 1 else f"adaptive quadrature with {nodes} nodes"
        return f"The fit used {used}, while the graph integrates accurately. Refit with ``nodes='auto'``."

    def _joint_with_shared(self, values: Values, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        if self.integrated_only:
            if self.likelihood.cells(self.likelihood.closed_nodes) > _MOST_EVALUATED:
                raise IncomparableError("with these weights it is integrated, and too large to evaluate")
            return {}, float(fold(self.likelihood.closed(values)))
        # Every row has its factor, but only those of ``rows`` have counts.
        every = self.basis.rows.take(self._repeats)
        every = replace(every, seen=every.seen & np.isin(np.arange(len(every.seen)), rows)[:, None])
        w = 0.5 * rng.standard_normal(len(every.seen))
        return {"factor": np.exp(w)}, float(fold(shared.log_density(values, every, constant(w)))) - w.sum()

    def _build_integrated(self, priors: Priors, within: pm.Model | None) -> pm.Model:
        with pm.Model(model=within) as model:
            values = self.basis.values(*declare_parameters(self.basis, priors, self.bounds))
            pm.Potential(unused("likelihood"), self.likelihood.closed(values))
        return model

    def _values(self, x: Tensor) -> Values:
        return self.basis.searched(x, self.likelihood.vanished)[0]

    @property
    def _unit_of_row(self) -> Array | None:
        """The clusters of ``groups=``. Without those, rows with sampling weights are each a unit."""
        by_row = self.spec.sampled and self.spec.clusters is None
        return np.arange(len(self.arrays.weights)) if by_row else self.spec.clusters

    @cached_property
    def _repeats(self) -> Array:
        return np.repeat(np.arange(len(self.arrays.weights)), self.arrays.weights.astype(np.int64))

    @cached_property
    def _copies(self) -> Copies[Rows]:
        copies = written_out(self.basis.rows, self.groupings.nesting)
        assert copies is not None  # no cluster has a weight
        return copies

    @staticmethod
    def _table(labels: pd.Index, arrays: "CountArrays", wanted: Array) -> Table:
        """``wanted`` marks the counts that are to be drawn."""
        columns = {"counts": arrays.counts.astype(np.int64), "seen": 1.0 * arrays.observed, "wanted": 1.0 * wanted}
        columns["offset"] = arrays.offsets
        axes = dict.fromkeys(columns, ("response", arrays.responses))
        for name, design, names in zip(arrays.responses, arrays.designs, arrays.columns, strict=True):
            columns[f"x[{name}]"], axes[f"x[{name}]"] = design, (f"column[{name}]", names)
        for key, side in (("dispersion", arrays.dispersion), ("zero", arrays.zero)):
            if side:
                columns[key], axes[key] = side.matrix, (f"term[{key}]", side.columns)
        return Table(labels, columns | {"weight": arrays.weights}, axes)
