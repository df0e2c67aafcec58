"""Poisson and negative binomial regressions of one count: the start of the search, EM's M step, and the rivals."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.families.pig import kernels
from mle_reference.families.pig.likelihood import CountLikelihood
from mle_reference.families.pig.probability import log_probability
from mle_reference.numerics.optimise import Evaluation, judge, maximise


@dataclass(frozen=True, eq=False)
class OneCount:
    """One response in the rows that have it, with its standardised design."""

    counts: Array
    design: Array
    offset: Array
    weights: Array

    @classmethod
    def of(cls, likelihood: CountLikelihood, j: int) -> Self:
        seen = np.isfinite(likelihood.offsets[:, j])
        parts = (likelihood.counts[:, j], likelihood.designs[j], likelihood.offsets[:, j], likelihood.weights)
        return cls(*(floats(part if seen.all() else part[seen]) for part in parts))

    def poisson(self, start: Array | None = None, tol: float = 1e-6) -> Array:
        """The Poisson estimates. A direction that the rows leave open stays where it starts."""
        y, design, w = self.counts, self.design, self.weights
        if not design.size:
            return np.zeros(design.shape[1])
        log_y = np.log(np.maximum(y, 0.5))
        base = np.exp(log_y)

        def evaluate(b: Array) -> Evaluation:
            # Measured from the saturated fit, so that large counts do not drown the changes.
            t = design @ b + self.offset - log_y
            excess = base * np.expm1(t)
            mean = base * np.exp(t)
            return Evaluation(float(w @ (y * t - excess)), (w * (y - mean)) @ design, -design.T * (w * mean) @ design)

        if start is None:
            start = self.least_squares(y + 0.5)
            # Those weights can leave a small count with a mean so vast that Newton's method would crawl down from it.
            if np.max(design @ start + self.offset) > log_y.max() + 10:
                options = (start, self.least_squares(), 0 * start)
                start = max(options, key=lambda b: np.nan_to_num(evaluate(b).value, nan=-np.inf, neginf=-np.inf))
        return maximise(evaluate, start, tol=tol).x

    def least_squares(self, precision: Array | float = 1.0) -> Array:
        """The regression of log(y + ½)."""
        weighted = self.design.T * (self.weights * precision)
        target = np.log(self.counts + 0.5) - self.offset
        return np.linalg.lstsq(weighted @ self.design, weighted @ target, rcond=1e-14)[0]

    def negative_binomial(self, poisson: Array) -> float:
        """The greatest log-likelihood with variance μ + αμ², or NaN if the search fails."""
        y, design, w = self.counts, self.design, self.weights
        typical, step = w @ y / w.sum(), 1e-3

        def evaluate(x: Array) -> Evaluation:
            mean, alpha = np.exp(design @ x[:-1] + self.offset), np.exp(x[-1])
            # Differences in log α avoid the digamma functions, which cancel near the Poisson.
            below, value, above = (
                float(w @ kernels.negative_binomial(y, mean, np.exp(-x[-1] - shift))) for shift in (-step, 0, step)
            )
            ratio = 1 + alpha * mean
            gradient = np.append((w * (y - mean) / ratio) @ design, (above - below) / (2 * step))
            hessian = np.full((len(x), len(x)), (above - 2 * value + below) / step**2)
            hessian[:-1, :-1] = -design.T * (w * mean * (1 + alpha * y) / ratio**2) @ design
            hessian[:-1, -1] = hessian[-1, :-1] = -(w * (y - mean) * alpha * mean / ratio**2) @ design
            return Evaluation(value, gradient, hessian)

        lower = np.append(np.full(len(poisson), -np.inf), np.log(1e-4 / typical))
        search = maximise(evaluate, np.append(poisson, max(0.0, lower[-1] + 5)), lower=lower, tol=1e-4)
        if not judge(search, search.x > lower, within=0.02).converged:
            return np.nan
        return max(search.at.value, self.poisson_loglike(poisson))

    def poisson_loglike(self, coefficients: Array) -> float:
        eta = (self.design @ coefficients + self.offset)[:, None]
        return float(self.weights @ log_probability(self.counts[:, None], np.exp(eta), 0.0, eta))
