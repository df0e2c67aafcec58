"""Centre each cluster's nodes at its conditional mode, and differentiate through that centring.

With g(θ) = Σ w ℓ − |θ|²/2, its mode m and its curvature H = L L' there, the nodes are θ = m + S x with S = L⁻ᵀ (Liu
and Pierce 1994). With three levels H is an arrow: groups meet only in the shared effects, which come last. Each
group then has its own small matrix, with its part of the shared effects' prior, and the shared corner is summed.
Arrays have the groups along their last axis.
"""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.block import Block
from mle_reference.latent.response import Cells


class Centring:
    """``mode`` is (r, groups) and ``root``, S, is (r, r, groups). They start as the prior's, which plain nodes use."""

    def __init__(self, block: Block) -> None:
        self.block, self.identity = block, np.eye(block.r)[:, :, None]
        self.prior = np.ones((block.r, len(block.groups)))
        if block.nested:
            self.prior[block.own :] /= block.pooled(self.prior[0])
        self.mode, self.root = np.zeros_like(self.prior), self.identity * np.ones(len(block.groups))

    def adapt(self, tol: float) -> None:
        """Find the modes, to a squared Newton step of ``tol``."""
        if self.block.modes is not None:
            self.mode = self.block.modes
        elif (guide := self.block.cells.guide()) is not None:
            self._climb(guide, 1e-2)
        self._climb(self.block.cells, tol)

    def _climb(self, cells: Cells, tol: float) -> None:
        """Newton's method in all clusters at once. g is concave, so halving a step that fails is enough."""
        block, trial, step = self.block, self.mode, np.full_like(self.mode, np.nan)
        linear = block.weights * block.v
        square, ridge = -linear * block.v[:, None], self.identity * self.prior
        best = np.full(len(block.groups), -np.inf)
        for _ in range(500):
            self.logs, self.table = cells.along(block.shift(trial))
            (slope, bend), penalty = block.direction @ self.table[:2], self.prior * trial
            value = block.pooled(block.by_group(block.weights * self.logs) - (penalty * trial).sum(axis=0) / 2)
            pull = block.by_group(linear * slope) - penalty
            self.root = self._inverse_root(block.by_group(square * bend) + ridge)
            newton = self.solve(pull)
            rose = value >= best - 1e-11 * (1 - best)
            # A cluster whose likelihood is zero has NaN in its step, which ends the search and reaches the total.
            if rose.all():
                self.mode, best, step = trial, value, newton
                if not block.pooled((newton * pull).sum(axis=0)).max() > tol:
                    return
            else:
                self.mode, best = np.where(rose, trial, self.mode), np.where(rose, value, best)
                step = np.where(rose, newton, step / 2)
                if np.isnan(step).any():
                    return
            trial = self.mode + step

    def _inverse_root(self, curvature: Array) -> Array:
        """S, by symmetric elimination. The groups' Schur complements add up to the shared one."""
        if len(curvature) == 1:
            return 1 / np.sqrt(curvature)
        block, root = self.block, self.identity * np.ones(curvature.shape[-1])
        for k in range(block.r):
            if k == block.own:
                curvature[k:, k:] = block.pooled(curvature[k:, k:])
            pivot = np.sqrt(curvature[k, k])
            root[:, k] /= pivot
            if k + 1 < block.r:
                column = curvature[k, k + 1 :] / pivot
                curvature[k + 1 :, k + 1 :] -= column * column[:, None]
                root[:, k + 1 :] -= root[:, k, None] * column
        return root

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
        inner = np.einsum("kag,kbg->abg", root, twist) + self.identity * self.prior
        for a in range(1, block.r):
            inner[a, :a] = inner[:a, a]
        if block.nested:
            inner[own:, own:] = block.pooled(inner[own:, own:])
        adjoint = np.einsum("akg,bkg->abg", np.einsum("aig,ikg->akg", root, inner), root) / -2

        bent = (adjoint.take(block.group, axis=-1) * block.v).sum(axis=1)
        multiplier = self.solve(pull + block.by_group(block.third_pull(self.table, bent)))
        mode, multiplier = self.mode.take(block.group, axis=-1), multiplier.take(block.group, axis=-1)
        return block.scores(block.movement(self.table, mode, bent, multiplier))
