"""The parameters of a model with mismeasured covariates, and its true values given the readings alone.

The true values u are normal about means·γ with the covariance Σ, and their readings have the error variances D. Given
the readings u has the precision Σ⁻¹ + D⁻¹ = LL'. So u is its mean plus L⁻ᵀε, and the linear predictor has ε'L⁻¹β.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pytensor.tensor as pt

from bayes_models.graphs import algebra as la
from bayes_models.graphs.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.mismeasured.response import Response
from bayes_models.graphs.population import Population
from bayes_models.graphs.priors import Bounds
from bayes_models.graphs.readings import Replicates, replicates_of, shifts_of
from bayes_models.graphs.scaling import whitener

if TYPE_CHECKING:
    from mle_reference.mismeasured.arrays import MismeasuredArrays

_EXACT = 1e-14  # the error variance of an exact reading, as a share of its covariate's


@dataclass(frozen=True)
class Readings:
    """Some rows' covariates. In the built graph they are tensors."""

    x: list[Array]  # for each mismeasured covariate, the mean readings
    exact: Array  # the other columns of the design
    means: Array
    offset: Array
    stated: Array  # (rows, k) variances from error_sd
    replicates: dict[int, Replicates]

    @classmethod
    def of(cls, arrays: "MismeasuredArrays") -> Self:
        """All rows."""
        exact, errors = np.delete(arrays.design, arrays.slopes, axis=1), arrays.errors
        stated = 0 * arrays.x if errors.stated is None else errors.stated[:, 1:]
        return cls(list(arrays.x.T), exact, arrays.means, arrays.offset, stated, replicates_of(errors, arrays.ways))

    def take(self, rows: Array) -> Self:
        """Some of the rows."""
        parts = (part[rows] for part in (self.exact, self.means, self.offset, self.stated))
        exact, means, offset, stated = parts
        replicates = {j: each.take(rows) for j, each in self.replicates.items()}
        return type(self)([each[rows] for each in self.x], exact, means, offset, stated, replicates)


@dataclass(frozen=True)
class Values:
    """The parameters as tensors."""

    own: Tensor  # see `Response.own`
    alpha: Tensor | None  # of the exact columns, if there are any
    beta: list[Tensor]
    gamma: list[Tensor]
    cov: Matrix
    error_var: list[Tensor]  # of one reading, beyond any error_sd
    changes: list[list[Tensor]]  # see `graphs.readings`
    factor: Matrix  # T


class Layout(Population):
    """One model's rows and parameters, and the coordinates of the search."""

    def __init__(self, arrays: "MismeasuredArrays", bounds: Mapping[str, Bounds], response: Response) -> None:
        super().__init__(arrays, bounds)
        self.arrays, self.response, self.readings = arrays, response, Readings.of(arrays)
        self.shifts, (n, _) = shifts_of(arrays.errors, arrays.ways), arrays.x.shape
        self.axes, middle = whitener(arrays.means, np.ones(n)), arrays.x.mean(axis=0)
        self.fitted = self.axes @ (arrays.means @ self.axes).T @ (arrays.x - middle) / n  # least squares' γ
        self.unit = (arrays.x - middle - arrays.means @ self.fitted).std(axis=0)
        self.fitted[0] += middle
        self._varying = la.triangle_of(arrays.means / np.sqrt(n))[1:]  # a root of the exact covariates' covariance

    def optional(self) -> dict[str, Bounds]:
        """A known variance or a reliability may have a prior instead."""
        known = self.arrays.stated_by("error_var", "reliability")
        return {name: bounds for j in known for name, bounds in self.uncertain(j).items()}

    def start(self) -> Array:
        """The naive model's neutral point, with true values that vary as the readings do."""
        return np.append(self.response.start(), np.zeros(len(self.names) - len(self.arrays.naive_at)))

    def searched(self, x: Tensor) -> tuple[dict[str, Tensor], Matrix]:
        """The parameters by name, and T."""
        arrays, at, names, unit = self.arrays, self.arrays.at, self.names, list(map(constant, self.unit))
        named, factor = self.response.searched(x[: len(arrays.naive_at)])
        rest = (x[i] for i in range(len(arrays.naive_at), len(names)))
        lower: Matrix = []
        for j, positions in enumerate(at.gamma.T):
            gamma = self.fitted[:, j] + unit[j] * pt.dot(constant(self.axes), pt.stack([next(rest) for _ in positions]))
            named |= {names[position]: gamma[i] for i, position in enumerate(positions)}
            lower.append([unit[j] * next(rest) for _ in range(j)] + [unit[j] * pt.exp(next(rest))])
            named |= {names[at.true_cov[i, j]]: la.inner(lower[i], lower[j]) for i in range(j + 1)}
            named |= {name: constant(base) + unit[j] * next(rest) for name, base in self.shifts[j].items()}
        for j, replicates in self.readings.replicates.items():
            typical = replicates.squares.sum() / (replicates.count - 1).sum()
            named[f"error_var[{arrays.columns[j]}]"] = constant(typical) * pt.exp(next(rest))
        return named, factor

    def values(self, named: Mapping[str, Tensor], factor: Matrix, nudge: Tensor = None) -> Values:
        """A reliability refers to the true values' whole variance, whose explained part is moved by any ``nudge``."""
        arrays, at = self.arrays, self.arrays.at

        def listed(positions: Array) -> list[Tensor]:
            return [named[self.names[i]] for i in positions]

        gamma, cov, error_var = [pt.stack(listed(own)) for own in at.gamma.T], list(map(listed, at.true_cov)), []
        for j, name in enumerate(arrays.columns):
            whole = cov[j][j] + (pt.dot(constant(self._varying), gamma[j]) ** 2).sum()
            whole = whole if nudge is None else whole + nudge[j]
            if f"reliability[{name}]" in named:
                error_var.append(whole * (1 / named[f"reliability[{name}]"] - 1))
            elif arrays.ways[j] == "reliability" and f"error_var[{name}]" not in named:
                error_var.append(whole * constant(1 / arrays.reliability[j] - 1))
            else:
                error_var.append(named.get(f"error_var[{name}]", constant(arrays.error_var[j])))
        level = pt.dot(constant(self.response.centre), pt.stack(listed(arrays.coefficients)))
        alpha, beta = listed(np.delete(arrays.coefficients, arrays.slopes)), listed(arrays.coefficients[arrays.slopes])
        changes = [[named[name] - constant(base) for name, base in own.items()] for own in self.shifts]
        own = self.response.own(named, level)
        return Values(own, pt.stack(alpha) if alpha else None, beta, gamma, cov, error_var, changes, factor)

    def predictor(self, values: Values, readings: Readings) -> Tensor:
        """η at the readings, without random effects."""
        centre, slopes = self.response.centre, self.arrays.slopes
        eta = la.inner(values.beta, [x - mean for x, mean in zip(readings.x, centre[slopes], strict=True)])
        if values.alpha is not None:
            eta += pt.dot(readings.exact - np.delete(centre, slopes), values.alpha)
        return eta + readings.offset


