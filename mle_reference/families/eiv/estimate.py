"""From a sample to its estimate: the maximum, then the covariance and the notes."""

from collections.abc import Callable, Mapping, Sequence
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
from mle_reference.families.eiv.evenness import uneven_scatter
from mle_reference.families.eiv.jackknife import jackknife, keeps_rank
from mle_reference.families.eiv.likelihood import Objective, derivative
from mle_reference.families.eiv.moments import Moments
from mle_reference.families.eiv.sample import Sample
from mle_reference.families.eiv.search import find_maximum
from mle_reference.families.eiv.structure import Structure
from mle_reference.numerics.covariance import Covariance, generalised_inverse
from mle_reference.numerics.optimise import Search, free_of_bounds, judge
from mle_reference.numerics.sandwich import PLAIN, Units, sandwich_covariance


def estimate(
    sample: Sample,
    names: tuple[str, ...],
    index: pd.Index,
    earlier_notes: Sequence[Note],
    options: Mapping[str, Any],
    start: Callable[[Array], Array] | None,
    diagnose: bool = True,
) -> Estimate:
    """``options`` are those of `ErrorsInVariables.fit`. ``start`` completes the user's start from a default.

    Without ``diagnose`` there is no test for uneven scatter or a weak slope.
    """
    arrays = sample.arrays
    notes = list(earlier_notes)
    ddof = options["ddof"]
    cov = options["cov"]
    if ddof and not arrays.uniform:
        ddof = 0
        notes.append(_likelihood_note(arrays))
    moments, objective = Moments(sample, ddof), Objective(sample, ddof)
    chance = excess.require_compatible(moments) if moments.room(moments.least) <= 1 else 1.0
    x = objective.pack(moments.solve())
    given = None if start is None else objective.coordinates(start(objective.report(x)))
    search, remarks = find_maximum(
        objective, x, given, closed=moments.closed, tol=options["tol"], maxiter=options["maxiter"]
    )
    x = search.x
    free = free_of_bounds(x, search.at.gradient, objective.lower)
    verdict = judge(search, free=free)
    if not (arrays.uniform or (free.all() and verdict.converged)):
        chance = excess.require_compatible(moments, np.append(1, -x[objective.slopes_at]))

    params, change = objective.report(x), derivative(objective.report, x)
    kind = PLAIN if cov == PLAIN else "observed"
    units = partial(_rows_as_units, objective, x)
    spread, doubts = sandwich_covariance(kind, search.at.hessian, units, change, names, free, "row")
    if cov == "normal" and has_fullers_covariance(arrays, ddof, moments.closed):
        root = np.hstack([spread.root, change @ _small_sample_root(objective, x, moments)])
        spread = Covariance(np.where(np.isnan(spread.matrix), np.nan, root @ root.T), root, spread.open)
    if cov == "jackknife" and verdict.converged:
        spread, said = _jackknife(objective, search, free, index, {**options, "ddof": ddof}, moments.closed)
        remarks += said
    notes += [*remarks, *verdict.notes, *_for_lines(doubts)]
    if not free.all():
        notes.append(_boundary_note(moments, chance))
    if (open_slopes := _open_slopes(objective, x)).size:
        spread, note = _without_slopes(spread, change @ open_slopes, arrays)
        notes.append(note)
    elif "instruments" in arrays.ways and not Structure(arrays, params, ddof, {}).proper:
        notes.append(_negative_variance_note(arrays))
    if diagnose and cov == "normal" and verdict.converged:
        notes += uneven_scatter(arrays, params, names)
    found = Estimate(
        names,
        params,
        spread,
        llf=Objective(sample, 0).value(x) if ddof else search.at.value,
        converged=verdict.converged,
        notes=tuple(notes),
        options={**options, "ddof": ddof},
        status={} if free.all() else {"residual_var": "boundary"},
        details={"closed_form": moments.closed, "iterations": search.iterations},
        df_inference=sample.n - arrays.coefficients,
    )
    if open_slopes.size or not diagnose:
        return found
    return replace(found, notes=(*notes, *fieller.weakness(sample, found)))


