"""The independent units of a likelihood that gives each cluster's score, for the sandwich."""

from functools import cache

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.problem import MixedProblem
from mle_reference.numerics.sandwich import Units

_SHORTER = 0.03  # a forward difference needs a shorter step than a central one


def _coordinates(problem: MixedProblem, linear: Array) -> tuple[Array, Array]:
    """The directions along which scores are taken, and which of them are ``linear``."""
    along = problem.scored_along
    return (np.eye(len(linear)), linear) if along is None or along.basis is None else (along.basis, linear[along.major])


def cluster_units(problem: MixedProblem, x: Array, nodes: int, linear: Array, weights: Array | None = None) -> Units:
    """The outermost clusters, or else the rows. ``linear`` marks the coordinates of thresholds and coefficients.

    Equal clusters stay collapsed, unless each is given its weight.
    """
    basis, linear = _coordinates(problem, linear)
    step = _SHORTER * (problem.safe_step(x) if problem.scored_along is None else 1e-4)
    scores = problem.integral(x, nodes, "scores").scores @ basis

    @cache
    def information() -> Array:
        """Each cluster's, by forward differences of its score."""
        own = basis[:, linear]
        moved = [problem.integral(x + step * along, nodes, "scores").scores @ own for along in own.T]
        slopes = (scores[:, None, linear] - np.stack(moved, axis=1)) / step
        return (slopes + slopes.mT) / 2

    kept = np.arange(len(scores)) if weights is None else problem.collapsed.cluster_of
    repeats = problem.collapsed.repeats if weights is None else weights
    return Units(scores[kept], lambda which: information()[kept[which]], repeats, linear=linear)


def row_units(problem: MixedProblem, x: Array, linear: Array, weights: Array | None = None) -> Units:
    """Independent rows, whose arguments are linear in x. Equal rows stay collapsed, unless each is given its weight."""
    response, collapsed = problem.rows.response, problem.collapsed
    kept = np.arange(len(collapsed.repeats)) if weights is None else collapsed.cluster_of
    count = len(response.direction)
    moves = np.vstack([np.eye(count), response.direction])  # by each argument, and last by the `PREDICTOR`
    each = np.arange(count)
    low, high = np.minimum.outer(each, each), np.maximum.outer(each, each)
    pairs = high * (high + 1) // 2 + low  # where each second derivative stands
    basis, linear = _coordinates(problem, linear)

    def information(which: Array) -> Array:
        cells = response.take(kept[which]).at(x)
        slopes = np.zeros((len(which), count, int(linear.sum())))
        for term in cells.terms:
            slopes += moves[term.argument][:, None] * term.along(basis[:, linear]).T[:, None]
        seconds = cells.at_shift(np.zeros(len(which)), True)[1][pairs]
        return -slopes.mT @ (seconds.T @ slopes)

    scores = problem.integral(x, 1, "scores").scores @ basis
    return Units(scores[kept], information, collapsed.repeats if weights is None else weights, linear=linear)
