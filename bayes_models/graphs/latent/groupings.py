"""Clusters and the factors of their effects' covariance, with b = Tθ and θ standard normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.scaling import whitener
from bayes_models.rows import Rows

if TYPE_CHECKING:
    from mle_reference.latent.levels import Level

_MOST_ROWS = 2_000_000  # once weighted clusters are written out


@dataclass(frozen=True)
class Nesting:
    """Innermost clusters within outer ones. With two levels there are no outer columns, and each is its own parent.

    Where groupings are crossed, an innermost cluster is a combination of theirs, such as a person and an item. Unless
    one grouping holds all the others, they have one parent.
    """

    parent: Array  # (clusters,)
    outer_columns: int
    weights: Array  # (outer clusters,)
    members: tuple[Array, ...] = ()  # for each level, its cluster of each innermost one; quadrature needs none
    copies: Array | None = None  # (clusters,): how many each stands for within its outer cluster, if not one

    def by_outer(self, values: Tensor, *nodes: int) -> Tensor:
        """Add over the clusters of each outer cluster."""
        if self.copies is not None:
            values = values * constant(self.copies.reshape(-1, *[1] * len(nodes)))
        return by_cluster(values, self.parent, len(self.weights), *nodes) if self.outer_columns else values


def by_cluster(values: Tensor, codes: Array, *shape: int) -> Tensor:
    """Add along the first axis, by code. With a symbolic shape, PyTensor would analyse the whole graph each time."""
    return pt.inc_subtensor(la.take(constant(np.zeros(shape)), codes), values)


@dataclass(frozen=True)
class Block:
    """Random effects that are correlated with each other."""

    level: str
    columns: tuple[int, ...]  # in `Groupings.z`
    terms: tuple[str, ...]
    means: Array  # taken off its columns: nonzero only for slopes that are correlated with an intercept

    @property
    def sd_names(self) -> list[str]:
        return [f"sd[{term}|{self.level}]" for term in self.terms]

    @property
    def cor_names(self) -> list[str]:
        return [f"cor[{one},{other}|{self.level}]" for one, other in combinations(self.terms, 2)]

    @property
    def names(self) -> list[str]:
        return self.sd_names + self.cor_names

    def moved(self, factor: Matrix, sign: int) -> Matrix:
        """A factor for the intercept at the slopes' means (+1), or back at their zeros (−1)."""
        if not self.means.any():
            return factor
        weights = [1.0, *(np.float64(sign * mean) for mean in self.means[1:])]
        return [[la.inner(weights, column) for column in la.transpose(factor)], *factor[1:]]

    def reported(self, factor: Matrix, sqrt: Any = pt.sqrt) -> dict[str, Tensor]:
        """Standard deviations and correlations from any square root of the covariance."""
        sds = [sqrt(la.inner(row, row)) for row in factor]
        pairs = combinations(range(len(factor)), 2)
        cors = [la.inner(factor[i], factor[j]) / (sds[i] * sds[j] + np.float64(1e-300)) for i, j in pairs]
        return dict(zip(self.names, sds + cors, strict=True))

    def factor(self, values: Numbers) -> Matrix:
        """The lower Cholesky factor from numbers by name, also for a singular covariance. Entries may be arrays."""
        size = len(self.terms)
        cors = dict(zip(combinations(range(size), 2), (values[name] for name in self.cor_names), strict=True))
        lower: Matrix = [[0.0] * size for _ in range(size)]
        for i in range(size):
            for j in range(i):
                lower[i][j] = (cors[j, i] - la.inner(lower[i][:j], lower[j])) / np.maximum(lower[j][j], 1e-12)
            lower[i][i] = np.sqrt(np.maximum(1 - la.inner(lower[i][:i], lower[i]), 0))
        return [[values[name] * entry for entry in row] for name, row in zip(self.sd_names, lower, strict=True)]


