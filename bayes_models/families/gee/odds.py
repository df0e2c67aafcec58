"""Local odds ratios (Touloumis, Agresti and Kateri 2013), fitted and raked by this side's own code.

The tables of two rows' responses follow log m[j, k] = row[j] + column[k] + φ u_j u_k. Raking supplies the rows and the
columns, so the score of φ or u is the association's slope times the tables' residuals.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize, special

from bayes_models.algebra import Array

if TYPE_CHECKING:
    from mle_reference.families.gee.arrays import GeeArrays

LOCAL_ODDS = ("uniform", "category-exchangeable", "time-exchangeable")
_ADDED_PAIRS = 2.0  # spread over the cells where an odds ratio is infinite
_LEAST_MARGIN = 1e-100
_LEAST_CURVATURE = 1e-4  # under this, the scores have run off or are undetermined
_WIDEST_STEP = 6.0  # between scores


@dataclass(frozen=True)
class OddsRatios:
    """A ``strength`` φ for each pair of times, or one for all, and the categories' ``scores`` u."""

    strength: Array
    scores: Array

    def correlations(self, cells: Array, times: Array) -> Array:
        """(clusters, rows, rows, K − 1, K − 1), from those rows' probabilities and times. The diagonal is left 0."""
        count, n, size = cells.shape
        times = times % len(self.strength)  # all 0 where one strength serves
        first, second = np.triu_indices(n, 1)
        sides = (np.maximum(cells[:, own], _LEAST_MARGIN).reshape(-1, size) for own in (first, second))
        found = self._between(self.strength[times[:, first], times[:, second]].ravel(), *sides)
        pairs = np.zeros((count, n, n, size - 1, size - 1))
        pairs[:, first, second] = found.reshape(count, len(first), size - 1, size - 1)
        return pairs + pairs.transpose(0, 2, 1, 4, 3)

    def _between(self, strengths: Array, one: Array, other: Array) -> Array:
        joint = rake(_association(strengths, self.scores), one, other)
        # As the determinant of each 2 × 2 table, a covariance keeps its digits where a category is almost certain.
        rest = 1 - np.eye(len(self.scores))
        covariance = joint * (rest @ joint @ rest) - (joint @ rest) * (rest @ joint)
        down, across = (np.sqrt(cells * (cells @ rest)) for cells in (one, other))
        return (covariance / down[:, :, None] / across[:, None, :])[:, :-1, :-1]


def fit_odds_ratios(arrays: "GeeArrays") -> OddsRatios:
    """The maximum likelihood fit, with the documented treatment of tables that have none."""
    tables, ranks = _tables(arrays), np.arange(float(arrays.categories))
    rising, falling = _rises(tables), _rises(tables[:, :, ::-1])
    used = rising | falling
    if not used.any():
        return OddsRatios(np.zeros((1, 1)), ranks)
    infinite = not (rising.any() and falling.any())
    smoothed = tables[used] + _ADDED_PAIRS / tables[used].size
    common = _strengths((smoothed if infinite else tables[used])[None])[0]

    if arrays.structure == "category-exchangeable":
        each = np.full(len(tables), common)
        added = np.where(rising != falling, _ADDED_PAIRS / arrays.categories**2, 0.0)[:, None, None]
        each[used] = _strengths((tables + added)[used, None])
        strength = np.zeros((arrays.time_count, arrays.time_count))
        strength[np.triu_indices(arrays.time_count, 1)] = each
        return OddsRatios(strength + strength.T, ranks)
    if arrays.structure == "uniform" or arrays.categories == 2:
        return OddsRatios(np.full((1, 1), common), ranks)
    sign = -1.0 if common < 0 else 1.0
    scores, finite = (ranks, False) if infinite else _scores(tables[used], sign, abs(common))
    if not finite:
        scores, _ = _scores(smoothed, sign, abs(_strengths(smoothed[None])[0]))
    return OddsRatios(np.full((1, 1), sign), scores)


def rake(association: Array, rows: Array, columns: Array) -> Array:
    """The (tables, K, K) joint probabilities with the odds ratios of exp(association) and these margins.

    Plain sweeps crawl under a strong association, so each is followed by a damped Newton step in the columns' effects.
    """
    joint, size = np.empty_like(association), rows.shape[1]
    effects, unmet = np.log(columns), np.arange(len(rows))
    for iteration in range(2_000):
        given_row = special.softmax(association[unmet] + effects[unmet, None], axis=2)
        joint[unmet] = given_row * rows[unmet, :, None]
        found = np.maximum(joint[unmet].sum(axis=1), 1e-300)
        ratio = columns[unmet] / found
        left = np.abs(ratio - 1).max(axis=1) > 1e-10
        unmet, given_row, found, ratio = unmet[left], given_row[left], found[left], ratio[left]
        if not len(unmet):
            break
        if iteration % 2 == 0:
            effects[unmet] += np.log(ratio)
            continue
        # The slopes of the columns' log totals. Adding ``found`` settles the shift that all effects could share.
        slopes = (1 + 1e-12) * np.eye(size) - (joint[unmet] / found[:, None]).swapaxes(1, 2) @ given_row
        step = np.linalg.solve(slopes + found[:, None], ratio[..., None] - 1)[..., 0]
        width = np.ptp(step, axis=1, keepdims=True) + 1e-300
        effects[unmet] += step * np.log1p(width) / width
    return joint


