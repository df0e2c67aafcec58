"""Bootstrap replicates of whole clusters, on the arrays."""

from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.replicator import Drawn, Refitted, Replicator, has_full_rank
from mle_reference.families.gee.arrays import GeeArrays
from mle_reference.families.gee.estimate import estimate


class GeeReplicator(Replicator):
    """For a model that is no survey, and whose working correlation is estimated."""

    def __init__(self, arrays: GeeArrays, found: Estimate, start: Array | None) -> None:
        super().__init__()
        self.arrays, self.found, self.start = arrays, found, start

    def resampled(self, drawn: Drawn) -> Refitted | None:
        clusters, unit = drawn.clusters, None
        if self.arrays.unit is not None:  # outer groups were drawn
            inner = len(self.arrays.unit)
            pairs, clusters = np.unique(clusters * inner + self.arrays.cluster[drawn.rows], return_inverse=True)
            unit = pairs // inner
        weights = np.ones(clusters.max() + 1)
        by_row: dict[str, Array] = {
            name: getattr(self.arrays, name)[drawn.rows]
            for name in ("response", "design", "nominal", "offset", "scale_weights", "time")
        }
        arrays = replace(self.arrays, cluster=clusters, cluster_weights=weights, unit=unit, **by_row)  # type: ignore[arg-type]
        seen = np.bincount(arrays.response, minlength=arrays.categories).all()
        seen &= np.bincount(arrays.time, minlength=arrays.time_count).all()
        if not (seen and has_full_rank(arrays.nominal, arrays.design, constant=True)):
            return None
        return Refitted.of(estimate(arrays, self.found.names, self.start, dict(self.found.options)))
