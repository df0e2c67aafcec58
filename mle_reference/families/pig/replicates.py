"""Bootstrap replicates on the arrays, climbing from the estimate where that is safe."""

from dataclasses import replace

import numpy as np

from mle_reference.contract.estimate import Estimate
from mle_reference.contract.replicator import Drawn, Refitted, Replicator, has_full_rank
from mle_reference.families.pig.arrays import CountArrays, Side
from mle_reference.families.pig.counts import check_counts
from mle_reference.families.pig.estimate import Request, estimate
from mle_reference.families.pig.law import draw_counts
from mle_reference.latent.grouping import check_replication
from mle_reference.latent.levels import resampled_levels


class CountReplicator(Replicator):
    """``request`` is that of the fit, with any start."""

    def __init__(self, arrays: CountArrays, request: Request, found: Estimate) -> None:
        super().__init__()
        self.arrays, self.params = arrays, found.values
        self.request = request

    def simulated(self, rng: np.random.Generator) -> Refitted | None:
        counts = draw_counts(self.arrays, self.params, np.arange(len(self.arrays.counts)), rng)
        return self._fitted(replace(self.arrays, counts=np.where(self.arrays.observed, counts, 0.0)), self.request)

    def resampled(self, drawn: Drawn) -> Refitted | None:
        whole, rows = self.arrays, drawn.rows
        designs = {id(design): design[rows] for design in whole.designs}  # those that were one array stay so
        dispersion, zero = (side and Side(side.matrix[rows], side.columns) for side in (whole.dispersion, whole.zero))
        arrays = replace(
            whole,
            counts=whole.counts[rows],
            observed=whole.observed[rows],
            designs=tuple(designs[id(design)] for design in whole.designs),
            offsets=whole.offsets[rows],
            weights=whole.weights[rows],
            dispersion=dispersion,
            zero=zero,
            levels=resampled_levels(whole.levels, *drawn),
        )
        check_replication(arrays.levels, arrays.weights * (1 + arrays.held), np.ones(drawn.clusters[-1] + 1))
        others = [*(side.matrix for side in (dispersion, zero) if side), *(level.z for level in arrays.levels)]
        request = self.request if self.request.clusters is None else replace(self.request, clusters=drawn.clusters)
        return self._fitted(arrays, request) if all(map(has_full_rank, others)) else None

    @staticmethod
    def _fitted(arrays: CountArrays, request: Request) -> Refitted | None:
        check_counts(arrays.responses, arrays.counts, arrays.observed)
        informing = arrays.counts > 0 if arrays.hurdle else arrays.observed
        whole = all(has_full_rank(design[rows]) for design, rows in zip(arrays.designs, informing.T, strict=True))
        if not whole or arrays.counts.max() <= 1:
            return None
        found = estimate(arrays, request)
        if found.status and request.near is not None:  # a boundary may be the lower of two peaks
            found = estimate(arrays, replace(request, near=None))
        return Refitted.of(found)
