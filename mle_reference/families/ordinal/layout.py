"""The rows as the kernels take them: sorted by cluster, with equal rows and equal clusters folded into weights.

The kernels know one shape: independent *clusters*, each made of *groups* of rows. A row's effects θ are those of
its group followed by those shared by the cluster. With two levels a cluster is one group and shares nothing;
without random effects it is one row.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, integers
from mle_reference.errors import InputError
from mle_reference.families.ordinal.structure import Arrays

MAX_NODES = 201
MAX_GRID = 60_000


class Rows(NamedTuple):
    """Standardised data, each matrix (columns, rows).

    The coordinates are the cut coefficients by column, then β, τ and the elements of T.
    """

    codes: Array
    weights: Array
    nominal: Array  # a constant, then the nominal columns
    x: Array
    scale: Array
    z: Array
    offset: Array
    groups: Array  # the row at which each group starts, and the end
    clusters: Array  # the group at which each cluster starts, and the end
    repeats: Array  # each cluster's weight
    elements: Array  # (2, elements of T): row and column
    link: int
    cuts: int
    own: int  # how many effects belong to the group


@dataclass(frozen=True)
class Folding:
    """``rows`` are the model's rows that the kernels see, in their order."""

    rows: Array
    weights: Array
    groups: Array
    clusters: Array
    repeats: Array
    cluster_of: Array  # for each of the model's outermost clusters, the one that stands for it
    group_of: Array  # the same for its innermost clusters


def kinds_of(columns: Iterable[Array], count: int) -> Array:
    """Number the distinct rows of some columns, in the order in which they first appear."""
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


def fold(arrays: Arrays) -> Folding:
    """Sort the rows, and keep one of each set of equal rows in a group and of equal clusters."""
    matrices = [arrays.x, arrays.nominal, arrays.scale, *(level.z for level in arrays.levels)]
    kinds = kinds_of([*(c for m in matrices for c in m.T), arrays.codes, arrays.offset], len(arrays.codes))
    if not arrays.levels:
        rows, none = members(kinds), np.zeros(0, np.int64)
        each = np.arange(len(rows) + 1)
        return Folding(rows, np.ones(len(rows)), each, each, np.bincount(kinds, arrays.weights), none, none)
    outer, inner = arrays.levels[0].codes, arrays.levels[-1].codes
    keys = inner * (kinds.max() + 1) + kinds
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    rows, weights = order[starts], np.add.reduceat(arrays.weights[order], starts)
    parent = outer[members(inner)]
    group_sizes, group_counts = np.bincount(inner[rows]), np.bincount(parent)
    place = np.arange(len(parent)) - _edges(group_counts)[parent]
    cluster_of = np.arange(len(group_counts))
    if kinds.max() + 1 < len(rows):
        records = np.column_stack([place[inner[rows]], kinds[rows], weights]).tobytes()
        ends = (_edges(np.bincount(outer[rows])) * 3 * weights.itemsize).tolist()
        seen: dict[bytes, int] = {}
        cluster_of = integers([seen.setdefault(records[a:b], len(seen)) for a, b in pairwise(ends)])
    kept = np.zeros(len(cluster_of), bool)
    kept[members(cluster_of)] = True
    clusters, used = _edges(group_counts[kept]), kept[outer[rows]]
    return Folding(
        rows=rows[used],
        weights=weights[used],
        groups=_edges(group_sizes[kept[parent]]),
        clusters=clusters,
        repeats=np.bincount(cluster_of, arrays.cluster_weights),
        cluster_of=cluster_of,
        group_of=clusters[cluster_of[parent]] + place,
    )


def _edges(sizes: Array) -> Array:
    return integers(np.concatenate([[0], np.cumsum(sizes)]))


def check_nodes(nodes: object, dimension: int, adaptive: bool) -> None:
    """Refuse a number of nodes that is no number, or whose grid is too large."""
    if isinstance(nodes, str) and nodes == "auto":
        return
    if isinstance(nodes, bool) or not isinstance(nodes, int | np.integer) or not 1 <= nodes <= MAX_NODES:
        raise InputError(f"nodes must be 'auto' or a whole number from 1 to {MAX_NODES}, not {nodes!r}.")
    if int(nodes) ** dimension > MAX_GRID:
        raise InputError(
            f"{nodes} nodes for each of {dimension} random effects make a grid of {int(nodes) ** dimension:,} points; "
            f"the limit is {MAX_GRID:,}. Use nodes={int(MAX_GRID ** (1 / dimension))} or fewer."
        )
    if nodes == 1 and dimension and not adaptive:
        raise InputError("One plain node ignores the random effects. For the Laplace approximation, use adaptive=True.")


def ladder(dimension: int) -> list[int]:
    """The numbers of nodes that "auto" tries in turn."""
    if not dimension:
        return [1]
    counts = {1: (7, 11, 15), 2: (5, 7, 11, 15)}.get(dimension, (3, 5, 7, 9, 11, 15))
    usable = [count for count in (*counts, 21, 31, 45, 65, 101, 151, MAX_NODES) if count**dimension <= MAX_GRID]
    return usable if len(usable) > 1 else [2, *usable]


@lru_cache(maxsize=16)
def points(nodes: int, dimension: int) -> tuple[Array, Array]:
    """The product rule for a standard normal vector: (dimension, points) nodes x, and log w + |x|²/2."""
    x, w = special.roots_hermitenorm(nodes)
    index = np.indices((nodes,) * dimension).reshape(dimension, nodes**dimension)
    return x[index], (np.log(w / w.sum()) + x * x / 2)[index].sum(axis=0)
