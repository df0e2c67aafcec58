"""Poisson-inverse-Gaussian regression as a PyMC graph.

    v_i ~ inverse Gaussian with mean 1 and variance τ
    y_ij | v_i ~ Poisson(v_i μ_ij),   log μ_ij = x_ij'β_j + offset_ij

The integral over v has a closed form, so the mode search and the sampler both use the integrated model.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp

from bayes_models.families.pig.distribution import SMALL, PoissonInverseGaussian, logp_large, logp_small
from bayes_models.graphs.algebra import Array, Tensor, constant, total
from bayes_models.graphs.base import Graph
from bayes_models.graphs.declare import declare_all
from bayes_models.graphs.priors import Prior, Priors, prior
from bayes_models.graphs.scaling import slope_priors, whitener
from bayes_models.search.mode import Objective
from mle_reference.errors import InputError

if TYPE_CHECKING:
    from mle_reference.families.pig.arrays import CountArrays  # noqa: F401
    from mle_reference.results.fit import Fit

_CHUNK = 20_000  # rows in one piece of the log-likelihood
_MOST_FACTORS = 2_000_000


class PigGraph(Graph["CountArrays"]):
    """The graph of a `PoissonInverseGaussian` model."""

    def default_priors(self) -> dict[str, Prior]:
        """A slope may multiply the mean by e^2.5 for each standard deviation of its covariate."""
        arrays, priors = self.arrays, {}
        for j, (design, columns, at) in enumerate(zip(arrays.designs, arrays.columns, arrays.blocks, strict=True)):
            names, w = self.names[at], arrays.weights * arrays.observed[:, j]
            level = float(np.log(w @ arrays.counts[:, j]) - logsumexp(arrays.offsets[:, j], b=w))
            means = w @ design / w.sum()
            if columns[:1] == ("Intercept",):
                centre = dict(zip(names[1:], means[1:], strict=True))
                priors[names[0]] = prior("Normal", level, 5, centre=centre, where="at the covariates' means")
                priors |= slope_priors(design[:, 1:], columns[1:], w, 2.5, names[1:])
            else:
                # With no intercept, the coefficients carry the level of the counts too.
                scales = (5 + abs(level)) / np.sqrt(w @ design**2 / w.sum())
                priors |= {name: prior("Normal", 0, scale) for name, scale in zip(names, scales, strict=True)}
        return priors | {"tau": prior("HalfStudentT", 3, 2.5)}

    def build(self, priors: Priors, integrated: bool) -> pm.Model:
        arrays = self.arrays
        with pm.Model() as model:
            coefficients, tau = self._declare(priors, self._neutral)
            if not integrated:
                rows = self._written_out()
                factor = pm.Wald("factor", mu=1.0, lam=1 / tau, shape=len(rows))
                rates = factor[:, None] * pt.exp(self._log_means(coefficients, rows))
                seen = np.nonzero(arrays.observed[rows])
                pm.Poisson("counts", rates[seen], observed=arrays.counts[rows][seen].astype(np.int64))
            elif (arrays.weights == 1).all():
                means = pt.exp(self._log_means(coefficients, np.arange(len(arrays.counts)))) * arrays.observed
                PoissonInverseGaussian("counts", means, tau, joint=True, observed=arrays.counts.astype(np.int64))
            else:
                pm.Potential("counts", total(self._loglike(coefficients, tau)))
        return model

    def for_sampling(self, priors: Priors, fit: "Fit | None") -> pm.Model:
        """The integrated model, with equal rows counted once."""
        start = self._neutral
        if fit is not None and fit.converged:
            start = np.append(fit.estimate.values[:-1], max(fit.estimate.values[-1], 0.1 / self._typical))
        with pm.Model() as model:
            pm.Potential("counts", total(self._loglike(*self._declare(priors, start))))
        return model

    def start(self) -> Array:
        return np.append(np.zeros(len(self.names) - 1), np.arcsinh(np.sqrt(self._typical)))

    def objective(self, x: Tensor) -> Objective:
        """τM̄ = sinh²x: a square at the boundary, and an exponential where the counts are large."""
        coefficients = [
            constant(self._neutral[at]) + constant(axes) @ x[at]
            for axes, at in zip(self._axes, self.arrays.blocks, strict=True)
        ]
        tau = pt.sinh(x[-1]) ** 2 / constant(self._typical)
        return Objective(pt.concatenate([*coefficients, tau[None]]), self._loglike(coefficients, tau))

    def _declare(self, priors: Priors, start: Array) -> tuple[list[Tensor], Tensor]:
        values = declare_all(priors, self.bounds, dict(zip(self.names, start, strict=True)))
        blocks = [[values[name] for name in self.names[at]] for at in self.arrays.blocks]
        return [pt.stack(block) if block else constant([]) for block in blocks], values["tau"]

    def _log_means(self, coefficients: Sequence[Tensor], rows: Array) -> Tensor:
        """(rows, responses), with 0 where the count is missing."""
        arrays, seen = self.arrays, self.arrays.observed[rows]
        columns = [
            constant(design[rows] * seen[:, [j]]) @ beta
            for j, (design, beta) in enumerate(zip(arrays.designs, coefficients, strict=True))
        ]
        eta = pt.stack(columns, axis=1)
        return eta + constant(arrays.offsets[rows] * seen) if arrays.offsets.any() else eta

    def _loglike(self, coefficients: Sequence[Tensor], tau: Tensor) -> list[Tensor]:
        pieces = []
        for rows, weights, most in self._groups():
            eta, seen = self._log_means(coefficients, rows), self.arrays.observed[rows]
            row = constant(self.arrays.counts[rows]), pt.exp(eta) if seen.all() else pt.exp(eta) * seen, eta, tau
            pieces.append(constant(weights) @ (logp_small(*row, most) if most <= SMALL else logp_large(*row)))
        return pieces

    def _groups(self) -> Iterator[tuple[Array, Array, int]]:
        """Distinct rows with their weights and largest total, in groups that need a like number of terms."""
        arrays = self.arrays
        designs: Mapping[int, Array] = {id(design): design for design in arrays.designs}
        table = pd.DataFrame(np.hstack([arrays.counts, arrays.observed, arrays.offsets, *designs.values()]))
        codes = table.groupby(list(table.columns), sort=False).ngroup().to_numpy()
        first, weights = np.unique(codes, return_index=True)[1], np.bincount(codes, arrays.weights)
        totals = arrays.counts[first].sum(axis=1)
        kinds = np.searchsorted([0, 3, 8, SMALL] if len(first) > 200 else [SMALL], totals)
        for kind in np.unique(kinds):
            members = np.flatnonzero(kinds == kind)
            for part in np.array_split(members, -(-len(members) // _CHUNK)):
                yield first[part], weights[part], int(totals[part].max())

    def _written_out(self) -> Array:
        """Each row as often as its weight says, since every repeat has a factor of its own."""
        weights = self.arrays.weights
        if (weights % 1).any() or weights.sum() > _MOST_FACTORS:
            raise InputError(
                f"A factor for each row needs whole weights that add up to at most {_MOST_FACTORS:,}. "
                "Use integrated=True."
            )
        return np.repeat(np.arange(len(weights)), weights.astype(np.int64))

    @cached_property
    def _typical(self) -> float:
        return float(np.average(self.arrays.counts.sum(axis=1), weights=self.arrays.weights))

    @cached_property
    def _axes(self) -> list[Array]:
        """For each response, the change of coefficients that makes its design's columns orthonormal."""
        pairs = zip(self.arrays.designs, self.arrays.observed.T, strict=True)
        return [whitener(design, seen.astype(float)) for design, seen in pairs]

    @cached_property
    def _neutral(self) -> Array:
        """Least squares on log(y + ½), and τ = 1."""
        arrays = self.arrays
        targets = (np.log(arrays.counts + 0.5) - arrays.offsets) * arrays.observed
        parts = zip(self._axes, arrays.designs, targets.T, arrays.observed.sum(axis=0), strict=True)
        return np.concatenate([*(axes @ (y @ (design @ axes)) / n for axes, design, y, n in parts), [1.0]])
