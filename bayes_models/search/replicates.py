"""The graphs' own estimates under a survey's replicate weights."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import optimize

from bayes_models.algebra import Array

if TYPE_CHECKING:
    from mle_reference.numerics.replication import Replicates

_SOLVED = 1e-3  # the score that may remain, along axes of one standard error
_FAR = 10.0  # times its first-order step. A root that lies further away is drifting off under separation.
_STILL = 1e-2  # a parameter whose slope explains less of its moves is on a boundary, and no axis carries it


class Replicated(NamedTuple):
    root: Array  # (axes, replicates): each one's deviation from the estimate, times the square root of its scale
    freedom: float


def replicated(
    replicates: "Replicates",
    score: Callable[[Array, Array], Array],
    report: Callable[[Array], Array],
    x: Array,
    axes: Array,
) -> Replicated:
    """Solve the equations ``score(point, factors)`` = 0 for each replicate, from the estimate x.

    ``axes`` are those on which the information is the identity, and ``report`` gives the parameters at some points.
    """
    identity, steps = np.eye(axes.shape[1]), []
    for factors in replicates.factors:

        def equations(step: Array, factors: Array = factors) -> Array:
            return np.nan_to_num(score(x + axes @ step, factors) @ axes, nan=1e6)

        first = equations(np.zeros(len(identity)))
        found = optimize.root(equations, first, jac=lambda step: -identity, options={"xtol": 1e-5, "factor": 1})
        solved = np.abs(found.fun).max() < _SOLVED and np.linalg.norm(found.x) < _FAR * (np.linalg.norm(first) + 0.01)
        steps.append(found.x if solved else first)
    # The deviations are those of the reported parameters, carried back to the axes by their derivatives.
    params = report(np.vstack([x, x + np.array(steps) @ axes.T]))
    slopes = (report(x + 1e-3 * axes.T) - report(x - 1e-3 * axes.T)).T / 2e-3
    sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
    bends = (params[1:] - params[0]).T - slopes @ np.transpose(steps)
    sizes[sizes <= _STILL * np.abs(bends).max(axis=1, keepdims=True)] = np.inf
    moves = np.transpose(steps) + np.linalg.lstsq(slopes / sizes, bends / sizes, 1e-6)[0]
    rank = np.linalg.matrix_rank(replicates.factors, tol=1e-5 * np.linalg.norm(replicates.factors, 2))
    return Replicated(moves * np.sqrt(replicates.scales), float(rank - 1))
