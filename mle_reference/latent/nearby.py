"""The maximum for data like those of a fit, by Newton's method alone. Anything odd is left to the full search."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from mle_reference.arrays import Array
from mle_reference.latent.problem import MixedProblem
from mle_reference.latent.quadrature import Integral
from mle_reference.latent.search import FEW_NODES, FLAT, TOL, Settings, rules_agree
from mle_reference.numerics.optimise import inverse_root

_STEPS, _STEP = 8, 1e-2
_WIDER = 1.25  # effects up to this many times the fit's own need no new check of its nodes


class Reached(NamedTuple):
    x: Array
    root: Array  # root' root is the covariance of x


class Nearby:
    """Climbs from a fit's estimate, with that fit's nodes."""

    def __init__(self, problem: MixedProblem, settings: Settings, nodes: int, x: Array) -> None:
        self.nodes, self.tol, self.fixed = nodes, min(settings.tol, TOL), problem.fixed_count
        self.automatic = settings.nodes == "auto" and bool(problem.levels)
        # Rougher rules serve for the first passes. The second is the one that "auto" tries before the fit's.
        self.rough = [3, *[count for count in problem.ladder if count < nodes][-1:]] * (nodes > 1)
        # How the Hessian changes with each element of T, which is what keeps the likelihood from being quadratic.
        base, steps = self._pass(problem, x, 0).hessian, _STEP * np.eye(len(x))[self.fixed :]
        changes = [self._pass(problem, x + step, 0).hessian - base for step in steps]
        self.thirds = np.reshape(changes, (-1, *base.shape)) / _STEP

    @staticmethod
    def suits(problem: MixedProblem, settings: Settings, details: Mapping[str, Any]) -> bool:
        """Whether the fit's covariance comes from the Hessian that its search used, with nodes that settled."""
        accurate = not (problem.laplace or details.get("unsettled") or 1 < details["nodes"] < FEW_NODES)
        return accurate and (settings.method, settings.cov) == ("newton", "observed") and settings.maxiter >= _STEPS

    def climb(self, problem: MixedProblem, start: Array) -> Reached | None:
        """None unless the way leads straight to a clear maximum.

        The last step needs no pass of its own, as it is short and the steps are shrinking fast. So the information is
        that of a point within 500 ``tol`` standard errors.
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
        factor, first = problem.factors.factor(x), problem.factors.factor(start)
        if (root * root).sum() > 1 / FLAT or np.abs(factor.diagonal()).min(initial=1) < 0.02:
            return None
        if self.automatic and inverse_root(factor @ factor.T - _WIDER**2 * first @ first.T) is None:
            coarse = self._pass(problem, last, len(self.rough) - 1)
            if not rules_agree(at.value, coarse.value, float(np.linalg.norm(root @ (at.gradient - coarse.gradient)))):
                return None
        return Reached(x, root)

    def _pass(self, problem: MixedProblem, x: Array, count: int) -> Integral:
        """Nodes that a user chose define the objective. Any others only stand for the integral, and may be still."""
        if count < len(self.rough):
            return problem.integral(x, self.rough[count], "hessian", "still")
        return problem.integral(x, self.nodes, "hessian", *["still"] * self.automatic)

    def _curved(self, at: Integral, step: Array) -> Array:
        """Halley's step, which takes the Hessian from halfway along itself."""
        fixed = self.fixed
        for _ in range(2 * bool(len(self.thirds))):
            change, across = self.thirds.T @ step[fixed:], self.thirds[:, :, :fixed] @ step[:fixed]
            change[fixed:] += across
            change[:fixed, fixed:] += across[:, :fixed].T
            _, better, failed = lapack.dposv(-at.hessian - change / 2, at.gradient)
            step = step if failed else better
        return step
