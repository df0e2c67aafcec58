"""Bootstrap replicates on the arrays, climbing from the estimate where that is safe."""

from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.replicator import Drawn, Refitted, Replicator, has_full_rank
from mle_reference.families.ordinal import predict
from mle_reference.families.ordinal.coding import Covariates
from mle_reference.families.ordinal.degenerate import endless_variance
from mle_reference.families.ordinal.estimate import estimate
from mle_reference.families.ordinal.likelihood import Problem
from mle_reference.latent.grouping import check_replication
from mle_reference.latent.levels import resampled_levels
from mle_reference.latent.nearby import Nearby
from mle_reference.latent.search import Settings


class RatingReplicator(Replicator):
    """For a model without censoring, which would make the categories depend on the sample."""

    def __init__(self, problem: Problem, rows: Covariates, found: Estimate, start: Array | None) -> None:
        self.problem, self.arrays, self.start, self.settings = problem, problem.arrays, start, Settings(**found.options)
        self.source = predict.Source(self.arrays, rows, [level.codes for level in problem.levels], found.values)
        self.x = problem.coordinates(found.values)
        self.nearby = None if start is None else Nearby.of(problem, self.settings, found.details["nodes"], self.x)
        super().__init__(self.start)

    def simulated(self, rng: np.random.Generator) -> Refitted | None:
        codes = self.source.draw(rng)
        return self._fitted(self.problem.with_codes(codes), self.x) if self._has_all(codes) else None

    def resampled(self, drawn: Drawn) -> Refitted | None:
        levels = resampled_levels(self.arrays.levels, *drawn)
        by_row: dict[str, Array] = {
            name: getattr(self.arrays, name)[drawn.rows]
            for name in ("codes", "censored", "x", "offset", "nominal", "scale", "weights")
        }
        clusters = np.ones(len(levels[0].labels) if levels else 0)
        arrays = replace(self.arrays, levels=levels, cluster_weights=clusters, **by_row)  # type: ignore[arg-type]
        check_replication(levels, arrays.weights, clusters)
        whole = has_full_rank(arrays.nominal, arrays.x, constant=True) and has_full_rank(arrays.scale, constant=True)
        if not (whole and self._has_all(arrays.codes) and all(has_full_rank(level.z) for level in levels)):
            return None
        problem = Problem(arrays, self.settings.adaptive)
        return self._fitted(problem, self.x if self.start is None else problem.coordinates(self.start))

    def _has_all(self, codes: Array) -> bool:
        return bool(np.bincount(codes, minlength=len(self.arrays.cuts) + 1).all())

    def _fitted(self, problem: Problem, x: Array) -> Refitted | None:
        """``x`` is the start in the problem's coordinates."""
        reached = self.nearby.climb(problem, x) if self.nearby and not endless_variance(problem) else None
        if reached and problem.gaps(reached.x).min(initial=1) > 1e-6:
            root = problem.jacobian(reached.x) @ reached.root.T
            return Refitted(problem.report(reached.x), np.sqrt((root * root).sum(axis=1)))
        found = estimate(problem, self.settings, near=self.start, diagnose=False)
        if found.status and self.start is not None:  # a boundary may be the lower of two peaks
            found = estimate(problem.fresh(), self.settings, diagnose=False)
        return Refitted.of(found)
