"""The covariance factor T in standardised coordinates, and the way between those and the user's parameters."""

from collections.abc import Sequence

import numpy as np

from mle_reference.arrays import Array, floats, integers
from mle_reference.latent.duplicates import Collapsed
from mle_reference.latent.levels import Level, factors_by_level, spans_of
from mle_reference.numerics.matrices import standardiser, triangular_factor


class Factors:
    """One block-diagonal T for all levels, the last level first. Its elements follow ``fixed`` other coordinates.

    T is free in the search: a variance of zero or a correlation of ±1 is then an ordinary stationary point.
    """

    def __init__(self, levels: Sequence[Level], collapsed: Collapsed, fixed: int, adaptive: bool) -> None:
        self.levels, self.fixed = levels, fixed
        z = self._picked(collapsed.rows)
        self.spans = spans_of(levels)
        frequencies = collapsed.frequencies
        root = np.sqrt(frequencies / frequencies.mean())[:, None]
        self._change = np.zeros((z.shape[1], z.shape[1]))
        elements = []
        for level, span in zip(levels, self.spans, strict=True):
            for block in level.blocks:
                at = span.start + np.array(block)
                elements += [(a, b) for b in at for a in at if b <= a]
                # Plain nodes lie along the user's own Cholesky factor, which a lower triangular change preserves.
                at = at if adaptive else at[::-1]
                self._change[np.ix_(at, at)] = standardiser(z[:, at] * root)
        self.elements = integers(np.reshape(elements, (-1, 2)).T)  # row and column

    def _picked(self, rows: Array) -> Array:
        columns = [level.z.take(rows, axis=0) for level in reversed(self.levels)]
        return np.concatenate([np.zeros((len(rows), 0)), *columns], axis=1)

    def z(self, rows: Array) -> Array:
        """The standardised (r, rows) columns of some of the model's rows."""
        return floats(np.dot(self._change.T, self._picked(rows).T))

    def factor(self, x: Array) -> Array:
        """T for the standardised z, at a point or a stack of them."""
        factor = np.zeros((*x.shape[:-1], *self._change.shape))
        factor[..., self.elements[0], self.elements[1]] = x[..., self.fixed :]
        return factor

    def with_factor(self, x: Array, factor: Array) -> Array:
        return np.concatenate([x[: self.fixed], factor[self.elements[0], self.elements[1]]])

    def loadings(self, x: Array) -> Array:
        """The matrix that turns θ into the effects for the user's own z."""
        return self._change @ self.factor(x)

    def report(self, x: Array, unit: Array | float = 1.0) -> Array:
        """All standard deviations and correlations, for effects that are measured in ``unit``."""
        loadings = self.loadings(x) * np.asarray(unit)[..., None, None]
        values = [level.values(loadings[..., span, :]) for level, span in zip(self.levels, self.spans, strict=True)]
        return np.concatenate([x[..., :0], *values], axis=-1)

    def changes(self, x: Array, move: Array) -> Array:
        """The derivative of `report` along ``move``, for a unit of 1."""
        loadings, moved = self.loadings(x), self.loadings(move)
        values = [level.changes(loadings[at], moved[at]) for level, at in zip(self.levels, self.spans, strict=True)]
        return np.concatenate([np.zeros(0), *values])

    def jacobian(self, x: Array) -> Array:
        """The exact derivatives of `report` by the elements of T, for a unit of 1."""
        count = len(x) - self.fixed
        return np.array([self.changes(x, move) for move in np.eye(count, len(x), self.fixed)]).reshape(count, count).T

    def hessian_if_linear(self, x: Array, gradient: Array) -> Array:
        """The Hessian in x of a function that is linear in the covariance T T', from its gradient at x."""
        row, column = self.elements
        factor = self.factor(x)
        fixed = self.fixed
        a, b = row[:, None], column[:, None]
        moves = (a == row) * factor[column, b] + (a == column) * factor[row, b]  # of T T', by each element of T
        slopes, hessian = np.zeros(factor.shape), np.zeros((len(x), len(x)))
        slopes[row, column] = np.linalg.lstsq(moves, gradient[fixed:], rcond=1e-4)[0]
        hessian[fixed:, fixed:] = (slopes + slopes.T)[np.ix_(row, row)] * (b == column)
        return hessian

    def coordinates(self, params: Array, unit: float = 1.0) -> Array:
        """The elements of T from a whole parameter vector: the inverse of `report`."""
        factor = np.zeros(self._change.shape)
        for level, span, own in zip(self.levels, self.spans, factors_by_level(self.levels, params), strict=True):
            for block in level.blocks:
                at = np.ix_(span.start + np.array(block), span.start + np.array(block))
                root = np.linalg.solve(self._change[at], own[np.ix_(block, block)] / unit)
                factor[at] = triangular_factor(root.T).T
        factor *= np.where(np.diag(factor) < 0, -1, 1)
        return factor[self.elements[0], self.elements[1]]
