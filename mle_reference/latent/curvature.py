"""The curvature H = I + Σ W v v' of all the effects at once, factored by its structure (as in MixedModels.jl).

The grouping with the most effects, the *main* one, makes a block-diagonal part A of H = [[A, C], [C', D]]. It is
eliminated first, and only the Schur complement S = D − C'A⁻¹C of the *rest* is dense.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mle_reference.arrays import Array, floats, integers
from mle_reference.latent import kernels
from mle_reference.latent.duplicates import edges_of


class Pattern:
    """Which effects act on each row. θ lists the main grouping's effects, column by column, and then the rest.

    ``codes`` numbers each level's clusters from 0, and ``spans`` gives its rows of v.
    """

    def __init__(self, codes: Sequence[Array], spans: Sequence[slice]) -> None:
        counts = [int(own.max()) + 1 for own in codes]
        widths = [span.stop - span.start for span in spans]
        main = int(np.argmax(np.multiply(counts, widths)))
        self.main = spans[main]
        self.cluster = codes[main]
        self.count = counts[main]
        self.width = widths[main]
        self.spans = spans
        self.rest = np.delete(np.arange(sum(widths)), self.main)
        self.origins, self.size = np.empty(sum(widths), np.int64), 0  # where each row of v has its effects in θ
        self.index = np.empty((sum(widths), len(self.cluster)), np.int64)  # (r, rows), into θ
        for k in sorted(range(len(codes)), key=lambda k: k != main):
            self.origins[spans[k]] = self.size + counts[k] * np.arange(widths[k])
            self.index[spans[k]] = self.origins[spans[k], None] + codes[k]
            self.size += counts[k] * widths[k]
        self.split = self.count * self.width
        self.dense = self.size - self.split
        # C is sparse, with an entry for each cluster of the main grouping and each other effect that meets it.
        others = self.index[self.rest] - self.split
        met, slots = np.unique((self.cluster * self.dense + others).ravel(), return_inverse=True)
        self.slots = slots.reshape(others.shape)
        self.owner = met // self.dense
        self.columns = met % self.dense
        sizes = np.bincount(self.owner)
        self.starts = edges_of(sizes)
        compressed = np.tile(self.columns, self.width), edges_of(np.tile(sizes, self.width))
        layout = sparse.csr_array((np.ones(len(compressed[0])), *compressed), (self.split, self.dense))
        self.layouts = layout, layout.T  # of C and of C'. Copying these is quicker than making new ones.
        # For each pair of the rest's rows of v, the flat position of its entry in the lower triangle of S.
        self.pairs = [
            (self.rest[e], self.rest[f], np.maximum(one, other) * self.dense + np.minimum(one, other))
            for e, one in enumerate(others)
            for f, other in enumerate(others[: e + 1])
        ]
        # What a factorisation costs, in passes over the rows.
        self.cost = (self.dense**3 / 30 + self.width * float(sizes @ sizes)) / (100 * len(self.cluster))

    def clusters_of(self, span: slice) -> tuple[Array, Array]:
        """For the grouping with this span of v: each row's cluster, and the (effects, clusters) places in θ."""
        clusters = self.index[span.start] - self.origins[span.start]
        return clusters, self.origins[span, None] + np.arange(clusters.max() + 1)

    def shift(self, v: Array, theta: Array) -> Array:
        """v'θ for each row."""
        return np.einsum("ai,ai->i", v, theta.take(self.index))

    def gathered(self, values: Array) -> Array:
        """Add (r, rows) values up by effect."""
        return np.bincount(self.index.ravel(), values.ravel(), self.size)


