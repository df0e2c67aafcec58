"""The climb to the maximum, and the choice of nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, choose, counted, flag, listing
from mle_reference.latent import rules
from mle_reference.latent.finishing import Finish
from mle_reference.latent.levels import Level, cholesky, has_outermost
from mle_reference.latent.problem import FLAT, Marginal, MixedProblem, error_change
from mle_reference.latent.scouting import corrected_maximum
from mle_reference.numerics.covariance import COVARIANCES
from mle_reference.numerics.optimise import Evaluation, Search, check_limits, judge, maximise

FEW_NODES = 7  # under this many adaptive nodes, a Hessian that holds them still is too rough to report
TOL = 1e-6
STILL_ERRORS = 0.005  # the share by which the last increase of nodes may change a standard error
_SAMPLE = "The random effects are very large or very many; the posterior (``bm.sample``) needs no quadrature."
_MANY_EFFECTS = 5  # from which each rule costs over ten times the one before


@dataclass(frozen=True)
class Settings:
    """The keywords of a mixed model's ``fit``."""

    method: str
    nodes: int | str
    adaptive: bool
    cov: str
    tol: float
    maxiter: int

    @classmethod
    def checked(cls, levels: Sequence[Level], cluster_weights: Array, parameters: int, **given: Any) -> Self:
        """``given`` holds the user's value for each field, and None for the default ``tol``."""
        method, nodes, cov, tol, maxiter = (given[name] for name in ("method", "nodes", "cov", "tol", "maxiter"))
        adaptive = flag("adaptive", given["adaptive"])
        choose("method", method, ["newton", "scoring"])
        choose("covariance", cov, list(COVARIANCES))
        rules.check_nodes(nodes, levels, adaptive)
        tol = (1e-4 if method == "scoring" else TOL) if tol is None else tol
        check_limits(tol, maxiter)
        if levels and not has_outermost(levels) and (method == "scoring" or cov != "observed"):
            asked = "``method='scoring'``" if method == "scoring" else f"``cov={cov!r}``"
            raise InputError(
                f"{asked} needs independent clusters, and with {listing(level.name for level in levels)} crossed "
                "there are none. Use the default, or the parametric bootstrap."
            )
        if method == "scoring" and levels and cluster_weights.sum() <= parameters:
            raise InputError(
                f"Scoring needs more clusters than parameters, but there are {cluster_weights.sum():g} and "
                f"{parameters}, so the outer product of scores is singular. Use ``method='newton'``."
            )
        return cls(method, nodes if isinstance(nodes, str) else int(nodes), adaptive, cov, tol, int(maxiter))


@dataclass(frozen=True)
class Summit:
    """Where the climb ended. ``settled`` is False if more nodes would still move the estimates noticeably."""

    search: Search
    objective: Marginal
    notes: tuple[Note, ...] = ()
    settled: bool = True
    exact: bool = True  # False if "auto" stopped adding nodes before they stopped mattering at all

    @property
    def firm(self) -> bool:
        """Whether it is a settled maximum with curvature in every direction."""
        verdict = judge(self.search)
        return self.settled and verdict.converged and not verdict.flat


def moment_variances(problem: MixedProblem, x: Array) -> Array:
    """A first guess at the diagonal of T T', from a fit ``x`` without random effects. It can be negative.

    A cluster's score u for an effect has variance A + σ²A², where A is its information. Some clusters are enough.
    """
    rows = problem.rows
    block = rows.block(x, 0, int(np.searchsorted(rows.groups[rows.clusters[:-1]], 50_000)))
    size = len(block.group)
    slope, bend = block.weights * (block.direction @ block.cells.along(np.zeros(size))[1][:2])
    repeats, variances = block.row_repeats, np.empty(block.r)
    for level, span in zip(problem.levels, problem.factors.spans, strict=True):
        codes = level.codes[problem.folding.rows[:size]]
        counts = np.zeros(codes.max() + 1)
        counts[codes] = repeats
        for a in range(span.start, span.stop):
            z = rows.z[a, :size]
            score, information = np.bincount(codes, slope * z), -np.bincount(codes, bend * z * z)
            variances[a] = counts @ (score * score - information) / (counts @ (information * information))
    return np.nan_to_num(variances)


