"""The marginal likelihood for any groupings, by Laplace's approximation at the joint mode of all the effects.

With g(θ) = Σ w ℓ − |θ|²/2, the value is g − log|H|/2 at the mode, where H is g's observed curvature. With more than
one node, a `correction` by quadrature is added. The gradient is exact: it includes the change of H and the movement of
the mode. Independent clusters are taken a few at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import cast

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.errors import InputError, listing
from mle_reference.latent.block import Block, ClusteredRows
from mle_reference.latent.correction import Workspace, correction
from mle_reference.latent.curvature import Curvature, JointMode, Pattern
from mle_reference.latent.duplicates import members
from mle_reference.latent.levels import Level, has_outermost
from mle_reference.latent.modes import find_modes, second_modes
from mle_reference.latent.quadrature import Integral
from mle_reference.latent.response import LOAD, Cells, CurvedCells
from mle_reference.numerics.bordered import dense

MAX_DENSE = 5_000  # effects outside the largest grouping that depend on each other
_BATCH = 250  # small clusters are gathered until they have this many such effects
_STEP = 2e-7
_CURVED_STEP = 1e-5  # for rows that are integrals themselves, and have fewer good digits
_CURVED_SLACK = 0.01  # by which their values may seem to fall along their own slopes
_TOL = 1e-19  # of the Newton decrement at a mode. log|H| is not stationary there, so the mode must be exact.
_NEAR = 0.01  # within this of its point, a rough Hessian is no rougher than a new one


def dense_sizes(levels: Sequence[Level]) -> Array:
    """For each independent cluster, the number of its effects outside its largest grouping."""
    outer = levels[0].codes if has_outermost(levels) else np.zeros_like(levels[0].codes)
    effects = np.array([np.bincount(outer[members(level.codes)]) * len(level.names) for level in levels])
    return effects.sum(axis=0) - effects.max(axis=0)


def check_size(levels: Sequence[Level]) -> None:
    """Refuse a dense matrix that is too large, before it is allocated."""
    if (size := int(dense_sizes(levels).max())) > MAX_DENSE:
        counts = listing(f"{level.name} has {len(level.labels):,} levels" for level in levels)
        raise InputError(
            f"Outside the largest grouping there are {size:,} random effects that depend on each other ({counts}); "
            f"the limit is {MAX_DENSE:,}. Drop slopes or rare levels from the smaller groupings, or fit a sample."
        )


@dataclass(frozen=True)
class Batch:
    """The independent clusters from ``start`` to ``stop``."""

    start: int
    stop: int
    pattern: Pattern
    clusters: list[Array]  # for each level, the model's own number of each of its clusters here, rising
    cluster_of: Array  # each effect's independent cluster, counted from ``start``


@dataclass
class _LastMode:
    """A batch's last mode, the coordinates at which it was found, and how it moves with them if that is known."""

    x: Array
    joint: JointMode
    tangents: Array | None
    derivatives: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # those found there, by nodes


def batches_of(rows: ClusteredRows, levels: Sequence[Level], picked: Array, spans: Sequence[slice]) -> list[Batch]:
    """``picked`` are the model's rows that ``rows`` holds."""
    numbers = np.cumsum(dense_sizes(levels)) // _BATCH
    batches = []
    for start, stop in pairwise([*np.flatnonzero(np.diff(numbers, prepend=-1)).tolist(), len(numbers)]):
        edges = rows.groups[start : stop + 1]
        found = [np.unique(level.codes[picked[edges[0] : edges[-1]]], return_inverse=True) for level in levels]
        pattern = Pattern([codes for _, codes in found], spans)
        cluster_of = np.empty(pattern.size, np.int64)
        cluster_of[pattern.index] = np.repeat(np.arange(stop - start), np.diff(edges))
        batches.append(Batch(start, stop, pattern, [clusters for clusters, _ in found], cluster_of))
    return batches


