"""A linear predictor in standardised columns, and its link to one argument of a response."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.response import Term


@dataclass(frozen=True, eq=False)
class Predictor:
    """t = ``x[at] @ columns + offset``.

    The "identity" link serves log μ and a logit, and "log" serves log τ. "spread" is for one τ with τM̄ = sinh²t, where
    M̄ is a ``typical`` count: a square at the boundary, so that τ = 0 is an ordinary point, and of order one whether the
    counts are units or millions. Without a column that τ is 0.
    """

    link: Literal["identity", "log", "spread"]
    at: slice
    columns: Array  # (coordinates, rows)
    to_user: Array  # from standardised coefficients to the user's
    offset: Array  # −inf for a missing count's mean
    typical: float = 1.0

    def take(self, rows: Array | slice) -> Self:
        return replace(self, columns=self.columns[:, rows], offset=self.offset[rows])

    def moved(self, shift: Array) -> Self:
        return replace(self, offset=self.offset + shift)

    def term(self, argument: int) -> Term:
        return Term(argument, self.at.start, self.columns)

    def linear(self, x: Array) -> Array:
        return np.dot(x[self.at], self.columns) + self.offset

    def root(self, x: Array) -> Array:
        """(3, rows): √τ, which may take either sign, and its two derivatives in t."""
        if self.link == "log":
            return np.outer([1, 0.5, 0.25], np.exp(self.linear(x) / 2))
        t = x[self.at].sum()
        values = np.array([np.sinh(t), np.cosh(t), np.sinh(t)]) / np.sqrt(self.typical)
        return values[:, None].repeat(len(self.offset), axis=1)

    def variance(self, x: Array) -> Array:
        """(3, rows): τ, and its two derivatives in t."""
        root, slope, curvature = self.root(x)
        return np.array([root * root, 2 * root * slope, 2 * (slope * slope + root * curvature)])

    def report(self, x: Array) -> Array:
        own = x[..., self.at]
        return np.sinh(own) ** 2 / self.typical if self.link == "spread" else own @ self.to_user.T

    def jacobian(self, x: Array) -> Array:
        """The derivatives of `report`."""
        return np.diag(np.sinh(2 * x[self.at]) / self.typical) if self.link == "spread" else self.to_user

    def coordinates(self, params: Array) -> Array:
        if self.link == "spread":
            return np.arcsinh(np.sqrt(np.maximum(params[self.at], 0) * self.typical))
        return np.linalg.solve(self.to_user, params[self.at])

    def nearest(self, values: Array | float) -> Array:
        """The coordinates that bring t as near as they can to some values."""
        return np.linalg.lstsq(self.columns.T, values + np.zeros(len(self.offset)))[0]