def has_fullers_covariance(arrays: EivArrays, ddof: int, closed: bool) -> bool:
    """Whether ``cov="normal"`` is Fuller's small-sample formula, whose root ends with an axis for each coefficient."""
    return bool(ddof) and closed and set(arrays.ways) <= {"error_var", "error_cov"}


def _rows_as_units(objective: Objective, x: Array) -> Units:
    """For the plain sandwich, which needs no row's information."""
    scores = np.hstack(list(objective.scores(x))).T
    return Units(scores, lambda rows: np.zeros((len(rows), 0, 0)), np.ones(len(scores)))


def _jackknife(
    objective: Objective, search: Search, free: Array, index: pd.Index, options: Mapping[str, Any], closed: bool
) -> tuple[Covariance, list[Note]]:
    sample, params = objective.sample, objective.report(search.x)
    arrays, determined = sample.arrays, keeps_rank(sample.arrays.means)
    gamma = arrays.at.gamma

    def without(rows: Array) -> Array | None:
        if not determined(rows):
            return None
        fewer = Sample(arrays.of_rows(rows), sample.has_intercept)
        moments, other = Moments(fewer, options["ddof"]), Objective(fewer, options["ddof"])
        x = other.pack(moments.solve())
        if not moments.closed:
            limits = {name: options[name] for name in ("tol", "maxiter")}
            found = find_maximum(other, other.coordinates(params), None, closed=False, **limits)[0]
            if not judge(found, free=free_of_bounds(found.x, found.at.gradient, other.lower)).converged:
                return None
            x = found.x
        values = other.report(x)
        # The true values' mean stays that at the average of all the rows.
        values[gamma[0]] -= arrays.means[rows, 1:].mean(axis=0) @ values[gamma[1:]]
        return values

    def steps() -> tuple[Array, Array]:
        scores = np.hstack(list(objective.scores(search.x)))[free]
        moves = generalised_inverse(-search.at.hessian[np.ix_(free, free)])[0] @ scores
        return -(derivative(objective.report, search.x)[:, free] @ moves).T, np.sum(moves * scores, axis=0)

    quick = closed and downdate.applies(arrays, sample.has_intercept)
    return jackknife(
        params, without, steps, index, downdate.changes(arrays, params, options["ddof"]) if quick else None
    )


def _small_sample_root(objective: Objective, x: Array, moments: Moments) -> Array:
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
    still = vectors[:, values < 1e-9]
    directions = np.zeros((len(x), still.shape[1]))
    directions[objective.slopes_at] = still
    directions[:included] = -parts.gamma[:included] @ still
    return directions


def _for_lines(doubts: Sequence[Note]) -> list[Note]:
    """The shared notes on a sandwich, whose remedies here have other names."""
    singular = "Use ``cov='normal'``."
    kept = [doubt for doubt in doubts if doubt.code != "few_clusters"]
    return [doubt.replace_fields(advice=singular) if doubt.code == "singular_sandwich" else doubt for doubt in kept]


def _without_slopes(spread: Covariance, directions: Array, arrays: EivArrays) -> tuple[Covariance, Note]:
    note = Doubt(
        f"The maximum is on a boundary where the errors explain all the variation of {listing(arrays.columns)}, or of "
        "a combination of them. These data then do not determine the coefficients, which have no standard error.",
        "not_identified",
        advice="Use more rows, or fewer mismeasured covariates.",
        columns=arrays.columns,
    )
    return spread.leaving_open(directions, np.arange(len(directions)) < arrays.coefficients), note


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


def _boundary_note(moments: Moments, chance: float) -> Note:
    """Where the response's error is stated, no scatter beyond the errors is an ordinary finding."""
    note = Note(
        "residual_var is on its boundary: the measurement errors explain all the scatter about the line. The other "
        "standard errors treat it as fixed.",
        "boundary",
        parameters="residual_var",
    )
    if moments.least[0, 0] > 0 and chance >= excess.CONTRADICTED:
        return note
    odds = "p < 0.001" if chance < 0.001 else f"p = {chance:.2g}"
    room, bounds = moments.room(moments.least), ""
    if room < 1 and moments.sample.arrays.uniform:
        bounds = f" {excess.feasible_bounds(moments, moments.least, room)}"
    return note.replace_fields(advice=f"The error may be overstated ({odds} for so little scatter).{bounds}").as_doubt()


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
