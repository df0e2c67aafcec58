"""From a line's arrays to its estimate: the solution, its covariance and the notes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, InputError, Note, counted
from mle_reference.families.eiv.jackknife import jackknife, refit
from mle_reference.families.eiv.linear import UserStart
from mle_reference.families.eiv.lines import weighted
from mle_reference.families.eiv.lines.arrays import LineArrays
from mle_reference.families.eiv.lines.likelihood import Scattered, York
from mle_reference.families.eiv.lines.points import Points
from mle_reference.families.eiv.notes import ON_BOUNDARY, pvalue_text, subsample, uneven_column, weak_slope
from mle_reference.numerics.covariance import Covariance, generalised_inverse
from mle_reference.numerics.matrices import triangular_factor
from mle_reference.numerics.optimise import free_of_bounds, jacobian, judge, maximise

_EXCESSIVE = 0.005  # the p-value of the MSWD below which the scatter is a doubt, and not only a note
_SOLVED_CELLS = 40_000  # rows left out by rows kept: up to 200 rows, the weighted line is solved without each
_INFLUENTIAL = 0.05  # the leverage plus squared step, in standard errors, above which it always is


@dataclass(frozen=True)
class _AtSolution:
    """The estimating equations about their solution, in coordinates that ``change`` turns into parameters."""

    params: Array
    converged: bool
    iterations: int
    notes: list[Note]
    change: Array
    information: Array  # under normal theory
    slopes: Array  # minus the derivatives of the equations
    scores: Array  # (rows, coordinates)


def estimate(
    arrays: LineArrays, names: tuple[str, ...], index: pd.Index, options: Mapping[str, Any], start: UserStart | None
) -> Estimate:
    """``options`` are those of `ErrorsInVariables.fit`."""
    cov, kind = options["cov"], arrays.kind
    solve = _solve_weighted if kind == "proportional" else _find_maximum
    equations = solve(arrays, start, options["tol"], options["maxiter"])
    params = equations.params
    change = equations.change
    notes = list(equations.notes)
    inverse = generalised_inverse(equations.information)[0]

    def steps() -> tuple[Array, Array]:
        moves = -np.linalg.solve(equations.slopes, equations.scores.T).T
        return moves @ change.T, np.sum(moves @ equations.information * moves, axis=1)

    if cov == "normal" or not equations.converged:
        covariance = Covariance.carried(inverse, change)
    elif cov == "robust":
        moves = np.linalg.solve(equations.slopes, equations.scores.T)
        covariance = Covariance.carried(moves @ moves.T, change)
    else:
        known = _weighted_changes(arrays, params, *steps(), options["tol"]) if kind == "proportional" else None
        without = partial(_refit, arrays, params, options)
        covariance, remarks = jackknife(params, without, steps, arrays.design, index, known)
        notes += remarks
    points = Points(arrays, params)
    if equations.converged:
        notes += _weak_slopes(arrays, params, change @ inverse @ change.T)
        notes += _scatter_notes(points, cov) if kind == "york" else []
        notes += _uneven_notes(arrays, params, names) if kind == "proportional" and cov == "normal" else []
    on_boundary = kind == "scattered" and params[-1] == 0
    return Estimate(
        names,
        params,
        covariance,
        llf=np.nan if kind == "proportional" else float(points.log_density().sum()),
        converged=equations.converged,
        notes=(*notes, ON_BOUNDARY) if on_boundary else tuple(notes),
        options={**options, "ddof": 0},
        status={"residual_var": "boundary"} if on_boundary else {},
        details={"iterations": equations.iterations},
        df_inference=None if kind == "york" and cov == "normal" else len(arrays.y) - arrays.coefficients,
    )


def objective_of(arrays: LineArrays) -> York | Scattered:
    return York(arrays) if arrays.kind == "york" else Scattered(arrays)


def chi_square(points: Points) -> tuple[float, int]:
    """S, and its degrees of freedom."""
    return float(np.sum(points.misfit**2 / points.variance)), len(points.misfit) - points.arrays.coefficients


def _find_maximum(arrays: LineArrays, start: UserStart | None, tol: float, maxiter: int) -> _AtSolution:
    objective = objective_of(arrays)
    starts = objective.starts()
    if start is not None:
        starts.append(objective.coordinates(start(objective.report(starts[0]))))
    searches = [maximise(objective.evaluate, x, lower=objective.lower, tol=tol, maxiter=maxiter) for x in starts]
    search = max(searches, key=lambda each: each.at.value if each.at.usable else -np.inf)
    x = search.x
    free = free_of_bounds(x, search.at.gradient, objective.lower)
    verdict, kept = judge(search, free=free), np.ix_(free, free)
    return _AtSolution(
        objective.report(x),
        verdict.converged,
        search.iterations,
        list(verdict.notes),
        objective.change[:, free],
        objective.information(x)[kept],
        -search.at.hessian[kept],
        objective.scores(x)[:, free],
    )


def _solve_weighted(arrays: LineArrays, start: UserStart | None, tol: float, maxiter: int) -> _AtSolution:
    first = None if start is None else start(weighted.solve(arrays, None, tol, 1)[0])
    params, iterations, converged = weighted.solve(arrays, first, tol, maxiter)
    if not params[-1] > 1e-11:
        raise InputError(
            f"{arrays.response} and {arrays.columns[0]} lie on an exact line, so they show no error. "
            "Check that one was not computed from the other."
        )
    equations, zero = weighted.WeightedEquations(arrays, params), np.zeros(len(params))
    doubt = Doubt(
        f"The fit did not converge: after {counted(iterations, 'iteration')} the weights were still changing.",
        "not_converged",
        advice="Do not report it. Raise ``maxiter``, or check whether the lowest readings have errors proportional to "
        "their level.",
        severity="error",
    )
    slopes = -jacobian(lambda x: equations.scores(x).sum(axis=0), zero, 1e-4)
    notes: list[Note] = [] if converged else [doubt]
    return _AtSolution(
        params, converged, iterations, notes, equations.change, equations.information(), slopes, equations.scores(zero)
    )


def _weighted_changes(arrays: LineArrays, params: Array, moves: Array, sizes: Array, tol: float) -> Array:
    """Solutions without the most influential rows, and for the others Newton's ``moves`` corrected for leverage."""
    points = Points(arrays, params)
    design = points.adjusted_design() / np.sqrt(points.unit)[:, None]
    leverage = np.sum((design @ np.linalg.inv(triangular_factor(design))) ** 2, axis=1)
    changes, influence = moves / (1 - leverage)[:, None], sizes + leverage
    rows = np.argsort(-influence)[: max(_SOLVED_CELLS // len(sizes), np.sum(influence > _INFLUENTIAL))]
    batch = 1 + _SOLVED_CELLS // len(sizes)
    for first in range(0, len(rows), batch):
        changes[rows[first : first + batch]] = weighted.without_rows(arrays, params, rows[first : first + batch], tol)
    return changes


def _refit(arrays: LineArrays, params: Array, options: Mapping[str, Any], rows: Array) -> Array | None:
    if len(rows) <= arrays.coefficients:
        return None
    if arrays.kind != "proportional":
        return refit(objective_of(arrays.of_rows(rows)), params, options)
    params, _, converged = weighted.solve(arrays.of_rows(rows), params, options["tol"], options["maxiter"])
    return params if converged else None


def _scatter_notes(points: Points, cov: str) -> list[Note]:
    total, freedom = chi_square(points)
    above = special.chdtrc(freedom, total)
    mswd = f"The MSWD is {total / freedom:.3g}"
    if 1 - above < _EXCESSIVE:
        finding = f"{mswd}: the points lie closer to the line than their errors explain, so those may be overstated."
        return [Note(finding, "low_mswd")]
    if above >= 0.05:
        return []
    note = f"{mswd} ({pvalue_text(above)}): the points scatter more than their errors explain"
    if cov == "normal":
        note += f", so these standard errors are too small, by a factor of about {np.sqrt(total / freedom):.2g}"
    advice = "Leave out ``scatter=False`` to estimate the further scatter."
    return [Note(f"{note}.", "high_mswd", advice=advice).as_doubt(above < _EXCESSIVE)]


def _uneven_notes(arrays: LineArrays, params: Array, names: tuple[str, ...]) -> list[Note]:
    if (name := uneven_column(Points(subsample(arrays), params), names)) is None:
        return []
    finding = (
        f"The scatter about the line is not proportional to the level: its relative size changes with {name}. "
        "These standard errors take it as constant, and may be badly wrong."
    )
    return [Doubt(finding, "uneven_scatter", advice="Use ``cov='jackknife'``.", columns=name)]


def _weak_slopes(arrays: LineArrays, params: Array, covariance: Array) -> list[Note]:
    """A note for each slope over two of whose standard errors the variance of a typical misfit would double."""
    variances = np.median(arrays.errors.diagonal(0, 1, 2), axis=0)
    slopes = np.abs(params[arrays.slopes])
    errors = np.sqrt(covariance.diagonal()[arrays.slopes])
    here, further = (variances[0] + variances[1:] * each**2 for each in (slopes, slopes + 2 * errors))
    return [weak_slope(arrays.columns[j]) for j in np.flatnonzero(further > 2 * here)]
