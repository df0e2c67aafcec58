"""From a line's arrays to its estimate: the solution, its covariance and the notes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, InputError, Note, counted
from mle_reference.families.eiv.evenness import unevenness
from mle_reference.families.eiv.jackknife import jackknife, keeps_rank
from mle_reference.families.eiv.lines import weighted
from mle_reference.families.eiv.lines.arrays import LineArrays
from mle_reference.families.eiv.lines.likelihood import Scattered, York
from mle_reference.families.eiv.lines.points import Points
from mle_reference.numerics.covariance import Covariance, generalised_inverse
from mle_reference.numerics.matrices import triangular_factor
from mle_reference.numerics.optimise import free_of_bounds, jacobian, judge, maximise

_EXCESSIVE = 0.005  # the p-value of the MSWD below which the scatter is a doubt, and not only a note
_SOLVED_CELLS = 40_000  # rows left out by rows kept: up to 200 rows, the weighted line is solved without each
_INFLUENTIAL = 0.05  # the leverage plus squared step, in standard errors, above which it always is


@dataclass(frozen=True)
class _LinearisedSolution:
    """A solution with the local behaviour of its equations, in coordinates that ``change`` turns into parameters."""

    params: Array
    converged: bool
    iterations: int
    notes: list[Note]
    change: Array
    information: Array  # under normal theory
    slopes: Array  # minus the derivatives of the equations
    scores: Array  # (rows, coordinates)


def estimate(
    arrays: LineArrays,
    names: tuple[str, ...],
    index: pd.Index,
    options: Mapping[str, Any],
    start: Callable[[Array], Array] | None,
) -> Estimate:
    """``options`` are those of `ErrorsInVariables.fit`. ``start`` completes the user's start from a default."""
    cov = options["cov"]
    limits = (options["tol"], options["maxiter"])
    n = len(arrays.y)
    solution = (_weighted if arrays.kind == "proportional" else _maximum)(arrays, start, *limits)
    params, notes = solution.params, list(solution.notes)
    inverse = generalised_inverse(solution.information)[0]

    def steps() -> tuple[Array, Array]:
        moves = -np.linalg.solve(solution.slopes, solution.scores.T).T
        return moves @ solution.change.T, np.sum(moves @ solution.information * moves, axis=1)

    if cov == "normal" or not solution.converged:
        spread = Covariance.carried(inverse, solution.change)
    elif cov == "robust":
        moves = np.linalg.solve(solution.slopes, solution.scores.T)
        spread = Covariance.carried(moves @ moves.T, solution.change)
    else:
        determined = keeps_rank(arrays.design)
        without = lambda rows: _refit(arrays.of_rows(rows), params, *limits) if determined(rows) else None  # noqa: E731
        known = _weighted_changes(arrays, params, *steps(), limits[0]) if arrays.kind == "proportional" else None
        spread, remarks = jackknife(params, without, steps, index, known)
        notes += remarks
    points = Points(arrays, params)
    details = {"iterations": solution.iterations}
    if solution.converged:
        notes += _weakness(arrays, params, solution.change @ inverse @ solution.change.T)
        notes += _scatter_notes(points, cov) if arrays.kind == "york" else []
        notes += _uneven(points, names) if arrays.kind == "proportional" and cov == "normal" else []
    on_boundary = arrays.kind == "scattered" and params[-1] == 0
    if on_boundary:
        notes.append(
            Note(
                "residual_var is on its boundary: the stated errors explain all the scatter about the line. The other "
                "standard errors treat it as fixed.",
                "boundary",
                parameters="residual_var",
            )
        )
    return Estimate(
        names,
        params,
        spread,
        llf=np.nan if arrays.kind == "proportional" else float(points.log_density().sum()),
        converged=solution.converged,
        notes=tuple(notes),
        options={**options, "ddof": 0},
        status={"residual_var": "boundary"} if on_boundary else {},
        details=details,
        df_inference=None if arrays.kind == "york" and cov == "normal" else n - arrays.coefficients,
    )


def objective_of(arrays: LineArrays) -> York | Scattered:
    return York(arrays) if arrays.kind == "york" else Scattered(arrays)


def chi_square(points: Points) -> tuple[float, int]:
    """S, and its degrees of freedom."""
    return float(np.sum(points.misfit**2 / points.variance)), len(points.misfit) - points.arrays.coefficients


def _maximum(
    arrays: LineArrays, start: Callable[[Array], Array] | None, tol: float, maxiter: int
) -> _LinearisedSolution:
    objective = objective_of(arrays)
    starts = objective.starts()
    if start is not None:
        starts.append(objective.coordinates(start(objective.report(starts[0]))))
    searches = [maximise(objective.evaluate, x, lower=objective.lower, tol=tol, maxiter=maxiter) for x in starts]
    search = max(searches, key=lambda each: each.at.value if each.at.usable else -np.inf)
    x = search.x
    free = free_of_bounds(x, search.at.gradient, objective.lower)
    verdict, kept = judge(search, free=free), np.ix_(free, free)
    return _LinearisedSolution(
        objective.report(x),
        verdict.converged,
        search.iterations,
        list(verdict.notes),
        objective.change[:, free],
        objective.information(x)[kept],
        -search.at.hessian[kept],
        objective.scores(x)[:, free],
    )


