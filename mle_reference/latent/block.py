"""The chain rule from the rows' derivatives to the gradient and the Hessian, for a block of whole clusters.

A row depends on the coordinates only through a few *local* quantities, in this order: the response's arguments, the
linear predictor η, and the loads v = T'z, which multiply the standardised effects θ. So each integrator need only give
the derivatives by those.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple, Self, cast

import numpy as np

from mle_reference.arrays import Array, floats, integers
from mle_reference.latent import kernels
from mle_reference.latent.response import LOAD, PREDICTOR, CurvedCells, Response
from mle_reference.latent.slots import Slots
from mle_reference.numerics.bordered import Bordered, Hessian

_KEPT_ROWS = 20_000  # up to which a block is kept from one evaluation to the next
_TILE = 288  # rows whose second derivatives fit the processor's cache together


@dataclass(frozen=True, eq=False)
class ClusteredRows:
    """Collapsed and standardised data. The coordinates are the response's own, and then the elements of T."""

    response: Response
    weights: Array
    z: Array  # (r, rows), the innermost level's columns first
    groups: Array  # the row at which each group starts, and the end
    clusters: Array  # the group at which each cluster starts, and the end
    repeats: Array  # each cluster's weight
    elements: Array  # (2, elements of T): row and column
    own: int  # how many effects belong to the group
    copies: Array | None = None  # how many groups each stands for within its cluster, if not one
    thresholds: int = 0  # where they are many, the first coordinates, of which a row touches two neighbours
    added: range = range(0)  # the effects that have `CurvedCells.loads`, and a z of 0
    _whole: list["Block"] = field(default_factory=list, init=False)

    @cached_property
    def starts(self) -> Array:
        """The row at which each cluster starts, and the end."""
        return self.groups[self.clusters]

    def block(self, x: Array, start: int, stop: int) -> "Block":
        """Some clusters at x. Where a small block holds them all, what does not depend on x is worked out only once."""
        if stop - start < len(self.repeats) or len(self.weights) > _KEPT_ROWS:
            return Block(self, x, start, stop)
        if not self._whole or self._whole[0].curved:
            self._whole[:] = [Block(self, x, start, stop)]
            return self._whole[0]
        return self._whole[0].moved(x)

    @staticmethod
    def independent(response: Response, frequencies: Array, thresholds: int = 0) -> "ClusteredRows":
        """Rows without random effects."""
        count = len(frequencies)
        each, no_elements = np.arange(count + 1), np.zeros((2, 0), np.int64)
        rows = response, np.ones(count), np.zeros((0, count))
        return ClusteredRows(*rows, each, each, frequencies, no_elements, 0, thresholds=thresholds)


class _Run(NamedTuple):
    """Neighbouring rows of `Block.chain` that move one local quantity."""

    local: int
    entries: slice
    coordinates: slice


class _Routes(NamedTuple):
    runs: list[_Run]  # of the entries without places
    route: Array
    summing: Array
    loading: Array  # as `added.add_load_scores` takes them


