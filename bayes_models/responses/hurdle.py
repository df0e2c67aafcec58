"""A count behind a hurdle: P(0) = ν and P(y) = (1 − ν)p(y) / (1 − p(0)), where "zero" is given as logit ν."""

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor
from bayes_models.responses.base import Given
from bayes_models.responses.inflated import WithZeros


class Hurdle(WithZeros):
    def log_zero(self, eta: Tensor, given: Given) -> Tensor:
        return pt.zeros_like(eta) - pt.softplus(-given["zero"])

    def log_positive(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        above_zero = pt.log(-pt.expm1(self.count.log_zero(eta, given)))
        return self.count.logp(y, eta, given) - above_zero - pt.softplus(given["zero"])

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        if not y.any():
            return pt.zeros_like(eta), pt.zeros_like(eta)
        slope, curvature = self.count.slope_and_curvature(y, eta, given)
        zero_slope, zero_curvature = self.count.slope_and_curvature(np.array(0), eta, given)
        log_zero = self.count.log_zero(eta, given)
        odds = -pt.exp(log_zero) / pt.expm1(log_zero)
        pull = odds * zero_slope  # the slope of −log(1 − p(0))
        return slope + pull, curvature + odds * zero_curvature - pull * (pull + zero_slope)

    def moments(self, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return self._scaled_moments(eta, given, -pt.sigmoid(-given["zero"]) / pt.expm1(self.count.log_zero(eta, given)))

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        return self._with_drawn_zeros(self.count.draw_positive(eta, given), given)
