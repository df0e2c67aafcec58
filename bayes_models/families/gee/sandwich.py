"""The covariances of the root, from this side's own scores and information."""

import numpy as np

from bayes_models.algebra import Array, constant
from bayes_models.families.gee.equations import Solution
from bayes_models.families.gee.working import Clusters
from bayes_models.responses import links
from bayes_models.search.replicates import Replicated, replicated
from bayes_models.search.sandwich import Units, examined
from bayes_models.tape import fold

_BATCH_CELLS = 2_000_000


def units_of(clusters: Clusters, solution: Solution) -> Units:
    """The clusters, or the outer groups that they lie in. Binder's (1983) bread is the observed information."""
    arrays, p = clusters.arrays, clusters.p
    given = arrays.cluster_weights
    every = np.arange(len(given))
    if arrays.strata is not None and not (solution.separated or solution.crossed):
        slopes = _observed_slopes(clusters, solution)
        bread = np.sum([_information(clusters, slopes, some).sum(axis=0) for some in _batches(every, p)], axis=0)
    else:
        slopes = solution.gain * np.exp(solution.margins.log_density)[..., None]
        bread = solution.information
    values, vectors = np.linalg.eigh(bread)
    axes = vectors / np.sqrt(values)

    ones = np.ones(len(given))
    if arrays.strata is None:
        weights = arrays.scale_weights.mean() * (given if arrays.sampled else ones)
    else:
        totals = np.bincount(arrays.cluster, arrays.scale_weights)
        weights = np.bincount(arrays.cluster, arrays.scale_weights**2) / totals
    unit = every if arrays.unit is None else np.unique(arrays.unit, return_inverse=True)[1]
    # A unit's score and information hold its clusters' weights, unless those count whole units that are repeated.
    factors = given if arrays.sampled or arrays.unit is not None else ones
    scores = np.column_stack([np.bincount(unit, factors * column) for column in (solution.scores @ axes).T])
    which = examined(scores, p)
    shares = np.zeros((len(which), p, p))
    for some in _batches(np.flatnonzero(np.isin(unit, which)), p):
        own = axes.T @ _information(clusters, slopes, some) @ axes * factors[some, None, None]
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


def _observed_slopes(clusters: Clusters, solution: Solution) -> Array:
    """(rows, K − 1, p): minus the derivatives of a row's weighted log π, by each bound and then by x.

    Its π is F(upper) − F(lower).
    """
    arrays, basis, at = clusters.arrays, clusters.basis, solution.margins
    code, cuts = arrays.response[:, None], np.arange(clusters.m)
    sides = 1.0 * (cuts == code) - (cuts == code - 1)  # 1 at the upper bound, and −1 at the lower
    first = sides * np.exp(np.where(sides, at.log_density - np.take_along_axis(at.log_cell, code, axis=1), -np.inf))
    second = first * fold(links.log_pdf_slope(arrays.link, constant(basis.bounds(solution.x).clip(-700, 700))))
    by_bounds = first[..., None] * first[:, None] - second[..., None] * np.eye(clusters.m)
    return basis.by_coordinates(by_bounds) * arrays.scale_weights[:, None, None]


def _information(clusters: Clusters, slopes: Array, some: Array) -> Array:
    """The information of some clusters, whose numbers must be sorted.

    ``slopes`` is minus the derivative of each row's score in each of its bounds.
    """
    rows = np.flatnonzero(np.isin(clusters.arrays.cluster, some))
    cluster = np.searchsorted(some, clusters.arrays.cluster[rows])
    total = np.zeros((len(some), clusters.p, clusters.p))
    for j in range(clusters.p):
        np.add.at(total[:, j], cluster, clusters.basis.by_coordinates(slopes[rows, None, :, j], rows)[:, 0])
    return total


def pearson_dispersion(clusters: Clusters, solution: Solution) -> float:
    """Σ (y − π)²/π over rows and categories, over its degrees of freedom."""
    arrays, cells = clusters.arrays, np.exp(solution.margins.log_cell)
    taken = arrays.response[:, None] == np.arange(arrays.categories)
    squares = np.where(taken, (1 - cells) ** 2 / np.where(taken, cells, 1), cells).sum(axis=1)
    return float(clusters.weights * arrays.scale_weights @ squares / (clusters.weights.sum() * clusters.m - clusters.p))
