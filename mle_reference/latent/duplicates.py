"""The rows as the kernels take them: sorted by cluster, with equal rows and equal clusters collapsed into weights.

The kernels know one shape: independent *clusters*, each made of *groups* of rows. A row's effects θ are those of
its group followed by those shared by the cluster. With two levels a cluster is one group and shares nothing;
without random effects it is one row.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.latent.levels import Level, has_outermost, laplace_only

_FEW_ROWS = 5_000  # with more, the work counts for more than the number of calls


@dataclass(frozen=True)
class Collapsed:
    """``rows`` are the model's rows that the kernels see, in their order."""

    rows: Array
    weights: Array
    groups: Array
    clusters: Array
    repeats: Array
    cluster_of: Array  # for each of the model's outermost clusters, or else rows, the one that stands for it
    group_of: Array  # the same for its innermost clusters
    copies: Array | None = None  # how many groups each stands for within its cluster, if not one

    @property
    def frequencies(self) -> Array:
        """How many of the model's rows each of these stands for."""
        return self.weights * self.repeats.repeat(self.groups[self.clusters[1:]] - self.groups[self.clusters[:-1]])


def kinds_of(columns: Iterable[Array], count: int) -> Array:
    """Number the distinct rows of some columns, in the order in which they first appear."""
    columns = list(columns)
    if count <= _FEW_ROWS and len(columns) > 2:
        # One pass over a mixture of the columns serves, unless it makes distinct rows look alike.
        table = np.array(columns, np.float64)
        kinds = pd.factorize((table * np.sqrt(np.pi + np.arange(len(table)))[:, None]).sum(axis=0))[0]
        if kinds.min(initial=0) == 0 and (table.take(members(kinds)[kinds], axis=1) == table).all():
            return kinds
    kinds, found = np.zeros(count, np.int64), 1
    for column in columns:
        if found == count:
            break
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if len(values) > 1:
            kinds, seen = (codes, values) if found == 1 else pd.factorize(kinds * len(values) + codes)
            found = len(seen)
    return kinds


def members(kinds: Array) -> Array:
    """The first row of each kind."""
    first = np.empty(kinds.max(initial=-1) + 1, np.int64)
    first[kinds[::-1]] = np.arange(len(kinds))[::-1]
    return first


def is_constant_within(values: Array, kinds: Array) -> Array:
    """Marks the rows whose value is that of the first row of their kind."""
    return values[members(kinds)][kinds] == values


def collapse_duplicates(
    levels: Sequence[Level], columns: Iterable[Array], row_weights: Array, cluster_weights: Array
) -> Collapsed:
    """Sort the rows, and keep one of each set of equal rows in a group and of equal clusters.

    ``columns`` are all that the response knows of a row: its value, its covariates and its offset.
    """
    return collapse_kinds(levels, row_kinds(levels, columns, len(row_weights)), row_weights, cluster_weights)


def row_kinds(levels: Sequence[Level], columns: Iterable[Array], count: int) -> Array:
    """`kinds_of` some columns and the levels' own."""
    return kinds_of([*columns, *(column for level in levels for column in level.z.T)], count)


def collapse_kinds(levels: Sequence[Level], kinds: Array, row_weights: Array, cluster_weights: Array) -> Collapsed:
    """As `collapse_duplicates`, where equal rows have the same one of some small whole numbers."""
    if laplace_only(levels):
        return _collapse_rows(levels, kinds, row_weights, cluster_weights)
    if not levels:
        kinds = pd.factorize(kinds)[0]
        rows = members(kinds)
        each = np.arange(len(rows) + 1)
        return Collapsed(rows, np.ones(len(rows)), each, each, np.bincount(kinds, row_weights), kinds, kinds)
    outer, inner = levels[0].codes, levels[-1].codes
    keys = inner * (kinds.max() + 1) + kinds
    order, new = keys.argsort(), np.ones(len(keys), bool)
    np.not_equal(keys[order[1:]], keys[order[:-1]], out=new[1:])
    starts = new.nonzero()[0]
    rows = order[starts]
    weights = np.add.reduceat(row_weights[order], starts)
    parent = outer[members(inner)]
    group_sizes, group_counts = np.bincount(inner[rows]), np.bincount(parent)
    place = np.arange(len(parent)) - edges_of(group_counts)[parent]
    cluster_of = np.arange(len(group_counts))
    copies = levels[-1].weights
    if kinds.max() + 1 < len(rows) and copies is None:
        cluster_of = _equal_runs(np.array([place[inner[rows]], kinds[rows], weights]), outer[rows])
    kept = np.zeros(len(cluster_of), bool)
    kept[members(cluster_of)] = True
    clusters, used = edges_of(group_counts[kept]), kept[outer[rows]]
    return Collapsed(
        rows=rows[used],
        weights=weights[used],
        groups=edges_of(group_sizes[kept[parent]]),
        clusters=clusters,
        repeats=np.bincount(cluster_of, cluster_weights),
        cluster_of=cluster_of,
        group_of=clusters[cluster_of[parent]] + place,
        copies=copies,
    )


def _equal_runs(records: Array, run: Array) -> Array:
    """Number the distinct runs of some (3, rows) records. A checksum finds each one's twin, which is then compared."""
    sizes = np.bincount(run)
    sums = np.bincount(run, np.sqrt((records[0] + np.e) * (records[1] + np.pi) * (records[2] + np.euler_gamma)))
    if len(set(sums.tolist())) == len(sums):
        return np.arange(len(sums))
    kinds = pd.factorize(sums)[0]
    twins, edges = members(kinds)[kinds], edges_of(sizes)
    theirs = records.take(np.arange(len(run)) + (edges[twins] - edges[:-1])[run], axis=1)
    unlike = (sizes != sizes[twins]) | (np.bincount(run, (records != theirs).any(axis=0)) > 0)
    return pd.factorize(np.where(unlike, len(kinds) + np.arange(len(kinds)), kinds))[0] if unlike.any() else kinds


def _collapse_rows(levels: Sequence[Level], kinds: Array, row_weights: Array, cluster_weights: Array) -> Collapsed:
    """For Laplace's method. Without an outermost grouping, all the rows are one cluster."""
    kinds = kinds_of([kinds, *(level.codes for level in levels)], len(kinds))
    outer, repeats = (levels[0].codes, cluster_weights) if has_outermost(levels) else (0 * kinds, np.ones(1))
    first = members(kinds)
    order, each = np.argsort(outer[first], kind="stable"), np.arange(len(repeats) + 1)
    weights = np.bincount(kinds, row_weights)[order]
    groups = edges_of(np.bincount(outer[first]))
    return Collapsed(first[order], weights, groups, each, repeats, each[:-1], each[:-1])


def edges_of(sizes: Array) -> Array:
    """Where each of some runs starts, and the end."""
    edges = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, out=edges[1:])
    return edges
