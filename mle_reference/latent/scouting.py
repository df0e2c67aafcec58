"""Steps of Laplace's approximation in place of those of a dearer rule (defect correction).

A nearly singular covariance makes a bent valley in T, along which Newton's method takes dozens of steps. The gap
between two rules is close to linear in the covariance T T' itself, so one pass of the dear rule corrects the cheap one
all along that valley.
"""

from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.factors import Factors
from mle_reference.latent.problem import Marginal, MixedProblem
from mle_reference.numerics.optimise import Evaluation, Search, maximise

_MOST_STEPS = 60
_REACH = 1.0  # in any coordinate. Far away the correction outgrows the likelihood, and there is no maximum.


def corrected_maximum(problem: MixedProblem, start: Search) -> Array | None:
    """The maximum of Laplace's approximation, made to have the gradient of the rule at ``start``, if it is near."""
    laplace = Marginal(problem, 1)
    first = laplace.evaluate(start.x)
    if not (first.usable and start.at.usable):
        return None
    slope = start.at.gradient - first.gradient
    bend = bend_for(problem.factors, start.x, slope)

    def corrected(x: Array, at: Evaluation) -> Evaluation:
        step = x - start.x
        value = at.value + float((slope + bend @ step / 2) @ step)
        return Evaluation(value, at.gradient + slope + bend @ step, at.hessian + bend)

    found = replace(start, at=corrected(start.x, first))
    for _ in range(_MOST_STEPS // 5):
        found = maximise(lambda x: corrected(x, laplace.evaluate(x)), found.x, tol=1e-3, maxiter=5, first=found.at)
        if np.abs(found.x - start.x).max() > _REACH:
            return None
        if found.iterations < 5:
            break
    return found.x


def bend_for(factors: Factors, x: Array, slope: Array) -> Array:
    """The Hessian in x of tr(G T T') / 2, for the symmetric G that gives it this ``slope`` as nearly as any can."""
    (row, column), factor, fixed = factors.elements, factors.factor(x), factors.fixed
    # By each element of T, the derivatives of the same elements of T T'.
    a, b = row[:, None], column[:, None]
    moves = (a == row) * factor[column, b] + (a == column) * factor[row, b]
    half, bend = np.zeros(factor.shape), np.zeros((len(x), len(x)))
    half[row, column] = np.linalg.lstsq(moves, slope[fixed:], rcond=1e-4)[0]
    bend[fixed:, fixed:] = (half + half.T)[np.ix_(row, row)] * (b == column)
    return bend
