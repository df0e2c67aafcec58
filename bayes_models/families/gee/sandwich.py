"""The covariances of the root, from this side's own scores and information."""

import numpy as np

from bayes_models.families.gee.anchor import Anchor
from bayes_models.families.gee.working import Clusters
from bayes_models.graphs.algebra import Array
from bayes_models.search.mode import root_of

# The power of (I − leverage)⁻¹ on each cluster's score (Mancl and DeRouen 2001; Kauermann and Carroll 2001).
_POWERS = {"robust": 0.0, "mancl-derouen": 1.0, "kauermann-carroll": 0.5}
_BATCH_CELLS = 2_000_000


def covariance_root(clusters: Clusters, anchor: Anchor, kind: str, dispersion: float | str) -> Array:
    """A root in the search's coordinates."""
    values, vectors = np.linalg.eigh(anchor.information)
    root = vectors / np.sqrt(values)  # of H⁻¹
    if kind == "model":
        return root * np.sqrt(_pearson(clusters, anchor) if dispersion == "pearson" else float(dispersion))
    scores = anchor.scores @ root
    if _POWERS[kind]:
        step = max(1, _BATCH_CELLS // clusters.p**2)
        for start in range(0, len(scores), step):
            part = scores[start : start + step]
            leverage, axes = np.linalg.eigh(root.T @ _information(clusters, anchor, start, len(part)) @ root)
            # A cluster that alone determines a direction has no score along it.
            stretch = np.where(leverage > 1 - 1e-7, np.inf, 1 - leverage) ** -_POWERS[kind]
            part[:] = np.einsum("ijk,ik,ilk,il->ij", axes, stretch, axes, part, optimize=True)
    return root @ root_of(scores.T * clusters.arrays.cluster_weights @ scores)


def _information(clusters: Clusters, anchor: Anchor, first: int, count: int) -> Array:
    """Each of some clusters' D'V⁻¹D, as its gains times the derivatives of F(threshold − predictor)."""
    cluster, m = clusters.arrays.cluster - first, clusters.m
    rows = np.flatnonzero((cluster >= 0) & (cluster < count))
    by_bound = anchor.gain[rows] * np.exp(anchor.margins.log_density[rows])[..., None]
    by_predictor, total = -by_bound.sum(axis=1), np.zeros((count, clusters.p, clusters.p))
    np.add.at(total[:, :m], cluster[rows], by_bound)
    for j, column in enumerate(clusters.design[rows].T):
        np.add.at(total[:, m + j], cluster[rows], column[:, None] * by_predictor)
    return total


def _pearson(clusters: Clusters, anchor: Anchor) -> float:
    """Σ (y − π)²/π over rows and categories, over its degrees of freedom."""
    arrays, cells = clusters.arrays, np.exp(anchor.margins.log_cell)
    taken = arrays.response[:, None] == np.arange(arrays.categories)
    squares = np.where(taken, (1 - cells) ** 2 / np.where(taken, cells, 1), cells).sum(axis=1)
    return float(clusters.weights * arrays.scale_weights @ squares / (clusters.weights.sum() * clusters.m - clusters.p))
