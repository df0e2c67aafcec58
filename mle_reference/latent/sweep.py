"""Visit a block's rows at all their nodes, in pieces that the processor's cache can hold.

A visit takes several small clusters at all the nodes, or one cluster at a tile of them. The means over the nodes are
updated from tile to tile, so memory does not grow with rows times nodes.
"""

import math
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent import nodes as kernels
from mle_reference.latent import rules
from mle_reference.latent.added import add_load_scores
from mle_reference.latent.block import Block
from mle_reference.latent.centring import Centring
from mle_reference.latent.kernels import scatter_products
from mle_reference.numerics.scratch import Scratch
from mle_reference.numerics.simd import padded

_VISIT = 200_000  # numbers in a visit's arrays: enough to hide Python's overhead, and few enough for the cache
_SLAB = 25_000  # rows by nodes in one call to the response
_MOST_KEPT = 2_400_000  # second derivatives. Those of a huge cluster are computed again once the weights are known.
_LEAST_TILE = 64


class _Tile(NamedTuple):
    grid: Array  # (1, x)
    inner: Array  # the log weights of a group's own nodes
    outer: Array  # those of the shared nodes, then a 0 for the earlier tiles


class Sweep:
    """Means over the nodes, given the data.

    ``values`` and ``scores`` are by cluster, and ``gradient_moments``, E[∇g (1, x)'], by group. With ``moments``,
    ``features`` has each group's mean features. Unless the ``hessian`` is empty, it gains the clusters' variances of
    the score, and ``curvatures`` has the means that `Block.add_hessian` takes. Curved cells then have mean ``slopes``.
    """

    def __init__(self, block: Block, centring: Centring, nodes: int, hessian: Array, moments: bool) -> None:
        self.block, self.centring = block, centring
        r, p, groups = block.r, block.slots.width, len(block.groups)
        curvature = bool(len(hessian))
        self._pairs = block.pairs if curvature else 0
        if curvature and block.curved:  # see `CurvedCells`
            self._pairs += len(block.direction)
        features = (r + 1) * (r + 2) // 2 if curvature or moments else 0
        self._totals = np.zeros((len(block.clusters), p + 1))
        self.scores, self.values = self._totals[:, :p].T, self._totals[:, p]
        self.values[:] = -np.inf
        self.gradient_moments = np.zeros((groups, r, r + 1))
        self.features = np.zeros((groups if moments else 0, features))
        self._curvatures = np.zeros((len(block.group) * self._pairs, features))

        counts = _counts(block, nodes)
        points = math.prod(counts)
        per_row, per_group = 2 + len(block.direction) + block.pairs, 2 * (p + r) + features  # numbers at each node
        sizes = block.starts * per_row + block.edges[1] * per_group
        for low, high in pairwise(runs(sizes, _VISIT / points)):
            width = max(_VISIT // int(sizes[high] - sizes[low]), _LEAST_TILE) if high == low + 1 else points
            self._visit(low, high, _tiles(counts, block.own, math.ceil(points / width)), hessian)
        means = self._curvatures.reshape(len(block.group), -1).T
        self.curvatures = means[: block.pairs * features]
        self.slopes = means[block.pairs * features :: max(features, 1)]
        if block.added and curvature:  # the features begin with (1, θ)
            by_loads = [block.direction @ means[block.pairs * features + 1 + e :: features] for e in block.added]
            self.slopes = np.vstack([self.slopes, *by_loads])

    def _visit(self, low: int, high: int, tiles: list[_Tile], hessian: Array) -> None:
        """The clusters from ``low`` to ``high``."""
        block, centring, pairs = self.block, self.centring, self._pairs
        p, r = block.slots.width, block.r
        edges = block.edges[1][low : high + 1]
        base, end = int(edges[0]), int(edges[-1])  # of the groups
        start, stop = int(block.starts[low]), int(block.starts[high])  # of the rows
        width, own = tiles[0].grid.shape[1], len(tiles[0].inner)
        step = min(max(1, _SLAB // width), stop - start)
        whole = (stop - start) * pairs * width <= _MOST_KEPT
        columns = (end - base) * width + (high - low) * len(tiles[0].outer)
        by_group = [(end - base, size, width) for size in (r, p + r + 1, self._curvatures.shape[1])]
        by_row = (step, width), (step, 1 + len(block.direction), width), (stop - start if whole else step, pairs, width)
        with Scratch(*by_group, *by_row, (p + 1, len(tiles[0].outer)), (p if pairs else 0, columns)) as arrays:
            theta, sums, features, shifts, firsts, curvatures, work, deviations = arrays
            rows = (block.edges[0][base : end + 1] - start) * pairs
            nested = sums.reshape(*sums.shape[:2], -1, own)
            placing = base, block.group, block.v, centring.mode, centring.root
            summing = base, block.group, block.edges[0], block.weights, block.direction, block.chain
            routes = block.by_slot.summing, block.slots.of_rows
            # Clusters with slots of their own cannot share one sum of squares.
            apart = block.slots.thresholds and high > low + 1
            totals, repeats = self._totals[low:high], block.repeats[low:high]
            variance = np.zeros((0 if apart else len(deviations), p))  # of the scores

            def respond(first: int, grid: Array, seconds: Array) -> Array:
                some_shifts, some_firsts = shifts[: len(seconds)], firsts[: len(seconds)]
                kernels.place(first, *placing, grid, theta, some_shifts)
                block.cells.at_nodes(first, some_shifts, some_firsts, seconds)
                return some_firsts

            for grid, inner, outer in tiles:
                for first in range(start, stop, step):
                    size = min(step, stop - first)
                    seconds = curvatures[first - start : first - start + size] if whole else np.empty((size, 0, width))
                    slopes = respond(first, grid, seconds)
                    kernels.accumulate(first, *summing, *routes, slopes, sums)
                    if block.added:
                        add_load_scores(
                            first, base, block.group, block.chain, block.by_slot.loading, theta, slopes, sums
                        )
                kernels.complete(base, block.elements, block.factor, centring.prior, theta, sums)
                kept = kernels.weigh(
                    edges, repeats, block.copies[base:end], inner, outer, nested, work, totals, deviations
                )
                kernels.summarise(kept, grid, theta, sums, features, self.gradient_moments[base:end])
                if len(self.features):
                    self.features[base:end] = kept * self.features[base:end] + features.sum(axis=-1)
                if not pairs:
                    continue
                if apart:
                    ends = (edges - base) * width + np.arange(len(edges)) * len(outer)
                    scatter_products(ends, block.slots.coordinates[low:high], deviations, deviations, True, hessian)
                else:
                    kernels.average(np.array([0, p]), kept, deviations, deviations[None], variance, True)
                for first in range(start, stop, len(curvatures)):
                    seconds, within = curvatures[: stop - first], rows
                    if not whole:
                        respond(first, grid, seconds)
                        within = np.clip(rows - (first - start) * pairs, 0, len(seconds) * pairs)
                    kernels.average(
                        within, kept, seconds.reshape(-1, width), features, self._curvatures[first * pairs :], False
                    )
        if len(variance) and block.slots.thresholds:
            used = block.slots.coordinates[low] >= 0
            coordinates = block.slots.coordinates[low, used]
            hessian[np.ix_(coordinates, coordinates)] += (variance * _mirroring(p))[used][:, used]
        elif len(variance):
            hessian += variance * _mirroring(p)


@lru_cache(maxsize=16)
def _mirroring(size: int) -> Array:
    """The weights with which a lower triangle stands for the whole matrix, in a sum that is yet to be symmetrised."""
    return 2 * np.tri(size, dtype=np.int8) - np.eye(size, dtype=np.int8)


def runs(sizes: Array, most: float) -> list[int]:
    """Cut some units into even runs of about ``most`` or less, from their cumulative ``sizes``. Gives the edges."""
    first, extent = int(sizes[0]), int(sizes[-1] - sizes[0])
    count = int(extent // most) + 1
    if count == 1:
        return [0, len(sizes) - 1]
    return np.unique(sizes.searchsorted(first + extent * np.arange(count + 1) // count)).tolist()


def _counts(block: Block, nodes: int) -> tuple[int, ...]:
    """The nodes for each effect. Where a column of T vanishes, two or three give all that more would.

    With ε = Σ w v², the integrand's terms of degree 2k in that effect are of order εᵏ, and the Hessian adds degree 2.
    """
    if nodes**block.r < 100:
        return (nodes,) * block.r
    reach = block.by_cluster(block.by_group(block.weights * block.v**2)).max(axis=1)
    enough = np.select([reach < 1e-13, reach < 1e-7], [2, 3], nodes)
    return tuple(np.minimum(enough, nodes).tolist())


@lru_cache(maxsize=16)
def _tiles(counts: tuple[int, ...], own: int, count: int) -> list[_Tile]:
    """About ``count`` equal parts of the grid.

    The groups' own effects vary fastest. If a cluster shares effects, a tile has all of a group's own nodes.
    """
    shared = own < len(counts)
    points, inner = rules.product(counts[:own][::-1])
    commons, outer = rules.product(counts[own:][::-1])
    size = padded(len(inner) if shared else math.ceil(len(inner) / count))
    spare = -len(inner) % size  # nodes of no weight fill the vectors, and the last tile
    points = np.pad(points[::-1], ((0, 0), (0, spare)))
    inner = np.pad(inner, (0, spare), constant_values=-np.inf)
    some = math.ceil(len(outer) / count)
    spare = -len(outer) % some
    commons = np.pad(commons[::-1], ((0, 0), (0, spare)))
    outer = np.pad(outer, (0, spare), constant_values=-np.inf)
    tiles = []
    for first, start in product(range(0, len(outer), some), range(0, len(inner), size)):
        mine, theirs = slice(start, start + size), slice(first, first + some)
        grid = np.vstack([np.ones(some * size), np.tile(points[:, mine], some), np.repeat(commons[:, theirs], size, 1)])
        logs = np.pad(np.append(outer[theirs], 0.0), (0, padded(some + 1) - some - 1), constant_values=-np.inf)
        tiles.append(_Tile(floats(grid), inner[mine], logs))
    return tiles
