"""Poisson-inverse-Gaussian regression as a PyMC graph.

    v_i ~ inverse Gaussian with mean 1 and variance τ
    y_ij | v_i ~ Poisson(v_i μ_ij),   log μ_ij = x_ij'β_j + offset_ij

The integral over v has a closed form, so the mode search and the sampler both use the integrated model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.families.pig import factor, sampled
from bayes_models.families.pig.distribution import counts_by_row
from bayes_models.families.pig.factor import factor_given_counts
from bayes_models.families.pig.integrated import Likelihood
from bayes_models.families.pig.priors import declare_parameters, default_priors
from bayes_models.graphs.algebra import Array, Tensor, constant
from bayes_models.graphs.base import MOST_FURTHER, PREDICTED_ROWS, Graph, Prediction, Sampled, some
from bayes_models.graphs.data import Table
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.priors import Prior, Priors
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint, Objective
from bayes_models.tape import fold

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.contract.model import Model
    from mle_reference.families.pig.arrays import CountArrays
    from mle_reference.families.pig.spec import CountSpec  # noqa: F401
    from mle_reference.results.fit import Fit

_MOST_FACTORS = 2_000_000


class PigGraph(Graph["CountSpec"]):
    """The graph of a `PoissonInverseGaussian` model. `Graph` says what each method must give."""

    def build(self, priors: Priors, table: Table, integrated: bool, within: pm.Model | None = None) -> pm.Model:
        scope = self.scope
        with pm.Model(model=within) as model:
            data = scope.declare(table)
            coefficients, tau = declare_parameters(self.arrays, priors, self.bounds)

            # log μ = x'β + offset, with covariates and coefficients of its own for each count.
            keys = [f"x[{name}]" for name in self.arrays.responses]
            linear = [
                data["offset"][:, j] + (data[key] @ beta if key in data else 0.0)
                for j, (key, beta) in enumerate(zip(keys, coefficients, strict=True))
            ]
            means = pt.exp(pt.stack(linear, axis=1) * data["wanted"]) * data["wanted"]

            # p(v) p(y | v) is written as p(y) p(v | y). The posterior is the same, but a row then has a
            # log-likelihood that ArviZ can leave out, and a new row can be predicted without a factor.
            dims = (scope.row, scope.axis("response", self.arrays.responses))
            counts_by_row(
                "counts", means, tau, data["seen"], observed=data["counts"], weights=data["weight"], dims=dims
            )
            if not integrated:
                factor_given_counts("factor", data["counts"], means * data["seen"], tau, dims=scope.row)
        return model

    def __init__(self, model: "Model", options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        self.arrays = self.spec.arrays
        self.likelihood = Likelihood(self.arrays)
        if (self.arrays.weights % 1).any() or self.arrays.weights.sum() > _MOST_FACTORS:
            self.integrated_only = (
                f"A factor for each row needs whole weights that add up to at most {_MOST_FACTORS:,}."
            )

    def table(self, integrated: bool) -> Table:
        """A missing count is 0, and is drawn as 0. Each repeat of a weighted row has a factor, and so a row."""
        arrays = self.arrays if integrated else replace(self.arrays, weights=np.ones(len(self.arrays.weights)))
        return self._table(self.model.data.index, arrays, arrays.observed).take(self._rows(integrated))

    def new_table(self, new: "NewRows") -> Table:
        arrays = replace(
            self.spec.coding.new(new.frame),
            counts=np.column_stack([new.counts(name) for name in self.arrays.responses]),
            observed=np.column_stack([new.present(name) for name in self.arrays.responses]),
            weights=np.ones(len(new.frame)),
        )
        return self._table(new.frame.index, arrays, np.ones_like(arrays.observed))

    def first_guess(self) -> Numbers:
        return dict(zip(self.names, self.likelihood.neutral, strict=True))

    def further_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        arrays, params = self.arrays, np.column_stack([draws[name] for name in self.names])
        if self.integrated_only or len(params) * arrays.weights.sum() > MOST_FURTHER:
            return {}
        rows, found = self._rows(False), []
        for part in np.array_split(params, 1 + len(params) * len(rows) // 200_000):
            means = np.zeros((len(part), len(rows)))
            for j, (design, at) in enumerate(zip(arrays.designs, arrays.blocks, strict=True)):
                eta = part[:, at] @ design[rows].T + arrays.offsets[rows, j]
                means += np.where(arrays.observed[rows, j], np.exp(eta), 0)
            found.append(factor.draw_factors(arrays.counts[rows].sum(axis=1), means, part[:, -1:], rng))
        return {"factor": np.vstack(found)}

    def default_priors(self) -> dict[str, Prior]:
        return default_priors(self.arrays, self.names)

    def start(self) -> Array:
        return self.likelihood.start()

    def objective(self, x: Tensor) -> Objective:
        coefficients, tau = self.likelihood.searched(x)
        return Objective(pt.concatenate([*coefficients, tau[None]]), self.likelihood.terms(coefficients, tau))

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> Sampled:
        return sampled.for_sampling(self.likelihood, priors, self.bounds, fit)

    def derived(
        self, x: Tensor, mode: Mode, fixed_points: list[FixedPoint], rng: np.random.Generator
    ) -> Sequence[Prediction]:
        rows = some(len(self.arrays.counts), PREDICTED_ROWS, rng)
        return self.likelihood.predictions(*self.likelihood.searched(x), rows)

    def joint(self, x: Array, params: Numbers, rows: Array, rng: np.random.Generator) -> tuple[Numbers, float]:
        arrays, integrated = self.arrays, bool(self.integrated_only)
        rows = self._rows(integrated)[rows]
        columns = {name: getattr(arrays, name)[rows] for name in ("counts", "observed", "offsets")}
        weights = arrays.weights[rows] if integrated else np.ones(len(rows))
        part = replace(arrays, **columns, designs=tuple(design[rows] for design in arrays.designs), weights=weights)
        coefficients, tau = self.likelihood.searched(constant(x))
        density = sum(float(fold(term.total)) for term in Likelihood(part).terms(coefficients, tau))
        if integrated:
            return {}, density
        means = np.exp(fold(self.likelihood.log_means(coefficients, rows))) * part.observed
        given = part.counts.sum(axis=1), means.sum(axis=1), params["tau"]
        v = factor.draw_factors(*given, rng)
        return {"factor": v}, density + factor.log_density(v, *given).sum()

    def _rows(self, integrated: bool) -> Array:
        weights = self.arrays.weights
        return np.repeat(np.arange(len(weights)), 1 if integrated else weights.astype(np.int64))

    @staticmethod
    def _table(labels: pd.Index, arrays: "CountArrays", wanted: Array) -> Table:
        """``wanted`` marks the counts that are to be drawn."""
        columns = {"counts": arrays.counts.astype(np.int64), "seen": 1.0 * arrays.observed, "wanted": 1.0 * wanted}
        columns["offset"] = arrays.offsets
        axes = dict.fromkeys(columns, ("response", arrays.responses))
        for name, design, names in zip(arrays.responses, arrays.designs, arrays.columns, strict=True):
            columns[f"x[{name}]"], axes[f"x[{name}]"] = design, (f"column[{name}]", names)
        return Table(labels, columns | {"weight": arrays.weights}, axes)
