"""The parameters of mismeasured covariates, and their true values given the readings alone.

The true values u are normal about means·γ with the covariance Σ, and their readings have the error variances D. Given
the readings u has the precision Σ⁻¹ + D⁻¹ = LL'. So u is its mean plus L⁻ᵀε, and the linear predictor has ε'L⁻¹β, where
β are the row's own slopes. A true value that is known is an exact reading, about which the ordinary ones scatter.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.names import variable_name
from bayes_models.graphs.population import Population
from bayes_models.graphs.priors import Bounds, Priors
from bayes_models.graphs.regression.predictors import Data, stacked
from bayes_models.graphs.repeated_readings import Replicates, replicates_of, shifts_of
from bayes_models.graphs.scaling import whitener

if TYPE_CHECKING:
    from mle_reference.measurement.arrays import MismeasuredArrays

_EXACT = 1e-14  # the error variance of an exact reading, as a share of its covariate's
NUDGE = "nudge"  # may be named beside the parameters, to move the explained variances that a reliability refers to


class Measurement(Population):
    """A model's mismeasured covariates. ``bounds`` has all of its parameters."""

    def __init__(self, arrays: "MismeasuredArrays", bounds: Mapping[str, Bounds]) -> None:
        super().__init__(arrays, bounds, arrays.sharing.weights)
        self.arrays = arrays
        self.slopes = [self.names[i] for i in arrays.slopes]
        self.replicates = replicates_of(arrays.errors, arrays.ways)
        self.shifts = shifts_of(arrays.errors, arrays.ways)
        self.validated: list[int] = np.flatnonzero(arrays.validated.any(axis=0)).tolist()
        self._axes = whitener(arrays.means, self.shares)
        middle = self.shares @ arrays.x
        self._fitted = self._axes @ ((arrays.means @ self._axes).T * self.shares @ (arrays.x - middle))  # least squares
        self.unit = np.sqrt(self.shares @ (arrays.x - middle - arrays.means @ self._fitted) ** 2)
        self._fitted[0] += middle
        # A root of the exact covariates' covariance.
        self._varying = la.triangle_of(arrays.means * np.sqrt(self.shares)[:, None])[1:]

    def optional(self) -> dict[str, Bounds]:
        """A known variance or a reliability may have a prior instead."""
        known = self.arrays.stated_by("error_var", "reliability")
        return {name: bounds for j in known for name, bounds in self.uncertain(j).items()}

    def scalar_bounds(self, priors: Priors, names: Sequence[str]) -> dict[str, Bounds]:
        """Of those among ``names`` and `optional` that are declared one by one: all but the covariances."""
        bounds = {name: self.bounds[name] for name in names if name not in self.pairs}
        return bounds | {name: ends for name, ends in self.optional().items() if name in priors}

    def searched(self, x: Tensor) -> dict[str, Tensor]:
        """Its parameters at the first coordinates of x. At 0 the true values vary as the readings do."""
        arrays, at, names = self.arrays, self.arrays.at, self.names
        unit = list(map(constant, self.unit))
        coordinates = (x[i] for i in range(len(names)))
        named: dict[str, Tensor] = {}
        lower: Matrix = []
        for j, positions in enumerate(at.gamma.T):
            moves = pt.dot(constant(self._axes), pt.stack([next(coordinates) for _ in positions]))
            named |= {names[own]: constant(self._fitted[i, j]) + unit[j] * moves[i] for i, own in enumerate(positions)}
            lower.append([unit[j] * next(coordinates) for _ in range(j)] + [unit[j] * pt.exp(next(coordinates))])
            named |= {names[at.true_cov[i, j]]: la.inner(lower[i], lower[j]) for i in range(j + 1)}
            named |= {name: constant(base) + unit[j] * next(coordinates) for name, base in self.shifts[j].items()}
        for j in arrays.estimated:
            named[f"error_var[{arrays.columns[j]}]"] = constant(self._typical_error(j)) * pt.exp(next(coordinates))
        return named

    def _typical_error(self, j: int) -> float:
        if replicates := self.replicates.get(j):
            return float(replicates.squares.sum() / (replicates.count - 1).sum())
        return float(np.nanmean((self.arrays.x - self.arrays.errors.true)[:, j] ** 2))

    def gamma(self, named: Mapping[str, Tensor], j: int) -> Tensor:
        return stacked(named, [self.names[i] for i in self.arrays.at.gamma[:, j]])

    def error_variance(self, named: Mapping[str, Tensor], j: int) -> Tensor:
        """Of one reading, beyond any error_sd. A reliability refers to the true values' whole variance."""
        arrays = self.arrays
        stated, reliability = self.uncertain(j)  # their names
        if reliability not in named and (stated in named or arrays.ways[j] != "reliability"):
            return named.get(stated, constant(arrays.error_var[j]))
        whole = named[self.variances[j]] + (pt.dot(constant(self._varying), self.gamma(named, j)) ** 2).sum()
        whole = whole + named[NUDGE][j] if NUDGE in named else whole
        return whole * (1 / named.get(reliability, constant(arrays.reliability[j])) - 1)

    def data(self, arrays: "MismeasuredArrays") -> dict[str, Array]:
        """What `GivenReadings` takes, for any rows. A "value" is the true one if that is known, or else the reading."""
        stated = 0 * arrays.x if arrays.errors.stated is None else arrays.errors.stated[:, 1:]
        values = arrays.x if arrays.errors.true is None else np.where(arrays.validated, arrays.errors.true, arrays.x)
        data = {f"value[{name}]": x for name, x in zip(arrays.columns, values.T, strict=True)}
        for j in self.validated:
            name = arrays.columns[j]
            data |= {f"known[{name}]": 1.0 * arrays.validated[:, j], f"gap[{name}]": (arrays.x - values)[:, j]}
        for j, replicates in replicates_of(arrays.errors, arrays.ways).items():
            data |= replicates.columns(arrays.columns[j])
        return data | {"means": arrays.means, "stated variance": stated, "multipliers": arrays.multipliers}


