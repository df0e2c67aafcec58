"""The likelihood of many thresholds with only a few of them free, for the small-sample intervals.

Those adjust the variances for the coefficients that were estimated. A threshold of a row or two is no such
coefficient: it is the step of a rank-based estimate, and costs no degree of freedom. So the thresholds keep their
fitted shape between a few knots, and the adjustment is that of a scale with a few categories.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.ordinal.arrays import RatingArrays, major_cuts
from mle_reference.families.ordinal.problem import RatingProblem
from mle_reference.latent.problem import Marginal
from mle_reference.numerics.adjusted import Variances
from mle_reference.responses.cumulative import Cuts


@dataclass(frozen=True, eq=False, kw_only=True)
class Knotted(Marginal):
    """It takes and reports all the parameters of the full model."""

    cuts: Cuts

    @classmethod
    def about(cls, arrays: RatingArrays, params: Array, nodes: int, adaptive: bool) -> tuple[Self, Variances]:
        count = len(arrays.cuts)
        knotted = replace(arrays, shape=arrays.split(params).thresholds)
        free = np.append(major_cuts(count), np.arange(count, len(params)))
        problem = RatingProblem(knotted, adaptive)
        return cls(problem, nodes, free=free, cuts=knotted.implying), problem.variances()

    def report(self, x: Array) -> Array:
        return self._widened(super().report(x))

    def jacobian(self, x: Array) -> Array:
        return self._widened(super().jacobian(x).T).T

    def coordinates(self, params: Array) -> Array:
        return super().coordinates(params[self.free])

    def _widened(self, own: Array) -> Array:
        return np.concatenate([self.cuts.implied(own), own[..., self.cuts.free :]], axis=-1)
