"""A rating with P(Y ≤ k) = F(bound k) (McCullagh 1980).

Only the observed category is computed: `pm.OrderedLogistic` and its kin compute them all, and lose the far tails.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant, take
from bayes_models.responses import links
from bayes_models.responses.base import Average, Given, Predicted
from bayes_models.responses.rating import Rating, bounds_of, sharpness_of

_LOWEST, _MIDDLE, _HIGHEST = range(3)  # the kinds of category; a censored row's counts as a highest one
_ERRORS: dict[str, Callable[[Tensor], Tensor]] = {
    "logit": lambda size: pm.Logistic.dist(0, 1, size=size),
    "probit": lambda size: pm.Normal.dist(0, 1, size=size),
    "cloglog": lambda size: -pm.Gumbel.dist(0, 1, size=size),
    "loglog": lambda size: pm.Gumbel.dist(0, 1, size=size),
    "cauchit": lambda size: pm.Cauchy.dist(0, 1, size=size),
}


class Cumulative(Rating):
    ordered = True

    def __init__(self, link: str, cuts: int) -> None:
        super().__init__(link, cuts)
        self.absorbs_normal = link == "probit"

    def kinds(self, y: Array, data: Mapping[str, Array]) -> Array:
        return np.select([y == 0, y == data.get("ceiling", self.cuts)], [_LOWEST, _HIGHEST], _MIDDLE)

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        if not isinstance(y, np.ndarray):
            return self._logp_of_any(y, eta, given)
        kind = self.kinds(y, given).flat[0]
        if kind == _HIGHEST:
            return links.log_sf(self.link, self._bound(y - 1, eta, given))
        if kind == _LOWEST:
            return links.log_cdf(self.link, self._bound(y, eta, given))
        return links.log_between(self.link, self._bound(y, eta, given), *self._width(y, given))

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        kind, logp = self.kinds(y, given).flat[0], self.logp(y, eta, given)
        edge = self._bound(y - 1 if kind == _HIGHEST else y, eta, given)
        first = second = constant(0.0)
        ends = [(-1 if kind == _HIGHEST else 1, edge)]
        if kind == _MIDDLE:  # rounded just as in `logp`, or in a far tail the ratio would be lost
            ends.append((-1, edge - self._width(y, given)[0]))
        for sign, bound in ends:
            ratio = sign * pt.exp(links.log_pdf(self.link, bound) - logp)
            first, second = first - ratio, second + ratio * links.log_pdf_slope(self.link, bound)
        curvature = first * first - second
        if self.link != "cauchit":  # the other links are concave, so only rounding could make it negative
            curvature = pt.maximum(curvature, 0)
        return first * sharpness_of(given), curvature * sharpness_of(given) ** 2

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        codes = (_ERRORS[self.link](eta.shape)[:, None] > bounds_of(eta, given)).sum(axis=-1)
        return pt.minimum(codes, given["ceiling"]) if "ceiling" in given else codes

    def predictions(self, eta: Tensor, given: Given, average: Average) -> list[Predicted]:
        thresholds = given["thresholds"]
        if not thresholds.broadcastable[0]:  # where nominal effects make them cross, none lies under an earlier one
            thresholds = pt.stack([thresholds[..., : k + 1].max(axis=-1) for k in range(self.cuts)], axis=-1)
        return super().predictions(eta, {**given, "thresholds": thresholds}, average)

    def probabilities(self, bounds: Tensor) -> Tensor:
        return probabilities(self.link, bounds)

    def bounds_for(self, shares: Array) -> Array:
        return links.quantile(self.link, np.cumsum(shares)[:-1])

    def widened(self, given: Given, variance: Tensor) -> Given:
        """Under the probit a normal term only widens the latent error."""
        return {**given, "scale": pt.log(sharpness_of(given) ** -2 + variance) / 2}

    def _bound(self, cut: Array, eta: Tensor, given: Given) -> Tensor:
        return (self._threshold(cut, given) - eta) * sharpness_of(given)

    def _threshold(self, cut: Array, given: Given) -> Tensor:
        thresholds = given["thresholds"]
        row = np.arange(len(cut)).reshape(cut.shape)
        return take(thresholds.flatten(), cut if thresholds.broadcastable[0] else row * self.cuts + cut)

    def _width(self, y: Array, given: Given) -> tuple[Tensor, Tensor | None]:
        """Of each row's middle category, and `links.log_gap_of` that where all rows of a category share it."""
        if given["thresholds"].broadcastable[0] and "scale" not in given:
            thresholds = given["thresholds"].flatten()
            widths = thresholds[1:] - thresholds[:-1]
            return take(widths, y - 1), take(links.log_gap_of(widths), y - 1)
        # Thresholds that cross at an observed category give it no probability.
        return pt.maximum(self._threshold(y, given) - self._threshold(y - 1, given), 0) * sharpness_of(given), None

    def _logp_of_any(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        thresholds = given["thresholds"]
        cuts = (pt.clip(cut, 0, self.cuts - 1).astype("int64") for cut in (y, y - 1))
        if thresholds.broadcastable[0]:
            own = [thresholds.flatten()[cut] for cut in cuts]
        else:
            own = [(thresholds * pt.eq(np.arange(self.cuts), cut[..., None])).sum(axis=-1) for cut in cuts]
        high, low = ((threshold - eta) * sharpness_of(given) for threshold in own)
        lowest, highest = pt.eq(y, 0), pt.eq(y, given.get("ceiling", self.cuts))
        middle = links.log_between(self.link, high, pt.switch(lowest | highest, 1.0, pt.maximum(high - low, 0)))
        above = pt.switch(highest, links.log_sf(self.link, low), middle)
        return pt.switch(lowest, links.log_cdf(self.link, high), above)


def probabilities(link: str, bounds: Tensor) -> Tensor:
    """Of every category, along the last axis."""
    below = links.cdf(link, bounds)
    return pt.concatenate([below[..., :1], below[..., 1:] - below[..., :-1], links.sf(link, bounds[..., -1:])], axis=-1)
