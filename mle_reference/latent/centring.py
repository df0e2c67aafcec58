"""Centre each cluster's nodes at its conditional mode, and differentiate through that centring.

With g(θ) = Σ w ℓ − |θ|²/2, its mode m and its curvature H = L L' there, the nodes are θ = m + S x with S = L⁻ᵀ (Liu
and Pierce 1994). With three levels H is an arrow: groups meet only in the shared effects, which come last. Each
group then has its own small matrix, with its part of the shared effects' prior, and the shared corner is summed.
Arrays have the groups along their last axis.
"""

from functools import cache

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent.block import Block, dot
from mle_reference.latent.modes import MODE, ROOT, newton_round
from mle_reference.latent.response import Cells


class Centring:
    """``mode`` is (r, groups) and ``root``, S, is (r, r, groups). They start as the prior's, which plain nodes use."""

    def __init__(self, block: Block) -> None:
        self.block, shape = block, (block.r, len(block.groups))
        self.prior, self.mode, self.root = np.ones(shape), np.zeros(shape), _identity(block.r).repeat(shape[1], axis=2)
        if block.nested:
            self.prior[block.own :] /= block.pooled(self.prior[0])

    def adapt(self, tol: float, near: Array | None) -> None:
        """Find the modes, to a squared Newton step of ``tol``, from any that are known to be ``near``."""
        if near is not None:
            self.mode = near
        elif (guide := self.block.cells.guide()) is not None:
            self._climb(guide, 1e-2)
        self._climb(self.block.cells, tol)

    def _climb(self, cells: Cells, tol: float) -> None:
        """Newton's method in all clusters at once. g is concave, so halving a step that fails is enough."""
        block, best = self.block, np.full(len(self.block.clusters), -np.inf)
        vectors, matrices = np.empty((5, *self.mode.shape)), np.empty((2, *self.root.shape))
        vectors[:2], vectors[2], shift = self.mode, np.nan, block.shift(self.mode)
        fixed = block.direction, block.weights, block.v, *block.edges, self.prior, block.own, tol
        for _ in range(500):
            self.logs, self.table = cells.along(shift)
            if newton_round(floats(self.logs), floats(self.table), *fixed, vectors, matrices, best, shift):
                break
        self.mode, self.root = vectors[MODE], matrices[ROOT]

    def log_volume(self) -> Array:
        """Each cluster's log |S|. Its groups share the log of a shared effect's scale as they share its prior."""
        return self.block.by_cluster(dot(self.prior, np.log(self.root.diagonal().T)))

    def solve(self, right: Array) -> Array:
        """H⁻¹ ``right`` = S S' ``right``, for (..., r, groups) whose shared entries are spread over the groups."""
        if len(self.root) == 1:
            return self.root[0] ** 2 * right
        half, own = np.einsum("akg,...ag->...kg", self.root, right), self.block.own
        if self.block.nested:
            half[..., own:, :] = self.block.pooled(half[..., own:, :])
        return np.einsum("akg,...kg->...ag", self.root, half)

    def movement(self, pull: Array, twist: Array) -> Array:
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

        bent = (adjoint.take(block.group, axis=-1) * block.v).sum(axis=1)
        multiplier = self.solve(pull + block.by_group(block.third_pull(self.table, bent)))
        mode, multiplier = self.mode.take(block.group, axis=-1), multiplier.take(block.group, axis=-1)
        return block.scores(block.movement(self.table, mode, bent, multiplier))


@cache
def _identity(size: int) -> Array:
    return np.eye(size)[:, :, None]
