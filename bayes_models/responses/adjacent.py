"""A rating whose log odds of category k against k + 1 are bound k: the partial credit model (Masters 1982)."""

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant, log_sum_exp, softmax
from bayes_models.responses.base import Given
from bayes_models.responses.rating import Rating, bounds_of, sharpness_of


class Adjacent(Rating):
    cost = 3

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        scores = self._scores(bounds_of(eta, given))
        if "ceiling" in given:
            return log_sum_exp(self._possible(y, scores, given), axis=-1) - log_sum_exp(scores, axis=-1)
        return (scores * pt.eq(y[..., None], np.arange(self.cuts + 1))).sum(axis=-1) - log_sum_exp(scores, axis=-1)

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """An exponential family in η, whose statistic is the code."""
        scores, sharpness = self._scores(bounds_of(eta, given)), sharpness_of(given)
        mean, variance = self._moments(scores)
        seen, left = self._moments(self._possible(y, scores, given)) if "ceiling" in given else (constant(y), 0.0)
        return (seen - mean) * sharpness, (variance - left) * sharpness**2

    def probabilities(self, bounds: Tensor) -> Tensor:
        return softmax(self._scores(bounds))

    def bounds_for(self, shares: Array) -> Array:
        return np.log(shares[:-1] / shares[1:])

    def _scores(self, bounds: Tensor) -> Tensor:
        """Each category's log odds against the lowest."""
        scores = [pt.zeros_like(bounds[..., 0])]
        for k in range(self.cuts):
            scores.append(scores[-1] - bounds[..., k])
        return pt.stack(scores, axis=-1)

    def _possible(self, y: Tensor, scores: Tensor, given: Given) -> Tensor:
        """The scores of the categories that a row may have, and as good as −∞ for the others."""
        codes, code = np.arange(self.cuts + 1), pt.as_tensor(y)[..., None]
        return pt.switch(pt.eq(pt.minimum(codes, given["ceiling"][..., None]), code), scores, np.float64(-1e300))

    def _moments(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        chances, codes = softmax(scores), constant(np.arange(self.cuts + 1))
        mean = (chances * codes).sum(axis=-1)
        return mean, (chances * (codes - mean[..., None]) ** 2).sum(axis=-1)
