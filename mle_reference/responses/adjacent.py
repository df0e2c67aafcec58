"""A rating with log P(Y = k) / P(Y = k + 1) = b_k, the adjacent-category or partial credit model (Masters 1982)."""

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.numerics.links import Link
from mle_reference.responses.kernels import bounds as kernels
from mle_reference.responses.odds import EveryCutRows, Odds


class AdjacentRows(EveryCutRows):
    kind = kernels.ADJACENT

    def rising(self, lowest: int, highest: int) -> Array:
        """Each category that the row may have gains on each that it has not."""
        scores = np.tri(self.cuts.count, self.cuts.count + 1).T
        others = np.delete(scores, slice(lowest, highest + 1), axis=0)
        return (scores[lowest : highest + 1, None] - others).reshape(-1, self.cuts.count)


def _probabilities(link: Link, bounds: Array) -> Array:
    below_the_top = np.concatenate([np.zeros_like(bounds[..., :1]), bounds[..., ::-1].cumsum(axis=-1)], axis=-1)
    return special.softmax(below_the_top, axis=-1)[..., ::-1]


def _bounds(link: Link, shares: Array) -> Array:
    return -np.diff(np.log(shares))


ADJACENT = Odds("a category against the one below it", False, AdjacentRows, _probabilities, _bounds, lambda cuts: cuts)
