"""What the counts share: their predictions, and the form of a Poisson count whose mean has a random factor."""

from abc import abstractmethod

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, as_float, constant
from bayes_models.responses.base import PROBABILITY_FLOOR, Average, Given, Predicted, Response

_DISPERSION_FLOOR = 1e-3  # a τ of 0 has no standard error


class Count(Response):
    """One whole number from 0 up, with η = log μ."""

    @abstractmethod
    def moments(self, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""

    def log_zero(self, eta: Tensor, given: Given) -> Tensor:
        """log P(Y = 0), for which a count may have a shorter formula."""
        return self.logp(np.array(0), eta, given)

    def draw_positive(self, eta: Tensor, given: Given) -> Tensor:
        """Counts given that they are above 0, for a count that can stand behind a hurdle."""
        raise NotImplementedError

    def predictions(self, eta: Tensor, given: Given, average: Average) -> list[Predicted]:
        means, variances = self.moments(eta, given)
        one = pt.exp(self.logp(np.array(1), eta, given))
        positive = -pt.expm1(self.log_zero(eta, given))
        return [
            Predicted({}, average(means)),
            Predicted({"kind": "variance"}, average(variances + (means - average(means)[:, None]) ** 2)),
            Predicted({"kind": "probability", "count": 1}, average(one), PROBABILITY_FLOOR),
            Predicted({"kind": "exceedance", "count": 1}, average(positive - one), PROBABILITY_FLOOR),
            Predicted({"kind": "dispersion"}, average(given["tau"] + pt.zeros_like(eta)), _DISPERSION_FLOOR),
        ]


class MixedPoisson(Count):
    """Y is Poisson with the mean vμ, where the factor v has the mean 1 and the variance that is given as "tau"."""

    @abstractmethod
    def draw_factor(self, tau: Tensor, size: Tensor) -> Tensor:
        """Random values of v."""

    @abstractmethod
    def first_event(self, hazard: Tensor, tau: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """The μ at which −log P(Y = 0) is ``hazard``, and random values of v given a first event just there."""

    def factor(self, name: str, tau: Tensor, dims: str) -> Tensor:
        """v as a variable of the model in context. It and the next two serve counts with factors of their own too."""
        raise NotImplementedError

    def beyond_normal(self, w: Tensor, tau: Tensor) -> Tensor:
        """The log-density of w = log v, less that of a normal with the mean 0 and the variance τ."""
        raise NotImplementedError

    def beyond_normal_slopes(self, w: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """Its first derivative, and minus its second."""
        raise NotImplementedError

    def joint_logp(self, y: Tensor, means: Tensor, log_means: Tensor, tau: Tensor) -> Tensor:
        """Of counts along a last axis that share v: their total's, and its split as a multinomial.

        A missing count has a count and a mean of 0. The split is written about each count's share of the total.
        """
        total, counts, mean = y.sum(axis=-1), as_float(y), means.sum(axis=-1)
        scale = (as_float(total) / mean)[..., None]
        gap = (counts > 0) * (log_means + pt.log(pt.switch(counts > 0, scale, 1) / pt.maximum(counts, 1)))
        split = counts * (gap - pt.expm1(gap)) - pt.eq(counts, 0) * scale * means - factorial_rest(counts)
        return self.logp(total, pt.log(mean), {"tau": tau}) + split.sum(axis=-1) + factorial_rest(as_float(total))

    def moments(self, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        mean = pt.exp(eta)
        return mean, mean * (1 + given["tau"] * mean)

    def rough_mode(self, y: Array, given: Given) -> tuple[Tensor, Tensor]:
        """The log of a count has about the variance log(1 + τ) + 1/y."""
        return constant(np.log(y + 0.5)), 1 / (pt.log1p(given["tau"]) + constant(1 / (y + 0.5)))

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        return pm.Poisson.dist(pt.exp(eta) * self.draw_factor(given["tau"], eta.shape))

    def draw_positive(self, eta: Tensor, given: Given) -> Tensor:
        """Counts given that they are above 0, as one first event and those that follow it.

        Let the mean accrue from 0 to μ. The cumulative hazard at the first event is a truncated exponential.
        """
        hazard = -pt.log1p(pm.Uniform.dist(0, 1, size=eta.shape) * pt.expm1(self.log_zero(eta, given)))
        spent, factor = self.first_event(hazard, given["tau"], eta.shape)
        return 1 + pm.Poisson.dist(factor * pt.maximum(pt.exp(eta) - spent, 0))


def factorial_rest(y: Tensor) -> Tensor:
    """log y! − y log y + y. Taken as written it would lose a digit for each of y's."""
    n = pt.maximum(y, 1)
    stirling = pt.log(constant(2 * np.pi) * n) / 2 + 1 / (12 * n) - 1 / (360 * n**3)
    return pt.switch(y < 200, pt.gammaln(y + 1) - y * pt.log(n) + y, stirling)
