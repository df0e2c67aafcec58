"""From a search to a fit: what kind of maximum it is, its covariance, and what the user must know."""

from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Params
from mle_reference.errors import Doubt, InputError, counted
from mle_reference.families.ordinal import degenerate
from mle_reference.families.ordinal.likelihood import Problem
from mle_reference.families.ordinal.search import Settings, Summit, climb, default_start, pilot
from mle_reference.numerics.covariance import covariance
from mle_reference.numerics.optimise import Convergence, Evaluation, Search, jacobian, judge
from mle_reference.tables.columns import label

if TYPE_CHECKING:
    from mle_reference.families.ordinal.spec import OrdinalSpec


@quiet
def fit_model(spec: "OrdinalSpec", settings: Settings, start: Params | None) -> Estimate:
    """See `OrdinalMixed.fit`."""
    problem = spec.problem if settings.adaptive else Problem(spec.arrays, adaptive=False)
    found = estimate(spec, problem, settings, start)
    return replace(found, notes=(*spec.notes, *found.notes))


def estimate(spec: "OrdinalSpec", problem: Problem, settings: Settings, start: Params | None = None) -> Estimate:
    """Fit ``problem``, which holds the model's rows but may arrange its columns otherwise."""
    names, findings = problem.arrays.names, degenerate.Findings()
    first = pilot(problem)
    separated = degenerate.separated_directions(problem, first)
    if separated is not None:
        findings.held += list(separated[0])
    if degenerate.endless_variance(problem):
        nodes = problem.ladder[0] if settings.nodes == "auto" else settings.nodes
        settings = replace(settings, nodes=nodes, maxiter=min(settings.maxiter, 8))  # there is nothing to reach
    summit = _best_climb(spec, problem, settings, default_start(problem, first.x), start, findings)
    if not summit.search.at.usable:
        raise InputError(
            "The likelihood is zero at the starting values, as when an offset is extreme for this link. "
            "Check the offset's units, or give start=."
        )
    degenerate.find_runaways(summit, findings)
    search = degenerate.settle_on_boundary(summit, findings) if findings.valid else summit.search
    change = jacobian(problem.report, search.x, 1e-6)
    if not np.isfinite(change).all() or np.abs(change).max() > 1e140 or not change[0].any():
        raise InputError(
            "The estimates overflow, as the latent spread where the scale's covariates are 0 is too far from that in "
            "the data. Centre those covariates, or simplify scale=."
        )
    if separated is not None:
        _name_separation(spec, names, change, *separated, findings)
    lost, flat = degenerate.find_flat(search, change, names, findings)
    convergence = _judged(search, findings)
    x, llf = degenerate.uncross(problem, search.x, findings), search.at.value
    nodes = summit.objective.nodes
    if x is not search.x:
        llf = problem.integral(x, nodes).value
    outer = None if settings.cov == "observed" else problem.integral(x, nodes, "outer").outer
    matrix, doubts = covariance(settings.cov, search.at.hessian, outer, change, names, findings.span(len(x)))
    if not convergence.converged:
        doubts = ()  # the curvature away from a maximum says nothing about what the data identify
    matrix = matrix.leaving_open(change @ flat, lost)
    if separated is not None:
        matrix = matrix.leaving_open(change @ separated[0].T)
    reached = bool(convergence.converged and findings.valid and summit.settled)
    details = {"nodes": nodes, "iterations": search.iterations, "distance": convergence.distance}
    if separated is not None and reached:
        details["supremum"] = True
    notes = [*findings.notes, *summit.notes, *convergence.notes, *doubts]
    if len(findings.status) == len(names) and not findings.valid:
        notes = findings.notes  # where nothing is finite, the search's own troubles are no news
    elif reached and not settings.adaptive and problem.arrays.levels:
        notes += _plain_error(spec, problem, x, nodes, llf)
    params = problem.report(x)
    notes += _far_origin(problem, params) if reached else []
    for j, name in enumerate(names):
        if findings.status.get(name) == "boundary" and name.startswith("cor[") and abs(params[j]) > 1 - 1e-12:
            params[j] = np.sign(params[j])
    converged = reached and separated is None
    return Estimate(
        tuple(names), params, matrix, llf, converged, tuple(notes), asdict(settings), findings.status, details
    )


