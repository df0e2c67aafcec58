"""The covariances of the root, from this side's own scores and information."""

import numpy as np

from bayes_models.algebra import Array, constant
from bayes_models.families.gee.equations import Solution
from bayes_models.families.gee.working import Clusters
from bayes_models.responses import links
from bayes_models.search import sandwich
from bayes_models.search.replicates import Replicated, replicated
from bayes_models.search.sandwich import POWERS, Units, examined
from bayes_models.tape import fold

_BATCH_CELLS = 2_000_000


def covariance_root(clusters: Clusters, solution: Solution, kind: str, dispersion: float | str) -> Array:
    """A root in the search's coordinates."""
    units = units_of(clusters, solution, leverages=bool(POWERS.get(kind)) and clusters.arrays.strata is None)
    if kind == "model":
        return units.axes * np.sqrt(_pearson(clusters, solution) if dispersion == "pearson" else float(dispersion))
    return sandwich.covariance_root(units, kind)


def units_of(clusters: Clusters, solution: Solution, leverages: bool = True) -> Units:
    """The clusters, or the outer groups that they lie in. Binder's (1983) bread is the observed information."""
    arrays, bread, information = clusters.arrays, solution.information, _information
    if arrays.strata is not None and not (solution.separated or solution.crossed):
        information = _observed_information
        every = np.arange(len(arrays.cluster_weights))
        bread = np.sum([information(clusters, solution, some).sum(axis=0) for some in _batches(every, clusters.p)], 0)
    values, vectors = np.linalg.eigh(bread)
    axes = vectors / np.sqrt(values)
    given = arrays.cluster_weights
    ones = np.ones(len(arrays.cluster_weights))
    weights = arrays.scale_weights.mean() * (given if arrays.sampled else ones)
    if arrays.strata is not None:
        weights = np.divide(*(np.bincount(arrays.cluster, arrays.scale_weights**power) for power in (2, 1)))
    unit = np.arange(len(given)) if arrays.unit is None else np.unique(arrays.unit, return_inverse=True)[1]
    # A unit's score and information hold its clusters' weights, unless those count whole units that are repeated.
    factors = given if arrays.sampled or arrays.unit is not None else ones
    scores = np.column_stack([np.bincount(unit, factors * column) for column in (solution.scores @ axes).T])
    which = examined(scores, clusters.p) if leverages else np.arange(0)
    shares = np.zeros((len(which), clusters.p, clusters.p))
    members = np.flatnonzero(np.isin(unit, which))
    for some in _batches(members, clusters.p) if leverages else ():
        own = axes.T @ information(clusters, solution, some) @ axes * factors[some, None, None]
        np.add.at(shares, np.searchsorted(which, unit[some]), own)
    repeats, weights = (np.bincount(unit, each) / np.bincount(unit) for each in (given / factors, weights))
    return Units(axes, scores, which, shares, repeats, weights, arrays.strata, _replicated(clusters, solution, axes))


def _batches(members: Array, size: int) -> list[Array]:
    return np.array_split(members, 1 + len(members) * size**2 // _BATCH_CELLS)


def _replicated(clusters: Clusters, solution: Solution, axes: Array) -> Replicated | None:
    """With replicate weights each row is a cluster."""
    if (replicates := clusters.arrays.replicates) is None or solution.separated or solution.crossed:
        return None

    def score(x: Array, factors: Array) -> Array:
        with np.errstate(all="ignore"):
            at = clusters.margins(x)
            return factors @ clusters.scores(at, clusters.independent_gain(at)[0])

    return replicated(replicates, score, lambda points: points @ clusters.basis.to_user.T, solution.x, axes)


def _observed_information(clusters: Clusters, solution: Solution, some: Array) -> Array:
    """For each of some rising clusters, minus the Hessian of its weighted Σ log π. A row's π is F(upper) − F(lower)."""
    arrays, basis, at = clusters.arrays, clusters.basis, solution.margins
    code, cuts = arrays.response[:, None], np.arange(clusters.m)
    sides = 1.0 * (cuts == code) - (cuts == code - 1)
    first = sides * np.exp(np.where(sides, at.log_density - np.take_along_axis(at.log_cell, code, axis=1), -np.inf))
    second = first * fold(links.log_pdf_slope(arrays.link, constant(basis.bounds(solution.x).clip(-700, 700))))
    rows, identity = np.flatnonzero(np.isin(arrays.cluster, some)), np.eye(clusters.m)
    first = first[rows]
    second = second[rows]
    total = np.zeros((len(some), clusters.p, clusters.p))
    by_bounds = first[..., None] * first[:, None] - second[..., None] * identity
    moves = basis.carried(np.broadcast_to(identity, by_bounds.shape), rows) * arrays.scale_weights[rows, None, None]
    bends = basis.carried(by_bounds, rows)
    cluster = np.searchsorted(some, arrays.cluster[rows])
    for j in range(clusters.p):
        np.add.at(total[:, j], cluster, np.einsum("rk,rkp->rp", moves[:, :, j], bends))
    return total


def _information(clusters: Clusters, solution: Solution, some: Array) -> Array:
    """Each of some rising clusters' D'V⁻¹D, as its gains times the derivatives of F(threshold − predictor)."""
    rows = np.flatnonzero(np.isin(clusters.arrays.cluster, some))
    cluster, count = np.searchsorted(some, clusters.arrays.cluster), len(some)
    by_bound = solution.gain[rows] * np.exp(solution.margins.log_density[rows])[..., None]
    total = np.zeros((count, clusters.p, clusters.p))
    for j in range(clusters.p):
        np.add.at(total[:, j], cluster[rows], clusters.basis.carried(by_bound[:, None, :, j], rows)[:, 0])
    return total


def _pearson(clusters: Clusters, solution: Solution) -> float:
    """Σ (y − π)²/π over rows and categories, over its degrees of freedom."""
    arrays, cells = clusters.arrays, np.exp(solution.margins.log_cell)
    taken = arrays.response[:, None] == np.arange(arrays.categories)
    squares = np.where(taken, (1 - cells) ** 2 / np.where(taken, cells, 1), cells).sum(axis=1)
    return float(clusters.weights * arrays.scale_weights @ squares / (clusters.weights.sum() * clusters.m - clusters.p))
