"""The Poisson count: any of the others with τ held at 0."""

import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, as_float
from bayes_models.responses.base import Given
from bayes_models.responses.count import MixedPoisson, factorial_rest


class Poisson(MixedPoisson):
    name = "Poisson"

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        y = as_float(y)
        return y * (eta - pt.log(pt.maximum(y, 1))) + (y - pt.exp(eta)) - factorial_rest(y)

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return as_float(y) - pt.exp(eta), pt.exp(eta)

    def draw_factor(self, tau: Tensor, size: Tensor) -> Tensor:
        return 1.0

    def first_event(self, hazard: Tensor, tau: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return hazard, 1.0
