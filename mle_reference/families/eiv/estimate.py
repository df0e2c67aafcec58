"""From a sample to its estimate: the maximum, then the covariance and the notes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt, Note, listing
from mle_reference.families.eiv import downdate, excess, fieller
from mle_reference.families.eiv.arrays import EivArrays
from mle_reference.families.eiv.jackknife import jackknife, refit
from mle_reference.families.eiv.likelihood import Objective, derivative
from mle_reference.families.eiv.linear import UserStart
from mle_reference.families.eiv.moments import MomentEstimator
from mle_reference.families.eiv.notes import ON_BOUNDARY, pvalue_text, subsample, uneven_column
from mle_reference.families.eiv.sample import StandardisedSample
from mle_reference.families.eiv.structure import Structure
from mle_reference.numerics.covariance import Covariance, generalised_inverse
from mle_reference.numerics.optimise import Search, free_of_bounds, judge, maximise
from mle_reference.numerics.sandwich import PLAIN, Units, sandwich_covariance

_START_REPLACED = Note(
    "The search from ``start=`` ended lower than that from the moment estimates, which is reported.", "start_replaced"
)


def estimate(
    sample: StandardisedSample,
    names: tuple[str, ...],
    index: pd.Index,
    options: Mapping[str, Any],
    start: UserStart | None,
    diagnose: bool = True,
) -> Estimate:
    """``options`` are those of `ErrorsInVariables.fit`. ``diagnose`` tests for uneven scatter and weak slopes."""
    arrays, notes = sample.arrays, []
    if options["ddof"] and not arrays.uniform:
        options = {**options, "ddof": 0}
        notes.append(_likelihood_note(arrays))
    ddof, cov = options["ddof"], options["cov"]
    moments, objective = MomentEstimator(sample, ddof), Objective(sample, ddof)
    pvalue = excess.require_compatible(moments) if moments.largest_multiple(moments.least) <= 1 else 1.0
    search, remarks = _find_maximum(objective, moments, start, options)
    x = search.x
    free = free_of_bounds(x, search.at.gradient, objective.lower)
    verdict = judge(search, free=free)
    if not (arrays.uniform or (free.all() and verdict.converged)):
        pvalue = excess.require_compatible(moments, np.append(1, -x[objective.slopes_at]))

    params, change = objective.report(x), derivative(objective.report, x)
    kind = PLAIN if cov == PLAIN else "observed"
    units = partial(_rows_as_units, objective, x)
    covariance, doubts = sandwich_covariance(kind, search.at.hessian, units, change, names, free, "row")
    if cov == "normal" and has_fullers_covariance(arrays, ddof, moments.closed):
        root = np.hstack([covariance.root, change @ _small_sample_root(objective, x, moments)])
        covariance = Covariance(np.where(np.isnan(covariance.matrix), np.nan, root @ root.T), root, covariance.open)
    if cov == "jackknife" and verdict.converged:
        covariance, on_jackknife = _jackknife(objective, search, free, index, options, moments.closed)
        remarks += on_jackknife

    notes += [*remarks, *verdict.notes, *_for_lines(doubts)]
    if not free.all():
        notes.append(_boundary_note(moments, pvalue))
    if (open_slopes := _open_slopes(objective, x)).size:
        covariance = covariance.leaving_open(change @ open_slopes, np.arange(len(x)) < arrays.coefficients)
        notes.append(_unidentified_note(arrays))
    elif "instruments" in arrays.ways and not Structure(arrays, params, ddof).proper:
        notes.append(_negative_variance_note(arrays))
    if diagnose and cov == "normal" and verdict.converged:
        notes += _uneven_notes(arrays, params, names)
    found = Estimate(
        names,
        params,
        covariance,
        llf=Objective(sample, 0).value(x) if ddof else search.at.value,
        converged=verdict.converged,
        notes=tuple(notes),
        options=dict(options),
        status={} if free.all() else {"residual_var": "boundary"},
        details={"closed_form": moments.closed, "iterations": search.iterations},
        df_inference=sample.n - arrays.coefficients,
    )
    if open_slopes.size or not diagnose:
        return found
    return replace(found, notes=(*notes, *fieller.weak_slopes(sample, found)))


def _find_maximum(
    objective: Objective, moments: MomentEstimator, start: UserStart | None, options: Mapping[str, Any]
) -> tuple[Search, list[Note]]:
    """The closed form, or else the higher of the searches from the user's ``start`` and from the moments."""
    x = objective.pack(moments.solve())
    starts = [x] if start is None else [objective.coordinates(start(objective.report(x))), x]
    if moments.closed:
        return Search(x, objective.evaluate(x), 0, "the closed form lost its accuracy"), []
    limits = {"lower": objective.lower, "tol": options["tol"], "maxiter": options["maxiter"]}
    searches = [maximise(objective.evaluate, each, **limits) for each in starts]
    best = max(searches, key=lambda search: search.at.value)
    return best, [_START_REPLACED] if best.at.value > searches[0].at.value + 1e-6 else []


def has_fullers_covariance(arrays: EivArrays, ddof: int, closed: bool) -> bool:
    """Whether ``cov="normal"`` is Fuller's small-sample formula, whose root ends with an axis for each coefficient."""
    return bool(ddof) and closed and set(arrays.ways) <= {"error_var", "error_cov"}


def _rows_as_units(objective: Objective, x: Array) -> Units:
    """For the plain sandwich, which needs no row's information."""
    scores = objective.scores(x).T
    return Units(scores, lambda rows: np.zeros((len(rows), 0, 0)), np.ones(len(scores)))