def _association(strengths: Array, scores: Array) -> Array:
    centred = scores - scores.mean()
    return np.multiply.outer(strengths, np.outer(centred, centred))


def _tables(arrays: "GeeArrays") -> Array:
    """(tables, K, K) counts: for each pair of times in turn or, without times, of all pairs of rows both ways round."""
    size, weights = arrays.categories, arrays.cluster_weights
    if not arrays.timed:
        counts = np.zeros((len(weights), size))
        np.add.at(counts, (arrays.cluster, arrays.response), 1)
        return np.einsum("i,ij,ijk->jk", weights, counts, counts[:, None] - np.eye(size))[None]
    wide = np.full((arrays.time_count, len(weights)), size, np.int8)  # a missed visit is a category more
    wide[arrays.time, arrays.cluster] = arrays.response
    tables = [
        np.bincount(np.ravel_multi_index((wide[s], wide[t]), (size + 1, size + 1)), weights, (size + 1) ** 2)
        for s, t in zip(*np.triu_indices(arrays.time_count, 1), strict=True)
    ]
    return np.reshape(tables, (-1, size + 1, size + 1))[:, :size, :size]


def _rises(tables: Array) -> Array:
    """Whether a table has two entries of which one is higher in both responses."""
    before = np.tri(tables.shape[1], k=-1)
    return (before @ tables @ before.T * tables).sum(axis=(1, 2)) > 0


def _expected(tables: Array, association: Array) -> Array:
    """The fitted counts of (..., K, K) tables."""
    flat = tables.reshape(-1, *tables.shape[-2:])
    totals = flat.sum(axis=(1, 2))[:, None]
    rows, columns = (np.maximum(flat.sum(axis=axis) / totals, _LEAST_MARGIN) for axis in (2, 1))
    joint = rake(np.broadcast_to(association, tables.shape).reshape(flat.shape).copy(), rows, columns)
    return (joint * totals[..., None]).reshape(tables.shape)


def _strengths(sets: Array) -> Array:
    """One φ for each of (sets, tables, K, K), by bisection, since its score falls as it rises."""
    ranks = np.arange(float(sets.shape[-1]))
    low, high = np.full(len(sets), -np.inf), np.full(len(sets), np.inf)
    trial = np.zeros(len(sets))
    for _ in range(40):
        residuals = sets - _expected(sets, _association(trial, ranks)[:, None])
        under = residuals.sum(axis=1) @ ranks @ ranks > 0
        low, high = np.where(under, trial, low), np.where(under, high, trial)
        outward = trial + np.where(under, 1, -1) * (1 + np.abs(trial) / 2)
        trial = np.where(np.isfinite(high - low), (low + high) / 2, outward.clip(-50, 50))
    return trial


def _scores(tables: Array, sign: float, strength: float) -> tuple[Array, bool]:
    """The scores u of the association ±u_j u_k, searched from the uniform ones, and whether their maximum is finite."""

    def loss(free: Array) -> tuple[float, Array]:
        scores = np.append(0.0, free)
        expected = _expected(tables, _association(np.array(sign), scores))
        residuals = (tables - expected).sum(axis=0)
        return special.kl_div(tables, expected + 1e-300).sum(), -sign * ((residuals + residuals.T) @ scores)[1:]

    def curvature(free: Array) -> Array:
        slopes = np.array([loss(free + h)[1] - loss(free - h)[1] for h in 1e-4 * np.eye(len(free))]) / 2e-4
        return (slopes + slopes.T) / 2

    def too_wide(free: Array) -> bool:
        return bool(np.abs(np.diff(free, prepend=0)).max() > _WIDEST_STEP)

    def stop_if_too_wide(free: Array) -> None:
        if too_wide(free):
            raise StopIteration

    start = np.sqrt(strength) * np.arange(1.0, tables.shape[1])
    limits = {"gtol": 1e-7, "maxiter": 100, "initial_trust_radius": 0.3, "max_trust_radius": 1.0}
    found = optimize.minimize(
        loss, start, method="trust-exact", jac=True, hess=curvature, callback=stop_if_too_wide, options=limits
    )
    finite = not too_wide(found.x) and np.linalg.eigvalsh(found.hess)[0] > _LEAST_CURVATURE
    return np.append(0.0, found.x), bool(finite)
