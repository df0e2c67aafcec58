"""The estimates when a few clusters, or rows, have less weight: Newton's method from the fit's own maximum.

The scores of what is left out say to first order where the new maximum lies, so one or two evaluations find it.
"""

from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.latent.duplicates import members
from mle_reference.latent.levels import laplace_only
from mle_reference.latent.problem import Marginal
from mle_reference.numerics.optimise import inverse_root
from mle_reference.regression.problem import Problem

_MOST_STEPS = 8
_TOLERANCE = 1e-5  # in standard errors
_FEW_CELLS, _FINE_TOLERANCE = 10_000, 1e-9  # with so few rows times nodes, one more evaluation costs next to nothing
_WIDEST = 5.0  # a standard error that grows more than this is of something that the rest of the data hardly determine
_NEAR_BOUNDARY = 0.1  # the share of its distance from a bound that a parameter must keep


class CaseDeletion:
    """A call gives None wherever only a whole fit can tell what happens."""

    def __init__(self, problem: Problem, found: Estimate, bounds: Array) -> None:
        self.likelihood = Marginal(problem, found.details.get("nodes", 1))
        sample = problem.sample
        self.units = problem.levels[0].codes if problem.levels else np.arange(len(sample.weights))
        self.weights = sample.cluster_weights if problem.levels else sample.weights
        self.x, self.first = problem.coordinates(found.values), members(self.units)
        self.bounds = bounds.T
        self.values, self.held = found.values, found.marked("boundary")
        self.margins = _NEAR_BOUNDARY * np.abs(found.values - self.bounds)
        cells = len(problem.collapsed.rows) * self.likelihood.nodes**problem.dimension
        self.tolerance = _FINE_TOLERANCE if cells < _FEW_CELLS else _TOLERANCE
        self.root = None
        if found.converged and problem.minor is None and not laplace_only(problem.levels):
            self.root = inverse_root(self.likelihood.evaluate(self.x).hessian)
            self.scores = problem.integral(self.x, self.likelihood.nodes, "scores").scores

    def __call__(self, factors: Array) -> Array | None:
        """The estimates when each row's weight, or that of its cluster, is multiplied by its factor."""
        own = factors[self.first]
        problem, root = self.likelihood.problem, self.root
        if root is None or (own[self.units] != factors).any():
            return None
        likelihood = replace(self.likelihood, problem=problem.reweighted(self.weights * own))
        changed = np.flatnonzero(own != 1)
        whitened = root @ ((self.weights * (own - 1))[changed] @ self.scores[problem.collapsed.cluster_of[changed]])
        x, last = self.x + whitened @ root, np.linalg.norm(whitened)
        for _ in range(_MOST_STEPS):
            at = likelihood.evaluate(x)
            if not at.usable or (inverse := inverse_root(root @ at.hessian @ root.T)) is None:
                return None
            whitened = inverse @ root @ at.gradient
            x, step = x + whitened @ inverse @ root, np.linalg.norm(whitened)
            if step < self.tolerance or step**3 < self.tolerance * last**2:  # each step is about the last one squared
                return self._inside(problem.report(x)) if np.abs(inverse).max() < _WIDEST else None
            last = step
        return None

    def _inside(self, params: Array) -> Array | None:
        """The parameters, unless one has left its boundary, or nears one."""
        nearing = (np.abs(params - self.bounds) < self.margins).any()
        if nearing or (np.abs(params - self.values)[self.held] > 1e-12).any():
            return None
        return np.where(self.held, self.values, params)
