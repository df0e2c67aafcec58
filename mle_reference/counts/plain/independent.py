"""The Poisson regression of one count: the start of the search, and EM's M step."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.counts.plain.likelihood import CountLikelihood
from mle_reference.numerics.optimise import Evaluation, maximise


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
