"""Replicates on the arrays, in which only the close calls get the whole fit and its default test.

The small-sample adjustment takes longer than the fit, and power needs only to know on which side of α each p-value
lies. So a replicate first gets a few Newton steps and Wald's plain statistic. Some trial replicates get both that and
the default test, which shows at what value of the statistic the default test begins to reject. A statistic well
outside the range of those values decides its replicate.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.latent.problem import FLAT, MixedProblem
from mle_reference.latent.quadrature import Integral
from mle_reference.latent.warm_start import WarmStart
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.numerics.optimise import Evaluation, inverse_root, maximise
from mle_reference.planning.study import Study
from mle_reference.regression.estimate import DEFAULTS, estimate
from mle_reference.regression.problem import Problem
from mle_reference.regression.replicates import RegressionReplicator
from mle_reference.regression.spec import RegressionSpec
from mle_reference.resampling.workers import FAILURES
from mle_reference.results.hypotheses import Test

_TRIALS, _MOST_DRAWS = 16, 100
_INFORMATIVE = 1.0, 25.0  # a smaller statistic is mostly its rounding, and a larger one's p-value underflows
_MARGIN, _LEAST_MARGIN = 0.75, 0.015  # beyond each end of the range: as a share of its width, and of its value
_WIDER = 1.5  # a standard error this many times any trial's may be that of a separation
_TOL, _MOST_STEPS = 0.3, 12  # a last step of under this many standard errors is taken on trust
_NODES = {1: 7, 2: 5}  # by the number of random effects; 3 for more


class _Rough(NamedTuple):
    """A replicate near its maximum."""

    problem: Problem
    x: Array
    statistic: float  # the root of Wald's F
    error: float


class _RoughStart(WarmStart):
    """The bootstrap's warm start, with one rule and a loose tolerance."""

    def __init__(self, problem: Problem, x: Array) -> None:
        super().__init__(problem, DEFAULTS, _nodes(problem), x)
        self.first_rules = []

    def _is_last(self, distance: float, previous: float) -> bool:
        return distance < _TOL

    def _is_exact(self, problem: MixedProblem, x: Array, at: Integral) -> bool:
        return True


