"""The problems of bootstrap replicates, made on the arrays."""

from dataclasses import replace

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.replicator import Drawn, has_full_rank
from mle_reference.counts.arrays import CountArrays
from mle_reference.counts.columns import check_counts
from mle_reference.counts.law import draw_counts
from mle_reference.counts.problem import problem_of
from mle_reference.latent.grouping import check_replication
from mle_reference.latent.search import Settings
from mle_reference.regression.problem import Problem
from mle_reference.regression.replicates import RegressionReplicator
from mle_reference.regression.weighting import resampled_weighting


class CountReplicator(RegressionReplicator[Problem]):
    def __init__(self, arrays: CountArrays, params: Array, settings: Settings, near: Array | None) -> None:
        super().__init__(settings, near)
        self.arrays, self.params = arrays, params

    def simulated_problem(self, rng: np.random.Generator) -> Problem | None:
        counts = draw_counts(self.arrays, self.params, np.arange(len(self.arrays.counts)), self.arrays.levels, rng)
        return _problem(replace(self.arrays, counts=np.where(self.arrays.observed, counts, 0.0)))

    def resampled_problem(self, drawn: Drawn) -> Problem | None:
        whole, rows = self.arrays, drawn.rows
        designs = {id(design): design[rows] for design in whole.designs}  # those that were one array stay so
        dispersion, zero = (side and side.take(rows) for side in (whole.dispersion, whole.zero))
        arrays = replace(
            whole,
            counts=whole.counts[rows],
            observed=whole.observed[rows],
            designs=tuple(designs[id(design)] for design in whole.designs),
            offsets=whole.offsets[rows],
            dispersion=dispersion,
            zero=zero,
            **resampled_weighting(whole, drawn),
        )
        check_replication(arrays.levels, 2 * arrays.weights if arrays.held else arrays.weights, arrays.cluster_weights)
        others = [*(side.matrix for side in (dispersion, zero) if side), *(level.z for level in arrays.levels)]
        return _problem(arrays) if all(map(has_full_rank, others)) else None


def _problem(arrays: CountArrays) -> Problem | None:
    check_counts(arrays.responses, arrays.counts, arrays.observed)
    informing = arrays.counts > 0 if arrays.hurdle else arrays.observed
    whole = all(has_full_rank(design[rows]) for design, rows in zip(arrays.designs, informing.T, strict=True))
    return problem_of(arrays) if whole and arrays.counts.max() > 1 else None
