"""Keep the small-sample adjustment from running off along a part of the model that can fade away.

The adjustment rewards a loss of information about the coefficients. An inflation that the data hardly determine loses
all of its own on the way to 0, at little cost in likelihood, so the adjusted likelihood would have no maximum. A normal
penalty about the estimate leaves each such direction a standard error of 1 on the logit scale, and no other is touched.
That also narrows a variance's interval, which is therefore widened to hold its plain profile interval.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.problem import FLAT, Marginal
from mle_reference.numerics.inference import Profiles
from mle_reference.numerics.optimise import Evaluation


@dataclass(frozen=True, eq=False, kw_only=True)
class Steadied(Marginal):
    """The likelihood with that penalty."""

    centre: Array
    precision: Array

    def evaluate(self, x: Array) -> Evaluation:
        at, pull = super().evaluate(x), self.precision @ (x - self.centre)
        return Evaluation(at.value - pull @ (x - self.centre) / 2, at.gradient - pull, at.hessian - self.precision)


@dataclass(frozen=True, eq=False)
class Widened:
    """The `Profiles` of a `Steadied` likelihood. ``plain`` gives a parameter's profile interval at some level."""

    adjusted: Profiles
    plain: Callable[[int, float], Array]

    def interval(self, j: int, level: float) -> Array | None:
        if (ends := self.adjusted.interval(j, level)) is None:
            return None
        lower, upper = self.plain(j, level)
        return np.array([np.fmin(ends[0], lower), np.fmax(ends[1], upper)])

    def pvalue(self, j: int) -> float | None:
        return self.adjusted.pvalue(j)

    def share(self, function: Callable[[Array], float], level: float) -> Array | None:
        return self.adjusted.share(function, level)


def steadied(likelihood: Marginal, params: Array, fading: slice) -> Marginal:
    """``fading`` has the part's coordinates. Directions with no information at all are left out of any adjustment."""
    if not len(params[fading]):
        return likelihood
    x = likelihood.coordinates(params)
    information, directions = np.linalg.eigh(-likelihood.evaluate(x).hessian)
    root = directions[fading, information > FLAT] / np.sqrt(information[information > FLAT])
    variances, axes = np.linalg.eigh(root @ root.T)
    precision = np.zeros((len(x), len(x)))
    precision[fading, fading] = axes * (1 - 1 / np.maximum(variances, 1)) @ axes.T
    if not precision.any():
        return likelihood
    return Steadied(likelihood.problem, likelihood.nodes, centre=x, precision=precision)
