"""The maximum-likelihood estimate of each kind of model: its covariance, its boundaries and its notes."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, InputError, Note
from mle_reference.families.pig import variants
from mle_reference.families.pig.arrays import ABSENT, CountArrays
from mle_reference.families.pig.likelihood import CountLikelihood
from mle_reference.families.pig.misfit import may_not_share_a_factor, misfit_notes, poisson_notes
from mle_reference.families.pig.mixed import MixedCounts
from mle_reference.families.pig.predictors import VariantLikelihood
from mle_reference.families.pig.search import VAST, Problem
from mle_reference.families.pig.units import row_units
from mle_reference.latent import accuracy, boundary
from mle_reference.latent.boundary import Findings, judge_estimated
from mle_reference.latent.search import Settings, Summit, climb, climb_from_near
from mle_reference.latent.units import cluster_units
from mle_reference.numerics.covariance import Covariance, covariance
from mle_reference.numerics.optimise import Convergence, Search
from mle_reference.numerics.sandwich import CORRECTED, POWERS, sandwich_covariance


@dataclass(frozen=True)
class Request:
    """What `estimate` needs besides the arrays."""

    names: tuple[str, ...]
    settings: Settings
    start: Callable[[Array], Array] | None = None  # the user's starting values, given defaults for those left out
    clusters: Array | None = None  # each row's cluster, for standard errors
    empty_levels: Callable[[Array], Sequence[str]] = lambda cells: ()  # describes (rows, responses) separated zeros
    near: Array | None = None  # parameters that should be near the maximum, as for a replicate
    diagnose: bool = True  # whether to test for misfit, and to estimate the error of Laplace's approximation
    sampled: bool = False  # whether the rows' weights are sampling weights, and not repeats


def estimate(arrays: CountArrays, request: Request) -> Estimate:
    """See `PoissonInverseGaussian.fit`."""
    if arrays.levels:
        return _mixed(arrays, request)
    return _plain(arrays, request) if arrays.is_plain else _variant(arrays, request)


def _plain(arrays: CountArrays, request: Request) -> Estimate:
    problem, names, settings, first = Problem(arrays), request.names, request.settings, None
    if request.start is not None:
        first = problem.likelihood.coordinates(request.start(problem.likelihood.report(problem.default_start())))
    elif request.near is not None and problem.vanishing is None:
        first = problem.likelihood.coordinates(request.near)
    summit = problem.maximum(settings.method, first, settings.tol, settings.maxiter)
    likelihood, search, convergence = summit.likelihood, summit.search, summit.convergence
    x, status = search.x, {}
    params, on_boundary = problem.parameters(likelihood, x), bool(x[-1] == 0 and convergence.converged)
    free = np.append(np.ones(len(x) - 1, bool), not on_boundary)
    matrix, doubts, misfit = _errors(arrays, request, search, params, likelihood, free)
    notes = [*summit.notes, *convergence.notes, *doubts]
    if (vanishing := problem.vanishing) is not None:
        matrix = matrix.leaving_open(np.pad(problem.likelihood.to_user @ vanishing.directions, ((0, 1), (0, 0))))
        status = dict.fromkeys(np.array(names[:-1])[vanishing.unbounded].tolist(), "unbounded")
        notes.append(vanishing.note(list(status), request.empty_levels(vanishing.cells)))
    if on_boundary:
        status["tau"] = "boundary"
        notes.append(
            Note(
                "tau is 0, on its boundary: the counts vary no more than Poisson counts do, so these are the Poisson "
                "estimates. tau has no standard error;",
                "boundary",
                advice="its likelihood interval gives its upper limit.",
                parameters="tau",
            )
        )
    plateau = convergence.converged and convergence.flat > 0 and params[-1] > VAST
    if plateau:
        notes.append(
            Doubt(
                "tau has no usable estimate: the likelihood stays level as tau and the means grow together, so the "
                "counts' tail is too heavy for them to have a mean.",
                "no_usable_estimate",
                advice="Look for a wrong count or a missing offset.",
                parameters="tau",
            )
        )
    elif convergence.converged:
        notes += misfit
    finite = vanishing is None and not plateau
    details = _details(search, convergence, convergence.converged and not finite)
    details["poisson_llf"] = problem.boundary.at.value
    converged = convergence.converged and finite
    return Estimate(names, params, matrix, summit.value, converged, tuple(notes), _options(settings), status, details)


def _variant(arrays: CountArrays, request: Request) -> Estimate:
    likelihood, names, settings, first = VariantLikelihood(arrays), request.names, request.settings, None
    if request.start is not None:
        first = likelihood.coordinates(request.start(likelihood.report(next(variants.starts(likelihood))[0])))
    top = variants.maximum(likelihood, names, first, settings.tol, settings.maxiter)
    search, findings, convergence = top.search, top.findings, judge_estimated(top.search, top.findings)
    params, change = _shown(arrays, likelihood.report(search.x), names, findings), likelihood.change(search.x)
    matrix, doubts, misfit = _errors(arrays, request, search, params, likelihood, findings.span(len(params)))
    notes = (*findings.notes, *((*doubts, *misfit) if convergence.converged else convergence.notes))
    finite = "unbounded" not in findings.status.values()
    details = _details(search, convergence, convergence.converged and not finite)
    matrix, converged = matrix.leaving_open(change @ top.level), convergence.converged and finite
    return Estimate(names, params, matrix, top.value, converged, notes, _options(settings), findings.status, details)


def _errors(
    arrays: CountArrays,
    request: Request,
    search: Search,
    params: Array,
    likelihood: CountLikelihood | VariantLikelihood,
    free: Array,
) -> tuple[Covariance, list[Note], list[Note]]:
    """For independent rows: the covariance that was asked for, the doubts about it, and any notes on misfit."""
    cov, clusters, hessian = request.settings.cov, request.clusters, search.at.hessian
    change, unit = likelihood.change(search.x), "row" if clusters is None else "cluster"
    matrix, doubts = covariance("observed", hessian, None, change, request.names, free)
    misfit = misfit_notes(arrays, params, matrix.root, clusters) if request.diagnose else []
    if request.diagnose and cov not in POWERS:
        misfit = misfit or poisson_notes(arrays, params)
    units = partial(row_units, likelihood, search.x, arrays.weights, clusters, request.sampled)
    if cov != "observed":
        matrix, doubts = sandwich_covariance(cov, hessian, units, change, request.names, free, unit)
    if request.diagnose and cov not in POWERS and may_not_share_a_factor(arrays, params):
        # The coefficients are consistent all the same, so only their intervals need the sandwich.
        sandwich, more = sandwich_covariance(CORRECTED, hessian, units, change, request.names, free, unit)
        matrix = replace(matrix, leverages=sandwich.leverages)
        doubts = (*doubts, *(note for note in more if note.code == "one_unit_decides"))
    return matrix, list(doubts), misfit


def _mixed(arrays: CountArrays, request: Request) -> Estimate:
    names, settings, findings = request.names, request.settings, Findings()
    problem = MixedCounts(arrays, settings.adaptive)
    summit = _mixed_climb(problem, request)
    if not summit.search.at.usable:
        raise InputError("The likelihood is zero at the starting values. Check that any offset has its logarithm.")
    search = variants.settle(summit.objective.evaluate, problem.predictors, arrays, summit.search, names, findings)
    search = boundary.settle_on_boundary(replace(summit, search=search), findings)
    x, nodes, change = search.x, summit.objective.nodes, problem.change(search.x)
    level = variants.find_unbounded(search, change, names, findings, among=problem.fixed_count)
    lost, flat = boundary.find_flat(search, change, list(names), findings)
    convergence, span = judge_estimated(search, findings), findings.span(len(x))
    params = _shown(arrays, problem.report(x), names, findings)
    linear = np.pad(problem.predictors.linear, (0, len(x) - problem.fixed_count))
    units = partial(cluster_units, problem, x, nodes, linear)
    matrix, doubts = sandwich_covariance(settings.cov, search.at.hessian, units, change, names, span)
    matrix = matrix.leaving_open(change @ np.hstack([level, flat]), lost)
    reached = bool(convergence.converged and findings.valid and summit.settled)
    details = {"nodes": nodes, **_details(search, convergence, reached and level.size > 0)}
    if not summit.exact:
        details["unsettled"] = True
    notes = [*findings.notes, *summit.notes, *(doubts if convergence.converged else convergence.notes)]
    if reached and request.diagnose and problem.laplace and nodes == 1:
        details["laplace_error"] = accuracy.laplace_error(problem, x, search.at.hessian, span, change, names)
        notes += accuracy.error_notes(details["laplace_error"])
    if reached and request.diagnose:
        notes += accuracy.own_nodes_notes(problem, settings.nodes, search, span, change, names)
        notes += [*boundary.lost_in_rounding(problem, x), *misfit_notes(arrays, params, matrix.root, None)]
    converged = reached and not level.size
    options = {**_options(settings), "nodes": settings.nodes}
    return Estimate(names, params, matrix, search.at.value, converged, tuple(notes), options, findings.status, details)


def _mixed_climb(problem: MixedCounts, request: Request) -> Summit:
    """Climb from the user's start and, if that leads nowhere, from the plain fit with its variance shared out."""
    arrays, settings = problem.arrays, request.settings
    if request.near is not None and (summit := climb_from_near(problem, settings, request.near)):
        return summit
    plain, _ = variants.plain_maximum(arrays)
    variance = np.clip(np.log1p(plain[-1]), 0.01, 2.0) / (problem.dimension + (not arrays.held))
    plain[-1] = min(plain[-1], np.expm1(variance))
    fixed = variants.start_from(problem.predictors, arrays, plain)
    default = problem.factors.with_factor(fixed, np.sqrt(variance) * np.eye(problem.dimension))
    if request.start is None:
        return climb(problem, settings, default)
    own = climb(problem, settings, problem.coordinates(request.start(problem.report(default))))
    verdict = judge_estimated(own.search, Findings())
    if (verdict.converged and own.settled and not verdict.flat) or not settings.maxiter:
        return own
    other = climb(problem, settings, default)
    return replace(
        other,
        notes=(Note("The given start was too far off, so the default one was used.", "start_replaced"), *other.notes),
    )


def _shown(arrays: CountArrays, params: Array, names: Sequence[str], findings: Findings) -> Array:
    """A side on its boundary has an intercept of `ABSENT` and slopes of 0, here freed of their rounding."""
    for side, at in ((arrays.dispersion, arrays.at.tau), (arrays.zero, arrays.at.zero)):
        if side and side.columns[0] == "Intercept" and findings.status.get(names[at.start]) == "boundary":
            params[at] = np.append(ABSENT, np.zeros(len(side.columns) - 1))
    return params


def _details(search: Search, convergence: Convergence, supremum: bool) -> dict[str, Any]:
    details = {"iterations": search.iterations, "distance": convergence.distance}
    return {**details, "supremum": True} if supremum else details


def _options(settings: Settings) -> dict[str, Any]:
    return {name: value for name, value in asdict(settings).items() if name not in ("nodes", "adaptive")}
