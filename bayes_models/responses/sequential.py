"""A rating that stops at category k, once it has got there, with the probability F(bound k) (Tutz 1991)."""

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, total
from bayes_models.responses import links
from bayes_models.responses.base import Given
from bayes_models.responses.rating import Rating, bounds_of, sharpness_of


class Sequential(Rating):
    cost = 3

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        return total([(taken * logp).sum(axis=-1) for _, taken, _, logp in self._steps(y, eta, given)])

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        slopes, curvatures = [], []
        for sign, taken, bounds, logp in self._steps(y, eta, given):
            ratio = sign * taken * pt.exp(links.log_pdf(self.link, bounds) - logp)
            slopes.append(ratio.sum(axis=-1))
            curvatures.append((ratio * (ratio + links.log_pdf_slope(self.link, bounds))).sum(axis=-1))
        return total(slopes) * sharpness_of(given), total(curvatures) * sharpness_of(given) ** 2

    def probabilities(self, bounds: Tensor) -> Tensor:
        reached, each = 1.0, []
        for k in range(self.cuts):
            each.append(reached * links.cdf(self.link, bounds[..., k]))
            reached = reached * links.sf(self.link, bounds[..., k])
        return pt.stack([*each, reached], axis=-1)

    def bounds_for(self, shares: Array) -> Array:
        return links.quantile(self.link, np.array([shares[k] / shares[k:].sum() for k in range(self.cuts)]))

    def _steps(self, y: Tensor, eta: Tensor, given: Given) -> list[tuple[int, Tensor, Tensor, Tensor]]:
        """For going on and for stopping: the sign of η's effect, where a row did so, its bounds and their log-tails.

        At the other cuts the bound is put to 0, since a far one could make an infinity that is then multiplied by 0.
        """
        bounds = bounds_of(eta, given)
        cuts = np.arange(self.cuts)
        code = pt.as_tensor(y)[..., None]
        seen = pt.neq(y, given.get("ceiling", self.cuts))[..., None]
        on, stop = code > cuts, pt.eq(code, cuts) & seen
        passed = bounds * on
        last = (bounds * stop).sum(axis=-1, keepdims=True)
        return [(1, on, passed, links.log_sf(self.link, passed)), (-1, seen, last, links.log_cdf(self.link, last))]
