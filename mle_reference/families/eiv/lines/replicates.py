"""Bootstrap replicates on the arrays."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.replicator import Drawn, Refitted, Replicator, has_full_rank
from mle_reference.families.eiv.lines.arrays import LineArrays
from mle_reference.families.eiv.lines.estimate import estimate


class LineReplicator(Replicator):
    """``draw`` gives (1 + k, rows) new responses and readings, where they can all be written back to a table."""

    def __init__(
        self, arrays: LineArrays, found: Estimate, draw: Callable[[np.random.Generator], Array] | None
    ) -> None:
        super().__init__()
        self.arrays, self.found, self.draw = arrays, found, draw

    def simulated(self, rng: np.random.Generator) -> Refitted | None:
        if self.draw is None:
            return None
        drawn = self.draw(rng)
        return self._fitted(replace(self.arrays, y=drawn[0], design=self.arrays.with_readings(drawn[1:].T)))

    def resampled(self, drawn: Drawn) -> Refitted | None:
        arrays = self.arrays.of_rows(drawn.rows)
        return self._fitted(arrays) if has_full_rank(arrays.design) else None

    def _fitted(self, arrays: LineArrays) -> Refitted | None:
        if arrays.kind == "proportional" and min(arrays.y.min(), arrays.x.min()) <= 0:
            return None
        index = pd.RangeIndex(len(arrays.y))
        return Refitted.of(estimate(arrays, self.found.names, index, self.found.options, None))
