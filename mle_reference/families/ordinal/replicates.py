"""The problems of bootstrap replicates, made on the arrays. Most need only a few Newton steps from the estimate."""

from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.replicator import Drawn, Refitted, has_full_rank
from mle_reference.families.ordinal import predict
from mle_reference.families.ordinal.problem import RatingProblem
from mle_reference.latent.grouping import check_replication
from mle_reference.latent.search import Settings
from mle_reference.latent.warm_start import WarmStart
from mle_reference.regression.replicates import RegressionReplicator
from mle_reference.regression.weighting import resampled_weighting


class RatingReplicator(RegressionReplicator[RatingProblem]):
    """For a model without censoring, which would make the categories depend on the sample."""

    def __init__(self, problem: RatingProblem, found: Estimate, near: Array | None) -> None:
        settings = Settings(**found.options)
        super().__init__(settings, near)
        self.problem, self.arrays, self.params = problem, problem.arrays, found.values
        self.simulator = predict.Simulator(self.arrays, found.values)
        self.x = problem.coordinates(found.values)
        self.warm_start = None if near is None else WarmStart.of(problem, settings, found.details["nodes"], self.x)

    def simulated_problem(self, rng: np.random.Generator) -> RatingProblem | None:
        codes = self.simulator.draw(rng)
        return self.problem.with_codes(codes) if self._has_all(codes) else None

    def logit_counts(self, rng: np.random.Generator) -> Array | None:
        arrays = self.arrays
        plain = (arrays.link, arrays.odds, arrays.structure) == ("logit", "cumulative", "flexible")
        if not plain or arrays.nominal_names or arrays.scale_names:
            return None
        return np.eye(len(arrays.cuts) + 1)[self.simulator.draw(rng)]

    def resampled_problem(self, drawn: Drawn) -> RatingProblem | None:
        by_row: dict[str, Array] = {
            name: getattr(self.arrays, name)[drawn.rows]
            for name in ("codes", "censored", "x", "offset", "nominal", "scale")
        }
        arrays = replace(self.arrays, **resampled_weighting(self.arrays, drawn), **by_row)  # type: ignore[arg-type]
        levels = arrays.levels
        check_replication(levels, arrays.weights, arrays.cluster_weights)
        whole = has_full_rank(arrays.nominal, arrays.x, constant=True) and has_full_rank(arrays.scale, constant=True)
        if not (whole and self._has_all(arrays.codes) and all(has_full_rank(level.z) for level in levels)):
            return None
        return RatingProblem(arrays, self.problem.adaptive)

    def _has_all(self, codes: Array) -> bool:
        return bool(np.bincount(codes, minlength=len(self.arrays.cuts) + 1).all())

    def refitted(self, problem: RatingProblem) -> Refitted | None:
        if self.warm_start and not problem.endless_variance:
            same_design = problem.factors is self.problem.factors
            found = self.warm_start.refit(problem, self.x if same_design else problem.coordinates(self.params))
            if found and problem.gaps(found[0]).min(initial=1) > 1e-6:
                x, root = found
                return Refitted(problem.report(x), np.linalg.norm(problem.jacobian(x) @ root.T, axis=1))
        return super().refitted(problem)
