"""What the odds of a rating compare: all that lies below a cut with all above, or one category with later ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.response import Cells
from mle_reference.numerics.links import Link
from mle_reference.responses.cumulative import RatingRows

MAX_CATEGORIES = 50  # where a row depends on every cut, its second derivatives grow as their square


@dataclass(frozen=True, eq=False)
class Odds:
    """A rating's distribution, given the link and the bounds (γ_k − η) / scale along the last axis."""

    compares: str  # in words, for the summary
    ordered: bool  # whether the thresholds must rise
    rows: type[RatingRows]
    probabilities: Callable[[Link, Array], Array]
    bounds: Callable[[Link, Array], Array]  # the inverse of that, for one row
    steepness: Callable[[int], int] = lambda cuts: 1  # how many times as fast as F a probability can change with η

    def averaged(self, link: Link, bounds: Array, sd: Array) -> Array:
        """The `probabilities` when a normal effect with each row's ``sd`` lowers all its bounds."""
        if self.ordered:
            return link.averaged(bounds, sd)
        if not (widest := float(np.max(sd, initial=0, where=np.isfinite(sd)))):
            return self.probabilities(link, bounds + 0 * sd[:, None])
        nodes, weights = link.grid(widest * self.steepness(bounds.shape[1]))
        total = np.zeros((len(bounds), bounds.shape[1] + 1))
        batch = max(1, 50_000 // bounds.size)
        for at in (slice(start, start + batch) for start in range(0, len(nodes), batch)):
            total += np.tensordot(
                weights[at], self.probabilities(link, bounds - nodes[at, None, None] * sd[:, None]), 1
            )
        return total

    def draw(self, link: Link, bounds: Array, uniform: Array) -> Array:
        """Each row's category, by inversion."""
        return (self.probabilities(link, bounds)[:, :-1].cumsum(axis=1) < uniform[:, None]).sum(axis=1)


class EveryCutRows(RatingRows):
    """A row's arguments are all its cuts, in order, and then any log scale."""

    kind: ClassVar[int]

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        cuts = np.repeat(np.arange(self.cuts.count)[:, None], len(self.upper), axis=1)
        return cuts, np.ones(cuts.shape, bool)

    @property
    def direction(self) -> Array:
        return np.append(-np.ones(self.cuts.count), np.zeros(min(len(self.scale), 1)))

    @cached_property
    def _at_zero(self) -> Array:
        return -self.offset

    def _cells(self, bounds: Array) -> Cells:
        return self._plain_cells(self.kind, bounds)


CUMULATIVE = Odds(
    "above a cut against below it",
    True,
    RatingRows,
    Link.cells,
    lambda link, shares: link.quantile(np.cumsum(shares)[:-1]),
)
