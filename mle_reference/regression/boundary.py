"""The findings on a maximum that is not ordinary, and the effects' boundary: a variance of 0, a correlation of ±1."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note, listing
from mle_reference.latent.levels import Level, values_by_level
from mle_reference.latent.problem import FLAT, MixedProblem
from mle_reference.latent.search import MarginalSearch, onto_boundary
from mle_reference.numerics.optimise import Convergence, Search, judge


@dataclass
class Findings:
    """What is wrong with a maximum. ``held`` lists the directions along which nothing is estimated."""

    held: list[Array] = field(default_factory=list)
    status: dict[str, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    valid: bool = True  # False where the point is neither a maximum nor on the way to a supremum
    finite: bool = True  # False where it is on that way
    open: list[Array] = field(default_factory=list)  # those of the held directions along which any value fits as well
    lost: list[str] = field(default_factory=list)  # the parameters that are not identified
    shown: list[tuple[slice, Array]] = field(default_factory=list)  # parameters to report in place of the point's own
    least: float = FLAT  # a direction with less information than this has none

    def span(self, major: Array) -> Array:
        """Orthonormal columns that span all other directions, among the coordinates at these positions."""
        if not self.held:
            return np.eye(len(major))
        _, values, right = np.linalg.svd(np.linalg.qr(np.array(self.held)[:, major], mode="r"))
        return right[int(np.sum(values > 1e-7 * values.max())) :].T

    def leave_open(self, directions: Array) -> None:
        """Hold some (coordinates, directions), as the data say nothing along them."""
        self.held += list(directions.T)
        self.open += list(directions.T)

    def mark(self, names: Iterable[str], status: str) -> None:
        for name in names:
            self.status.setdefault(name, status)


def settle_on_boundary(search: MarginalSearch, findings: Findings) -> MarginalSearch:
    """Move onto a boundary that the search has all but reached, and name it."""
    if (moved := onto_boundary(search.objective, search)) is None:
        return search
    problem, x = search.objective.problem, moved.x
    gone = np.diag(problem.factors.factor(x)) == 0
    along_elements = np.eye(len(x) - problem.fixed_count, len(x), problem.fixed_count)  # a row for each element of T
    findings.held += list(along_elements[gone[problem.factors.elements[1]]])
    values = values_by_level(problem.levels, problem.report(x))
    for level, span, own in zip(problem.levels, problem.factors.spans, values, strict=True):
        _name_boundary(level, own, gone[span], findings)
    return moved


def _name_boundary(level: Level, values: Array, gone: Array, findings: Findings) -> None:
    """``gone`` marks the columns of this level's T that are zero."""
    sds, correlations = values[: len(level.names)], values[len(level.names) :]
    zero = [name for name, sd in zip(level.sd_names, sds, strict=True) if sd == 0]
    findings.mark(zero, "boundary")
    if zero:
        findings.notes.append(
            Note(
                f"Boundary fit: {listing(zero)} {'is' if len(zero) == 1 else 'are'} 0, as the clusters differ no more "
                "than chance would make them. The other standard errors take that as known;",
                "boundary",
                advice="its likelihood interval shows how large a value the data allow.",
                parameters=zero,
            )
        )
    for block in level.blocks:
        if not gone[list(block)].any():
            continue
        inside = [k for k, pair in enumerate(level.pairs) if pair[0] in block]
        findings.mark([level.cor_names[k] for k in inside], "boundary")
        tied = [k for k in inside if sds[list(level.pairs[k])].all()]
        perfect = [f"{level.cor_names[k]} is {correlations[k]:+.0f}" for k in tied if abs(correlations[k]) > 1 - 1e-12]
        if tied:
            findings.notes.append(
                Note(
                    "Boundary fit: "
                    f"{listing(perfect) or f'the covariance of the effects of {level.name} is singular'}, so the data "
                    "support fewer random effects than the model has. The other standard errors take that as known;",
                    "boundary",
                    advice="try || or drop a slope.",
                    parameters=[level.cor_names[k] for k in tied],
                )
            )


def judge_estimated(search: Search, findings: Findings) -> Convergence:
    """Judge the directions that are estimated."""
    return judge(search, findings.span(search.at.reduced.major) if findings.held else None)


def lost_in_rounding(problem: MixedProblem, x: Array) -> list[Note]:
    """A note where a slope's covariate is so far from 0 that the reported correlation cannot hold the fit."""
    if not any(level.pairs for level in problem.levels):
        return []
    found, kept = (problem.factors.factor(point) for point in (x, problem.coordinates(problem.report(x))))
    if np.abs(found @ found.T - kept @ kept.T).max() < 1e-5 * (1 + (found * found).max()):
        return []
    return [
        Doubt(
            "A random slope's covariate lies so far from 0 that its correlation with the intercept is ±1 to rounding. "
            "The coefficients hold, but predictions and the clusters' effects do not.",
            "far_origin",
            advice="Centre that covariate.",
        )
    ]
