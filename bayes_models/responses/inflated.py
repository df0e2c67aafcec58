"""A count with extra zeros: P(0) = ν + (1 − ν)p(0) and P(y) = (1 − ν)p(y), where "zero" is given as logit ν."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor
from bayes_models.responses.base import PROBABILITY_FLOOR, Average, Given, Predicted
from bayes_models.responses.count import Count


class WithZeros(Count):
    """What an inflation and a hurdle share. ``count`` has the probabilities p."""

    def __init__(self, count: Count) -> None:
        self.count, self.name, self.cost = count, count.name, count.cost + 1

    @abstractmethod
    def log_zero(self, eta: Tensor, given: Given) -> Tensor: ...

    @abstractmethod
    def log_positive(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        """log P(y) where y is above 0."""

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        if isinstance(y, np.ndarray):
            return self.log_positive(y, eta, given) if y.any() else self.log_zero(eta, given)
        return pt.switch(pt.eq(y, 0), self.log_zero(eta, given), self.log_positive(y, eta, given))

    def kinds(self, y: Array, data: Mapping[str, Array]) -> Array:
        return 2 * self.count.kinds(y, data) + (y == 0)

    def rough_mode(self, y: Array, given: Given) -> tuple[Tensor, Tensor] | None:
        return self.count.rough_mode(y, given) if y.any() else None

    def predictions(self, eta: Tensor, given: Given, average: Average) -> list[Predicted]:
        zero = Predicted({"kind": "zero"}, average(pt.sigmoid(given["zero"])), PROBABILITY_FLOOR)
        return [*super().predictions(eta, given, average), zero]

    def _scaled_moments(self, eta: Tensor, given: Given, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance where each positive count has ``ratio`` times its probability p."""
        mean, variance = self.count.moments(eta, given)
        return ratio * mean, ratio * (variance + (1 - ratio) * mean**2)

    def _with_drawn_zeros(self, counts: Tensor, given: Given) -> Tensor:
        return pt.switch(pm.Uniform.dist(0, 1, size=counts.shape) < pt.sigmoid(given["zero"]), 0, counts)


class Inflated(WithZeros):
    def log_zero(self, eta: Tensor, given: Given) -> Tensor:
        """log(e^logit + p(0)) − log(1 + e^logit), in a form that does not cancel however low the logit is."""
        own, logit = self.count.log_zero(eta, given), given["zero"]
        larger = pt.maximum(own, logit)
        return larger + pt.softplus(own + logit - 2 * larger) - pt.softplus(logit)

    def log_positive(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        return self.count.logp(y, eta, given) - pt.softplus(given["zero"])

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """A zero is not concave in η: as the mean grows, it is put down to the inflation."""
        slope, curvature = self.count.slope_and_curvature(y, eta, given)
        if y.any():
            return slope, curvature
        share = pt.sigmoid(self.count.log_zero(eta, given) - given["zero"])  # the chance that it is the count's own
        return share * slope, share * curvature - share * slope * (1 - share) * slope

    def moments(self, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return self._scaled_moments(eta, given, pt.sigmoid(-given["zero"]))

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        return self._with_drawn_zeros(self.count.draw(eta, given), given)
