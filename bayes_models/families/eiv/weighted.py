"""The equations of weighted Deming regression (Linnet 1990), solved on this side, and their covariances.

For given levels the line is that of total least squares, which a singular vector gives. Each line gives new levels.
"""

from typing import TYPE_CHECKING

import numpy as np

from bayes_models.algebra import Array, triangle_of
from bayes_models.families.eiv.jackknife import most_influential, root_of_changes

if TYPE_CHECKING:
    from mle_reference.families.eiv.lines.arrays import LineArrays

_ROUNDS = 500


class WeightedDeming:
    """``params`` are the coefficients and cv at the root, and ``levels`` its rows' levels."""

    def __init__(self, arrays: "LineArrays") -> None:
        self.arrays = arrays
        self.slope = int(arrays.slopes[0])
        self.ratio = float(arrays.errors[0, 1, 1])
        self.params, self.converged = self._solve(arrays.y, arrays.design, self.level(arrays.y, arrays.x[:, 0]))
        self.levels = self._nearest(arrays.y, arrays.design, self.params)[2]

    def level(self, y: Array, x: Array) -> Array:
        """The mean of two methods' values, each weighted by its precision."""
        return np.abs(x + self.ratio * y) / (1 + self.ratio)

    def sandwich_root(self, kind: str, axes: Array) -> Array:
        """Of the "robust" or "jackknife" covariance. ``axes`` are moves of the parameters by about a standard error."""
        arrays = self.arrays
        slopes = [(self._scores(1e-3 * axis, axes) - self._scores(-1e-3 * axis, axes)).sum(0) / 2e-3 for axis in axes.T]
        steps = np.linalg.solve(np.transpose(slopes), self._scores(0 * self.params, axes).T).T
        changes = steps @ axes.T
        if kind == "robust":
            return axes @ triangle_of(steps).T
        for i in most_influential((steps**2).sum(axis=1)):
            others = (np.delete(part, i, axis=0) for part in (arrays.y, arrays.design, self.levels))
            changes[i] = self._solve(*others)[0] - self.params
        return root_of_changes(changes)

    def _nearest(self, y: Array, design: Array, params: Array) -> tuple[Array, Array, Array]:
        """Each row's misfit in standard deviations at a cv of 1, and the x and the level of its point on the line."""
        slope, misfit = params[self.slope], y - design @ params[:-1]
        spread = 1 + self.ratio * slope**2
        x = design[:, self.slope] + self.ratio * slope * misfit / spread
        levels = self.level(y - misfit / spread, x)
        return misfit / (levels * np.sqrt(spread)), x, levels

    def _scores(self, move: Array, axes: Array) -> Array:
        """(rows, parameters) terms of the equations, away from the root by ``move``."""
        params, design = self.params + move, self.arrays.design.copy()
        z, design[:, self.slope], levels = self._nearest(self.arrays.y, self.arrays.design, params)
        z, count = z / params[-1], len(design.T)
        normal = (z / (levels * params[-1]))[:, None] * (design @ triangle_of(axes[:-1].T).T)
        return np.column_stack([normal, z * z - 1 + count / len(z)])

    def _solve(self, y: Array, design: Array, levels: Array) -> tuple[Array, bool]:
        exact, unit = np.delete(design, self.slope, axis=1), np.sqrt(self.ratio)
        table = np.column_stack([exact, design[:, self.slope] / unit, y])
        params = np.zeros(len(design.T) + 1)
        for iteration in range(_ROUNDS):
            triangle = triangle_of(table / levels[:, None])
            normal = np.linalg.svd(triangle[-2:, -2:])[2][-1]
            normal /= normal[1]
            others = np.linalg.solve(triangle[:-2, :-2], triangle[:-2, -2:] @ normal)
            params[:-1] = np.insert(others, self.slope, -normal[0] / unit)
            z, _, new = self._nearest(y, design, params)
            params[-1] = np.sqrt(z @ z / (len(z) - len(design.T)))
            if np.abs(new / levels - 1).max() < 1e-8:
                return params, True
            levels = new if iteration < 10 else np.sqrt(levels * new)  # half steps calm a line that swings to and fro
        return params, False
