"""What quadrature adds to Laplace's approximation, one grouping at a time, with its exact gradient.

With the other groupings' effects held at the joint mode, one grouping's clusters are independent, so adaptive
Gauss-Hermite quadrature applies: a cluster's nodes are m + S x, where S S' is the inverse of its own block of H. The
first part of the correction is that rule's gap from Laplace's value.

Once a grouping is integrated out, the other effects are no longer at their mode. Their gradient ρ is the change in the
rows' slopes when those are averaged over the nodes, and the second part is the gain of one Newton step, ρ'H⁻¹ρ/2.
With many people and few items it is about a quarter of the whole. Where huge effects fit the rows almost perfectly, H
all but vanishes and that quadratic means nothing, so a gain G counts as c tanh(G/c), with c a share of −Σ w ℓ.

For the gradient, write that gain as λ'ρ − λ'Hλ/2 and hold the step λ = H⁻¹ρ still, as it is the maximum.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array
from mle_reference.compiled import bare
from mle_reference.latent import rules
from mle_reference.latent.block import Block, dot
from mle_reference.latent.curvature import JointMode
from mle_reference.latent.duplicates import members
from mle_reference.numerics.simd import WIDTH, filled, largest, scalars, total, vectors, where
from mle_reference.numerics.tails import exponential

_MOST_KEPT = 80_000_000  # numbers of the response at the nodes. With more, it is evaluated again for each of four uses.
_MOST_GAIN = 0.25  # that share. Sound fits gain under a tenth of it.
_SLAB = 25_000  # rows by nodes in one call to the response


@dataclass(frozen=True)
class Correction:
    """The sum over the groupings, and its derivatives with the mode θ and the curvature H as inputs of their own."""

    values: Array  # by independent cluster
    local: Array  # by each row's local quantities, with its weight
    by_mode: Array  # by θ
    adjoint_v: Array  # B v for each row, where the correction changes by tr(B dH)


class Workspace:
    """Memory that serves one evaluation after another, as fresh memory would cost more than the arithmetic."""

    def __init__(self) -> None:
        self._numbers = np.empty(0)

    def holding(self, size: int) -> Array:
        if len(self._numbers) < size:
            self._numbers = np.empty(size)
        return self._numbers


def correction(block: Block, joint: JointMode, nodes: int, workspace: Workspace) -> Correction:
    """With one node there is nothing to add."""
    size, rows = len(joint.theta), len(block.weights)
    local = np.zeros((len(block.direction) + 1 + block.r, rows))
    found = Correction(np.zeros(len(block.groups)), local, np.zeros(size), np.zeros((block.r, rows)))
    if nodes > 1:
        pattern = joint.curvature.pattern
        mode = joint.theta.take(pattern.index)
        for span in pattern.spans:
            _OneGrouping(block, joint, span, dot(block.v, mode), nodes, workspace).add_to(found)
        # So far the rows' predictors were taken as given, but they are v'θ.
        by_predictor = np.dot(block.direction, local[: len(block.direction)], out=local[-block.r - 1])
        local[-block.r :] += by_predictor * mode
        found.by_mode[:] += pattern.gathered(by_predictor * block.v)
    return found


class _OneGrouping:
    """The quadrature of the effects that have this ``span`` of v. ``shift`` is v'θ at the mode."""

    def __init__(
        self, block: Block, joint: JointMode, span: slice, shift: Array, nodes: int, workspace: Workspace
    ) -> None:
        self.block, self.joint, self.span, self.workspace = block, joint, span, workspace
        self.v = block.v[span]
        self.cluster, self.places = joint.curvature.pattern.clusters_of(span)
        self.count = self.places.shape[1]
        self.grid, self.products, self.log_weights = rules.padded_grid(nodes, len(self.v))
        curvatures = -block.weights * (block.direction @ joint.table[1])
        self.root = _inverse_root(self._cross(curvatures * self.v, self.v) + np.eye(len(self.v))[:, :, None])
        self.row_root = self.root.take(self.cluster, axis=-1)
        self.loads = np.vstack([shift, np.einsum("aki,ai->ki", self.row_root, self.v)]).T  # of (1, x)
        self._kept: list[tuple[int, Array, Array]] = []

    def add_to(self, found: Correction) -> None:
        block, joint, root, span = self.block, self.joint, self.root, self.span
        weights, direction, pattern = block.weights, block.direction, joint.curvature.pattern
        mode = joint.theta[self.places]

        # The gap, from each node's g less that at the mode. The rule's log|S| is Laplace's too.
        placing = np.concatenate([mode[:, None], root], axis=1)  # (m, S), which multiplies (1, x)
        chances = np.einsum("ajc,akc->cjk", placing, placing / -2).reshape(self.count, -1) @ self.products
        self._add_over_rows(weights, np.append(1.0, 0 * direction), chances)
        gaps = dot(mode, mode) / 2 - np.bincount(self.cluster, weights * joint.logs)
        _normalise(chances, self.log_weights, gaps)
        found.values[:] += np.bincount(block.group[members(self.cluster)], gaps)

        # The other effects' step.
        excess = -(direction @ joint.table[0])
        for start, firsts, _ in self._at_nodes(curvature=False):
            _add_mean_slopes(start, self.cluster, direction, chances, firsts, excess)
        excess *= weights
        gradient = pattern.gathered(excess * block.v)
        gradient[self.places] = 0.0
        step = joint.curvature.solve(gradient).take(pattern.index)
        whole = dot(step, block.v)
        moved = whole - dot(step[span], self.v)  # λ'ρ = Σ moved · excess
        trust = self._add_gain(block.by_group(moved * excess) / 2, found)
        step, moved = trust * step, trust * moved
        found.adjoint_v[:] -= step * (whole / 2)
        step[span] = 0.0
        found.local[-block.r :] += excess * step

        # λ'ρ is a mean over the nodes, so it also changes as their chances do.
        tilted = np.zeros(chances.shape)
        self._add_over_rows(weights * moved, np.append(0.0, direction), tilted)
        tilted += 1 - np.einsum("cq,cq->c", chances, tilted)[:, None]
        tilted *= chances
        arguments = len(direction)
        means = np.empty((arguments + len(root), len(weights)))
        work = np.empty(self.grid.shape[1])
        for start, firsts, seconds in self._at_nodes(curvature=True):
            _row_means(start, self.cluster, direction, moved, chances, tilted, self.grid, firsts, seconds, work, means)
        found.local[:arguments] += weights * (means[:arguments] - joint.table[0] - moved * joint.table[1])

        # The nodes move with m and S, and S with H, as in `Centring.movement`.
        by_loads, moments = weights * means[arguments:], self.products @ tilted.T
        by_placing = -np.einsum("ajc,jkc->akc", placing, moments.reshape(len(self.grid), len(self.grid), -1))
        found.local[-block.r :][span] += np.einsum("aki,ki->ai", self.row_root, by_loads)
        found.by_mode[self.places] += by_placing[:, 0] + mode
        inner = np.einsum("kac,kbc->abc", root, self._cross(self.v, by_loads) + by_placing[:, 1:])
        for a in range(1, len(inner)):
            inner[a, :a] = inner[:a, a]
        adjoint = np.einsum("akc,bkc->abc", np.einsum("aic,ikc->akc", root, inner), root) / -2
        found.adjoint_v[span] += np.einsum("abi,bi->ai", adjoint.take(self.cluster, axis=-1), self.v)

    def _add_gain(self, gains: Array, found: Correction) -> Array:
        """Add c tanh(G/c) with its derivatives through c, and give each row its cluster's derivative by G."""
        block, joint = self.block, self.joint
        limits = np.maximum(-_MOST_GAIN * block.by_group(block.weights * joint.logs), 1e-100)
        shares = np.tanh(gains / limits)
        trust = 1 - shares * shares
        found.values[:] += limits * shares
        by_logs = -_MOST_GAIN * (shares - trust * gains / limits)
        found.local[: len(block.direction)] += by_logs[block.group] * block.weights * joint.table[0]
        return trust[block.group]

    def _cross(self, left: Array, right: Array) -> Array:
        """Σ left right' over each cluster's rows: (left, right, clusters)."""
        return np.array([[np.bincount(self.cluster, one * other) for other in right] for one in left])

    def _add_over_rows(self, weights: Array, mixture: Array, sums: Array) -> None:
        """Add a ``mixture`` of each row's ℓ and its first derivatives to the (clusters, nodes) ``sums``."""
        for start, firsts, _ in self._at_nodes(curvature=False):
            _add_by_cluster(start, self.cluster, weights, mixture, firsts, sums)

    def _at_nodes(self, curvature: bool) -> Iterable[tuple[int, Array, Array]]:
        """Slabs of rows: where each starts, and what `Cells.at_nodes` fills. They are kept unless too large."""
        block = self.block
        if len(block.weights) * self.grid.shape[1] * (1 + len(block.direction) + block.pairs) > _MOST_KEPT:
            return self._slabs(block.pairs if curvature else 0, keep=False)
        self._kept = self._kept or list(self._slabs(block.pairs, keep=True))
        return self._kept

    def _slabs(self, pairs: int, keep: bool) -> Iterator[tuple[int, Array, Array]]:
        """Unless they are to be kept, each overwrites the last."""
        width, arguments = self.grid.shape[1], len(self.block.direction)
        step = max(1, _SLAB // width)
        rows = len(self.loads) if keep else step
        memory = self.workspace.holding(rows * width * (1 + arguments + pairs))
        border = rows * width * (1 + arguments)
        all_firsts = memory[:border].reshape(rows, 1 + arguments, width)
        all_seconds = memory[border : border + rows * width * pairs].reshape(rows, pairs, width)
        for start in range(0, len(self.loads), step):
            shifts = self.loads[start : start + step] @ self.grid
            at = slice(start, start + len(shifts)) if keep else slice(len(shifts))
            self.block.cells.at_nodes(start, shifts, all_firsts[at], all_seconds[at])
            yield start, all_firsts[at], all_seconds[at]


def _inverse_root(matrices: Array) -> Array:
    """The upper triangular S with S S' the inverse of each of (r, r, clusters) matrices, which it overwrites."""
    root = np.eye(len(matrices))[:, :, None].repeat(matrices.shape[-1], axis=2)
    for k in range(len(matrices)):
        pivot = np.sqrt(matrices[k, k])
        ratios = matrices[k, k + 1 :] / pivot
        root[:, k] /= pivot
        root[:, k + 1 :] -= root[:, k, None] * ratios
        matrices[k + 1 :, k + 1 :] -= ratios[:, None] * ratios
    return root


@bare()
def _add_by_cluster(start: int, cluster: Array, weights: Array, mixture: Array, firsts: Array, sums: Array) -> None:
    for i in range(len(firsts)):
        own = vectors(sums)[scalars(cluster)[start + i]]
        for a in range(len(mixture)):
            load = scalars(weights)[start + i] * scalars(mixture)[a]
            values = vectors(firsts)[i, a]
            for q in range(0, len(own) if load else 0, WIDTH):  # ℓ may be −inf where it has no part
                own[q] += load * values[q]


@bare()
def _normalise(logs: Array, log_weights: Array, out: Array) -> None:
    """Turn each cluster's ``logs`` at the nodes into chances, and add the log of their weighted sum to ``out``."""
    for c in range(len(logs)):
        own, top, mass = vectors(logs)[c], filled(-math.inf), filled(0.0)
        for q in range(0, len(own), WIDTH):
            own[q] += vectors(log_weights)[q]
            top = where(own[q] > top, own[q], top)
        highest = largest(top)
        for q in range(0, len(own), WIDTH):
            own[q] = exponential(own[q] - highest)[0]
            mass += own[q]
        for q in range(0, len(own), WIDTH):
            own[q] *= 1 / total(mass)
        scalars(out)[c] += highest + math.log(total(mass))


@bare()
def _add_mean_slopes(start: int, cluster: Array, direction: Array, chances: Array, firsts: Array, out: Array) -> None:
    """Add each row's Dℓ, averaged over its cluster's nodes."""
    for i in range(len(firsts)):
        own = vectors(chances)[scalars(cluster)[start + i]]
        mean = filled(0.0)
        for a in range(len(direction)):
            for q in range(0, len(own), WIDTH):
                mean += scalars(direction)[a] * own[q] * vectors(firsts)[i, 1 + a, q]
        scalars(out)[start + i] += total(mean)


@bare()
def _row_means(
    start: int,
    cluster: Array,
    direction: Array,
    moved: Array,
    chances: Array,
    tilted: Array,
    grid: Array,
    firsts: Array,
    seconds: Array,
    work: Array,
    out: Array,
) -> None:
    """The derivatives of Σ (tilted · ℓ + moved · chances · Dℓ) over the nodes: by each argument, then by S'v."""
    arguments, slopes = len(direction), vectors(work)
    for i in range(len(firsts)):
        j = start + i
        plainly = vectors(chances)[scalars(cluster)[j]]
        tilt = vectors(tilted)[scalars(cluster)[j]]
        for a in range(arguments):
            mean = filled(0.0)
            for q in range(0, len(tilt), WIDTH):
                curvature = filled(0.0)
                for b in range(arguments):
                    pair = a * (a + 1) // 2 + b if b < a else b * (b + 1) // 2 + a
                    curvature += scalars(direction)[b] * vectors(seconds)[i, pair, q]
                term = tilt[q] * vectors(firsts)[i, 1 + a, q] + scalars(moved)[j] * plainly[q] * curvature
                mean += term
                slopes[q] = scalars(direction)[a] * term + (slopes[q] if a else filled(0.0))
            scalars(out)[a, j] = total(mean)
        for k in range(1, len(grid)):
            mean = filled(0.0)
            for q in range(0, len(tilt), WIDTH):
                mean += slopes[q] * vectors(grid)[k, q]
            scalars(out)[arguments + k - 1, j] = total(mean)
