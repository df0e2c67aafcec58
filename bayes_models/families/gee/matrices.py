"""Batches of working correlations: their least eigenvalues, and systems solved with a ridge."""

import numpy as np

from bayes_models.algebra import Array


class Dense:
    """A batch of explicit matrices."""

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices

    def least_eigenvalues(self, ceiling: float) -> Array:
        return np.minimum(np.linalg.eigvalsh(self.matrices)[:, 0], ceiling)

    def solve(self, ridge: Array, right: Array) -> Array:
        count, order, _ = self.matrices.shape
        lifted = self.matrices + ridge[:, None, None] * np.eye(order)
        return np.linalg.solve(lifted, right.reshape(count, order, -1)).reshape(right.shape)


class LowRank:
    """A batch of exchangeable matrices as Q(Λ + EJE')Q', with Q block diagonal, Λ diagonal and J a few signs."""

    def __init__(self, own: Array, between: Array) -> None:
        values, self.axes = np.linalg.eigh(own - between)
        self.values = values.reshape(len(own), -1)
        sizes, directions = np.linalg.eigh(between)
        self.signs = np.where(sizes < 0, -1.0, 1.0)
        loadings = self.axes.swapaxes(-1, -2) @ directions * np.sqrt(np.abs(sizes))
        self.loadings = loadings.reshape(len(own), -1, len(sizes))
        self.lowest = self.values.min(axis=1) + own.shape[1] * min(sizes[0], 0) - 1e-3  # by Weyl's inequality

    def least_eigenvalues(self, ceiling: float) -> Array:
        low, high = self.lowest, np.full(len(self.lowest), ceiling)
        if not self._under(high).any():
            return high
        for _ in range(45):
            middle = (low + high) / 2
            under = self._under(middle)
            low, high = np.where(under, low, middle), np.where(under, middle, high)
        return high

    def solve(self, ridge: Array, right: Array) -> Array:
        scaled, capacitance = self._woodbury(ridge)
        turned = (self.axes.swapaxes(-1, -2) @ right).reshape(*self.values.shape, -1)
        correction = scaled @ np.linalg.solve(capacitance, scaled.swapaxes(1, 2) @ turned)
        return self.axes @ (turned / (self.values + ridge[:, None])[..., None] - correction).reshape(right.shape)

    def _woodbury(self, shift: Array) -> tuple[Array, Array]:
        gaps = self.values + shift[:, None]
        scaled = self.loadings / np.where(gaps == 0, 1e-16, gaps)[..., None]
        return scaled, np.diag(self.signs) + self.loadings.swapaxes(1, 2) @ scaled

    def _under(self, level: Array) -> Array:
        """Whether any eigenvalue lies under ``level``, by Haynsworth's count of inertia."""
        positive = (np.linalg.eigvalsh(self._woodbury(-level)[1]) > 0).sum(axis=1)
        return (self.values < level[:, None]).sum(axis=1) + positive > (self.signs > 0).sum()
