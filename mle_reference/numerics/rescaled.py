"""A likelihood with some of its coordinates in a unit that depends on the others."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mle_reference.arrays import Array
from mle_reference.numerics.optimise import Evaluation, Likelihood


class Differentiable(Likelihood, Protocol):
    def jacobian(self, x: Array) -> Array:
        """The derivatives of `report`."""


@dataclass(frozen=True, eq=False)
class Rescaled:
    """Each ``scaled`` coordinate of the ``inner`` likelihood is this one's times exp(x · ``log_unit``)."""

    inner: Differentiable
    scaled: Array  # marks those coordinates
    log_unit: Array  # is 0 in each of them
    lower = None

    def evaluate(self, x: Array) -> Evaluation:
        factors, change = self._factors(x), self._change(x)
        at = self.inner.evaluate(x * factors)
        # The chain rule's second term: the gradient times the inner coordinates' own curvature.
        gradient = at.gradient * factors * self.scaled
        half = np.outer(gradient + gradient @ x / 2 * self.log_unit, self.log_unit)
        return Evaluation(at.value, at.gradient @ change, change.T @ at.hessian @ change + half + half.T)

    def report(self, x: Array) -> Array:
        return self.inner.report(x * self._factors(x))

    def jacobian(self, x: Array) -> Array:
        return self.inner.jacobian(x * self._factors(x)) @ self._change(x)

    def coordinates(self, params: Array) -> Array:
        inner = self.inner.coordinates(params)
        return inner / self._factors(inner)

    def _factors(self, x: Array) -> Array:
        return np.exp((x @ self.log_unit)[..., None] * self.scaled)

    def _change(self, x: Array) -> Array:
        """The inner coordinates' derivatives by these."""
        return self._factors(x)[:, None] * (np.eye(len(x)) + np.outer(x * self.scaled, self.log_unit))
