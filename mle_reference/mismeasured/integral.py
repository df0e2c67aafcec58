"""The likelihood of a run of whole clusters, over their effects and each row's true values.

As in `latent.quadrature`, the score is the mean of the conditional score over the nodes, and the Hessian is the mean
conditional Hessian plus the score's variance. Without a grouping each row is a cluster, with one node.
"""

from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.compiled import kernel
from mle_reference.latent import rules
from mle_reference.latent.response import Cells
from mle_reference.mismeasured.blur import ETA, LONGEST_STEP, VARIANCE
from mle_reference.mismeasured.part import Part
from mle_reference.mismeasured.truth import Given, Sloped


class Clusters(NamedTuple):
    """The run's random effects."""

    starts: Array  # the row at which each cluster starts
    z: Array  # (r, rows)
    factor: Array  # T
    elements: Array  # (2, elements of T): row and column


class _Term(NamedTuple):
    """``columns`` are the derivatives of one of a jet's quantities by the coordinates ``at``, times θ[effect]."""

    quantity: int
    at: slice
    columns: Array
    effect: int | None = None


class Run:
    """``values`` has each cluster's log-likelihood of its responses, given its readings."""

    def __init__(
        self, part: Part, cells: Cells, eta: Array, given: Given, clusters: Clusters | None, nodes: int
    ) -> None:
        self.part, self.cells, self.given, self.clusters = part, cells, given, clusters
        eta = eta + given.shift
        if clusters is None:
            self.jet = part.blurred(cells, eta[:, None], given.variance, nodes)
            self.values = self.jet.value[:, 0]
            return
        self.cluster = np.repeat(np.arange(len(clusters.starts)), np.diff(clusters.starts, append=len(eta)))
        loads = clusters.z.T @ clusters.factor
        mode, root = self._centred(eta, loads, clusters.starts, min(nodes, 5))
        points, log_weights = rules.points(nodes, len(clusters.z))
        self.theta = mode[:, :, None] + root @ points  # (clusters, r, nodes)
        shift = eta[:, None] + np.einsum("na,naq->nq", loads, self.theta[self.cluster])
        self.jet = part.blurred(cells, shift, given.variance, nodes)
        logs = np.add.reduceat(self.jet.value, clusters.starts) - (self.theta**2).sum(axis=1) / 2 + log_weights
        top = np.maximum(logs.max(axis=1, keepdims=True), -1e300)
        total = np.exp(logs - top).sum(axis=1, keepdims=True)
        self.shares = np.exp(logs - top) / np.maximum(total, 1.0)
        self.values = (top + np.log(total))[:, 0] + np.log(np.einsum("gaa->ga", root)).sum(axis=1)
        self._row_shares = self.shares[self.cluster]

    def moments(self) -> Array:
        """(clusters, r + 1, r + 1): the mean of (1, θ)(1, θ)' given the data."""
        padded = np.concatenate([np.ones_like(self.theta[:, :1]), self.theta], axis=1)
        return (padded * self.shares[:, None]) @ padded.mT

    def row_slopes(self) -> Array:
        """(2, rows): the first two derivatives of the log-likelihood in each row's predictor."""
        slope, bend = self.jet.first[ETA], self.jet.second[ETA, ETA]
        mean = self._mean(slope)
        return np.array([mean, self._mean(bend + (slope - mean[:, None]) ** 2)])

    def derivatives(self, design: Array, own: int) -> tuple[Array, Array]:
        """The (coordinates, clusters) scores and the Hessian, with the readings' density included.

        The coordinates are the response's ``own``, those of the (coefficients, rows) design, the `Truth` and T.
        """
        given, jet, clusters = self.given, self.jet, self.clusters
        assert isinstance(given, Sloped)
        truth = slice(own + len(design), own + len(design) + len(given.of_c))
        terms = [_Term(t.argument, slice(t.start, t.start + len(t.columns)), t.columns) for t in self.cells.terms]
        terms = [term for term in terms if len(term.columns)]
        terms += [
            _Term(ETA, slice(own, truth.stop), np.vstack([design, given.of_c])),
            _Term(VARIANCE, truth, given.of_v),
        ]
        for i, (a, b) in enumerate(clusters.elements.T if clusters else ()):
            terms.append(_Term(ETA, slice(truth.stop + i, truth.stop + i + 1), clusters.z[a : a + 1], b))  # type: ignore[union-attr]
        size = terms[-1].at.stop
        half = np.zeros((size, size))
        for i, one in enumerate(terms):
            for other in terms[: i + 1]:
                bend = self._mean(self._times(self._times(jet.second[one.quantity, other.quantity], one), other))
                half[one.at, other.at] += one.columns @ (other.columns * (bend / 2 if other is one else bend)).T
        hessian = half + half.T
        hessian[truth, truth] += given.hessian(self._mean(jet.first[ETA]), self._mean(jet.first[VARIANCE]))
        if clusters is None:
            scores = np.zeros((size, len(self.values)))
            for term in terms:
                scores[term.at] += term.columns * jet.first[term.quantity, :, 0]
            scores[truth] += given.of_density
            return scores, hessian
        at_nodes = np.zeros((size, *self.shares.shape))
        for term in terms:
            slopes = floats(self._times(jet.first[term.quantity], term))
            _accumulate(floats(term.columns), slopes, self.cluster, at_nodes[term.at])
        scores = np.einsum("pgq,gq->pg", at_nodes, self.shares)
        spread = ((at_nodes - scores[..., None]) * np.sqrt(self.shares)).reshape(size, -1)
        scores[truth] += np.add.reduceat(given.of_density, clusters.starts, axis=1)
        return scores, hessian + spread @ spread.T

    def _mean(self, values: Array) -> Array:
        """(rows, nodes) values averaged over their cluster's effects, given its data."""
        return values[:, 0] if self.clusters is None else np.einsum("nq,nq->n", values, self._row_shares)

    def _times(self, values: Array, term: _Term) -> Array:
        return values if term.effect is None else values * self.theta[self.cluster, term.effect]

    def _centred(self, eta: Array, loads: Array, starts: Array, nodes: int) -> tuple[Array, Array]:
        """Each cluster's mode of θ, and a triangular root of the inverse curvature there."""
        mode, identity = np.zeros((len(starts), loads.shape[1])), np.eye(loads.shape[1])
        for _ in range(80):
            shift = eta + np.einsum("na,na->n", loads, mode[self.cluster])
            jet = self.part.blurred(self.cells, shift[:, None], self.given.variance, nodes)
            pull = np.add.reduceat(loads * jet.first[ETA], starts) - mode
            bend = np.nan_to_num(np.maximum(-jet.second[ETA, ETA], 0), posinf=0)
            curvature = np.add.reduceat((loads * bend)[:, None] * loads[:, :, None], starts) + identity
            step = np.linalg.solve(curvature, pull[..., None])[..., 0]
            reach = np.maximum.reduceat(np.abs(np.einsum("na,na->n", loads, step[self.cluster])), starts)
            mode += step * np.minimum(1, LONGEST_STEP / reach)[:, None]
            if not (reach * np.sqrt(np.abs((step * pull).sum(axis=1)))).max() > 0.01:
                break
        return mode, np.linalg.inv(np.linalg.cholesky(curvature)).mT


@kernel()
def _accumulate(columns: Array, slopes: Array, cluster: Array, out: Array) -> None:
    """Add to ``out``, (coordinates, clusters, nodes), each row's columns times its (rows, nodes) slopes."""
    for p in range(len(columns)):
        for i in range(len(cluster)):
            for q in range(slopes.shape[1]):
                out[p, cluster[i], q] += columns[p, i] * slopes[i, q]
