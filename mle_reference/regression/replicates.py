"""Bootstrap replicates on the arrays, starting from the estimate where that is safe."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.replicator import Drawn, Refitted, Replicator
from mle_reference.latent.search import Settings
from mle_reference.regression.estimate import Request, estimate
from mle_reference.regression.problem import ProblemT


class RegressionReplicator(Replicator, ABC, Generic[ProblemT]):
    """A response makes each replicate's problem, or gives None where its model would differ from the fit's."""

    def __init__(self, settings: Settings, near: Array | None) -> None:
        super().__init__(near)
        self.request = Request(settings, near=near, check_fit=False)

    @abstractmethod
    def simulated_problem(self, rng: np.random.Generator) -> ProblemT | None: ...

    @abstractmethod
    def resampled_problem(self, drawn: Drawn) -> ProblemT | None: ...

    def logit_counts(self, rng: np.random.Generator) -> Array | None:
        """`simulated_problem`'s responses as (rows, categories) counts, if the model is a plain cumulative logit."""
        return None

    def simulated(self, rng: np.random.Generator) -> Refitted | None:
        problem = self.simulated_problem(rng)
        return None if problem is None else self.refitted(problem)

    def resampled(self, drawn: Drawn) -> Refitted | None:
        problem = self.resampled_problem(drawn)
        return None if problem is None else self.refitted(problem)

    def refitted(self, problem: ProblemT) -> Refitted | None:
        found = estimate(problem, self.request)
        if found.status and self.request.near is not None:  # a boundary may be the lower of two peaks
            found = estimate(problem.fresh(), replace(self.request, near=None))
        return Refitted.of(found)
