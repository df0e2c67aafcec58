"""A normal response as a `Problem`: its arrays, its likelihood with its start, and its degenerate fits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.errors import Doubt, Note
from mle_reference.families.eiv.mixed.censoring import censored_alike
from mle_reference.latent.levels import Level, draw_shifts, parameter_names
from mle_reference.latent.search import moment_variances
from mle_reference.numerics.matrices import standardiser
from mle_reference.numerics.optimise import Search
from mle_reference.numerics.separation import find_separation
from mle_reference.regression.problem import Edge, Problem, Separated, Start, collapsed_rows
from mle_reference.responses.normal import NormalRows, blurred_normal
from mle_reference.responses.predictors import Predictor

RESIDUAL = "residual_var"
_NEAR_ZERO = 0.01  # in the residual variance's coordinate, which starts near 1


@dataclass(frozen=True, eq=False)
class NormalArrays:
    """y = x'β + offset + z'b + e, where e is normal with the variance σ² + ``known``. It is a `Sample`."""

    y: Array
    sides: Array  # −1 where the response lies below y, 1 where it lies above, and 0 where it is y
    known: Array
    x: Array
    x_names: tuple[str, ...]
    offset: Array
    weights: Array
    cluster_weights: Array
    levels: tuple[Level, ...]
    sampled: bool
    clusters: Array | None

    @property
    def names(self) -> list[str]:
        return [*self.x_names, RESIDUAL, *parameter_names(self.levels)]

    def take(self, rows: Array) -> Self:
        """Some rows, whose weights and levels the caller must replace."""
        return replace(self, **{name: getattr(self, name)[rows] for name in ("y", "sides", "known", "x", "offset")})

    def draw(self, params: Array, rng: np.random.Generator, shift: Array | float = 0.0) -> Self:
        """With new responses, and new effects for every cluster."""
        count = len(self.x_names)
        shift = shift + draw_shifts(self.levels, params, rng)
        y = rng.normal(self.x @ params[:count] + self.offset + shift, np.sqrt(params[count] + self.known))
        y, sides = censored_alike(y, self.y, self.sides, rng) if self.sides.any() else (y, self.sides)
        return replace(self, y=y, sides=sides)


class NormalProblem(Problem):
    """The coordinates are the coefficients of orthonormal columns, the residual variance's, and the elements of T.

    They are in units of the scatter about least squares, and the intercept is counted from the mean response.
    """

    closed_blur = staticmethod(blurred_normal)
    largest_spread = np.inf  # the response's own scale bounds the effects

    def __init__(self, arrays: NormalArrays) -> None:
        self.arrays = arrays
        count = len(arrays.x_names)
        self.gaussian = not arrays.sides.any()
        collapsed = collapsed_rows(arrays, None)  # measurements seldom repeat
        rows = arrays.take(collapsed.rows)
        shares = collapsed.frequencies / collapsed.frequencies.sum()
        change = standardiser(rows.x * np.sqrt(shares * len(shares))[:, None])
        columns, y = floats(change.T @ rows.x.T), rows.y - rows.offset
        self._origin = shares @ y if arrays.x_names[0] == "Intercept" else 0.0
        y = y - self._origin
        self._fitted = columns @ (shares * y)
        residuals = y - self._fitted @ columns
        self._unit = unit = float(np.sqrt(shares @ (residuals**2 + rows.known)))
        within = min((_within(residuals / unit, level.codes[collapsed.rows]) for level in arrays.levels), default=1.0)
        zeros, ones = np.zeros(len(y)), np.ones((1, len(y)))
        self.mean = Predictor("identity", slice(0, count), columns, change * unit, zeros)
        self.spread = Predictor("spread", slice(count, count + 1), ones, np.ones((1, 1)), zeros, 1 / within)
        self.dispersions = [count]
        response = NormalRows(y / unit, rows.sides, rows.known / unit**2, self.mean, self.spread, unit)
        super().__init__(arrays, collapsed, response, np.arange(count + 1) < count, adaptive=True)

    def unit(self, x: Array) -> float:
        return self._unit

    def report(self, x: Array) -> Array:
        own = self.mean.report(x), self.spread.report(x) * self._unit**2
        params = np.concatenate([*own, self.factors.report(x, self._unit)], axis=-1)
        params[..., 0] += self._origin
        return params

    def jacobian(self, x: Array) -> Array:
        change = np.zeros((len(x), len(x)))
        own, unit = self.fixed_count, self._unit
        change[self.mean.at, self.mean.at] = self.mean.jacobian(x)
        change[self.spread.at, self.spread.at] = self.spread.jacobian(x) * unit**2
        units = [unit if name.startswith("sd[") else 1.0 for name in self.names[own:]]
        change[own:, own:] = self.factors.jacobian(x) * np.reshape(units, (-1, 1))
        return change

    def coordinates(self, params: Array) -> Array:
        coefficients = self.mean.coordinates(np.append(params[0] - self._origin, params[1:]))
        spread = self.spread.coordinates(params / self._unit**2)
        return np.concatenate([coefficients, spread, self.factors.coordinates(params, self._unit)])

    def starts(self) -> Iterator[Start]:
        """Least squares, with the effects' variances by moments."""
        x = np.zeros(len(self.names))
        x[self.mean.at] = self._fitted / self._unit
        x[self.spread.at] = np.arcsinh(1)
        if self.levels:
            x = self.factors.with_factor(x, np.diag(np.sqrt(np.clip(moment_variances(self, x), 0.02, 1))))
        yield Start(x)

    def sharpened(self, x: Array, added: Array, variance: float) -> Array:
        x, scatter = x.copy(), np.sinh(x[self.spread.at]) ** 2
        x[self.mean.at] += self.mean.nearest(added)
        left = np.maximum(scatter - variance * self.spread.typical, 0.05 + scatter / 10)  # and clear of the boundary
        x[self.spread.at] = np.arcsinh(np.sqrt(left))
        return x

    def is_far(self, x: Array) -> bool:
        """A close line has large coefficients in these units, and the likelihood has no plateau."""
        return False

    def separation(self) -> Separated | None:
        """Along such a direction η stays in the measured rows, and in the others moves only to their own side."""
        sides = self.arrays.sides[self.collapsed.rows]
        design = self.mean.columns.T
        if self.gaussian or np.linalg.eigvalsh(design[sides == 0].T @ design[sides == 0])[0] > 1e-6:
            return None
        found = find_separation((design * sides[:, None])[sides != 0], design[sides == 0])
        if found is None:
            return None
        return Separated(found.directions, float(np.ones(np.count_nonzero(sides))[found.rows].sum()))

    def edges(self, search: Search) -> Iterator[Edge]:
        if abs(search.x[self.spread.at.start]) < _NEAR_ZERO:
            yield Edge(self.spread.at, np.zeros(1))

    def edge_notes(self, edges: Sequence[Edge]) -> list[Note]:
        note = Doubt(
            f"Boundary fit: {RESIDUAL} is 0, as the stated errors explain all the scatter of the response. The other "
            "standard errors take that as known.",
            "boundary",
            advice="Check that the errors are not overstated.",
            parameters=RESIDUAL,
        )
        return [note] if edges else []


def _within(residuals: Array, codes: Array) -> float:
    """Their variance within clusters, as a share of the whole."""
    sizes = np.bincount(codes)
    squares = np.sum((residuals - (np.bincount(codes, residuals) / sizes)[codes]) ** 2)
    return float(np.clip(squares / (len(codes) - len(sizes)), 1e-12, 1)) if squares > 0 else 1.0
