"""Centre each cluster's nodes at its conditional mode, and differentiate through that centring.

With g(θ) = Σ w ℓ − |θ|²/2, its mode m and its curvature H = L L' there, the nodes are θ = m + S x with S = L⁻ᵀ (Liu
and Pierce 1994). With three levels H is an arrow: groups meet only in the shared effects, which come last. Each
group then has its own small matrix, with its part of the shared effects' prior, and the shared corner is summed.
Arrays have the groups along their last axis.
"""

import math
from functools import cache

import numpy as np
from scipy import special

from mle_reference.arrays import Array, floats
from mle_reference.compiled import bare
from mle_reference.latent.block import Block, dot
from mle_reference.latent.modes import SecondModes, find_modes, second_modes
from mle_reference.latent.response import Cells
from mle_reference.numerics.simd import scalars

_LEAST_PIVOT = 0.01  # of H. The prior's is 1, and only rows that are not concave make it less.
_WIDEST = 1.5  # the nodes' scale, in prior standard deviations. However flat its top, g falls as fast as the prior.
_NEGLIGIBLE = -20.0  # a second mode whose g is this much lower needs no nodes


class Centring:
    """``mode`` is (r, groups) and ``root``, S, is (r, r, groups). They start as the prior's, which plain nodes use."""

    def __init__(self, block: Block) -> None:
        self.block, shape = block, (block.r, len(block.groups))
        self.prior = np.ones(shape)
        self.mode = np.zeros(shape)
        self.root = _identity(block.r).repeat(shape[1], axis=2)
        if block.nested:
            self.prior[block.own :] /= block.pooled(self.prior[0])
        self._seconds: list[SecondModes] = []  # of rows that are not concave
        self._held: Array | None = None  # the clusters whose nodes were placed otherwise, and do not follow the mode

    def adapt(self, tol: float, near: Array | None) -> None:
        """Find the highest modes, to a Newton decrement of ``tol``, from any that are known to be ``near``."""
        cells = self.block.cells
        if near is not None:
            self.mode = floats(near)
        elif (guide := cells.guide()) is not None:
            self._search(guide, 1e-2)
        self._search(cells, tol)
        if cells.concave:
            return
        self._seconds = self._second_modes()
        for level in range(len(self._seconds)):
            moves, gains = self._seconds[level]
            if (gains > 0).any():
                self.mode = self.mode + moves * (gains > 0)
                self._search(cells, tol)
                self._seconds = self._second_modes()

    def _search(self, cells: Cells, tol: float) -> None:
        density = _Clusters(self.block, cells, self.prior)
        # Curved cells are integrals themselves, whose values and slopes agree only as well as their own rule allows.
        steps, slack = (25, 0.5) if self.block.curved else (500, 0.0)
        self.mode = find_modes(density, self.mode, tol, units=self.block.cluster, steps=steps, slack=slack)[0]
        self.root, self.logs, self.table = density.root, density.logs, density.table

    def _second_modes(self) -> list[SecondModes]:
        """By group: those of its own effects, and those of any that its cluster shares."""
        block, shift = self.block, self.block.shift(self.mode)

        def scan(effects: slice, units: Array, first_groups: Array, weights: Array) -> SecondModes:
            mode = self.mode[effects, first_groups]
            second = second_modes(block, shift, weights, units[block.group], block.v[effects], mode)
            moves = np.zeros(self.mode.shape)
            moves[effects] = second.moves[:, units]
            return SecondModes(moves, second.gains[units])

        each = np.arange(len(block.groups))
        found = [scan(slice(block.own), each, each, block.weights)]
        if block.nested:
            weights = block.weights * block.copies[block.group]
            found.append(scan(slice(block.own, None), block.cluster, block.clusters, weights))
        return found

    def cover_mass(self) -> None:
        """Narrow the nodes of a flat mode, and give those of two modes the mean and covariance of a mixture.

        The mixture weighs the modes by the square roots of their densities, so that the nodes reach a minor one too.
        """
        if not self._seconds:
            return
        scales = self.root.diagonal().T
        changed = (scales > _WIDEST).any(axis=0)
        root = self.root * np.minimum(_WIDEST / scales, 1)
        covariance = np.einsum("akg,bkg->gab", root, root)
        for moves, gains in self._seconds:
            share = np.where(gains > _NEGLIGIBLE, special.expit(gains / 2), 0.0)
            self.mode, changed = self.mode + share * moves, changed | (share > 0)
            covariance += np.einsum("g,ag,bg->gab", share * (1 - share), moves, moves)
        if changed.any() and np.isfinite(covariance).all():
            self.root = floats(np.linalg.cholesky(covariance[:, ::-1, ::-1]).T[::-1, ::-1].swapaxes(0, 1))
            self._held = self.block.by_cluster(changed.astype(float)) > 0

    def log_volume(self) -> Array:
        """Each cluster's log |S|. Its groups share the log of a shared effect's scale as they share its prior."""
        return self.block.by_cluster(dot(self.prior, np.log(self.root.diagonal().T)))

    def solve(self, right: Array) -> Array:
        """H⁻¹ ``right`` = S S' ``right``, for (..., r, groups) whose shared entries are spread over the groups."""
        if len(self.root) == 1:
            return self.root[0] ** 2 * right
        half = np.einsum("akg,...ag->...kg", self.root, right)
        own = self.block.own
        if self.block.nested:
            half[..., own:, :] = self.block.pooled(half[..., own:, :])
        return np.einsum("akg,...kg->...ag", self.root, half)

    def movement(self, gradient: Array, twist: Array) -> Array:
        """What the nodes' own movement adds to each cluster's score, given E[∇g] and E[∇g x'].

        The integral changes by E[∇g]'dm + tr(B dH). Here B = −S G S', and G is half the upper triangle of
        S' E[∇g x'] + I, mirrored. Both dm and dH are sums over rows, and the multiplier
        λ = H⁻¹ (E[∇g] − Σ w ℓ‴ (v'Bv) v) carries the share of dm back to them.
        """
        block, root, own = self.block, self.root, self.block.own
        inner = np.einsum("kag,kbg->abg", root, twist) + _identity(block.r) * self.prior
        for a in range(1, block.r):
            inner[a, :a] = inner[:a, a]
        if block.nested:
            inner[own:, own:] = block.pooled(inner[own:, own:])
        adjoint = np.einsum("akg,bkg->abg", np.einsum("aig,ikg->akg", root, inner), root) / -2

        adjoint_v = (adjoint.take(block.group, axis=-1) * block.v).sum(axis=1)
        multiplier = self.solve(gradient + block.by_group(block.trace_by_mode(self.table, adjoint_v)))
        mode = self.mode.take(block.group, axis=-1)
        multiplier = multiplier.take(block.group, axis=-1)
        scores = block.scores(block.movement(self.table, mode, adjoint_v, multiplier))
        return scores if self._held is None else np.where(self._held, 0.0, scores)


