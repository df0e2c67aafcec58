"""Maxima that ratings make odd: separation, crossing thresholds, and scales without bound."""

from itertools import chain

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, listing
from mle_reference.families.ordinal.arrays import FEW_CUTS
from mle_reference.families.ordinal.likelihood import RatingLikelihood
from mle_reference.latent.duplicates import kinds_of, members
from mle_reference.latent.response import Term
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.separation import find_separation
from mle_reference.regression.boundary import Findings
from mle_reference.regression.latent_scale import curvature_rules_out_separation
from mle_reference.regression.problem import Separated
from mle_reference.responses.cumulative import RatingRows

_MOST_ROUNDS = 200  # each adds a pair of rows at every cut that is violated, and a few are usual


def rules_out_separation(problem: RatingLikelihood, at: Evaluation) -> bool:
    """Whether the curvature at a point proves that no direction raises the likelihood for ever."""
    rows = problem.ratings
    longest = (np.einsum("ij,ij->j", rows.x, rows.x) + np.einsum("ij,ij->j", rows.nominal, rows.nominal)).max()
    return curvature_rules_out_separation(at, problem.location_count, longest)


def separated_directions(problem: RatingLikelihood) -> Separated | None:
    """Along such a direction nothing falls that `RatingRows.rising` names, and no gap between thresholds shrinks."""
    if problem.thresholds:
        return _ordering_directions(problem)
    rows, unit = problem.ratings, np.eye(problem.cut_count)
    kinds = kinds_of([rows.lower, rows.upper, rows.level, *rows.nominal, *rows.x], len(rows.lower))
    rows = rows.take(members(kinds))
    owners, constraints = [], []
    for lower, upper in np.unique([rows.lower, rows.upper], axis=1).T.tolist():
        at = np.flatnonzero((rows.lower == lower) & (rows.upper == upper))
        some = rows.take(at)
        sides = zip(*some.ends, strict=True)
        bounds = np.array([np.vstack([Term(0, 0, own, places).along(unit), -some.x]).T for places, own in sides])
        rising = rows.rising(lower + 1, upper)
        constraints += list(np.tensordot(rising, bounds, 1))
        owners += [at] * len(rising)
    order = problem.gap_slopes(np.ones((len(problem.settings), problem.cuts - 1), bool), problem.location_count)
    found, owner = find_separation(np.vstack([*constraints, order])), np.concatenate(owners)
    if found is None:
        return None
    return Separated(found.directions, float(problem.frequencies @ np.isin(kinds, owner[found.rows[: len(owner)]])))


def _ordering_directions(problem: RatingLikelihood) -> Separated | None:
    """The same with the thresholds eliminated: at no cut may the predictor of a row below exceed that of one above.

    Such pairs of rows are too many to list, so those that an answer violates are added until there are none.
    """
    rows, x = problem.ratings, problem.ratings.x.T
    if not x.shape[1]:
        return None
    pairs = np.hstack([_closest_pairs(rows, side * column) for column in rows.x for side in (1, -1)])
    for _ in range(_MOST_ROUNDS):
        pairs = np.unique(pairs, axis=1)
        if (found := find_separation(x[pairs[1]] - x[pairs[0]])) is None:
            return None
        # The open directions must hold too, so the answer is nudged along each.
        tried = found.inside + 1e-5 * np.vstack([0 * found.inside, found.directions.T, -found.directions.T])
        closest = np.hstack([_closest_pairs(rows, x @ each) for each in tried])
        margins = (x[closest[1]] - x[closest[0]]) @ tried.T
        known = np.isin(closest[0] * len(x) + closest[1], pairs[0] * len(x) + pairs[1])
        if not (violated := (margins.min(axis=1) < -1e-11) & ~known).any():
            break
        pairs = np.hstack([pairs, closest[:, violated]])
    assert found is not None
    eta = x @ found.inside
    below, above = _closest_pairs(rows, eta)
    directions = np.vstack([(x[below] + x[above]) @ found.directions / 2, found.directions])
    gaps = np.flatnonzero(eta[above] - eta[below] > 1e-7)
    if len(gaps) <= FEW_CUTS:  # in a gap a threshold may lie anywhere
        directions = np.hstack([directions, np.arange(len(directions))[:, None] == gaps])
    cuts = np.r_[np.nan, (eta[below] + eta[above]) / 2, np.nan]
    perfect = (cuts[rows.upper + 1] - eta > 1e-8) | (eta - cuts[rows.lower + 1] > 1e-8)
    return Separated(directions, float(problem.frequencies[perfect].sum()))


def _closest_pairs(rows: RatingRows, eta: Array) -> Array:
    """(2, cuts): the row with the highest predictor of those below each cut, and that with the lowest above it."""
    order, count = np.argsort(eta), rows.cuts.count
    ranks = np.argsort(order)
    highest = np.zeros(count + 1, np.int64)
    lowest = np.full(count + 1, len(eta) - 1)
    np.maximum.at(highest, rows.upper, ranks)
    np.minimum.at(lowest, rows.lower + 1, ranks)
    return order[np.array([np.maximum.accumulate(highest)[:-1], np.minimum.accumulate(lowest[::-1])[::-1][1:]])]


def uncross(problem: RatingLikelihood, x: Array, findings: Findings) -> Array:
    """Where the penalty holds two thresholds together, close what it left of their overlap, and say so."""
    gaps, arrays = problem.gaps(x), problem.arrays
    if not (gaps < 0).any():
        return x
    findings.held += list(problem.gap_slopes(gaps < 0, len(x)))
    cuts = [(arrays.cuts[k], arrays.cuts[k + 1]) for k in np.flatnonzero((gaps < 0).any(axis=0))]
    stems = ("threshold", *arrays.nominal_names)
    findings.mark([f"{stem}[{cut}]" for cut in chain(*cuts) for stem in stems], "boundary")
    findings.valid = False
    findings.notes.append(
        Doubt(
            f"The nominal effects would make thresholds cross ({listing(' with '.join(pair) for pair in cuts)}), "
            "which means negative probabilities. They were held where they meet, so this is not an ordinary maximum "
            "and gives no likelihood-ratio test.",
            "thresholds_cross",
            advice="Merge those categories, or use a common effect or ``scale=`` instead. For one item that skips a "
            "category, move its higher answers down by one.",
        )
    )
    x = x.copy()
    lifts = np.cumsum(np.maximum(1e-12 - gaps.min(axis=0), 0))
    x[: problem.cut_count] += np.outer(problem.constant, np.append(0, lifts)).ravel()
    return x


def find_extreme_scale(problem: RatingLikelihood, x: Array, findings: Findings) -> None:
    """Name a scale effect that may be heading for infinity."""
    arrays = problem.arrays
    if not arrays.scale_names:
        return
    reach = np.abs(arrays.split(problem.report(x)).scale) * np.ptp(arrays.scale, axis=0)
    if reach.max() > np.log(1e4):
        names = [f"scale[{name}]" for name, far in zip(arrays.scale_names, reach > np.log(1e4), strict=True) if far]
        findings.least = 0.05  # on such a ridge the search stops anywhere, and what curvature is left is chance
        findings.notes.append(
            Doubt(
                f"With {listing(names)}, the latent spread differs more than 10,000-fold between rows. That happens "
                "when some rows use only one middle category, or only the two ends, and the estimate may be infinite.",
                "extreme_scale",
                advice="Merge levels, or drop the term from ``scale=``. Recode any item that is worded in reverse.",
                parameters=names,
            )
        )
