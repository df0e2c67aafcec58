"""What the models of a rating share. It is coded from 0, and its *bounds* are (γ_k − η) / exp(scale).

It is given "thresholds", which are (rows or 1, cuts), and perhaps "scale" and "ceiling". A row's ceiling is a code that
stands for all higher ones too, as the upper limit of `pm.Censored` does.
"""

from abc import abstractmethod

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.responses import links
from bayes_models.responses.base import PROBABILITY_FLOOR, Average, Given, Predicted, Response


class Rating(Response):
    name = "Rating"
    ordered = False  # whether the thresholds must rise

    def __init__(self, link: str, cuts: int) -> None:
        self.link, self.cuts = link, cuts
        self.latent_variance = links.variance(link)
        self.ratio_sign = -1 if link == "cloglog" else 1  # a higher rating is a later event, and so a lower hazard

    @abstractmethod
    def probabilities(self, bounds: Tensor) -> Tensor:
        """Of every category, along the last axis."""

    @abstractmethod
    def bounds_for(self, shares: Array) -> Array:
        """The inverse of that for one row, in NumPy."""

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        below = pt.dot(self.probabilities(bounds_of(eta, given)), constant(np.tri(self.cuts, self.cuts + 1).T))
        codes = (pm.Uniform.dist(0, 1, size=eta.shape)[:, None] > below).sum(axis=-1)
        return pt.minimum(codes, given["ceiling"]) if "ceiling" in given else codes

    def predictions(self, eta: Tensor, given: Given, average: Average) -> list[Predicted]:
        return [Predicted({}, average(self.probabilities(bounds_of(eta, given))), PROBABILITY_FLOOR)]

    def linear(self, eta: Tensor, given: Given) -> Tensor:
        """The latent mean, measured from the mean threshold."""
        return eta - given["thresholds"].sum(axis=-1) / self.cuts


def bounds_of(eta: Tensor, given: Given) -> Tensor:
    """At every cut, along a further axis."""
    return (given["thresholds"] - eta[..., None]) * sharpness_of(given)[..., None]


def sharpness_of(given: Given) -> Tensor:
    """1 / the latent spread."""
    return pt.exp(-given["scale"]) if "scale" in given else constant(1.0)
