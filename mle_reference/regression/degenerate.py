"""The one diagnosis of a search's end: is it a maximum, on a boundary, at infinity, or on a level ridge?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, listing
from mle_reference.latent.problem import FLAT
from mle_reference.latent.search import MarginalSearch
from mle_reference.numerics.optimise import Convergence, Search, inverse_root
from mle_reference.numerics.separation import separation_note
from mle_reference.regression.boundary import Findings, judge_estimated, settle_on_boundary
from mle_reference.regression.problem import Edge, Problem, Separated

Causes = Callable[[Separated], Sequence[str]]  # describes the levels of factors behind a separation

LEVEL = 1e-5  # information, in standardised coordinates, under which the likelihood has levelled off
_SAME = 1e-7  # in log-likelihood


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What is found of a search, once it is moved onto any boundary that it had all but reached."""

    problem: Problem
    search: MarginalSearch
    findings: Findings
    convergence: Convergence  # in the directions that are estimated

    @property
    def value(self) -> float:
        return self.search.at.value if self.search.at.usable else -np.inf

    @property
    def reached(self) -> bool:
        """Whether it is a maximum or, where estimates are infinite, the supremum."""
        return bool(self.convergence.converged and self.findings.valid and self.search.settled)

    @property
    def clear(self) -> bool:
        """Whether there is no sign that another start would lead higher."""
        return self.reached and not self.convergence.flat and not self.problem.is_far(self.search.x)

    def beats(self, other: "Diagnosis") -> bool:
        """The higher end wins, and of two as high the clearer. A rule that has not settled may overstate a height."""
        if self.reached and not other.search.settled:
            return True
        clearer = (self.reached, self.clear) > (other.reached, other.clear)
        tie = 1e-6 + 1e-11 * abs(self.value)
        return self.value > (other.value - tie if clearer else other.value + tie)


def diagnose(search: MarginalSearch, separated: Separated | None, causes: Causes, maxiter: int) -> Diagnosis:
    """Find and name all that is not ordinary."""
    problem = search.objective.problem
    assert isinstance(problem, Problem)
    findings = Findings(least=problem.least_information)
    finished = search.iterations < maxiter
    if not search.at.usable:
        return Diagnosis(problem, search, findings, judge_estimated(search, findings))
    if separated is not None:
        _name_separation(problem, search, separated, causes(separated), findings)
    problem.find_runaways(search, findings)
    if findings.valid and finished:
        search = _settle_on_edges(problem, search, findings)
    if findings.valid and problem.levels:
        search = settle_on_boundary(search, findings)
    if problem.unbounded_causes and finished:
        _find_unbounded(problem, search, findings)
    if findings.least:
        _find_flat(problem, search, findings)
    return Diagnosis(problem, search, findings, judge_estimated(search, findings))


def _moved_by(problem: Problem, search: Search, directions: Array, share: float) -> list[str]:
    """The parameters that change along some directions, by over a ``share`` of what any direction could make them."""
    if not directions.size:
        return []
    own, most = (np.linalg.norm(problem.changes(search.x, by), axis=1) for by in (directions, search.at.reduced.basis))
    moved = own > share * most
    return [name for name, moves in zip(problem.names, moved, strict=True) if moves]


def _name_separation(
    problem: Problem, search: Search, separated: Separated, causes: Sequence[str], findings: Findings
) -> None:
    directions = np.pad(separated.directions, ((0, len(search.x) - len(separated.directions)), (0, 0)))
    unbounded = _moved_by(problem, search, directions, 1e-7)
    findings.leave_open(directions)
    findings.mark(unbounded, "unbounded")
    findings.finite = False
    if problem.minor is not None:  # a list of thresholds would bury the coefficients
        unbounded = [name for name in unbounded if not name.startswith("threshold[")] or unbounded
    findings.notes.append(separation_note(unbounded, round(separated.rows), causes))


def _settle_on_edges(problem: Problem, search: MarginalSearch, findings: Findings) -> MarginalSearch:
    """Move exactly onto each of the response's own boundaries, if that costs no likelihood."""
    reached: list[Edge] = []
    for edge in problem.edges(search):
        x = search.x.copy()
        x[edge.at] = edge.x
        at = search.at if np.array_equal(x, search.x) else search.objective.evaluate(x)
        if at.value > search.at.value - _SAME - 1e-13 * abs(at.value):
            search = replace(search, x=x, at=at)
            reached.append(edge)
            findings.held += list(np.eye(len(x))[edge.at])
            findings.mark(problem.names[edge.at], "boundary")
            if edge.shown is not None:
                findings.shown.append((edge.at, edge.shown))
    findings.notes += problem.edge_notes(reached)
    return search


def _find_unbounded(problem: Problem, search: Search, findings: Findings) -> None:
    """Name the response's own directions along which the search ran on until the likelihood was level."""
    size = len(search.x)
    span = Findings([*findings.held, *np.eye(size)[len(problem.linear) :]]).span(np.arange(size))
    values, vectors = np.linalg.eigh(-span.T @ search.at.hessian @ span)
    least = max(LEVEL, 1e-14 * values.max(initial=0))
    level = span @ vectors[:, (np.abs(values) < least) & (np.abs(search.at.gradient @ span @ vectors) < least)]
    if not (unbounded := _moved_by(problem, search, level, 1e-3)):
        return
    findings.leave_open(level)
    findings.mark(unbounded, "unbounded")
    findings.finite = False
    causes = problem.unbounded_causes
    cause = next(causes[start] for start in causes if any(name.startswith(start) for name in unbounded))
    findings.notes.append(
        Doubt(
            f"{listing(unbounded, 12)} {'is' if len(unbounded) == 1 else 'are'} unbounded: {cause}. No finite "
            "estimate exists, and a value shown is only where the search stopped; the other estimates and standard "
            "errors hold.",
            "unbounded",
            advice="Merge levels, drop the term, or use the posterior (``bm.sample``), whose priors keep it finite.",
            parameters=unbounded,
        )
    )


def _find_flat(problem: Problem, search: Search, findings: Findings) -> None:
    """Name any other directions in which the likelihood is level.

    A faint inflation has little information about its logit however well its chance is known, so it is left out.
    """
    reduced, size = search.at.reduced, len(search.x)
    faint = [np.eye(1, size, k)[0] for k in range(size)[problem.fading]]
    span = Findings([*findings.held, *faint]).span(reduced.major)
    hessian = span.T @ reduced.hessian @ span
    if len(hessian) and inverse_root(hessian + findings.least * np.eye(len(hessian))) is not None:
        return
    values, vectors = np.linalg.eigh(-hessian)
    level = np.abs(reduced.gradient_of(search.at.gradient) @ span @ vectors) < FLAT
    flat = reduced.moves(span @ vectors[:, level & (np.abs(values) < findings.least)])
    findings.leave_open(flat)
    findings.lost = _moved_by(problem, search, flat, 1e-3)
    if unnamed := [name for name in findings.lost if name not in findings.status]:
        findings.valid = False
        findings.notes.append(
            Doubt(
                f"These data do not identify {listing(unnamed, 12)}: other values fit as well, or the best one is "
                "infinite, so there is no standard error.",
                "not_identified",
                advice="Simplify the random effects, or drop terms.",
                parameters=unnamed,
            )
        )