class Given:
    """Some rows, given their readings alone. η is then normal, with ``mean`` and ``variance``."""

    def __init__(self, layout: Layout, values: Values, readings: Readings) -> None:
        self.values, self.readings, k = values, readings, len(values.beta)
        self.errors, moves = [], []
        for j, (variance, unit) in enumerate(zip(values.error_var, layout.unit, strict=True)):
            replicates = readings.replicates.get(j)
            floor = readings.stated[:, j] + _EXACT * unit**2
            self.errors.append((variance / replicates.count if replicates else variance) + floor)
            moves.append(replicates.move(values.changes[j]) if replicates else 0.0)
        self._expected = [pt.dot(readings.means, gamma) + move for gamma, move in zip(values.gamma, moves, strict=True)]
        self._residuals = [pt.as_tensor(x) - each for x, each in zip(readings.x, self._expected, strict=True)]
        inverse = [la.solve_lower(la.cholesky(values.cov), list(map(constant, row))) for row in np.eye(k)]
        precision = [[la.inner(one, other) for other in inverse] for one in inverse]
        self._root = la.cholesky(_plus_diagonal(precision, [1 / each for each in self.errors]))
        pull = [la.inner(row, self._residuals) for row in precision]
        excess = la.solve_upper(self._root, la.solve_lower(self._root, pull))
        self._excess = [each + move for each, move in zip(excess, moves, strict=True)]  # of a reading over its truth
        self.loadings = la.solve_lower(self._root, values.beta)
        self.mean = layout.predictor(values, readings) - la.inner(values.beta, self._excess)
        self.variance = la.inner(self.loadings, self.loadings)

    def moved(self, noise: list[Tensor]) -> list[Tensor]:
        """How far some values of ε take the true values from their means."""
        return la.solve_upper(self._root, noise)

    def true(self, noise: list[Tensor]) -> list[Tensor]:
        """The true values at some ε."""
        parts = zip(self.readings.x, self._excess, self.moved(noise), strict=True)
        return [move - excess + x for x, excess, move in parts]

    def conditionals(self) -> list[tuple[Tensor, Tensor]]:
        """The mean and standard deviation of each mean reading, given those before it."""
        lower, scores = self._scores()
        return [(self._expected[j] + la.inner(row, scores[:j]), row[j]) for j, row in enumerate(lower)]

    def log_density(self) -> Tensor:
        """Of each row's readings."""
        (lower, scores), values = self._scores(), self.values
        density = -(la.inner(scores, scores) + constant(len(scores) * np.log(2 * np.pi))) / 2 - la.log_diagonal(lower)
        for j, replicates in self.readings.replicates.items():
            density += replicates.log_density(values.error_var[j], values.changes[j])
        return density

    def _scores(self) -> tuple[Matrix, list[Tensor]]:
        lower = la.cholesky(_plus_diagonal(self.values.cov, self.errors))
        return lower, la.solve_lower(lower, self._residuals)


def _plus_diagonal(matrix: Matrix, diagonal: list[Tensor]) -> Matrix:
    return [[entry + diagonal[i] if i == j else entry for j, entry in enumerate(row)] for i, row in enumerate(matrix)]
