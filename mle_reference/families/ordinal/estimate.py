"""From a search to a fit: what kind of maximum it is, its covariance, and what the user must know."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, InputError, Note, counted
from mle_reference.families.ordinal import degenerate
from mle_reference.families.ordinal.likelihood import Problem
from mle_reference.families.ordinal.search import default_start, pilot
from mle_reference.latent import accuracy, boundary
from mle_reference.latent.boundary import Findings, judge_estimated
from mle_reference.latent.search import Settings, Summit, climb, climb_from_near
from mle_reference.numerics.sandwich import sandwich_covariance

Start = Callable[[Array], Array]  # the user's starting values, given the default ones for those left out


@quiet
def estimate(
    problem: Problem,
    settings: Settings,
    start: Start | None = None,
    causes: Callable[[], Sequence[str]] = tuple,
    *,
    near: Array | None = None,
    diagnose: bool = True,
) -> Estimate:
    """See `OrdinalMixed.fit`. If there is separation, ``causes`` describes the factor levels behind it.

    From ``near``, a whole vector, a short climb may spare the pilot. Without ``diagnose`` the integral's error is not
    estimated.
    """
    names, findings, offset_doubt = problem.arrays.names, Findings(), degenerate.wild_offset(problem)
    if endless := degenerate.endless_variance(problem):
        nodes = problem.ladder[0] if settings.nodes == "auto" else settings.nodes
        settings = replace(settings, nodes=nodes, maxiter=min(settings.maxiter, 8))  # there is nothing to reach
    summit, separated = None if near is None else climb_from_near(problem, settings, near), None
    if summit is None or not degenerate.rules_out_separation(problem, summit.search.at):
        location, finite = pilot(problem)
        if not finite and (separated := degenerate.separated_directions(problem)) is not None:
            findings.held += list(separated[0])
        summit = _best_climb(problem, settings, default_start(problem, location), start, findings)
    if not summit.search.at.usable:
        raise InputError(
            "The likelihood is zero at the starting values. "
            + (offset_doubt or "Check the units of any offset, or give ``start=``.")
        )
    degenerate.find_runaways(problem, summit, endless, findings)
    search = boundary.settle_on_boundary(summit, findings) if findings.valid else summit.search
    change = problem.jacobian(search.x)
    if not np.isfinite(change).all() or np.abs(change).max() > 1e140 or not change[0].any():
        raise InputError(
            "The estimates overflow, as the latent spread where the scale's covariates are 0 is too far from that in "
            "the data. Centre those covariates, or simplify ``scale=``."
        )
    if separated is not None:
        _name_separation(names, change, *separated, causes(), findings)
    lost, flat = boundary.find_flat(search, change, names, findings)
    convergence = judge_estimated(search, findings)
    x, llf = degenerate.uncross(problem, search.x, findings), search.at.value
    nodes = summit.objective.nodes
    if x is not search.x:
        llf = problem.integral(x, nodes).value
    span, unit = findings.span(len(x)), "cluster" if problem.levels else "row"
    units = partial(problem.units, x, nodes)
    matrix, doubts = sandwich_covariance(settings.cov, search.at.hessian, units, change, names, span, unit)
    if not convergence.converged:
        doubts = ()  # the curvature away from a maximum says nothing about what the data identify
    matrix = matrix.leaving_open(change @ flat, lost)
    if separated is not None:
        matrix = matrix.leaving_open(change @ separated[0].T)
    reached = bool(convergence.converged and findings.valid and summit.settled)
    details: dict[str, Any] = {"nodes": nodes, "iterations": search.iterations, "distance": convergence.distance}
    if separated is not None and reached:
        details["supremum"] = True
    if not summit.exact:
        details["unsettled"] = True
    notes = [*findings.notes, *summit.notes, *convergence.notes, *doubts]
    if offset_doubt and not reached:
        notes = [
            Doubt(
                "The fit did not converge, so do not report it. The likely cause is the offset. "
                f"{offset_doubt.finding}",
                "not_converged",
                advice=offset_doubt.advice,
                severity="error",
            )
        ]
    elif len(findings.status) == len(names) and not findings.valid:
        notes = findings.notes  # where nothing is finite, the search's own troubles are no news
    elif reached and diagnose and not settings.adaptive and problem.levels:
        notes += _plain_error(problem, x, nodes, llf)
    elif reached and diagnose and problem.laplace and nodes == 1:
        details["laplace_error"] = accuracy.laplace_error(problem, x, search.at.hessian, span, change, names)
        notes += accuracy.error_notes(details["laplace_error"])
    elif reached and diagnose:
        notes += accuracy.own_nodes_notes(problem, settings.nodes, search, span, change, names)
    params = problem.report(x)
    if reached:
        notes += [*filter(None, [offset_doubt]), *_far_origin(problem, params), *boundary.lost_in_rounding(problem, x)]
    for j, name in enumerate(names):
        if findings.status.get(name) == "boundary" and name.startswith("cor[") and abs(params[j]) > 1 - 1e-12:
            params[j] = np.sign(params[j])
    converged = reached and separated is None
    return Estimate(
        tuple(names), params, matrix, llf, converged, tuple(notes), dict(vars(settings)), findings.status, details
    )


def _best_climb(
    problem: Problem, settings: Settings, default: Array, start: Start | None, findings: Findings
) -> Summit:
    """Climb from the user's start and, if that leads nowhere, from the default one."""
    ridge = bool(findings.held)
    if start is None:
        return climb(problem, settings, default, ridge=ridge)
    own = climb(problem, settings, problem.coordinates(start(problem.report(default))), ridge=ridge)
    verdict = judge_estimated(own.search, findings)
    if verdict.converged and own.settled and not verdict.flat and np.abs(own.search.x).max() < 30:
        return own
    other = climb(problem, settings, default, ridge=ridge)
    if own.search.at.usable and not judge_estimated(other.search, findings).converged:
        return own
    return replace(
        other,
        notes=(Note("The given start was too far off, so the default one was used.", "start_replaced"), *other.notes),
    )


