"""Weighted Deming regression (Linnet 1990): Deming's line on weighted moments, with weights from its own points."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.families.eiv.downdate import deming_change
from mle_reference.families.eiv.lines.arrays import LineArrays
from mle_reference.families.eiv.lines.likelihood import WeightedBasis
from mle_reference.families.eiv.lines.points import Points, levels_of
from mle_reference.numerics.matrices import triangular_factor

_PLAIN_ROUNDS = 12  # of reweighting, before the steps are halved


def solve(arrays: LineArrays, start: Array | None, tol: float, maxiter: int) -> tuple[Array, int, bool]:
    """The parameters, the iterations, and whether in the last no level changed by a share of over ``tol`` / 1,000."""
    y, x = (arrays.y, arrays.x[:, 0]) if start is None else Points(arrays, start).adjusted.T
    levels = levels_of(arrays, y, x)
    for iteration in range(1, max(maxiter, 1) + 1):
        params = np.append(_deming(arrays, levels), 1.0)
        points = Points(arrays, params)
        new = levels_of(arrays, *points.adjusted.T)
        if converged := bool(np.abs(new / levels - 1).max() < tol / 1_000):
            break
        # A low level with a large weight can make the line swing to and fro, which half steps calm.
        levels = new if iteration < _PLAIN_ROUNDS else (levels + new) / 2
    misfit, variance = points.residuals()
    params[-1] = np.sqrt(np.sum(misfit**2 / variance) / (len(misfit) - arrays.coefficients))
    return params, iteration, converged


def _deming(arrays: LineArrays, levels: Array) -> Array:
    """The coefficients for weights of 1 / levels²."""
    (j,), ratio = arrays.slopes, arrays.errors[0, 1, 1]
    exact = np.delete(arrays.design, j, axis=1)
    triangle = triangular_factor(np.column_stack([exact, arrays.x, arrays.y]) / levels[:, None])
    (xx, xy), (_, yy) = triangle[-2:, -2:].T @ triangle[-2:, -2:]
    if not abs(xy) > 1e-12 * np.sqrt(xx * yy):
        raise InputError(f"{arrays.response} is unrelated to {arrays.columns[0]}, so the line has no direction.")
    slope = deming_change(yy, xy, xx, 0.0, 1 / ratio)
    others = np.linalg.solve(triangle[:-2, :-2], triangle[:-2, -1] - slope * triangle[:-2, -2])
    return np.insert(others, j, slope)


def without_rows(arrays: LineArrays, params: Array, rows: Array, tol: float) -> Array:
    """(rows, parameters): how the solution changes without each of these rows, all found at once.

    A row has NaN where `solve`'s plain repetition would not settle in a few rounds.
    """
    (j,) = arrays.slopes
    ratio = arrays.errors[0, 1, 1]
    x = arrays.x[:, 0]
    points = Points(arrays, params)
    levels = levels_of(arrays, *points.adjusted.T)
    # The sums are of the misfit and of x, on columns that the present weights make orthonormal.
    exact = np.delete(arrays.design, j, axis=1)
    inverse = np.linalg.inv(triangular_factor(np.column_stack([exact, x]) / levels[:, None]))
    inverse[:, -1] /= inverse[-1, -1]
    columns = np.column_stack([np.column_stack([exact, x]) @ inverse, points.misfit])
    size, kept = len(columns.T), np.arange(len(x)) != rows[:, None]
    products = (columns[:, None] * columns[..., None]).reshape(len(x), -1)
    levels = np.tile(levels, (len(rows), 1))
    for _ in range(_PLAIN_ROUNDS):
        sums = (kept / levels**2 @ products).reshape(-1, size, size)
        fitted = np.linalg.solve(sums[:, :-2, :-2], sums[:, :-2, -2:])
        (xx, vx), (_, vv) = np.moveaxis(sums[:, -2:, -2:] - sums[:, -2:, :-2] @ fitted, 0, -1)
        change = deming_change(vv, vx, xx, params[j], 1 / ratio)
        moves = np.column_stack([fitted[..., 1] - change[:, None] * fitted[..., 0], change])
        misfit = points.misfit - moves @ columns[:, :-1].T
        new_slope = (params[j] + change)[:, None]
        spread = 1 + ratio * new_slope**2
        new = levels_of(arrays, arrays.y, x) + ratio * (new_slope - 1) / (spread * (1 + ratio)) * misfit
        settled = np.abs(new / levels - 1).max(axis=1) < tol / 1_000
        levels = new
        if settled.all():
            break
    cv = np.sqrt(np.sum(kept * (misfit / levels) ** 2, axis=1) / spread[:, 0] / (len(x) - 1 - arrays.coefficients))
    moves = moves @ inverse.T
    changes = np.column_stack([np.insert(moves[:, :-1], j, moves[:, -1], axis=1), cv - params[-1]])
    return np.where(settled[:, None], changes, np.nan)


class WeightedEquations:
    """The equations that `solve` solves, about a solution. A coordinate of 1 is about √n standard errors."""

    def __init__(self, arrays: LineArrays, params: Array) -> None:
        self.arrays, self.params = arrays, params
        self.axes = WeightedBasis.of(arrays, np.sqrt(Points(arrays, params).residuals()[1])).axes
        self.change = np.pad(self.axes, (0, 1))
        self.change[-1, -1] = params[-1]

    def scores(self, x: Array) -> Array:
        """(rows, parameters): the misfits against the adjusted design, and their squares against 1."""
        z, adjusted = self._rows(x)
        return np.column_stack([z[:, None] * adjusted, z * z - 1 + self.arrays.coefficients / len(z)])

    def information(self) -> Array:
        """As for York's line, with the levels taken as known."""
        z, adjusted = self._rows(np.zeros(len(self.params)))
        matrix = np.pad(adjusted.T @ adjusted, (0, 1))
        matrix[-1, -1] = 2 * (len(z) - self.arrays.coefficients)
        return matrix

    def _rows(self, x: Array) -> tuple[Array, Array]:
        points = Points(self.arrays, self.params + self.change @ x)
        misfit, variance = points.residuals()
        return misfit / np.sqrt(variance), points.adjusted_design() @ self.axes / np.sqrt(variance)[:, None]