class Screen:
    """A statistic under ``low`` is not significant, and one over ``high`` is."""

    def __init__(self, study: Study, spec: RegressionSpec, replicator: RegressionReplicator, first: Problem) -> None:
        self.study, self.spec, self.replicator, self.first = study, spec, replicator, first
        self.start = first.coordinates(study.params)
        self.warm_start = _RoughStart(first, self.start) if first.levels else None
        here, there = (study.matrix @ first.jacobian(x) for x in (self.start, self.start + 0.1))
        self.slopes = here if np.array_equal(here, there) else None  # of the tested combinations, if they are linear
        self.gaps = study.matrix @ study.params - study.target
        self.low, self.high, self.widest = 0.0, math.inf, math.inf

    @classmethod
    def of(cls, study: Study, alpha: float) -> Self | None:
        """None where the family has no replicates on arrays, or the trial replicates leave any doubt."""
        if not isinstance(spec := study.model.spec, RegressionSpec):
            return None
        with suppress(*FAILURES):  # the replicates themselves will name the cause
            found = study.fitted(np.random.default_rng(0)).estimate
            replicator = spec.replicator(replace(found, values=study.params, converged=False))
            if found.options["cov"] == "observed" and isinstance(replicator, RegressionReplicator):
                first = replicator.simulated_problem(np.random.default_rng(0))
                if first and not first.several_maxima:
                    return cls(study, spec, replicator, first).calibrated(alpha)
        return None

    def rejects(self, rng: np.random.Generator, alpha: float) -> bool | None:
        """None for a replicate that must take the long way, through a table."""
        rough = self.roughly(rng)
        if rough is None or not rough.error < self.widest:
            return None
        if not self.low <= rough.statistic <= self.high:
            return bool(rough.statistic > self.high)
        return None if (test := self._tested(rough)) is None else bool(test.pvalue < alpha)

    def roughly(self, rng: np.random.Generator) -> _Rough | None:
        """None unless the steps reach an ordinary maximum."""
        study, problem = self.study, self.replicator.simulated_problem(rng)
        if problem is None:
            return None
        same = bool(problem.levels) and problem.factors is self.first.factors  # and so are its coordinates
        start = self.start if same else problem.coordinates(study.params)
        if not (top := (self.warm_start and self.warm_start.refit(problem, start)) or _maximum(problem, start)):
            return None
        x, root = top
        if same and self.slopes is not None:
            slopes, gaps = self.slopes, self.gaps + self.slopes @ (x - start)
        else:
            slopes, gaps = study.matrix @ problem.jacobian(x), study.matrix @ problem.report(x) - study.target
        covariance = (loadings := slopes @ root.T) @ loadings.T
        wald = gaps @ np.linalg.solve(covariance, gaps)
        return _Rough(problem, x, math.sqrt(wald / len(gaps)), math.sqrt(covariance.trace()))

    def _tested(self, rough: _Rough) -> Test | None:
        """The default test of the whole fit. Without random effects the long way costs little more."""
        problem = rough.problem
        if not problem.levels or len(self.spec.outcomes) > 1:
            return None
        found = estimate(problem.fresh(), replace(self.replicator.request, near=problem.report(rough.x)))
        if not found.converged:
            return None
        asymptotic = self.study.options.get("inference") == ASYMPTOTIC
        inference = found.wald_inference() if asymptotic else self.spec.inference(found, problem.fresh())
        return self.study.tested_at(found, inference)

    def calibrated(self, alpha: float) -> Self | None:
        critical, errors = [], []
        for seed in range(_MOST_DRAWS):
            rough = self.roughly(np.random.default_rng(seed))
            if rough and _INFORMATIVE[0] < rough.statistic < _INFORMATIVE[1]:
                test = self._tested(rough) or self.study.tested(self.study.fitted(np.random.default_rng(seed)))
                needed, reached = (_root_f(p, test.df, test.df_denominator) for p in (alpha, test.pvalue))
                critical.append(rough.statistic * needed / reached)
                errors.append(rough.error)
            if len(critical) == _TRIALS:
                margin = _MARGIN * np.ptp(critical) + _LEAST_MARGIN * np.mean(critical)
                self.low, self.high, self.widest = min(critical) - margin, max(critical) + margin, _WIDER * max(errors)
                return self if math.isfinite(margin) else None
        return None


def _nodes(problem: Problem) -> int:
    return _NODES.get(problem.dimension, 3) if problem.levels and not problem.laplace else 1


def _evaluate(problem: Problem, x: Array) -> Evaluation:
    at = problem.integral(x, nodes := _nodes(problem), "hessian", *["still"] * (nodes > 1))
    return problem.penalised(x, Evaluation(at.value, at.gradient, at.hessian))


def _maximum(problem: Problem, start: Array) -> tuple[Array, Array] | None:
    """As `WarmStart.refit`, with a line search. That gives up mostly where the variances are small."""
    start = np.concatenate([start[: problem.fixed_count], start[problem.fixed_count :] / 3])
    search = maximise(partial(_evaluate, problem), start, tol=_TOL / 2, maxiter=_MOST_STEPS)
    if (root := inverse_root(search.at.hessian)) is None or (root * root).sum() > 1 / FLAT:
        return None
    step = root @ search.at.gradient
    return (search.x + step @ root, root) if step @ step < _TOL**2 else None


def _root_f(tail: float, restrictions: float, df: float) -> float:
    """The root of the F that is exceeded with this chance."""
    if df == math.inf:
        return math.sqrt(special.chdtri(restrictions, tail) / restrictions)
    return math.sqrt((1 / special.betaincinv(df / 2, restrictions / 2, tail) - 1) * df / restrictions)
