"""Bootstrap replicates on the arrays."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mle_reference.contract.estimate import Estimate
from mle_reference.contract.replicator import Drawn, Refitted, Replicator, has_full_rank
from mle_reference.families.eiv import deming, predict
from mle_reference.families.eiv.arrays import EivArrays
from mle_reference.families.eiv.estimate import estimate
from mle_reference.families.eiv.sample import StandardisedSample
from mle_reference.families.eiv.structure import Structure


class EivReplicator(Replicator):
    """``plain`` says that the response is a column as it stands, so that every simulated value can be written back."""

    def __init__(self, sample: StandardisedSample, found: Estimate, plain: bool) -> None:
        super().__init__()
        self.arrays, self.has_intercept, self.found = sample.arrays, sample.has_intercept, found
        self.simulates = plain and not len(sample.replicated)
        self.is_deming = deming.applies(sample) and found.options["cov"] != "robust"

    @cached_property
    def _simulator(self) -> predict.Simulator:
        return predict.Simulator(Structure(self.arrays, self.found.values))

    def simulated(self, rng: np.random.Generator) -> Refitted | None:
        if not self.simulates:
            return None
        drawn = self._simulator.draw(rng)
        return self._fitted(replace(self.arrays, y=drawn[0], x=drawn[1:].T))

    def resampled(self, drawn: Drawn) -> Refitted | None:
        if self.arrays.errors.shifts is not None:  # they are measured from a base that the rows settle
            return None
        arrays = self.arrays.of_rows(drawn.rows)
        if not (self.is_deming or (has_full_rank(arrays.exact, arrays.x) and has_full_rank(arrays.means))):
            return None
        return self._fitted(arrays)

    def _fitted(self, arrays: EivArrays) -> Refitted | None:
        found = self.found
        if self.is_deming and (line := deming.fit(arrays, found.options["ddof"], found.options["cov"] == "jackknife")):
            return Refitted(*line)
        sample = StandardisedSample(arrays, self.has_intercept)
        index = pd.RangeIndex(len(arrays.y))
        return Refitted.of(estimate(sample, found.names, index, found.options, None, diagnose=False))
