"""Where the search starts: a pilot fit without random or scale effects."""

from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.families.ordinal.degenerate import rules_out_separation
from mle_reference.families.ordinal.likelihood import RatingLikelihood
from mle_reference.latent.block import ClusteredRows
from mle_reference.latent.quadrature import integrate
from mle_reference.numerics.links import Link
from mle_reference.numerics.optimise import Evaluation, maximise


def pilot(problem: RatingLikelihood, link: Link) -> tuple[Array, bool]:
    """Fit the thresholds and coefficients alone, and say whether their curvature rules separation out.

    That problem is concave if the ``link`` is, and is separated if the full one is.
    """
    ratings = problem.ratings
    share = problem.frequencies / problem.frequencies.sum()
    odds = problem.arrays.distribution
    rows = _without_effects(problem, link)

    def evaluate(x: Array) -> Evaluation:
        found = integrate(rows, x, 1, False, "hessian")
        return problem.penalised(x, Evaluation(found.value, found.gradient, found.hessian, problem.minor))

    shares = np.maximum(np.bincount(ratings.lower + 1, share, ratings.cuts.count + 1), share.min() / 2)
    shares /= shares.sum()
    marginal = odds.bounds(link, shares)
    # The columns are orthonormal, so Fisher's first step from no effects needs no pass over the likelihood.
    density = link.pdf(marginal)
    scores = (np.append(0, density) - np.append(density, 0)) / shares
    step = ratings.x @ (share * scores[ratings.lower + 1]) / (shares @ scores**2)
    if len(marginal) > problem.cuts:  # even gaps have every structure
        marginal = np.linspace(marginal[0], marginal[-1], len(marginal))
    x = np.zeros(problem.location_count)
    x[: problem.cut_count] = np.outer(problem.constant, marginal[: problem.cuts]).ravel()
    # Begin with as much of the offset undone as the columns can undo.
    if ratings.offset.any():
        x[: problem.cut_count] += np.repeat(ratings.whole_nominal @ (share * ratings.offset), problem.cuts)
        x[problem.cut_count :] = -ratings.x @ (share * ratings.offset)
    if odds.ordered and np.abs(step @ ratings.x).max() < 3:
        x[problem.cut_count :] += step
    search = maximise(evaluate, x, tol=0.1)
    if rules_out_separation(problem, search.at):
        return search.x, True
    search = maximise(evaluate, search.x, tol=1e-4, maxiter=200 - search.iterations, first=search.at)
    return search.x, rules_out_separation(problem, search.at)


def _without_effects(problem: RatingLikelihood, link: Link) -> ClusteredRows:
    """The problem's own rows are used as far as they serve, since they keep what does not depend on the estimates."""
    ratings = problem.ratings
    if link.code != ratings.link or len(ratings.scale):
        ratings = replace(ratings, link=link.code, scale=ratings.scale[:0])
    elif not problem.levels:
        return problem.rows
    return ClusteredRows.independent(ratings, problem.frequencies, problem.thresholds)
