"""Maxima that ratings make odd: separation, crossing thresholds, and variances or scales without bound."""

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, listing
from mle_reference.families.ordinal.arrays import FEW_CUTS
from mle_reference.families.ordinal.likelihood import RatingLikelihood
from mle_reference.latent.response import Term
from mle_reference.latent.search import Optimum
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.separation import find_separation
from mle_reference.regression.boundary import Findings
from mle_reference.regression.problem import Separated
from mle_reference.responses.cumulative import RatingRows

_MOST_ROUNDS = 200  # each adds a pair of rows at every cut that is violated, and a few are usual


def rules_out_separation(problem: RatingLikelihood, at: Evaluation) -> bool:
    """Whether the curvature at a point proves that no direction raises the likelihood for ever.

    Along such a direction it is at most about the squared Newton step times the longest row.
    """
    rows, count = problem.ratings, problem.location_count
    if not at.usable:
        return False
    reduced = at.reduced
    count = int(np.searchsorted(reduced.major, count))
    gradient, information = reduced.pull(at.gradient)[:count], -reduced.hessian[:count, :count]
    least, largest = np.linalg.eigvalsh(information)[[0, -1]]
    if least <= max(1e-5, 1e-10 * largest):  # under huge weights, rounding alone gives more than the first
        return False
    longest = (np.einsum("ij,ij->j", rows.x, rows.x) + np.einsum("ij,ij->j", rows.nominal, rows.nominal)).max()
    squared_step = gradient @ np.linalg.solve(information, gradient) + reduced.minor_distance(at.gradient) ** 2
    return bool(least > 1e3 * longest * squared_step)


def separated_directions(problem: RatingLikelihood) -> Separated | None:
    """Along such a direction no row's upper bound falls, no lower one rises, and no gap between thresholds shrinks."""
    if problem.thresholds:
        return _ordering_directions(problem)
    rows, unit = problem.ratings, np.eye(problem.cut_count)
    upper, lower = (Term(0, 0, columns, places).along(unit) for places, columns in zip(*rows.ends, strict=True))
    has_upper, has_lower = rows.closed
    owner = np.concatenate([np.flatnonzero(has_upper), np.flatnonzero(has_lower)])
    bounds = np.vstack([np.vstack([upper, -rows.x]).T[has_upper], np.vstack([-lower, rows.x]).T[has_lower]])
    order = problem.gap_slopes(np.ones((len(problem.settings), problem.cuts - 1), bool), problem.location_count)
    found = find_separation(np.vstack([bounds, order]))
    if found is None:
        return None
    return Separated(found.directions, float(problem.frequencies[np.unique(owner[found.rows[: len(owner)]])].sum()))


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
    ranks, highest, lowest = np.argsort(order), np.zeros(count + 1, np.int64), np.full(count + 1, len(eta) - 1)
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
    findings.mark([f"{stem}[{cut}]" for pair in cuts for cut in pair for stem in stems], "boundary")
    findings.valid = False
    findings.notes.append(
        Doubt(
            f"The nominal effects would make thresholds cross ({listing(' with '.join(pair) for pair in cuts)}), "
            "which means negative probabilities. They were held where they meet, so this is no ordinary maximum and "
            "gives no likelihood-ratio test.",
            "thresholds_cross",
            advice="Merge those categories, or use a common effect or ``scale=`` instead.",
        )
    )
    x = x.copy()
    x[1 : problem.cuts] += np.cumsum(np.maximum(1e-12 - gaps.min(axis=0), 0))
    return x


def find_runaways(problem: RatingLikelihood, optimum: Optimum, findings: Findings) -> None:
    """Name a variance or a scale effect that is heading for infinity."""
    x, arrays, endless = optimum.search.x, problem.arrays, problem.endless_variance
    if endless or (problem.runs_away(x) and not optimum.firm):
        cause = (
            "no cluster's responses vary" if endless else "the random effects predict the responses almost perfectly"
        )
        findings.mark(arrays.names, "unbounded")
        findings.valid = False
        findings.notes.append(
            Doubt(
                f"The variance is unbounded, because {cause}, and the other parameters grow with it. The values shown "
                "are only where the search stopped.",
                "unbounded",
                advice="Analyse one row for each cluster, or use OrdinalGEE.",
                parameters=arrays.names,
                severity="error",
            )
        )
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
                advice="Merge levels, or drop the term from ``scale=``.",
                parameters=names,
            )
        )


def wild_offset(problem: RatingLikelihood) -> Doubt | None:
    """A doubt where the offset, beyond what the columns can undo, spans more than any ratings could bear out."""
    rows, share = problem.ratings, problem.frequencies / problem.frequencies.sum()
    if not rows.offset.any():
        return None
    columns = np.vstack([rows.nominal, rows.x])
    if np.ptp(rows.offset - columns @ (share * rows.offset) @ columns) < 12 * np.sqrt(problem.link.variance):
        return None
    remedy = "If it is an exposure, it lacks its log: write offset(log(...))." if rows.offset.min() > 0 else ""
    return Doubt(
        f"The offset runs from {rows.offset.min():.4g} to {rows.offset.max():.4g} on the latent scale, which alone "
        "makes some responses all but impossible.",
        "offset",
        advice=f"{remedy or 'Check its units.'}",
    )
