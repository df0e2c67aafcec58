"""The one driver: from a problem to its estimate, with the covariance and all that the user must know."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Note
from mle_reference.latent import accuracy
from mle_reference.latent.problem import Marginal
from mle_reference.latent.search import Settings
from mle_reference.numerics.bordered import Minor, Reduced
from mle_reference.numerics.covariance import Covariance, information_root
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.replication import Objective, Replicates, replicate_moves, replicate_units
from mle_reference.numerics.sandwich import Sandwich, Units, sandwich_covariance
from mle_reference.regression.boundary import Findings, lost_in_rounding
from mle_reference.regression.degenerate import Causes, Diagnosis, diagnose
from mle_reference.regression.problem import Problem
from mle_reference.tables.survey import Survey

MAXITER = 500
DEFAULTS = Settings(method="newton", nodes="auto", adaptive=True, cov="observed", tol=1e-6, maxiter=MAXITER)
_NEAR_STEPS = 20


@dataclass(frozen=True)
class Request:
    """How to estimate."""

    settings: Settings = DEFAULTS
    start: Callable[[Array], Array] | None = None  # the user's starting values, given defaults for those left out
    near: Array | None = None  # parameters that should be near the maximum, as for a replicate
    causes: Causes = lambda separated: ()
    check_fit: bool = True  # whether to check the fit of the model, and the accuracy of the integrals
    survey: Survey | None = None


@quiet
def estimate(problem: Problem, request: Request) -> Estimate:
    """Maximise, and then find the covariance and the notes. The estimate's ``options`` are all the settings."""
    settings, survey = request.settings, request.survey
    diagnosis = highest_maximum(problem, request)
    problem, findings = diagnosis.problem, diagnosis.findings
    search = diagnosis.search
    nodes = search.objective.nodes
    problem.check(search, findings)
    # In a sandwich, minor thresholds vary about the others as the model says. The outer product takes them all.
    reduced = Reduced.of(search.at.hessian, None) if settings.cov == "opg" else search.at.reduced
    hessian = reduced.hessian
    change = problem.changes(search.x, reduced.basis)
    x = problem.admissible(search.x, findings)
    llf = diagnosis.value if x is search.x else problem.integral(x, nodes).value
    span = findings.span(reduced.major)  # the directions that are estimated
    unit = "cluster" if problem.levels or problem.sample.clusters is not None else "row"
    unit = survey.unit_name if survey else unit
    remarks: list[Note] = []

    @cache
    def units() -> Units:
        found = problem.along(reduced).units(x, nodes)
        if survey is None or survey.replicates is None:
            return replace(found, strata=survey.strata if survey else None)
        root = information_root(hessian, span)
        return _replicates(problem, survey.replicates, x, nodes, found.scores, root, reduced, findings, remarks)

    def covariance_of(kind: str) -> tuple[Covariance, tuple[Note, ...]]:
        matrix, doubts = sandwich_covariance(kind, hessian, units, change, problem.names, span, unit)
        if findings.open:
            directions = problem.changes(search.x, np.transpose(findings.open))
            matrix = matrix.leaving_open(directions, np.isin(problem.names, findings.lost))
        return replace(matrix, minor=_minor(problem, search.x, reduced)), doubts

    matrix, doubts = covariance_of(settings.cov)
    details = _details(diagnosis)
    if survey and np.isfinite(hessian).all():
        details["effective_parameters"] = Sandwich(units(), information_root(hessian, span)).effective_parameters
        details["effective_parameters"] += (len(x) - len(reduced.major)) * _weighting_effect(problem)
    found = Estimate(
        names=problem.names,
        values=_reported(problem, x, findings),
        covariance=matrix,
        llf=llf,
        converged=diagnosis.reached and findings.finite,
        notes=_notes(diagnosis, (*remarks, *doubts)),
        options=dict(vars(settings)),
        status=findings.status,
        details=details,
        df_inference=units().freedom if "effective_parameters" in details else None,
    )
    if not (diagnosis.reached and request.check_fit):
        return found
    return problem.reviewed(_with_accuracy(found, diagnosis, settings), x, covariance_of)


@quiet
def highest_maximum(problem: Problem, request: Request) -> Diagnosis:
    """Maximise from the user's start, and then from the problem's own, for as long as a higher maximum may be left."""
    settings = request.settings
    if request.near is not None:
        short = replace(settings, maxiter=min(settings.maxiter, _NEAR_STEPS))
        search = problem.search_from(short, problem.coordinates(request.near), ridge=False)
        if search.firm and not problem.is_far(search.x) and problem.rules_out_separation(search.at):
            return diagnose(search, None, request.causes, settings.maxiter)
    separated, starts = problem.separation(), problem.starts()

    def maximum_from(x: Array) -> Diagnosis:
        search = problem.search_from(settings, x, ridge=separated is not None)
        return diagnose(search, separated, request.causes, settings.maxiter)

    default = next(starts)
    if request.start is None:
        first = best = maximum_from(default.x)
    else:
        first = best = maximum_from(problem.coordinates(request.start(problem.report(default.x))))
        starts = chain([default._replace(floor=np.inf)], starts)
    while (problem.several_maxima or not best.clear) and (start := next(starts, None)):  # a start may cost a fit
        if best.clear and not best.findings.status and best.value >= start.floor:
            continue
        other = maximum_from(start.x)
        at_users_limit = settings.maxiter < MAXITER and best.search.iterations >= settings.maxiter
        if other.beats(best) and (other.reached or not at_users_limit):
            best = other
    if request.start is not None and best is not first:
        note = Note("The given start was too far off, so the search began again from its default.", "start_replaced")
        best = replace(best, search=replace(best.search, notes=(note, *best.search.notes)))
    return best