class GivenReadings:
    """Some rows, given their readings alone. What the true values add to η is then normal: ``mean``, ``variance``."""

    def __init__(self, measurement: Measurement, named: Mapping[str, Tensor], data: Data) -> None:
        arrays = measurement.arrays
        names = measurement.names
        count = len(arrays.columns)
        self.columns = arrays.columns
        self.values = [data[f"value[{name}]"] for name in arrays.columns]
        self.x = list(self.values)  # the mean readings
        terms = [named[name] * data["multipliers"][:, i] for i, name in enumerate(measurement.slopes)]
        self.beta = [la.total([terms[i] for i in np.flatnonzero(arrays.owners == j)]) for j in range(count)]
        self.replicates = {j: Replicates.among(data, arrays.columns[j]) for j in measurement.replicates}
        self.error_var = [measurement.error_variance(named, j) for j in range(count)]
        self.changes = [[named[name] - constant(base) for name, base in own.items()] for own in measurement.shifts]
        self._cov = [[named[names[i]] for i in row] for row in arrays.at.true_cov]

        # Each value's error variance and mean. A known true value takes its reading's place, and has no error.
        self._errors, self._expected, moves = [], [], []
        self._gaps: dict[int, tuple[Tensor, ...]] = {}  # as `_gap_logp` takes them
        for j, (name, variance, unit) in enumerate(zip(arrays.columns, self.error_var, measurement.unit, strict=True)):
            replicates = self.replicates.get(j)
            variance = (variance / replicates.count if replicates else variance) + data["stated variance"][:, j]
            move = replicates.move(self.changes[j]) if replicates else 0.0
            gap = 0.0
            if j in measurement.validated:
                known, gap = data[f"known[{name}]"], data[f"gap[{name}]"]
                if j in arrays.estimated:
                    self._gaps[j] = gap, pt.zeros_like(variance) + move, variance, known
                self.x[j] = self.values[j] + gap
                variance = variance * (1 - known)
                move = move * (1 - known)
            self._errors.append(variance + constant(_EXACT * unit**2))
            self._expected.append(pt.dot(data["means"], measurement.gamma(named, j)) + move)
            moves.append(move + gap)
        self._residuals = [pt.as_tensor(x) - each for x, each in zip(self.values, self._expected, strict=True)]

        # The true values given those.
        inverse = [la.solve_lower(la.cholesky(self._cov), list(map(constant, row))) for row in np.eye(count)]
        precision = [[la.inner(one, other) for other in inverse] for one in inverse]
        self._root = la.cholesky(_plus_diagonal(precision, [1 / each for each in self._errors]))
        weighted = [la.inner(row, self._residuals) for row in precision]
        excess = la.solve_upper(self._root, la.solve_lower(self._root, weighted))
        self._excess = [each + move for each, move in zip(excess, moves, strict=True)]  # of a reading over its truth
        self.loadings = la.solve_lower(self._root, self.beta)
        self.mean = -la.inner(self.beta, self._excess)
        self.variance = la.inner(self.loadings, self.loadings)

    def moved(self, noise: list[Tensor]) -> list[Tensor]:
        """How far some values of ε take the true values from their means."""
        return la.solve_upper(self._root, noise)

    def roots(self) -> Matrix:
        """L⁻ᵀ: for each true value, how far each ε moves it."""
        return la.transpose([self.moved(list(map(constant, row))) for row in np.eye(len(self.x))])

    def true(self, noise: list[Tensor]) -> list[Tensor]:
        """The true values at some ε."""
        return [move - excess + x for x, excess, move in zip(self.x, self._excess, self.moved(noise), strict=True)]

    def observe(self, dims: str) -> None:
        """Declare the readings. Each mean reading is normal given those before it, and replicates scatter about it."""
        lower, scores = self._scores()
        for j, (name, row) in enumerate(zip(self.columns, lower, strict=True)):
            mean = self._expected[j] + la.inner(row, scores[:j])
            pm.Normal(variable_name(f"observed[{name}]"), mean, row[j], observed=self.values[j], dims=dims)
        for j, replicates in self.replicates.items():
            replicates.observe(self.columns[j], self.error_var[j], self.changes[j], dims)
        for j, (gap, *given) in self._gaps.items():
            keywords = {"logp": _gap_logp, "random": _draw_gaps, "observed": gap, "dims": dims}
            pm.CustomDist(variable_name(f"gap[{self.columns[j]}]"), *given, **keywords)

    def log_density(self) -> Tensor:
        """Of each row's readings."""
        lower, scores = self._scores()
        density = -(la.inner(scores, scores) + constant(len(scores) * np.log(2 * np.pi))) / 2 - la.log_diagonal(lower)
        for j, replicates in self.replicates.items():
            density += replicates.log_density(self.error_var[j], self.changes[j])
        return la.total([density, *(_gap_logp(*each) for each in self._gaps.values())])

    def _scores(self) -> tuple[Matrix, list[Tensor]]:
        lower = la.cholesky(_plus_diagonal(self._cov, self._errors))
        return lower, la.solve_lower(lower, self._residuals)


def _gap_logp(gap: Tensor, mean: Tensor, variance: Tensor, known: Tensor) -> Tensor:
    """Of a mean reading less its true value, in the rows where that is ``known``."""
    return -((mean - gap) ** 2 / variance + pt.log(constant(2 * np.pi) * variance)) * known / 2


def _draw_gaps(mean: Array, variance: Array, known: Array, rng: np.random.Generator, size: Any = None) -> Array:
    return rng.normal(mean, np.sqrt(variance), size) * known


def _plus_diagonal(matrix: Matrix, diagonal: list[Tensor]) -> Matrix:
    return [[entry + diagonal[i] if i == j else entry for j, entry in enumerate(row)] for i, row in enumerate(matrix)]
