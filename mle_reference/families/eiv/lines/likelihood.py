"""York's criterion in search coordinates, and the likelihood of a response with its own error and further scatter."""

from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.eiv.lines.arrays import LineArrays
from mle_reference.numerics.matrices import standardiser
from mle_reference.numerics.optimise import Evaluation

_ANGLES = np.pi * (np.arange(48) + 0.5) / 48 - np.pi / 2  # of the lines that are scanned, in standard deviations
_SCANNED_ROWS = 5_000  # enough to show where the minima lie


@dataclass(frozen=True, eq=False)
class WeightedBasis:
    """The coefficients are ``origin + axes @ x``: departures from weighted least squares, in units of the errors."""

    origin: Array
    axes: Array
    columns: Array  # the design times the axes
    misfit: Array  # at the origin

    @staticmethod
    def of(arrays: LineArrays, sd: Array) -> "WeightedBasis":
        axes = standardiser(arrays.design / sd[:, None])
        columns = arrays.design @ axes
        origin = axes @ (columns.T @ (arrays.y / sd**2)) / len(sd)
        return WeightedBasis(origin, axes, columns, arrays.y - arrays.design @ origin)


class York:
    """−S/2, with S = Σ (y − design·θ)² / Var(e − d'β): the likelihood profiled over true values, less a constant."""

    lower: Array | None = None

    def __init__(self, arrays: LineArrays) -> None:
        self.arrays = arrays
        typical = np.append(1, (arrays.y.std() or 1.0) / arrays.x.std(axis=0).clip(1e-150)) ** 2
        self.basis = WeightedBasis.of(arrays, np.sqrt(arrays.errors.diagonal(0, 1, 2) @ typical))
        self.change = self.basis.axes
        self.to_slopes = self.basis.axes[arrays.slopes]

    def report(self, x: Array) -> Array:
        return self.basis.origin + self.basis.axes @ x

    def coordinates(self, params: Array) -> Array:
        return np.linalg.solve(self.basis.axes, params - self.basis.origin)

    def evaluate(self, x: Array) -> Evaluation:
        misfit, variance, shared = self._rows(x)
        t, columns = misfit / variance, self.basis.columns
        doubly_adjusted = (columns - 2 * t[:, None] * shared) / np.sqrt(variance)[:, None]
        of_variance = self.to_slopes.T @ np.tensordot(t * t, self.arrays.errors[:, 1:, 1:], 1) @ self.to_slopes
        hessian = of_variance - doubly_adjusted.T @ doubly_adjusted
        return Evaluation(float(-misfit @ t / 2), t @ columns - t * t @ shared, hessian)

    def scores(self, x: Array) -> Array:
        """(rows, coordinates)."""
        misfit, variance, shared = self._rows(x)
        t = (misfit / variance)[:, None]
        return t * (self.basis.columns - t * shared)

    def information(self, x: Array) -> Array:
        """That of weighted least squares at the adjusted points (York, Evensen, Martínez and Delgado 2004)."""
        misfit, variance, shared = self._rows(x)
        adjusted = (self.basis.columns - (misfit / variance)[:, None] * shared) / np.sqrt(variance)[:, None]
        return adjusted.T @ adjusted

    def starts(self) -> list[Array]:
        """S can have several minima in one slope, so each that a scan of the line's angle shows is a start."""
        arrays, basis = self.arrays, self.basis
        if len(arrays.slopes) != 1:
            return [np.zeros(arrays.coefficients)]
        some = arrays.of_rows(slice(None, None, 1 + len(arrays.y) // _SCANNED_ROWS))
        exact = np.delete(some.design, arrays.slopes, axis=1)
        exact = exact / np.linalg.norm(exact, axis=0).clip(1e-300)
        slopes = np.tan(_ANGLES) * (arrays.y.std() or 1.0) / arrays.x.std()
        lines, sums = np.column_stack([np.ones(len(slopes)), -slopes]), []
        orthonormal = np.linalg.qr(exact)[0]
        sds = np.sqrt(np.einsum("sa,nab,sb->sn", lines, some.errors, lines, optimize=True))
        values = np.column_stack([some.y, some.x])
        values -= orthonormal @ (orthonormal.T @ values)
        for line, sd in zip(lines, sds, strict=True):
            weighted, z = orthonormal / sd[:, None], values @ line / sd
            sums.append(np.sum((z - weighted @ np.linalg.lstsq(weighted, z)[0]) ** 2))
        height = np.nan_to_num(np.array(sums), nan=np.inf)
        lowest = np.flatnonzero((height <= np.roll(height, 1)) & (height < np.roll(height, -1)))
        direction = self.to_slopes[0] / (self.to_slopes[0] @ self.to_slopes[0])
        found = [direction * (slopes[i] - basis.origin[arrays.slopes[0]]) for i in lowest[np.argsort(height[lowest])]]
        return found[:3] or [np.zeros(arrays.coefficients)]

    def _rows(self, x: Array) -> tuple[Array, Array, Array]:
        """Each row's misfit, its variance, and minus half the variance's derivatives."""
        line = np.append(1, -self.report(x)[self.arrays.slopes])
        shared = self.arrays.errors @ line
        return self.basis.misfit - self.basis.columns @ x, shared @ line, shared[:, 1:] @ self.to_slopes


class Scattered:
    """The normal likelihood with each row's stated variance plus one more, the last coordinate, less a constant."""

    def __init__(self, arrays: LineArrays) -> None:
        self.stated = arrays.errors[:, 0, 0]
        unweighted = WeightedBasis.of(arrays, np.ones(len(arrays.y)))
        self.unit = float(np.median(self.stated) + np.median(unweighted.misfit**2)) or 1.0
        self.basis = WeightedBasis.of(arrays, np.sqrt(self.stated + self.unit))
        self.lower: Array | None = np.append(np.full(arrays.coefficients, -np.inf), 0)
        self.change = np.pad(self.basis.axes, (0, 1))
        self.change[-1, -1] = self.unit

    def report(self, x: Array) -> Array:
        return np.append(self.basis.origin, 0) + self.change @ x

    def coordinates(self, params: Array) -> Array:
        return np.linalg.solve(self.change, params - np.append(self.basis.origin, 0))

    def evaluate(self, x: Array) -> Evaluation:
        misfit, variance = self._rows(x)
        t, columns = misfit / variance, self.basis.columns
        hessian = np.pad(-(columns.T / variance) @ columns, (0, 1))
        hessian[-1, :-1] = hessian[:-1, -1] = -self.unit * (t / variance) @ columns
        hessian[-1, -1] = self.unit**2 * np.sum((0.5 / variance - t * t) / variance)
        return Evaluation(float(-(misfit @ t + np.log(variance).sum()) / 2), self.scores(x).sum(axis=0), hessian)

    def scores(self, x: Array) -> Array:
        misfit, variance = self._rows(x)
        t = misfit / variance
        return np.column_stack([t[:, None] * self.basis.columns, self.unit * (t * t - 1 / variance) / 2])

    def information(self, x: Array) -> Array:
        return -self.evaluate(x).hessian

    def starts(self) -> list[Array]:
        return [np.append(np.zeros(len(self.basis.origin)), scatter) for scatter in (1.0, 0.01)]

    def _rows(self, x: Array) -> tuple[Array, Array]:
        return self.basis.misfit - self.basis.columns @ x[:-1], self.stated + self.unit * x[-1]
