"""A cluster's score has terms only for the thresholds that its rows touch, so each cluster numbers those for itself.

Its *slots* are those thresholds, some padding, and then all the other coordinates. With few thresholds, the slots are
simply the coordinates.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mle_reference.arrays import Array, floats
from mle_reference.latent import kernels
from mle_reference.numerics.simd import WIDTH


class Slots:
    """For the clusters of a block, whose rows begin at the ``starts`` and have (entries, rows) ``places``.

    Of the ``count`` coordinates, the first ``thresholds`` are numbered by cluster.
    """

    def __init__(self, places: Array, starts: Array, thresholds: int, count: int) -> None:
        self._places, self._starts, self.thresholds, self.count = places, starts, thresholds, count

    @cached_property
    def _numbered(self) -> tuple[Array, Array]:
        most = min(self.thresholds, len(self._places) * int(np.diff(self._starts).max()))
        slots = np.empty_like(self._places)
        coordinates = np.full((len(self._starts) - 1, most), -1)
        used = kernels.number_slots(self._places, self._starts, np.full(self.thresholds, -1), slots, coordinates)
        others = np.broadcast_to(
            np.arange(self.thresholds, self.count), (len(coordinates), self.count - self.thresholds)
        )
        return slots, np.hstack([coordinates[:, :used], others])

    @property
    def of_rows(self) -> Array:
        """The slot of each of the ``places``."""
        return self._numbered[0] if self.thresholds else self._places

    @property
    def coordinates(self) -> Array:
        """(clusters, slots): each one's coordinate, or −1 for padding."""
        return self._numbered[1]

    @property
    def width(self) -> int:
        return int(self.coordinates.shape[1]) if self.thresholds else self.count

    def total(self, scores: Array, repeats: Array) -> Array:
        """The gradient, from (slots, clusters) scores."""
        if not self.thresholds:
            return scores @ repeats
        return np.bincount(self.coordinates.ravel() + 1, (scores * repeats).T.ravel(), self.count + 1)[1:]

    def by_coordinate(self, scores: Array) -> Any:
        """The same scores as (clusters, coordinates), which is sparse where the thresholds are many."""
        if not self.thresholds:
            return scores.T
        cluster, slot = np.nonzero(self.coordinates >= 0)
        return sparse.csr_array(
            (scores[slot, cluster], (cluster, self.coordinates[cluster, slot])), (len(self.coordinates), self.count)
        )

    def add_products(self, left: Array, right: Array, edges: Array, out: Array) -> None:
        """Add to ``out`` the sums of products of (units, slots, entries) arrays, for each pair of coordinates.

        ``edges`` has each cluster's first unit, and the end.
        """
        if self.thresholds:
            left, right = (np.pad(each, ((0, 0), (0, 0), (0, -each.shape[2] % WIDTH))) for each in (left, right))
        rows = [floats(each.swapaxes(0, 1).reshape(self.width, -1)) for each in (left, right)]
        if self.thresholds:
            kernels.scatter_products(edges * left.shape[2], self.coordinates, *rows, False, out)
        else:
            out += rows[0] @ rows[1].T
