"""Extra zeros for any response: P(0) = ν + (1 − ν)p(0), and P(y) = (1 − ν)p(y).

A zero's log-probability is not concave in the linear predictor.
"""

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.responses.cells import chained
from mle_reference.responses.zeros import ZeroCells, ZeroRows


class InflatedCells(ZeroCells):
    def amend(self, start: int, shift: Array, firsts: Array, seconds: Array) -> None:
        """A zero has log(p(0) + e^logit), which is the logit plus a function of log p(0) − logit."""
        zeros = np.flatnonzero(self.is_zero[start : start + len(shift)])
        gap, logit = firsts[zeros], self.logit[start + zeros, None]
        gap[:, -1], log_odds = -1.0, gap[:, 0] - logit
        ordinary, extra = special.expit(log_odds), special.expit(-log_odds)  # the zero's chances of being each
        firsts[zeros, 1:], seconds[zeros] = chained(gap, seconds[zeros], ordinary, ordinary * extra)
        firsts[zeros, 0] = np.maximum(gap[:, 0], logit) - np.log(np.maximum(ordinary, extra))
        firsts[zeros, -1] = extra


class Inflated(ZeroRows):
    """A `Response`."""

    def at(self, x: Array) -> InflatedCells:
        return InflatedCells(*self.parts(x))
