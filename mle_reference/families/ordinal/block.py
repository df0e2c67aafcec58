"""A run of whole clusters at one value of the coordinates, and the chain rule from its rows to those.

A row depends on the coordinates through a few *local* quantities, in this order: its upper cut, its lower cut, its
log scale σ, its predictor η, and v = T'z, which multiplies θ.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.ordinal.kernels import cells_at
from mle_reference.families.ordinal.layout import Rows

UPPER, LOWER, SCALE, ETA, V = range(5)
_BENDS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))


class Block:
    """The clusters from ``start`` to ``stop``.

    ``bounds`` has five rows: the scaled upper and lower bound at θ = 0, 1 − exp(lower − upper), 1 / scale, and the
    weight. Each row of ``chain`` is the derivative of local quantity ``route[0]`` by coordinate ``route[1]``; its
    last r rows are v, the derivative of η by θ.
    """

    def __init__(self, rows: Rows, x: Array, start: int, stop: int) -> None:
        clusters = rows.clusters[start : stop + 1]
        groups = rows.groups[clusters[0] : clusters[-1] + 1]
        at = slice(groups[0], groups[-1])
        self.link, self.own, self.r, self.count = rows.link, rows.own, len(rows.z), len(x)
        self.nested, self.scaled = self.own < self.r, len(rows.scale) > 0
        self.repeats = rows.repeats[start:stop]
        self.groups, self.clusters = groups[:-1] - groups[0], clusters[:-1] - clusters[0]
        self.group = np.repeat(np.arange(len(self.groups)), groups[1:] - groups[:-1])
        self.cluster = np.repeat(np.arange(len(self.clusters)), clusters[1:] - clusters[:-1])

        codes, nominal, size = rows.codes[at], rows.nominal[:, at], len(self.group)
        self.cuts = cuts = len(nominal) * rows.cuts
        slopes, fixed = cuts + len(rows.x), cuts + len(rows.x) + len(rows.scale)
        marks = codes == np.arange(rows.cuts + 1)[:, None]
        ends = [(nominal[:, None] * side).reshape(cuts, size) for side in (marks[:-1], marks[1:])]
        factor = np.zeros((self.r, self.r))
        factor[rows.elements[0], rows.elements[1]] = x[fixed:]
        self.v = factor.T @ rows.z[:, at]
        self.chain = np.concatenate([*ends, rows.x[:, at], rows.scale[:, at], rows.z[rows.elements[0], at], self.v])
        local = [UPPER] * cuts + [LOWER] * cuts + [ETA] * len(rows.x) + [SCALE] * len(rows.scale)
        local += [*(V + rows.elements[1]), *[ETA] * self.r]
        self.route = np.array([local, [*range(cuts), *range(len(x) + self.r)]], np.int64)

        self.bounds = bounds = np.empty((5, size))
        bounds[3] = np.exp(-x[slopes:fixed] @ rows.scale[:, at]) if self.scaled else 1.0
        bounds[4] = rows.weights[at]
        eta = x[cuts:slopes] @ rows.x[:, at] + rows.offset[at]
        bounds[0] = np.where(marks[-1], np.inf, bounds[3] * (x[:cuts] @ ends[0] - eta))
        bounds[1] = np.where(marks[0], -np.inf, bounds[3] * (x[:cuts] @ ends[1] - eta))
        bounds[2] = -np.expm1(bounds[1] - bounds[0])
        self.possible = bool(bounds[2].min() > 0 and bounds[3].min() > 0 and np.isfinite(bounds[3].max()))

    def cells(self, theta: Array, link: int) -> tuple[Array, Array]:
        """Each row's `Cell` at its group's (r, groups) effects, and how far those lower its bounds."""
        shift = (self.v * theta.take(self.group, axis=1)).sum(axis=0) * self.bounds[3]
        out = np.empty((7, len(shift)))
        cells_at(link, self.bounds, shift, out)
        return out, shift

    def closed_bounds(self, shift: Array) -> Array:
        """The upper and lower bounds, with 0 for an open end, which only ever multiplies zeros."""
        return np.where(np.isinf(self.bounds[:2]), 0, self.bounds[:2] - shift)

    def by_group(self, values: Array) -> Array:
        """Sum the last axis, of rows, within groups."""
        return np.add.reduceat(values, self.groups, axis=-1) if self.r else values

    def by_cluster(self, values: Array, axis: int = -1) -> Array:
        """Sum an axis of groups within clusters."""
        return np.add.reduceat(values, self.clusters, axis=axis) if self.nested else values

    def pooled(self, values: Array) -> Array:
        """For each group, the sum over its cluster's groups."""
        return self.by_cluster(values).take(self.cluster, axis=-1)

    def scores(self, local: Array) -> Array:
        """(coordinates, clusters), from the rows' weighted derivatives by their local quantities."""
        used = self.cuts + self.count
        return self._merged(self.by_cluster(self.by_group(local[self.route[0, :used]] * self.chain[:used])))

    def hessian(self, moments: Array) -> Array:
        """The sum of the rows' Hessians, from their (rows, bends, features) means of `sweep`'s second derivatives."""
        used, weights = self.cuts + self.count, self.bounds[4] * self.repeats[self.cluster[self.group]]
        mixing, weighted = _mixing(self.r, moments.shape[1]), moments.reshape(len(moments), -1).T * weights
        local = self.route[0, :used]
        edges = [0, *(np.flatnonzero(local[1:] != local[:-1]) + 1).tolist(), used]
        runs, result = [slice(*ends) for ends in pairwise(edges)], np.empty((used, used))
        for i, one in enumerate(runs):
            bends = mixing[local[one.start], local[edges[: i + 1]]] @ weighted
            for other, bend in zip(runs, bends, strict=False):
                result[other, one] = self.chain[other] @ (self.chain[one] * bend).T
                result[one, other] = result[other, one].T
        return self._merged(self._merged(result).T)

    def _merged(self, values: Array) -> Array:
        """A cut is the upper bound of one category and the lower bound of the next: add up the two."""
        values[self.cuts : 2 * self.cuts] += values[: self.cuts]
        return values[self.cuts :]


@lru_cache(maxsize=32)
def feature_pairs(r: int) -> tuple[Array, Array]:
    """The features of θ are the products of these pairs of entries of (1, θ)."""
    first, second = np.triu_indices(r + 1)
    return first, second


@lru_cache(maxsize=32)
def _mixing(r: int, bends: int) -> Array:
    """(local, local, bends × features): η lowers both bounds, and an entry of v acts as η does, times θ."""
    action = np.vstack([np.eye(3), np.tile([-1.0, -1.0, 0.0], (r + 1, 1))])
    power = np.maximum(np.arange(V + r) - ETA, 0)
    first, second = feature_pairs(r)
    matches = (np.minimum.outer(power, power)[..., None] == first) & (
        np.maximum.outer(power, power)[..., None] == second
    )
    parts = [np.outer(action[:, a], action[:, b]) for a, b in _BENDS[:bends]]
    parts = [part if a == b else part + part.T for part, (a, b) in zip(parts, _BENDS, strict=False)]
    return np.concatenate([part[..., None] * matches for part in parts], axis=-1)