class Laplace:
    """Each search for a mode starts from the last one found, so a new object is needed to repeat a result exactly."""

    def __init__(self, rows: ClusteredRows, batches: Sequence[Batch]) -> None:
        self.rows, self.batches, self._workspace = rows, batches, Workspace()
        self._last: dict[int, _LastMode] = {}
        self._rough: tuple[Array, Array] | None = None  # where the last rough Hessian was found, by any rule, and it

    @quiet
    def integrate(self, x: Array, nodes: int, *wanted: str) -> Integral:
        """``wanted`` is as for `integrate`, but a "hessian" only guides the search, unlike an "exact hessian"."""
        p, repeats = len(x), self.rows.repeats
        values, gradient = np.full(len(repeats), -np.inf), np.zeros(p)
        rough, exact = "hessian" in wanted, "exact hessian" in wanted
        hessian = np.zeros((p, p) if rough or exact else 0)
        scores = np.zeros((len(repeats), p if "scores" in wanted or "outer" in wanted else 0))
        if rough and self._rough and np.abs(x - self._rough[0]).max() < _NEAR:
            hessian, rough = self._rough[1], False
        for batch in self.batches:
            block, at = Block(self.rows, x, batch.start, batch.stop), slice(batch.start, batch.stop)
            if (joint := self._joint_mode(batch, block, x)) is None:
                break
            known = self._last[batch.start].derivatives
            if nodes not in known:
                known[nodes] = self._derivatives(block, joint, nodes)
            added, local = known[nodes]
            prior = np.bincount(batch.cluster_of, joint.theta**2 + joint.curvature.log_pivots) / 2
            values[at] = block.by_group(block.weights * joint.logs) - prior + added
            own = block.gradient(local)
            gradient += own
            if scores.size:
                scores[at] = dense(block.slots.by_coordinate(block.scores(local)))
            if rough or exact:
                hessian += self._hessian(batch, block, joint, x, nodes, own, exact=exact)
        if rough and np.isfinite(values).all():
            self._rough = x.copy(), hessian
        values = np.fmax(values, -np.inf)  # NaN counts as impossible
        outer = scores.T * repeats @ scores
        return Integral(values, np.zeros(0), gradient, hessian, outer, float(values @ repeats), scores=scores)

    def _hessian(
        self, batch: Batch, block: Block, joint: JointMode, x: Array, nodes: int, gradient: Array, *, exact: bool
    ) -> Array:
        """By differences of the gradient along the mode's tangent, so that no mode is searched again.

        The rough one does that only for T, loads and a dispersion or scale, where log|H| holds much of the curvature.
        For the thresholds and coefficients it takes that of g.
        """
        mixed = _mixed_derivatives(batch.pattern, block, joint)
        tangents, p = joint.curvature.solve(mixed.T).T, len(x)
        self._last[batch.start].tangents = tangents
        short = _CURVED_STEP if block.curved else _STEP

        def differences(first: int, step: float) -> Array:
            moves = zip(step * np.eye(p)[first:], step * tangents[first:], strict=True)
            there = [self._gradient(batch.pattern, block.moved(x + dx), joint.theta + dt, nodes) for dx, dt in moves]
            return (np.array(there) - gradient) / step

        if not exact:
            linear = cast(CurvedCells, block.cells).linear if block.curved else len(block.direction)
            own = [LOAD, *np.flatnonzero(block.direction[:linear] == 0)]
            spreads = [term.start for term in block.cells.terms if term.argument in own and len(term.columns)]
            fixed = min([*spreads, p - self.rows.elements.shape[1]])
            shift = batch.pattern.shift(block.v, joint.theta)
            hessian = (mixed * block.repeats[batch.cluster_of]) @ tangents.T
            block.add_hessian(block.cells.at_shift(shift, True)[1], hessian)
            if block.curved and not block.added:
                block.add_curvature(joint.table[0], hessian)
            hessian[fixed:] = differences(fixed, short)
            sizes = np.abs(hessian.diagonal())
            if short * sizes.max() > 1e-2 * sizes.min() > 0:  # huge counts curve the gradient even within that step
                hessian[fixed:] = (hessian[fixed:] + differences(fixed, -short)) / 2
            hessian[:, fixed:] = hessian[fixed:].T.copy()
            return (hessian + hessian.T) / 2
        hessian = differences(0, short)
        sizes = np.abs(np.linalg.eigvalsh(np.nan_to_num(hessian + hessian.T)))
        if sizes.min() < 1e-3 * sizes.max():  # a one-sided difference would blur the weakest direction
            hessian = (hessian + differences(0, -short)) / 2
        return (hessian + hessian.T) / 2

    def _gradient(self, pattern: Pattern, block: Block, theta: Array, nodes: int) -> Array:
        """The gradient, with ``theta`` taken for the mode."""
        logs, table = block.cells.along(pattern.shift(block.v, theta))
        curvature = Curvature(pattern, block.v, -block.weights * (block.direction @ table[1]))
        return block.gradient(self._derivatives(block, JointMode(theta, logs, table, curvature), nodes)[1])

    def _derivatives(self, block: Block, joint: JointMode, nodes: int) -> tuple[Array, Array]:
        """The correction's values, and the derivatives of the whole log-likelihood by the local quantities."""
        pattern, table = joint.curvature.pattern, joint.table
        added = correction(block, joint, nodes, self._workspace)
        mode = joint.theta.take(pattern.index)
        adjoint_v = added.adjoint_v - 0.5 * joint.curvature.inverse_loads()
        multiplier = joint.curvature.solve(added.by_mode + pattern.gathered(block.trace_by_mode(table, adjoint_v)))
        return added.values, added.local + block.movement(
            table, mode, adjoint_v, multiplier.take(pattern.index), held=True
        )

    @quiet
    def joint_modes(self, x: Array) -> list[JointMode | None]:
        """Each batch at its mode, or None where its likelihood is zero."""
        return [self._joint_mode(batch, Block(self.rows, x, batch.start, batch.stop), x) for batch in self.batches]

    def _joint_mode(self, batch: Batch, block: Block, x: Array) -> JointMode | None:
        if not block.cells.possible:
            return None
        joint = None
        last = self._last.get(batch.start)
        pattern = batch.pattern
        if last is not None:
            if np.array_equal(x, last.x):
                return last.joint
            theta = last.joint.theta + (0.0 if last.tangents is None else (x - last.x) @ last.tangents)
            joint = _AllEffects(pattern, block, block.cells, last.joint.curvature).search(theta, steps=15)
        if joint is None:
            theta, guide = np.zeros(pattern.size), block.cells.guide()
            if guide is not None and (near := _AllEffects(pattern, block, guide).search(theta)):
                theta = near.theta
            joint = _AllEffects(pattern, block, block.cells).search(theta)
        if joint is None:
            return None
        if not block.cells.concave:
            joint = _highest(block, joint)
        self._last[batch.start] = _LastMode(x.copy(), joint, None if last is None else last.tangents)
        return joint


