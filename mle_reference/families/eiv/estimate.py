"""From a model to its fit: the closed form or a search, then the covariance and the notes."""

from typing import TYPE_CHECKING

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Params
from mle_reference.errors import Doubt, choose, listing
from mle_reference.families.eiv.likelihood import Objective, derivative
from mle_reference.families.eiv.moments import Moments
from mle_reference.families.eiv.sample import Sample
from mle_reference.numerics.covariance import Covariance, covariance
from mle_reference.numerics.optimise import Search, check_limits, free_of_bounds, judge, maximise

if TYPE_CHECKING:
    from mle_reference.families.eiv.spec import EivSpec


def estimate(spec: "EivSpec", ddof: int, cov: str, start: Params | None, tol: float, maxiter: int) -> Estimate:
    """See `ErrorsInVariables.fit`."""
    choose("ddof", ddof, [1, 0])
    choose("covariance", cov, ["normal", "robust"])
    check_limits(tol, maxiter)
    sample, arrays, notes = spec.sample, spec.arrays, list(spec.notes)
    if ddof and not arrays.uniform:
        ddof = 0
        notes.append("The error differs from row to row, so there is no moment estimator: ddof is 0.")
    moments, objective = Moments(sample, ddof), Objective(sample, int(ddof))
    moments.require_feasible()
    x = objective.pack(moments.solve())
    given = None if start is None else spec.vector(start, objective.report(x))
    if moments.closed:
        search = Search(x, objective.evaluate(x), 0, "the closed form lost its accuracy")
    else:
        starts = [x] if given is None else [objective.coordinates(given), x]
        searches = [maximise(objective.evaluate, s, lower=objective.lower, tol=tol, maxiter=maxiter) for s in starts]
        search = max(searches, key=lambda found: found.at.value)
        if search.at.value > searches[0].at.value + 1e-6:
            notes.append("The search from start= ended lower than that from the moment estimates, which is reported.")
    x = search.x
    free = free_of_bounds(x, search.at.gradient, objective.lower)
    verdict = judge(search, free=free)
    if arrays.uniform or verdict.flat or not (free.all() and verdict.converged):
        moments.require_feasible(searched=True, found=verdict.converged and not verdict.flat)
    params, change = objective.report(x), derivative(objective.report, x)
    outer = objective.outer_scores(x) if cov == "robust" else None
    matrix, doubts = covariance(cov, search.at.hessian, outer, change, spec.param_names, free)
    if cov == "normal" and ddof and moments.closed and set(arrays.ways) <= {"error_var", "error_cov"}:
        matrix = Covariance.of(matrix.matrix + _small_sample_term(objective, x, change, moments))
    notes += [*verdict.notes, *(Doubt(doubt.replace("'observed'", "'normal'")) for doubt in doubts)]
    if not free.all():
        notes.append(_boundary_note(sample))
    if spec.instruments and not spec.structure(params, ddof).proper:
        notes.append(
            Doubt(
                "The instruments' slope implies a negative variance for the true values, their error or the residuals. "
                f"That happens by chance with a weak instrument, a small error or a slope near 0; otherwise "
                f"{listing(spec.stated['instruments'])} has more than classical error. The coefficients hold if the "
                "instruments are valid, but true values cannot be predicted."
            )
        )
    return Estimate(
        spec.param_names,
        params,
        matrix,
        llf=Objective(sample, 0).value(x) if ddof else search.at.value,
        converged=verdict.converged,
        notes=tuple(notes),
        options={"ddof": int(ddof), "cov": cov, "tol": tol, "maxiter": maxiter},
        status={} if free.all() else {"residual_var": "boundary"},
        details={"closed_form": moments.closed, "iterations": search.iterations},
    )


def _small_sample_term(objective: Objective, x: Array, change: Array, moments: Moments) -> Array:
    """What Fuller's divisor n − (number of coefficients) for s adds to the inverse information, which has n − 1."""
    sample, parts = objective.sample, objective.unpack(x)
    n, (q, k), line = sample.n, parts.gamma.shape, np.append(1, -parts.beta)
    excess = line @ sample.moments @ line * n * (1 / (n - q - k) - 1 / (n - 1))
    inverse = np.linalg.inv(parts.spread)
    slopes = inverse @ moments.matrix[1:, 1:] @ inverse / (n - 1)
    through = change[:, objective.cuts[1] : objective.cuts[2]] - change[:, :q] @ parts.gamma
    return excess * (change[:, :q] @ change[:, :q].T / n + through @ slopes @ through.T)


def _boundary_note(sample: Sample) -> str:
    note = (
        "residual_var is on its boundary: the measurement errors explain all the scatter about the line. "
        "The other standard errors hold it there; conf_int(method='profile') does not."
    )
    stated = sample.arrays.errors.stated
    return note if stated is not None and stated[:, 0].any() else Doubt(f"{note} The error may be overstated.")