class Groupings:
    """A model's levels, the outermost first. A slope that is correlated with an intercept has its column centred."""

    def __init__(
        self, levels: Sequence["Level"], frequencies: Array, cluster_weights: Array, unit: float = 1.0
    ) -> None:
        """``unit`` is a moderate step of the linear predictor, in which the columns' ``sizes`` are measured."""
        self.levels, self.frequencies, self.unit = levels, frequencies, unit
        # Each level's columns of ``z``.
        self.spans = [range(span.start, span.stop) for span in la.slices(len(level.names) for level in levels)]
        self.z = np.hstack([np.zeros((len(frequencies), 0)), *(level.z for level in levels)])
        self.dimension = self.z.shape[1]
        share = frequencies / frequencies.sum()
        self.blocks: list[Block] = []
        for level, span in zip(levels, self.spans, strict=True):
            for block in level.blocks:
                columns, terms = tuple(span[j] for j in block), tuple(level.names[j] for j in block)
                centred = (np.arange(len(block)) > 0) & (terms[0] == "Intercept")
                means = np.where(centred, share @ self.z[:, columns], 0.0)
                self.z[:, columns] -= means
                self.blocks.append(Block(level.name, columns, terms, means))
        in_blocks = {j for block in self.blocks for j in block.columns}
        self.added = [j for j in range(self.dimension) if j not in in_blocks]  # see `widened`
        self.sizes = np.sqrt(share @ self.z**2) / unit
        crossed = any(0 not in level.within for level in levels[1:])
        self.joint = crossed or len(levels) > 2  # whether the effects are beyond quadrature
        self.cluster = levels[-1].codes if levels else np.zeros(len(share), np.int64)
        for level in levels[:-1] if self.joint else ():
            self.cluster = np.unique(self.cluster * len(level.labels) + level.codes, return_inverse=True)[1]
        first = np.unique(self.cluster, return_index=True)[1]
        members = tuple(level.codes[first] for level in levels)
        parent = members[0] if levels and not crossed else np.zeros(len(first), np.int64)
        outer_columns = len(levels[0].names) if len(levels) > 1 else 0
        weights = np.ones(1) if crossed else cluster_weights
        copies = levels[-1].weights if levels else None
        self.nesting = Nesting(parent, outer_columns, weights, members, copies)

    def widened(self, depth: int, count: int) -> "Groupings":
        """With further effects for one level, which are standard normal. `Rows.loads` must stand for their z."""
        levels, level = list(self.levels), self.levels[depth]
        z = np.pad(level.z, ((0, 0), (0, count)), constant_values=1)
        levels[depth] = replace(level, z=z, names=(*level.names, *[""] * count))
        return Groupings(levels, self.frequencies, self.nesting.weights, self.unit)

    def innermost(self, columns: Sequence[Any], nesting: Nesting | None = None) -> list[Any]:
        """Each column's values by innermost cluster, from those by the clusters of its own level."""
        members = (nesting or self.nesting).members
        return [columns[j][own] for span, own in zip(self.spans, members, strict=True) for j in span]

    def joined(self, factors: Sequence[Matrix]) -> Matrix:
        """The blocks' factors on one diagonal."""
        whole: Matrix = [[0.0] * self.dimension for _ in range(self.dimension)]
        for j in self.added:
            whole[j][j] = constant(1.0)
        for block, factor in zip(self.blocks, factors, strict=True):
            for i, row in zip(block.columns, factor, strict=True):
                for j, entry in zip(block.columns, row, strict=True):
                    whole[i][j] = entry
        return whole

    def factor_at(self, params: Numbers) -> Matrix:
        """T for the centred columns, as constants."""
        factors = [block.moved(block.factor(params), 1) for block in self.blocks]
        return self.joined([[list(map(constant, row)) for row in factor] for factor in factors])

    def moved(self, rows: Sequence[Any], sign: int) -> list[Any]:
        """One value for each column's effect, from the user's columns to the centred ones (+1), or back (−1)."""
        moved = list(rows)
        for block in self.blocks:
            moved[block.columns[0]] = block.moved([[rows[j]] for j in block.columns], sign)[0][0]
        return moved

    def neutral(self) -> Array:
        """Search coordinates for moderate, uncorrelated effects."""
        triangles = [0.5 * np.eye(len(block.terms))[np.tril_indices(len(block.terms))] for block in self.blocks]
        return np.concatenate([np.zeros(0), *triangles])

    def searched(self, x: Tensor, triangular: bool) -> tuple[Matrix, dict[str, Tensor]]:
        """T for the centred columns at search coordinates, and the user's parameters by name.

        A factor is free in sign, so a variance of zero or a correlation of ±1 is an ordinary point. With ``triangular``
        it is lower triangular for the user's own columns, which is where plain quadrature puts its nodes.
        """
        named, factors, used = dict[str, Tensor](), [], 0
        for block in self.blocks:
            size, columns = len(block.terms), list(block.columns)
            lower = [[x[used + i * (i + 1) // 2 + j] if j <= i else 0.0 for j in range(size)] for i in range(size)]
            used += size * (size + 1) // 2
            whitening = whitener(self.z[:, columns], self.frequencies) * self.unit
            change = np.diag(1 / self.sizes[columns]) if triangular else whitening
            factor = la.product([list(row) for row in change], lower)
            factors.append(block.moved(factor, 1) if triangular else factor)
            named |= block.reported(factor if triangular else block.moved(factor, -1))
        return self.joined(factors), named


class Copies(NamedTuple):
    """Rows and clusters with the weighted clusters written out."""

    rows: Rows
    nesting: Nesting
    source: Array  # the row that each is a copy of
    innermost: Array  # likewise for the innermost clusters
    origins: tuple[Array, ...]  # and for each level's


def written_out(rows: Rows, nesting: Nesting) -> Copies | None:
    """Each weighted cluster as that many clusters, the first copies keeping their numbers. None if that cannot be."""
    weights = nesting.weights
    if nesting.copies is not None:
        return None
    if (weights == 1).all():
        same = tuple(np.arange(own.max() + 1) for own in nesting.members)
        return Copies(rows, nesting, np.arange(len(rows.cluster)), np.arange(len(nesting.parent)), same)
    if (weights % 1).any() or weights[nesting.parent[rows.cluster]].sum() > _MOST_ROWS:
        return None

    def copies(counts: Array) -> tuple[Array, Array, Array]:
        """Each copy's original and its number among that one's copies, and where an original's extra copies begin."""
        extra = counts.astype(np.int64) - 1
        begins = np.cumsum(extra) - extra
        source = np.repeat(np.arange(len(extra)), extra)
        numbers = np.concatenate([np.zeros_like(extra), np.arange(len(source)) - begins[source] + 1])
        return np.concatenate([np.arange(len(extra)), source]), numbers, len(extra) + begins - 1

    inner, inner_numbers, inner_begins = copies(weights[nesting.parent])
    source, numbers, _ = copies(weights[nesting.parent[rows.cluster]])
    rows, origins, members = rows.take(source), [], []
    cluster = np.where(numbers > 0, inner_begins[rows.cluster] + numbers, rows.cluster)
    for own in nesting.members:
        origin, _, begins = copies(weights[nesting.parent[np.unique(own, return_index=True)[1]]])
        origins.append(origin)
        members.append(np.where(inner_numbers > 0, begins[own[inner]] + inner_numbers, own[inner]))
    unweighted = Nesting(members[0], nesting.outer_columns, np.ones(len(origins[0])), tuple(members))
    return Copies(replace(rows, cluster=cluster), unweighted, source, inner, tuple(origins))


def within(rows: Rows, nesting: Nesting, chosen: Array) -> tuple[Rows, Nesting, Array]:
    """The rows of the outermost clusters that ``chosen`` marks, renumbered, and their inner clusters' old numbers."""
    part = rows.take(chosen[nesting.parent[rows.cluster]])
    clusters, codes = np.unique(part.cluster, return_inverse=True)
    outer, parent = np.unique(nesting.parent[clusters], return_inverse=True)
    copies = None if nesting.copies is None else nesting.copies[clusters]
    own = Nesting(parent, nesting.outer_columns, nesting.weights[outer], copies=copies)
    return replace(part, cluster=codes), own, clusters