class _AllEffects:
    """The joint `Density` of a batch's effects.

    An older ``curvature`` serves for as long as it gains digits faster than a new one would for its cost.
    """

    def __init__(self, pattern: Pattern, block: Block, cells: Cells, curvature: Curvature | None = None) -> None:
        self.pattern, self.block, self.cells, self.curvature = pattern, block, cells, curvature
        self._decrement = np.inf
        self._least_progress = 0.1 if pattern.cost > 2 else 1e-4  # the ratio of one decrement to the last

    def search(self, theta: Array, steps: int = 200) -> JointMode | None:
        slack = _CURVED_SLACK if self.block.curved else 0.0
        theta, found = find_modes(self, theta, _TOL, steps=steps, slack=slack)
        return JointMode(theta, self.logs, self.table, self.curvature) if found and self.curvature else None

    def evaluate(self, theta: Array) -> Array:
        self.logs, self.table = self.cells.along(self.pattern.shift(self.block.v, theta))
        self._theta = theta
        self._value = self.block.weights @ self.logs - theta @ theta / 2
        return np.array([self._value])

    def newton_step(self) -> tuple[Array, float]:
        """It reports arrival only with g's own curvature at this point, which Laplace's approximation needs."""
        pattern, v, before = self.pattern, self.block.v, self._decrement
        slope, curvature = self.block.weights * (self.block.direction @ self.table[:2])
        gradient = pattern.gathered(slope * v) - self._theta
        if not np.isfinite(self._value):
            return gradient, np.nan
        if self.curvature is not None:
            step = self.curvature.solve(gradient)
            self._decrement = step @ gradient
            if _TOL < self._decrement < self._least_progress * before:
                return step, self._decrement
        self.curvature = Curvature(pattern, v, -curvature)
        if not (concave := self.curvature.usable):
            self.curvature = Curvature(pattern, v, np.maximum(-curvature, 0))
        if not self.curvature.usable:
            return gradient, np.nan
        step = self.curvature.solve(gradient)
        self._decrement = step @ gradient
        if not concave:
            return step, np.inf
        # With very large effects or weights, rounding keeps the decrement from falling any further.
        stalled = before / 4 < self._decrement < 1e-13
        return step, 0.0 if stalled else self._decrement


def _highest(block: Block, joint: JointMode) -> JointMode:
    """One grouping at a time, search again from the clusters' second modes wherever those are higher."""
    pattern = joint.curvature.pattern
    for span in pattern.spans:
        clusters, places = pattern.clusters_of(span)
        shift = pattern.shift(block.v, joint.theta)
        second = second_modes(block, shift, block.weights, clusters, block.v[span], joint.theta[places])
        if (higher := second.gains > 0).any():
            theta = joint.theta.copy()
            theta[places] += second.moves * higher
            joint = _AllEffects(pattern, block, block.cells).search(theta) or joint
    return joint


def _mixed_derivatives(pattern: Pattern, block: Block, joint: JointMode) -> Array:
    """(coordinates, effects): how each coordinate changes the gradient of g by θ. H⁻¹ makes that the mode's move."""
    slope, curvature = block.weights * (block.direction @ joint.table[:2])
    local = np.vstack([block.weights * joint.table[1], curvature, curvature * joint.theta.take(pattern.index)])
    mixed = np.zeros((block.count, pattern.size))
    first_load = len(block.direction) + 1
    for entry, (column, (source, target)) in enumerate(zip(block.chain, block.route.T, strict=True)):
        change = local[source] * column * block.v
        if source >= first_load:  # an element of T also changes v itself
            change[source - first_load] += slope * column
        if entry < len(block.places):
            np.add.at(mixed, (block.places[entry], pattern.index), change)
        else:
            mixed[target] += pattern.gathered(change)
    return mixed
