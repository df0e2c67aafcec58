"""The likelihood in standardised coordinates, and the way between those and the user's parameters.

The coordinates are the response's own, the coefficients, γ, Σ's lower triangle, the replicates' variances, their
shifts and the elements of T. `integral.Run` differentiates by these with the whole `Truth` in the middle.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from mle_reference.arrays import Array, floats, quiet
from mle_reference.errors import InputError
from mle_reference.latent import rules
from mle_reference.latent.factors import Factors
from mle_reference.latent.folding import fold
from mle_reference.latent.problem import MixedProblem
from mle_reference.latent.quadrature import Integral
from mle_reference.mismeasured.arrays import MismeasuredArrays
from mle_reference.mismeasured.integral import Clusters, Run
from mle_reference.mismeasured.part import Part
from mle_reference.mismeasured.truth import Given, Scaling, Sloped, Truth
from mle_reference.numerics.matrices import standardiser
from mle_reference.numerics.optimise import Evaluation

_RUN = 250_000  # numbers in the arrays of one run of clusters, which then stay in the cache
_MOST_HELD = 60_000_000
_ROW_LADDER = (5, 7, 11, 15, 21, 31, 45, 65, 101, 151)


class Problem(MixedProblem):
    """It shares `MixedProblem`'s factors, boundaries and conditional effects, and integrates in its own way."""

    def __init__(self, arrays: MismeasuredArrays, part: Part) -> None:
        (n, p), levels = arrays.design.shape, arrays.levels
        self.arrays, self.part, self.scaling = arrays, part, Scaling(arrays)
        self.levels, self.adaptive, self.laplace = levels, True, None
        # No two rows are folded into one, as their errors may differ.
        self.folding = fold(levels, [np.arange(n)], np.ones(n), np.ones(len(levels[0].labels) if levels else 0))
        order = self.folding.rows if levels else slice(None)
        self.centre = arrays.design.mean(axis=0) * part.centred
        self.axes = standardiser(arrays.design - self.centre)
        self.design, self.offset = floats(((arrays.design - self.centre) @ self.axes)[order].T), arrays.offset[order]
        self.readings = self.scaling.fitted_readings().take(order)

        (q, k), at = arrays.at.gamma.shape, arrays.at
        self.triangle = np.tril_indices(k)
        sizes = [len(arrays.own), p, k * q, len(self.triangle[0]), len(at.error_var), len(at.shift)]
        self.parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        self.fixed_count = sum(sizes)
        self.factors = Factors(levels, self.folding, self.fixed_count, True)
        self.z = self.factors.z(self.folding.rows)
        self.dimension, self.size = len(self.z), self.fixed_count + self.factors.elements.shape[1]
        self._largest = int(np.diff(self.folding.groups).max())
        if levels:
            ladder = rules.ladder(self.dimension + (not part.closed))
            self.ladder = [nodes for i, nodes in enumerate(ladder) if i < 2 or self._held(nodes) <= _MOST_HELD]
        else:
            self.ladder = [1] if part.closed else list(_ROW_LADDER)

    def truth(self, x: Array) -> Truth:
        scaling, (_, coefficients, gamma, entries, repeat_var, shift) = self.scaling, (x[at] for at in self.parts)
        k = len(scaling.unit)
        gamma, cov = gamma.reshape(k, -1), np.zeros((k, k))
        cov[self.triangle] = cov.T[self.triangle] = entries
        beta = self.axes[self.arrays.slopes] @ coefficients * scaling.unit
        return Truth(beta, gamma, cov, scaling.error_var(gamma, cov, repeat_var), shift)

    def report(self, x: Array) -> Array:
        return np.concatenate([self._fixed(x), self.factors.report(x)], axis=-1)

    def jacobian(self, x: Array) -> Array:
        """The derivatives of `report`, by complex steps, which are exact to rounding."""
        points = x[: self.fixed_count] + 1e-30j * np.eye(self.fixed_count)
        return block_diag(self._fixed(points).imag.T / 1e-30, self.factors.jacobian(x))

    def coordinates(self, params: Array) -> Array:
        arrays, truth = self.arrays, self.scaling.truth(params, {})
        coefficients = params[arrays.coefficients]
        own = self.part.coordinates(params[arrays.own], float(self.centre @ coefficients))
        middle = truth.gamma.ravel(), truth.cov[self.triangle], truth.error_var[self.scaling.replicated], truth.shift
        return np.concatenate(
            [own, np.linalg.solve(self.axes, coefficients), *middle, self.factors.coordinates(params)]
        )

    @quiet
    def integral(self, x: Array, nodes: int, *wanted: str) -> Integral:
        """One pass over the data. It has a gradient only where "hessian" or "outer" is wanted."""
        truth, r, sloped = self.truth(x), self.dimension, bool({"hessian", "outer"} & set(wanted))
        count, size = len(self.folding.repeats), self.size + 2 * len(truth.beta) - len(self.scaling.replicated)
        values, moments = np.full(count, -np.inf), np.full((count * ("moments" in wanted), r + 1, r + 1), np.nan)
        gradient, hessian, scores = np.zeros(size), np.zeros((size, size)), []
        for clusters, rows, run in self.runs(x, truth, nodes, Sloped if sloped else Given):
            density = run.given.log_density(self.scaling.unit)
            values[clusters] = run.values + (np.add.reduceat(density, run.clusters.starts) if run.clusters else density)
            if moments.size and r:
                moments[clusters] = run.moments()
            if sloped:
                own, bend = run.derivatives(self.design[:, rows], self.parts[0].stop)
                gradient, hessian = gradient + own.sum(axis=1), hessian + bend
                scores += [own] if "outer" in wanted else []
        values[np.isnan(values)] = -np.inf
        change, variances = self._chain(truth)
        outer, whole = np.zeros(0), np.zeros((self.size, count * ("outer" in wanted)))
        if scores:
            whole = change.T @ (np.hstack(scores) + hessian[:, variances] @ self._explained_shares(truth))
            outer = whole @ whole.T
        result = Integral(values, moments, gradient @ change, change.T @ hessian @ change, outer, float(values.sum()))
        result.scores = whole.T
        # A reliability makes the error variance quadratic in the true values' regression.
        varying = np.arange(self.size)[self.parts[2]].reshape(truth.gamma.shape)[:, 1:]
        result.hessian[varying, varying] += 2 * (gradient[variances] * self.scaling.odds)[:, None]
        return result

    def runs(
        self, x: Array, truth: Truth, nodes: int, given: type[Given] = Given
    ) -> Iterator[tuple[slice, slice, Run]]:
        """Runs of clusters with their rows, in the order of ``folding``. There are none outside the model."""
        if (held := self._held(nodes)) > _MOST_HELD:
            raise InputError(
                f"With {nodes} nodes the largest cluster would take {held:,} numbers at once; the limit is "
                f"{_MOST_HELD:,}. Use fewer nodes, or enter a grouping with few, huge clusters as a fixed factor."
            )
        if not (np.isfinite(x).all() and np.linalg.eigvalsh(truth.cov)[0] > 0 and (x[self.parts[4]] > 0).all()):
            return
        edges, factors = self.folding.groups, self.factors
        step = max(_RUN * self._largest // held, 2_000 if nodes**self.dimension == 1 else 1)
        marks = np.unique(np.append(np.searchsorted(edges, np.arange(0, edges[-1], step)), len(edges) - 1))
        for low, high in pairwise(marks.tolist()):
            rows, clusters = slice(edges[low], edges[high]), None
            cells = self.part.cells(self.folding.rows[rows], x[self.parts[0]])
            if self.levels:
                clusters = Clusters(edges[low:high] - edges[low], self.z[:, rows], factors.factor(x), factors.elements)
            if cells.possible:
                eta, readings = x[self.parts[1]] @ self.design[:, rows] + self.offset[rows], self.readings.take(rows)
                yield slice(low, high), rows, Run(self.part, cells, eta, given(readings, truth), clusters, nodes)

    @quiet
    def log_likelihoods(self, params: Array, drawn: Mapping[str, Array], nodes: int, shift: Array | None) -> Array:
        """Each row's at the ``shift`` that its cluster's effects give it or, without that, each cluster's."""
        x, truth, order = self.coordinates(params), self.scaling.truth(params, drawn), self.folding.rows
        given = Given(self.readings, truth)
        density = given.log_density(self.scaling.unit)
        if shift is None:
            values = np.concatenate([run.values for *_, run in self.runs(x, truth, nodes)])
            return values + np.add.reduceat(density, self.folding.groups[:-1])
        eta, values = x[self.parts[1]] @ self.design + self.offset + shift[order], np.empty(len(order))
        values[order] = (
            Run(self.part, self.part.cells(order, x[self.parts[0]]), eta, given, None, nodes).values + density
        )
        return values

    @quiet
    def true_values(self, params: Array, nodes: int) -> tuple[Array, Array]:
        """(rows, k) means and variances of the true values, given the readings and the responses."""
        x, unit = self.coordinates(params), self.scaling.unit
        found = np.full((2, *self.arrays.x.shape), np.nan)
        for _, rows, run in self.runs(x, self.truth(x), nodes):
            found[:, self.folding.rows[rows]] = np.array(run.given.true_values(*run.row_slopes())).mT
        return self.arrays.x + found[0] * unit, found[1] * unit**2

    def _held(self, nodes: int) -> int:
        """How many numbers the largest cluster takes."""
        return self._largest * (nodes**self.dimension * 30 + 2 * self.size)

    def _fixed(self, x: Array) -> Array:
        """The parameters but those of T, for points along the last axis."""
        arrays, scaling, (own, coefficients, gamma, entries, repeat_var, shift) = (
            self.arrays,
            self.scaling,
            (x[..., at] for at in self.parts),
        )
        at, unit, params = arrays.at, scaling.unit, np.empty((*x.shape[:-1], self.fixed_count), x.dtype)
        params[..., arrays.coefficients] = coefficients = coefficients @ self.axes.T
        params[..., arrays.own] = self.part.report(own, coefficients @ self.centre)
        params[..., at.gamma] = scaling.fitted + scaling.axes @ gamma.reshape(*x.shape[:-1], len(unit), -1).mT * unit
        params[..., at.true_cov[self.triangle]] = entries * np.outer(unit, unit)[self.triangle]
        params[..., at.error_var] = repeat_var * unit[scaling.replicated] ** 2
        params[..., at.shift] = scaling.shift_base + shift * scaling.shift_unit
        return params

    def _chain(self, truth: Truth) -> tuple[Array, Array]:
        """The derivatives of a run's coordinates by these, and where the error variances stand among the former."""
        scaling, (_, coefficients, gamma, entries, repeat_var, _) = self.scaling, self.parts
        identity, (k, q) = np.eye(self.size), truth.gamma.shape
        beta, variance = np.zeros((2, k, self.size))
        beta[:, coefficients] = self.axes[self.arrays.slopes] * scaling.unit[:, None]
        variance[scaling.replicated] = identity[repeat_var]
        for j in self.arrays.stated_by("reliability"):
            first = gamma.start + j * q
            variance[j, first + 1 : first + q] = 2 * scaling.odds[j] * (scaling.explained[j] + truth.gamma[j, 1:])
            variance[j, entries.start + j * (j + 3) // 2] = scaling.odds[j]
        rows = (
            identity[: gamma.start],
            beta,
            identity[gamma.start : entries.stop],
            variance,
            identity[repeat_var.stop :],
        )
        return np.vstack(rows), entries.stop + k + np.arange(k)

    def _explained_shares(self, truth: Truth) -> Array:
        """(k, clusters): each one's part in the error variance that a reliability gives.

        That refers to the whole variance of x, of which the exact covariates' share is estimated too.
        """
        squares = ((self.scaling.explained + truth.gamma[:, 1:]) @ self.readings.basis[1:]) ** 2
        shares = self.scaling.odds[:, None] * (squares - squares.mean(axis=1, keepdims=True)) / squares.shape[1]
        return np.add.reduceat(shares, self.folding.groups[:-1], axis=1)


@dataclass(frozen=True)
class Objective:
    """The log-likelihood for one number of nodes, as a `numerics.optimise.Likelihood`."""

    problem: Problem
    nodes: int
    lower = None

    def evaluate(self, x: Array) -> Evaluation:
        found = self.problem.integral(x, self.nodes, "hessian")
        return Evaluation(found.value, found.gradient, (found.hessian + found.hessian.T) / 2)

    def report(self, x: Array) -> Array:
        return self.problem.report(x)

    def coordinates(self, params: Array) -> Array:
        return self.problem.coordinates(params)
