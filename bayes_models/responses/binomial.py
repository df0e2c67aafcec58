"""The successes in a row's "trials", each of which succeeds with the probability F(η)."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, as_float, constant, total
from bayes_models.responses import links
from bayes_models.responses.base import PROBABILITY_FLOOR, Average, Given, Predicted, Response
from bayes_models.responses.count import factorial_rest

_BOTH = 3  # the kind of row that has successes and failures


class Binomial(Response):
    name = "Binomial"

    def __init__(self, link: str) -> None:
        self.link, self.latent_variance = link, links.variance(link)

    def kinds(self, y: Array, data: Mapping[str, Array]) -> Array:
        """A row without successes, or without failures, needs only one tail."""
        return (y > 0) + 2 * (y < data["trials"])

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        """Each count is set against its own share, so that the large terms of the binomial coefficient cancel."""
        n, terms = as_float(given["trials"]), []
        for _, count, log_tail in self._sides(y, eta, given):
            term = count * (log_tail - pt.log(pt.maximum(count, 1) / pt.maximum(n, 1)))
            terms.append(term if isinstance(y, np.ndarray) else pt.switch(count > 0, term, 0.0))
        return total(terms) + (factorial_rest(n) - factorial_rest(as_float(y)) - factorial_rest(n - as_float(y)))

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        slopes, curvatures = [], []
        for sign, count, log_tail in self._sides(y, eta, given):
            ratio = sign * pt.exp(links.log_pdf(self.link, eta) - log_tail)
            slopes.append(count * ratio)
            curvatures.append(count * ratio * (ratio - links.log_pdf_slope(self.link, eta)))
        return total(slopes), total(curvatures)

    def rough_mode(self, y: Array, given: Given) -> tuple[Tensor, Tensor] | None:
        if self.kinds(y, given).flat[0] != _BOTH:
            return None
        share = y / given["trials"]
        eta = constant(links.quantile(self.link, share))
        return eta, links.pdf(self.link, eta) ** 2 * constant(given["trials"] / (share * (1 - share)))

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        return pm.Binomial.dist(given["trials"], links.cdf(self.link, eta))

    def predictions(self, eta: Tensor, given: Given, average: Average) -> list[Predicted]:
        chance = links.cdf(self.link, eta)
        return [
            Predicted({}, average(chance), PROBABILITY_FLOOR),
            Predicted({"kind": "successes"}, average(chance * given["trials"]), PROBABILITY_FLOOR),
        ]

    def _sides(self, y: Tensor, eta: Tensor, given: Given) -> list[tuple[int, Tensor, Tensor]]:
        """The successes and the failures, unless these rows have none: a sign, their number and log-probability."""
        counts = {1: (y, links.log_cdf), -1: (given["trials"] - y, links.log_sf)}
        return [
            (sign, as_float(count), log_tail(self.link, eta))
            for sign, (count, log_tail) in counts.items()
            if not isinstance(count, np.ndarray) or count.any()
        ]