def climb(problem: MixedProblem, settings: Settings, x: Array, *, ridge: bool = False) -> Summit:
    """Maximise from x. On a ``ridge`` that rises for ever, stop while its curvature is still above rounding."""
    tol = max(settings.tol, 1e-4) if ridge else settings.tol
    climber = _Climber(problem, x, settings.maxiter)
    notes: list[Note] = []
    automatic, settled = isinstance(settings.nodes, str) and not problem.laplace, True
    if automatic:
        nodes, notes, settled = climber.add_nodes(tol if ridge else max(tol, 0.03))
    elif isinstance(settings.nodes, str):
        nodes, notes = climber.correct_laplace(tol)
    else:
        nodes = 1 if problem.ladder == [1] else settings.nodes
    exact = not notes and not (problem.laplace and isinstance(settings.nodes, str))
    rough = bool(problem.adaptive and problem.levels and (nodes > 1 or problem.laplace))
    few = problem.laplace or (nodes < FEW_NODES and not automatic)
    final = Marginal(problem, nodes, "exact" if rough and few else "louis")
    if settings.method == "scoring":
        climber.go(Marginal(problem, nodes, "scoring"), tol, 200)
        if judge(climber.go(final, tol, 0)).converged or not climber.left:
            return Summit(climber.search, final, tuple(notes), settled, exact)
        notes.append(
            Note(
                "Scoring stalled, as it does near a boundary or with few clusters; Newton's method finished.",
                "searched_again",
            )
        )
    # The cheaper curvature gets few steps where it cannot be trusted to finish.
    most = 5 if not settled else 12 if final.curvature == "exact" else 40 if rough else None
    if climber.error and problem.dimension >= _MANY_EFFECTS and problem.adaptive and tol == TOL:
        # Each pass is dear, and to get nearer than this to the maximum of an unsettled rule is no nearer to the truth.
        finish = Finish(Marginal(problem, nodes), climber.search, climber.coarser)
        last = finish.last_step(climber.go(finish.objective, min(climber.error / 20, 9e-4) + tol, most, finish))
        climber.search = last or climber.go(finish.objective, tol, most, finish)
    else:
        climber.go(Marginal(problem, nodes), tol, most)
    if rough and settled and not judge(climber.search).converged and not problem.runs_away(climber.search.x):
        final = replace(final, curvature="exact")
    if climber.objective != final:
        climber.go(final, tol, 25)
    return Summit(climber.search, final, tuple(notes), settled, exact)


def climb_from_near(problem: MixedProblem, settings: Settings, params: Array) -> Summit | None:
    """A short climb from parameters that should be near the maximum, or None unless it ends at a clear one."""
    summit = climb(problem, replace(settings, maxiter=min(settings.maxiter, 20)), problem.coordinates(params))
    return summit if summit.firm and np.abs(summit.search.x).max() < 30 else None


def onto_boundary(objective: Marginal, search: Search) -> Search | None:
    """Set columns of T that have all but vanished to zero, if there are any and that costs no likelihood."""
    factors = objective.problem.factors
    factor = factors.factor(search.x)
    # A small first pivot may carry a large column, and then only a later, short column has vanished.
    long = factor * ((factor * factor).sum(axis=0) > 1e-4)
    for root, least in ((factor, 1e-4), (long, 1e-9), (factor, 1e-9)):
        reduced = cholesky(root @ root.T, least)
        if reduced.diagonal().all():
            break
        x = factors.with_factor(search.x, reduced)
        at = search.at if np.abs(x - search.x).max() < 1e-12 else objective.evaluate(x)
        if at.value > search.at.value - 1e-7 - 1e-13 * abs(at.value):
            return replace(search, x=x, at=at)
    return None


def _in_errors(gradient: Array, at: Evaluation) -> float:
    """The Newton step for a gradient, in standard errors. Directions without information do not count."""
    if not at.usable:
        return np.inf
    values, vectors = np.linalg.eigh(at.hessian)
    return float(np.linalg.norm(gradient @ vectors / np.sqrt(np.maximum(np.abs(values), FLAT))))


