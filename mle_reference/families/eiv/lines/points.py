"""A line at given parameters: each row's distance from it, and the point on it that the row most likely measured."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.families.eiv.lines.arrays import LineArrays


class Points:
    """``unit`` multiplies each row's `LineArrays.errors`: the square of cv times its level, or else 1."""

    proper = True

    def __init__(self, arrays: LineArrays, params: Array) -> None:
        self.arrays = arrays
        count = arrays.coefficients
        self.line = np.append(1, -params[arrays.slopes])
        self.misfit = arrays.y - arrays.design @ params[:count]
        self.errors = arrays.errors + params[count] if arrays.kind == "scattered" else arrays.errors
        self.shared = self.errors @ self.line  # the covariances of (e, d) with the misfit
        self.variance = self.shared @ self.line
        self.adjusted = np.column_stack([arrays.y, arrays.x]) - self.shared * (self.misfit / self.variance)[:, None]
        self.unit = np.ones(len(arrays.y))
        if arrays.kind == "proportional":
            self.unit = (params[count] * levels_of(arrays, *self.adjusted.T)) ** 2

    def log_density(self) -> Array:
        """The density of each row's readings about its adjusted point. An exact reading has no part in it."""
        if self.arrays.kind == "proportional":
            raise InputError("Weighted Deming regression solves equations, and has no likelihood.")
        exact = self.errors.diagonal(0, 1, 2) == 0
        log_det = np.linalg.slogdet(2 * np.pi * self.errors + exact[:, None] * np.eye(len(self.line)))[1]
        return -(self.misfit**2 / self.variance + log_det) / 2

    def residuals(self) -> tuple[Array, Array]:
        return self.misfit, self.variance * self.unit

    def adjusted_design(self) -> Array:
        return self.arrays.with_readings(self.adjusted[:, 1:])

    def true_values(self) -> tuple[Array, Array]:
        left = self.errors.diagonal(0, 1, 2) - self.shared**2 / self.variance[:, None]
        return self.adjusted[:, 1:], np.maximum(left[:, 1:], 0) * self.unit[:, None]

    def true_weights(self) -> Array:
        on_misfit = (self.shared[:, 1:] / self.variance[:, None]).T  # the regression of each error
        return np.eye(len(self.line))[1:, :, None] - on_misfit[:, None] * self.line[:, None]

    def reliability(self) -> tuple[Array, Array]:
        error = self.unit @ self.errors.diagonal(0, 1, 2)[:, 1:] / len(self.unit)
        return error, 1 - error / self.arrays.x.var(axis=0, ddof=1)


def levels_of(arrays: LineArrays, y: Array, x: Array) -> Array:
    """Linnet's level of a sample: the mean of the two methods' values, weighted by their precisions."""
    ratio = arrays.errors[0, 1, 1]
    return (x + ratio * y) / (1 + ratio)