def _minor(problem: Problem, x: Array, reduced: Reduced) -> Minor | None:
    """The minor thresholds' own covariance, on the user's scale."""
    if reduced.minor is None:
        return None
    return Minor(reduced.minor.at, reduced.minor.factor / (problem.unit(x) * np.sqrt(_weighting_effect(problem))))


def _weighting_effect(problem: Problem) -> float:
    """The variance of a weighted sum over independent rows, over what the likelihood takes it to be."""
    sample = problem.sample
    weights = sample.weights * (sample.cluster_weights[sample.levels[0].codes] if sample.levels else 1)
    return float(weights @ weights / weights.sum()) if sample.sampled else 1.0


def _replicates(
    problem: Problem,
    replicates: Replicates,
    x: Array,
    nodes: int,
    scores: Array,
    root: Array,
    reduced: Reduced,
    findings: Findings,
    notes: list[Note],
) -> Units:
    """A survey's replicates as its units. It adds to ``notes``."""
    sample, change = problem.sample, problem.changes(x, reduced.basis)
    weights = sample.cluster_weights if problem.levels else sample.weights

    def objective(factors: Array) -> Objective:
        likelihood = Marginal(problem.reweighted(weights * factors), nodes)

        def evaluate(move: Array) -> Evaluation:
            at = likelihood.evaluate(x + reduced.moves(move))
            return Evaluation(at.value, reduced.gradient_of(at.gradient), reduced.hessian_of(at.hessian))

        return evaluate

    moves, failed = replicate_moves(replicates, objective, np.zeros(len(root)), scores, root)
    notes += failed
    # The squares are those of the reported parameters, which are not linear in the coordinates.
    nonlinear = np.array([problem.report(x + reduced.moves(move)) for move in moves]) - problem.report(x)
    # One on a boundary counts as known. A correlation of 1 may be −1 in a replicate, which no move would match.
    free = [j for j in reduced.major if findings.status.get(problem.names[j]) != "boundary"]
    nonlinear = (nonlinear - moves @ change.T)[:, free]
    change = change[free]
    sizes = np.abs(change).max(axis=1, keepdims=True).clip(1e-300)
    moves += np.linalg.lstsq(change / sizes, nonlinear.T / sizes, 1e-9)[0].T
    return replicate_units(replicates, moves, -reduced.hessian)


def _reported(problem: Problem, x: Array, findings: Findings) -> Array:
    """The parameters, with those on a boundary freed of their rounding."""
    params = problem.report(x)
    for at, values in findings.shown:
        params[at] = values
    for j, name in enumerate(problem.names):
        if findings.status.get(name) == "boundary" and name.startswith("cor[") and abs(params[j]) > 1 - 1e-12:
            params[j] = np.sign(params[j])
    return params


def _notes(diagnosis: Diagnosis, doubts: tuple[Note, ...]) -> tuple[Note, ...]:
    findings, convergence = diagnosis.findings, diagnosis.convergence
    if len(findings.status) == len(diagnosis.problem.names) and not findings.valid:
        return tuple(findings.notes)  # where nothing is finite, the search's own troubles are no news
    # The curvature away from a maximum says nothing about what the data identify.
    return (*findings.notes, *diagnosis.search.notes, *(doubts if convergence.converged else convergence.notes))


def _details(diagnosis: Diagnosis) -> dict[str, Any]:
    search = diagnosis.search
    details = {"nodes": search.objective.nodes, "iterations": search.iterations}
    marks = {"supremum": diagnosis.reached and not diagnosis.findings.finite, "unsettled": not search.exact}
    return {**details, "distance": diagnosis.convergence.distance, **{name: True for name in marks if marks[name]}}


def _with_accuracy(found: Estimate, diagnosis: Diagnosis, settings: Settings) -> Estimate:
    """Add what is known of the error of an integral that the user chose, and of rounding."""
    problem, search = diagnosis.problem, diagnosis.search
    details = dict(found.details)
    span = diagnosis.findings.span(search.at.reduced.major)
    if problem.gaussian:
        notes = []
    elif problem.laplace and search.objective.nodes == 1:
        error = accuracy.laplace_error(problem, search, span, problem.names)
        details["laplace_error"], notes = error, accuracy.error_notes(error)
    else:
        notes = accuracy.own_nodes_notes(problem, settings.nodes, search, span, problem.names)
    return replace(found, notes=(*found.notes, *notes, *lost_in_rounding(problem, search.x)), details=details)
