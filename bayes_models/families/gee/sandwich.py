"""The covariances of the root, from this side's own scores and information."""

import numpy as np

from bayes_models.families.gee.anchor import Anchor
from bayes_models.families.gee.working import Clusters
from bayes_models.graphs import links
from bayes_models.graphs.algebra import Array, constant
from bayes_models.search.mode import root_of
from bayes_models.tape import fold

# The power of (I − leverage)⁻¹ on each cluster's score (Mancl and DeRouen 2001; Kauermann and Carroll 2001).
_POWERS = {"robust": 0.0, "mancl-derouen": 1.0, "kauermann-carroll": 0.5}
_BATCH_CELLS = 2_000_000


def covariance_root(clusters: Clusters, anchor: Anchor, kind: str, dispersion: float | str) -> Array:
    """A root in the search's coordinates."""
    values, vectors = np.linalg.eigh(anchor.information)
    root = vectors / np.sqrt(values)  # of H⁻¹
    if kind == "model":
        return root * np.sqrt(_pearson(clusters, anchor) if dispersion == "pearson" else float(dispersion))
    scores = unit_scores(clusters, anchor) @ root
    if _POWERS[kind]:
        step = max(1, _BATCH_CELLS // clusters.p**2)
        for start in range(0, len(scores), step):
            part = scores[start : start + step]
            leverage, axes = np.linalg.eigh(root.T @ _information(clusters, anchor, start, len(part)) @ root)
            # A cluster that alone determines a direction has no score along it.
            stretch = np.where(leverage > 1 - 1e-7, np.inf, 1 - leverage) ** -_POWERS[kind]
            part[:] = np.einsum("ijk,ik,ilk,il->ij", axes, stretch, axes, part, optimize=True)
    return root @ root_of(meat(clusters, scores))


def unit_scores(clusters: Clusters, anchor: Anchor) -> Array:
    """The clusters' scores, such that H⁻¹ takes each to its cluster's pull on the root.

    Binder's (1983) sandwich has the observed information J for its bread, so a survey's are H J⁻¹ u_i.
    """
    if clusters.arrays.strata is None or anchor.separated or anchor.crossed:
        return anchor.scores
    return anchor.scores @ np.linalg.solve(_observed_information(clusters, anchor), anchor.information)


def meat(clusters: Clusters, scores: Array) -> Array:
    """The covariance of the scores' total: Σ u_i u_i', or in a survey the design's."""
    strata = clusters.arrays.strata
    if strata is None:
        return scores.T * clusters.arrays.cluster_weights @ scores
    # Each sampled unit is written out, with a score of 0 where the model has none of its rows.
    absent = strata.sampled - np.bincount(strata.of_cluster, minlength=len(strata.sampled))
    stratum = np.append(strata.of_cluster, np.repeat(np.arange(len(absent)), absent))
    scores, sampled = np.pad(scores, ((0, absent.sum()), (0, 0))), strata.sampled[stratum]
    totals = np.column_stack([np.bincount(stratum, column) for column in scores.T])
    deviations = scores - totals[stratum] / sampled[:, None]
    return deviations.T * ((1 - strata.fraction[stratum]) * sampled / np.maximum(sampled - 1, 1)) @ deviations


def _observed_information(clusters: Clusters, anchor: Anchor) -> Array:
    """Minus the Hessian of the weighted Σ log π, where a row's π is F(upper bound) − F(lower bound)."""
    arrays, basis, at = clusters.arrays, clusters.basis, anchor.margins
    code, cuts = arrays.response[:, None], np.arange(clusters.m)
    sides = 1.0 * (cuts == code) - (cuts == code - 1)
    first = sides * np.exp(np.where(sides, at.log_density - np.take_along_axis(at.log_cell, code, axis=1), -np.inf))
    second = first * fold(links.log_pdf_slope(arrays.link, constant(basis.bounds(anchor.x).clip(-700, 700))))
    identity = np.eye(clusters.m)
    by_bounds = arrays.scale_weights[:, None, None] * (first[..., None] * first[:, None] - second[..., None] * identity)
    moves = basis.carried(np.broadcast_to(identity, by_bounds.shape))
    return moves.reshape(-1, clusters.p).T @ basis.carried(by_bounds).reshape(-1, clusters.p)


def _information(clusters: Clusters, anchor: Anchor, first: int, count: int) -> Array:
    """Each of some clusters' D'V⁻¹D, as its gains times the derivatives of F(threshold − predictor)."""
    cluster = clusters.arrays.cluster - first
    rows = np.flatnonzero((cluster >= 0) & (cluster < count))
    by_bound = anchor.gain[rows] * np.exp(anchor.margins.log_density[rows])[..., None]
    total = np.zeros((count, clusters.p, clusters.p))
    for j in range(clusters.p):
        np.add.at(total[:, j], cluster[rows], clusters.basis.carried(by_bound[:, None, :, j], rows)[:, 0])
    return total


def _pearson(clusters: Clusters, anchor: Anchor) -> float:
    """Σ (y − π)²/π over rows and categories, over its degrees of freedom."""
    arrays, cells = clusters.arrays, np.exp(anchor.margins.log_cell)
    taken = arrays.response[:, None] == np.arange(arrays.categories)
    squares = np.where(taken, (1 - cells) ** 2 / np.where(taken, cells, 1), cells).sum(axis=1)
    return float(clusters.weights * arrays.scale_weights @ squares / (clusters.weights.sum() * clusters.m - clusters.p))
