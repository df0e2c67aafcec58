"""Coordinates in which the errors-in-variables posterior is nearly normal, and the mode an ordinary maximum.

The data determine the regression and the covariance S of (x, y), so those are the coordinates, as departures from
least squares. The slope is a ratio of them, and an error that they do not determine is a share of the room in S.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import (
    Array,
    Matrix,
    Tensor,
    cholesky,
    constant,
    inner,
    log_diagonal,
    product,
    solve_lower,
    solve_upper,
    total,
    transpose,
)
from bayes_models.families.eiv.density import ObservedRows, add, fixed
from bayes_models.graphs.repeated_readings import shifts_of

if TYPE_CHECKING:
    from mle_reference.families.eiv.arrays import EivArrays

_OFF_POLE = 0.37  # an instrumented slope at the start, in standard units: the split of the variances has a pole at 0


@dataclass(frozen=True)
class SampledError:
    """A covariate's error variance or reliability, to be sampled between two ends."""

    name: str
    low: float
    high: float

    @property
    def of_reliability(self) -> bool:
        return self.name.startswith("reliability[")


class Coordinates:
    """The vector holds the means, the root of S, the replicates' variances and shifts, and then the free errors."""

    def __init__(self, arrays: "EivArrays", rows: ObservedRows, names: tuple[str, ...]) -> None:
        self.arrays, self.names, self.k = arrays, names, len(arrays.columns)
        (n, q), self.exact = arrays.means.shape, rows.exact.shape[1]
        triangle: Any = np.linalg.qr(np.hstack([rows.means, rows.values, rows.exact]) / np.sqrt(n), mode="r")
        z = slice(q, q + self.k + 1)
        self.basis = np.linalg.inv(triangle[:q, :q])
        self.gamma = self.basis @ triangle[:q, z][:, :-1]
        self.root = (triangle[z, z] * np.sign(np.diag(triangle[z, z]))[:, None]).T
        self.naive = np.linalg.solve(self.root[:-1, :-1].T, self.root[-1, :-1])
        self.design_cov = triangle[1:q, 1:q].T @ triangle[1:q, 1:q]
        directions, of_exact = np.linalg.qr(triangle[:q, z.stop :])
        self.exact_basis = np.linalg.inv(of_exact)
        self.on_exact = self.exact_basis @ directions.T @ triangle[:q, :q]  # `means`, regressed on `exact`
        self.alpha = self.exact_basis @ directions.T @ triangle[:q, z.stop - 1]
        self.replicated = arrays.stated_by("replicates").tolist()
        self.shifts = shifts_of(arrays.errors, arrays.ways)
        of_replicates = len(self.replicated) + len(arrays.at.shift)
        self.cuts = np.cumsum([q * self.k, self.exact, (self.k + 1) * (self.k + 2) // 2, of_replicates]).tolist()

    def explained(self, gamma: Tensor, inflation: float = 1.0) -> Tensor:
        """The variance of a covariate that the exact covariates and instruments explain."""
        if not len(self.design_cov):
            return 0.0
        return pt.dot(gamma[1:], pt.dot(constant(self.design_cov * inflation), gamma[1:]))

    def for_mode(self, x: Tensor) -> dict[str, Tensor]:
        """The parameters. An instrumented slope is a coordinate of its own, and its variances may be negative."""
        arrays, k, entries = self.arrays, self.k, self._entries(x)
        instrumented = arrays.stated_by("instruments").tolist()
        lower = self._lower(entries, [entries[j][j] + 1 for j in range(k + 1)])
        cov, errors = product(lower, transpose(lower)), self._repeat_vars(x)
        if not instrumented:
            return self._named(x, cov, self._slopes(lower), lower[k][k] ** 2, errors)
        beta = [constant(0.0)] * k
        for i, j in enumerate(instrumented):
            beta[j] = (x[self.cuts[3] + i] + constant(_OFF_POLE)) * constant(self.root[k, k] / self.root[j, j])
            beta[j] += constant(self.naive[j] if abs(self.naive[j]) * self.root[j, j] > self.root[k, k] else 0)
        if others := [j for j in range(k) if j not in instrumented]:
            root = cholesky([[cov[i][j] for j in others] for i in others])
            rest = [cov[k][i] - total([cov[i][j] * beta[j] for j in instrumented]) for i in others]
            for j, slope in zip(others, solve_upper(root, solve_lower(root, rest)), strict=True):
                beta[j] = slope
        split = {j: (inner(cov[j], beta) - cov[k][j]) / beta[j] for j in instrumented}
        for j, variance in split.items():
            cov[j][j] -= variance
            errors[f"error_var[{arrays.columns[j]}]"] = variance
        unexplained = (entries[k][k] + 1) * constant(self.root[k, k] ** 2)  # linear in x, so that it may pass 0
        scatter = inner(lower[k][:k], lower[k]) + unexplained - inner(beta, cov[k])
        return self._named(x, cov, beta, scatter, errors)

    def for_sampling(self, x: Tensor, sampled: Mapping[int, SampledError]) -> tuple[dict[str, Tensor], Tensor]:
        """The parameters and the free errors, all within their ranges, and the log-Jacobian up to a constant."""
        k, entries = self.k, self._entries(x)
        lower = self._lower(entries, [pt.exp(entries[j][j]) for j in range(k + 1)])
        cov = product(lower, transpose(lower))
        errors = self._repeat_vars(x)
        gamma = self._gamma(x)
        terms = [(k + 2 - j) * entries[j][j] for j in range(k + 1)] + [pt.log(v) for v in errors.values()]
        for i, (j, error) in enumerate(sampled.items()):
            column = solve_lower(lower, [constant(float(row == j)) for row in range(k + 1)])
            room = 1 / inner(column, column)  # the variance of this covariate given all the others and y
            whole = add(cov[j][j], self.explained(gamma[j]))
            # The least error that the prior allows counts as known, so S is taken without it.
            if error.of_reliability and error.low > 0:
                room = pt.minimum(room, whole * constant(1 - error.low / error.high))
            elif not error.of_reliability and np.isfinite(error.high):
                room = pt.minimum(room, constant(error.high - error.low))
            logit = x[self.cuts[3] + i]
            taken = room * pt.sigmoid(logit)
            terms.append(pt.log(room) - pt.softplus(logit) - pt.softplus(-logit))
            if error.of_reliability:
                errors[error.name] = constant(error.high) * (1 - taken / whole)
                terms.append(pt.log(whole - taken) - 2 * pt.log(whole))
            else:
                errors[error.name] = add(fixed(error.low), taken)
            cov[j][j] -= taken
            lower = cholesky(cov)
        terms.append(-2 * log_diagonal(lower[:k]))  # from Σ_uu β to β
        return self._named(x, cov, self._slopes(lower), lower[k][k] ** 2, errors), total(terms)

    def _named(
        self, x: Tensor, cov: Matrix, beta: list[Tensor], scatter: Tensor, errors: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        at, gamma, k = self.arrays.at, self._gamma(x), self.k
        values = {at.residual_var: add(fixed(self.arrays.known[0, 0]), scatter)}
        for j in range(k):
            values[at.beta[j]] = beta[j]
            values |= {position: gamma[j][i] for i, position in enumerate(at.gamma[:, j])}
            values |= {at.true_cov[j, i]: cov[j][i] for i in range(j + 1)}
        if self.exact:
            moved = total([(gamma[j] - self.gamma[:, j]) * self.naive[j] - gamma[j] * beta[j] for j in range(k)])
            alpha = constant(self.alpha) + pt.dot(constant(self.on_exact), moved)
            alpha += pt.dot(constant(self.exact_basis * self.root[k, k]), x[self.cuts[0] : self.cuts[1]])
            values |= {position: alpha[i] for i, position in enumerate(at.alpha)}
        changes = iter(range(self.cuts[2] + len(self.replicated), self.cuts[3]))
        shifts = {
            name: constant(base) + constant(self.root[j, j]) * x[next(changes)]
            for j, own in enumerate(self.shifts)
            for name, base in own.items()
        }
        return {self.names[position]: value for position, value in values.items()} | shifts | errors

    def _gamma(self, x: Tensor) -> list[Tensor]:
        q = len(self.basis)
        steps = [pt.dot(constant(self.basis), x[j * q : (j + 1) * q]) for j in range(self.k)]
        return [constant(self.gamma[:, j]) + inner(self._row(j), steps) for j in range(self.k)]

    def _entries(self, x: Tensor) -> Matrix:
        first, size = self.cuts[1], self.k + 1
        return [[x[first + i * (i + 1) // 2 + j] if j <= i else 0.0 for j in range(size)] for i in range(size)]

    def _lower(self, entries: Matrix, diagonal: list[Tensor]) -> Matrix:
        relative = [[*row[:i], diagonal[i], *row[i + 1 :]] for i, row in enumerate(entries)]
        return product([self._row(j) for j in range(self.k + 1)], relative)

    def _row(self, j: int) -> list[Tensor]:
        return [fixed(entry) for entry in self.root[j]]

    def _slopes(self, lower: Matrix) -> list[Tensor]:
        return solve_upper([row[: self.k] for row in lower[: self.k]], lower[self.k][: self.k])

    def _repeat_vars(self, x: Tensor) -> dict[str, Tensor]:
        spread: Array = (self.root**2).sum(axis=1)
        return {
            f"error_var[{self.arrays.columns[j]}]": constant(spread[j] / 2) * pt.exp(x[self.cuts[2] + i])
            for i, j in enumerate(self.replicated)
        }