def _name_separation(
    names: list[str], change: Array, directions: Array, rows: float, causes: Sequence[str], findings: Findings
) -> None:
    from mle_reference.numerics.separation import separation_note  # scipy.optimize is slow to import

    touched = np.linalg.norm(change @ directions.T, axis=1) > 1e-7 * np.linalg.norm(change, axis=1)
    unbounded = [name for name, moves in zip(names, touched, strict=True) if moves]
    findings.mark(unbounded, "unbounded")
    findings.notes.insert(0, separation_note(unbounded, round(rows), causes))


def _plain_error(problem: Problem, x: Array, nodes: int, llf: float) -> list[Note]:
    """A note on how far plain nodes are from the integral, where that shows in the printed log-likelihood."""
    adaptive = Problem(problem.arrays, adaptive=True)
    accurate = adaptive.settle(adaptive.coordinates(problem.report(x)))[1].value
    note = Note(
        f"With {counted(nodes, 'plain node')} the log-likelihood is {llf:.3f}, where the accurate integral is "
        f"{accurate:.3f}. The default, adaptive quadrature, has no such error.",
        "plain_nodes",
    )
    if abs(accurate - llf) > 2:  # as much as a likelihood-ratio test turns on
        return [
            note.replace_fields(
                advice="With a gap this large, do not trust these estimates or their standard errors."
            ).as_doubt()
        ]
    return [note] if abs(accurate - llf) > 0.005 else []


def _far_origin(problem: Problem, params: Array) -> list[Note]:
    """A note where the latent unit, the spread at which the scale's covariates are 0, is far from any in the data."""
    arrays = problem.arrays
    if not arrays.scale_names:
        return []
    logs = arrays.scale @ arrays.split(params).scale
    note = Note(
        "Thresholds, coefficients and standard deviations are in units of the latent spread where the scale's "
        "covariates are 0, which is far from these data, so their sizes and Wald tests mean little.",
        "far_origin",
        advice="Centre those covariates: the likelihood and the predictions stay the same.",
    )
    far = (np.abs(arrays.scale).min(axis=0) > 3 * np.ptp(arrays.scale, axis=0)).any() or np.abs(logs).min() > np.log(10)
    return [note] if far else []
