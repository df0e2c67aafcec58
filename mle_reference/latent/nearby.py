"""The maximum for data like those of a fit, by Newton's method alone. Anything odd is left to the full search."""

from typing import NamedTuple

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.latent.problem import Marginal, MixedProblem
from mle_reference.latent.search import FEW_NODES, FLAT, TOL, Settings
from mle_reference.numerics.optimise import inverse_root

_MOST_STEPS = 8
_WIDER = 1.25  # effects up to this many times the fit's own need no new check of its nodes


class Reached(NamedTuple):
    """``root``' ``root`` is the covariance of x. It is None where the nodes are still to be checked."""

    x: Array
    root: Array | None


def is_plain(problem: MixedProblem, settings: Settings, found: Estimate) -> bool:
    """Whether the fit's covariance comes from the same Hessian that its search used, with nodes that settled."""
    nodes = found.details["nodes"]
    accurate = not problem.laplace and not found.details.get("unsettled") and not 1 < nodes < FEW_NODES
    return accurate and (settings.method, settings.cov) == ("newton", "observed") and settings.maxiter >= _MOST_STEPS


def newton(problem: MixedProblem, settings: Settings, nodes: int, start: Array) -> Reached | None:
    """Climb from a fit's estimate with that fit's nodes, or give None unless the way leads straight to a clear maximum.

    The last step is not checked by another pass, as it is short and the steps are shrinking fast. So the information
    is that of a point within 500 ``tol`` standard errors.
    """
    objective, tol = Marginal(problem, nodes), min(settings.tol, TOL)
    x, value, previous = start, -np.inf, 0.0
    for _ in range(_MOST_STEPS):
        at = objective.evaluate(x)
        if not (at.usable and at.value > value - 1e-9) or (root := inverse_root(at.hessian)) is None:
            return None
        half = root @ at.gradient
        x, value, distance = x + half @ root, at.value, float(np.sqrt(half @ half))
        if distance < tol or (distance < 500 * tol and distance**2 < 5 * tol * previous):
            break
        previous = distance
    else:
        return None
    factor, first = problem.factors.factor(x), problem.factors.factor(start)
    if (root * root).sum() > 1 / FLAT or np.abs(factor.diagonal()).min(initial=1) < 0.02:
        return None
    wider = settings.nodes == "auto" and len(factor) and (np.linalg.norm(np.linalg.solve(first, factor), 2) > _WIDER)
    return Reached(x, None if wider else root)
