"""A normal response with a "variance". Where its "side" is −1 or 1, it is only known to lie below or above y."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor
from bayes_models.responses import links
from bayes_models.responses.base import Average, Given, Predicted, Response


class Normal(Response):
    name = "Normal"
    absorbs_normal = continuous = True

    def kinds(self, y: Array, data: Mapping[str, Array]) -> Array:
        return (data["side"] != 0).astype(np.int64) if "side" in data else super().kinds(y, data)

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        sd, side = pt.sqrt(given["variance"]), given.get("side", np.zeros(1))
        z = (eta - y) / sd
        density = links.log_pdf("probit", z) - pt.log(sd)
        tail = links.log_cdf("probit", side * z)
        if isinstance(side, np.ndarray):
            return tail if side.any() else density
        return pt.switch(pt.eq(side, 0), density, tail)

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        variance, side = given["variance"], given.get("side", np.zeros(1))
        if not side.any():
            return (y - eta) / variance, pt.ones_like(eta) / variance
        z = side * (eta - y) / pt.sqrt(variance)
        hazard = pt.exp(links.log_pdf("probit", z) - links.log_cdf("probit", z))
        return side * hazard / pt.sqrt(variance), hazard * (hazard + z) / variance

    def widened(self, given: Given, variance: Tensor) -> Given:
        return {**given, "variance": given["variance"] + variance}

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        """The response itself, which no limit censors."""
        return pm.Normal.dist(eta, pt.sqrt(given["variance"]))

    def predictions(self, eta: Tensor, given: Given, average: Average) -> list[Predicted]:
        return [Predicted({}, average(eta))]
