"""The model as plain arrays: all that the likelihood and the graph read."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from mle_reference.arrays import Array


@dataclass(frozen=True, eq=False)
class CountArrays:
    """The parameters are each response's coefficients in turn, and then τ."""

    responses: tuple[str, ...]
    counts: Array  # (rows, responses), 0 where missing
    observed: Array  # (rows, responses), boolean
    designs: tuple[Array, ...]  # (rows, columns) for each response; those that share covariates share the array
    columns: tuple[tuple[str, ...], ...]  # the designs' column names; Intercept, where there is one, is first
    offsets: Array  # (rows, responses)
    weights: Array  # (rows,)

    @property
    def blocks(self) -> list[slice]:
        """Where each response's coefficients stand among the parameters."""
        return [slice(*ends) for ends in pairwise(accumulate(map(len, self.columns), initial=0))]

    def log_means(self, params: Array) -> Array:
        """(rows, responses), for missing counts too."""
        return self.offsets + np.column_stack([x @ params[at] for x, at in zip(self.designs, self.blocks, strict=True)])

    def only(self, j: int) -> "CountArrays":
        """One response, in the rows that have it."""
        seen = self.observed[:, j]
        counts, observed, offsets = (array[seen, j][:, None] for array in (self.counts, self.observed, self.offsets))
        design = self.designs[j][seen]
        return CountArrays(
            (self.responses[j],), counts, observed, (design,), (self.columns[j],), offsets, self.weights[seen]
        )