@cache
def _identity(size: int) -> Array:
    return np.eye(size)[:, :, None]


class _Clusters:
    """The `Density` of a block's clusters. ``logs`` and ``table`` are from `Cells.along`, and ``root`` is S."""

    def __init__(self, block: Block, cells: Cells, prior: Array) -> None:
        self.block, self.cells = block, cells
        self.root = np.empty((block.r, *prior.shape))
        self._rows = block.direction, block.weights, block.v, *block.edges, block.copies, prior, block.own
        self._work = np.empty((2, *prior.shape)), np.empty(self.root.shape)

    def evaluate(self, theta: Array) -> Array:
        self.logs, self.table = self.cells.along(self.block.shift(theta))
        values, self._step = np.empty(len(self.block.clusters)), np.empty(theta.shape)
        given = floats(theta), floats(self.logs), floats(self.table), *self._rows
        self._decrement = _newton_step(*given, *self._work, values, self.root, self._step)
        return values

    def newton_step(self) -> tuple[Array, float]:
        return self._step, self._decrement


@bare()
def _newton_step(
    theta: Array,
    logs: Array,
    table: Array,
    direction: Array,
    weights: Array,
    v: Array,
    groups: Array,
    clusters: Array,
    copies: Array,
    prior: Array,
    own: int,
    vectors: Array,
    curvature: Array,
    values: Array,
    root: Array,
    step: Array,
) -> float:
    """Fill the last three with each cluster's g, S and S S'∇g. Gives the largest decrement, |S'∇g|², or NaN."""
    theta, logs, table, direction = scalars(theta), scalars(logs), scalars(table), scalars(direction)
    weights, v, groups, clusters = scalars(weights), scalars(v), scalars(groups), scalars(clusters)
    prior, curvature, values, root = scalars(prior), scalars(curvature), scalars(values), scalars(root)
    step = scalars(step)
    r = len(v)
    largest = 0.0
    gradient, whitened = scalars(vectors)[0], scalars(vectors)[1]  # ∇g and S'∇g
    copies = scalars(copies)
    for c in range(len(values)):
        first, last, value = clusters[c], clusters[c + 1], 0.0
        for g in range(first, last):
            for a in range(r):
                gradient[a, g] = -prior[a, g] * theta[a, g]
                value += copies[g] * gradient[a, g] * theta[a, g] / 2
                for b in range(r):
                    root[a, b, g], curvature[a, b, g] = a == b, prior[a, g] * (a == b)
            for i in range(groups[g], groups[g + 1]):
                value += copies[g] * weights[i] * logs[i]
                slope = row_curvature = 0.0
                for k in range(len(direction)):
                    slope += direction[k] * table[0, k, i]
                    row_curvature += direction[k] * table[1, k, i]
                for a in range(r):
                    load = weights[i] * v[a, i]
                    gradient[a, g] += load * slope
                    for b in range(a, r):
                        curvature[a, b, g] -= load * row_curvature * v[b, i]
        values[c] = value

        # S by symmetric elimination. A shared effect's row of H, and its entry of S'∇g, add up over the groups.
        decrement = 0.0
        for k in range(r):
            shared = k >= own
            for b in range(k, r if shared else k):
                total = 0.0
                for g in range(first, last):
                    total += copies[g] * curvature[k, b, g]
                for g in range(first, last):
                    curvature[k, b, g] = total
            total = 0.0
            for g in range(first, last):
                size, entry = abs(curvature[k, k, g]), 0.0  # a pivot of the wrong sign is reflected
                scale = math.sqrt(_LEAST_PIVOT if size < _LEAST_PIVOT else size)
                for a in range(k + 1):
                    root[a, k, g] /= scale
                    entry += root[a, k, g] * gradient[a, g]
                for b in range(k + 1, r):
                    ratio = curvature[k, b, g] / scale
                    for a in range(k + 1):
                        root[a, b, g] -= root[a, k, g] * ratio
                    for a in range(b, r):  # the groups share the loss of a shared effect as they share its prior
                        curvature[b, a, g] -= prior[k, g] * ratio * curvature[k, a, g] / scale
                whitened[k, g] = entry
                total += copies[g] * (entry if shared else entry * entry)
            for g in range(first, last if shared else first):
                whitened[k, g] = total
            decrement += total * total if shared else total
        largest = decrement if decrement > largest or decrement != decrement else largest

        for g in range(first, last):
            for a in range(r):
                step[a, g] = 0.0
                for k in range(a, r):
                    step[a, g] += root[a, k, g] * whitened[k, g]
    return largest
