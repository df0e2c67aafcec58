"""The clusters' effects and log-likelihoods given the data, as functions of the parameters."""

from collections.abc import Sequence

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.latent.duplicates import members
from mle_reference.latent.laplace import Laplace
from mle_reference.latent.problem import MixedProblem
from mle_reference.latent.quadrature import Integral


class Conditional:
    """Accurate means and variances where there is quadrature, and otherwise the joint mode with its curvature.

    The ``nodes`` are given, or else chosen once, so that each function is smooth. Any effects that the response adds
    to a level follow that level's own, in standard units. They count only where ``added`` asks for them, or z has them.
    """

    def __init__(self, problem: MixedProblem, nodes: int = 0) -> None:
        self.problem = problem.fresh()
        self.levels = problem.integrated
        self._nodes = nodes
        self._last: tuple[Array, Array] | None = None  # a point, and the moments there
        self.spans = problem.spans

    @quiet
    def log_likelihoods(self, params: Array) -> Array:
        """One for each outermost cluster."""
        return self._integral(self.problem.coordinates(params)).values[self.problem.collapsed.cluster_of]

    @quiet
    def means(self, params: Array, added: bool = False) -> list[Array]:
        """For each level, its (clusters, columns) effects on the user's scale."""
        x = self.problem.coordinates(params)
        if self.problem.laplace:
            theta = standard_modes(self.problem, self.problem.laplace, x)
        else:
            mean = self._moments(x)[:, 0, 1:]
            theta = [mean[self._groups(depth), span] for depth, span in enumerate(self.spans)]
        loadings = self._loadings(x)
        shown = self.levels if added else self.problem.levels
        return [
            (own @ loadings[span, span].T)[:, : len(level.names)]
            for own, span, level in zip(theta, self.spans, shown, strict=True)
        ]

    def variances(self, params: Array, depth: int) -> Array:
        """The variances that go with one level's `means`."""
        count, width = len(self.levels[depth].labels), len(self.problem.levels[depth].names)
        z = [np.zeros((count * width, len(level.names))) for level in self.levels]
        clusters = [np.full(count * width, -1) for _ in self.levels]
        z[depth] = np.tile(np.eye(width), (count, 1))
        clusters[depth] = np.repeat(np.arange(count), width)
        return self.shift_variances(params, z, clusters).reshape(count, width)

    @quiet
    def shift_variances(self, params: Array, z: Sequence[Array], clusters: Sequence[Array]) -> Array:
        """The variance of `shifts` for some rows."""
        x = self.problem.coordinates(params)
        known = np.zeros((len(clusters[0]), self.problem.dimension))
        for columns, codes, span in zip(z, clusters, self.spans, strict=True):
            known[:, span.start : span.start + columns.shape[1]] = columns * (codes >= 0)[:, None]
        loads = known @ self._loadings(x)  # of θ
        if self.problem.laplace:
            return np.maximum(self._joint_variances(self.problem.laplace, x, loads, clusters), 0)
        moments = self._moments(x)
        spread = moments[:, 1:, 1:] - moments[:, 1:, :1] * moments[:, :1, 1:]
        inner = len(self.levels) - 1
        groups = np.where(clusters[inner] >= 0, self._groups(inner)[clusters[inner]], self._groups(0)[clusters[0]])
        return np.maximum(np.einsum("ia,iab,ib->i", loads, spread[groups], loads), 0)

    def _joint_variances(self, laplace: Laplace, x: Array, loads: Array, clusters: Sequence[Array]) -> Array:
        total = np.zeros(len(loads))
        for batch, joint in zip(laplace.batches, laplace.joint_modes(x), strict=True):
            index, here = np.zeros(loads.T.shape, np.int64), np.zeros(loads.T.shape, bool)
            for span, own, codes in zip(self.spans, batch.clusters, clusters, strict=True):
                position = np.minimum(np.searchsorted(own, codes), len(own) - 1)
                index[span] = batch.pattern.origins[span, None] + position
                here[span] = own[position] == codes
            if (rows := here.any(axis=0)).any():
                total[rows] += joint.curvature.variances(index[:, rows], (loads.T * here)[:, rows]) if joint else np.nan
        return total

    def _loadings(self, x: Array) -> Array:
        problem, loadings = self.problem, np.eye(self.problem.dimension)
        loadings[problem.in_factor[:, None], problem.in_factor] = problem.factors.loadings(x) * problem.unit(x)
        return loadings

    def _groups(self, depth: int) -> Array:
        """For each cluster of a level, a collapsed group that lies in it."""
        return self.problem.collapsed.group_of[self.levels[-1].codes[members(self.levels[depth].codes)]]

    def _moments(self, x: Array) -> Array:
        last = self._last
        if last is None or not np.array_equal(last[0], x):
            last = self._last = x, self._integral(x, "moments").moments
        return last[1]

    def _integral(self, x: Array, *wanted: str) -> Integral:
        if self._nodes:
            return self.problem.integral(x, self._nodes, *wanted)
        nodes, found, _ = self.problem.settle(x, *wanted)
        self._nodes = nodes if np.isfinite(found.value) else 0
        return found


def standard_modes(problem: MixedProblem, laplace: Laplace, x: Array) -> list[Array]:
    """For each level, its (clusters, columns) θ at the joint mode. They are NaN where the likelihood is zero."""
    found = [np.full((len(level.labels), len(level.names)), np.nan) for level in problem.integrated]
    for batch, joint in zip(laplace.batches, laplace.joint_modes(x), strict=True):
        if joint is not None:
            for theta, span, own in zip(found, problem.spans, batch.clusters, strict=True):
                theta[own] = joint.theta[np.arange(len(own))[:, None] + batch.pattern.origins[span]]
    return found


def shifts(effects: Sequence[Array], z: Sequence[Array], clusters: Sequence[Array]) -> Array | float:
    """z'b for some rows, summed over the levels at which their cluster is known. An unknown cluster is −1."""
    return sum(
        np.where(codes >= 0, np.einsum("ij,ij->i", columns, own[codes]), 0.0)
        for own, columns, codes in zip(effects, z, clusters, strict=True)
    )