def _weighted(
    arrays: LineArrays, start: Callable[[Array], Array] | None, tol: float, maxiter: int
) -> _LinearisedSolution:
    first = None if start is None else start(weighted.solve(arrays, None, tol, 1).params)
    params, iterations, converged = weighted.solve(arrays, first, tol, maxiter)
    if not params[-1] > 1e-11:
        raise InputError(
            f"{arrays.response} and {arrays.columns[0]} lie on an exact line, so they show no error. "
            "Check that one was not computed from the other."
        )
    equations, zero = weighted.Equations(arrays, params), np.zeros(len(params))
    doubt = Doubt(
        f"The fit did not converge: after {counted(iterations, 'iteration')} the weights were still changing.",
        "not_converged",
        advice="Do not report it. Raise ``maxiter``, or check whether the lowest readings have errors proportional to "
        "their level.",
        severity="error",
    )
    slopes = -jacobian(lambda x: equations.scores(x).sum(axis=0), zero, 1e-4)
    notes: list[Note] = [] if converged else [doubt]
    return _LinearisedSolution(
        params, converged, iterations, notes, equations.change, equations.information(), slopes, equations.scores(zero)
    )


def _weighted_changes(arrays: LineArrays, params: Array, moves: Array, sizes: Array, tol: float) -> Array:
    """Solutions without the most influential rows, and for the others Newton's ``moves`` corrected for leverage."""
    points, design = Points(arrays, params), arrays.design.copy()
    design[:, arrays.slopes] = points.adjusted[:, 1:]
    design /= np.sqrt(points.unit)[:, None]
    leverage = np.sum((design @ np.linalg.inv(triangular_factor(design))) ** 2, axis=1)
    changes, influence = moves / (1 - leverage)[:, None], sizes + leverage
    rows = np.argsort(-influence)[: max(_SOLVED_CELLS // len(sizes), np.sum(influence > _INFLUENTIAL))]
    batch = 1 + _SOLVED_CELLS // len(sizes)
    for first in range(0, len(rows), batch):
        changes[rows[first : first + batch]] = weighted.without_rows(arrays, params, rows[first : first + batch], tol)
    return changes


def _refit(arrays: LineArrays, params: Array, tol: float, maxiter: int) -> Array | None:
    if len(arrays.y) <= arrays.coefficients:
        return None
    if arrays.kind == "proportional":
        solution = weighted.solve(arrays, params, tol, maxiter)
        return solution.params if solution.converged else None
    objective = objective_of(arrays)
    search = maximise(
        objective.evaluate, objective.coordinates(params), lower=objective.lower, tol=tol, maxiter=maxiter
    )
    free = free_of_bounds(search.x, search.at.gradient, objective.lower)
    return objective.report(search.x) if judge(search, free=free).converged else None


def _scatter_notes(points: Points, cov: str) -> list[Note]:
    total, freedom = chi_square(points)
    above = special.chdtrc(freedom, total)
    mswd = f"The MSWD is {total / freedom:.3g}"
    if 1 - above < _EXCESSIVE:
        return [
            Note(
                f"{mswd}: the points lie closer to the line than their errors explain, so those may be overstated.",
                "low_mswd",
            )
        ]
    if above >= 0.05:
        return []
    odds = "p < 0.001" if above < 0.001 else f"p = {above:.2g}"
    note = f"{mswd} ({odds}): the points scatter more than their errors explain"
    if cov == "normal":
        note += f", so these standard errors are too small, by a factor of about {np.sqrt(total / freedom):.2g}"
    advice = "Leave out ``scatter=False`` to estimate the further scatter."
    return [Note(f"{note}.", "high_mswd", advice=advice).as_doubt(above < _EXCESSIVE)]


def _uneven(points: Points, names: tuple[str, ...]) -> list[Note]:
    design = points.arrays.design.copy()
    design[:, points.arrays.slopes] = points.adjusted[:, 1:]
    if (name := unevenness(*points.residuals(), design, names)) is None:
        return []
    return [
        Doubt(
            f"The scatter about the line is not proportional to the level: its relative size changes with {name}. "
            "These standard errors take it as constant, and may be badly wrong.",
            "uneven_scatter",
            advice="Use ``cov='jackknife'``.",
            columns=name,
        )
    ]


def _weakness(arrays: LineArrays, params: Array, matrix: Array) -> list[Note]:
    """A note where a slope's error is large against the slope at which the covariate's errors match the response's."""
    notes: list[Note] = []
    variances = np.median(arrays.errors.diagonal(0, 1, 2), axis=0)
    for name, j, own in zip(arrays.columns, arrays.slopes, variances[1:], strict=True):
        # The variance of the misfit should hardly change over the slope's interval.
        if (
            own * (4 * abs(params[j]) + 4 * np.sqrt(matrix[j, j])) * np.sqrt(matrix[j, j])
            > variances[0] + own * params[j] ** 2
        ):
            notes.append(
                Doubt(
                    f"The slope of {name} is weakly determined: the points hardly show a direction. Its standard error "
                    "misleads, and its interval may be lopsided or unbounded.",
                    "weak_slope",
                    advice="Report the default interval, which allows for that.",
                    parameters=name,
                    columns=name,
                )
            )
    return notes
