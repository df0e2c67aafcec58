"""Sparse linear algebra for effects that depend on each other, in SciPy. Nothing here is part of a PyTensor graph."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from bayes_models.algebra import Array
from bayes_models.graphs.latent.groupings import Copies, Groupings

Sparse: TypeAlias = sparse.csr_array
_HELD = 4_000_000  # the most entries of a dense product that are held at once


def positions(groupings: Groupings, order: Iterable[int], copies: Copies | None = None) -> Array:
    """(columns of z, innermost clusters) places in one vector of all effects: levels in ``order``, term by term."""
    members = (groupings if copies is None else copies).nesting.members
    places = np.empty((groupings.dimension, len(members[0])), np.int64)
    used = 0
    for depth in order:
        for column in groupings.spans[depth]:
            places[column] = used + members[depth]
            used += int(members[depth].max()) + 1
    return places


def design(index: Array, loads: Array, size: int) -> Sparse:
    """The (rows, effects) matrix whose row i has ``loads[:, i]`` at the positions ``index[:, i]``."""
    width, count = index.shape
    return sparse.csr_array((loads.T.ravel(), index.T.ravel(), width * np.arange(count + 1)), (count, size))


def inverse(matrix: Sparse) -> tuple[Sparse | Array, Array]:
    """The inverse of a positive matrix, and its log pivots. It is dense unless the matrix falls into blocks."""
    count, owner = connected_components(matrix, directed=False)
    sizes = np.bincount(owner)
    if count == 1 or sizes.max() > max(len(owner) / 3, 100):
        root = linalg.cholesky(matrix.toarray(), lower=True, check_finite=False)
        lower = linalg.lapack.dpotri(root, lower=True)[0]
        return lower + np.tril(lower, -1).T, 2 * np.log(np.diag(root))
    members = np.argsort(owner, kind="stable")
    pivots = np.empty(len(owner))
    parts = []
    for size in np.unique(sizes):  # blocks of one size are inverted together
        at = members[sizes[owner[members]] == size].reshape(-1, size)
        rows, columns = np.repeat(at, size), np.tile(at, size).ravel()
        blocks = matrix[rows, columns].reshape(-1, size, size)
        pivots[at] = 2 * np.log(np.linalg.cholesky(blocks).diagonal(axis1=1, axis2=2))
        parts.append((np.linalg.inv(blocks).ravel(), rows, columns))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), matrix.shape), pivots


class Precision:
    """H = I + V'WV, for V = `design` and the rows' ``curvature`` W.

    The last ``width`` rows of ``index`` are one grouping's, whose ``count`` clusters come last among the effects.
    They make a block-diagonal part of H, and are eliminated first.
    """

    def __init__(self, index: Array, loads: Array, curvature: Array, width: int, count: int) -> None:
        self.index, self.loads, self.width, self.count = index, loads, width, count
        size = int(index.max()) + 1
        self.split = split = size - width * count
        v = design(index, loads, size)
        whole = sparse.csr_array(v.T @ (sparse.diags_array(curvature) @ v)) + sparse.eye_array(size, format="csr")
        own, own_pivots = inverse(whole[split:, split:])
        self.own, coupling = sparse.csr_array(own), whole[split:, :split]
        self.regression = self.own @ coupling  # of that grouping's effects on the others
        self.others, pivots = inverse(sparse.csr_array(whole[:split, :split] - coupling.T @ self.regression))
        self.log_pivots = np.concatenate([pivots, own_pivots])  # they add up to log|H| in each independent cluster

    def solve(self, right: Array) -> Array:
        """H⁻¹ ``right``."""
        first, last = right[: self.split], right[self.split :]
        others = self.others @ (first - self.regression.T @ last)
        return np.concatenate([others, self.own @ last - self.regression @ others])

    def solved_loads(self) -> Array:
        """H⁻¹v for each row, at that row's own effects, shaped as ``loads``."""
        width, count = self.width, self.count
        others = self.index[: -self.width]
        own, cluster = self.index[-width:] - self.split, self.index[-width] - self.split
        rest, result = len(others), np.zeros_like(self.loads)
        for e, f in np.ndindex(rest, rest):
            result[e] += self.others[others[e], others[f]] * self.loads[f]
        step = count if sparse.issparse(self.others) else max(1, _HELD // self.split)
        for low in range(0, count, step):
            at = np.flatnonzero((low <= cluster) & (cluster < low + step))
            slices = [self.regression[a * count + low : a * count + min(low + step, count)] for a in range(width)]
            for a, part in enumerate(slices):
                corner = part @ self.others  # minus the block of H⁻¹ between this term and the other groupings
                for e in range(rest):
                    entry = corner[cluster[at] - low, others[e, at]]
                    result[e, at] -= entry * self.loads[rest + a, at]
                    result[rest + a, at] -= entry * self.loads[e, at]
                for b, other in enumerate(slices):
                    entry = self.own[own[a, at], own[b, at]] + other.multiply(corner).sum(axis=1)[cluster[at] - low]
                    result[rest + a, at] += entry * self.loads[rest + b, at]
        return result