def _jackknife(
    objective: Objective, search: Search, free: Array, index: pd.Index, options: Mapping[str, Any], closed: bool
) -> tuple[Covariance, list[Note]]:
    sample, params = objective.sample, objective.report(search.x)
    arrays = sample.arrays
    gamma = arrays.at.gamma
    ddof = options["ddof"]

    def without(rows: Array) -> Array | None:
        fewer = StandardisedSample(arrays.of_rows(rows), sample.has_intercept)
        moments, other = MomentEstimator(fewer, ddof), Objective(fewer, ddof)
        values = other.report(other.pack(moments.solve())) if moments.closed else refit(other, params, options)
        if values is not None:  # the true values' mean stays that at the average of all the rows
            values[gamma[0]] -= arrays.means[rows, 1:].mean(axis=0) @ values[gamma[1:]]
        return values

    def steps() -> tuple[Array, Array]:
        scores = objective.scores(search.x)[free]
        moves = generalised_inverse(-search.at.hessian[np.ix_(free, free)])[0] @ scores
        return -(derivative(objective.report, search.x)[:, free] @ moves).T, np.sum(moves * scores, axis=0)

    quick = closed and downdate.applies(arrays, sample.has_intercept)
    known = downdate.changes(arrays, params, ddof) if quick else None
    return jackknife(params, without, steps, arrays.means, index, known)


def _small_sample_root(objective: Objective, x: Array, moments: MomentEstimator) -> Array:
    """What Fuller's divisor n − (number of coefficients) for s adds to the inverse information, which has n − 1.

    It is given as a root, in the search's coordinates.
    """
    sample, parts = objective.sample, objective.unpack(x)
    n, (q, k) = sample.n, parts.gamma.shape
    added = np.sum((sample.root @ np.append(1, -parts.beta)) ** 2) * n * (1 / (n - q - k) - 1 / (n - 1))
    slopes = np.linalg.solve(parts.spread, np.linalg.cholesky(moments.matrix[1:, 1:] / (n - 1)))
    root = np.zeros((len(x), q + k))
    root[:q, :q] = np.eye(q) / np.sqrt(n)
    root[objective.slopes_at, q:] = slopes
    root[:q, q:] = -parts.gamma @ slopes
    return np.sqrt(added) * root


def _open_slopes(objective: Objective, x: Array) -> Array:
    """(coordinates, directions) in which the slopes are free, since the true values do not vary that way."""
    parts, included = objective.unpack(x), objective.sample.included
    beyond = parts.gamma[included:]
    values, vectors = np.linalg.eigh(parts.spread + beyond.T @ beyond)
    constant = vectors[:, values < 1e-9]
    directions = np.zeros((len(x), constant.shape[1]))
    directions[objective.slopes_at] = constant
    directions[:included] = -parts.gamma[:included] @ constant
    return directions


def _for_lines(doubts: Sequence[Note]) -> list[Note]:
    """The shared notes on a sandwich, whose remedies here have other names."""
    singular = "Use ``cov='normal'``."
    kept = [doubt for doubt in doubts if doubt.code != "few_clusters"]
    return [doubt.replace_fields(advice=singular) if doubt.code == "singular_sandwich" else doubt for doubt in kept]


def _uneven_notes(arrays: EivArrays, params: Array, names: Sequence[str]) -> list[Note]:
    if (name := uneven_column(Structure(subsample(arrays), params), names)) is None:
        return []
    advice = "Use ``cov='jackknife'``"
    if arrays.ways == ("variance_ratio",):
        advice += " or, if the errors grow with the level, ``proportional=True``"
    finding = (
        f"The scatter about the line is uneven: it changes with {name}. These standard errors take it as even, and "
        "may be badly wrong."
    )
    return [Doubt(finding, "uneven_scatter", advice=f"{advice}.", columns=name)]


def _unidentified_note(arrays: EivArrays) -> Note:
    return Doubt(
        f"The maximum is on a boundary where the errors explain all the variation of {listing(arrays.columns)}, or of "
        "a combination of them. These data then do not determine the coefficients, which have no standard error.",
        "not_identified",
        advice="Use more rows, or fewer mismeasured covariates.",
        columns=arrays.columns,
    )


def _likelihood_note(arrays: EivArrays) -> Note:
    stated, counts = arrays.errors.stated, arrays.errors.counts
    if stated is None or any(part is not None and (part != part[0]).any() for part in (stated, counts)):
        return Note(
            "The error differs from row to row, so there is no moment estimator: ddof is 0.", "maximum_likelihood"
        )
    return Note(
        "With ``error_sd=`` the fit is by maximum likelihood: ddof is 0.",
        "maximum_likelihood",
        advice="All rows have the same error here, so for Fuller's moment estimator give its square to ``error_var=``.",
    )


def _boundary_note(moments: MomentEstimator, pvalue: float) -> Note:
    """Where the response's error is stated, no scatter beyond the errors is an ordinary finding."""
    if moments.least[0, 0] > 0 and pvalue >= excess.CONTRADICTED:
        return ON_BOUNDARY
    advice = f"The error may be overstated ({pvalue_text(pvalue)} for so little scatter)."
    if (multiple := moments.largest_multiple(moments.least)) < 1 and moments.sample.arrays.uniform:
        advice += f" {excess.feasible_bounds(moments, moments.least, multiple)}"
    return ON_BOUNDARY.replace_fields(advice=advice).as_doubt()


def _negative_variance_note(arrays: EivArrays) -> Note:
    instrumented = listing(arrays.columns[j] for j in arrays.stated_by("instruments"))
    return Doubt(
        "The instruments' slope implies a negative variance for the true values, their error or the residuals. That "
        f"happens by chance with a weak instrument, a small error or a slope near 0; otherwise {instrumented} has "
        "more than classical error. The coefficients hold if the instruments are valid, but true values cannot be "
        "predicted.",
        "negative_variance",
        columns=arrays.columns,
    )
