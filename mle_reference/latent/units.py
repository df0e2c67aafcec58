"""The independent units of a likelihood that gives each cluster's score, for the sandwich."""

from collections.abc import Callable
from functools import cache

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.problem import MixedProblem
from mle_reference.numerics.sandwich import Units


def differenced(scores: Callable[[Array], Array], x: Array, linear: Array, step: float) -> Array:
    """(units, linear, linear): each unit's observed information, by central differences of its score."""
    moves = step * np.eye(len(x))[linear]
    slopes = np.stack([(scores(x - move) - scores(x + move))[:, linear] for move in moves], axis=-1) / (2 * step)
    return (slopes + slopes.swapaxes(1, 2)) / 2


def cluster_units(problem: MixedProblem, x: Array, nodes: int, linear: Array, weights: Array | None = None) -> Units:
    """The outermost clusters, or else the rows. ``linear`` marks the coordinates of thresholds and coefficients.

    Equal clusters stay collapsed, unless each is given its weight.
    """

    def scores(point: Array) -> Array:
        found = problem.integral(point, nodes, "outer").scores
        assert found is not None
        return found

    information = cache(lambda: differenced(scores, x, linear, problem.safe_step(x)))
    if weights is None:
        return Units(scores(x), lambda which: information()[which], problem.collapsed.repeats, linear=linear)
    kept = problem.collapsed.cluster_of
    return Units(scores(x)[kept], lambda which: information()[kept[which]], weights, linear=linear)


def row_units(problem: MixedProblem, x: Array, linear: Array, weights: Array | None = None) -> Units:
    """Independent rows, whose arguments are linear in x. Equal rows stay collapsed, unless each is given its weight."""
    response, collapsed = problem.rows.response, problem.collapsed
    kept = np.arange(len(collapsed.repeats)) if weights is None else collapsed.cluster_of
    count = len(response.direction)
    moves = np.vstack([np.eye(count), response.direction])  # by each argument, and last by the `PREDICTOR`
    low, high = np.minimum.outer(*[range(count)] * 2), np.maximum.outer(*[range(count)] * 2)
    pairs = high * (high + 1) // 2 + low

    def information(which: Array) -> Array:
        cells, total = response.take(kept[which]).at(x), np.zeros((len(which), len(x), len(x)))
        seconds = cells.at_shift(np.zeros(len(which)), True)[1][pairs]
        terms = [term for term in cells.terms if linear[term.coordinates].any()]
        for one in terms:
            bends = np.tensordot(moves[one.argument], seconds, 1)
            for other in terms:
                right = other.columns * (moves[other.argument] @ bends)
                total[:, one.coordinates, other.coordinates] -= one.columns.T[:, :, None] * right.T[:, None]
        return total if linear.all() else total[:, linear][:, :, linear]

    scores = problem.integral(x, 1, "outer").scores
    assert scores is not None
    return Units(scores[kept], information, collapsed.repeats if weights is None else weights, linear=linear)
