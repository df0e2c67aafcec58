"""A rating that is reached step by step: P(Y = k given Y ≥ k) = F(b_k), the continuation-ratio model (Tutz 1991)."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.numerics.links import Link
from mle_reference.responses.kernels import bounds as kernels
from mle_reference.responses.odds import EveryCutRows, Odds


class SequentialRows(EveryCutRows):
    kind = kernels.SEQUENTIAL

    def rising(self, lowest: int, highest: int) -> Array:
        """The row went on at each cut under its category, and stopped at the next."""
        steps = np.eye(self.cuts.count)
        return np.vstack([-steps[:lowest], steps[highest : highest + 1]])


def _probabilities(link: Link, bounds: Array) -> Array:
    ones = np.ones_like(bounds[..., :1])
    reached = np.concatenate([ones, link.sf(bounds).cumprod(axis=-1)], axis=-1)
    return reached * np.concatenate([link.cdf(bounds), ones], axis=-1)


def _bounds(link: Link, shares: Array) -> Array:
    return link.quantile(shares[:-1] / shares[::-1].cumsum()[:0:-1])


SEQUENTIAL = Odds(
    "going on from a category against stopping at it", False, SequentialRows, _probabilities, _bounds, lambda cuts: 2
)
