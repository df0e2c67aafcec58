"""The maximum-likelihood estimate: its covariance, its boundaries and its notes."""

from collections.abc import Sequence

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.errors import Doubt
from mle_reference.families.pig.arrays import CountArrays
from mle_reference.families.pig.likelihood import CountLikelihood
from mle_reference.families.pig.search import VAST, Problem
from mle_reference.numerics.covariance import covariance


def estimate(
    problem: Problem,
    names: tuple[str, ...],
    empty_levels: Sequence[str],
    *,
    method: str,
    cov: str,
    start: Array | None,
    tol: float,
    maxiter: int,
) -> Estimate:
    """See `PoissonInverseGaussian.fit`. ``empty_levels`` describes the levels that have only zeros."""
    first = None if start is None else problem.likelihood.coordinates(start)
    summit = problem.maximum(method, first, tol, maxiter)
    likelihood, search, convergence = summit.likelihood, summit.search, summit.convergence
    x = search.x
    on_boundary = bool(x[-1] == 0 and convergence.converged)
    free = np.append(np.ones(len(x) - 1, bool), not on_boundary)
    outer = None if cov == "observed" else likelihood.outer(x)
    matrix, doubts = covariance(cov, search.at.hessian, outer, likelihood.change(x), names, free)
    notes = [*summit.notes, *convergence.notes, *doubts]
    status, params = {}, problem.parameters(likelihood, x)
    if problem.vanishing is not None:
        matrix = matrix.leaving_open(
            np.pad(problem.likelihood.to_user @ problem.vanishing.directions, ((0, 1), (0, 0)))
        )
        status = dict.fromkeys(np.array(names[:-1])[problem.vanishing.unbounded].tolist(), "unbounded")
        notes.append(problem.vanishing.note(list(status), empty_levels))
    if on_boundary:
        status["tau"] = "boundary"
        notes.append(
            "tau is 0, on its boundary: the counts vary no more than Poisson counts do, so these are the Poisson "
            "estimates. tau has no standard error; conf_int(method='profile') gives its upper limit."
        )
    plateau = convergence.converged and convergence.flat > 0 and params[-1] > VAST
    if plateau:
        notes.append(
            Doubt(
                "tau has no usable estimate: the likelihood stays level as tau and the means grow together, so the "
                "counts' tail is too heavy for them to have a mean. Look for a wrong count or a missing offset."
            )
        )
    if convergence.converged:
        notes += _negative_dependence(problem.arrays, likelihood, x)
    details = {
        "iterations": search.iterations,
        "distance": convergence.distance,
        "poisson_llf": problem.boundary.at.value,
    }
    finite = problem.vanishing is None and not plateau
    if convergence.converged and not finite:
        details["supremum"] = True
    options = {"method": method, "cov": cov, "tol": tol, "maxiter": maxiter}
    converged = convergence.converged and finite
    return Estimate(names, params, matrix, summit.value, converged, tuple(notes), options, status, details)


def _negative_dependence(arrays: CountArrays, likelihood: CountLikelihood, x: Array) -> list[str]:
    """A note on the pair of counts whose Pearson residuals are most clearly opposed, if any is."""
    if len(arrays.responses) < 2:
        return []
    means = np.exp(likelihood.log_means(x))
    residuals = np.where(means > 0, (arrays.counts - means) / np.sqrt(means * (1 + likelihood.tau(x) * means)), 0)
    w, seen = arrays.weights, (means > 0).astype(float)
    squares = (residuals**2).T * w @ seen
    correlation = np.nan_to_num(residuals.T * w @ residuals / np.sqrt(squares * squares.T))
    z = correlation * np.sqrt(seen.T * w @ seen)
    one, other = sorted(np.unravel_index(np.argmin(z), z.shape))
    on_boundary = x[-1] == 0
    if z[one, other] > (-1e-3 if on_boundary else -2.58):
        return []
    note = (
        f"{arrays.responses[one]} and {arrays.responses[other]} are negatively correlated given the covariates "
        f"(r = {correlation[one, other]:.2f}), and this model cannot give negative dependence. "
        "Fit them one at a time, or use cov='robust'."
    )
    return [note if on_boundary else Doubt(note)]
