"""The maximum for data like those of a fit, by Newton's method alone. Anything odd is left to the full search."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from mle_reference.arrays import Array
from mle_reference.latent.problem import MixedProblem
from mle_reference.latent.quadrature import Integral
from mle_reference.latent.search import FEW_NODES, FLAT, TOL, Settings
from mle_reference.numerics.covariance import errors_agree
from mle_reference.numerics.optimise import inverse_root

_STEPS, _STEP = 8, 1e-2
_WIDER = 1.25  # a fit's rule is checked once for effects up to this many times its own


class Reached(NamedTuple):
    x: Array
    root: Array  # root' root is the covariance of x


class Nearby:
    """Climbs from a fit's estimate x, with that fit's nodes."""

    def __init__(self, problem: MixedProblem, settings: Settings, nodes: int, x: Array) -> None:
        self.nodes, self.tol, self.fixed = nodes, min(settings.tol, TOL), problem.fixed_count
        self.finer = [count for count in problem.ladder if count > nodes][:1]
        # Rougher rules serve for the first passes.
        self.rough = [3, *[count for count in problem.ladder if count < nodes][-1:]] * (nodes > 1)
        # How the Hessian changes with each element of T, which is what keeps the likelihood from being quadratic.
        base, steps = self._pass(problem, x, 0).hessian, _STEP * np.eye(len(x))[self.fixed :]
        changes = [self._pass(problem, x + step, 0).hessian - base for step in steps]
        self.thirds = np.reshape(changes, (-1, *base.shape)) / _STEP

    @classmethod
    def of(cls, problem: MixedProblem, settings: Settings, nodes: int, x: Array) -> Self | None:
        """None unless the covariance is from the search's Hessian, and the rule is Laplace's or as good as exact."""
        usual = (settings.method, settings.cov) == ("newton", "observed") and settings.maxiter >= _STEPS
        if not usual or problem.laplace or 1 < nodes < FEW_NODES or (nodes > 1 and nodes >= problem.ladder[-1]):
            return None
        nearby, wide = (
            cls(problem, settings, nodes, x),
            np.append(x[: problem.fixed_count], _WIDER * x[problem.fixed_count :]),
        )
        return nearby if nodes == 1 or nearby.is_exact(problem, wide, nearby._pass(problem, wide, _STEPS)) else None

    def is_exact(self, problem: MixedProblem, x: Array, at: Integral) -> bool:
        """Whether the next rule would give the estimates and standard errors that this pass at x does."""
        fine = problem.integral(x, self.finer[0], "hessian", "still")
        root = inverse_root(fine.hessian)
        near = root is not None and np.linalg.norm(root @ (fine.gradient - at.gradient)) < 2 * TOL
        return bool(near) and errors_agree(fine.hessian, at.hessian, 20 * TOL)

    def climb(self, problem: MixedProblem, start: Array) -> Reached | None:
        """None unless the way leads straight to a clear maximum.

        The last step needs no pass of its own, as it is under 500 ``tol`` standard errors and the steps shrink fast.
        """
        x, value, previous, tol = start, -np.inf, 0.0, self.tol
        for count in range(_STEPS):
            at = self._pass(problem, x, count)
            if not at.value > value - 0.01 or (root := inverse_root(at.hessian)) is None:
                return None
            half = root @ at.gradient
            step, distance = half @ root, math.sqrt(half @ half)
            last, x = x, x + (self._curved(at, step) if distance > 0.02 else step)
            closing = distance < tol or (distance < 500 * tol and distance**2 < 5 * tol * previous)
            if closing and count >= len(self.rough):
                break
            value, previous = at.value if count else value, distance
        else:
            return None
        factor, first = problem.factors.factor(x), _WIDER * problem.factors.factor(start)
        root = inverse_root(at.hessian + self._change(step))
        if root is None or (root * root).sum() > 1 / FLAT or np.abs(factor.diagonal()).min(initial=1) < 0.02:
            return None
        wider = self.nodes > 1 and lapack.dpotrf(first @ first.T - factor @ factor.T)[1]
        return None if wider and not self.is_exact(problem, last, at) else Reached(x, root)

    def _pass(self, problem: MixedProblem, x: Array, count: int) -> Integral:
        """Where a rule is as good as exact, the movement of its nodes adds nothing."""
        if self.nodes == 1:
            return problem.integral(x, 1, "hessian")
        return problem.integral(x, self.rough[count] if count < len(self.rough) else self.nodes, "hessian", "still")

    def _change(self, step: Array) -> Array:
        """Most of what a step adds to the Hessian."""
        fixed = self.fixed
        change, across = self.thirds.T @ step[fixed:], self.thirds[:, :, :fixed] @ step[:fixed]
        change[fixed:] += across
        change[:fixed, fixed:] += across[:, :fixed].T
        return change

    def _curved(self, at: Integral, step: Array) -> Array:
        """Halley's step, which takes the Hessian from halfway along itself."""
        for _ in range(2 * bool(len(self.thirds))):
            _, better, failed = lapack.dposv(-at.hessian - self._change(step) / 2, at.gradient)
            step = step if failed else better
        return step
