"""Maximise the marginal likelihood, and choose the number of quadrature nodes on the way.

With ``nodes="auto"`` the search starts with few nodes, which are cheap, and takes more until the next rule would change
neither the estimates nor their standard errors. Only then does it converge to the full tolerance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, choose, counted, flag, listing
from mle_reference.latent import rules
from mle_reference.latent.levels import Level, cholesky, has_outermost
from mle_reference.latent.problem import FLAT, Marginal, MixedProblem, error_change
from mle_reference.numerics.covariance import COVARIANCES
from mle_reference.numerics.optimise import Evaluation, Search, check_limits, inverse_root, judge, maximise

_SearchT = TypeVar("_SearchT", bound=Search)

FEW_NODES = 7  # under this many adaptive nodes, a Hessian that holds them still is too rough to report
TOL = 1e-6
_SCORING_TOL = 1e-4  # MIXOR's
_SETTLED_ERRORS = 0.005  # the share by which the last increase of nodes may change a standard error
_SAMPLE = "The random effects are very large or very many; the posterior (``bm.sample``) needs no quadrature."
_ROWS_FOR_MOMENTS = 50_000  # enough for a starting value
_MANY_EFFECTS = 5  # from which each rule costs over ten times the one before
_ROUGH_TOL = 0.03  # standard errors: near enough to a rule's maximum to compare it with the next rule
_SHORT_STEP = 0.3  # in the coordinates, over which the likelihood is nearly quadratic
_NEAR_MAXIMUM = 0.5  # standard errors, within which two rules can be compared
_UNSETTLED = 0.2  # a last change in the log-likelihood, or in standard errors, that leaves a fit unconverged
_NOTICEABLE = 0.02  # a change by the last increase of nodes, from which the note about it is a warning

# The most iterations of one stage of the search.
_STEPS_PER_RULE = 12  # a rule that is not the last need not converge
_STEPS_UNSETTLED = 5  # the maximum of a rule that is still far off is not worth more
_STEPS_FIXED_NODES = 40  # if a Hessian that ignores the nodes' movement takes more, the exact one takes over
_STEPS_EXACT = 25  # for the exact Hessian, which takes two evaluations for each parameter
_STEPS_SCORING = 200  # scoring converges only linearly

# Signs that a search is drifting towards an infinite variance, where more nodes would only make it slower.
_STEPS_ADRIFT = 40  # iterations in all
_MOST_RULES_ADRIFT = 4
_NODES_ADRIFT = 20  # with which rules still differ noticeably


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
        if tol is None:
            tol = _SCORING_TOL if method == "scoring" else TOL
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
class MarginalSearch(Search):
    """A search of a marginal likelihood, with the quadrature rule that it ended on."""

    objective: Marginal
    notes: tuple[Note, ...] = ()
    settled: bool = True  # False if more nodes would still move the estimates noticeably
    exact: bool = True  # False if "auto" stopped adding nodes before they stopped mattering at all

    @classmethod
    def of(cls, search: Search, objective: Marginal, *more: Any) -> Self:
        return cls(search.x, search.at, search.iterations, search.message, objective, *more)

    @property
    def firm(self) -> bool:
        """Whether it is a settled maximum with curvature in every direction."""
        verdict = judge(self)
        return self.settled and verdict.converged and not verdict.flat


def moment_variances(problem: MixedProblem, x: Array) -> Array:
    """A first guess at the diagonal of T T', from a fit ``x`` without random effects. It can be negative.

    A cluster's score u for an effect has variance A + σ²A², where A is its information.
    """
    rows = problem.rows
    block = rows.block(x, 0, int(np.searchsorted(rows.groups[rows.clusters[:-1]], _ROWS_FOR_MOMENTS)))
    size = len(block.group)
    slope, curvature = block.weights * (block.direction @ block.cells.along(np.zeros(size))[1][:2])
    repeats, variances = block.row_repeats, np.empty(block.r)
    for level, span in zip(problem.levels, problem.factors.spans, strict=True):
        codes = level.codes[problem.collapsed.rows[:size]]
        counts = np.zeros(codes.max() + 1)
        counts[codes] = repeats
        for a in range(span.start, span.stop):
            z = rows.z[a, :size]
            score = np.bincount(codes, slope * z)
            information = -np.bincount(codes, curvature * z * z)
            variances[a] = counts @ (score * score - information) / (counts @ (information * information))
    return np.nan_to_num(variances)


def search_marginal(
    problem: MixedProblem, settings: Settings, x: Array, *, ridge: bool = False, begun: MarginalSearch | None = None
) -> MarginalSearch:
    """Maximise from x, where a search may have ``begun``.

    On a ``ridge`` that rises for ever, stop while its curvature is still above rounding.
    """
    tol = max(settings.tol, 1e-4) if ridge else settings.tol
    stages = _Stages(problem, x, settings.maxiter)
    automatic = isinstance(settings.nodes, str)
    if begun is not None:
        stages.objective, stages.search = begun.objective, begun
    if problem.gaussian:
        choice = _Choice(problem.node_counts[0] if problem.holds_nodes else 1)
    elif not isinstance(settings.nodes, str):
        choice = _Choice(1 if problem.node_counts == [1] else settings.nodes)
    elif problem.laplace:
        choice = stages.choose_correction(tol)
    else:
        choice = stages.choose_nodes(tol if ridge else max(tol, _ROUGH_TOL))
    nodes, notes, settled = choice
    exact = not notes and (problem.gaussian or not (problem.laplace and automatic))

    # The quick Hessian ignores that adaptive nodes move with the parameters, which matters if they are few.
    quick = final = Marginal(problem, nodes)
    approximate = bool(problem.adaptive and problem.levels and (nodes > 1 or problem.laplace))
    if approximate and (problem.laplace or (nodes < FEW_NODES and not automatic)):
        final = replace(quick, curvature="exact")

    if settings.method == "scoring":
        stages.run(Marginal(problem, nodes, "scoring"), tol, _STEPS_SCORING)
        if judge(stages.run(final, tol, 0)).converged or not stages.steps_left:
            return MarginalSearch.of(stages.search, final, notes, settled, exact)
        stalled = "Scoring stalled, as it does near a boundary or with few clusters; Newton's method finished."
        notes += (Note(stalled, "searched_again"),)

    if _has_many_effects(problem) and not exact:
        stages.follow_laplace(quick)
    if not settled:
        stages.run(quick, tol, _STEPS_UNSETTLED)
    elif final != quick:
        stages.run(quick, tol, _STEPS_PER_RULE)
    else:
        stages.run(quick, tol, _STEPS_FIXED_NODES if approximate else settings.maxiter)
    unfinished = approximate and settled and not problem.holds_nodes and not judge(stages.search).converged
    if unfinished and not problem.runs_away(stages.search.x):
        final = replace(quick, curvature="exact")
    if final != quick:
        stages.run(final, tol, _STEPS_EXACT)
    return MarginalSearch.of(stages.search, final, notes, settled, exact)


def climb(objective: Marginal, x: Array, tol: float, most_steps: int, first: Evaluation | None = None) -> Search:
    """`maximise`, but derivatives that hold the nodes still are not quite those of the value.

    With many rows the value then falls on the way to their root, and a line search would stall. So a short Newton step
    is also taken if it halves the distance to that root.
    """
    at = first or objective.evaluate(x)
    taken = 0
    while objective.problem.holds_nodes and taken < most_steps and at.usable and at.minor is None:
        if (root := inverse_root(at.hessian)) is None:
            break
        step = root.T @ (root @ at.gradient)
        distance = np.linalg.norm(root @ at.gradient)
        if distance < tol or np.abs(step).max() > _SHORT_STEP:
            break
        there = objective.evaluate(x + step)
        if not (there.usable and (there.value > at.value or np.linalg.norm(root @ there.gradient) < distance / 2)):
            break
        x, at, taken = x + step, there, taken + 1
    found = maximise(objective.evaluate, x, tol=tol, maxiter=most_steps - taken, first=at)
    return replace(found, iterations=taken + found.iterations)


def onto_boundary(objective: Marginal, search: _SearchT) -> _SearchT | None:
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


def _has_many_effects(problem: MixedProblem) -> bool:
    return problem.dimension >= _MANY_EFFECTS and problem.adaptive and not problem.laplace


def _in_errors(at: Evaluation, *gradients: Array) -> list[float]:
    """The Newton step for each gradient, in standard errors. Directions without information do not count."""
    if not at.usable:
        return [np.inf] * len(gradients)
    reduced = at.reduced
    values, vectors = np.linalg.eigh(reduced.hessian)
    axes = vectors / np.sqrt(np.maximum(np.abs(values), FLAT))
    return [math.hypot(*reduced.gradient_of(each) @ axes, reduced.minor_distance(each)) for each in gradients]


class _Choice(NamedTuple):
    """The number of nodes, and what the user must know of their accuracy."""

    nodes: int
    notes: tuple[Note, ...] = ()
    settled: bool = True


class _Stages:
    """A search in stages, each with its own objective. They share one allowance of iterations."""

    def __init__(self, problem: MixedProblem, x: Array, maxiter: int) -> None:
        self.problem, self.maxiter = problem, maxiter
        self.objective: Marginal | None = None
        self.search = Search(x, Evaluation(-np.inf, x, x), 0, "")

    @property
    def steps_left(self) -> int:
        return self.maxiter - self.search.iterations

    def run(self, objective: Marginal, tol: float, most_steps: int) -> Search:
        """Go on from where the last stage ended. With no steps, this only evaluates the objective there."""
        before, steps = self.search, min(most_steps, self.steps_left)
        first = before.at if objective == self.objective else None
        found = climb(objective, before.x, tol, steps, first)
        message = found.message
        if found.iterations == steps == self.steps_left:
            message = f"it reached maxiter={self.maxiter}"
        elif found.iterations == steps:
            message = "it was making little progress"
        self.objective = objective
        self.search = replace(found, iterations=before.iterations + found.iterations, message=message)
        return self.search

    def follow_laplace(self, objective: Marginal) -> None:
        """Move to the maximum of Laplace's approximation plus its error, if the objective is higher there.

        A nearly singular covariance makes a curved valley in T, along which Newton's method takes dozens of steps.
        The error is close to linear in the covariance, so one evaluation of the objective gives it all along the way.
        """
        start, laplace = self.run(objective, TOL, 0), Marginal(self.problem, 1)
        slope = start.at.gradient - laplace.evaluate(start.x).gradient
        if not (self.steps_left and np.isfinite(slope).all()):
            return
        curvature = self.problem.factors.hessian_if_linear(start.x, slope)

        def corrected(x: Array) -> Evaluation:
            at, step = laplace.evaluate(x), x - start.x
            value = at.value + (slope + curvature @ step / 2) @ step if np.abs(step).max() < 1 else -np.inf
            return Evaluation(value, at.gradient + slope + curvature @ step, at.hessian + curvature, at.minor)

        x = maximise(corrected, start.x, tol=1e-4, maxiter=_STEPS_FIXED_NODES).x
        if np.abs(x - start.x).max() < 0.02:  # so near, Newton's method is the quicker
            return
        if (at := objective.evaluate(x)).usable and at.value > start.at.value:
            self.search = replace(start, x=x, at=at, iterations=start.iterations + 1)

    def choose_correction(self, tol: float) -> _Choice:
        """Maximise with the fewest nodes that suffice to correct Laplace's approximation."""
        problem = self.problem
        self.run(Marginal(problem, 1), 1.0, _STEPS_PER_RULE)  # cheaper, and its maximum is about a standard error away
        for nodes in problem.node_counts:
            self.run(Marginal(problem, nodes), tol, _STEPS_PER_RULE)
            if nodes == problem.node_counts[-1] or problem.runs_away(self.search.x):
                break
            if problem.suffices(self.search.x, nodes):
                return _Choice(nodes)
        finding = f"The quadrature that corrects Laplace's approximation had not settled at {nodes} nodes."
        return _Choice(nodes, (Doubt(finding, "quadrature_unsettled", advice=_SAMPLE),))

    def choose_nodes(self, tol: float) -> _Choice:
        """Maximise roughly with more and more nodes, until the next rule agrees with the last and can be taken."""
        problem = self.problem
        nodes, *finer = problem.node_counts
        if not finer:
            finding = f"The largest cluster leaves room for {nodes} nodes only, so their accuracy is unchecked."
            return _Choice(nodes, (Doubt(finding, "quadrature_unchecked"),) if problem.levels else ())
        many_effects = _has_many_effects(problem)
        rules_adrift = 0
        if many_effects:  # the cheaper rules do as much of the search as they can
            self.run(Marginal(problem, 1), 10 * tol, _STEPS_FIXED_NODES)
            tol /= 6
        for more in finer:
            if many_effects and nodes > 2:  # the error of two nodes is no function of the covariance
                self.follow_laplace(Marginal(problem, nodes))
            self.run(Marginal(problem, nodes), tol, _STEPS_PER_RULE)
            if many_effects:  # an effect whose column of T is zero needs only two nodes
                self.search = onto_boundary(Marginal(problem, nodes), self.search) or self.search
            coarse = self.search.at
            nodes = more
            fine = self.run(Marginal(problem, nodes), tol, 0).at
            distance, moved = _in_errors(fine, fine.gradient, fine.gradient - coarse.gradient)
            errors = error_change(coarse.reduced.hessian, fine.reduced.hessian)
            change = _Change(abs(fine.value - coarse.value), moved, errors)
            near_maximum = distance < _NEAR_MAXIMUM or not self.steps_left
            if not fine.usable or (near_maximum and change.is_negligible(fine.value)):
                return _Choice(nodes)
            if not near_maximum or self.search.iterations > _STEPS_ADRIFT:
                rules_adrift += 1
            diverging = max(change.value, change.estimates) > _NOTICEABLE and problem.runs_away(self.search.x)
            if rules_adrift > _MOST_RULES_ADRIFT or (nodes > _NODES_ADRIFT and diverging):
                break
        settled = change.value < _UNSETTLED and change.estimates < _UNSETTLED and not problem.runs_away(self.search.x)
        return _Choice(nodes, (change.note(nodes),), bool(settled))


class _Change(NamedTuple):
    """What an increase of nodes changed."""

    value: float  # the log-likelihood
    estimates: float  # in standard errors
    errors: float  # the largest share of a standard error

    def is_negligible(self, log_likelihood: float) -> bool:
        level = self.value < max(1e-3, 1e-7 * abs(log_likelihood))
        return level and self.estimates < 1e-3 and self.errors < _SETTLED_ERRORS

    def note(self, nodes: int) -> Note:
        note = Note(
            f"The quadrature had not settled at {counted(nodes, 'node')}: the last increase moved the log-likelihood "
            f"by {self.value:.2g}, the estimates by {self.estimates:.2g} standard errors, and those errors by up to "
            f"{self.errors:.1%}.",
            "quadrature_unsettled",
        )
        return note.replace_fields(advice=_SAMPLE).as_doubt() if max(self) > _NOTICEABLE else note