class Block:
    """The clusters from ``start`` to ``stop``, at the coordinates x.

    The Jacobian of the local quantities is sparse, so it is kept as a list. Its entry k is ``chain[k]``, with a value
    for each row: the derivative of local quantity ``route[0, k]`` by coordinate ``route[1, k]``. For the first
    entries that coordinate is each row's own, ``places[k]``. A cluster's scores are by its `Slots`.
    """

    def __init__(self, rows: ClusteredRows, x: Array, start: int, stop: int) -> None:
        clusters = rows.clusters[start : stop + 1]
        groups = rows.groups[clusters[0] : clusters[-1] + 1]
        at = slice(groups[0], groups[-1])
        fixed = len(x) - rows.elements.shape[1]
        self.r, self.count = len(rows.z), len(x)  # of a row's effects, and of the coordinates
        self.own = rows.own
        self.nested = rows.own < self.r
        self.added = rows.added
        self._source = (rows, start, stop)
        self.repeats, self.weights = rows.repeats[start:stop], rows.weights[at]
        self.edges = groups - groups[0], clusters - clusters[0]  # as in `ClusteredRows`, but from this block's start
        self.starts = self.edges[0][self.edges[1]]  # the row at which each cluster starts, and the end
        self.groups, self.clusters = (edges[:-1] for edges in self.edges)
        self.group = np.arange(len(self.groups)).repeat(groups[1:] - groups[:-1])  # of each row
        self.cluster = np.arange(len(self.clusters)).repeat(clusters[1:] - clusters[:-1])  # of each group
        self.copies = np.ones(len(self.groups)) if rows.copies is None else rows.copies[clusters[0] : clusters[-1]]
        self.group_repeats = self.repeats[self.cluster] * self.copies if self.r else self.repeats
        self.row_repeats = self.group_repeats[self.group] if self.r else self.repeats  # of each row's group
        self._frequencies = self.weights * self.row_repeats

        # A response keeps what it has worked out about its rows, which a copy would lose.
        self._response = rows.response if len(self.weights) == len(rows.weights) else rows.response.take(at)
        self._z = rows.z[:, at]
        self.elements = rows.elements
        self._move(x)
        self.direction = floats(rows.response.direction)
        eta = arguments = len(self.direction)  # η follows the arguments among the local quantities
        self.pairs = arguments * (arguments + 1) // 2
        self.curved = hasattr(self.cells, "curvature")  # see `CurvedCells`
        terms = [term for term in self.cells.terms if len(term.columns)]
        self.chain = floats(np.concatenate([*(term.columns for term in terms), rows.z[rows.elements[0], at]]))
        places = [term.places for term in terms if term.places is not None]
        self.places = integers(np.concatenate(places) if places else np.zeros((0, len(self.weights))))
        self.slots = Slots(self.places, self.starts, rows.thresholds, self.count)
        local = {PREDICTOR: eta} | {LOAD - e: eta + 1 + effect for e, effect in enumerate(self.added)}
        shapes = [(local.get(t.argument, t.argument), t.start, len(t.columns)) for t in terms]
        self._layout = tuple(shapes), len(places), *map(tuple, rows.elements.tolist()), eta, fixed
        self.runs, self.route, *_ = _routes(*self._layout, 0)

    @property
    def by_slot(self) -> "_Routes":
        """The ``runs`` and the ``route`` to a cluster's slots, and the latter as `nodes.accumulate` takes it."""
        return _routes(*self._layout, self.count - self.slots.width)

    def _move(self, x: Array) -> None:
        fixed = len(x) - self.elements.shape[1]
        self.factor = np.zeros((self.r, self.r))
        self.factor[self.elements[0], self.elements[1]] = x[fixed:]
        self.cells = self._response.at(x[:fixed])
        self.v = np.dot(self.factor.T, self._z)
        if self.added:
            self.v[self.added] = cast(CurvedCells, self.cells).loads

    def moved(self, x: Array) -> Self:
        """The same clusters at other coordinates."""
        if self.curved:
            return type(self)(self._source[0], x, *self._source[1:])
        other = copy.copy(self)
        other._move(x)
        return other

    def shift(self, theta: Array) -> Array:
        """What the groups' (r, groups) effects add to each row's predictor."""
        return dot(self.v, theta.take(self.group, axis=1))

    def by_group(self, values: Array) -> Array:
        """Sum the last axis, of rows, within groups."""
        if not self.r:
            return values
        total = np.empty((*values.shape[:-1], len(self.groups)))
        kernels.sum_runs(
            floats(values).reshape(-1, len(self.group)), self.edges[0], total.reshape(-1, len(self.groups))
        )
        return total

    def by_cluster(self, values: Array) -> Array:
        """Sum the last axis, of groups, within clusters. Each group counts as often as it has copies."""
        return np.add.reduceat(values * self.copies, self.clusters, axis=-1) if self.nested else values

    def pooled(self, values: Array) -> Array:
        """For each group, the sum over its cluster's groups."""
        return self.by_cluster(values).take(self.cluster, axis=-1) if self.nested else values

    def scores(self, local: Array) -> Array:
        """(slots, clusters), from the rows' weighted derivatives by their local quantities."""
        total = np.zeros((self.slots.width, len(self.clusters)))
        routes = self.chain, self.by_slot.route, self.slots.of_rows
        kernels.add_scores(floats(local), *routes, self.group, self.cluster, self.copies, total)
        return total

    def gradient(self, local: Array) -> Array:
        """The weighted sum of `scores`, by coordinate, which is quicker to find."""
        total, repeats = np.zeros(self.count), self.row_repeats
        for places, column, source in zip(self.places, self.chain, self.route[0], strict=False):
            total += np.bincount(places, column * local[source] * repeats, self.count)
        for run in self.runs:
            total[run.coordinates] += self.chain[run.entries] @ (local[run.local] * repeats)
        return total

    def add_hessian(self, moments: Array, out: Hessian) -> None:
        """Add the rows' Hessians to a sum that is yet to be `symmetrised`.

        ``moments`` has the (pairs × features, rows) means of their second derivatives. With the first feature alone,
        which is 1, the result holds for the response's own coordinates only.
        """
        self._contract(moments, _mixing(tuple(self.direction.tolist()), self.r, len(moments) // self.pairs), out)

    def add_curvature(self, slopes: Array, out: Hessian) -> None:
        """Add what `CurvedCells` have beyond that, given the rows' mean derivatives by their arguments and loads."""
        added = cast(CurvedCells, self.cells).curvature(slopes * self._frequencies)
        cast(Array, out)[: len(added), : len(added)] += added

    def add_hessian_from_local(self, seconds: Array, out: Hessian) -> None:
        """The same from the (pairs, rows) second derivatives by all the local quantities."""
        self._contract(seconds, _unpacking(len(self.direction) + 1 + self.r), out)

    def _contract(self, moments: Array, mixing: Array, out: Hessian) -> None:
        if isinstance(out, Bordered):  # a later entry's place is the earlier one's, or the one below
            count = out.band.shape[1]
            into = (1 - count, count, count), out.band.reshape(-1), out.border
        else:
            into = (self.count, 1, 0), out.reshape(-1), out
        local = np.empty((*mixing.shape[:2], _TILE))
        kernels.contract(self.chain, self.route, self.places, self._frequencies, floats(moments), mixing, local, *into)

    # A value that depends on the curvature H = I − Σ w ℓ″ v v' at the mode changes by tr(B dH). The next two methods
    # carry that to the local quantities. ``table`` is from `Cells.along` at the mode, and ``adjoint_v`` is B v by row.

    def trace_by_mode(self, table: Array, adjoint_v: Array) -> Array:
        """Each row's part in the derivative of tr(B H) by the mode: −w ℓ‴ (v'Bv) v."""
        return -self.weights * (self.direction @ table[2]) * dot(adjoint_v, self.v) * self.v

    def movement(self, table: Array, mode: Array, adjoint_v: Array, multiplier: Array, *, held: bool = False) -> Array:
        """Weighted derivatives by the local quantities. ``multiplier`` is H⁻¹ times the derivative by the mode.

        ``held`` adds those of ℓ itself, with the effects held at their mode.
        """
        local = np.empty((len(self.direction) + 1 + self.r, len(self.weights)))
        given = floats(mode), floats(adjoint_v), floats(multiplier), float(held)
        kernels.movement(floats(table), self.direction, self.weights, self.v, *given, local)
        return local


def dot(left: Array, right: Array) -> Array:
    """The sums of products along the first axis, which holds the effects and mostly has just one."""
    return left[0] * right[0] if len(left) == 1 else np.einsum("ai,ai->i", left, right)


@lru_cache(maxsize=64)
def _routes(
    shapes: tuple[tuple[int, int, int], ...],
    placed: int,
    rows: tuple[int, ...],
    columns: tuple[int, ...],
    eta: int,
    fixed: int,
    unused: int,
) -> _Routes:
    """``shapes`` has each term's local quantity, first coordinate and size, and the first are ``placed`` by row.

    ``rows`` and ``columns`` place T's elements. All coordinates move down by the number of ``unused`` thresholds.
    """
    spans = list(shapes)
    for column in dict.fromkeys(columns):  # T's elements are listed column by column
        spans.append((eta + 1 + column, fixed + columns.index(column), columns.count(column)))
    runs: list[_Run] = []
    route: list[tuple[int, int]] = []
    for local, start, size in spans:
        runs.append(_Run(local, slice(len(route), len(route) + size), slice(start - unused, start - unused + size)))
        route += [(local, start - unused + j) for j in range(size)]
    first = len(route) - len(rows)
    # The kernel has the derivative by η first, and then those by the arguments.
    summing = [(e, 0 if local == eta else 1 + local, target) for e, (local, target) in enumerate(route[:first])]
    loading = [(e, local - eta - 2, target) for e, local, target in summing if local > eta + 1]
    summing = [line for line in summing if line[1] <= eta]
    summing += [(first + rows.index(a), 0, fixed - unused + len(rows) + a) for a in sorted(set(rows))]  # a row of z
    return _Routes(
        runs[placed:], np.array(route, np.int64).T.copy(), integers(np.array(summing)), integers(np.array(loading))
    )


@lru_cache(maxsize=32)
def feature_pairs(r: int) -> tuple[Array, Array]:
    """The features of θ are the products of these pairs of entries of (1, θ)."""
    first, second = np.triu_indices(r + 1)
    return first, second


@lru_cache(maxsize=32)
def _unpacking(count: int) -> Array:
    """The `_mixing` that only puts each pair in its place in the lower triangle."""
    mixing = np.zeros((count, count, count * (count + 1) // 2))
    rows, columns = np.tril_indices(count)
    mixing[rows, columns, np.arange(len(rows))] = 1.0
    return mixing


@lru_cache(maxsize=32)
def _mixing(direction: tuple[float, ...], r: int, features: int) -> Array:
    """(local, local, pairs × features): from second derivatives by the arguments to those by the local quantities.

    η moves the arguments by ``direction``, and an entry of v does so times its θ, which is why features of θ enter.
    """
    arguments = len(direction)
    action = np.vstack([np.eye(arguments), np.tile(direction, (r + 1, 1))])
    entry = np.maximum(np.arange(len(action)) - arguments, 0)  # of (1, θ), which multiplies each local quantity
    first, second = (side[:features] for side in feature_pairs(r))
    low, high = np.minimum.outer(entry, entry), np.maximum.outer(entry, entry)
    matches = (low[..., None] == first) & (high[..., None] == second)
    parts = []
    for b in range(arguments):
        for a in range(b + 1):
            part = np.outer(action[:, a], action[:, b])
            parts.append((part if a == b else part + part.T)[..., None] * matches)
    return floats(np.concatenate(parts, axis=-1))
