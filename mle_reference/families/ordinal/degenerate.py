"""Maxima that are not ordinary: separation, boundaries, crossing thresholds, and directions without information."""

from dataclasses import dataclass, field

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, listing
from mle_reference.families.ordinal.likelihood import Problem
from mle_reference.families.ordinal.search import FLAT, Summit, runs_away
from mle_reference.families.ordinal.structure import cholesky
from mle_reference.numerics.optimise import Search, judge


@dataclass
class Findings:
    """What is wrong with a maximum. ``held`` lists the directions along which nothing is estimated."""

    held: list[Array] = field(default_factory=list)
    status: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    valid: bool = True

    def span(self, count: int) -> Array:
        """Orthonormal columns that span all other directions."""
        if not self.held:
            return np.eye(count)
        _, values, right = np.linalg.svd(np.linalg.qr(np.array(self.held), mode="r"))
        return right[int(np.sum(values > 1e-7 * values.max())) :].T

    def mark(self, names: list[str], status: str) -> None:
        for name in names:
            self.status.setdefault(name, status)


def separated_directions(problem: Problem, pilot: Search) -> tuple[Array, float] | None:
    """The directions, as rows, along which the likelihood rises for ever, and how many rows they fit perfectly."""
    rows, at = problem.rows, pilot.at
    # Along such a direction the curvature is at most about the squared Newton step times the longest row, so more
    # curvature than that proves that there is none, and spares ordinary data the linear programme.
    longest = (np.einsum("ij,ij->j", rows.x, rows.x) + np.einsum("ij,ij->j", rows.nominal, rows.nominal)).max()
    if at.usable and (least := np.linalg.eigvalsh(-at.hessian)[0]) > 1e-5:
        step = at.gradient @ np.linalg.solve(-at.hessian, at.gradient)
        if least > 1e3 * step * longest:
            return None
    from mle_reference.numerics.separation import find_separation

    tops, bottoms = np.flatnonzero(rows.codes < rows.cuts), np.flatnonzero(rows.codes > 0)
    owner, cut = np.concatenate([tops, bottoms]), np.concatenate([rows.codes[tops], rows.codes[bottoms] - 1])
    bounds = np.zeros((len(owner), problem.location_count))
    np.put_along_axis(bounds, cut[:, None] + rows.cuts * np.arange(len(rows.nominal)), rows.nominal.T[owner], axis=1)
    bounds[:, problem.cut_count :] = -rows.x.T[owner]
    bounds[len(tops) :] *= -1
    order = problem.gap_slopes(np.ones((len(problem.settings), rows.cuts - 1), bool), problem.location_count)
    found = find_separation(np.vstack([bounds, order]))
    if found is None:
        return None
    directions = np.pad(found.directions.T, ((0, 0), (0, len(problem.arrays.names) - problem.location_count)))
    return directions, float(problem.frequencies[np.unique(owner[found.rows[: len(owner)]])].sum())


def settle_on_boundary(summit: Summit, findings: Findings) -> Search:
    """Set columns of T that have all but vanished to zero, if that costs no likelihood, and name the boundary."""
    problem, search = summit.objective.problem, summit.search
    factor = problem.factor(search.x)
    for least in (1e-4, 1e-9):
        reduced = cholesky(factor @ factor.T, least)
        if np.diag(reduced).all():
            return search
        x = problem.with_factor(search.x, reduced)
        at = summit.objective.evaluate(x)
        if at.value > search.at.value - 1e-7 - 1e-13 * abs(at.value):
            break
    else:
        return search
    gone = np.diag(reduced) == 0
    findings.held += list(np.eye(len(x))[problem.fixed_count :][gone[problem.rows.elements[1]]])
    arrays = problem.arrays
    for level, span, values in zip(arrays.levels, problem.spans, arrays.split(problem.report(x)).levels, strict=True):
        sds, correlations = values[: len(level.names)], values[len(level.names) :]
        zero = [name for name, sd in zip(level.sd_names, sds, strict=True) if sd == 0]
        findings.mark(zero, "boundary")
        if zero:
            findings.notes.append(
                f"Boundary fit: {listing(zero)} {'is' if len(zero) == 1 else 'are'} 0, as the clusters differ no more "
                "than chance would make them. The other standard errors take that as known; "
                "conf_int(method='profile') shows how large a value the data allow."
            )
        for block in level.blocks:
            if not gone[span][list(block)].any():
                continue
            inside = [k for k, pair in enumerate(level.pairs) if pair[0] in block]
            findings.mark([level.cor_names[k] for k in inside], "boundary")
            tied = [k for k in inside if sds[list(level.pairs[k])].all()]
            perfect = [
                f"{level.cor_names[k]} is {correlations[k]:+.0f}" for k in tied if abs(correlations[k]) > 1 - 1e-12
            ]
            if tied:
                findings.notes.append(
                    f"Boundary fit: {listing(perfect) or f'the covariance of the effects of {level.name} is singular'}"
                    ", so the data support fewer random effects than the model has. The other standard errors take "
                    "that as known; try || or drop a slope, or see conf_int(method='profile')."
                )
    return Search(x, at, search.iterations, search.message)


