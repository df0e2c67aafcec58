"""Bootstrap replicates on the arrays, climbing from the estimate where that is safe."""

from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.replicator import Drawn, Refitted, Replicator, has_full_rank
from mle_reference.families.ordinal import predict
from mle_reference.families.ordinal.arrays import Arrays
from mle_reference.families.ordinal.coding import Covariates
from mle_reference.families.ordinal.estimate import estimate
from mle_reference.families.ordinal.likelihood import Problem
from mle_reference.latent.grouping import check_replication
from mle_reference.latent.levels import resampled_levels
from mle_reference.latent.search import Settings


class RatingReplicator(Replicator):
    """For a model without censoring, which would make the categories depend on the sample."""

    def __init__(self, arrays: Arrays, rows: Covariates, found: Estimate, start: Array | None) -> None:
        self.arrays, self.start, self.settings = arrays, start, Settings(**found.options)
        self.source = predict.Source(arrays, rows, [level.codes for level in arrays.levels], found.values)
        super().__init__(self.start)

    def simulated(self, rng: np.random.Generator) -> Refitted | None:
        return self._fitted(replace(self.arrays, codes=self.source.draw(rng)))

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
        return self._fitted(arrays) if whole and all(has_full_rank(level.z) for level in levels) else None

    def _fitted(self, arrays: Arrays) -> Refitted | None:
        if not np.bincount(arrays.codes, minlength=len(arrays.cuts) + 1).all():
            return None
        problem = Problem(arrays, self.settings.adaptive)
        found = estimate(problem, self.settings, near=self.start, diagnose=False)
        if found.status and self.start is not None:  # a boundary may be the lower of two peaks
            found = estimate(problem.fresh(), self.settings, diagnose=False)
        return Refitted.of(found)