def _best_climb(
    spec: "OrdinalSpec",
    problem: Problem,
    settings: Settings,
    default: Array,
    start: Params | None,
    findings: degenerate.Findings,
) -> Summit:
    """Climb from the user's start and, if that leads nowhere, from the default one."""
    ridge = bool(findings.held)
    if start is None:
        return climb(problem, settings, default, ridge=ridge)
    own = climb(problem, settings, problem.coordinates(spec.checked(start, problem.report(default))), ridge=ridge)
    verdict = _judged(own.search, findings)
    if verdict.converged and own.settled and not verdict.flat and np.abs(own.search.x).max() < 30:
        return own
    other = climb(problem, settings, default, ridge=ridge)
    if own.search.at.usable and not _judged(other.search, findings).converged:
        return own
    return replace(other, notes=("The given start was too far off, so the default one was used.", *other.notes))


def _judged(search: Search, findings: degenerate.Findings) -> Convergence:
    """Judge the directions that are estimated."""
    span, at = findings.span(len(search.x)), search.at
    return judge(
        replace(search, x=search.x @ span, at=Evaluation(at.value, at.gradient @ span, span.T @ at.hessian @ span))
    )


def _name_separation(
    spec: "OrdinalSpec",
    names: list[str],
    change: Array,
    directions: Array,
    rows: float,
    findings: degenerate.Findings,
) -> None:
    from mle_reference.numerics.separation import separation_note

    touched = np.linalg.norm(change @ directions.T, axis=1) > 1e-7 * np.linalg.norm(change, axis=1)
    unbounded = [name for name, moves in zip(names, touched, strict=True) if moves]
    findings.mark(unbounded, "unbounded")
    response, causes = spec.response, []
    for name in spec.covariates:
        column = spec.data[name]
        if name in spec.factors or column.nunique() == 2:
            used = column.to_frame().assign(**{response.name: response.codes}).groupby(name, observed=True)
            for value, low, high in used[response.name].agg(["min", "max"]).itertuples():
                if high == 0 or low == response.count - 1:
                    causes.append(f"where {name} is {label(value)!r}, {response.name} is always {response.labels[low]}")
    findings.notes.insert(0, separation_note(unbounded, round(rows), causes))


def _plain_error(spec: "OrdinalSpec", problem: Problem, x: Array, nodes: int, llf: float) -> list[str]:
    """A note on how far plain nodes are from the integral, where that shows in the printed log-likelihood."""
    if problem.arrays is not spec.arrays:
        return []
    accurate = spec.problem.settle(spec.problem.coordinates(problem.report(x)))[1].value
    note = (
        f"With {counted(nodes, 'plain node')} the log-likelihood is {llf:.3f}, where the accurate integral is "
        f"{accurate:.3f}. The default, adaptive quadrature, has no such error."
    )
    if abs(accurate - llf) > 2:  # as much as a likelihood-ratio test turns on
        return [Doubt(f"{note} With a gap this large, do not trust these estimates or their standard errors.")]
    return [note] if abs(accurate - llf) > 0.005 else []


def _far_origin(problem: Problem, params: Array) -> list[str]:
    """A note where the latent unit, the spread at which the scale's covariates are 0, is far from any in the data."""
    arrays = problem.arrays
    if not arrays.scale_names:
        return []
    logs = arrays.scale @ arrays.split(params).scale
    note = (
        "Thresholds, coefficients and standard deviations are in units of the latent spread where the scale's "
        "covariates are 0, which is far from these data, so their sizes and Wald tests mean little. "
        "Centre those covariates: the likelihood and the predictions stay the same."
    )
    far = (np.abs(arrays.scale).min(axis=0) > 3 * np.ptp(arrays.scale, axis=0)).any() or np.abs(logs).min() > np.log(10)
    return [note] if far else []
