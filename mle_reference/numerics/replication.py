"""The covariance from a survey's replicate weights: Σ scale (θ_r − θ̂)(θ_r − θ̂)' over the replicates' own estimates.

The units' scores say to first order where each replicate's maximum lies, so a Newton step or two from there finds it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note
from mle_reference.numerics.optimise import Evaluation, inverse_root, maximise
from mle_reference.numerics.sandwich import Units

Objective = Callable[[Array], Evaluation]

_LAST_STEP = 0.03  # as a share of a replicate's distance. Newton's method leaves an error of the order of its square.
_BENT = 2.0  # a standard error this many times the fit's shows a likelihood too far from quadratic for that last step
_MOST_STEPS = 12


@dataclass(frozen=True, eq=False)
class Replicates:
    factors: Array  # (replicates, units): what each multiplies the weight of a row, or of an outermost cluster, by
    scales: Array  # (replicates,)
    freedom: float  # the rank of the factors, less 1


def replicate_moves(
    replicates: Replicates, reweighted: Callable[[Array], Objective], x: Array, scores: Array, root: Array
) -> tuple[Array, list[Note]]:
    """(replicates, coordinates): the way from the maximum x to each replicate's.

    ``reweighted`` gives the objective under some factors, and ``scores`` are the units' weighted ones.
    ``root @ root.T`` is H⁻¹ within the directions that are estimated.
    """
    steps, failed = (replicates.factors - 1) @ (scores @ root), 0
    for step, factors in zip(steps, replicates.factors, strict=True):

        def along_axes(point: Array, objective: Objective = reweighted(factors)) -> Evaluation:  # noqa: B008
            at = objective(x + root @ point)
            return Evaluation(at.value, at.gradient @ root, root.T @ at.hessian @ root)

        tol, first = max(_LAST_STEP * float(np.linalg.norm(step)), 1e-7), along_axes(step)
        start = (step, first) if first.usable else (0 * step, None)
        search = maximise(along_axes, start[0], tol=tol, maxiter=_MOST_STEPS, first=start[1])
        inverse = inverse_root(search.at.hessian) if search.at.usable and len(step) else None
        if inverse is not None and np.linalg.norm(inverse, 2) > _BENT:
            search = maximise(along_axes, search.x, tol=_LAST_STEP * tol, maxiter=_MOST_STEPS, first=search.at)
            inverse = inverse_root(search.at.hessian)
        if inverse is not None and np.linalg.norm(rest := inverse @ search.at.gradient) <= tol and _is_firm(inverse):
            step[:] = search.x + rest @ inverse
        else:
            failed += bool(len(step))
    finding = (
        f"{failed} of the {len(steps)} replicates have no finite estimate, as when one leaves out all the rows of a "
        "level or a category. Their first-order approximation stands in, so the standard errors may be too small."
    )
    return steps @ root.T, [Doubt(finding, "replicates_failed", advice="Merge rare levels.")] * bool(failed)


def _is_firm(inverse: Array) -> bool:
    """Whether a replicate kept some of the information in every direction. Under separation it loses all."""
    return bool(np.abs(inverse).max() < 10)


def replicate_units(replicates: Replicates, moves: Array, information: Array) -> Units:
    """The replicates as units, whose plain sandwich is the covariance of their ``moves``."""
    count = len(moves)
    scores = np.sqrt(replicates.scales)[:, None] * moves @ information
    shares = np.broadcast_to(information / count, (count, *information.shape))
    return Units(scores, lambda which: shares[which], np.ones(count), replicate_freedom=replicates.freedom)