class _Climber:
    """A search in stages, which share one allowance of iterations."""

    def __init__(self, problem: MixedProblem, x: Array, maxiter: int) -> None:
        self.problem, self.maxiter = problem, maxiter
        self.objective: Marginal | None = None
        self.error = 0.0  # how many standard errors the last increase of nodes made, if they ran out
        self.coarser: dict[int, Array] = {}  # the Hessian by the number of nodes before that increase
        self.search = Search(x, Evaluation(-np.inf, x, x), 0, "")

    @property
    def left(self) -> int:
        return self.maxiter - self.search.iterations

    def go(self, objective: Marginal, tol: float, most: int | None, finish: Finish | None = None) -> Search:
        before, steps = self.search, self.left if most is None else min(most, self.left)
        first = before.at if objective == self.objective else None
        found = maximise((finish or objective).evaluate, before.x, tol=tol, maxiter=steps, first=first)
        message = found.message
        if found.iterations == steps:
            message = f"it reached maxiter={self.maxiter}" if steps == self.left else "it was making little progress"
        self.objective = objective
        self.search = replace(found, iterations=before.iterations + found.iterations, message=message)
        return self.search

    def scout(self, objective: Marginal, tol: float) -> None:
        """Take Laplace's word for the way to a dearer rule's maximum, for as long as that rule confirms it."""
        self.go(objective, tol, 0)
        for _ in range(min(self.left, 4)):
            if judge(self.search, within=tol).converged:
                return
            x = corrected_maximum(self.problem, self.search)
            if x is None or not (at := objective.evaluate(x)).usable or at.value <= self.search.at.value:
                return
            moved = np.abs(x - self.search.x).max()
            self.search = Search(x, at, self.search.iterations + 1, self.search.message)
            if moved < 0.02:  # Newton's method is now the quicker
                return

    def correct_laplace(self, tol: float) -> tuple[int, list[Note]]:
        """Climb with the fewest nodes that suffice to correct Laplace's approximation."""
        problem = self.problem
        self.go(Marginal(problem, 1), 1.0, 12)  # cheaper, and its maximum is about a standard error away
        for nodes in problem.ladder:
            self.go(Marginal(problem, nodes), tol, 12)
            if nodes == problem.ladder[-1] or problem.runs_away(self.search.x):
                break
            if problem.suffices(self.search.x, nodes):
                return nodes, []
        note = f"The quadrature that corrects Laplace's approximation had not settled at {nodes} nodes."
        return nodes, [Doubt(note, "quadrature_unsettled", advice=_SAMPLE)]

    def add_nodes(self, tol: float) -> tuple[int, list[Note], bool]:
        """Climb roughly with more and more nodes, until the next rule agrees with the last and can be taken."""
        problem = self.problem
        (nodes, *finer), lost = problem.ladder, 0
        if not finer:
            doubt = Doubt(
                f"The largest cluster leaves room for {nodes} nodes only, so their accuracy is unchecked.",
                "quadrature_unchecked",
            )
            return nodes, [doubt] if problem.levels else [], True
        if many := problem.dimension >= _MANY_EFFECTS and problem.adaptive:
            self.go(Marginal(problem, 1), 10 * tol, 20)
            tol /= 6
        for more in finer:
            if many and nodes > 2:  # the error of two nodes is no function of the covariance
                self.scout(Marginal(problem, nodes), tol)
            self.go(Marginal(problem, nodes), tol, 12)
            if many:  # a column of zeros needs no more than two nodes
                self.search = onto_boundary(Marginal(problem, nodes), self.search) or self.search
            coarse = self.search.at
            self.coarser = {nodes: coarse.hessian}
            nodes, fine = more, self.go(Marginal(problem, more), tol, 0).at
            change, moved = abs(fine.value - coarse.value), _in_errors(fine.gradient - coarse.gradient, fine)
            near, stretch = (
                _in_errors(fine.gradient, fine) < 0.5 or not self.left,
                error_change(coarse.hessian, fine.hessian),
            )
            still = moved < 1e-3 and stretch < STILL_ERRORS and change < max(1e-3, 1e-7 * abs(fine.value))
            if not fine.usable or (near and still):
                return nodes, [], True
            # Where the rules differ because the search is adrift, finer ones would only make it slower.
            lost += not near or self.search.iterations > 40
            if lost > 4 or (nodes > 20 and max(moved, change) > 0.02 and problem.runs_away(self.search.x)):
                break
        self.error = moved
        note = Note(
            f"The quadrature had not settled at {counted(nodes, 'node')}: the last increase moved the log-likelihood "
            f"by {change:.2g}, the estimates by {moved:.2g} standard errors, and those errors by up to {stretch:.1%}.",
            "quadrature_unsettled",
        )
        if max(moved, change, stretch) > 0.02:
            note = note.replace_fields(advice=_SAMPLE).as_doubt()
        return nodes, [note], bool(moved < 0.2 and change < 0.2 and not problem.runs_away(self.search.x))
