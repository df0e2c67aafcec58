"""Any response whose covariates are read with error (Carroll, Ruppert, Stefanski and Crainiceanu 2006).

Given a row's readings its η is normal, so its likelihood is the readings' density times one integral over η.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_models.algebra import Tensor, constant, log_sum_exp, softmax, spread_like
from bayes_models.responses.base import Observed
from bayes_models.rows import Rows

STEP_LIMITS = (3.0, 2.0, 1.5, 1.0)  # in η, of the Newton steps towards each row's mode


@dataclass(frozen=True)
class Mismeasured:
    """A `quadrature.Part`, as is the response that it wraps. The three tensors have a value for each row."""

    exact: Observed  # at the readings, as if they were true
    mean: Tensor  # of what the true values add to its η
    variance: Tensor
    readings: Tensor  # their log-density
    nodes: int
    exact_slopes: bool = field(default=False, kw_only=True)  # as Laplace's approximation for the effects needs them

    @property
    def rows(self) -> Rows:
        return self.exact.rows

    def logp(self, shift: Tensor) -> Tensor:
        """Of each row's response and readings."""
        if self.exact.distribution.response.absorbs_normal:
            logp = self._widened().logp(self._centre(shift))
        else:
            logp = log_sum_exp(self._at_nodes(shift)[1], axis=-1)
        return logp + spread_like(self.readings, logp)

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Unless they must be exact, by Laplace's approximation, which is enough to centre the clusters' nodes."""
        response = self.exact.distribution.response
        if response.absorbs_normal and (self.exact_slopes or response.continuous):
            return self._widened().slope_and_curvature(self._centre(shift))
        if self.exact_slopes:
            slope, bend = self.moments(shift)
            return slope, -bend
        _, pull, curvature = self.mode(shift)
        precision = 1 + curvature * self._variance(pull)
        return pull / precision, curvature / precision

    def mode(self, shift: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """How far η's mode lies above its mean. Near it, the log-probability of a step s is pull·s − curvature·s²/2."""
        centre = self._centre(shift)
        response, eta, given = self.exact.distribution
        variance, step = self._variance(centre), constant(0.0)
        if response.continuous:  # its mean serves, and needs no steps of a length in η's own units
            step = variance * self.slope_and_curvature(shift)[0]
            slope, curvature = self._slopes(centre, step)
            return step, slope + curvature * step, curvature
        if rough := response.rough_mode(self.exact.y, given):
            distance, curvature = (spread_like(each, centre) for each in (rough[0] - eta, rough[1]))
            step = (distance - centre) * curvature * variance / (1 + curvature * variance)
        for limit in STEP_LIMITS:
            slope, curvature = self._slopes(centre, step)
            curvature = pt.maximum(curvature, 0)  # see `quadrature.quadratic_expansion`
            pull = slope + curvature * step
            step = step + pt.clip(pull * variance / (1 + curvature * variance) - step, -limit, limit)
        return step, pull, curvature

    def moments(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The first two derivatives of `logp`: the mean slope, and its variance less the mean curvature.

        That is Louis's (1982) identity.
        """
        if self.exact.distribution.response.continuous:
            slope, curvature = self.slope_and_curvature(shift)
            return slope, -curvature
        points, logs = self._at_nodes(shift)
        chances = softmax(logs)
        steps = pt.switch(chances > 0, pt.sqrt(self._variance(points)) * points, 0.0)  # elsewhere a slope may overflow
        slopes, curvatures = self.exact.slope_and_curvature(self._centre(shift)[..., None] + steps)
        mean = (chances * slopes).sum(axis=-1)
        return mean, (chances * ((slopes - mean[..., None]) ** 2 - curvatures)).sum(axis=-1)

    def _widened(self) -> Observed:
        own = self.exact.distribution
        return replace(self.exact, distribution=own._replace(given=own.response.widened(own.given, self.variance)))

    def _log_integrand(self, centre: Tensor, step: Tensor) -> Tensor:
        """What multiplies the normal density of η's step, as a logarithm."""
        return self.exact.logp(centre + step)

    def _slopes(self, centre: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Its first derivative in the step, and minus its second."""
        return self.exact.slope_and_curvature(centre + step)

    def _centre(self, shift: Tensor) -> Tensor:
        return self.mean if shift is None else spread_like(self.mean, shift) + shift

    def _variance(self, like: Tensor) -> Tensor:
        """It is nudged off 0, so that its root has a slope at β = 0."""
        return spread_like(self.variance + constant(1e-12 * self.rows.unit**2), like)

    def _at_nodes(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Adaptive nodes of η in standard units, along a further axis, and the logs of their terms."""
        standard, weights = np.polynomial.hermite_e.hermegauss(self.nodes)
        step, _, curvature = self.mode(shift)
        sd = pt.sqrt(self._variance(step))
        # Where the nodes of an accurate rule lie does not change its value.
        middle, width = (disconnected_grad(each)[..., None] for each in (step / sd, (1 + curvature * sd**2) ** -0.5))
        points = middle + width * standard
        logp = self._log_integrand(self._centre(shift)[..., None], sd[..., None] * points)
        return points, logp - points**2 / 2 + pt.log(width) + (np.log(weights / weights.sum()) + standard**2 / 2)


@dataclass(frozen=True)
class SharedReadings:
    """A `quadrature.Part` whose true values are its cluster's. All but their ``mean`` comes with the shift."""

    rows: Rows  # with their loads
    exact: Observed
    mean: Tensor
    readings: Tensor  # each row's part of their log-density

    def logp(self, shift: Tensor) -> Tensor:
        return self.exact.logp(spread_like(self.mean, shift) + shift) + spread_like(self.readings, shift)

    def slope_and_curvature(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        return self.exact.slope_and_curvature(spread_like(self.mean, shift) + shift)
