"""Replicates on the arrays, in which only the close calls get the whole fit and its default test.

The small-sample adjustment takes longer than the fit, and power needs only to know on which side of α each p-value
lies. So a replicate first gets a few Newton steps and Wald's plain statistic. Some trial replicates get both that and
the default test, which shows at what value of the statistic the default test begins to reject. A statistic well
outside the range of those values decides its replicate.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from mle_reference.arrays import Array
from mle_reference.latent.problem import FLAT
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.numerics.optimise import Evaluation, inverse_root, maximise
from mle_reference.planning.logistic import MOST_CELLS, LogisticTrial
from mle_reference.planning.study import Study
from mle_reference.regression.estimate import estimate
from mle_reference.regression.problem import Problem
from mle_reference.regression.replicates import RegressionReplicator
from mle_reference.regression.spec import RegressionSpec
from mle_reference.resampling.workers import FAILURES
from mle_reference.results.hypotheses import Test

Seeds = int | list[int]

_TRIALS = 16  # replicates that calibrate the screen
_MOST_DRAWS = 100  # among which those must be found
_INFORMATIVE = 1.0, 25.0  # a smaller statistic is mostly its rounding, and a larger one's p-value underflows
_MARGIN, _LEAST_MARGIN = 0.75, 0.015  # beyond each end of the range: as a share of its width, and of its value
_WIDER = 1.5  # a standard error this many times any trial's may be that of a separation
_TOL = 0.15  # a last step of under this many standard errors is taken on trust
_MOST_STEPS = 12
_NODES = {1: 7, 2: 5}  # by the number of random effects; 3 for more


class _Approximation(NamedTuple):
    """A replicate near its maximum."""

    params: Array
    statistic: float  # the root of Wald's F
    error: float  # the standard error of what is tested


class Screen:
    """A statistic under ``low`` is not significant, and one over ``high`` is."""

    def __init__(self, study: Study, spec: RegressionSpec, replicator: RegressionReplicator) -> None:
        self.study, self.spec, self.replicator = study, spec, replicator
        self.low, self.high, self.widest = 0.0, math.inf, math.inf
        self.trial: LogisticTrial | None = None
        counts = replicator.logit_counts(np.random.default_rng(0))
        one_intercept = [level.names for level in spec.levels] == [("Intercept",)]
        if counts is not None and one_intercept and counts.size * len(study.params) < MOST_CELLS:
            self.trial = LogisticTrial(spec)
            self.start = np.linalg.solve(self.trial.to_params, study.params)

    @classmethod
    def of(cls, study: Study, alpha: float) -> Self | None:
        """None where the family has no replicates on arrays, or the trial replicates leave any doubt."""
        if not isinstance(spec := study.model.spec, RegressionSpec):
            return None
        with suppress(*FAILURES):  # the replicates themselves will name the cause
            found = study.fitted(np.random.default_rng(0)).estimate
            replicator = spec.replicator(replace(found, values=study.params, converged=False))
            if found.options["cov"] == "observed" and isinstance(replicator, RegressionReplicator):
                return cls(study, spec, replicator).calibrated(alpha)
        return None

    def calibrated(self, alpha: float) -> Self | None:
        """With the range of the statistic's critical values in some trial replicates."""
        critical, errors = [], []
        for seed in range(_MOST_DRAWS):
            approximate = self._approximate(np.random.default_rng(seed))
            if approximate and _INFORMATIVE[0] < approximate.statistic < _INFORMATIVE[1]:
                test = self._tested(approximate, seed) or self.study.tested(
                    self.study.fitted(np.random.default_rng(seed))
                )
                needed, reached = (_root_f(p, test.df, test.df_denominator) for p in (alpha, test.pvalue))
                critical.append(approximate.statistic * needed / reached)
                errors.append(approximate.error)
            if len(critical) == _TRIALS:
                margin = _MARGIN * np.ptp(critical) + _LEAST_MARGIN * np.mean(critical)
                self.low = min(critical) - margin
                self.high = max(critical) + margin
                self.widest = _WIDER * max(errors)
                return self if math.isfinite(margin) else None
        return None

    def rejects(self, seed: Seeds, alpha: float) -> bool | None:
        """None for a replicate that needs a table and a model of its own."""
        approximate = self._approximate(np.random.default_rng(seed))
        if approximate is None or not approximate.error < self.widest:
            return None
        if not self.low <= approximate.statistic <= self.high:
            return bool(approximate.statistic > self.high)
        test = self._tested(approximate, seed)
        return None if test is None else bool(test.pvalue < alpha)

    def _approximate(self, rng: np.random.Generator) -> _Approximation | None:
        """None unless the steps reach an ordinary maximum."""
        if self.trial is not None:
            counts = self.replicator.logit_counts(rng)
            if counts is None or not counts.any(axis=0).all():
                return None
            if not (found := _maximum(self.trial.likelihood(counts), self.start)):
                return None
            x, root = found
            params, jacobian = self.trial.to_params @ x, self.trial.to_params
            params[-1] = abs(params[-1])  # the likelihood is even in the standard deviation
        else:
            problem = self.replicator.simulated_problem(rng)
            if not problem or problem.several_maxima:
                return None
            if not (found := _maximum(partial(_evaluate, problem), problem.coordinates(self.study.params))):
                return None
            x, root = found
            params, jacobian = problem.report(x), problem.jacobian(x)
        loadings = self.study.matrix @ jacobian @ root.T
        gaps = self.study.matrix @ params - self.study.target
        covariance = loadings @ loadings.T
        wald = gaps @ np.linalg.solve(covariance, gaps)
        return _Approximation(params, math.sqrt(wald / len(gaps)), math.sqrt(covariance.trace()))

    def _tested(self, approximate: _Approximation, seed: Seeds) -> Test | None:
        """The default test of the whole fit. Without random effects a new model costs little more."""
        if not self.spec.levels or len(self.spec.outcomes) > 1:
            return None
        problem = self.replicator.simulated_problem(np.random.default_rng(seed))
        if not problem:
            return None
        found = estimate(problem, replace(self.replicator.request, near=approximate.params))
        if not found.converged:
            return None
        asymptotic = self.study.options.get("inference") == ASYMPTOTIC
        inference = found.wald_inference() if asymptotic else self.spec.inference(found, problem.fresh())
        return self.study.tested_at(found, inference)


def _evaluate(problem: Problem, x: Array) -> Evaluation:
    nodes = _NODES.get(problem.dimension, 3) if problem.levels and not problem.laplace else 1
    wanted = ("hessian", "still") if nodes > 1 else ("hessian",)
    at = problem.integral(x, nodes, *wanted)
    return problem.penalised(x, Evaluation(at.value, at.gradient, at.hessian))


def _maximum(evaluate: Callable[[Array], Evaluation], start: Array) -> tuple[Array, Array] | None:
    """Where it is, and R with R'R the covariance."""
    search = maximise(evaluate, start, tol=_TOL, maxiter=_MOST_STEPS)
    if (root := inverse_root(search.at.hessian)) is None or (root * root).sum() > 1 / FLAT:
        return None
    step = root @ search.at.gradient
    return (search.x + step @ root, root) if step @ step < _TOL**2 else None


def _root_f(tail: float, restrictions: float, df: float) -> float:
    """The root of the F that is exceeded with this chance."""
    if df == math.inf:
        return math.sqrt(special.chdtri(restrictions, tail) / restrictions)
    return math.sqrt((1 / special.betaincinv(df / 2, restrictions / 2, tail) - 1) * df / restrictions)