class Curvature:
    """H for loads ``v`` and the rows' weighted ``curvatures``. ``usable`` is False if it is not positive."""

    def __init__(self, pattern: Pattern, v: Array, curvatures: Array) -> None:
        self.pattern, self.v, main = pattern, v, v[pattern.main]
        weighted = curvatures * main
        blocks = np.empty((pattern.count, pattern.width, pattern.width))
        for a in range(pattern.width):
            for b in range(a + 1):
                total = np.bincount(pattern.cluster, weighted[a] * main[b])
                blocks[:, a, b] = blocks[:, b, a] = total + (a == b)
        self.inverse_blocks, self.main_pivots = _inverted(blocks)
        coupling = floats([np.bincount(pattern.slots.ravel(), (w * v[pattern.rest]).ravel()) for w in weighted])
        self.solved = floats(np.einsum("eab,be->ae", self.inverse_blocks.take(pattern.owner, axis=0), coupling))  # A⁻¹C
        self.eliminated, self._transposed = map(copy.copy, pattern.layouts)
        self.eliminated.data = self._transposed.data = self.solved.ravel()
        places = np.concatenate([at for _, _, at in pattern.pairs])
        products = np.concatenate([curvatures * v[e] * v[f] for e, f, _ in pattern.pairs])
        schur = np.bincount(places, products, pattern.dense**2).reshape(pattern.dense, -1)
        schur.flat[:: pattern.dense + 1] += 1
        kernels.subtract_products(pattern.starts, integers(pattern.columns), coupling, self.solved, schur)
        # LAPACK reads by columns, so it sees this lower triangle as an upper one, without a copy.
        self.root, failed = lapack.dpotrf(schur.T, overwrite_a=True, clean=False)
        self.usable = not failed and bool(np.isfinite(self.log_pivots).all())

    @property
    def log_pivots(self) -> Array:
        """One for each effect. They add up to log|H|, and do so within each independent cluster."""
        return np.concatenate([np.log(self.main_pivots.T).ravel(), 2 * np.log(np.diag(self.root))])

    def solve(self, right: Array) -> Array:
        """H⁻¹ ``right``, for a vector or for (effects, columns)."""
        pattern = self.pattern
        first, second = right[: pattern.split], right[pattern.split :]
        rest = lapack.dpotrs(self.root, second - self._transposed @ first)[0]
        own = np.einsum("iab,bi...->ai...", self.inverse_blocks, first.reshape(pattern.width, -1, *right.shape[1:]))
        return np.concatenate([own.reshape(first.shape) - self.eliminated @ rest, rest])

    def inverse_loads(self) -> Array:
        """H⁻¹ v for each row, at that row's own effects: (r, rows). It needs H⁻¹ only where H has an entry."""
        pattern, v, inverse = self.pattern, self.v, self._dense_inverse()
        across = np.zeros_like(self.solved)  # A⁻¹C S⁻¹, which is minus H⁻¹'s corner
        kernels.sparse_product(pattern.starts, integers(pattern.columns), self.solved, inverse, across)
        blocks = np.moveaxis(self.inverse_blocks, 0, -1)
        blocks = blocks + np.add.reduceat(across * self.solved[:, None], pattern.starts[:-1], axis=-1)
        corner = across.take(pattern.slots, axis=1)
        main = v[pattern.main]
        result = np.empty_like(v)
        result[pattern.main] = np.einsum("abi,bi->ai", blocks.take(pattern.cluster, axis=-1), main)
        result[pattern.main] -= np.einsum("aei,ei->ai", corner, v[pattern.rest])
        result[pattern.rest] = -np.einsum("aei,ai->ei", corner, main)
        for e, f, at in pattern.pairs:
            entry = inverse.take(at)
            result[e] += entry * v[f]
            if e != f:
                result[f] += entry * v[e]
        return result

    def variances(self, index: Array, loads: Array) -> Array:
        """l'H⁻¹l for any combinations l of the effects, each given as a column of positions and of loads."""
        pattern, count = self.pattern, index.shape[1]
        lower = np.tril(self._dense_inverse())
        inverse = lower + np.tril(lower, -1).T
        combinations = np.broadcast_to(np.arange(count), index.shape)
        whole = sparse.csr_array((loads.ravel(), (combinations.ravel(), index.ravel())), (count, pattern.size))
        left = whole[:, pattern.split :] - whole[:, : pattern.split] @ self.eliminated
        main, blocks = loads[pattern.main], self.inverse_blocks[index[pattern.main.start]]
        result = np.einsum("ai,iab,bi->i", main, blocks, main)
        step = max(1, 2_000_000 // pattern.dense)
        for start in range(0, count, step):
            some = left[start : start + step]
            result[start : start + step] += np.ravel(some.multiply(some @ inverse).sum(axis=1))
        return result

    def _dense_inverse(self) -> Array:
        """S⁻¹, in its lower triangle."""
        return np.ascontiguousarray(lapack.dpotri(self.root)[0].T)


@dataclass(frozen=True)
class JointMode:
    """Some rows at the joint mode of their effects. ``logs`` and ``table`` are from `Cells.along`."""

    theta: Array
    logs: Array
    table: Array
    curvature: Curvature


def _inverted(blocks: Array) -> tuple[Array, Array]:
    """The inverses and pivots of many small positive matrices, by the sweep operator."""
    pivots = np.empty(blocks.shape[:2])
    for k in range(blocks.shape[1]):
        pivots[:, k] = blocks[:, k, k]
        column = blocks[:, :, k] / pivots[:, k, None]
        blocks = blocks - column[:, :, None] * blocks[:, None, k]
        blocks[:, k], blocks[:, :, k] = column, column
        blocks[:, k, k] = -1 / pivots[:, k]
    return -blocks, pivots
