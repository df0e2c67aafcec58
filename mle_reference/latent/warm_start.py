"""Refit a bootstrap replicate by Newton's method alone, starting from the original estimate.

A replicate's maximum is near that estimate, and needs the same quadrature rule. So the choice of nodes, the line search
and the diagnosis of a full fit can be left out, which makes it several times as fast. Wherever the steps do not lead
straight to an ordinary maximum, the caller makes a full fit instead.
"""

import math
from typing import Self

import numpy as np
from scipy.linalg import lapack

from mle_reference.arrays import Array
from mle_reference.latent.problem import FLAT, MixedProblem
from mle_reference.latent.quadrature import Integral
from mle_reference.latent.search import FEW_NODES, TOL, Settings
from mle_reference.numerics.covariance import errors_agree
from mle_reference.numerics.optimise import inverse_root

_MOST_STEPS = 8
_DIFFERENCE = 1e-2  # in an element of T, for the third derivatives
_WIDER = 1.25  # the rule is checked once for effects up to this many times the fit's own
_LEAST_PIVOT = 0.02  # of T. A smaller one may belong on the boundary.
_HALLEY_FROM = 0.02  # standard errors. A shorter step gains nothing by the third derivatives.


class WarmStart:
    """For data like those of a fit with the estimate x and so many ``nodes``."""

    def __init__(self, problem: MixedProblem, settings: Settings, nodes: int, x: Array) -> None:
        self.nodes = nodes
        self.tol = min(settings.tol, TOL)
        self.fixed = problem.fixed_count
        self.next_rule = next((count for count in problem.node_counts if count > nodes), nodes)
        self.first_rules: list[int] = []  # fewer nodes, which serve for the first steps
        if nodes > 1:
            self.first_rules = [3, *[count for count in problem.node_counts if count < nodes][-1:]]
        # How the Hessian changes with each element of T, which is what keeps the likelihood from being quadratic.
        base = self._evaluate(problem, x, 0).hessian
        moves = _DIFFERENCE * np.eye(len(x))[self.fixed :]
        changes = [self._evaluate(problem, x + move, 0).hessian - base for move in moves]
        self.third_derivatives = np.reshape(changes, (-1, *base.shape)) / _DIFFERENCE

    @classmethod
    def of(cls, problem: MixedProblem, settings: Settings, nodes: int, x: Array) -> Self | None:
        """None unless the covariance is from the search's Hessian, and the rule is Laplace's or as good as exact."""
        usual = (settings.method, settings.cov) == ("newton", "observed") and settings.maxiter >= _MOST_STEPS
        if not usual or problem.laplace or not (nodes == 1 or FEW_NODES <= nodes < problem.node_counts[-1]):
            return None
        start = cls(problem, settings, nodes, x)
        wide = np.append(x[: start.fixed], _WIDER * x[start.fixed :])
        return start if nodes == 1 or start._is_exact(problem, wide, start._evaluate(problem, wide)) else None

    def refit(self, problem: MixedProblem, start: Array) -> tuple[Array, Array] | None:
        """The maximum x, and R with R'R its covariance. None unless the steps lead straight to an ordinary one."""
        x = start
        value, previous = -np.inf, 0.0  # of the log-likelihood, and the last step's length
        for iteration in range(_MOST_STEPS):
            at = self._evaluate(problem, x, iteration)
            if not at.value > value - 0.01 or (root := inverse_root(at.hessian)) is None:
                return None
            whitened = root @ at.gradient
            step, distance = whitened @ root, math.sqrt(whitened @ whitened)
            last = x
            x = x + (self._halley_step(at, step) if distance > _HALLEY_FROM else step)
            if iteration >= len(self.first_rules) and self._is_last(distance, previous):
                break
            previous = distance
            if iteration:  # the first rule's value is too rough to compare with
                value = at.value
        else:
            return None
        factor = problem.factors.factor(x)
        checked = _WIDER * problem.factors.factor(start)
        root = inverse_root(at.hessian + self._hessian_change(step))
        if root is None or (root * root).sum() > 1 / FLAT or np.abs(factor.diagonal()).min(initial=1) < _LEAST_PIVOT:
            return None
        wider_than_checked = self.nodes > 1 and lapack.dpotrf(checked @ checked.T - factor @ factor.T)[1]
        return None if wider_than_checked and not self._is_exact(problem, last, at) else (x, root)

    def _is_last(self, distance: float, previous: float) -> bool:
        """Whether a step of so many standard errors needs no evaluation after it, as the steps shrink so fast."""
        return distance < self.tol or (distance < 500 * self.tol and distance**2 < 5 * self.tol * previous)

    def _is_exact(self, problem: MixedProblem, x: Array, at: Integral) -> bool:
        """Whether the next rule would give the estimates and standard errors that this evaluation at x does."""
        fine = problem.integral(x, self.next_rule, "hessian", "still")
        root = inverse_root(fine.hessian)
        near = root is not None and np.linalg.norm(root @ (fine.gradient - at.gradient)) < 2 * TOL
        return bool(near) and errors_agree(fine.hessian, at.hessian, 20 * TOL)

    def _evaluate(self, problem: MixedProblem, x: Array, iteration: int = _MOST_STEPS) -> Integral:
        """Where a rule is as good as exact, the movement of its nodes adds nothing to the gradient."""
        if self.nodes == 1:
            return problem.integral(x, 1, "hessian")
        nodes = self.first_rules[iteration] if iteration < len(self.first_rules) else self.nodes
        return problem.integral(x, nodes, "hessian", "still")

    def _hessian_change(self, step: Array) -> Array:
        """What a step adds to the Hessian through the third derivatives that involve T."""
        fixed, thirds = self.fixed, self.third_derivatives
        change, across = thirds.T @ step[fixed:], thirds[:, :, :fixed] @ step[:fixed]
        change[fixed:] += across
        change[:fixed, fixed:] += across[:, :fixed].T
        return change

    def _halley_step(self, at: Integral, step: Array) -> Array:
        """Newton's step, with the Hessian from halfway along itself."""
        if not len(self.third_derivatives):
            return step
        for _ in range(2):
            _, better, failed = lapack.dposv(-at.hessian - self._hessian_change(step) / 2, at.gradient)
            step = step if failed else better
        return step
