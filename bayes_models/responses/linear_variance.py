"""Any count with the variance μ + τμ, for which its factor has the variance τ/μ."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.responses.base import Given
from bayes_models.responses.count import Count, MixedPoisson

# Central differences of the fourth order, which are good to about nine digits.
_STEP = 0.01
_SHIFTS = _STEP * np.array([-2, -1, 0, 1, 2])
_SLOPE = np.array([1, -8, 0, 8, -1]) / (12 * _STEP)
_BEND = np.array([-1, 16, -30, 16, -1]) / (12 * _STEP**2)


class LinearVariance(Count):
    """``count`` has the variance μ + τμ²."""

    def __init__(self, count: MixedPoisson) -> None:
        self.count, self.name, self.cost = count, count.name, count.cost + 1

    def kinds(self, y: Array, data: Mapping[str, Array]) -> Array:
        return self.count.kinds(y, data)

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        return self.count.logp(y, eta, _per_mean(eta, given))

    def log_zero(self, eta: Tensor, given: Given) -> Tensor:
        """It is proportional to μ."""
        return pt.exp(eta) * self.count.log_zero(pt.zeros_like(given["tau"]), given)

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """η moves the factor's variance too, and the derivatives by that have no short form."""
        if not y.any():
            log_zero = self.log_zero(eta, given)
            return log_zero, -log_zero
        near = self.logp(y[..., None], eta[..., None] + constant(_SHIFTS), {"tau": given["tau"][..., None]})
        return (near * constant(_SLOPE)).sum(axis=-1), -(near * constant(_BEND)).sum(axis=-1)

    def rough_mode(self, y: Array, given: Given) -> tuple[Tensor, Tensor]:
        return constant(np.log(y + 0.5)), constant(y + 0.5) / (1 + given["tau"])

    def moments(self, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return pt.exp(eta), pt.exp(eta) * (1 + given["tau"])

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        return self.count.draw(eta, _per_mean(eta, given))

    def draw_positive(self, eta: Tensor, given: Given) -> Tensor:
        return self.count.draw_positive(eta, _per_mean(eta, given))


def _per_mean(eta: Tensor, given: Given) -> Given:
    """The floor on η keeps τ/μ and its powers finite."""
    return {"tau": given["tau"] * pt.exp(-pt.maximum(eta, -130))}