def uncross(problem: Problem, x: Array, findings: Findings) -> Array:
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
            "which means negative probabilities. They were held where they meet, so this is no ordinary maximum "
            "and gives no likelihood-ratio test. Merge those categories, or use a common effect or scale= instead."
        )
    )
    x = x.copy()
    x[1 : problem.rows.cuts] += np.cumsum(np.maximum(1e-12 - gaps.min(axis=0), 0))
    return x


def endless_variance(problem: Problem) -> bool:
    """Whether no cluster's responses vary, so that a larger variance always fits better."""
    arrays = problem.arrays
    return any("Intercept" in level.names and arrays.constant_clusters(level).all() for level in arrays.levels)


def find_runaways(summit: Summit, findings: Findings) -> None:
    """Name a variance or a scale effect that is heading for infinity."""
    problem, x = summit.objective.problem, summit.search.x
    arrays, endless, verdict = problem.arrays, endless_variance(problem), judge(summit.search)
    if endless or (runs_away(problem, x) and not (summit.settled and verdict.converged and not verdict.flat)):
        cause = (
            "no cluster's responses vary" if endless else "the random effects predict the responses almost perfectly"
        )
        findings.mark(arrays.names, "unbounded")
        findings.valid = False
        findings.notes.append(
            Doubt(
                f"The variance is unbounded, because {cause}, and the other parameters grow with it. The values "
                "shown are only where the search stopped. Analyse one row for each cluster, or use OrdinalGEE."
            )
        )
    reach = np.abs(arrays.split(problem.report(x)).scale) * np.ptp(arrays.scale, axis=0)
    if reach.max(initial=0) > np.log(1e4):
        names = [f"scale[{name}]" for name, far in zip(arrays.scale_names, reach > np.log(1e4), strict=True) if far]
        findings.notes.append(
            Doubt(
                f"With {listing(names)}, the latent spread differs more than 10,000-fold between rows. That happens "
                "when some rows use only one middle category, or only the two ends, and the estimate may be infinite. "
                "Merge levels, or drop the term from scale=."
            )
        )


def find_flat(search: Search, change: Array, names: list[str], findings: Findings) -> tuple[Array, Array]:
    """Hold the directions in which the likelihood is level. Returns the parameters they leave open, and them."""
    span = findings.span(len(search.x))
    values, vectors = np.linalg.eigh(-span.T @ search.at.hessian @ span)
    flat = span @ vectors[:, (np.abs(values) < FLAT) & (np.abs(search.at.gradient @ span @ vectors) < FLAT)]
    lost = np.linalg.norm(change @ flat, axis=1) > 1e-3 * np.linalg.norm(change, axis=1)
    findings.held += list(flat.T)
    if unnamed := [name for name, gone in zip(names, lost, strict=True) if gone and name not in findings.status]:
        findings.valid = False
        findings.notes.append(
            Doubt(
                f"These data do not identify {listing(unnamed, 12)}: other values fit as well, or the best one is "
                "infinite, so there is no standard error. Simplify the random effects, or the scale or nominal terms."
            )
        )
    return lost, flat
